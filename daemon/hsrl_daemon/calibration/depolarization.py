"""The +/-45 degree calibration of the perpendicular channel's gain, with the operator at the rotator."""

import asyncio
from contextlib import suppress
from pathlib import Path

from hsrl_daemon.calibration.attempt import Attempt
from hsrl_daemon.config import SiteConfig
from hsrl_processing.calibration.procedures.depolarization import channel_ratio, evaluate_depolarization
from hsrl_processing.errors import HsrlError, RetrievalError
from hsrl_processing.formats.atomic import write_atomically
from hsrl_processing.signals import Signals

_SHOTS, _GLANCE_SHOTS = 1200, 100
_BEYOND_ANY_AIR = 0.6
"""No air, cloud or dust has a volume depolarization ratio as high as this."""
_TURNED = 2.0
"""The factor by which perpendicular over parallel rises, at the least, when the rotator is at 45 degrees."""


def rotator_marker(config: SiteConfig) -> Path:
    """An empty file that exists while the rotator may be turned, and outlasts an abort or a restart."""
    return config.state_directory / "rotator_turned"


async def depolarization(attempt: Attempt) -> str:
    at_rest = _ratio(attempt, await attempt.signals(_GLANCE_SHOTS))
    await asyncio.to_thread(write_atomically, rotator_marker(attempt.config), b"")
    try:
        plus, minus = [await _turned(attempt, angle, at_rest) for angle in ("+45", "-45")]
    except HsrlError:
        await turn_back(attempt, at_rest)
        raise
    await turn_back(attempt, at_rest)

    return await asyncio.to_thread(evaluate_depolarization, attempt.findings, plus, minus)


async def _turned(attempt: Attempt, angle: str, at_rest: float) -> Signals:
    await attempt.session.operator(f"turn the plane of polarization to {angle} degrees")
    signals = await attempt.signals(_SHOTS)
    if not _ratio(attempt, signals) > _TURNED * at_rest:
        raise RetrievalError(f"the signals show that the plane of polarization was not at {angle} degrees")
    return signals


async def turn_back(attempt: Attempt, at_rest: float | None = None) -> None:
    """Measuring with the rotator turned would give wrong numbers unflagged, so this insists."""
    # The sky may have changed, but no air depolarizes as the rotator does. That needs the gain to tell.
    gain = attempt.findings.station.settings.calibration.perpendicular_gain
    turned = max(_TURNED * (at_rest or 0.0), _BEYOND_ANY_AIR * (gain or 0.0))
    while True:
        with suppress(HsrlError):
            if turned and _ratio(attempt, await attempt.signals(_GLANCE_SHOTS)) <= turned:
                break
        with suppress(HsrlError):
            await attempt.session.operator("turn the plane of polarization back to 0 degrees")
            if not turned:
                break  # the operator's word is all that there is
    rotator_marker(attempt.config).unlink(missing_ok=True)


def _ratio(attempt: Attempt, signals: Signals) -> float:
    return channel_ratio(signals, attempt.config.schedule.depolarization_range_m)
