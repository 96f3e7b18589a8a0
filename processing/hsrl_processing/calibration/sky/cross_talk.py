"""Evidence of the polarization cross-talk: clean air depolarizes more than its molecules can."""

import math

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.calibration.sky.air_cells import THICKEST_HAZE, Cells
from hsrl_processing.calibration.sky.tracking import Observation

_HAZE_DEPOLARIZATION, _HAZE_DEPOLARIZATION_SIGMA = 0.03, 0.04
"""Background aerosol is nearly spherical."""
_AIR_DEPOLARIZATION_SIGMA = 0.0003
"""The depolarization of air depends this much on the filter and the temperature."""


def observe_cross_talk(cells: Cells, haze: Floats, haze_sigma: float) -> Observation | None:
    """`haze` is ln R in each cell.

    Dust or ice can only add to the depolarization, so the lowest cells count.
    """
    share = np.maximum(-np.expm1(-haze), 0.0)
    excess = cells.depolarization - _HAZE_DEPOLARIZATION * share
    bias = _HAZE_DEPOLARIZATION_SIGMA * np.hypot(share, haze_sigma)
    sigma = np.sqrt(cells.depolarization_variance + bias**2 + _AIR_DEPOLARIZATION_SIGMA**2)
    kept = (
        (haze < THICKEST_HAZE)
        & np.isfinite(excess + sigma)
        & (excess - 2 * sigma < np.fmin.reduce(excess + 2 * sigma))
    )
    if not kept.any():
        return None
    weight = sigma[kept] ** -2 / np.sum(sigma[kept] ** -2)
    ratio, noise = float(weight @ excess[kept]), math.sqrt(weight**2 @ cells.depolarization_variance[kept])
    return Observation(ratio / (1 + ratio), noise, math.hypot(weight @ bias[kept], _AIR_DEPOLARIZATION_SIGMA))
