"""The Rayleigh fit: in clear air, the parallel and the molecular channel must agree."""

import asyncio
from contextlib import suppress

import numpy as np

from hsrl_daemon.calibration.attempt import FILTER_IN_DOUBT, Attempt
from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import segment_means
from hsrl_processing.calibration import Estimate, clear_air_gain, rayleigh_fit
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics.atmosphere import molecular_return
from hsrl_processing.preprocessing import prepare_calibration
from hsrl_processing.profile import Profile
from hsrl_processing.signals import Signals

_SHOTS = 2400
_BINS_PER_POINT = 8
_WINDOWS_M = (1000.0, 2000.0, 4000.0)
_HAZE_SHARE = 0.01
"""Haze can only lower the gain. By more than this it may not lower that of an iodine scan."""
_WORST_SLOPE_NOISE = 1.5e-6
"""In 1/m: the factor's relative noise over the window's length. With more, haze would pass for clear air."""


async def rayleigh(attempt: Attempt) -> str:
    return await asyncio.to_thread(_evaluate, attempt, await attempt.take(_SHOTS, FILTER_IN_DOUBT))


def _evaluate(attempt: Attempt, profiles: list[Profile]) -> str:
    signals = prepare_calibration(profiles, attempt.station)
    assert signals.parallel and signals.molecular
    _draw(
        attempt, range_m=signals.range_m, parallel=signals.parallel.value, molecular=signals.molecular.value
    )
    factor, window_m = _clearest(signals, attempt.config.schedule.rayleigh_range_m)
    clear_sky = molecular_return(signals.range_m, signals.air)
    filtered = clear_sky * signals.molecular_transmittance
    _draw(
        attempt,
        parallel_fit=rayleigh_fit(signals.parallel, signals.range_m, clear_sky, window_m).fitted,
        molecular_fit=rayleigh_fit(signals.molecular, signals.range_m, filtered, window_m).fitted,
    )
    in_force = attempt.station.settings.calibration.molecular_gain or 1.0
    gain = Estimate(factor.value * in_force, factor.uncertainty * in_force)
    attempt.note(molecular_gain=gain)
    attempt.values |= {"window_base_m": window_m[0], "window_top_m": window_m[1]}
    attempt.require_plausible("molecular gain", gain, in_force)
    if (scanned := attempt.scanned_gain) and gain.value + gain.uncertainty < (1 - _HAZE_SHARE) * scanned:
        raise RetrievalError(
            f"the molecular gain is {1 - gain.value / scanned:.1%} below the iodine scan's, as in haze that "
            "is too even to show; if the air is clean, repeat the scan"
        )
    return f"molecular gain {gain.value:.4g} ({factor.value - 1:+.1%}) at {window_m[0]:g}-{window_m[1]:g} m"


def _clearest(signals: Signals, range_m: tuple[float, float]) -> tuple[Estimate, tuple[float, float]]:
    """Particles can only lower the factor, so the cleanest window is the one where it is surely highest."""
    low, high = range_m
    fits = []
    for length in {min(length, high - low) for length in _WINDOWS_M}:
        for base in np.arange(low, high - length + 1, length / 4).tolist():
            with suppress(RetrievalError):
                factor = clear_air_gain(signals, (base, base + length))
                if factor.relative_uncertainty / length < _WORST_SLOPE_NOISE:
                    fits.append((factor, (base, base + length)))
    if not fits:
        raise RetrievalError(f"no clear air with enough signal from {low:g} to {high:g} m")
    return max(fits, key=lambda fit: fit[0].value - 4 * fit[0].uncertainty)


def _draw(attempt: Attempt, **curves: Floats) -> None:
    attempt.draw(**{name: segment_means(curve, _BINS_PER_POINT) for name, curve in curves.items()})
