"""Sums and means over windows in range, in time that is linear in the number of bins."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask

_AGREEMENT_SIGMA = 2.0
_DEPARTURE_BINS = 15
_PARABOLA_KERNELS = [np.linalg.pinv(np.vander(np.arange(-half, half + 1), 3))[2] for half in (2, 4, 6, 9)]


def window_sum(values: NDArray[np.float64 | np.bool_], bins: int) -> Floats:
    """The sum over a centred window of odd width along the last axis, cut short at the ends."""
    if bins == 1:
        return values.astype(np.float64)
    half, size = bins // 2, values.shape[-1]
    total = np.zeros((*values.shape[:-1], size + bins))
    values.cumsum(axis=-1, out=total[..., half + 1 : half + 1 + size])
    total[..., half + 1 + size :] = total[..., half + size, None]
    return total[..., bins:] - total[..., :size]


def midpoint_sum(values: Floats) -> Floats:
    """The sum along the first axis from the start to the centre of each bin."""
    return np.asarray(values.cumsum(axis=0) - values / 2)


def runs(mask: Mask) -> list[slice]:
    """The stretches over which `mask` holds."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def adaptive_ratio(
    numerator: tuple[Floats, Floats],
    denominator: tuple[Floats, Floats],
    widths: Iterable[int],
    precision: float,
    correlation_bins: float,
) -> tuple[Floats, Floats]:
    """The ratio of two (value, variance) profiles and its variance, smoothed no more than needed.

    Each bin's window widens until the ratio of the sums has the relative `precision`, or until its
    confidence interval no longer meets those of the narrower windows, which keeps edges sharp
    (Katkovnik 1999). Bins in which any input is missing take no part, and stay missing.
    """
    terms = np.array([*numerator, *denominator])
    growing = np.isfinite(terms).all(axis=0)
    terms[:, ~growing] = 0.0
    ratio, variance = np.full((2, growing.size), np.nan)
    low, high = np.full(growing.size, -np.inf), np.full(growing.size, np.inf)
    for bins in widths:
        top, top_variance, bottom, bottom_variance = window_sum(terms, bins)
        wider = top / bottom
        sigma = np.sqrt((top_variance + wider**2 * bottom_variance) * min(correlation_bins, bins)) / bottom
        defined = bottom > 3 * np.sqrt(bottom_variance)
        np.maximum(low, wider - _AGREEMENT_SIGMA * sigma, out=low, where=defined)
        np.minimum(high, wider + _AGREEMENT_SIGMA * sigma, out=high, where=defined)
        growing &= low <= high
        np.copyto(ratio, wider, where=growing & defined)
        np.copyto(variance, sigma**2, where=growing & defined)
        growing &= ~(defined & (sigma < precision * wider))
        if not growing.any():
            break
    return ratio, variance


def denoise(
    value: Floats, variance: Floats, wanted_sigma: Floats, correlation_bins: float
) -> tuple[Floats, Floats]:
    """A profile and its variance after the narrowest local parabola that reaches `wanted_sigma`.

    A parabola stops widening where, over the bins around, it departs from the narrower one by more than
    their noise explains. That departure also stands for its bias in the variance.
    """
    best, best_variance = value.copy(), variance.copy()
    narrower, narrower_variance, growing = value, variance, variance > wanted_sigma**2
    for kernel in _PARABOLA_KERNELS:
        if not growing.any() or kernel.size > value.size or kernel @ kernel * correlation_bins > 0.8:
            continue
        wider = np.convolve(value, kernel, "same")
        wider_variance = np.convolve(variance, kernel**2, "same") * correlation_bins
        gained = narrower_variance - wider_variance
        departure = np.where(gained > 0, np.fmin((wider - narrower) ** 2 / gained, 1e3), 1e3)
        departure = window_sum(departure, _DEPARTURE_BINS) / _DEPARTURE_BINS
        growing &= departure < _AGREEMENT_SIGMA**2
        np.copyto(best, wider, where=growing)
        np.copyto(best_variance, wider_variance + 0.75 * departure * gained, where=growing)
        growing &= wider_variance > wanted_sigma**2
        narrower, narrower_variance = wider, wider_variance
    return best, best_variance
