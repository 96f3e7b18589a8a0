"""The real control code and the real laser driver on the emulator, with no socket or thread between them.

An exchange costs microseconds, and a test can act at each moment at which the service waits for the laser.
"""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace

from hsrl_daemon.control.instrument import Instrument
from hsrl_daemon.devices import Devices
from hsrl_daemon.events import Events
from hsrl_drivers.bss import Bss
from hsrl_drivers.device import DeviceError
from hsrl_drivers.simulated.faults import Fault
from hsrl_drivers.simulated.transmitter import Transmitter
from tests.support.clocks import VirtualClock
from tests.support.transmitter import Rig, Sections

_WAY_S, TIMEOUT_S = 0.03, 2.0


class Wire:
    """Stands in for the driver's Link. It waits once before each request arrives, and once for the reply."""

    def __init__(self, rig):
        self.rig, self.cut = rig, False

    def error(self, cause):
        return DeviceError(cause)

    async def open(self):
        pass

    close = open

    async def identity(self):
        return await self.ask(">X", str)

    async def ask(self, request, parse):
        reply = await self.send_regardless(request)
        await self._wait(_WAY_S if reply else TIMEOUT_S)
        faults = self.rig.truth.laser.faults
        if not reply or Fault.GARBAGE in faults:
            faults.discard(Fault.GARBAGE)
            raise DeviceError("no usable reply")
        self.rig.on_reply(request[1:])
        return parse(reply[2:].decode())

    async def send_regardless(self, request):
        await self._wait(_WAY_S)
        laser = self.rig.truth.laser
        if Fault.SILENCE in laser.faults:
            return b""
        self.rig.on_request(request[1:])
        return laser.respond(request)

    async def _wait(self, seconds):
        if not self.cut:
            self.rig.count_wait()
            await self.rig.clock.sleep(seconds)
        if self.cut:
            raise DeviceError("the process is dead")


class WiredRig(Rig):
    waits, _awaited = 0, None

    def on_request(self, command):
        """Called just before the laser gets a command."""

    def on_reply(self, command):
        """Called when the driver gets the reply to it."""

    def start(self):
        config = Sections.model_validate(self.sections)
        laser = Bss(Bss.Settings(port="/not/opened"), self.clock)
        laser._link = self.wire = Wire(self)
        self.devices = replace(Devices.from_config(config, self.clock), laser=laser)
        self.events = Events(self.clock)
        self.events.listen(self.log.append)
        self.instrument = Instrument(
            config, self.devices, self.clock, self.events, self.state_dir, self.calibrations
        )
        self.task = asyncio.create_task(self.instrument.run())

    async def kill(self):
        """Nothing more reaches the laser or the disk."""
        files = {path: path.read_bytes() for path in self.state_dir.iterdir()}
        self.wire.cut = True
        await self.stop()
        for path in self.state_dir.iterdir():
            path.unlink()
        for path, content in files.items():
            path.write_bytes(content)

    def count_wait(self):
        self.waits += 1
        if self._awaited and self.waits == self._awaited[0]:
            self._awaited[1].set()

    async def after_waits(self, count):
        """Returns while the service is in that wait."""
        self._awaited = self.waits + count, asyncio.Event()
        await self._awaited[1].wait()

    async def emits(self, limit_s=60):
        return await self.clock.until(
            lambda: self.truth.emitting and self.instrument.status()["emitting"], limit_s
        )


@asynccontextmanager
async def wired(
    state_dir, *, clock=None, pmts=False, calibrations=None, rig_class=WiredRig, site=None, **control
):
    clock = clock or VirtualClock()
    sections = {"control": {"enable_emission": True, "confirm_s": 30} | control}
    if pmts:
        sections["digitizer"] = {"model": "tests.support.transmitter:BarePmts"}
    if site:
        sections["site"] = {"name": "rig", "altitude_m": 0} | site
    rig = rig_class(clock, Transmitter(clock), sections, state_dir, calibrations)
    rig.start()
    try:
        await clock.sleep(0)
        yield rig
    finally:
        await rig.stop()
