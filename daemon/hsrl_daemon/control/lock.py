"""Holds the seeder on the darkest point of line 1109 in the reference cell.

Near that point the cell's log transmission is a parabola, ln r = floor + k f^2 / 2. The diode's current
alternates between two values whose frequencies differ by d, so their mean lies f = (ln r+ - ln r-) / (k d)
from the point. An integrator removes f through the temperature, which has finer steps than the current.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from hsrl_daemon.control.fingerprint import CURVATURE_PER_GHZ2, Match
from hsrl_daemon.control.search import search
from hsrl_daemon.control.seeder import SETTLED_GHZ, SeederSupervisor
from hsrl_daemon.control.settings import Control
from hsrl_daemon.control.supervisor import Context, DeviceSupervisor
from hsrl_daemon.events import Flat
from hsrl_daemon.logbook import LineSearch, Sweep
from hsrl_drivers.device import DeviceError
from hsrl_drivers.lock_signal import LockSignal

_RESPONSE_S = 80.0
_FLOOR_RESPONSE_S = 120.0
_HIGHEST_GAIN = 0.6
_FIT_ERROR, _FLOOR_TRAVEL = 0.1, 0.3
"""As fractions of the line's absorbance."""
_CAPTURE_CYCLES, _CAPTURE_STEP_GHZ = 15, 0.2


@dataclass
class _Line:
    found: Match
    floor: float
    """ln r on the line. It is followed slowly, since the reference cell changes with the room."""
    fitted: bool = True
    """The floor is still that of the sweep's fit, which is rough."""


class SignalSupervisor(DeviceSupervisor):
    """Reads the lock signal. On its own it judges a hand-tuned laser against a fixed ratio, if given one."""

    busy_poll_s = DeviceSupervisor.poll_s
    not_ready_limit_s = math.inf

    def __init__(self, signal: LockSignal, context: Context, settings: Control) -> None:
        super().__init__("lock_signal", signal, context)
        self.detects_lock = settings.max_lock_ratio is not None
        self._signal = signal
        self._settings = settings
        self._readings = {"lock_ratio": None}

    async def _prepare(self) -> None:
        await self._signal.prepare()

    async def _read_and_correct(self) -> str:
        self._readings["lock_ratio"] = ratio = await self._polled_ratio()
        if ratio is None:
            return "light on the reference cell"
        return "" if self._on_line(ratio) else "the laser to be on the line"

    async def _polled_ratio(self) -> float | None:
        return await self._signal.ratio()

    def _on_line(self, ratio: float) -> bool:
        limit = self._settings.max_lock_ratio
        if limit is not None and ratio > limit:
            self._context.events.alarm(
                "unlocked", f"the lock ratio is {ratio:.3f}; tune the seeder", "warning"
            )
            return False
        self._context.events.clear("unlocked")
        return True


class FrequencyLock(SignalSupervisor):
    """Its methods raise DeviceError when they cannot see: a device is away, or there is no light."""

    def __init__(self, signal: LockSignal, seeder: SeederSupervisor, context: Context, settings: Control):
        super().__init__(signal, context, settings)
        self.detects_lock = True
        self.on_search: Callable[[LineSearch], None] = lambda _: None
        self._seeder = seeder
        self._line: _Line | None = None
        self._tracking = False
        self._error_ghz = 0.0
        self._sweeps: list[Sweep] = []
        """Those of the search that is under way."""

    @property
    def knows_line(self) -> bool:
        return self._line is not None

    @property
    def readings(self) -> Flat:
        return super().readings | {"lock_error_mhz": round(1000 * self._error_ghz, 1) if self.ready else None}

    async def search(self) -> str:
        """Where the line was found, in words; empty if nowhere."""
        self._line = None
        seeder, ghz_per_k = self._seeder, self._seeder.settings.tuning_ghz_per_k
        sweeps = self._sweeps = []
        try:
            match = await search(seeder, self._ratio, self._context.clock, sweeps)
        finally:
            self._sweeps = []
        line_c = match.centre_ghz / ghz_per_k if match else None
        self.on_search(LineSearch(time=self._context.clock.now(), sweeps=sweeps, line_c=line_c))
        if not match:
            await seeder.tune(seeder.home_c)
            return ""
        seeder.home_c = match.centre_ghz / ghz_per_k
        self._line = _Line(match, match.floor)
        return f"line 1109 is at {seeder.home_c:.4f} C; the seeder tunes {match.scale * ghz_per_k:.0f} GHz/K"

    async def capture(self) -> bool:
        """Pull the laser onto the line where it was last seen. If it is no longer there, forget it."""
        if not (line := self._line):
            return False
        await self._seeder.settle(self._seeder.home_c, SETTLED_GHZ)
        close_ghz, close_cycles = self._settings.lock_tolerance_mhz / 3000, 0
        # A detector that lags shifts the sweep, so a line that has just been found may be further away.
        highest = 0.9 if line.fitted else 0.5
        for _ in range(_CAPTURE_CYCLES):
            error_ghz, level = await self._dither(line)
            if level > line.floor + highest * line.found.absorbance:
                break
            close_cycles = close_cycles + 1 if abs(error_ghz) < close_ghz else 0
            await self._steer(_HIGHEST_GAIN * min(max(error_ghz, -_CAPTURE_STEP_GHZ), _CAPTURE_STEP_GHZ))
            if close_cycles == 2:
                if not self._at_floor(line, level):
                    break
                line.floor, line.fitted, self._error_ghz = level, False, 0.0
                self._seeder.home_c = self._seeder.setpoint_c
                return True
        self._line = None
        return False

    async def track(self) -> str:
        """Keep a captured laser on the line. Returns only when it is lost, with the reason."""
        clock, line = self._context.clock, self._line
        assert line
        self._tracking = True
        self.wake()
        try:
            while True:
                began = clock.monotonic()
                error_ghz, level = await self._dither(line)
                if not self._tracking:
                    return "the laser has left the line, as after a mode hop"
                elapsed_s = clock.monotonic() - began
                gain = min(elapsed_s / _RESPONSE_S, _HIGHEST_GAIN)
                self._error_ghz += _HIGHEST_GAIN / 2 * (error_ghz - self._error_ghz)
                if abs(self._error_ghz) > self._settings.lock_tolerance_mhz / 1000:
                    return f"the laser is {1000 * self._error_ghz:+.0f} MHz off the line"
                line.floor += min(elapsed_s / _FLOOR_RESPONSE_S, _HIGHEST_GAIN) * (level - line.floor)
                if abs(line.floor - line.found.floor) > _FLOOR_TRAVEL * line.found.absorbance:
                    self._line = None
                    return "the line's depth in the reference cell has changed too much to be sure of it"
                await self._steer(gain * error_ghz)
                self._seeder.home_c = self._seeder.setpoint_c
        finally:
            self._release()

    async def _polled_ratio(self) -> float | None:
        """A reading of its own would keep the meters from a sweep, and tear a gap in it."""
        if self._sweeps and (swept := self._sweeps[-1].ratio):
            return swept[-1]
        return await super()._polled_ratio()

    def _release(self) -> None:
        self._tracking = False
        self.good.cut()

    def _on_line(self, ratio: float) -> bool:
        if self._line and not self._at_floor(self._line, math.log(ratio)):
            self._release()
        return self._tracking

    def _at_floor(self, line: _Line, level: float) -> bool:
        """Too dark is as wrong as too bright: that is another line."""
        tolerance_ghz = self._settings.lock_tolerance_mhz / 1000
        rise = CURVATURE_PER_GHZ2 * line.found.absorbance * tolerance_ghz**2 / 2
        return abs(level - line.floor) <= rise + line.fitted * _FIT_ERROR * line.found.absorbance

    async def _ratio(self) -> float:
        if not self._seeder.ready:
            raise DeviceError(f"waiting for {self._seeder.waiting_for}")
        if (ratio := await self._signal.ratio()) is None:
            raise DeviceError("there is no light on the reference cell")
        self._on_line(ratio)
        return ratio

    async def _dither(self, line: _Line) -> tuple[float, float]:
        """The laser's distance from the darkest point in GHz, and the mean of ln r."""
        levels = []
        for raised in (False, True):
            await self._seeder.dither(raised=raised)
            await self._context.clock.sleep(self._settings.lock_interval_s)
            levels.append(math.log(await self._ratio()))
        slope = (levels[1] - levels[0]) / self._seeder.dither_ghz
        return slope / (CURVATURE_PER_GHZ2 * line.found.absorbance), sum(levels) / 2

    async def _steer(self, excess_ghz: float) -> None:
        await self._seeder.tune(self._seeder.shifted(self._seeder.setpoint_c, -excess_ghz))
