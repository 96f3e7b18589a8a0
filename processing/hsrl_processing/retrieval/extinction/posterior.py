"""The joint retrieval, step 3: solve the normal equations, with a smoothness that the data choose."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.retrieval.extinction.parameters import (
    KNOT_SPACING_M,
    LIDAR_RATIO_SPREAD,
    PREDICTORS,
    TYPICAL_LIDAR_RATIO,
    uniform,
)

_SMOOTHNESS = ((0, 1e4), (30, 1e4), (6, 2500), (20, 2500), (5, 900), (15, 900), (5, 300), (15, 300))
"""The candidates for how S varies with height: standard deviation in sr and correlation length in m."""
_OCCAM_WINDOW = 1 / 6
"""Candidates less likely than this against the best are dropped (Madigan and Raftery 1994)."""
_PREDICTOR_SPREADS = (150.0, 30.0, 20.0)
"""In sr per unit of each predictor. Dust and marine aerosol differ by 25 sr, and by 0.2 in crossed share."""
_STEP_SPREAD = 25.0
"""In sr: the usual difference between two types of aerosol."""
_MAX_EDGES = 5
"""One layer seldom holds more types than this."""
_PREDICTOR_COST, _STEP_COST = 4.0, 5.0
"""The logarithm of the odds against an edge, before any data are seen."""
_LEAST_INFORMATION, _ROUNDING = 1e-6, 1e-13
"""In 1/sr^2, and relative to the largest. A smaller eigenvalue of the information is a rounding error."""


class _Priors(NamedTuple):
    smooth: Floats
    """The covariance of x under each candidate of `_SMOOTHNESS`."""
    edges: Floats
    """Columns of one sigma. An edge is the use of one predictor, or a step of S above one knot."""
    cost: Floats
    """Of each edge."""


@lru_cache(maxsize=16)
def _priors(size: int) -> _Priors:
    knots = np.arange(size - PREDICTORS)
    spread, length_m = np.array(_SMOOTHNESS, np.float64).T[..., None, None]
    distance = (knots[:, None] - knots) * KNOT_SPACING_M / length_m
    smooth = np.zeros((len(_SMOOTHNESS), size, size))
    smooth[:, PREDICTORS:, PREDICTORS:] = LIDAR_RATIO_SPREAD**2 + spread**2 * np.exp(-(distance**2) / 2)
    edges = np.zeros((size, size - 1))
    edges[:PREDICTORS, :PREDICTORS] = np.diag(_PREDICTOR_SPREADS)
    edges[PREDICTORS:, PREDICTORS:] = _STEP_SPREAD * (knots[:, None] > knots[:-1])
    return _Priors(smooth, edges, np.where(np.arange(size - 1) < PREDICTORS, _PREDICTOR_COST, _STEP_COST))


def posterior(information: Floats, score: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of x, from a layer's pooled normal equations.

    Edges are added to the smooth priors one by one, while the data allow them. All these candidates are then
    averaged by their likelihood. So an edge that the data leave in doubt widens the uncertainty, and the
    result does not jump when that edge wins. The first axis of the arrays below runs over the candidates.

    With information = L L', the data amount to z = L' x + unit noise. Under a prior covariance K the
    marginal likelihood of z is Gaussian with covariance G = 1 + L' K L (Rasmussen and Williams 2006), and
    one more column in K changes it in closed form (Tipping and Faul 2003).
    """
    typical = TYPICAL_LIDAR_RATIO * uniform(score.size)
    values, vectors = np.linalg.eigh(information)
    # Directions that the data do not constrain, but for rounding, are left to the prior.
    kept = values > max(_LEAST_INFORMATION, _ROUNDING * values[-1])
    root = vectors[:, kept] * np.sqrt(values[kept])
    data = root.T @ score / values[kept] - root.T @ typical
    prior, edges, cost = _priors(score.size)
    seen_edges = root.T @ edges
    marginal = root.T @ prior @ root + np.eye(data.size)
    inverse = np.linalg.inv(marginal)
    logarithm = 2 * np.log(np.linalg.cholesky(marginal).diagonal(axis1=1, axis2=2)).sum(axis=1)
    likelihood = -(inverse @ data @ data + logarithm) / 2
    candidates, highest = [(likelihood, prior, inverse)], likelihood.max()
    for _ in range(_MAX_EDGES):
        filtered = inverse @ seen_edges
        # Tipping and Faul's two factors: how well the data fix an edge, and how much they ask for it.
        sparsity, quality = (seen_edges * filtered).sum(axis=1), data @ filtered
        with_edge = likelihood[:, None] + (quality**2 / (1 + sparsity) - np.log1p(sparsity)) / 2 - cost
        best = with_edge.max(axis=0).argmax()
        likelihood = with_edge[:, best]
        if not likelihood.max() - highest > np.log(_OCCAM_WINDOW):
            break
        column = filtered[:, :, best]
        inverse = inverse - column[:, :, None] * column[:, None] / (1 + sparsity[:, best, None, None])
        prior, highest = prior + np.outer(edges[:, best], edges[:, best]), max(highest, likelihood.max())
        candidates.append((likelihood, prior, inverse))
    likelihood, prior, inverse = map(np.concatenate, zip(*candidates, strict=True))
    share = np.exp(likelihood - highest)
    likely = ~(share < _OCCAM_WINDOW)  # NaN stays in, or the result would be the prior's mean without error.
    share, prior, inverse = share[likely] / share[likely].sum(), prior[likely], inverse[likely]
    reach = prior @ root
    gain = reach @ inverse
    means = gain @ data
    mean = share @ means
    covariance = (prior - gain @ reach.transpose(0, 2, 1)).T @ share
    return typical + mean, covariance + (means - mean).T * share @ (means - mean)
