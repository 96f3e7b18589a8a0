"""The lidar ratio from an elastic signal and a measured backscatter profile (Ji et al. 2018).

The backscatter may come from a Raman channel or from an HSRL. `transmission_error` is the relative noise of
the signal over the total backscatter. Give the signal as NaN where the overlap is incomplete.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.averaging import running_mean
from hsrl_processing.companion.measured import Measured, odd_bins, stretches
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics.atmosphere import Air
from hsrl_processing.retrieval.fernald import FernaldSolution, fernald

START_SR = 50.0
"""The first guess of the lidar ratio. This value and the next are the paper's."""
TOLERANCE_SR = 0.5
MAX_ITERATIONS = 40
"""Several times what a profile needs that settles at all."""

_MIN_PARTICLE_SHARE = 0.02
"""Of the molecular backscatter. A usual error of the calibration looks like this many particles."""
_MAX_ERROR = 0.5
"""Relative. A lidar ratio that is less certain than this no longer tells one aerosol from another."""
_MAX_DEFINING_ERROR_SR = 100.0
"""The derivative's values are independent of their neighbours, so noisier ones are still worth averaging."""
_DRIFT_SR = 25.0
"""How far the lidar ratio is expected to wander in 1 km. It grows as the root of the distance."""
_SPREAD_SR = 150.0
"""Of a profile's mean about the start. It is wide, and only keeps the equations solvable in clear air."""
_SETTLED = 0.1
"""A step below this share of its own uncertainty is settled too: in clear air, S hardly matters."""
_MAX_HALVINGS = 10
"""If a thousandth of a step does not improve the fit, nothing will."""
_MIN_ERROR = 1e-3
"""The least relative error of the transmission: binning and the molecular model are no better."""
_MIN_BINS = 5
"""The shortest stretch that is solved."""


@dataclass(frozen=True, eq=False)
class LidarRatioProfile:
    lidar_ratio: Measured
    """In sr; missing where there are too few particles to tell."""
    extinction: Measured
    """Of particles, in 1/m."""


@dataclass(frozen=True, eq=False)
class IteratedProfile(LidarRatioProfile):
    iterations: int
    unsettled: Mask
    """Where the iteration did not meet its tolerance. The values there are missing."""


def defining_lidar_ratio(
    range_m: Floats,
    range_corrected: Floats,
    backscatter: Measured,
    transmission_error: Floats,
    air: Air,
    window_m: float,
) -> LidarRatioProfile:
    """The paper's equation 2, which for Raman backscatter is the usual Raman extinction:

        a_a = -1/2 d/dr ln(X / (b_a + b_m)) - a_m        S = a_a / b_a

    The derivative is a least-squares slope over `window_m`. That slope is a parabolic average of the
    extinction, so b_a is averaged with the same parabola before the division.
    """
    slope = scipy.signal.savgol_coeffs(odd_bins(window_m, range_m), polyorder=1, deriv=1, use="dot")
    parabola = slope / 2 - np.cumsum(slope)
    transmission = range_corrected / _positive(backscatter.value + air.backscatter)
    depth = Measured(-np.log(_positive(transmission)) / 2, transmission_error / 2)
    total = depth.filtered(slope / (range_m[1] - range_m[0]))
    extinction = Measured(total.value - air.extinction, total.uncertainty)
    particles = backscatter.filtered(parabola)
    particles = particles.where(_stand_out(particles, air))
    ratio = extinction.value / particles.value
    error = np.hypot(extinction.uncertainty, ratio * particles.uncertainty) / particles.value
    return LidarRatioProfile(Measured(ratio, error).where(error < _MAX_DEFINING_ERROR_SR), extinction)


def iterative_lidar_ratio(
    range_m: Floats,
    range_corrected: Floats,
    backscatter: Measured,
    transmission_error: Floats,
    air: Air,
    window_m: float,
) -> IteratedProfile:
    """Adjust a lidar-ratio profile from 50 sr until the Fernald backscatter equals the measured one.

    The misfit is the paper's, 1 - b_measured / b_Fernald in total backscatter (its equation 4), and so is the
    stop: no change above 0.5 sr. The paper's step S (1 + misfit) takes the backscatter as inversely
    proportional to S. In truth d ln b / d ln S is only twice a layer's optical depth, so that step falls
    under 0.5 sr long before S is right. Here it is divided by the true sensitivity (Gauss-Newton), for nodes
    half a window apart, with a weak tie between neighbours that carries S across clear air.

    S has no bounds. Where the signals show no extinction it comes out near zero, as the derivative does.
    """
    total = _positive(backscatter.value + air.backscatter)
    weight = np.nan_to_num((total * range_corrected > 0) / np.maximum(transmission_error, _MIN_ERROR))
    bins = odd_bins(window_m, range_m)
    ratio, error = np.full((2, range_m.size), np.nan)
    unsettled = np.zeros(range_m.size, dtype=bool)
    iterations = 0
    for stretch in stretches(np.isfinite(range_corrected)):
        used = stretch.start + np.flatnonzero(weight[stretch] > 0)
        if used.size < _MIN_BINS:
            continue
        part = slice(used[0], used[-1] + 1)
        fit = _Fit(
            range_m[part],
            range_corrected[part],
            total[part],
            air.backscatter[part],
            air.extinction[part],
            window_m,
        )
        found = fit.solve(weight[part])
        ratio[part], error[part] = found.lidar_ratio.value, found.lidar_ratio.uncertainty
        unsettled[part], iterations = found.unsettled, max(iterations, found.iterations)

    noise = np.sqrt(running_mean(backscatter.uncertainty**2, np.ones(bins)) / bins)
    particles = _stand_out(Measured(running_mean(backscatter.value, np.ones(bins)), noise), air)
    particles &= running_mean(backscatter.value, np.ones(3)) > _MIN_PARTICLE_SHARE * air.backscatter
    defining = defining_lidar_ratio(range_m, range_corrected, backscatter, transmission_error, air, window_m)
    known = (particles & (error < _MAX_ERROR * ratio) & np.isfinite(total)) | np.isfinite(
        defining.lidar_ratio.value
    )
    extinction = Measured(
        ratio * backscatter.value, np.hypot(ratio * backscatter.uncertainty, error * backscatter.value)
    )
    too_uncertain = particles & ~known & (error > START_SR)
    return IteratedProfile(
        Measured(ratio, error).where(known & ~unsettled),
        extinction.where(~too_uncertain & ~unsettled),
        iterations,
        unsettled,
    )


class _Solution(NamedTuple):
    lidar_ratio: Measured
    unsettled: Mask
    iterations: int


class _Fit:
    """The lidar ratio over a stretch of unbroken signal.

    The unknowns are S at each node, less the start, and last the logarithm of Fernald's reference over the
    measured backscatter in the top bin. That bin is noisy, so the whole stretch has to fix the reference.
    """

    def __init__(
        self,
        range_m: Floats,
        signal: Floats,
        total_backscatter: Floats,
        molecular_backscatter: Floats,
        molecular_extinction: Floats,
        window_m: float,
    ) -> None:
        self._range_m, self._total, self._molecules = range_m, total_backscatter, molecular_backscatter
        self._window = np.ones(odd_bins(window_m, range_m))
        self._fernald = partial(fernald, range_m, signal, molecular_backscatter, molecular_extinction)
        spacing_m = max(window_m / 2, range_m[1] - range_m[0])
        count = int(np.ceil((range_m[-1] - range_m[0]) / spacing_m)) + 1
        knots_m = range_m[0] + spacing_m * np.arange(-1, count + 1)
        self._basis = scipy.interpolate.BSpline.design_matrix(range_m, knots_m, 1, extrapolate=True).toarray()
        steps = np.diff(np.eye(count), axis=0) / (_DRIFT_SR * np.sqrt(spacing_m / 1000))
        self._prior = np.pad(steps.T @ steps + np.eye(count) / (count * _SPREAD_SR**2), (0, 1))

    def solve(self, weight: Floats) -> _Solution:
        """Fits twice. The second time, bins count less where the first misfit exceeded their noise.

        A layer that the lidar equation does not describe, such as a mean of changing clouds, then neither
        bends the lidar ratio to fit it nor passes its error on to the other layers.
        """
        unknowns, iterations = np.zeros(len(self._prior)), 0
        for _ in range(2):
            misfit = self._misfit(unknowns)[0] if iterations else np.zeros_like(weight)
            weight = weight / np.sqrt(np.maximum(running_mean((weight * misfit) ** 2, self._window), 1))
            for _ in range(MAX_ITERATIONS // 2):
                step, covariance = self._step(unknowns, weight)
                unknowns, iterations = unknowns + step, iterations + 1
                error = np.sqrt(_positive(np.sum(self._basis @ covariance[:-1, :-1] * self._basis, axis=1)))
                unsettled = ~(np.abs(self._basis @ step[:-1]) < np.maximum(TOLERANCE_SR, _SETTLED * error))
                if not unsettled.any():
                    break
        return _Solution(Measured(self._ratio(unknowns), error), unsettled, iterations)

    def _ratio(self, unknowns: Floats) -> Floats:
        return np.asarray(START_SR + self._basis @ unknowns[:-1])

    def _misfit(self, unknowns: Floats) -> tuple[Floats, FernaldSolution]:
        """ln(b_measured / b_Fernald), with Fernald's solution running backward from the top."""
        top_m = float(self._range_m[-1])
        reference = self._total[-1] * np.exp(unknowns[-1]) - self._molecules[-1]
        solution = self._fernald(self._ratio(unknowns), (top_m, top_m), reference)
        return np.log(self._total / _positive(solution.backscatter + self._molecules)), solution

    def _cost(self, unknowns: Floats, weight: Floats) -> float:
        try:
            misfit = self._misfit(unknowns)[0][weight > 0]
        except RetrievalError:
            return np.inf
        return float(np.sum((weight[weight > 0] * misfit) ** 2) + unknowns @ self._prior @ unknowns)

    def _step(self, unknowns: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """The Gauss-Newton step, halved until it improves the fit, and the covariance of the unknowns.

        With A the amplification of Fernald's solution and e the relative change of its reference,

            d ln b(r) = A(r) (e - 2 int(r..top) b_a / A dS dr)
        """
        misfit, solution = self._misfit(unknowns)
        weight = np.where(np.isfinite(misfit), weight, 0.0)
        amplification = np.nan_to_num(solution.amplification)
        sensitivity = np.nan_to_num(solution.backscatter / solution.amplification)[:, None] * self._basis
        from_base = scipy.integrate.cumulative_trapezoid(sensitivity, self._range_m, axis=0, initial=0)
        response = np.column_stack([2 * (from_base - from_base[-1]), np.ones(weight.size)])
        jacobian = (weight * amplification)[:, None] * response
        covariance = np.linalg.inv(jacobian.T @ jacobian + self._prior)
        step = covariance @ (jacobian.T @ (weight * np.nan_to_num(misfit)) - self._prior @ unknowns)
        cost = self._cost(unknowns, weight)
        for _ in range(_MAX_HALVINGS):
            if self._cost(unknowns + step, weight) <= cost:
                return step, covariance
            step = step / 2
        return np.zeros_like(step), covariance


def _stand_out(particles: Measured, air: Air) -> Mask:
    return particles.value > np.maximum(3 * particles.uncertainty, _MIN_PARTICLE_SHARE * air.backscatter)


def _positive(values: Floats) -> Floats:
    return np.where(values > 0, values, np.nan)
