"""The two ways to measure the overlap function."""

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.retrieval.overlap.dual_fov import ChannelRatio
from hsrl_processing.retrieval.overlap.iterative import iterative_estimate
from hsrl_processing.retrieval.overlap.running import OverlapEstimate
from hsrl_processing.science.single_channel import as_normalized
from hsrl_processing.settings.processing import Processing


@np.errstate(divide="ignore", invalid="ignore")
def dual_fov_overlap(
    range_m: Floats,
    narrow: Floats,
    narrow_variance: Floats,
    wide: Floats,
    wide_variance: Floats,
    *,
    lowest_range_m: float = 200.0,
    full_overlap_m: float | None = None,
) -> tuple[Floats, Floats]:
    """The narrow receiver's overlap O and its sigma, from a wide receiver (Wang et al. 2020).

        O = narrow / (g wide)

    The signals are free of background and of cloud, in any units. The gain g is their ratio where it has
    stopped rising, or beyond `full_overlap_m`. O is smoothed by a spline, and is NaN below `lowest_range_m`.

    >>> range_m = 7.5 * np.arange(0.5, 800)
    >>> wide, true = np.exp(-range_m / 4000), 1 - np.exp(-((range_m / 500) ** 2))
    >>> overlap, sigma = dual_fov_overlap(range_m, 12 * true * wide, 1e-4, wide, 1e-6)
    >>> print(overlap[[66, 400]].round(2))  # at 500 m and at 3 km
    [0.63 1.  ]
    """
    settings = Processing(lowest_range_m=lowest_range_m, full_overlap_m=full_overlap_m)
    ratio = ChannelRatio(
        as_normalized(RangeGrid.of(range_m), narrow, narrow_variance), wide, wide_variance, np.inf
    )
    found = ratio.estimate(ratio.full_overlap_m(settings), 0.0, settings)
    return _by_range(found[0] if found else None, range_m, lowest_range_m)


@np.errstate(divide="ignore", invalid="ignore")
def iterative_overlap(
    range_m: Floats,
    molecular: Floats,
    variance: Floats,
    backscatter: Floats,
    *,
    assumed_lidar_ratio: float = 40.0,
    lowest_range_m: float = 200.0,
    full_overlap_m: float | None = None,
) -> tuple[Floats, Floats]:
    """The overlap O and its sigma, with which the Fernald and the HSRL backscatter agree (Wang et al. 2020).

    `molecular` is the molecular signal over the return of clear air, and `backscatter` the particles' b_a in
    1/(m sr). The fixed point of the published iteration is, but for a constant,

        O = molecular exp(2 S int b_a dr)

    The lidar ratio S in sr is fitted where the overlap becomes complete. In clean air it is
    `assumed_lidar_ratio`.

    >>> range_m = 7.5 * np.arange(0.5, 800)
    >>> true, haze = 1 - np.exp(-((range_m / 500) ** 2)), np.full(800, 2e-6)
    >>> overlap, sigma = iterative_overlap(range_m, true * np.exp(-2 * 60 * haze * range_m), 1e-7, haze)
    >>> print((overlap / true)[[66, 400]].round(1))  # at 500 m and at 3 km
    [1. 1.]
    """
    settings = Processing(
        lowest_range_m=lowest_range_m, full_overlap_m=full_overlap_m, assumed_lidar_ratio=assumed_lidar_ratio
    )
    normalized = as_normalized(RangeGrid.of(range_m), molecular, variance)
    return _by_range(
        iterative_estimate(normalized, backscatter, 0.0, np.inf, 0.0, settings), range_m, lowest_range_m
    )


def _by_range(estimate: OverlapEstimate | None, range_m: Floats, lowest_m: float) -> tuple[Floats, Floats]:
    if estimate is None:
        raise RetrievalError(
            "the overlap does not level off below 4 km, or the signal is too weak to show it"
        )
    overlap, sigma = np.where(range_m < lowest_m, np.nan, estimate.on(range_m, estimate.time))
    return overlap, sigma
