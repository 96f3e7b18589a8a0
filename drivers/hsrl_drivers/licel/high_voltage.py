"""The controller's high-voltage modules for the PMTs."""

import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from hsrl_drivers.clock import Clock
from hsrl_drivers.device import DeviceError

_RAMP_STEP_S = 0.5
_SETTLING_STEPS = 20
_TOLERANCE_V = 15.0
_EMPTY_SLOT_V = (350.0, 360.0)
_READING = r"^PMT +(-?\d+(?:\.\d*)?)(?!\S)(?!.*not available)(.*)"


@dataclass
class HighVoltage:
    name: str
    ask: Callable[[str, str], Awaitable[re.Match[str]]]
    ramp_v_per_s: float
    clock: Clock

    def __post_init__(self) -> None:
        self.volts: dict[int, float] = {}
        """By module, as last set or read."""
        self.raised = False
        self._orders = 0

    async def read(self, pmt: int) -> str:
        """Updates `volts`, and returns the words that the module adds."""
        reply = await self.ask(f"PMT? {pmt}", _READING)
        self.volts[pmt] = float(reply[1])
        return reply[2]

    async def set(self, pmt: int, volts: int) -> None:
        await self.ask(f"PMTG {pmt} {volts}", "PMTG executed")
        self.volts[pmt] = float(volts)

    def end_ramp(self) -> None:
        self._orders += 1
        self.raised = False

    async def ramp(self, targets: Mapping[int, int]) -> None:
        """Rise in steps, and fall at once. It ends early at `end_ramp`, or when another ramp begins."""
        self.end_ramp()
        order, self.raised = self._orders, True
        for pmt in targets:
            await self.read(pmt)
        step_v = int(self.ramp_v_per_s * _RAMP_STEP_S)
        levels = {pmt: max(round(self.volts[pmt]), 0) for pmt in targets}
        while moving := [pmt for pmt in targets if levels[pmt] != targets[pmt]]:
            for pmt in moving:
                if self._orders != order:
                    return
                levels[pmt] = min(levels[pmt] + step_v, targets[pmt])
                await self.set(pmt, levels[pmt])
            await self.clock.sleep(_RAMP_STEP_S)
        for _ in range(_SETTLING_STEPS):
            for pmt in targets:
                await self.read(pmt)
            astray = [pmt for pmt in targets if abs(self.volts[pmt] - targets[pmt]) > _TOLERANCE_V]
            if not astray or self._orders != order:
                return
            await self.clock.sleep(_RAMP_STEP_S)
        pmt = astray[0]
        raise DeviceError(
            f"{self.name}: PMT {pmt} reads {self.volts[pmt]:g} V, not {targets[pmt]} V; "
            "is its module fitted (an empty slot reads about 356 V), on, and switched to remote?"
        )

    async def trouble(self, pmt: int, working_v: int) -> str:
        """Why a module could not be ramped, as far as that shows without trying."""
        words = await self.read(pmt)
        volts = self.volts[pmt]
        if _EMPTY_SLOT_V[0] <= volts <= _EMPTY_SLOT_V[1] and abs(volts - working_v) > _TOLERANCE_V:
            return f"PMT {pmt} reads {volts:g} V, as an empty slot does"
        return "" if "remote" in words else f"the module of PMT {pmt} is not switched to remote"
