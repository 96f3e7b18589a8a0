"""Particle backscatter from an elastic and a Raman channel (the Raman-Mie method of Ji et al. 2018)."""

from dataclasses import dataclass

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.averaging import running_mean
from hsrl_processing.companion.measured import Measured
from hsrl_processing.companion.methods.reference import reference_doubt
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics import molecular
from hsrl_processing.physics.atmosphere import Air
from hsrl_processing.retrieval.fernald import (
    bridge_gaps,
    find_reference,
    path_integral,
    reference_bins,
    reference_weight,
)

MIN_SIGNAL_TO_NOISE = 5.0
"""Of the Raman signal in one bin. Dividing by a noisier signal gives errors that are far from Gaussian."""
_SMOOTHING_BINS = 9
"""Cuts noise to a third where a signal is only judged, or enters a small correction."""
_MAX_GAP_BINS = 2
"""So many missing bins in a row do not break a stretch of clear air."""
_PAST_THE_PEAK = 1.25
"""Full overlap is put at this multiple of the range where the Raman signal stops rising against clear air.
At that peak the overlap still grows as fast as the transmission falls."""
_HARMLESS_RISE = 5e-6
"""In 1/m. A Raman signal that gains less than 0.5 % in 1 km on clear air counts as level. That is 2.5 /Mm
of extinction, and a temperature gradient that is off by 1.3 K/km gives as much. Without this allowance, the
peak would move outward as the noise falls, and take whole layers with it."""
_TOO_WEAK = "the Raman signal is too weak at full overlap: average over more range or time"


@dataclass(frozen=True, eq=False)
class RamanBackscatter:
    backscatter: Measured
    """Of particles, in 1/(m sr), with the noise of each bin. Missing where the Raman signal is too weak."""
    reference_m: tuple[float, float]
    calibration_error: float
    """The relative error of the total backscatter that all bins share: the noise of the reference range and,
    if that range was searched for, the aerosol that it may hold."""
    transmission_error: Floats
    """The relative noise of the elastic signal over the total backscatter: that of the Raman channel."""
    overlapped: Mask
    """Beyond both `full_overlap_m` and the range where the Raman signal stops rising against clear air."""


def raman_backscatter(
    range_m: Floats,
    elastic: Measured,
    raman: Measured,
    air: Air,
    wavelength_nm: float,
    raman_wavelength_nm: float,
    reference_m: tuple[float, float] | None = None,
    reference_backscatter: float = 0.0,
    angstrom_exponent: float = 1.0,
    full_overlap_m: float = 0.0,
) -> RamanBackscatter:
    """Backscatter from the ratio of two range-corrected signals that share one overlap.

    With N the number density, t and t_R the optical depths at the two wavelengths and c from the reference,

        b_a + b_m = c N (X / X_R) exp(t - t_R)

    The particles' part of t - t_R is (1 - f) t_a with f = (wavelength / Raman wavelength)^angstrom, and the
    Raman signal itself gives exp(-(1 + f) t_a), so no derivative is taken. Below full overlap, t_a is held
    constant. For a rotational Raman channel give the laser's wavelength twice: the exponential is then 1.
    Without `reference_m`, the reference is where the ratio of the two signals shows the clearest air.
    """
    density = air.backscatter  # but for a constant, which the reference takes up
    emitted, shifted = (
        molecular.extinction(nm, air.pressure_pa, air.temperature_k)
        for nm in (wavelength_nm, raman_wavelength_nm)
    )
    raman_extinction = air.extinction * shifted / emitted
    smooth = running_mean(raman.value, np.ones(_SMOOTHING_BINS))
    strong = (smooth > MIN_SIGNAL_TO_NOISE * raman.uncertainty) & (raman.value > 0)

    clear = density * np.exp(-path_integral(air.extinction + raman_extinction, range_m))
    overlapped = range_m >= max(
        full_overlap_m, _full_overlap_m(range_m, raman.where(strong).times(1 / clear))
    )
    particle_loss = running_mean(np.where(overlapped, raman.value / clear, np.nan), np.ones(_SMOOTHING_BINS))
    trusted = strong & overlapped & (particle_loss > 0)
    if not trusted.any():
        raise RetrievalError(_TOO_WEAK)
    particle_loss = np.interp(range_m, range_m[trusted], particle_loss[trusted])
    shift = (wavelength_nm / raman_wavelength_nm) ** angstrom_exponent
    molecular_difference = np.exp(path_integral(air.extinction - raman_extinction, range_m))
    scaled = elastic.times(density * molecular_difference * particle_loss ** ((shift - 1) / (shift + 1)))

    raman_error = raman.uncertainty / np.where(strong, smooth, np.nan)
    # Dividing by a noisy signal gives too much on average, by its relative variance.
    uncalibrated = scaled.times(1 / (raman.value * (1 + raman_error**2)))
    searched = reference_m is None
    if reference_m is None:
        bridged = bridge_gaps(uncalibrated.value, range_m, _MAX_GAP_BINS)
        unbroken = np.where(np.isnan(elastic.value + raman.value), bridged, uncalibrated.value)
        reference_m = find_reference(range_m, unbroken, air.backscatter, np.zeros_like(range_m))
    weight = reference_weight(range_m) / density
    expected = raman.times(weight * (air.backscatter + reference_backscatter))
    constant, calibration_error = _calibrate(range_m, expected, scaled.times(weight), reference_m)
    total = uncalibrated.times(constant)
    if searched:
        doubt = reference_doubt(range_m, total.value, air.backscatter, reference_m, wavelength_nm)
        calibration_error = float(np.hypot(calibration_error, doubt))
    backscatter = Measured(
        total.value - air.backscatter, np.hypot(total.uncertainty, total.value * raman_error)
    )
    return RamanBackscatter(backscatter, reference_m, calibration_error, raman_error, overlapped)


def _calibrate(
    range_m: Floats, expected: Measured, found: Measured, reference_m: tuple[float, float]
) -> tuple[float, float]:
    """The ratio of the two sums over the reference range, and its relative error."""
    inside = reference_bins(range_m, reference_m, np.isfinite(expected.value + found.value))
    sums = np.array([part.value[inside].sum() for part in (expected, found)])
    errors = np.array([np.linalg.norm(part.uncertainty[inside]) for part in (expected, found)])
    if not np.all(sums > MIN_SIGNAL_TO_NOISE * errors):
        raise RetrievalError(
            f"too little signal from {reference_m[0]:g} to {reference_m[1]:g} m to calibrate"
        )
    return float(sums[0] / sums[1]), float(np.linalg.norm(errors / sums))


def _full_overlap_m(range_m: Floats, transmission: Measured) -> float:
    """Transmission can only fall, so the overlap is incomplete to a little past its measured peak."""
    transmission = transmission.times(np.exp(-_HARMLESS_RISE * range_m))
    if np.isnan(transmission.value).all():
        raise RetrievalError(_TOO_WEAK)
    peak = np.argmax(transmission.value >= np.nanmax(transmission.value - 3 * transmission.uncertainty))
    return float(range_m[0] + _PAST_THE_PEAK * (range_m[peak] - range_m[0]))
