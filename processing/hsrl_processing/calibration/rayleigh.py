"""Fitting a signal to the return of clear air."""

from dataclasses import dataclass

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import segment_means
from hsrl_processing.calibration.estimate import (
    LEAST_BINS,
    Estimate,
    measured_bins,
    require_signal,
    weighted_sum,
)
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics.atmosphere import molecular_return
from hsrl_processing.signals import Signal, Signals

_TOLERATED_EXTINCTION = 3e-6
"""In 1/m: what a temperature profile that is wrong by 10 K passes for."""
_TOLERATED_RIPPLE = 0.005
"""Relative: what waves in the air's density and a recorder's baseline leave in clear air."""
_MISFIT_SIGMAS, _SLOPE_SIGMAS = 5, 3
"""A window is not clear if its chi-square, or its slope, is this far beyond what is tolerated."""


@dataclass(frozen=True, eq=False)
class RayleighFit:
    constant: Estimate
    """The signal over `clear_sky`."""
    extinction: Estimate
    """In 1/m: what the signal's slope holds beyond that of clear air."""
    reduced_chi_square: float
    """Of means over a sixteenth of the window each."""
    clear: bool
    """Whether the window shows neither a slope nor layers."""
    fitted: Floats
    """`constant` times `clear_sky`, at every bin."""


def rayleigh_fit(
    signal: Signal, range_m: Floats, clear_sky: Floats, window_m: tuple[float, float]
) -> RayleighFit:
    """Weighted least squares of signal = constant clear_sky (1 - 2 extinction (r - r0)) in the window.

    r0 is the window's weighted centre, which makes the two unknowns independent (Freudenthaler et al. 2018).
    """
    bins = measured_bins(range_m, window_m, signal.value, clear_sky)
    shape, variance = clear_sky[bins], signal.variance[bins]
    weights = shape / variance
    what = f"the signal from {window_m[0]:g} to {window_m[1]:g} m"
    constant = require_signal(weighted_sum(signal, bins, weights / (weights @ shape)), what)
    offset_m = range_m[bins] - np.average(range_m[bins], weights=weights * shape)
    lever = -2 * constant.value * offset_m * shape
    extinction = weighted_sum(signal, bins, lever / variance / np.sum(lever**2 / variance))

    length = shape.size // LEAST_BINS
    model = constant.value * shape
    residual = segment_means(signal.value[bins] - model - extinction.value * lever, length)
    noise = segment_means(variance, length) * signal.correlation_bins / length
    ripple = (_TOLERATED_RIPPLE * segment_means(model, length)) ** 2
    freedom = residual.size - 2
    smooth = np.sum(residual**2 / (noise + ripple)) < freedom + _MISFIT_SIGMAS * np.sqrt(2 * freedom)
    level = abs(extinction.value) < _TOLERATED_EXTINCTION + _SLOPE_SIGMAS * extinction.uncertainty
    return RayleighFit(
        constant=constant,
        extinction=extinction,
        reduced_chi_square=float(np.sum(residual**2 / noise) / freedom),
        clear=bool(smooth and level),
        fitted=constant.value * clear_sky,
    )


def clear_air_gain(signals: Signals, window_m: tuple[float, float]) -> Estimate:
    """The factor on the `molecular_gain` with which the signals were prepared.

    In clear air, molecular / (T_m parallel) is 1. Haze that is too even to show lowers the factor by its
    share of the backscatter, which the uncertainty does not include.
    """
    if signals.parallel is None or signals.molecular is None:
        raise RetrievalError("the Rayleigh fit needs a parallel and a molecular signal")
    clear_sky = molecular_return(signals.range_m, signals.air)
    filtered = clear_sky * signals.molecular_transmittance
    parallel = rayleigh_fit(signals.parallel, signals.range_m, clear_sky, window_m)
    molecular = rayleigh_fit(signals.molecular, signals.range_m, filtered, window_m)
    for name, fit in (("parallel", parallel), ("molecular", molecular)):
        if not fit.clear:
            raise RetrievalError(
                f"the air from {window_m[0]:g} to {window_m[1]:g} m is not clear: the {name} channel shows an"
                f" extinction of {fit.extinction.value:.2g} /m and a reduced chi-square of"
                f" {fit.reduced_chi_square:.3g}"
            )
    factor = molecular.constant.value / parallel.constant.value
    error = np.hypot(molecular.constant.relative_uncertainty, parallel.constant.relative_uncertainty)
    return Estimate(factor, factor * float(error))
