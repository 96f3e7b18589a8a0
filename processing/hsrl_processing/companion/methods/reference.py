"""How far a reference range that was found, and not given, can be trusted to be free of particles."""

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.retrieval.fernald import middle_by_weight, reference_bins, reference_weight

_CLEANEST_AIR = 0.01
"""Particle over molecular backscatter at 532 nm in the cleanest air of the upper troposphere."""
_CLEANEST_AIR_EXPONENT = 3.0
"""That share grows with wavelength: molecules scatter as its inverse fourth power, particles as its first."""


def reference_doubt(
    range_m: Floats,
    total_backscatter: Floats,
    molecular_backscatter: Floats,
    reference_m: tuple[float, float],
    wavelength_nm: float,
) -> float:
    """The relative one-sigma error of the total backscatter from aerosol that the reference may hold.

    The cleanest air is not quite clean, and no signal shows an even veil. An uneven one shows as a step in
    the scattering ratio between the two parts of the reference that each give half of its signal. If one part
    is clean, the mean is off by half of that step, which counts as far as it exceeds the noise.
    """
    inside = reference_bins(range_m, reference_m, np.isfinite(total_backscatter))
    ratio = total_backscatter[inside] / molecular_backscatter[inside]
    weight = molecular_backscatter[inside] * reference_weight(range_m[inside])
    unseen = _CLEANEST_AIR * (wavelength_nm / 532) ** _CLEANEST_AIR_EXPONENT
    if ratio.size < 2:
        return float(unseen)
    middle = max(middle_by_weight(weight), 1)
    lower, lower_variance = _weighted_mean(ratio[:middle], weight[:middle])
    upper, upper_variance = _weighted_mean(ratio[middle:], weight[middle:])
    step_squared = max((lower - upper) ** 2 - lower_variance - upper_variance, 0.0)
    return float(np.sqrt(unseen**2 + step_squared / 4))


def _weighted_mean(values: Floats, weight: Floats) -> tuple[float, float]:
    """The mean, and its variance from the scatter about it."""
    share = weight / weight.sum()
    mean = float(share @ values)
    return mean, float(np.sum((share * (values - mean)) ** 2))
