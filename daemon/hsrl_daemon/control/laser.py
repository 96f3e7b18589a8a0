"""Keeps the pulsed laser stopped or firing, and latches a fault when it stops without an order."""

from contextlib import suppress
from enum import Enum, auto

from hsrl_daemon.control.emission import EmissionWatch, UnorderedStop
from hsrl_daemon.control.settings import Control
from hsrl_daemon.control.supervisor import Context, DeviceSupervisor
from hsrl_drivers.device import DeviceError
from hsrl_drivers.laser import Laser, LaserStatus, Part

_LAMP_WARNING_SHARE = 0.9
"""Of the flashlamp's life. The last tenth of 30 million shots lasts three days at 10 Hz."""

_BEAM_PARTS = frozenset({Part.SHUTTER, Part.Q_SWITCH})
_SILENT_WHILE_OFF = "it did not answer for a time, as during a power cut or with its key switched off"


class LaserMode(Enum):
    OFF = auto()
    DARK = auto()
    """The lamp fires and triggers the recorders, and the shutter is closed."""
    ON = auto()


class LaserSupervisor(DeviceSupervisor):
    def __init__(self, laser: Laser, context: Context, settings: Control, watch: EmissionWatch) -> None:
        super().__init__("laser", laser, context)
        self.wanted: LaserMode | None = None
        self.starts_by_itself = False
        """Whether the laser would start with no further command. Standby and a fault need one."""
        self.lamp_firing = False
        self.shutter_closed = False
        """Both as last read. The shutter no longer counts as closed once it is told to open."""
        self._laser = laser
        self._settings = settings
        self._watch = watch
        self._ever_read = self._outage = False
        self._out_of_reach = True
        self._readings = dict.fromkeys(("emitting", "laser_coolant_temperature_c", "laser_lamp_shots"))

    def want(self, mode: LaserMode | None) -> None:
        """None leaves the laser as it is."""
        if mode is not self.wanted:
            self.wanted = mode
            self._change_course("the laser")

    def judge(self, status: LaserStatus) -> None:
        """Latch a fault if a reading shows an interlock, or a stop that the service did not order."""
        stop = self._watch.compare(status, after_silence=self._out_of_reach)
        if not stop and self._outage and not status.lamp_firing:
            stop = UnorderedStop(_SILENT_WHILE_OFF, lost_power=True)
        self._ever_read, self._outage, self._out_of_reach = True, False, False
        if stop and stop.lost_power and self._settings.restart_after_power_loss:
            self._context.events.note("state", "laser_power_loss", f"{stop.cause}; it may be restarted")
        elif stop:
            self._context.latch_fault(f"laser: {stop.cause}")
        self._watch.save()

    async def _poll(self) -> None:
        try:
            await super()._poll()
        except DeviceError:
            self._out_of_reach = True
            must_stop = self.wanted is LaserMode.OFF or (
                self.wanted is LaserMode.DARK and not self.shutter_closed
            )
            if self._failures:
                self._watch.order_unconfirmed()
                self._outage |= self._ever_read and self.starts_by_itself
                if must_stop:  # a laser that cannot answer may still be able to hear
                    self._watch.stopping_blind()
                    with suppress(DeviceError):
                        await self._laser.stop()
            elif must_stop:  # a stop without a reading hides why the laser is off, so read once more
                self.wake()
            raise

    async def _read_and_correct(self) -> str:
        status, obstacle = await self._read(), ""
        while self._needs_correction(status):
            wanted = self.wanted
            obstacle = await self._correct()
            status = await self._read()
            if self.wanted is wanted:
                break
        return "" if self._as_wanted(status) else obstacle or "the laser"

    async def _correct(self) -> str:
        """Returns what the laser still waits for, if it says."""
        self.good.cut()
        if self.wanted is LaserMode.OFF:
            self._watch.switching_off(set(Part))
            await self._laser.stop()
            self._watch.stop_confirmed()
            return ""
        emit = self.wanted is LaserMode.ON
        if emit:
            self.shutter_closed = False
        else:
            self._watch.switching_off(_BEAM_PARTS)
        obstacle = await self._unless_overruled(self._laser.start(emit=emit))
        if obstacle == "":
            self._watch.switched_on({Part.LAMP, *(_BEAM_PARTS if emit else ())})
        return obstacle or ""

    async def _read(self) -> LaserStatus:
        status = await self._laser.status()
        self._readings = {
            "emitting": status.emitting,
            "laser_coolant_temperature_c": status.coolant_temperature_c,
            "laser_lamp_shots": status.lamp_shots,
        }
        self.interlock = status.interlock
        self.lamp_firing, self.shutter_closed = status.lamp_firing, not status.shutter_open
        self._context.review()
        self.judge(status)
        if status.lamp_shots is not None:
            self._check_lamp_life(status.lamp_shots)
        return status

    def _check_lamp_life(self, counter: int) -> None:
        used, life = counter - self._settings.lamp_installed_at_shots, self._settings.lamp_life_shots
        if used < _LAMP_WARNING_SHARE * life:
            self._context.events.clear("lamp_life")
            return
        message = (
            f"the flashlamp has fired {used / 1e6:.1f} of its {life / 1e6:g} million shots; change it, and "
            f"set control.lamp_installed_at_shots to the supply's counter (now {counter})"
        )
        self._context.events.alarm("lamp_life", message, "warning")

    def _needs_correction(self, status: LaserStatus) -> bool:
        return not self._as_wanted(status) or (self.wanted is LaserMode.OFF and status.cooling)

    def _as_wanted(self, status: LaserStatus) -> bool:
        return {
            None: True,
            LaserMode.OFF: status.stopped,
            LaserMode.DARK: status.lamp_firing and not status.shutter_open,
            LaserMode.ON: status.emitting,
        }[self.wanted]
