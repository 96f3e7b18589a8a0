"""The joint retrieval, first half: what one block says about the lidar ratio of each of its layers.

With u = E / O the particles' two-way transmission times the system constant, and A = u b_a the attenuated
particle backscatter, which the strong combined channel gives at full resolution,

    u(r) = u_0 - 2 int S A dr

is linear in the lidar ratio S. It is fitted to the molecular channel, through each layer and the clear air on
both sides, with u_0 free. Neither a system constant nor a first guess enters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.retrieval.inversion import NormalizedSignals, OverlapTransmission
from hsrl_processing.retrieval.overlap.correction import OverlapCorrection
from hsrl_processing.windows import midpoint_sum, runs, window_sum

KNOT_SPACING_M = 90.0
PREDICTOR_NAMES = ("crossed_share", "cloud_share", "backscatter_decades")
PREDICTORS = len(PREDICTOR_NAMES)
"""S is linear between knots in height, plus a multiple of each of these many predictors of the type."""

TYPICAL_LIDAR_RATIO, LIDAR_RATIO_SPREAD = 40.0, 30.0

_CLEAR_AIR_M = 2000.0
_OPAQUE = 0.01
_THINNEST_PIECE_M = 300.0
_ROUGH_STEP = 3.0
_MISFIT_LIMIT, _MISFIT_WEIGHT = 2.5, 4.0
_DENSE_BACKSCATTER = 2e-5
_FAINT_BACKSCATTER = 1e-7


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The likelihood exp(score x - x information x / 2) of one layer's parameters x: predictors, knots."""

    first_knot: int
    information: Floats
    score: Floats
    base_m: float
    top_m: float
    backscatter: float
    crossed_share: float

    @cached_property
    def constant(self) -> tuple[float, float]:
        """The information and score of a lidar ratio that is constant through the layer."""
        return float(self.information[PREDICTORS:, PREDICTORS:].sum()), float(self.score[PREDICTORS:].sum())


@dataclass(frozen=True, eq=False)
class LayerFit:
    """A stretch of particles without clear air in it. It may hold several types."""

    bins: slice
    basis: Floats
    """S by bin is `basis` @ x."""
    loss: Floats
    """2 A dr by bin, over the mean of u."""
    level: tuple[float, Floats]
    """The best u_0 over the mean of u is level[0] + level[1] @ x."""
    equations: NormalEquations
    rough: Floats
    """An x from this block alone, good enough for the transmission."""


def fit_layers(
    normalized: NormalizedSignals,
    overlap_transmission: OverlapTransmission,
    feature: Mask,
    depolarization: Floats,
    correction: OverlapCorrection,
    cos_zenith: float,
) -> list[LayerFit]:
    """The layers in which some extinction can be measured."""
    backscatter = (normalized.total / overlap_transmission.value - 1) * normalized.air_backscatter
    loss = 2 * normalized.grid.bin_width_m * backscatter * overlap_transmission.value / correction.overlap
    signal = normalized.molecular / correction.divisor
    variance = (
        normalized.molecular_variance + correction.noise * overlap_transmission.value**2
    ) / correction.overlap**2
    # Where within a bin the light is lost is not known, which counts in dense cloud.
    variance = variance * normalized.correlation_bins + np.where(feature, (2 * loss) ** 2, 0)
    shared = np.array(
        [
            normalized.background_sigma / (normalized.molecular_unit * correction.overlap),
            correction.zone_sigma * overlap_transmission.value / correction.overlap,
        ]
    )
    usable = np.isfinite(signal + variance + loss)
    predictors = _predictors(backscatter, depolarization, feature, normalized.grid.odd_bins(40))
    reach = normalized.grid.odd_bins(_CLEAR_AIR_M)
    clear = runs(usable & ~feature)
    below = {run.stop: max(run.start, run.stop - reach) for run in clear}
    above = {run.start: min(run.stop, run.start + reach) for run in clear}
    layers = []
    for bins in _pieces(feature & usable, backscatter, normalized.grid.odd_bins(_THINNEST_PIECE_M)):
        span = slice(below.get(bins.start, bins.start), above.get(bins.stop, bins.stop))
        mean = np.average(signal[span], weights=1 / variance[span])
        if span.stop - span.start < 3 or not mean > 0:
            continue
        height_m = normalized.grid.range_m[bins] * cos_zenith
        first_knot, hats = _hats(height_m)
        basis = np.hstack([predictors[bins], hats])
        response = np.zeros((span.stop - span.start, basis.shape[1]))
        inside = slice(bins.start - span.start, bins.stop - span.start)
        lost = basis * (loss[bins, None] / mean)
        response[inside], response[inside.stop :] = -midpoint_sum(lost), -lost.sum(axis=0)
        information, score, level, rough = _likelihood(
            signal[span] / mean,
            variance[span] / mean**2,
            response,
            shared[:, span] / mean,
            (normalized.grid.odd_bins(50), normalized.grid.odd_bins(450)),
        )
        weight = np.maximum(backscatter[bins], _FAINT_BACKSCATTER)
        equations = NormalEquations(
            first_knot,
            information,
            score,
            float(height_m[0]),
            float(height_m[-1]),
            float(weight.mean()),
            float(np.average(predictors[bins, 0], weights=weight)),
        )
        layers.append(LayerFit(bins, basis, loss[bins] / mean, level, equations, rough))
    return layers


def transmission(layers: list[LayerFit], solutions: list[Floats], size: int) -> Floats:
    """The two-way transmission of the layers. It is NaN from where one of them has let less than 1 % pass."""
    total = np.ones(size)
    for layer, x in zip(layers, solutions, strict=True):
        lost = layer.basis @ x * layer.loss / (layer.level[0] + layer.level[1] @ x)
        passed = 1 - np.append(midpoint_sum(lost), lost.sum())
        passed[np.logical_or.accumulate(~(passed > _OPAQUE))] = np.nan
        total[layer.bins] *= passed[:-1]
        total[layer.bins.stop :] *= passed[-1]
    return total


def transmission_variance(layer: LayerFit, mean: Floats, covariance: Floats) -> Floats:
    """The relative variance that the lidar ratio's uncertainty gives u by bin, with u_0 refitted."""
    passed = layer.level[0] + layer.level[1] @ mean - midpoint_sum(layer.basis @ mean * layer.loss)
    passed = np.maximum(passed, _OPAQUE)
    change = midpoint_sum(layer.basis * layer.loss[:, None])
    change = (change - layer.level[1]) / passed[:, None]
    return np.asarray(np.sum(change @ covariance * change, axis=1))


def uniform(size: int) -> Floats:
    """The x of a lidar ratio of 1 sr throughout."""
    return np.asarray(np.arange(size) >= PREDICTORS, np.float64)


def _pieces(feature: Mask, backscatter: Floats, thinnest: int) -> Iterator[slice]:
    """The features, cut where haze meets dense cloud, whose strong signal would dictate their smoothness."""
    for run in runs(feature):
        values, cuts = backscatter[run], [0]
        haze, dense = values[values < _DENSE_BACKSCATTER / 4], values > 2 * _DENSE_BACKSCATTER
        if haze.size >= thinnest and dense.any():
            raised = window_sum(values > 1.5 * np.quantile(haze, 0.8), 5) > 0
            for cloud in (stretch for stretch in runs(raised) if dense[stretch].any()):
                if cloud.start - cuts[-1] >= thinnest:
                    cuts.append(cloud.start)
                if values.size - cloud.stop >= thinnest:
                    cuts.append(cloud.stop)
        for start, stop in pairwise([*cuts, values.size]):
            yield slice(run.start + start, run.start + stop)


def _predictors(backscatter: Floats, depolarization: Floats, feature: Mask, bins: int) -> Floats:
    """What changes sharply where one type of particle meets another.

    In a mixture of two types, S is exactly linear in the first: the share of the backscatter that is crossed.
    The second is a dense cloud's share, over what surrounds it. The third is the backscatter in decades.
    """
    crossed = np.clip(depolarization, 0, 1)
    known = np.flatnonzero(np.isfinite(crossed))
    crossed = (
        np.interp(np.arange(feature.size), known, crossed[known]) if known.size else np.zeros(feature.size)
    )
    positive = np.fmax(np.where(feature, backscatter, 0), _FAINT_BACKSCATTER)
    decades = window_sum(feature * np.log10(positive / 1e-6), bins) / window_sum(feature, bins)
    cloud = np.zeros(feature.size)
    for run in runs(feature):
        thin = positive[run][positive[run] < _DENSE_BACKSCATTER]
        if thin.size < run.stop - run.start:
            haze = np.quantile(thin, 0.8) if thin.size else 0.0
            cloud[run] = np.maximum(1 - haze / positive[run], 0)
    return np.column_stack([crossed / (1 + crossed), cloud, decades])


def _hats(height_m: Floats) -> tuple[int, Floats]:
    position = height_m / KNOT_SPACING_M
    knots = np.arange(int(position[0]), int(position[-1]) + 2)
    return int(knots[0]), np.maximum(1 - np.abs(position[:, None] - knots), 0)


def _likelihood(
    signal: Floats, variance: Floats, response: Floats, shared: Floats, bins: tuple[int, int]
) -> tuple[Floats, Floats, tuple[float, Floats], Floats]:
    """Integrate u_0 and the `shared` errors out of signal = u_0 + response @ x + noise.

    Ringing and other faults of the recorder show as residuals that hang together over `bins[0]`. Where they
    do for `bins[1]`, the signal gets that much less weight, or they would pass for structure in S.
    """
    design = np.column_stack([np.ones(signal.size), shared.T, response, signal - 1])
    extra, flat = 1 + len(shared), uniform(response.shape[1])
    steps = np.diff(np.eye(flat.size)[PREDICTORS:], axis=0) / _ROUGH_STEP
    prior = steps.T @ steps + np.diag(np.where(flat, LIDAR_RATIO_SPREAD**-2 / flat.sum(), 10.0**-2))
    sigma = np.sqrt(variance)
    for _ in range(2):
        columns = design / sigma[:, None]
        normal = columns.T @ columns
        normal[range(1, extra), range(1, extra)] += 1
        regression = np.linalg.solve(normal[:extra, :extra], normal[:extra, extra:])
        reduced = normal[extra:, extra:] - normal[extra:, :extra] @ regression
        information, score = reduced[:-1, :-1], reduced[:-1, -1]
        rough = np.linalg.solve(information + prior, score + prior @ flat * TYPICAL_LIDAR_RATIO)
        solution = np.append(-rough, 1)
        residual = columns @ np.append(-regression @ solution, solution)
        misfit = window_sum(window_sum(residual, bins[0]) ** 2, bins[1]) / bins[0]
        misfit /= window_sum(np.ones(signal.size), bins[1])
        if misfit.max() < _MISFIT_LIMIT:
            break
        sigma = sigma * np.sqrt(1 + _MISFIT_WEIGHT * np.maximum(misfit - _MISFIT_LIMIT, 0))
    return information, score, (1 + regression[0, -1], -regression[0, :-1]), rough
