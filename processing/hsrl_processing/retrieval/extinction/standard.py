"""The standard method: extinction is the slope of the smoothed optical depth (Xiao et al. 2020)."""

from dataclasses import replace

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.retrieval.extinction.savitzky_golay import extinction_blur_variance, standard_extinction
from hsrl_processing.retrieval.extinction.smoothed import SmoothedBlocks, on_smoothed_blocks
from hsrl_processing.retrieval.inversion import NormalizedSignals, OverlapTransmission
from hsrl_processing.retrieval.particles import ParticleProperties, Retrieved, from_lidar_ratio
from hsrl_processing.settings.processing import Processing


def _retrieve(run: SmoothedBlocks, settings: Processing) -> list[ParticleProperties]:
    windows = settings.standard
    extinction, sigma = standard_extinction(
        run.molecular,
        run.molecular_variance,
        run.clear_sky,
        run.numbers,
        run.smoothed[0].grid.bin_width_m,
        profiles=windows.profiles,
        bins=windows.bins,
        derivative_bins=windows.derivative_bins,
    )
    extinction[np.isnan(run.clear_sky)] = sigma[np.isnan(run.clear_sky)] = np.nan
    blur = extinction_blur_variance(
        extinction,
        run.raw_backscatter,
        run.raw_backscatter_variance,
        run.backscatter,
        windows.derivative_bins,
    )
    sigma = np.sqrt(sigma**2 + blur)
    return list(
        map(_from_extinction, run.smoothed, run.overlap_transmissions, run.feature, extinction, sigma)
    )


def _from_extinction(
    normalized: NormalizedSignals,
    overlap_transmission: OverlapTransmission,
    feature: Mask,
    extinction: Floats,
    sigma: Floats,
) -> ParticleProperties:
    """S = a_a / b_a in features."""
    particles = from_lidar_ratio(normalized, overlap_transmission, feature, extinction, sigma)
    backscatter = np.where(feature, particles.backscatter.value, np.nan)
    ratio = extinction / backscatter
    return replace(
        particles,
        extinction=Retrieved.with_noise(extinction, sigma),
        lidar_ratio=Retrieved.with_noise(
            ratio, np.hypot(sigma, ratio * particles.backscatter.random) / np.abs(backscatter)
        ),
    )


METHOD = on_smoothed_blocks(_retrieve)
