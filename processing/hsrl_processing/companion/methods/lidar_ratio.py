"""The lidar ratio from an elastic signal and a measured backscatter profile (Ji et al. 2018).

The backscatter may come from a Raman channel or from an HSRL. `transmission_error` is the relative noise of
the signal over the total backscatter. Give the signal as NaN where the overlap is incomplete.
"""

from dataclasses import dataclass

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
_MAX_LOG_ERROR = 0.5
"""A lidar ratio whose logarithm is less certain than this no longer tells one aerosol from another."""
_MAX_LOG_STEP = 0.5
"""Of ln S in one iteration. Over a longer step the linearization does not hold."""
_MAX_LOG_RATIO = 2.3
"""Of ln S about the start: from 5 to 500 sr, which is wider than any aerosol or cloud."""
_LOG_DRIFT_PER_KM = 0.5
"""How far ln S is expected to wander in 1 km. It grows as the root of the distance."""
_LOG_SPREAD = 3.0
"""Of ln S about the start. It is wide, and only keeps the equations solvable in clear air."""
_MIN_ERROR = 1e-3
"""The least relative error of the transmission: binning and the molecular model are no better."""
_MIN_BINS = 5
"""The shortest stretch that is solved, and the length of the reference at its top."""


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
    """Where the iteration did not meet its tolerance between 5 and 500 sr. The values there are missing."""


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
    return LidarRatioProfile(Measured(ratio, error).where(error < 2 * START_SR), extinction)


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
    """
    total = _positive(backscatter.value + air.backscatter)
    weight = np.nan_to_num(np.isfinite(total) / np.maximum(transmission_error, _MIN_ERROR))
    bins = odd_bins(window_m, range_m)
    noise = np.sqrt(running_mean(backscatter.uncertainty**2, np.ones(bins)) / bins)
    particles = _stand_out(Measured(running_mean(backscatter.value, np.ones(bins)), noise), air)
    ratio, log_error = np.full((2, range_m.size), np.nan)
    unsettled = np.zeros(range_m.size, dtype=bool)
    iterations = 0
    for run in stretches(np.isfinite(range_corrected)):
        used = run.start + np.flatnonzero((weight[run] > 0) & (range_corrected[run] > 0))
        if used.size < _MIN_BINS:
            continue
        part = slice(used[0], used[-1] + 1)
        profiles = (range_m, range_corrected, total, weight, air.backscatter, air.extinction)
        stretch = _Stretch(particles[part], *(profile[part] for profile in profiles))
        try:
            ratio[part], log_error[part], unsettled[part], count = _iterate(stretch, window_m / 2)
        except RetrievalError:  # the top of this stretch is noise
            unsettled[part], count = True, 0
        iterations = max(iterations, count)

    particles &= running_mean(backscatter.value, np.ones(3)) > _MIN_PARTICLE_SHARE * air.backscatter
    log_error = np.where(unsettled, np.nan, log_error)
    error = ratio * np.hypot(backscatter.uncertainty, backscatter.value * log_error)
    return IteratedProfile(
        Measured(ratio, ratio * log_error).where(
            particles & (log_error < _MAX_LOG_ERROR) & np.isfinite(total)
        ),
        Measured(ratio * backscatter.value, error).where(
            log_error < np.where(particles, 2 * _MAX_LOG_ERROR, np.inf)
        ),
        iterations,
        unsettled,
    )


@dataclass(frozen=True, eq=False)
class _Stretch:
    """A stretch of range over which the signal is unbroken."""

    particles: Mask
    range_m: Floats
    signal: Floats
    total: Floats
    weight: Floats
    molecular_backscatter: Floats
    molecular_extinction: Floats

    def solve(self, lidar_ratio: Floats) -> FernaldSolution:
        """Backward from the top, where the measured backscatter is the reference, so it cannot diverge."""
        top = np.flatnonzero((self.weight > 0) & (self.signal > 0))[-_MIN_BINS:]
        reference = np.full_like(self.total, np.nan)
        reference[top] = self.total[top] - self.molecular_backscatter[top]
        molecules = self.molecular_backscatter, self.molecular_extinction
        return fernald(self.range_m, self.signal, *molecules, lidar_ratio, (0.0, np.inf), reference)


def _iterate(stretch: _Stretch, spacing_m: float) -> tuple[Floats, Floats, Mask, int]:
    """The lidar ratio, the uncertainty of its logarithm, where it did not settle, and the steps taken."""
    range_m = stretch.range_m
    spacing_m = max(spacing_m, range_m[1] - range_m[0])
    count = int(np.ceil((range_m[-1] - range_m[0]) / spacing_m)) + 1
    knots_m = range_m[0] + spacing_m * np.arange(-1, count + 1)
    basis = scipy.interpolate.BSpline.design_matrix(range_m, knots_m, k=1, extrapolate=True).toarray()
    differences = np.diff(np.eye(count), axis=0) / (_LOG_DRIFT_PER_KM * np.sqrt(spacing_m / 1000))
    prior = differences.T @ differences + np.eye(count) / (count * _LOG_SPREAD**2)
    nodes = np.zeros(count)
    ratio = np.full_like(range_m, START_SR)
    iterations, unsettled = 0, np.ones(range_m.size, dtype=bool)
    while unsettled.any() and iterations < MAX_ITERATIONS:
        jacobian, misfit = _linearize(stretch, ratio, basis)
        covariance = np.linalg.inv(jacobian.T @ jacobian + prior)
        nodes += np.clip(covariance @ (jacobian.T @ misfit - prior @ nodes), -_MAX_LOG_STEP, _MAX_LOG_STEP)
        nodes = np.clip(nodes, -_MAX_LOG_RATIO, _MAX_LOG_RATIO)
        previous, ratio = ratio, START_SR * np.exp(basis @ nodes)
        unsettled = (np.abs(ratio - previous) >= TOLERANCE_SR) & stretch.particles
        iterations += 1
    at_a_limit = (basis @ (np.abs(nodes) == _MAX_LOG_RATIO) > 0) & stretch.particles
    excess_scatter = max(misfit @ misfit / np.count_nonzero(stretch.weight), 1.0)
    variance = np.sum(basis @ covariance * basis, axis=1) * excess_scatter
    return ratio, np.sqrt(np.where(variance > 0, variance, np.nan)), unsettled | at_a_limit, iterations


def _linearize(stretch: _Stretch, ratio: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """The weighted misfit and its response to ln S at each node.

    With A the amplification of the Fernald solution, d ln b(r) = A(r) (e + 2 int a_a / A d ln S dr). The
    error e of the reference is fitted along, by projecting A out of both.
    """
    solution = stretch.solve(ratio)
    fernald_total = _positive(solution.backscatter + stretch.molecular_backscatter)
    misfit = np.log(stretch.total / fernald_total)
    weight = np.where(np.isfinite(misfit), stretch.weight, 0.0)
    depth = np.nan_to_num(solution.extinction / solution.amplification) * np.gradient(stretch.range_m)
    # Without particles, a response would only let a large S fit the noise.
    steps = 2 * (depth * stretch.particles)[:, None] * basis
    response = weight * np.nan_to_num(solution.amplification)
    jacobian = response[:, None] * (np.cumsum(steps, axis=0) - steps / 2)
    jacobian -= np.outer(response, response @ jacobian / (response @ response))
    misfit = weight * np.nan_to_num(misfit)
    return jacobian, misfit - response * (response @ misfit) / (response @ response)


def _stand_out(particles: Measured, air: Air) -> Mask:
    return particles.value > np.maximum(3 * particles.uncertainty, _MIN_PARTICLE_SHARE * air.backscatter)


def _positive(values: Floats) -> Floats:
    return np.where(values > 0, values, np.nan)
