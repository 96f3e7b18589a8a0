"""The joint retrieval, step 2: add the normal equations of the same layer in neighbouring blocks."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.retrieval.extinction.drift import sum_with_drift
from hsrl_processing.retrieval.extinction.normal_equations import NormalEquations
from hsrl_processing.retrieval.extinction.parameters import PREDICTORS, uniform
from hsrl_processing.retrieval.extinction.posterior import posterior

Neighbours = Sequence[Sequence[NormalEquations]]
"""The layers of the blocks on one side in time, nearest first."""

_SHAPE_PRECISION = 1 / 8
"""Of the precision that is wanted of the mean. Pooling goes on to this, since a profile has more unknowns."""
_USUAL_SR = (15.0, 100.0)
"""The relative precision is taken of a rough mean lidar ratio, which is held within this range."""
_AGREEMENT_SIGMAS = 3.0
"""A block whose mean lidar ratio is further than this from the pool's does not count towards the mean."""
_MOST_ABSENCES = 2
"""A layer may escape detection in this many blocks in a row, of any length. After more, it has ended."""
_SAME_CROSSED_SHARE = 0.05
"""Layers of one type differ by less than this in the cross-polarized share of their backscatter."""
_SAME_BACKSCATTER = 4.0
"""Layers of one type differ by less than this factor in their mean backscatter."""
_BEND_SHARE = 1 / 3
"""Where S bends, the edge may lie anywhere between two knots. This share of the bend is added as a sigma."""
_WORST_BEND_SR = 4.0
"""The largest such sigma, which is reached at a step between two types."""
_LEAST_INFORMATION = 1e-9
"""In 1/sr^2. It keeps a division by zero from a block that says nothing of the mean."""


class _Part(NamedTuple):
    layer: NormalEquations
    lag_s: float
    with_mean: bool
    """If not, the block lends only the shape of its profile."""


def pooled_lidar_ratio(
    own: NormalEquations, earlier: Neighbours, later: Neighbours, block_s: float, precision: float
) -> tuple[Floats, Floats]:
    """The mean and covariance of a layer's parameters.

    The same layer in ever more distant blocks is added until its mean lidar ratio has the relative
    `precision`. Blocks beyond that, and blocks that disagree, lend only the shape of their profile. So a
    lidar ratio that changes in time is followed as fast as the signal allows.
    """
    # A constant lidar ratio has the estimate score / information, and the variance 1 / information.
    information, score = own.constant
    mean_information, mean_score, parts = information, score, [_Part(own, 0.0, True)]
    for distance, pair in enumerate(zip_longest(_track(own, earlier), _track(own, later)), 1):
        rough = min(max(score / information, _USUAL_SR[0]), _USUAL_SR[1]) if information > 0 else _USUAL_SR[0]
        needed = (precision * rough) ** -2
        if information > needed / _SHAPE_PRECISION**2:
            break
        wanted = mean_information < needed
        for other, lag in zip(pair, (-distance, distance), strict=True):
            if other is None:
                continue
            more, more_score = other.constant
            # The difference of the two means and its variance, multiplied out so that nothing is divided.
            difference = more_score * mean_information - mean_score * more
            variance = more * mean_information * (more + mean_information)
            parts.append(
                _Part(other, lag * block_s, wanted and difference**2 < _AGREEMENT_SIGMAS**2 * variance)
            )
            information, score = information + more, score + more_score
            if parts[-1].with_mean:
                mean_information, mean_score = mean_information + more, mean_score + more_score
    normals, mine = _on_common_knots(parts)
    total = sum_with_drift(normals, np.array([part.lag_s for part in parts]))
    mean, covariance = posterior(total[:, :-1], total[:, -1])
    inner = np.arange(PREDICTORS + 1, mean.size - 1)
    covariance[inner, inner] += np.minimum(
        (_BEND_SHARE * np.diff(mean[PREDICTORS:], 2)) ** 2, _WORST_BEND_SR**2
    )
    return mean[mine], covariance[np.ix_(mine, mine)]


def _track(own: NormalEquations, blocks: Neighbours) -> Iterator[NormalEquations | None]:
    """The layer in each block that is most like `own`, until it has been absent for too long."""
    absent = 0
    for layers in blocks:
        alike = [other for other in layers if _alike(own, other)]
        absent = 0 if alike else absent + 1
        if absent > _MOST_ABSENCES:
            return
        if len(alike) > 1:
            alike.sort(key=lambda other: -_common_m(own, other))
        yield alike[0] if alike else None


def _common_m(one: NormalEquations, other: NormalEquations) -> float:
    return min(one.top_m, other.top_m) - max(one.base_m, other.base_m)


def _alike(one: NormalEquations, other: NormalEquations) -> bool:
    return (
        _common_m(one, other) >= min(one.top_m - one.base_m, other.top_m - other.base_m) / 2
        and abs(one.crossed_share - other.crossed_share) < _SAME_CROSSED_SHARE
        and 1 / _SAME_BACKSCATTER < one.backscatter / other.backscatter < _SAME_BACKSCATTER
    )


def _on_common_knots(parts: list[_Part]) -> tuple[Floats, list[int]]:
    """Each part's [information | score] on the knots of all parts, and the indices of the first part's x."""
    first = min(part.layer.first_knot for part in parts)
    size = max(part.layer.first_knot + part.layer.score.size for part in parts) - first

    def places(layer: NormalEquations) -> list[int]:
        shift = layer.first_knot - first
        return [*range(PREDICTORS), *range(PREDICTORS + shift, layer.score.size + shift)]

    normals = np.zeros((len(parts), size, size + 1))
    for normal, (layer, _, _) in zip(normals, parts, strict=True):
        knots = slice(layer.first_knot - first + PREDICTORS, layer.first_knot - first + layer.score.size)
        own = slice(PREDICTORS, None)
        for rows, own_rows in ((slice(PREDICTORS), slice(PREDICTORS)), (knots, own)):
            normal[rows, :PREDICTORS] = layer.information[own_rows, :PREDICTORS]
            normal[rows, knots], normal[rows, -1] = layer.information[own_rows, own], layer.score[own_rows]
    # Where only the shape is lent, a constant offset of the lidar ratio is integrated out.
    means = uniform(size) @ normals * np.array([not part.with_mean for part in parts])[:, None]
    weights = means[:, PREDICTORS:-1].sum(axis=1, keepdims=True) + _LEAST_INFORMATION
    normals -= np.einsum("ni,nj->nij", means[:, :-1], means / weights)
    return normals, places(parts[0].layer)
