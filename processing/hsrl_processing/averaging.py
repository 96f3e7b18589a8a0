"""Means along range."""

import numpy as np

from hsrl_processing.arrays import Floats

_FEW_BINS = 3
"""Up to this many, adding slices is faster than a product of matrices."""


def running_mean(value: Floats, window: Floats) -> Floats:
    """Weighted by a centred, symmetric window of odd length, over the bins that are not missing.

    Each window is summed anew. That is slower than `windows.window_mean`, but it keeps the precision of a
    weak signal that follows a strong one.
    """
    present = np.isfinite(value)
    centred = slice(window.size // 2, window.size // 2 + value.size)
    known = value.copy()
    known[~present] = 0.0
    total, count = (np.correlate(each, window, "full")[centred] for each in (known, 1.0 * present))
    return np.asarray(total / count.clip(1.0))


def segment_means(value: Floats, bins: int) -> Floats:
    """Of consecutive groups of `bins` along the last axis; a remainder at the far end is dropped."""
    count = value.shape[-1] // bins
    if bins <= _FEW_BINS:
        return np.asarray(sum(value[..., first : count * bins : bins] for first in range(bins)) / bins)
    groups = value[..., : count * bins].reshape(*value.shape[:-1], count, bins)
    return np.asarray(groups @ np.full(bins, 1 / bins))


def weighted_mean(values: Floats, weights: Floats) -> float:
    """The weighted mean, or NaN if the values are missing for most of the weight."""
    known = np.isfinite(values * weights)
    total = weights[known].sum()
    return (
        float(values[known] @ weights[known] / total)
        if total > abs(weights[~np.isnan(weights)].sum()) / 2
        else np.nan
    )
