"""Puts plain arrays into the form that the pipeline's overlap and extinction methods take."""

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.retrieval.inversion import NormalizedSignals

_AIR_BACKSCATTER = 1e-6
"""In 1/(m sr). Any value will do, since it only converts a backscatter to a scattering ratio and back."""


def as_normalized(grid: RangeGrid, signal: Floats, variance: Floats) -> NormalizedSignals:
    """With `signal` as the parallel and the molecular channel, white noise, and no background."""
    zeros, variance = np.zeros(grid.bins), np.broadcast_to(variance, grid.bins)
    return NormalizedSignals(
        grid=grid,
        air_backscatter=zeros + _AIR_BACKSCATTER,
        parallel=signal,
        parallel_variance=variance,
        perpendicular=zeros,
        perpendicular_variance=zeros,
        molecular=signal,
        molecular_variance=variance,
        molecular_unit=zeros + 1,
        background_sigma=0.0,
        shot_noise=0.0,
        correlation_bins=1.0,
        polarized=False,
        air_depolarization=0.0,
    )
