"""One window of the IIR method, solved by Newton steps in place of the published gradient steps.

The unknown z is the logarithm of C times the two-way transmission, at each bin's far edge. The lidar ratio
is a difference of z, so the normal matrix is banded. Total variation is treated as by Chan, Golub and Mulet
(1999). Vectors run through the profiles of one column, then those of the next.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs

from hsrl_processing.arrays import Floats
from hsrl_processing.retrieval.extinction.stencil import Stencil

BOUNDS_SR = (0.0, 100.0)
"""Those of Xiao et al. (2020)."""

_CORNER_SR = 0.02
"""|d| is taken as sqrt(d^2 + corner^2), which has a gradient at zero."""
_MOST_STEPS = 40
"""Newton steps converge in about ten. This limit only ends a fit that does not."""
_CONVERGED = 1e-5
"""The fall in cost, per feature bin, that ends the iteration."""
_DRAWS = 24
"""Random vectors that estimate each variance, which they do to about 30 %."""
_LARGEST_EXPONENT = 50.0
"""It keeps exp(z) finite at a trial step that goes far astray."""
_LARGEST_DUAL = 0.99
"""The dual variables of the total variation must stay below 1 for the normal matrix to stay positive."""
_STEP_DIVISOR, _SHORTEST_STEP = 3, 1e-3
"""A Newton step that does not lower the cost is divided again and again, down to this share of itself."""
_START_SIGMAS = 2
"""Only a signal this far above zero enters the first solution, which takes its logarithm."""
_START_STIFFNESS = 3
"""In 1/sr. The first solution has a quadratic penalty of this multiple of the regularization."""
_WALL_OVER_DATA = 100
"""The bounds are this many times stiffer than the data, which then cannot push S far beyond them."""
_RATIO_RIDGE, _Z_RIDGE, _ROUNDING = 1e-7, 1e-4, 1e-14
"""Added to the normal matrix so that it has a Cholesky factor where there are no data: in 1/sr^2 for S,
without unit for z, and relative to the diagonal."""


@dataclass(frozen=True, eq=False)
class Observations:
    """The molecular signal, whose variance is floor + shot * mean. `clear_sky` is 0 where there is none."""

    signal: Floats
    floor: Floats
    shot: Floats
    clear_sky: Floats

    def variance(self, mean: Floats) -> Floats:
        return np.where(self.clear_sky > 0, self.floor + self.shot * np.maximum(mean, 0.0), 1.0)

    def loss(self, model: Floats) -> float:
        """-ln L but for a constant. With shot noise, variance / shot^2 is a Poisson count."""
        variance = self.variance(model)
        terms = (self.signal - model) ** 2 / (2 * variance)
        counted = (self.shot > 0) & (self.clear_sky > 0)
        if counted.any():
            shot = self.shot[counted]
            expected = variance[counted] / shot**2
            counts = self.floor[counted] / shot**2 + self.signal[counted] / shot
            terms[counted] = expected - counts - counts * np.log(expected / np.maximum(counts, 1.0))
        return float(terms @ (self.clear_sky > 0))


@dataclass(frozen=True, eq=False)
class Window:
    observed: Observations
    depth_per_sr: Floats
    """2 backscatter dr in a feature, and 0 elsewhere."""
    clear_weight: Floats
    """The inverse variance of z's change across clear air; 0 where the air is not known to be clear."""
    time_steps: Floats
    """In blocks, from each profile to the next."""

    def model(self, z: Floats) -> Floats:
        return self.observed.clear_sky * np.exp(np.minimum(self._centre(z), _LARGEST_EXPONENT)) * self._scale

    def lidar_ratio(self, z: Floats) -> Floats:
        """[profile, column] in sr."""
        return np.clip(self._ratio(z), *BOUNDS_SR).reshape(-1, self._profiles).T

    def cost(self, z: Floats, regularization: float) -> float:
        variation = sum(where @ np.hypot(jump(z), _CORNER_SR) for jump, where in self._jumps)
        stiff = self.clear_weight @ self._step(z) ** 2 + self._wall @ self._beyond_bounds(z) ** 2
        return self.observed.loss(self.model(z)) + float(regularization * variation + stiff / 2)

    def gradient(self, z: Floats, regularization: float) -> Floats:
        """Of `cost`. The published equation 16 misplaces the residual, so this is derived afresh."""
        model = self.model(z)
        gradient = self._centre.transposed(
            model * (model - self.observed.signal) / self.observed.variance(model)
        )
        gradient += self._step.transposed(self.clear_weight * self._step(z))
        gradient += self._ratio.transposed(self._wall * self._beyond_bounds(z))
        for jump, where in self._jumps:
            size = jump(z)
            gradient += regularization * jump.transposed(where * size / np.hypot(size, _CORNER_SR))
        return gradient

    def solve(self, regularization: float, start: Floats | None = None) -> Floats:
        """The z that minimises `cost`."""
        z = self._log_linear_fit(regularization) if start is None else start
        cost = self.cost(z, regularization)
        duals = [np.zeros(z.size) for _ in self._jumps]
        for _ in range(_MOST_STEPS):
            sizes = [jump(z) for jump, _ in self._jumps]
            norms = [np.hypot(size, _CORNER_SR) for size in sizes]
            bends = [
                (1 - dual * size / norm) / norm for dual, size, norm in zip(duals, sizes, norms, strict=True)
            ]
            model = self.model(z)
            factor = self._factor(
                model**2 / self.observed.variance(model),
                [regularization * bend for bend in bends],
                self._wall * (self._beyond_bounds(z) != 0),
            )
            step = -cho_solve_banded((factor, True), self.gradient(z, regularization), check_finite=False)
            duals = [
                np.clip(size / norm + bend * jump(step), -_LARGEST_DUAL, _LARGEST_DUAL)
                for (jump, _), size, norm, bend in zip(self._jumps, sizes, norms, bends, strict=True)
            ]
            length = 1.0
            while (
                not (trial := self.cost(z + length * step, regularization)) < cost and length > _SHORTEST_STEP
            ):
                length /= _STEP_DIVISOR
            if not trial < cost:
                break
            z, gain, cost = z + length * step, cost - trial, trial
            if gain < _CONVERGED * length * self._feature.sum():
                break
        return z

    def variance(self, z: Floats, regularization: float) -> Floats:
        """Of the lidar ratio, [profile, column]: from the normal matrix at the solution, by random draws."""
        model = self.model(z)
        bends = [regularization / np.hypot(jump(z), _CORNER_SR) for jump, _ in self._jumps]
        factor = self._factor(model**2 / self.observed.variance(model), bends, np.zeros(z.size))
        noise = np.random.default_rng(0).choice([-1.0, 1.0], size=(_DRAWS, z.size))
        draws, _ = dtbtrs(factor, noise.T, uplo="L", trans="T")
        variance = np.mean([self._ratio(draw) ** 2 for draw in draws.T], axis=0)
        uninformed = np.ptp(BOUNDS_SR) ** 2 / 12  # the variance of a uniform distribution
        return np.asarray(np.minimum(variance, uninformed)).reshape(-1, self._profiles).T

    def _log_linear_fit(self, regularization: float) -> Floats:
        """A start that needs no first guess: ln(signal / clear_sky) is linear in z."""
        observed = self.observed
        strong = (
            (observed.clear_sky > 0)
            & (observed.signal**2 > _START_SIGMAS**2 * observed.variance(observed.signal))
            & (observed.signal > 0)
        )
        weight = np.where(strong, observed.signal**2 / observed.variance(observed.signal), 0.0)
        ratio = np.divide(
            observed.signal, observed.clear_sky * self._scale, out=np.ones(weight.size), where=strong
        )
        factor = self._factor(
            weight, [np.full(weight.size, _START_STIFFNESS * regularization)] * 2, np.zeros(weight.size)
        )
        target = self._centre.transposed(weight * np.log(ratio))
        return np.asarray(cho_solve_banded((factor, True), target, check_finite=False))

    def _factor(self, data_weight: Floats, bends: list[Floats], wall: Floats) -> Floats:
        """The Cholesky factor of the normal matrix."""
        bands = np.zeros((2 * self._profiles + 1, data_weight.size))
        self._centre.add_normal(bands, data_weight)
        self._step.add_normal(bands, self.clear_weight)
        self._ratio.add_normal(bands, wall + _RATIO_RIDGE)
        for (jump, where), bend in zip(self._jumps, bends, strict=True):
            jump.add_normal(bands, where * bend)
        bands[0] += _ROUNDING * bands[0] + _Z_RIDGE
        return np.asarray(cholesky_banded(bands, lower=True, overwrite_ab=True, check_finite=False))

    def _beyond_bounds(self, z: Floats) -> Floats:
        ratio = self._ratio(z)
        return ratio - np.clip(ratio, *BOUNDS_SR)

    @property
    def _profiles(self) -> int:
        return self.time_steps.size + 1

    @cached_property
    def _feature(self) -> Floats:
        return (self.depth_per_sr > 0).astype(np.float64)

    @cached_property
    def _scale(self) -> float:
        """Keeps z near zero whatever the units are."""
        return float(abs(self.observed.signal).sum() / self.observed.clear_sky.sum()) or 1.0

    @cached_property
    def _wall(self) -> Floats:
        """The stiffness of the bounds: well above the data's own hold on one bin's lidar ratio."""
        hold = (self.depth_per_sr * self.observed.signal) ** 2 / self.observed.variance(self.observed.signal)
        return self._feature * (1.0 + _WALL_OVER_DATA * hold)

    @cached_property
    def _centre(self) -> Stencil:
        return Stencil({0: 1 - self._feature / 2, self._profiles: self._feature / 2})

    @cached_property
    def _step(self) -> Stencil:
        ones = np.ones(self._feature.size)
        return Stencil({0: ones, self._profiles: -ones})

    @cached_property
    def _ratio(self) -> Stencil:
        per_depth = self._feature / np.where(self._feature, self.depth_per_sr, 1.0)
        return Stencil({0: -per_depth, self._profiles: per_depth})

    @cached_property
    def _jumps(self) -> list[tuple[Stencil, Floats]]:
        """The lidar ratio's differences in range and in time, with their weights in the total variation."""
        feature, profiles = self._feature, self._profiles
        in_range = feature * np.roll(feature, profiles)
        in_time = feature * np.roll(feature, 1) * np.resize(np.append(0.0, 1 / self.time_steps), feature.size)
        return [
            (self._ratio.difference(profiles, np.sign(in_range)), in_range),
            (self._ratio.difference(1, np.sign(in_time)), in_time),
        ]
