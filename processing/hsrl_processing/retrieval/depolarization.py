"""The linear depolarization ratio of the particles."""

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.retrieval.inversion import SMOOTHING_WIDTHS_M, NormalizedSignals, OverlapTransmission
from hsrl_processing.windows import adaptive_ratio

_DEPOLARIZATION_PRECISION = 0.02
"""Relative. The channels are smoothed until the ratio is this precise, or until they meet an edge."""
_FAINTEST_PARTICLES = 0.05
"""Of the air's return. It keeps one noisy bin from making the uncertainty infinite."""


def particle_depolarization(
    normalized: NormalizedSignals, overlap_transmission: OverlapTransmission, feature: Mask
) -> tuple[Floats, Floats]:
    """d_a = (perpendicular - E d_m / (1 + d_m)) / (parallel - E / (1 + d_m)) in features, and its noise."""
    ratio, sigma = np.full((2, feature.size), np.nan)
    if not normalized.polarized or not feature.any():
        return ratio, sigma
    found = np.flatnonzero(feature)
    span = slice(found[0], found[-1] + 1)
    air = np.where(feature, overlap_transmission.value, np.nan)[span] / (1 + normalized.air_depolarization)
    particles = normalized.parallel[span] - air
    ratio[span], variance = adaptive_ratio(
        (
            normalized.perpendicular[span] - normalized.air_depolarization * air,
            normalized.perpendicular_variance[span],
        ),
        (particles, normalized.parallel_variance[span]),
        map(normalized.grid.odd_bins, SMOOTHING_WIDTHS_M),
        _DEPOLARIZATION_PRECISION,
        normalized.correlation_bins,
    )
    lever = (
        (ratio[span] - normalized.air_depolarization) * air / np.fmax(particles, _FAINTEST_PARTICLES * air)
    )
    sigma[span] = np.sqrt(variance + lever**2 * overlap_transmission.relative_variance[span])
    return ratio, sigma
