"""The joint retrieval, second half: pool a layer's equations over time, and let it choose its smoothness."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.retrieval.extinction.drift import sum_with_drift
from hsrl_processing.retrieval.extinction.normal_equations import (
    PREDICTORS,
    NormalEquations,
    uniform,
)
from hsrl_processing.retrieval.extinction.posterior import posterior

Neighbours = Iterable[Sequence[NormalEquations]]
"""The layers of the blocks on one side in time, nearest first."""

_SHAPE_PRECISION = 1 / 8
"""The profile of a lidar ratio takes this much more precision than its mean."""
_MAX_ABSENT_BLOCKS = 2
_EDGE_SIGMA = 4.0


def pooled_lidar_ratio(
    own: NormalEquations, earlier: Neighbours, later: Neighbours, precision: float
) -> tuple[Floats, Floats]:
    """The mean and covariance of a layer's parameters.

    The same layer in ever more distant blocks is added until its mean lidar ratio has the relative
    `precision`. Blocks beyond that, and blocks that disagree, lend only the shape of their profile, so a
    lidar ratio that changes in time is followed as fast as the signal allows.
    """
    weight, weighted = own.constant
    level_weight, level_weighted, parts = weight, weighted, [(own, 0, True)]
    for distance, pair in enumerate(zip_longest(_track(own, earlier), _track(own, later)), 1):
        needed = (precision * min(max(weighted / weight, 15), 100)) ** -2 if weight > 0 else np.inf
        if weight > needed / _SHAPE_PRECISION**2:
            break
        wanted = level_weight < needed
        for other, lag in zip(pair, (-distance, distance), strict=True):
            if other is None:
                continue
            more, more_weighted = other.constant
            difference = more_weighted * level_weight - level_weighted * more
            agrees = wanted and difference**2 < 9 * more * level_weight * (more + level_weight)
            parts.append((other, lag, agrees))
            weight, weighted = weight + more, weighted + more_weighted
            if agrees:
                level_weight, level_weighted = level_weight + more, level_weighted + more_weighted
    information, score, mine = _pool(parts)
    mean, covariance = posterior(information, score)
    # Where S bends sharply, the knots cannot say where between them the edge lies.
    inner = np.arange(PREDICTORS + 1, mean.size - 1)
    covariance[inner, inner] += np.minimum((np.diff(mean[PREDICTORS:], 2) / 3) ** 2, _EDGE_SIGMA**2)
    return mean[mine], covariance[np.ix_(mine, mine)]


def _track(own: NormalEquations, blocks: Neighbours) -> Iterator[NormalEquations | None]:
    """The layer in each block that is most like `own`, until it has been absent for too long."""
    absent = 0
    for layers in blocks:
        alike = [other for other in layers if _alike(own, other)]
        absent = 0 if alike else absent + 1
        if absent > _MAX_ABSENT_BLOCKS:
            return
        if len(alike) > 1:
            alike.sort(key=lambda other: -_common_m(own, other))
        yield alike[0] if alike else None


def _common_m(one: NormalEquations, other: NormalEquations) -> float:
    return min(one.top_m, other.top_m) - max(one.base_m, other.base_m)


def _alike(one: NormalEquations, other: NormalEquations) -> bool:
    return (
        _common_m(one, other) >= min(one.top_m - one.base_m, other.top_m - other.base_m) / 2
        and abs(one.crossed_share - other.crossed_share) < 0.05
        and 0.25 < one.backscatter / other.backscatter < 4
    )


def _pool(parts: list[tuple[NormalEquations, int, bool]]) -> tuple[Floats, Floats, list[int]]:
    """Sum (layer, lag, whether its mean counts) on their common knots. Also the first one's indices."""
    layers, lags, with_mean = zip(*parts, strict=True)
    first = min(part.first_knot for part in layers)
    size = max(part.first_knot + part.score.size for part in layers) - first
    stack = np.zeros((len(parts), size, size + 1))
    for normal, part in zip(stack, layers, strict=True):
        knots = slice(part.first_knot - first + PREDICTORS, part.first_knot - first + part.score.size)
        normal[knots, knots], normal[knots, -1] = (
            part.information[PREDICTORS:, PREDICTORS:],
            part.score[PREDICTORS:],
        )
        normal[knots, :PREDICTORS] = part.information[PREDICTORS:, :PREDICTORS]
    stack[:, :PREDICTORS, :-1] = stack[:, :, :PREDICTORS].transpose(0, 2, 1)
    stack[:, :PREDICTORS, :PREDICTORS] = [part.information[:PREDICTORS, :PREDICTORS] for part in layers]
    stack[:, :PREDICTORS, -1] = [part.score[:PREDICTORS] for part in layers]
    means = uniform(size) @ stack * np.logical_not(with_mean)[:, None]
    weights = means[:, PREDICTORS:-1].sum(axis=1, keepdims=True) + 1e-9
    stack -= np.einsum("ni,nj->nij", means[:, :-1], means / weights)
    total = sum_with_drift(stack, np.array(lags, np.float64))
    own, shift = layers[0], layers[0].first_knot - first
    return (
        total[:, :-1],
        total[:, -1],
        [*range(PREDICTORS), *range(PREDICTORS + shift, own.score.size + shift)],
    )
