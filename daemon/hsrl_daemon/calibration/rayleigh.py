"""The Rayleigh fit, on fresh profiles."""

import asyncio

from hsrl_daemon.calibration.attempt import FILTER_IN_DOUBT, Attempt
from hsrl_processing.calibration.procedures.rayleigh import evaluate_rayleigh

_SHOTS = 2400


async def rayleigh(attempt: Attempt) -> str:
    profiles = await attempt.take(_SHOTS, FILTER_IN_DOUBT)
    return await asyncio.to_thread(evaluate_rayleigh, attempt.findings, profiles)
