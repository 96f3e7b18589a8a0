"""Particle backscatter from a coherent Doppler lidar's corrected power (Zhang et al. 2022).

Such a lidar cannot be calibrated on clear air. One method leans on a 532 nm profile, the other on visibility.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.companion.measured import noise_from_scatter
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics.atmosphere import Air
from hsrl_processing.retrieval.fernald import FernaldSolution, fernald

LIDAR_RATIO_SR = 29.978
"""Of particles at 1550 nm. This value and the next four are the paper's."""
MIN_SIGNAL_TO_NOISE_DB = -30.0
MAX_DEPOLARIZATION = 0.1
"""Particles that depolarize more are not spheres, and the lidar ratio does not hold for them."""
MIN_SHARED_FRACTION = 0.8
"""The share of the aerosol that must lie in the range that both lidars see."""
FACTOR_TOLERANCE = 0.001
"""The iteration ends when the conversion factor changes by less than this."""

_START_FACTOR = 0.5
"""The first guess of the conversion factor, in the middle of its range from 0 to 1."""
_MAX_ITERATIONS = 30
"""Several times what a factor needs that settles at all."""
_SCATTER_GATES = 21
"""Gates over which noise is judged. Fewer make the estimate noisy, and more hide its growth with range."""
_MIN_RELATIVE_NOISE = 1e-4
"""Keeps the weights finite for profiles without noise."""
_MIN_SHARED_GATES = 6
"""The top third, which is the reference, then has two gates."""
_COLUMN_TOP_M = 10000.0
"""Aerosol above this range is taken not to matter for the shared fraction."""
_MAX_DEPOLARIZING_SHARE = 0.05
"""Of the backscatter. A few bins pass `MAX_DEPOLARIZATION` by noise, and must not reject a profile."""
_KOSCHMIEDER = 3.91
"""Extinction times visibility at 550 nm: -ln(0.02), for an eye that sees a contrast of 2 %."""


@dataclass(frozen=True, eq=False)
class Conversion:
    solution: FernaldSolution
    factor: float
    """Particle backscatter at the Doppler lidar's wavelength over that of the other lidar."""
    uncertainty: float
    """Of `factor`, from the scatter between the two profiles. A smooth trend between them does not show."""
    iterations: int


def convert_backscatter(
    range_m: Floats,
    corrected_power: Floats,
    air: Air,
    other_backscatter: Floats,
    shared: Mask,
    lidar_ratio: float = LIDAR_RATIO_SR,
) -> Conversion:
    """Iterate the conversion factor k against another lidar's particle backscatter (equations 5 and 6).

    Backward Fernald starts from k times the other backscatter in the top third of the `shared` gates, and k
    is renewed from the solution until it moves by under 0.001. Only attenuation ties k down, so the paper's
    ratio of integrals creeps, and meets that tolerance far from its limit. A wrong start shows in the
    solution in proportion to its amplification A, so it is fitted along, each gate weighted by its noise:

        b_Fernald - b_m = k b_other + e A (k b_other + b_m)
    """
    gates = np.flatnonzero(shared & np.isfinite(corrected_power + other_backscatter))
    if gates.size < _MIN_SHARED_GATES:
        raise RetrievalError(f"the two lidars share only {gates.size} gates")
    top = slice(-(gates.size // 3), None)
    reference_m = (float(range_m[gates[top][0]]), float(range_m[gates[-1]]))
    other, molecules = other_backscatter[gates], air.backscatter[gates]
    factor = _START_FACTOR
    start = factor * other_backscatter
    for iterations in range(1, _MAX_ITERATIONS + 1):
        solution = fernald(
            range_m, corrected_power, air.backscatter, air.extinction, lidar_ratio, reference_m, start
        )
        found, expected = solution.backscatter[gates], factor * other + molecules
        design = np.column_stack([other, expected * solution.amplification[gates]])
        noise = _noise(found - factor * other, found + molecules)
        if not np.isfinite(design.sum() + noise.sum()):
            break
        estimator = np.linalg.pinv(design / noise[:, None]) / noise
        previous, (factor, start_error) = factor, estimator @ found
        if max(abs(factor - previous), abs(start_error)) < min(FACTOR_TOLERANCE, factor / 100):
            uncertainty = np.linalg.norm(estimator[0] * (found - factor * other))
            return Conversion(solution, float(factor), float(uncertainty), iterations)
        right = np.sum((factor * other + molecules)[top])
        wrong = right + start_error * design[top, 1].sum()
        if not min(factor, right, wrong) > 0:
            break
        start = (solution.backscatter + air.backscatter) * right / wrong - air.backscatter
    raise RetrievalError("no conversion factor makes the two profiles agree")


def _noise(difference: Floats, total: Floats) -> Floats:
    """The local scatter of a difference, and its usual share of the total: unlike particles give that."""
    share = max(float(np.median(np.abs(difference / total))), _MIN_RELATIVE_NOISE)
    return np.hypot(noise_from_scatter(difference, _SCATTER_GATES), share * total)


def visibility_extinction(visibility_km: float, wavelength_nm: float) -> float:
    """Extinction near the ground in 1/m: 3.91 / U (wavelength / 550 nm)^-q (equations 1 and 2).

    q is 1.6 above 50 km, 1.3 from 6 to 50 km, and 0.585 U^(1/3) below.
    """
    exponent = 1.6 if visibility_km > 50 else 1.3 if visibility_km >= 6 else 0.585 * visibility_km ** (1 / 3)
    return float(_KOSCHMIEDER * 1e-3 / visibility_km * (wavelength_nm / 550) ** -exponent)


def backscatter_from_visibility(
    range_m: Floats,
    corrected_power: Floats,
    air: Air,
    lowest_gate: int,
    ground_extinction: float,
    near_ground_factor: float,
    lidar_ratio: float = LIDAR_RATIO_SR,
) -> FernaldSolution:
    """Forward Fernald from the lowest gate, whose extinction is the factor times that at the ground."""
    start_m = float(range_m[lowest_gate])
    reference = near_ground_factor * ground_extinction / lidar_ratio
    return fernald(
        range_m, corrected_power, air.backscatter, air.extinction, lidar_ratio, (start_m, start_m), reference
    )


def calibrate_near_ground_factor(days: Sequence[date | None], factors: Floats) -> float:
    """The mean of the daily means of extinction at the lowest gate over that at the ground (equation 7)."""
    by_day: dict[date | None, list[float]] = {}
    for day, factor in zip(days, factors, strict=True):
        if np.isfinite(factor):
            by_day.setdefault(day, []).append(factor)
    if not by_day:
        raise RetrievalError("no profile has both a retrieved extinction and a visibility")
    return float(np.mean([np.mean(values) for values in by_day.values()]))


def shared_fraction(range_m: Floats, backscatter: Floats, shared_m: tuple[float, float]) -> float:
    """The share of the particle backscatter above the shared range's base, to 10 km, that lies within it.

    This is equation 8 with particle backscatter for the signal, of which clear air would be a large part.
    """
    above = np.where(range_m >= shared_m[0], backscatter, np.nan)
    column = np.nansum(above[range_m <= max(_COLUMN_TOP_M, shared_m[1])])
    return float(np.nansum(above[range_m <= shared_m[1]]) / column) if column > 0 else np.nan


def depolarizes(backscatter: Floats, depolarization: Floats) -> bool:
    """Whether more than a twentieth of the backscatter comes from particles that depolarize above 0.1."""
    depolarizing = np.nansum(backscatter[depolarization > MAX_DEPOLARIZATION])
    return bool(depolarizing > _MAX_DEPOLARIZING_SHARE * np.nansum(backscatter))
