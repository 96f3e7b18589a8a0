"""The overlap from a second receiver with a wide field of view (Wang et al. 2020)."""

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.retrieval.inversion import NormalizedSignals
from hsrl_processing.retrieval.overlap.curve import WORST_PLATEAU_SIGMA, RatioSums, smooth_overlap
from hsrl_processing.retrieval.overlap.running import NODES_M, OverlapEstimate
from hsrl_processing.settings.processing import Processing
from hsrl_processing.windows import window_sum


def dual_fov_estimate(
    normalized: NormalizedSignals,
    wide: Floats,
    wide_variance: Floats,
    clear_to_m: float,
    time: float,
    settings: Processing,
) -> tuple[OverlapEstimate, Floats, Floats] | None:
    """O = P / (g W), with the wide channel's gain g from where the ratio has stopped rising (Wang 2020).

    Gives the smooth estimate, and this block's ratio by bin with the relative variance of its noise. None if
    the ratio does not level off below `clear_to_m`, the lowest cloud.
    """
    relative_variance = normalized.parallel_variance / normalized.parallel**2
    sums = RatioSums(
        normalized, normalized.parallel, wide, wide_variance + relative_variance * wide**2, clear_to_m
    )
    full_m = settings.full_overlap_m or 1.25 * sums.levels_off_m(0.001, settings.lowest_range_m)
    gain, sigma = sums.ratio(full_m, 2.5 * full_m)
    if not sigma < WORST_PLATEAU_SIGMA:
        return None
    ratio = normalized.parallel / (gain * wide)
    relative_variance += wide_variance / (window_sum(np.nan_to_num(wide), 5) / 5) ** 2
    curve = smooth_overlap(normalized, ratio, relative_variance, settings.lowest_range_m, full_m)
    if curve is None:
        return None
    logarithm, variance = curve
    variance += np.where(full_m > NODES_M, sigma**2, 0)
    estimate = OverlapEstimate(time, logarithm, variance, full_m, float(sigma), np.nan, np.nan)
    return estimate, ratio, relative_variance
