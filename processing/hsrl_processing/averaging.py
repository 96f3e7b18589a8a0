"""Means along range."""

import numpy as np

from hsrl_processing.arrays import Floats


def running_mean(value: Floats, window: Floats) -> Floats:
    """Weighted by a centred window of odd length, over the bins that are not missing."""
    present = np.isfinite(value)
    centred = slice(window.size // 2, window.size // 2 + value.size)
    total = np.convolve(np.where(present, value, 0.0), window)[centred]
    return np.asarray(total / np.maximum(np.convolve(present, window)[centred], 1.0))


def segment_means(value: Floats, bins: int) -> Floats:
    """Of consecutive groups of `bins`; a remainder at the far end is dropped."""
    return np.asarray(value[: value.size // bins * bins].reshape(-1, bins) @ np.full(bins, 1 / bins))


def weighted_mean(values: Floats, weights: Floats) -> float:
    """The weighted mean, or NaN if the values are missing for most of the weight."""
    known = np.isfinite(values * weights)
    total = weights[known].sum()
    return (
        float(values[known] @ weights[known] / total)
        if total > abs(weights[~np.isnan(weights)].sum()) / 2
        else np.nan
    )
