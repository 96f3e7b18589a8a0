"""What both overlap methods need: where a ratio of signals levels off, and a smooth curve through it."""

import numpy as np
from scipy.interpolate import BSpline

from hsrl_processing.arrays import Floats
from hsrl_processing.retrieval.inversion import NormalizedSignals
from hsrl_processing.retrieval.overlap.running import NODES_M

TRIAL_TOPS_M = np.geomspace(100, 4000, 76)
_KNOT_SPACING = 0.13
WORST_PLATEAU_SIGMA = 0.02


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
        terms = np.array([seen, whole, noisy, variance * normalized.correlation_bins, np.ones(seen.size)])
        self._range_m, self._bin_width_m = normalized.grid.range_m, normalized.grid.bin_width_m
        usable = np.isfinite(terms).all(axis=0) & (self._range_m < limit_m)
        weight = self._range_m**-2.0  # about as the signal-to-noise ratio falls
        terms[:3] *= weight
        terms[3] *= weight**2
        self._sums = np.pad(np.where(usable, terms, 0.0), ((0, 0), (1, 0))).cumsum(axis=1)

    def ratio(self, low_m: float | Floats, high_m: float | Floats) -> tuple[Floats, Floats]:
        """The ratio and its relative sigma, which is NaN if too little of the window is usable."""
        low, high = np.searchsorted(self._range_m, low_m), np.searchsorted(self._range_m, high_m)
        seen, whole, noisy, variance, count = self._sums[:, high] - self._sums[:, low]
        enough = (count * self._bin_width_m > 0.08 * low_m) & (seen > 0) & (whole > 0)
        return seen / whole, np.where(enough, np.sqrt(variance) / noisy, np.nan)

    def levels_off_m(self, tolerance: float, lowest_m: float) -> float:
        """The first range above which the ratio changes no more than its noise and `tolerance` explain."""
        tops = TRIAL_TOPS_M[lowest_m <= TRIAL_TOPS_M]
        near, near_sigma = self.ratio(tops, 1.2 * tops)
        far, far_sigma = self.ratio(1.2 * tops, 1.7 * tops)
        level = far / near - 1 < tolerance + np.hypot(near_sigma, far_sigma)
        return float(tops[level][0]) if level.any() else np.nan


def smooth_overlap(
    normalized: NormalizedSignals, ratio: Floats, relative_variance: Floats, lowest_m: float, full_m: float
) -> tuple[Floats, Floats] | None:
    """A cubic spline in ln r through ln `ratio`, and its variance, at the nodes. Zero from `full_m` on."""
    zone = (normalized.grid.range_m >= lowest_m) & (normalized.grid.range_m < 1.2 * full_m)
    used = zone & (ratio > 0) & (relative_variance < 0.1)
    if used.sum() < max(zone.sum() / 2, 4):
        return None
    range_m = normalized.grid.range_m[used]
    knots = np.arange(np.log(range_m[0]) / _KNOT_SPACING - 1, np.log(1.2 * full_m) / _KNOT_SPACING + 2)
    basis = _cubic_splines(range_m, knots)
    weighted = basis.T / (relative_variance[used] * normalized.correlation_bins)
    bends = np.diff(np.eye(knots.size), 3, axis=0) / 0.01
    covariance = np.linalg.inv(weighted @ basis + bends.T @ bends)
    logarithm, variance = np.where(full_m > NODES_M, np.nan, np.zeros((2, NODES_M.size)))
    inside = (range_m[0] / 1.05 < NODES_M) & (full_m > NODES_M)
    basis = _cubic_splines(NODES_M[inside], knots)
    basis /= basis.sum(axis=1, keepdims=True)
    logarithm[inside] = basis @ (covariance @ (weighted @ np.log(ratio[used])))
    variance[inside] = np.sum(basis @ covariance * basis, axis=1)
    return logarithm, variance


def _cubic_splines(range_m: Floats, centres: Floats) -> Floats:
    """The cubic B-splines with these evenly spaced `centres`, in units of the knot spacing, as columns."""
    knots = np.arange(-3, centres.size + 3) + centres[0]
    position = np.clip(np.log(range_m) / _KNOT_SPACING, knots[3], knots[-4])
    return np.asarray(BSpline.design_matrix(position, knots, 3).toarray()[:, 1:-1])
