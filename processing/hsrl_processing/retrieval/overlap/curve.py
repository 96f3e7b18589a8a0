"""What both overlap methods need: where a ratio of signals levels off, and a smooth curve through it."""

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.retrieval.inversion import NormalizedSignals
from hsrl_processing.retrieval.overlap.running import NODES_M
from hsrl_processing.settings.processing import Processing
from hsrl_processing.splines import SmoothCurve

TRIAL_TOPS_M = np.geomspace(100, 4000, 76)
"""The ranges, 5 % apart, at which the overlap may become complete."""
WORST_PLATEAU_SIGMA = 0.02
"""Relative. A level that is less sure than this gives no overlap."""

_SHORTEST_WINDOW = 0.08
"""Of the range at which a window starts. Less of it, below a cloud, says nothing of a level."""
_NEAR_WINDOW, _FAR_WINDOW = 1.2, 1.7
"""The ratio has levelled off at r if its mean from r to 1.2 r equals its mean from there to 1.7 r."""
_KNOT_SPACING, _ROUGHNESS = 0.13, 0.01
"""Of the spline of ln O in ln r. An overlap changes over about a quarter of its range."""
_WORST_BIN_VARIANCE = 0.1
"""Relative. The logarithm of a noisier ratio is biased."""


class RatioSums:
    """The ratio of a signal that is `seen` to the `whole` signal, between any two ranges below a limit."""

    def __init__(
        self,
        normalized: NormalizedSignals,
        seen: Floats,
        whole: Floats,
        whole_variance: Floats | None,
        limit_m: float,
    ) -> None:
        """Without `whole_variance`, the noise is that of the molecular channel in `seen`."""
        variance = normalized.molecular_variance if whole_variance is None else whole_variance
        noisy = seen if whole_variance is None else whole
        near = slice(int(normalized.grid.range_m.searchsorted(limit_m)))
        self._range_m, self._bin_width_m = normalized.grid.range_m[near], normalized.grid.bin_width_m
        weight = 1 / self._range_m**2  # about as the signal-to-noise ratio falls
        signals = (each[near] * weight for each in (seen, whole, noisy))
        noise = variance[near] * weight**2 * normalized.correlation_bins
        terms = np.array([*signals, noise, np.ones(weight.size)])
        np.copyto(terms, 0.0, where=~np.isfinite(terms.sum(axis=0)))
        self._sums = np.zeros((len(terms), weight.size + 1))
        terms.cumsum(axis=1, out=self._sums[:, 1:])

    def ratio(self, low_m: float | Floats, high_m: float | Floats) -> tuple[Floats, Floats]:
        """The ratio and its relative sigma, which is NaN if too little of the window is usable."""
        low, high = self._range_m.searchsorted(low_m), self._range_m.searchsorted(high_m)
        seen, whole, noisy, variance, count = self._sums[:, high] - self._sums[:, low]
        enough = (count * self._bin_width_m > _SHORTEST_WINDOW * low_m) & (seen > 0) & (whole > 0)
        return seen / whole, np.where(enough, np.sqrt(variance) / noisy, np.nan)

    def levels_off_m(self, tolerance: float, lowest_m: float) -> float:
        """The first range above which the ratio changes no more than its noise and `tolerance` explain."""
        tops = TRIAL_TOPS_M[lowest_m <= TRIAL_TOPS_M]
        near, near_sigma = self.ratio(tops, _NEAR_WINDOW * tops)
        far, far_sigma = self.ratio(_NEAR_WINDOW * tops, _FAR_WINDOW * tops)
        level = far / near - 1 < tolerance + np.hypot(near_sigma, far_sigma)
        return float(tops[level][0]) if level.any() else np.nan


def reach_m(settings: Processing) -> float:
    """The furthest range that the search for the level of complete overlap looks at."""
    return _FAR_WINDOW * (settings.full_overlap_m or float(TRIAL_TOPS_M[-1]))


def smooth_overlap(
    range_m: Floats, ratio: Floats, relative_variance: Floats, lowest_m: float, full_m: float
) -> tuple[Floats, Floats] | None:
    """A cubic spline in ln r through ln `ratio`, and its variance, at `NODES_M`.

    Both are zero from `full_m` on.
    """
    zone = (range_m >= lowest_m) & (range_m < _NEAR_WINDOW * full_m)
    used = zone & (ratio > 0) & (relative_variance < _WORST_BIN_VARIANCE)
    if np.count_nonzero(used) < max(np.count_nonzero(zone) / 2, 4):
        return None
    curve = SmoothCurve.fit(
        np.log(range_m[used]), np.log(ratio[used]), relative_variance[used], _KNOT_SPACING, _ROUGHNESS
    )
    logarithm, variance = np.where(full_m > NODES_M, np.nan, np.zeros((2, NODES_M.size)))
    # One node below the first bin lets that bin be interpolated.
    inside = (np.searchsorted(NODES_M, range_m[used][0]) <= np.arange(1, NODES_M.size + 1)) & (
        full_m > NODES_M
    )
    logarithm[inside], variance[inside] = curve.at(np.log(NODES_M[inside]))
    return logarithm, variance
