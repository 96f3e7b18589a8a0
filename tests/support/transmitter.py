"""The real control code and the real drivers, on the emulated transmitter."""

import asyncio
import math
import random
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

import numpy as np

from hsrl_daemon.control.instrument import Instrument
from hsrl_daemon.control.settings import Control
from hsrl_daemon.devices import Devices, DeviceSections
from hsrl_daemon.events import Events
from hsrl_drivers.device import DeviceError, DeviceSettings
from hsrl_drivers.simulated.transmitter import Transmitter
from hsrl_processing.settings.instrument import Site
from tests.support.clocks import VirtualClock


class Sections(DeviceSections):
    control: Control = Control()
    site: Site = Site(name="rig", latitude=20, longitude=0, altitude_m=0)


class BarePmts:
    """A digitizer with nothing but its high voltage, and a station's own model as the site file names one."""

    class Settings(DeviceSettings):
        working_v: float = 800.0

    frame_seconds = 10.0

    def __init__(self, settings, clock):
        self.settings, self.clock = settings, clock
        self.volts, self.down = 0.0, False

    async def connect(self):
        return "bare PMTs"

    async def close(self):
        pass

    def frames(self):
        raise NotImplementedError

    async def raise_voltages(self):
        await self.voltages()
        await self.clock.sleep(5 * (self.volts != self.settings.working_v))
        self.volts = self.settings.working_v

    async def lower_voltages(self):
        await self.voltages()
        self.volts = 0.0

    async def voltages(self):
        if self.down:
            raise DeviceError("the digitizer is down")
        return {"pmt_0_voltage_v": self.volts}


@dataclass
class Rig:
    clock: object
    truth: Transmitter
    sections: dict
    state_dir: object
    calibrations: object = None
    log: list = field(default_factory=list)
    task: asyncio.Task | None = None

    def start(self):
        config = Sections.model_validate(self.sections)
        self.devices = Devices.from_config(config, self.clock)
        self.events = Events(self.clock)
        self.events.listen(self.log.append)
        self.instrument = Instrument(
            config, self.devices, self.clock, self.events, self.state_dir, self.calibrations
        )
        self.task = asyncio.create_task(self.instrument.run())

    async def stop(self):
        task, self.task = self.task, None
        if task:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task

    async def restart(self):
        await self.stop()
        self.start()
        await self.clock.sleep(0)

    def time_the_meters(self):
        """A virtual clock stands still while an emulator answers. This gives each reading its real length."""
        meters, busy = self.devices.lock_signal, asyncio.Lock()
        ratio = meters.ratio

        async def timed():
            async with busy:
                await self.clock.sleep(meters._settings.reading_s)
                return await ratio()

        meters.ratio = timed

    async def reach(self, state, limit_s=300):
        return await self.clock.until(lambda: self.instrument.state == state or self.task.done(), limit_s)

    async def frame(self, seconds=10):
        """The condition of a frame that begins now."""
        began = self.clock.monotonic()
        await self.clock.sleep(seconds)
        return await self.instrument.condition(began, self.clock.monotonic())

    async def good_frame(self, limit_s=300):
        """The seconds until a frame begins with which nothing is amiss."""
        began = self.clock.monotonic()
        while await self.frame():
            assert self.clock.monotonic() - began < limit_s, (self.instrument.status(), self.events.alarms)
        return self.clock.monotonic() - began - 10

    def names(self, kind):
        return [event.name for event in self.log if event.kind == kind]


@asynccontextmanager
async def running(state_dir, *, without=(), keys=None, calibrations=None, clock=None, timeout_s=10, **bench):
    """`keys` adds to the sections of the site file, and `bench` goes to the Transmitter."""
    clock = clock or VirtualClock()
    truth = Transmitter(clock, **bench)
    async with truth.serve(timeout_s=timeout_s) as served:
        served |= {"digitizer": {"model": "tests.support.transmitter:BarePmts"}}
        served |= {"control": {"enable_emission": True, "confirm_s": 30}}
        sections = {name: served[name] | (keys or {}).get(name, {}) for name in served if name not in without}
        rig = Rig(clock, truth, sections, state_dir, calibrations)
        rig.start()
        try:
            yield rig
        finally:
            await rig.stop()


async def frequency_errors_mhz(rig, hours, room_swing_k=0.0):
    """The true frequency, dither included, once in every frame; and how many frames were flagged."""
    await rig.good_frame(1800)
    began, room_c = rig.clock.monotonic(), rig.truth.reference_cell_c
    errors, flagged, rng = [], 0, random.Random(0)
    while (days := (rig.clock.monotonic() - began) / 86400) < hours / 24:
        rig.truth.reference_cell_c = room_c + room_swing_k * math.sin(2 * math.pi * days)
        flagged += bool(await rig.frame(rng.uniform(5, 15)))
        errors.append(1000 * rig.truth.frequency_ghz)
    return np.array(errors), flagged
