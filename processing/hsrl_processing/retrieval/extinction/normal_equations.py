"""The joint retrieval, step 1: what one block says about the lidar ratio S of each of its layers.

Let u be the normalized molecular signal over the overlap: the particles' two-way transmission, times a
constant. Let b_a be the particle backscatter, which the strong combined channel gives at full resolution.
Then

    u(r) = u_0 - 2 int S b_a u dr

is linear in S. It is fitted to the molecular channel, through each layer and the clear air on both sides,
with u_0 free. Neither a system constant nor a first guess enters. The result is a set of normal equations,
which can be added to those of other blocks.

With multiple scattering, u is also divided by the factor F of a guessed extinction. The difference from that
guess then adds int u d(ln F), which is linear in S as well.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.physics.atmosphere import HAZE_LIDAR_RATIO
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.retrieval.extinction.parameters import (
    FAINT_BACKSCATTER,
    LIDAR_RATIO_SPREAD,
    PREDICTORS,
    TYPICAL_LIDAR_RATIO,
    knot_weights,
    layer_bins,
    predictors,
    uniform,
)
from hsrl_processing.retrieval.forward_scattering import ForwardScattering
from hsrl_processing.retrieval.inversion import NormalizedSignals, OverlapTransmission
from hsrl_processing.retrieval.overlap.correction import OverlapCorrection
from hsrl_processing.retrieval.systematics import Systematics
from hsrl_processing.windows import midpoint_sum, runs, window_sum

_CLEAR_AIR_M = 2000.0
"""Of clear air on each side that joins the fit. More adds little but the sounding's errors."""
_HAZE_LIDAR_RATIO_SIGMA = 20.0
"""In sr, of the faint haze in that clear air."""
_OPAQUE = 0.01
"""Below this transmission, the fit's small errors are large against what is left."""
_ROUGH_STEP_SR = 3.0
"""The prior sigma of the change of S from knot to knot, for the rough solution from one block."""
_ROUGH_PREDICTOR_SR = 10.0
"""The prior sigma of each predictor's multiple, for the same solution."""
_RINGING_M = 50.0
"""Residuals are averaged over this length, to see whether they are correlated."""
_RINGING_REACH_M = 450.0
"""The misfit is the mean square of those averages over this length."""
_MISFIT_LIMIT = 2.5
"""Noise alone seldom gives a larger misfit."""
_MISFIT_WEIGHT = 4.0
"""The variance grows by this share of itself for each unit of misfit above the limit."""


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The likelihood exp(score x - x information x / 2) of one layer's parameters x. See `parameters.py`."""

    first_knot: int
    information: Floats
    score: Floats
    base_m: float
    top_m: float
    backscatter: float
    """The layer's mean. The heights and the two means identify the same layer in other blocks."""
    crossed_share: float
    """The layer's mean of the share of the backscatter that is cross-polarized."""

    @cached_property
    def constant(self) -> tuple[float, float]:
        """The information and score of a lidar ratio that is constant through the layer."""
        return float(self.information[PREDICTORS:, PREDICTORS:].sum()), float(self.score[PREDICTORS:].sum())


class Linear(NamedTuple):
    """A quantity that depends linearly on the parameters x."""

    offset: Floats
    slope: Floats

    def at(self, x: Floats) -> Floats:
        return self.offset + self.slope @ x


@dataclass(frozen=True, eq=False)
class LayerFit:
    """A stretch of particles without clear air in it. It may hold several types."""

    bins: slice
    basis: Floats
    """S by bin is `basis` @ x."""
    base: Linear
    """The best u_0, at the layer's base, in units of the mean of u."""
    change: Linear
    """u - u_0 in the same units, in each bin and last at the layer's top."""
    equations: NormalEquations
    rough: Floats
    """An x from this block alone, good enough for the transmission."""


@dataclass(frozen=True, eq=False)
class _Data:
    """The profiles of a block that every layer's fit draws on."""

    signal: Floats
    """u as measured."""
    variance: Floats
    smooth: Floats
    """u with little noise."""
    backscatter: Floats
    errors: Floats
    """Rows of what one sigma of an error that all bins share adds to `signal`."""
    step: Floats
    """One more such error, as a share of the mean of u: the step at the top of the overlap zone."""
    clear_extinction_sigma: Floats
    predictors: Floats


class _Likelihood(NamedTuple):
    information: Floats
    score: Floats
    base: Linear
    """The best u_0."""
    rough: Floats
    """The x that this block gives alone, under a fixed smooth prior."""


def fit_layers(
    normalized: NormalizedSignals,
    overlap_transmission: OverlapTransmission,
    feature: Mask,
    depolarization: Floats,
    correction: OverlapCorrection,
    systematics: Systematics,
    forward: ForwardScattering | None,
) -> list[LayerFit]:
    """The layers in which some extinction can be measured."""
    grid, factor = normalized.grid, forward.factor if forward else 1.0
    overlap = correction.overlap * factor
    backscatter = (normalized.total / overlap_transmission.value - 1) * normalized.air_backscatter
    smooth = overlap_transmission.value / overlap
    variance = normalized.molecular_variance / overlap**2 + correction.noise * smooth**2
    background = normalized.background_sigma / normalized.molecular_unit
    haze = HAZE_LIDAR_RATIO * systematics.ratio * normalized.air_backscatter
    divisor = correction.divisor * factor
    if forward and (zone := np.flatnonzero(correction.noise)).size > 1:
        # There the block's own ratio of the receivers is divided out, which leaves the wide one's F.
        divisor[zone] = correction.divisor[zone] * forward.wide_factor(zone[-1] + 1)[zone]
    data = _Data(
        signal=normalized.molecular / divisor,
        variance=variance * normalized.correlation_bins,
        smooth=smooth,
        backscatter=backscatter,
        errors=np.vstack([background / overlap, systematics.molecular / overlap, correction.errors * smooth]),
        step=correction.step + np.zeros(grid.bins),
        clear_extinction_sigma=np.hypot(haze, systematics.extinction),
        predictors=predictors(backscatter, depolarization, feature, grid),
    )
    usable = np.isfinite(
        data.signal
        + data.variance
        + smooth * backscatter
        + data.errors.sum(axis=0)
        + data.clear_extinction_sigma
    )
    reach, clear = grid.odd_bins(_CLEAR_AIR_M), runs(usable & ~feature)
    below = {run.stop: max(run.start, run.stop - reach) for run in clear}
    above = {run.start: min(run.stop, run.start + reach) for run in clear}
    layers = (
        _fit_layer(
            data,
            grid,
            bins,
            slice(below.get(bins.start, bins.start), above.get(bins.stop, bins.stop)),
            forward,
        )
        for bins in layer_bins(feature & usable, backscatter, grid)
    )
    return [layer for layer in layers if layer]


def transmission(layers: list[LayerFit], solutions: list[Floats], size: int) -> Floats:
    """The two-way transmission of the layers. It is NaN from where one of them has let less than 1 % pass."""
    total = np.ones(size)
    for layer, x in zip(layers, solutions, strict=True):
        passed = 1 + layer.change.at(x) / layer.base.at(x)
        passed[np.logical_or.accumulate(~(passed > _OPAQUE))] = np.nan
        total[layer.bins] *= passed[:-1]
        total[layer.bins.stop :] *= passed[-1]
    return total


def transmission_variance(layer: LayerFit, mean: Floats, covariance: Floats) -> Floats:
    """The relative variance that the lidar ratio's uncertainty gives u by bin, with u_0 refitted."""
    passed = np.maximum(layer.base.at(mean) + layer.change.at(mean)[:-1], _OPAQUE)
    slope = (layer.change.slope[:-1] + layer.base.slope) / passed[:, None]
    return np.asarray(np.sum(slope @ covariance * slope, axis=1))


def _fit_layer(
    data: _Data, grid: RangeGrid, bins: slice, span: slice, forward: ForwardScattering | None
) -> LayerFit | None:
    """`span` is the layer's `bins` with the clear air on both sides."""
    mean = np.average(data.signal[span], weights=1 / data.variance[span])
    if span.stop - span.start < 3 or not mean > 0:
        return None
    height_m, u = grid.height_m[bins], data.smooth[span] / mean
    first_knot, knots = knot_weights(height_m)
    basis = np.hstack([data.predictors[bins], knots])
    inside = slice(bins.start - span.start, bins.stop - span.start)
    clear = np.ones(u.size, bool)
    clear[inside] = False

    def in_clear_air(extinction: Floats) -> Floats:
        """The change of u from the layer's base that this extinction in the clear air makes."""
        lost = 2 * grid.bin_width_m * u * extinction * clear
        return np.asarray(lost[: inside.start].sum() - midpoint_sum(lost))

    # u - u_0 = offset + slope @ x, in each bin of the span.
    extinctions = basis * data.backscatter[bins, None]
    lost = 2 * grid.bin_width_m * u[inside, None] * extinctions
    slope, haze = np.zeros((u.size, basis.shape[1])), in_clear_air(data.backscatter[span])
    slope[inside], slope[inside.stop :] = -midpoint_sum(lost), -lost.sum(axis=0)
    offset = HAZE_LIDAR_RATIO * haze
    if forward:  # The last column is the guessed extinction, whose F has been divided out already.
        response = forward.response(bins, span.stop, np.column_stack([extinctions, forward.extinction[bins]]))
        if response is not None:
            gained = np.cumsum(u[inside.start :, None] * np.diff(response, axis=0, prepend=0.0), axis=0)
            slope[inside.start :] += gained[:, :-1]
            offset[inside.start :] -= gained[:, -1]

    errors = np.vstack(
        [
            data.errors[:, span] / mean,
            data.step[span],
            _HAZE_LIDAR_RATIO_SIGMA * haze,
            in_clear_air(data.clear_extinction_sigma[span]),
        ]
    )
    information, score, base, rough = _likelihood(
        data.signal[span] / mean - offset, data.variance[span] / mean**2, slope, errors, grid
    )
    weight = np.maximum(data.backscatter[bins], FAINT_BACKSCATTER)
    crossed_share = float(np.average(data.predictors[bins, 0], weights=weight))
    equations = NormalEquations(
        first_knot,
        information,
        score,
        float(height_m[0]),
        float(height_m[-1]),
        float(weight.mean()),
        crossed_share,
    )
    change = Linear(
        np.append(offset[inside], offset[inside.stop - 1]),
        np.vstack([slope[inside], slope[inside.stop - 1] - lost[-1] / 2]),
    )
    return LayerFit(bins, basis, base, change, equations, rough)


def _likelihood(
    signal: Floats, variance: Floats, slope: Floats, errors: Floats, grid: RangeGrid
) -> _Likelihood:
    """Integrate u_0 and the shared `errors` out of signal = u_0 + slope @ x + noise.

    Recorder ringing gives correlated residuals, which would pass for structure in S. Where the fit finds
    them, it increases the variance and is repeated once.
    """
    # The last column holds the data, so one product of matrices gives both sides of the normal equations.
    design = np.column_stack([np.ones(signal.size), errors.T, slope, signal - 1])
    extra, flat = 1 + len(errors), uniform(slope.shape[1])
    steps = np.diff(np.eye(flat.size)[PREDICTORS:], axis=0) / _ROUGH_STEP_SR
    prior = steps.T @ steps + np.diag(
        np.where(flat, LIDAR_RATIO_SPREAD**-2 / flat.sum(), _ROUGH_PREDICTOR_SR**-2)
    )
    sigma, short, long = np.sqrt(variance), grid.odd_bins(_RINGING_M), grid.odd_bins(_RINGING_REACH_M)
    for _ in range(2):
        columns = design / sigma[:, None]
        normal = columns.T @ columns
        normal[range(1, extra), range(1, extra)] += 1  # Each shared error has a prior of one sigma.
        # The Schur complement eliminates u_0 and the shared errors, which are the `extra` first columns.
        regression = np.linalg.solve(normal[:extra, :extra], normal[:extra, extra:])
        reduced = normal[extra:, extra:] - normal[extra:, :extra] @ regression
        information, score = reduced[:-1, :-1], reduced[:-1, -1]
        rough = np.linalg.solve(information + prior, score + prior @ flat * TYPICAL_LIDAR_RATIO)
        solution = np.append(-rough, 1)
        residual = columns @ np.append(-regression @ solution, solution)
        misfit = (
            window_sum(window_sum(residual, short) ** 2, long)
            / short
            / window_sum(np.ones(signal.size), long)
        )
        if misfit.max() < _MISFIT_LIMIT:
            break
        sigma = sigma * np.sqrt(1 + _MISFIT_WEIGHT * np.maximum(misfit - _MISFIT_LIMIT, 0))
    return _Likelihood(information, score, Linear(1 + regression[0, -1], -regression[0, :-1]), rough)
