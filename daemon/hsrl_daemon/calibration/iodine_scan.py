"""The iodine scan: steps the seeder across line 1109, and takes the laser's drift out of the frequencies."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsrl_daemon.calibration.attempt import FILTER_IN_DOUBT, Attempt
from hsrl_processing.arrays import Floats
from hsrl_processing.calibration.procedures.iodine_scan import (
    evaluate_iodine_scan,
    frequency_scale,
    stray_light,
)
from hsrl_processing.errors import RetrievalError
from hsrl_processing.profile import Condition, Profile

_STEPS_GHZ = (
    *(3.7, 3.2, 2.7, 2.3, 1.9, 1.5),
    *np.arange(1.275, -2.0, -0.15).tolist(),
    *(-2.2, -2.6, -3.0, -3.4, -3.8),
    *np.arange(-4.1, -5.8, -0.2).tolist(),
)
_STEP_SHOTS, _LEAKAGE_SHOTS = 100, 2400
_WORST_DRIFT_GHZ, _WORST_JUMP_GHZ = 0.2, 0.1


@dataclass(frozen=True)
class _Step:
    offset_ghz: float
    """From the lock point, by the seeder's nominal tuning."""
    profiles: Sequence[Profile]

    @property
    def time(self) -> float:
        return float(np.mean([profile.centre.timestamp() for profile in self.profiles]))


async def iodine_scan(attempt: Attempt) -> str:
    session = attempt.session

    async def step(offset_ghz: float) -> _Step:
        await session.detune(offset_ghz)
        return _Step(offset_ghz, await attempt.take(_STEP_SHOTS, Condition.CELL_OFF_TEMPERATURE))

    locked = [_Step(0.0, [profile]) for profile in await attempt.take(_LEAKAGE_SHOTS, FILTER_IN_DOUBT)]
    _stray_light(attempt, locked, ())  # without it, the rest would be time lost
    sweep = [await step(offset_ghz) for offset_ghz in _STEPS_GHZ]
    parallel, molecular = _stray_light(attempt, sweep, ())
    # The line's upper flank, once more: how far it seems to have moved is how far the laser has drifted.
    crossing = int(np.argmax(molecular / parallel < np.max(molecular / parallel) / 2))
    flank = [await step(offset_ghz) for offset_ghz in _STEPS_GHZ[max(crossing - 2, 0) : crossing + 2]]
    moved_ghz = await session.find_lock_point()
    unlit: Sequence[Profile] = attempt.findings.station.dark
    if attempt.config.laser:
        await session.shutter(open=False)
        unlit = await attempt.take(_LEAKAGE_SHOTS)
    return await asyncio.to_thread(_evaluate, attempt, locked, sweep, flank, unlit, moved_ghz)


def _evaluate(
    attempt: Attempt,
    locked: list[_Step],
    sweep: list[_Step],
    flank: list[_Step],
    unlit: Sequence[Profile],
    moved_ghz: float | None,
) -> str:
    steps = [*locked, *sweep, *flank]
    parallel, molecular = _stray_light(attempt, steps, unlit)
    ratio = molecular / parallel
    offset_ghz, time = np.array([(step.offset_ghz, step.time) for step in steps]).T
    attempt.findings.draw(step_offset_ghz=offset_ghz, step_ratio=ratio)

    swept, again = slice(len(locked), -len(flank)), slice(-len(flank), None)
    plateau = float(np.quantile(ratio[swept], 0.9))
    first, second = (_flank(offset_ghz[part], time[part], ratio[part] / plateau) for part in (swept, again))
    if abs(first[0] - second[0]) > _WORST_DRIFT_GHZ:
        raise RetrievalError(f"the laser drifted or hopped by {first[0] - second[0]:.2g} GHz during the scan")
    drift_ghz_per_s = (first[0] - second[0]) / (second[1] - first[1])
    drifted_ghz = drift_ghz_per_s * (time - locked[-1].profiles[-1].stop.timestamp()).clip(0)
    # A jump before the flank was first crossed shows only against the lock point.
    if moved_ghz is not None and abs(jump_ghz := moved_ghz - drifted_ghz[-1]) > _WORST_JUMP_GHZ:
        raise RetrievalError(f"the laser hopped by {jump_ghz:.2g} GHz during the scan")
    frequency_ghz = offset_ghz + drifted_ghz
    scale = frequency_scale(frequency_ghz[swept], ratio[swept] / plateau)
    attempt.findings.values |= {"frequency_scale": scale, "drift_mhz_per_h": drift_ghz_per_s * 3.6e6}
    return evaluate_iodine_scan(attempt.findings, frequency_ghz * scale, parallel, molecular)


def _stray_light(attempt: Attempt, steps: Sequence[_Step], unlit: Sequence[Profile]) -> tuple[Floats, Floats]:
    return stray_light(attempt.findings, [step.profiles for step in steps], unlit)


def _flank(offset_ghz: Floats, time: Floats, transmission: Floats) -> tuple[float, float]:
    """The offset at which a falling sweep first passes half the light, and the time at which it does."""
    below = int(np.argmax(transmission < 0.5))
    if not below:
        raise RetrievalError("the line's flank is not where it should be; check the cell, and for a mode hop")
    pair = [below, below - 1]
    # The logarithm of the optical depth is nearly straight between two steps, where the transmission is not.
    half, *ends = -np.log(-np.log(np.clip([0.5, *transmission[pair]], 1e-6, 0.999)))
    offset, moment = (float(np.interp(half, ends, axis[pair])) for axis in (offset_ghz, time))
    return offset, moment
