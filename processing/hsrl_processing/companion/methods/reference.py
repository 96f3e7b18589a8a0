"""How far a reference range that was found, and not given, can be trusted to be free of particles."""

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.retrieval.fernald import reference_bins

_CLEANEST_AIR = 0.01
"""Particle over molecular backscatter at 532 nm in the cleanest air of the upper troposphere."""
_CLEANEST_AIR_EXPONENT = 3.0
"""That share grows with wavelength: molecules scatter as its inverse fourth power, particles as its first."""


def reference_doubt(
    range_m: Floats, scattering_ratio: Floats, reference_m: tuple[float, float], wavelength_nm: float
) -> float:
    """The relative one-sigma error of the total backscatter from aerosol that the reference may hold.

    The cleanest air is not quite clean, and no signal shows an even veil. An uneven one shows as a step in
    the scattering ratio between the two halves of the reference. If one half is clean, the mean is off by
    half of that step, which counts as far as it exceeds the noise.
    """
    ratio = scattering_ratio[reference_bins(range_m, reference_m, np.isfinite(scattering_ratio))]
    unseen = _CLEANEST_AIR * (wavelength_nm / 532) ** _CLEANEST_AIR_EXPONENT
    if ratio.size < 2:
        return float(unseen)
    lower, upper = np.array_split(ratio, 2)
    step_variance = lower.var() / lower.size + upper.var() / upper.size
    step_squared = max((lower.mean() - upper.mean()) ** 2 - step_variance, 0.0)
    return float(np.sqrt(unseen**2 + step_squared / 4))
