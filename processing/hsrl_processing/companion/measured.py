"""A profile with its noise, and the ways of averaging it."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.averaging import segment_means

MAD_TO_SIGMA = 1.4826
"""The standard deviation of Gaussian noise over its median absolute deviation."""
_SCATTER_BINS = 41
"""Bins over which noise is judged. Fewer make the estimate noisy, and more hide its growth with range."""
_MIN_BINS_TO_AVERAGE = 1.5
"""With fewer old bins than this in a new one, interpolating loses less resolution than averaging."""


@dataclass(frozen=True, eq=False)
class Measured:
    """Values by range bin with their one-sigma uncertainty. NaN is missing."""

    value: Floats
    uncertainty: Floats

    def where(self, kept: Mask) -> "Measured":
        return Measured(np.where(kept, self.value, np.nan), np.where(kept, self.uncertainty, np.nan))

    def times(self, factor: float | Floats) -> "Measured":
        return Measured(self.value * factor, self.uncertainty * np.abs(factor))

    def coarsened(self, bins: int) -> "Measured":
        """Means of `bins` independent bins at a time."""
        return Measured(
            segment_means(self.value, bins), np.sqrt(segment_means(self.uncertainty**2, bins) / bins)
        )

    def filtered(self, kernel: Floats) -> "Measured":
        """Weighted sums of independent bins around each bin."""
        return Measured(correlate(self.value, kernel), np.sqrt(correlate(self.uncertainty**2, kernel**2)))


def correlate(values: Floats, kernel: Floats) -> Floats:
    """Sums weighted by a kernel of odd length; missing where it reaches a missing bin or past an end."""
    return np.correlate(np.pad(values, kernel.size // 2, constant_values=np.nan), kernel, "valid")


def mean_of_measured(rows: Floats) -> Floats:
    """The mean along the first axis of the values that are not missing."""
    count = np.isfinite(rows).sum(axis=0)
    return np.asarray(np.nansum(rows, axis=0) / np.where(count > 0, count, np.nan))


def odd_bins(length_m: float, range_m: Floats) -> int:
    """The odd number of bins, three or more, that comes closest to `length_m`."""
    return 2 * max(round((length_m / float(range_m[1] - range_m[0]) - 1) / 2), 1) + 1


def stretches(mask: Mask) -> list[slice]:
    """The unbroken stretches of bins over which `mask` holds."""
    return list(np.ma.clump_masked(np.ma.masked_array(mask, mask)))  # type: ignore[no-untyped-call]


def noise_from_scatter(values: Floats, bins: int = _SCATTER_BINS) -> Floats:
    """The noise of a profile that comes without one, from the running median of its second differences."""
    curvature = np.abs(correlate(values, np.array([1.0, -2.0, 1.0]))) / np.sqrt(6)
    known = np.flatnonzero(np.isfinite(curvature))
    if not known.size:
        return np.full_like(values, np.nan)
    windows = sliding_window_view(np.pad(curvature[known], bins // 2, mode="reflect"), bins)
    noise = np.interp(np.arange(values.size), known, MAD_TO_SIGMA * np.median(windows, axis=1))
    return np.where(np.isfinite(values), np.asarray(noise), np.nan)


def regrid(from_m: Floats, values: Floats, to_m: Floats) -> Floats:
    """A profile on other bins: the mean of the finer bins within each, or else interpolated."""
    if np.median(np.diff(from_m)) > np.median(np.diff(to_m)) / _MIN_BINS_TO_AVERAGE:
        return np.asarray(np.interp(to_m, from_m, values, left=np.nan, right=np.nan))
    source, target = _edges(from_m), _edges(to_m)
    covered, total = (
        np.diff(np.interp(target, source, np.append(0, np.cumsum(density * np.diff(source)))))
        for density in (np.isfinite(values), np.nan_to_num(values))
    )
    return np.asarray(total / np.where(covered > np.diff(target) / 2, covered, np.nan))


def _edges(centres: Floats) -> Floats:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return np.asarray((padded[1:] + padded[:-1]) / 2)
