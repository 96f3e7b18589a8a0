"""One averaged profile from signal to flagged values: by Fernald, by Raman-Mie, or against an HSRL."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.averaging import running_mean
from hsrl_processing.companion.measured import Measured, odd_bins
from hsrl_processing.companion.methods.lidar_ratio import defining_lidar_ratio, iterative_lidar_ratio
from hsrl_processing.companion.methods.raman import raman_backscatter
from hsrl_processing.companion.methods.reference import reference_doubt
from hsrl_processing.companion.variables import ProfileValues, RetrievalQuality, quality, with_uncertainty
from hsrl_processing.physics.atmosphere import Air
from hsrl_processing.retrieval.fernald import (
    bridge_gaps,
    fernald,
    find_reference,
    path_integral,
    reference_bins,
    reference_weight,
)

_JUDGED_OVER_M = 300.0
"""The length of the mean by which a signal is called weak or negative: that of a thin aerosol layer."""
_MAX_BLIND_RANGE_M = 1000.0
"""If extinction starts farther out, most of a boundary layer is unseen, and there is no optical depth."""
_TOLERATED_DEFICIT = 0.05
"""Of the molecular backscatter. Errors of the molecular model and of the reference give this much."""


@dataclass(frozen=True, eq=False)
class ElasticProfile:
    """A range-corrected elastic signal on evenly spaced bins, and the air that it passed through."""

    range_m: Floats
    signal: Measured
    air: Air
    wavelength_nm: float
    full_overlap_m: float = 0.0
    zenith_deg: float = 0.0
    background_uncertainty: float = 0.0
    """Of the background that was subtracted before the range correction."""
    max_gap_bins: int = 0
    """Fernald's solution is carried across so many missing bins."""

    @property
    def overlapped(self) -> Mask:
        return self.range_m >= self.full_overlap_m

    def smoothed(self, measured: Measured) -> Measured:
        bins = odd_bins(_JUDGED_OVER_M, self.range_m)
        variance = running_mean(measured.uncertainty**2, np.ones(bins)) / bins
        return Measured(running_mean(measured.value, np.ones(bins)), np.sqrt(variance))


def fernald_profile(
    profile: ElasticProfile,
    lidar_ratio: float | Floats,
    reference_m: tuple[float, float] | None = None,
    reference_backscatter: float = 0.0,
) -> ProfileValues:
    """The uncertainty holds the noise of the bin and the background and the error of the reference."""
    range_m, air, signal = profile.range_m, profile.air, profile.signal.where(profile.overlapped)
    searched = reference_m is None
    if reference_m is None:
        unbroken = bridge_gaps(signal.value, range_m, profile.max_gap_bins)
        reference_m = find_reference(
            range_m,
            unbroken,
            air.backscatter,
            air.extinction,
            background_uncertainty=profile.background_uncertainty,
        )
    solve = partial(
        fernald,
        molecular_backscatter=air.backscatter,
        molecular_extinction=air.extinction,
        lidar_ratio=lidar_ratio,
        reference_m=reference_m,
        reference_backscatter=reference_backscatter,
        max_gap_bins=profile.max_gap_bins,
    )
    solution = solve(range_m, signal.value)
    background_error = profile.background_uncertainty * range_m**2
    shifted = solve(range_m, signal.value + background_error)
    inside = reference_bins(range_m, reference_m, np.isfinite(signal.value))
    weighted = signal.times(reference_weight(range_m))
    reference_error = np.linalg.norm(weighted.uncertainty[inside]) / abs(weighted.value[inside].sum())

    smooth = profile.smoothed(signal)
    strong = smooth.value > 3 * np.hypot(smooth.uncertainty, background_error)
    total = solution.backscatter + air.backscatter
    if searched:
        doubt = reference_doubt(range_m, total, air.backscatter, reference_m, profile.wavelength_nm)
        reference_error = np.hypot(reference_error, doubt)
    noise = signal.uncertainty * np.abs(total / np.where(signal.value, signal.value, np.nan))
    noise = np.where(signal.value, noise, running_mean(noise, np.ones(9)))
    shared = np.hypot(
        total * reference_error * solution.amplification, shifted.backscatter - solution.backscatter
    )
    backscatter = Measured(solution.backscatter, np.hypot(noise, shared)).where(strong)
    extinction = backscatter.times(lidar_ratio)
    reasons = {
        RetrievalQuality.NOT_MEASURED: np.isnan(total) & ~solution.diverged & profile.overlapped,
        RetrievalQuality.LOW_SIGNAL: ~strong & np.isfinite(signal.value),
        RetrievalQuality.INCOMPLETE_OVERLAP: ~profile.overlapped,
        RetrievalQuality.DIVERGED: solution.diverged,
        RetrievalQuality.NEGATIVE: _negative(profile, Measured(backscatter.value, noise)),
    }
    return {
        **with_uncertainty("backscatter", backscatter),
        **with_uncertainty("extinction", extinction),
        "calibration_uncertainty": float(reference_error),
        "assumed_lidar_ratio": np.broadcast_to(lidar_ratio, range_m.shape),
        "quality": quality(range_m.size, reasons),
        **_optical_depth_and_reference(profile, extinction.value, reference_m),
    }


def raman_profile(
    profile: ElasticProfile,
    raman: Measured,
    raman_wavelength_nm: float,
    window_m: float,
    reference_m: tuple[float, float] | None = None,
    reference_backscatter: float = 0.0,
    angstrom_exponent: float = 1.0,
) -> ProfileValues:
    """Backscatter also below full overlap, which cancels between the channels; the rest only above it."""
    found = raman_backscatter(
        profile.range_m,
        profile.signal,
        raman,
        profile.air,
        profile.wavelength_nm,
        raman_wavelength_nm,
        reference_m,
        reference_backscatter,
        angstrom_exponent,
        profile.full_overlap_m,
    )
    measured = np.isfinite(profile.signal.value + raman.value)
    values = _lidar_ratios(
        profile, found.backscatter, found.transmission_error, window_m, measured, found.overlapped
    )
    extinction = np.asarray(values["extinction"])
    # An error of the calibration leaves the extinction as it is, and so goes whole into the lidar ratios.
    shared = found.calibration_error * (found.backscatter.value + profile.air.backscatter)
    particles = running_mean(found.backscatter.value, np.ones(odd_bins(window_m, profile.range_m)))
    relative = shared / np.where(particles > 0, particles, np.nan)
    errors = {
        name: values[name] * np.nan_to_num(relative) for name in ("lidar_ratio", "defining_lidar_ratio")
    }
    for name, error in (errors | {"backscatter": shared}).items():
        values[f"{name}_uncertainty"] = np.hypot(values[f"{name}_uncertainty"], error)
    return (
        values
        | {"calibration_uncertainty": found.calibration_error}
        | _optical_depth_and_reference(profile, extinction, found.reference_m)
    )


def reference_backscatter_profile(
    profile: ElasticProfile, backscatter: Measured, window_m: float
) -> ProfileValues:
    """The two lidar ratios from a particle backscatter that was measured otherwise, as by an HSRL."""
    total = running_mean(backscatter.value, np.ones(3)) + profile.air.backscatter
    error = backscatter.uncertainty / np.where(total > 0, total, np.nan)
    measured = np.isfinite(profile.signal.value + backscatter.value)
    return _lidar_ratios(profile, backscatter, error, window_m, measured, profile.overlapped)


def _lidar_ratios(
    profile: ElasticProfile,
    backscatter: Measured,
    transmission_error: Floats,
    window_m: float,
    measured: Mask,
    overlapped: Mask,
) -> ProfileValues:
    signal = profile.signal.where(overlapped).value
    arguments = (profile.range_m, signal, backscatter, transmission_error, profile.air, window_m)
    defining, iterated = defining_lidar_ratio(*arguments), iterative_lidar_ratio(*arguments)
    reasons = {
        RetrievalQuality.NOT_MEASURED: ~measured,
        RetrievalQuality.LOW_SIGNAL: measured & np.isnan(backscatter.value),
        RetrievalQuality.INCOMPLETE_OVERLAP: ~overlapped,
        RetrievalQuality.NEGATIVE: _negative(profile, backscatter) | (iterated.lidar_ratio.value < 0),
        RetrievalQuality.NO_LIDAR_RATIO: np.isnan(iterated.lidar_ratio.value),
        RetrievalQuality.NOT_CONVERGED: iterated.unsettled,
    }
    return {
        **with_uncertainty("backscatter", backscatter),
        **with_uncertainty("extinction", iterated.extinction),
        **with_uncertainty("lidar_ratio", iterated.lidar_ratio),
        **with_uncertainty("defining_extinction", defining.extinction),
        **with_uncertainty("defining_lidar_ratio", defining.lidar_ratio),
        "iterations": iterated.iterations,
        "quality": quality(profile.range_m.size, reasons),
    }


def _negative(profile: ElasticProfile, backscatter: Measured) -> Mask:
    smooth = profile.smoothed(backscatter)
    deficit = smooth.value < -3 * smooth.uncertainty - _TOLERATED_DEFICIT * profile.air.backscatter
    return deficit & np.isfinite(backscatter.value)


def _optical_depth_and_reference(
    profile: ElasticProfile, extinction: Floats, reference_m: tuple[float, float]
) -> ProfileValues:
    """The optical depth is missing if extinction has a gap, or starts beyond 1 km."""
    below = np.flatnonzero(profile.range_m < reference_m[0])
    known = below[np.isfinite(extinction[below])]
    depth = np.nan
    if known.size and profile.range_m[known[0]] <= _MAX_BLIND_RANGE_M:
        part = slice(known[0], below[-1] + 1)
        extinction = bridge_gaps(extinction, profile.range_m, profile.max_gap_bins)
        lowest = profile.range_m[part] < profile.range_m[known[0]] + _JUDGED_OVER_M / 2
        depth = path_integral(extinction[part], profile.range_m[part])[-1]
        depth += extinction[part][lowest].mean() * profile.range_m[known[0]]
    vertical = float(depth * np.cos(np.radians(profile.zenith_deg)))
    return {"reference_base": reference_m[0], "reference_top": reference_m[1], "optical_depth": vertical}
