"""The telecover test, with the operator at the telescope."""

import asyncio

import numpy as np

from hsrl_daemon.calibration.attempt import FILTER_IN_DOUBT, Attempt
from hsrl_daemon.calibration.covers import covering
from hsrl_processing.calibration.procedures.telecover import SECTORS, evaluate_telecover
from hsrl_processing.errors import RetrievalError
from hsrl_processing.signals import Signals

_SHOTS, _GLANCE_SHOTS = 600, 100
"""A minute for each sector at 10 Hz keeps the test short, so that the air changes little."""
_COVERED = 0.6
"""One quadrant gives a quarter of the signal. Above this share, the cover is not on."""


async def telecover(attempt: Attempt) -> str:
    uncovered = _level(attempt, await attempt.signals(_GLANCE_SHOTS))
    sectors = {}
    async with covering(attempt):
        for sector in SECTORS:
            quadrant = sector.rstrip("2")
            await attempt.session.operator(f"cover the main telescope except for its {quadrant} quadrant")
            sectors[sector] = await attempt.signals(_SHOTS, FILTER_IN_DOUBT)
            if _level(attempt, sectors[sector]) > _COVERED * uncovered:
                raise RetrievalError(f"the signal shows that more than the {quadrant} quadrant was open")
    return await asyncio.to_thread(evaluate_telecover, attempt.findings, sectors)


def _level(attempt: Attempt, signals: Signals) -> float:
    assert signals.parallel
    low, high = attempt.config.schedule.telecover_range_m
    return float(np.nansum(signals.parallel.value[(signals.range_m >= low) & (signals.range_m <= high)]))
