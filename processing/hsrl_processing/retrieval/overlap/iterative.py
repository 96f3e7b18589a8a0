"""The overlap without a second receiver, from an assumed lidar ratio (Wang et al. 2020)."""

import numpy as np

from hsrl_processing.arrays import Floats, nan_as
from hsrl_processing.retrieval.inversion import NormalizedSignals
from hsrl_processing.retrieval.overlap.curve import (
    TRIAL_TOPS_M,
    WORST_PLATEAU_SIGMA,
    RatioSums,
    reach_m,
    smooth_overlap,
)
from hsrl_processing.retrieval.overlap.running import NODES_M, OverlapEstimate
from hsrl_processing.settings.processing import Processing
from hsrl_processing.windows import midpoint_sum

_LOWEST_ITERATIVE_TOP_M = 1000.0
"""With nothing to compare with, a slow approach to full overlap looks like extinction up to about here."""
_LEVEL_TOLERANCE = 0.005
"""The overlap is complete where it rises by less than this share."""
_LEVEL_WINDOW = 1.05
"""The level of complete overlap is a mean from that range over this factor to that range times it."""
_WORST_BIN_VARIANCE = 0.01
"""Relative. The logarithm of a noisier bin is biased."""
_NEAR_PEAK = 0.97
"""The fit of the lidar ratio starts where the molecular signal has this share of its peak."""
_FIT_REACH = 2.5
"""The fit ends at this multiple of the range at which it starts."""
_LEAST_BINS = 20
"""Fewer bins do not tell the overlap's tail from the particles."""
_TAIL_RATES, _TAIL_POWERS = np.geomspace(1, 8, 10), (1, 2, 3)
"""The candidates for (r_start / L)^n and n, which span the tails of biaxial and coaxial telescopes."""
_PLAUSIBLE_SR = (10.0, 120.0)
"""No aerosol is known outside these."""
_CHANGE_IN_ZONE = 0.3
"""Relative: how much a boundary layer's lidar ratio usually differs from that at the zone's top."""


def iterative_estimate(
    normalized: NormalizedSignals,
    backscatter: Floats,
    extinction_sigma: float,
    clear_to_m: float,
    time: float,
    settings: Processing,
) -> OverlapEstimate | None:
    """The overlap with which the Fernald backscatter equals the HSRL one (Wang 2020, after Wandinger 2002).

    That is the fixed point of the published iteration, and it has a closed form: with one lidar ratio S for
    the zone, O = E exp(2 S int b_a dr) up to a constant.
    """
    path = midpoint_sum(nan_as(backscatter, 0.0)) * (2 * normalized.grid.bin_width_m)
    lidar_ratio, sigma = _lidar_ratio_at_top(normalized, path, extinction_sigma, clear_to_m, settings)
    transmission = np.exp(-lidar_ratio * path)
    limit_m = min(clear_to_m, reach_m(settings))
    sums = RatioSums(normalized, normalized.molecular, transmission, None, limit_m)
    lowest_m = max(settings.lowest_range_m, _LOWEST_ITERATIVE_TOP_M)
    full_m = settings.full_overlap_m or sums.levels_off_m(_LEVEL_TOLERANCE, lowest_m)
    level, level_sigma = sums.ratio(full_m / _LEVEL_WINDOW, _LEVEL_WINDOW * full_m)
    if not level_sigma < WORST_PLATEAU_SIGMA:
        return None
    relative_variance = normalized.molecular_variance / normalized.molecular**2
    ratio = normalized.molecular / (level * transmission)
    curve = smooth_overlap(
        normalized.grid.range_m,
        ratio,
        relative_variance * normalized.correlation_bins,
        settings.lowest_range_m,
        full_m,
    )
    if curve is None:
        return None
    logarithm, variance = curve
    below_top = np.interp(full_m, normalized.grid.range_m, path) - np.interp(
        NODES_M, normalized.grid.range_m, path
    )
    variance += np.where(full_m > NODES_M, level_sigma**2 + (sigma * below_top) ** 2, 0)
    return OverlapEstimate(time, logarithm, variance, full_m, float(level_sigma), lidar_ratio, sigma)


def _lidar_ratio_at_top(
    normalized: NormalizedSignals,
    path: Floats,
    extinction_sigma: float,
    clear_to_m: float,
    settings: Processing,
) -> tuple[float, float]:
    """The lidar ratio where the overlap comes to completion, and how far it may be off within the zone.

    From where the molecular signal nears its peak, ln E = c - S `path` - a exp(-(r / L)^n) is fitted: the
    overlap's tail is smooth and dies away, which tells it from the particles. Clean air leaves the prior.
    """
    prior, prior_sigma = settings.assumed_lidar_ratio, settings.assumed_lidar_ratio / 2
    range_m, variance = normalized.grid.range_m, normalized.molecular_variance / normalized.molecular**2
    usable = (
        (variance < _WORST_BIN_VARIANCE) & (normalized.molecular > 0) & (range_m >= settings.lowest_range_m)
    )
    usable &= range_m < min(clear_to_m, TRIAL_TOPS_M[-1])
    assured = np.where(usable, normalized.molecular * (1 - 2 * np.sqrt(variance)), 0)
    start_m = max(range_m[np.argmax(assured > _NEAR_PEAK * assured.max())], _LOWEST_ITERATIVE_TOP_M / 2)
    usable &= (range_m >= start_m) & (range_m < max(_FIT_REACH * start_m, start_m + _LOWEST_ITERATIVE_TOP_M))
    if np.count_nonzero(usable) < _LEAST_BINS:
        return prior, prior_sigma
    weight = 1 / (variance[usable] * normalized.correlation_bins)
    path, range_m = path[usable], range_m[usable]
    distances = np.array([(range_m / start_m) ** power - 1 for power in _TAIL_POWERS])
    tails = np.exp(-_TAIL_RATES[:, None] * distances[:, None]).reshape(-1, path.size)
    terms = np.concatenate([[np.log(normalized.molecular[usable]) + prior * path, -path], tails])
    terms = (terms - (terms @ weight / weight.sum())[:, None]) * np.sqrt(weight)
    # Each candidate tail is projected out of the first two rows: the signal and its slope with S.
    along = terms[:2] @ terms[2:].T / np.sqrt(np.vecdot(terms[2:], terms[2:]))
    products = (terms[:2] @ terms[:2].T)[..., None] - along[:, None] * along
    information, score = products[1, 1], products[0, 1]
    misfit = products[0, 0] - score**2 / (information + prior_sigma**-2)
    best = misfit.argmin()
    backscatter = (path.max() - path.min()) / (range_m[-1] - range_m[0]) / 2
    inflation = max(misfit[best] / weight.size, 1) + information[best] * (extinction_sigma / backscatter) ** 2
    precision = information[best] / inflation + prior_sigma**-2
    found = prior + score[best] / inflation / precision
    if not _PLAUSIBLE_SR[0] < found < _PLAUSIBLE_SR[1]:
        return prior, prior_sigma
    return float(found), float(np.hypot(precision**-0.5, _CHANGE_IN_ZONE * found))
