"""Sums and means over windows in range, in time that is linear in the number of bins."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask

AGREEMENT_SIGMA = 2.0
"""Two means agree if they are within this many sigmas. More would blur edges, and less would keep noise."""
_DIVISOR_SIGMAS = 3.0
"""A denominator must be this far above zero. A smaller one gives a ratio with heavy tails."""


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
    padded = np.zeros(mask.size + 2, bool)
    padded[1:-1] = mask
    edges = (padded[1:] != padded[:-1]).nonzero()[0].tolist()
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
        margin = AGREEMENT_SIGMA * sigma
        defined = bottom > _DIVISOR_SIGMAS * np.sqrt(bottom_variance)
        np.maximum(low, wider - margin, out=low, where=defined)
        np.minimum(high, wider + margin, out=high, where=defined)
        growing &= low <= high
        taken = growing & defined
        np.copyto(ratio, wider, where=taken)
        np.copyto(variance, sigma**2, where=taken)
        growing &= ~(defined & (sigma < precision * wider))
        if not growing.any():
            break
    return ratio, variance
