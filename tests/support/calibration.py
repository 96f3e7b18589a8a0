"""A station on the bench, on which calibrations can be run."""

import asyncio
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from datetime import timedelta

import numpy as np

from hsrl_daemon.calibration.procedures import Calibrator
from hsrl_daemon.config import parse_config
from hsrl_daemon.control.instrument import Instrument
from hsrl_daemon.devices import Devices
from hsrl_daemon.events import Events
from hsrl_drivers.simulated import air
from hsrl_drivers.simulated.bench import Bench
from hsrl_drivers.simulated.lidar import Beam
from hsrl_drivers.simulated.sky import Layer, Scene
from hsrl_processing.calibration.history import CalibrationHistory
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.profile import Profile, Trace
from tests.support.clocks import VirtualClock

HAZE = (Layer("marine", 0, 1200, 3e-6), Layer("dust", 2000, 4200, 1e-6))


class Site:
    """The real drivers, state machine and procedures on the bench, without the archive and the broker."""

    def __init__(self, bench, clock, sections, folder):
        self.bench, self.clock = bench, clock
        self.config = parse_config(sections | {"storage": {"directory": "data"}}, folder)
        self.stations = Stations(self.config)
        self.history = CalibrationHistory(self.config.storage.directory)
        self.devices = Devices.from_config(self.config, clock)
        self.events = Events(clock)
        calibrator = Calibrator(self.config, self.stations, clock)
        self.instrument = Instrument(self.config, self.devices, clock, self.events, folder, calibrator)
        self.profiles = []

    async def acquire(self):
        digitizer = self.devices.digitizer
        async with aclosing(digitizer.frames()) as frames:
            async for frame in frames:
                condition = await self.instrument.condition(frame.began, frame.ended)
                start, stop = (self.clock.start + timedelta(seconds=t) for t in (frame.began, frame.ended))
                traces = tuple(Trace(**vars(readout)) for readout in frame.readouts)
                self.profiles.append(Profile(start, stop, traces, 0.0, condition))
                self.instrument.offer(self.profiles[-1])

    async def until(self, holds):
        await self.clock.until(holds, 7200, 5)

    async def calibrate(self, procedure, hands=None):
        """The record that it leaves. `hands` is called with each request to the operator."""
        await self.until(lambda: self.instrument.state == "measuring")
        before = len(self.history.entries())
        await self.instrument.command("calibrate", {"procedure": procedure})
        while self.instrument.state == "calibrating":
            await self.clock.sleep(5)
            if (request := self.instrument.status()["state_detail"]).startswith(("turn", "cover", "uncover")):
                hands(request)
                await self.instrument.command("calibrate", {"procedure": "continue"})
        return self.history.entries()[before].read()

    @property
    def calibration(self):
        return self.stations.at(self.clock.now()).settings.calibration


@asynccontextmanager
async def running_site(folder, edit=None, sky=None, bins=1600, seed=0, flaws=None):
    """`edit` changes the sections of its site file, whose true calibration is kept as `truth`."""
    clock = VirtualClock(Scene([]).start + timedelta(hours=5 * seed))
    bench = Bench(clock, sky=sky or Scene(HAZE), bins=bins, seed=seed, timeout_s=20, flaws=flaws)
    async with bench, AsyncExitStack() as stack:
        sections = bench.sections(folder)
        truth = dict(sections["calibration"])
        if edit:
            edit(sections)
        site = Site(bench, clock, sections, folder)
        shift_ghz, passes = np.linspace(-6, 6, 1201), Beam().filter_transmission
        line = air.cabannes_lines(np.zeros(1), shift_ghz * 1e9)[0]
        site.truth = truth | {
            "molecular_transmittance": line @ passes(shift_ghz),
            "aerosol_transmittance": passes(0.0),
        }
        stack.push_async_callback(site.devices.close)
        await site.devices.digitizer.connect()
        for work in (site.acquire(), site.instrument.run()):
            stack.push_async_callback(_stop, asyncio.create_task(work))
        yield site


async def _stop(task):
    task.cancel()
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()
