"""The whole simulated instrument: every emulator, under one sky and on one clock."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, Self

from hsrl_drivers.clock import Clock, SystemClock
from hsrl_drivers.simulated.clock import FastClock
from hsrl_drivers.simulated.faults import Fault
from hsrl_drivers.simulated.flaws import Flaws
from hsrl_drivers.simulated.licel.controller import LicelController
from hsrl_drivers.simulated.licel.ports import serve_licel
from hsrl_drivers.simulated.licel.rack import Rack
from hsrl_drivers.simulated.lidar import Lidar
from hsrl_drivers.simulated.paced_clock import PacedClock
from hsrl_drivers.simulated.receiver import DETECTORS, WORKING_VOLTAGE_V
from hsrl_drivers.simulated.server import Emulator
from hsrl_drivers.simulated.sky import Sky
from hsrl_drivers.simulated.transmitter import Transmitter
from hsrl_drivers.simulated.weather import Weather

_POLARIZATIONS = {"parallel": "p", "perpendicular": "s", "molecular": "p"}


class Bench:
    """Inside `async with`, the emulators listen on free loopback ports, which `sections` names.

    A `warm` bench has its cell at temperature and its seeder near the line. On any bench the pulsed laser is
    stopped and the PMTs are at 0 V. With `pty_folder` the serial devices are pseudo-terminals linked there.
    `timeout_s` is what the drivers are told to wait, in real seconds; a late reply comes after that.
    """

    def __init__(
        self,
        clock: Clock,
        *,
        seed: int = 0,
        warm: bool = True,
        sky: Sky | None = None,
        bins: int = 4000,
        adc_bits: Sequence[int] = (16, 16, 16, 16),
        pty_folder: str | Path | None = None,
        timeout_s: float = 2.0,
        flaws: Flaws | None = None,
    ) -> None:
        self.lidar = Lidar(sky or Weather(seed), seed, bins, flaws=flaws)
        self.transmitter = Transmitter(clock, warm=warm, seed=seed)
        self.licel = LicelController(Rack(clock, self.transmitter, self.lidar, adc_bits))
        self.licel.late_s = 1.5 * timeout_s
        self.emulators: dict[str, Emulator] = {"digitizer": self.licel, **self.transmitter.emulators}
        if isinstance(clock, SystemClock | FastClock | PacedClock):  # another may stand still during a reply
            for emulator in self.emulators.values():
                emulator.speed = clock.speed
        self._pty_folder = None if pty_folder is None else Path(pty_folder)
        self._timeout_s = timeout_s

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as servers:
            self._port = await servers.enter_async_context(serve_licel(self.licel))
            self._devices = await servers.enter_async_context(
                self.transmitter.serve(pty_folder=self._pty_folder, timeout_s=self._timeout_s)
            )
            self._servers = servers.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._servers.aclose()

    def inject(self, device: str, fault: Fault | str) -> None:
        """`device` is a key of `emulators`, each of which lists its `supported` faults."""
        self.licel.advance()  # frames that are due were summed before the fault
        self.emulators[device].inject(Fault(fault))

    def clear(self, device: str, fault: Fault | str) -> None:
        self.licel.advance()
        self.emulators[device].clear(Fault(fault))

    def sections(self, folder: str | Path) -> dict[str, Any]:
        """A site file for this bench, but for storage and MQTT. Its tables go into `folder`."""
        voltage = int(WORKING_VOLTAGE_V)
        digitizer = {
            "host": "127.0.0.1",
            "port": self._port,
            "timeout_s": self._timeout_s,
            "bins": self.lidar.range_m.size,
            "max_voltage_v": voltage + 100,
            "recorders": [
                {"address": n, "range_mv": detector.range_mv, "pmt": n, "voltage_v": voltage}
                | {"polarization": _POLARIZATIONS.get(detector.name, "o")}
                for n, detector in enumerate(DETECTORS)
            ],
        }
        return {
            **self.lidar.site_sections(folder),
            "digitizer": digitizer,
            **{name: dict(keys) for name, keys in self._devices.items()},
            "control": {"enable_emission": True},
        }
