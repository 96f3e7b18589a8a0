"""The Rayleigh fit: in clear air, the parallel and the molecular channel must agree."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import segment_means
from hsrl_processing.calibration.estimate import Estimate
from hsrl_processing.calibration.procedures.findings import Findings
from hsrl_processing.calibration.rayleigh import clear_air_gain, rayleigh_fit
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics.atmosphere import molecular_return
from hsrl_processing.profile import Profile
from hsrl_processing.signals import Signals

_BINS_PER_POINT = 8
"""The record's curves are means over this many bins, which keeps it small."""
_WINDOWS_M = (1000.0, 2000.0, 4000.0)
"""The lengths that are tried: short to fit between layers, and long for a weak signal."""
_ASSURED_SIGMAS = 4
"""Windows are ranked by their gain less this many sigmas, so that noise does not win."""
_HAZE_SHARE = 0.01
"""Haze can only lower the gain. By more than this it may not lower that of an iodine scan."""
_WORST_SLOPE_NOISE = 1.5e-6
"""In 1/m: the gain's relative noise over the window's length. With more, haze would pass for clear air."""


class ClearAir(NamedTuple):
    gain: Estimate
    window_m: tuple[float, float]


def evaluate_rayleigh(findings: Findings, profiles: Sequence[Profile]) -> str:
    """If the filter's transmission is unknown it counts as 1, so the gain includes it."""
    gain, (base_m, top_m) = fit_clear_air(findings, profiles, findings.settings.schedule.rayleigh_range_m)
    findings.note(molecular_gain=gain)
    name, in_force = "molecular gain", findings.station.settings.calibration.molecular_gain
    if not (findings.station.iodine_scan or findings.settings.calibration.molecular_transmittance):
        name = "molecular gain times transmittance"
        findings.values["molecular_transmittance"] = 1.0
    findings.require_plausible(name, gain, in_force, "molecular_gain")
    if (scanned := findings.scanned_gain) and gain.value + gain.uncertainty < (1 - _HAZE_SHARE) * scanned:
        raise RetrievalError(
            f"the molecular gain is {1 - gain.value / scanned:.1%} below the iodine scan's, as in haze that "
            "is too even to show; if the air is clean, repeat the scan"
        )
    change = f" ({gain.value / in_force - 1:+.1%})" if in_force else ""
    return f"{name} {gain.value:.4g}{change} at {base_m:g}-{top_m:g} m"


def fit_clear_air(findings: Findings, profiles: Sequence[Profile], range_m: tuple[float, float]) -> ClearAir:
    """The molecular gain in the cleanest window within `range_m`, and that window."""
    signals = findings.signals(profiles)
    if not (signals.parallel and signals.molecular):
        raise RetrievalError("the Rayleigh fit needs a parallel and a molecular signal")
    clear_sky = molecular_return(signals.range_m, signals.air)
    channels = {
        "parallel": (signals.parallel, clear_sky),
        "molecular": (signals.molecular, clear_sky * signals.molecular_transmittance),
    }

    def draw_fits(window_m: tuple[float, float]) -> None:
        findings.values |= {"window_base_m": window_m[0], "window_top_m": window_m[1]}
        for name, (signal, shape) in channels.items():
            _draw(findings, **{f"{name}_fit": rayleigh_fit(signal, signals.range_m, shape, window_m).fitted})

    _draw(
        findings, range_m=signals.range_m, parallel=signals.parallel.value, molecular=signals.molecular.value
    )
    with suppress(RetrievalError):
        draw_fits(range_m)  # for the picture, should no window be clear
    try:
        gain, window_m = _clearest(signals, range_m)
    except RetrievalError as error:
        if findings.station.iodine_scan:
            raise
        raise RetrievalError(
            f"{error}. The filter's transmission changes with height, which looks like haze until"
            " calibration.iodine_scan is set or a scan is made"
        ) from None
    draw_fits(window_m)
    return ClearAir(gain, window_m)


def _clearest(signals: Signals, range_m: tuple[float, float]) -> ClearAir:
    """Particles can only lower the gain, so the cleanest window is the one where it is surely highest."""
    low, high = range_m
    fits = []
    for length in {min(length, high - low) for length in _WINDOWS_M}:
        for base in np.arange(low, high - length + 1, length / 4).tolist():
            with suppress(RetrievalError):
                gain = clear_air_gain(signals, (base, base + length))
                if gain.relative_uncertainty / length < _WORST_SLOPE_NOISE:
                    fits.append(ClearAir(gain, (base, base + length)))
    if not fits:
        raise RetrievalError(
            f"no clear air with enough signal from {low:g} to {high:g} m;"
            " wait for a cleaner sky, or change schedule.rayleigh_range_m"
        )
    return max(fits, key=lambda fit: fit.gain.value - _ASSURED_SIGMAS * fit.gain.uncertainty)


def _draw(findings: Findings, **curves: Floats) -> None:
    findings.draw(**{name: segment_means(curve, _BINS_PER_POINT) for name, curve in curves.items()})
