"""A measured constant, and the fit that gives most of them."""

from dataclasses import dataclass

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.errors import RetrievalError
from hsrl_processing.signals import Signal

LEAST_BINS = 16
"""A window with fewer measured bins does not show whether a fit is good."""
_WORST_RELATIVE_ERROR = 0.1
"""A signal that is less sure than this cannot calibrate anything."""
MEDIAN_STEP = 0.954
"""In sigmas: the median size of the difference between two independent normal values."""


@dataclass(frozen=True)
class Estimate:
    value: float
    uncertainty: float
    """One sigma, from noise alone."""

    @property
    def relative_uncertainty(self) -> float:
        return self.uncertainty / abs(self.value)


def measured_bins(range_m: Floats, window_m: tuple[float, float], *series: Floats) -> Mask:
    """The bins of the window at which every one of `series` is known."""
    low, high = window_m
    bins: Mask = (range_m >= low) & (range_m <= high) & np.isfinite(series).all(axis=0)
    if bins.sum() < LEAST_BINS:
        raise RetrievalError(
            f"only {bins.sum()} bins from {low:g} to {high:g} m are measured and not clipped;"
            f" expected at least {LEAST_BINS}"
        )
    return bins


def weighted_sum(signal: Signal, bins: Mask, weights: Floats) -> Estimate:
    """Of the signal's `bins`, with the error of the background that they share."""
    variance = signal.correlation_bins * weights**2 @ signal.variance[bins]
    variance += signal.background_variance * weights.sum() ** 2
    return Estimate(float(weights @ signal.value[bins]), float(np.sqrt(variance)))


def require_signal(estimate: Estimate, what: str) -> Estimate:
    if not estimate.uncertainty < _WORST_RELATIVE_ERROR * estimate.value:
        raise RetrievalError(f"{what} is too weak: {estimate.value:.3g} +/- {estimate.uncertainty:.2g}")
    return estimate
