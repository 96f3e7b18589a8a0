"""The optical properties of the particles, and their uncertainties."""

from dataclasses import dataclass

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.retrieval.denoise import denoise
from hsrl_processing.retrieval.depolarization import particle_depolarization
from hsrl_processing.retrieval.inversion import NormalizedSignals, OverlapTransmission, scattering_ratio
from hsrl_processing.windows import runs

_MOLECULAR_MODEL_SIGMA = 0.0008
"""Relative, of the molecular backscatter: independent models of it differ by about this much."""


@dataclass(frozen=True, eq=False)
class ParticleProperties:
    """The particles' properties by bin, each with its sigma. NaN is missing."""

    scattering_ratio: Floats
    backscatter: Floats
    backscatter_sigma: Floats
    extinction: Floats
    extinction_sigma: Floats
    lidar_ratio: Floats
    lidar_ratio_sigma: Floats
    depolarization: Floats
    depolarization_sigma: Floats


def from_lidar_ratio(
    normalized: NormalizedSignals,
    overlap_transmission: OverlapTransmission,
    feature: Mask,
    ratio: Floats,
    sigma: Floats,
    precision: float = np.inf,
) -> ParticleProperties:
    """b_a = (R - 1) b_m and a_a = S b_a. Features are smoothed where b_a lacks the relative `precision`."""
    scattering, noise, _ = scattering_ratio(normalized, overlap_transmission)
    wanted = np.where(feature, precision * np.abs(scattering - 1), np.inf)
    scattering, noise = denoise(scattering, noise, wanted, normalized.correlation_bins)
    backscatter = (scattering - 1) * normalized.air_backscatter
    total = np.maximum(scattering, 1) * normalized.air_backscatter
    own_sigma = np.sqrt(
        noise * normalized.air_backscatter**2 + overlap_transmission.relative_variance * total**2
    )
    # An error of the calibration moves b_a and S against each other, and leaves their product alone.
    calibration = np.hypot(normalized.calibration_sigma, normalized.drift_sigma) * total
    calibration = np.maximum(calibration, _MOLECULAR_MODEL_SIGMA * backscatter)
    share, sigma = np.full(feature.size, np.nan), sigma.copy()
    for run in runs(feature & np.isfinite(ratio)):
        mean = backscatter[run].mean()
        share[run] = calibration[run].mean() / mean
        sigma[run] = np.hypot(sigma[run], normalized.false_extinction / mean)
    return ParticleProperties(
        scattering,
        backscatter,
        np.hypot(own_sigma, calibration),
        ratio * backscatter,
        np.hypot(sigma * backscatter, ratio * own_sigma),
        ratio,
        np.hypot(sigma, ratio * share),
        *particle_depolarization(normalized, overlap_transmission, feature),
    )
