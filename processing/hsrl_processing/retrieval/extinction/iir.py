"""Iterative image reconstruction (IIR) of the lidar ratio, as an extinction method (Xiao et al. 2020)."""

import numpy as np

from hsrl_processing.retrieval.extinction.iir_image import iir_lidar_ratio
from hsrl_processing.retrieval.extinction.iir_window import BOUNDS_SR
from hsrl_processing.retrieval.extinction.parameters import LIDAR_RATIO_SPREAD
from hsrl_processing.retrieval.extinction.smoothed import SmoothedBlocks, on_smoothed_blocks
from hsrl_processing.retrieval.particles import ParticleProperties, from_lidar_ratio
from hsrl_processing.settings.processing import Processing

_AT_BOUND_SR = 0.5
"""A lidar ratio this near to a bound of the fit was held there. The data wanted some other value."""


def _retrieve(run: SmoothedBlocks, settings: Processing) -> list[ParticleProperties]:
    poisson = settings.iir.likelihood == "poisson"
    fit = iir_lidar_ratio(
        run.molecular,
        run.molecular_variance,
        run.clear_sky,
        run.backscatter,
        run.feature & np.isfinite(run.clear_sky),
        run.numbers,
        run.smoothed[0].grid.bin_width_m,
        profiles=settings.standard.profiles,
        regularization=settings.iir.regularization,
        shot_noise=np.array([row.normalized.shot_noise for row in run.rows]) if poisson else None,
    )
    lowest, highest = BOUNDS_SR
    bounded = (fit.lidar_ratio < lowest + _AT_BOUND_SR) | (fit.lidar_ratio > highest - _AT_BOUND_SR)
    sigma = np.where(bounded, np.maximum(fit.uncertainty, LIDAR_RATIO_SPREAD), fit.uncertainty)
    return list(
        map(from_lidar_ratio, run.smoothed, run.overlap_transmissions, run.feature, fit.lidar_ratio, sigma)
    )


METHOD = on_smoothed_blocks(_retrieve)
