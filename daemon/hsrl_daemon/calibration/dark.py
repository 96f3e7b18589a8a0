"""The dark measurement, with the shutter closed or the telescopes covered."""

import asyncio

from hsrl_daemon.calibration.attempt import Attempt
from hsrl_daemon.calibration.covers import covering
from hsrl_processing.calibration.procedures.dark import evaluate_dark

_SHOTS = 3000


async def dark(attempt: Attempt) -> str:
    lit = await attempt.take(1)
    if attempt.config.laser:
        await attempt.session.shutter(open=False)
        unlit = await attempt.take(_SHOTS)
    else:
        async with covering(attempt):
            await attempt.session.operator("cover the telescopes, and leave the laser firing")
            unlit = await attempt.take(_SHOTS)
    return await asyncio.to_thread(evaluate_dark, attempt.findings, unlit, lit[0])
