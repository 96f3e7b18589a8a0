"""Keeps the pulsed laser stopped or firing, and notices every way in which it trips."""

import asyncio
from contextlib import suppress
from enum import Enum, auto

from hsrl_daemon.control.supervisor import Context, DeviceSupervisor
from hsrl_drivers.device import DeviceError
from hsrl_drivers.laser import Laser, LaserStatus

_LAST_READING_REAL_S = 2.0


class LaserMode(Enum):
    OFF = auto()
    DARK = auto()
    """The lamp fires and triggers the recorders, and the shutter is closed."""
    ON = auto()


class LaserSupervisor(DeviceSupervisor):
    def __init__(self, laser: Laser, context: Context) -> None:
        super().__init__("laser", laser, context)
        self._laser = laser
        self._wanted: LaserMode | None = None
        self._was_firing = False
        self._readings = dict.fromkeys(("emitting", "laser_coolant_temperature_c", "laser_lamp_shots"))

    def want(self, mode: LaserMode | None) -> None:
        """None leaves the laser as it is."""
        if mode is not self._wanted:
            self._wanted = mode
            self._ready_at = self._context.clock.monotonic()
            self.mark_not_ready("the laser")

    async def read_before_stop(self) -> None:
        """Stopping erases the traces of an interlock, and the next start would then fire."""
        if self._connected:
            with suppress(Exception):  # nothing may stand in the way of the stop
                async with asyncio.timeout(_LAST_READING_REAL_S):
                    await self._read()

    async def _poll(self) -> None:
        try:
            await super()._poll()
        except DeviceError:
            if self._wanted is LaserMode.OFF:  # a laser that cannot answer may still be able to hear
                self._was_firing = False
                with suppress(DeviceError):
                    await self._laser.stop()
            raise

    async def _read_and_correct(self) -> str:
        status, obstacle = await self._read(), ""
        if self._wanted is LaserMode.OFF and (status.cooling or not status.stopped):
            self._was_firing = False
            await self._laser.stop()
            status = await self._read()
        elif not self._as_wanted(status):
            self.good.cut()
            obstacle = await self._laser.start(emit=self._wanted is LaserMode.ON)
            status = await self._read()
        return "" if self._as_wanted(status) else obstacle or "the laser"

    async def _read(self) -> LaserStatus:
        status = await self._laser.status()
        self._readings = {
            "emitting": status.emitting,
            "laser_coolant_temperature_c": status.coolant_temperature_c,
            "laser_lamp_shots": status.lamp_shots,
        }
        self.interlock = status.interlock
        if status.interlock:
            self._context.latch_fault(f"laser: {status.interlock}")
        elif self._was_firing and not status.lamp_firing and status.cooling:
            self._context.latch_fault("laser: stopped by its panel, or by an interlock that has closed again")
        self._was_firing = status.lamp_firing
        return status

    def _as_wanted(self, status: LaserStatus) -> bool:
        return {
            None: True,
            LaserMode.OFF: status.stopped,
            LaserMode.DARK: status.lamp_firing and not status.shutter_open,
            LaserMode.ON: status.emitting,
        }[self._wanted]
