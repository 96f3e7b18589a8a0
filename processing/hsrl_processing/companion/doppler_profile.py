"""One averaged Doppler lidar profile, through the screens and one of the two methods, to flagged values."""

from dataclasses import dataclass, replace

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.companion.measured import regrid, stretches
from hsrl_processing.companion.methods import doppler
from hsrl_processing.companion.methods.photometer import angstrom_exponent
from hsrl_processing.companion.variables import ProfileValues, RetrievalQuality, quality
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics.atmosphere import Air
from hsrl_processing.retrieval.fernald import FernaldSolution

_MAX_FACTOR_ERROR = 0.5
"""Relative. A conversion factor that is less certain than this is not told from zero by two sigma."""


@dataclass(frozen=True, eq=False)
class DopplerProfile:
    range_m: Floats
    corrected_power: Floats
    signal_to_noise: Floats
    signal_to_noise_error: Floats | float
    velocity: Floats


@dataclass(frozen=True, eq=False)
class OtherLidar:
    """A profile of particles at another wavelength, by range along the Doppler lidar's beam."""

    range_m: Floats
    wavelength_nm: float
    backscatter: Floats
    extinction: Floats
    depolarization: Floats
    """All NaN if it was not measured."""


@dataclass(frozen=True)
class DopplerOptions:
    wavelength_nm: float = 1550.0
    lidar_ratio: float = doppler.LIDAR_RATIO_SR
    min_range_m: float = 100.0
    """Nearer gates still hold the outgoing pulse."""
    shared_range_m: tuple[float, float] = (500.0, 10000.0)
    min_signal_to_noise_db: float = doppler.MIN_SIGNAL_TO_NOISE_DB
    molecular_return: bool = True
    """Whether the power holds the return of the molecules too, as the paper takes it."""
    near_ground_factor: float | None = None
    """If given, the method is that of visibility; otherwise that of the conversion factor."""


def doppler_profile(
    profile: DopplerProfile,
    air: Air,
    options: DopplerOptions,
    other: OtherLidar | None = None,
    visibility_km: float = np.nan,
) -> ProfileValues:
    """Backscatter reaches from the lowest usable gate up to the first whose signal is too weak."""
    range_m = profile.range_m
    far_enough = range_m >= options.min_range_m
    least = np.maximum(10 ** (options.min_signal_to_noise_db / 10), 3 * profile.signal_to_noise_error)
    strong = profile.signal_to_noise >= least
    measured = np.isfinite(profile.corrected_power)
    seen = strong & far_enough & measured
    unbroken = np.zeros_like(seen)
    for lowest in stretches(seen)[:1]:
        unbroken[lowest] = True
    power = np.where(unbroken, profile.corrected_power, np.nan)
    if not options.molecular_return:
        air = replace(air, backscatter=np.zeros_like(range_m))

    values: ProfileValues = {
        "range_corrected_signal": np.where(seen, profile.corrected_power, np.nan),
        "signal_to_noise": profile.signal_to_noise,
        "velocity": np.where(seen, profile.velocity, np.nan),
    }
    flags = RetrievalQuality.DEPOLARIZATION_UNKNOWN
    shared = unbroken & (range_m >= options.shared_range_m[0]) & (range_m <= options.shared_range_m[1])
    if other is not None:
        shared &= np.isfinite(regrid(other.range_m, other.backscatter, range_m))
        flags, values["shared_fraction"] = _screen(other, range_m[shared], range_m[unbroken], options)
    ground = doppler.visibility_extinction(visibility_km, options.wavelength_nm)
    first = int(np.argmax(far_enough))
    solution = None
    if not flags & ~RetrievalQuality.DEPOLARIZATION_UNKNOWN:
        if options.near_ground_factor is not None and power[first] > 0 and np.isfinite(ground):
            solution = doppler.backscatter_from_visibility(
                range_m, power, air, first, ground, options.near_ground_factor, options.lidar_ratio
            )
        elif options.near_ground_factor is None and other is not None:
            solution, found = _convert(range_m, power, air, other, shared, options)
            values |= found
            flags |= RetrievalQuality.NOT_CONVERGED if solution is None else 0
        else:
            flags = RetrievalQuality.NO_REFERENCE

    backscatter = np.full_like(range_m, np.nan) if solution is None else solution.backscatter
    extinction = options.lidar_ratio * backscatter
    if other is not None:
        values["angstrom_exponent"] = _angstrom(range_m, np.where(shared, extinction, np.nan), other, options)
    reasons = {
        RetrievalQuality.NOT_MEASURED: ~measured,
        RetrievalQuality.LOW_SIGNAL: ~strong,
        RetrievalQuality.INCOMPLETE_OVERLAP: ~far_enough,
        RetrievalQuality.NO_REFERENCE: seen & ~unbroken,
        RetrievalQuality.DIVERGED: False if solution is None else solution.diverged & unbroken,
    }
    return values | {
        "backscatter": backscatter,
        "extinction": extinction,
        "quality": quality(range_m.size, reasons) | quality(range_m.size, {flags: unbroken}),
        "ground_extinction": ground,
        "near_ground_factor": extinction[first] / ground,
    }


def _screen(
    other: OtherLidar, shared_m: Floats, unbroken_m: Floats, options: DopplerOptions
) -> tuple[RetrievalQuality, float]:
    """The paper's screens, and the shared fraction. That one concerns the conversion factor alone."""
    flags = RetrievalQuality(0)
    seen = other.range_m <= unbroken_m.max(initial=0)
    if np.isnan(other.depolarization[seen]).all():
        flags |= RetrievalQuality.DEPOLARIZATION_UNKNOWN
    elif doppler.depolarizes(other.backscatter[seen], other.depolarization[seen]):
        flags |= RetrievalQuality.DEPOLARIZING
    fraction = np.nan
    if shared_m.size:
        fraction = doppler.shared_fraction(other.range_m, other.backscatter, (shared_m[0], shared_m[-1]))
    if options.near_ground_factor is None and not fraction >= doppler.MIN_SHARED_FRACTION:
        flags |= RetrievalQuality.AEROSOL_OUTSIDE_SHARED_RANGE
    return flags, fraction


def _convert(
    range_m: Floats, power: Floats, air: Air, other: OtherLidar, shared: Mask, options: DopplerOptions
) -> tuple[FernaldSolution | None, ProfileValues]:
    backscatter = regrid(other.range_m, other.backscatter, range_m)
    try:
        found = doppler.convert_backscatter(range_m, power, air, backscatter, shared, options.lidar_ratio)
    except RetrievalError:
        return None, {}
    if not found.uncertainty < _MAX_FACTOR_ERROR * found.factor:
        return None, {}
    return found.solution, {
        "conversion_factor": found.factor,
        "conversion_factor_uncertainty": found.uncertainty,
        "iterations": found.iterations,
    }


def _angstrom(range_m: Floats, extinction: Floats, other: OtherLidar, options: DopplerOptions) -> float:
    """Of the optical depths over the gates where both lidars have an extinction."""
    both = np.array([regrid(other.range_m, other.extinction, range_m), extinction])
    theirs, ours = both[:, np.isfinite(both).all(axis=0)].sum(axis=1, keepdims=True)
    return float(angstrom_exponent(theirs, ours, other.wavelength_nm, options.wavelength_nm)[0])
