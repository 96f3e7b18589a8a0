"""Light that particles diffract forwards, and that stays in the telescope's view.

Distances across the beam are in radii of the field of view at the range that returns the light. A photon
that was diffracted a distance d before that range r is displaced by y = theta d / (rho r), where theta is the
lobe's 1/e half-width and rho is half the field of view.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.errors import HsrlError

_RATES = np.geomspace(2e-4, 12, 14)
"""The u of the sum of exp(-u x) that stands for the share in view, 1 - exp(-1 / x), from x = 0 to 10,000."""
_DISPLACEMENTS = np.concatenate([np.geomspace(0.3, 3, 9), np.geomspace(4.5, 100, 7)])
"""The y between which exp(-u y^2) is taken as linear. They are closest where light leaves the view."""
_RADIUS_STEP = 1.4
"""Radii within this factor are replaced by their mean. Each group of radii costs one pass over the bins."""
_CLEAR_AIR_STEP = 0.04
"""Behind a layer F fades smoothly. It is interpolated over this share of the distance from the layer."""
_CACHED_VALUES = 8000
"""Arrays of this size stay in the processor's cache, which makes the work on them twice as fast."""
_DEEPEST = 50.0
"""No light returns from this optical depth. Limiting it keeps the exponential finite."""


def multiple_scattering_factor(
    range_m: Floats,
    extinction: Floats,
    radius_m: Floats | float,
    field_of_view_mrad: float,
    divergence_mrad: float,
    wavelength_nm: float = 532.0,
) -> Floats:
    """The return with multiple scattering over the return with single scattering, in each bin.

    `range_m` holds the centres of evenly spaced bins, and `extinction` the particles' true extinction in 1/m.
    `radius_m` is their equivalent-area radius, for each bin or for all. Both angles are full angles, the
    divergence at 1/e. A bin scatters nothing forwards if its extinction or radius is NaN, or its radius is 0.

    The model is that of Hogan (2006): half of the extinction alpha goes into a Gaussian lobe of half-width
    theta = wavelength / (pi radius), on the way out and on the way back. A Gaussian beam of squared width x
    has the share g(x) = 1 - exp(-1 / x) in view, and each scattering adds y^2 to x. With g written as
    sum_k w_k exp(-u_k x), all orders of scattering add up in closed form:

        F(r) = sum_k w_k exp(-u_k x0 + integral_0^r alpha(r') exp(-u_k y^2) dr') / g(x0)
        y = theta(r') (r - r') / (rho r),   x0 = (divergence / field of view)^2

    F lies between 1 and exp(optical depth), and holds for particles' and molecules' backscatter alike.
    Scattering by wide angles, which matters deep in water cloud, is left out.

    >>> range_m = np.arange(7.5, 12_000, 15)
    >>> cirrus = np.where((range_m > 9000) & (range_m < 10_500), 0.5 / 1500, 0.0)
    >>> factor = multiple_scattering_factor(range_m, cirrus, 50e-6, 0.36, 0.1)
    >>> print(factor[[599, 699, 799]].round(2))  # below the cloud, at its top, and 1.5 km above it
    [1.   1.29 1.05]
    """
    if field_of_view_mrad <= 0 or divergence_mrad < 0:
        raise HsrlError("the field of view must be positive, and the divergence must not be negative")
    steps = range_m[1:] - range_m[:-1]
    if not steps.size or steps[0] <= 0 or range_m[0] <= 0 or steps.max() - steps.min() > 1e-3 * steps[0]:
        raise HsrlError("multiple scattering needs two or more evenly spaced bins at positive, rising ranges")
    weights, lobes = _expansion()
    groups = list(_by_radius(extinction, radius_m))
    if not groups:
        return np.ones(range_m.size)
    targets = _targets(np.any([group for _, group in groups], axis=0))
    ramps = np.zeros((_DISPLACEMENTS.size, targets.size))
    for radius, group in groups:
        lobe_mrad = 1e-6 * wavelength_nm / (np.pi * radius)
        first = targets.searchsorted((group != 0).argmax())
        unit_bins = range_m[targets[first:]] * (field_of_view_mrad / 2 / lobe_mrad / steps[0])
        _add_ramp_integrals(ramps[:, first:], group * steps[0], targets[first:], unit_bins)
    unscattered = weights * np.exp(-_RATES * (divergence_mrad / field_of_view_mrad) ** 2)
    exponents = lobes @ ramps
    scattered = np.expm1(np.minimum(exponents, _DEEPEST, out=exponents), out=exponents)
    gained = unscattered @ scattered / unscattered.sum()
    return np.asarray(1 + np.interp(range_m, range_m[targets], gained, left=0.0))


def _targets(scatters: Mask) -> NDArray[np.intp]:
    """The bins at which F is computed: all that scatter, and ever fewer in the clear air behind them."""
    bins = np.arange(scatters.size)
    last = np.maximum.accumulate(np.where(scatters, bins, -1))
    step = np.log1p(bins - last) // _CLEAR_AIR_STEP
    return np.flatnonzero((last >= 0) & (scatters | np.append(scatters[1:] | (step[1:] > step[:-1]), True)))


def _by_radius(extinction: Floats, radius_m: Floats | float) -> Iterator[tuple[float, Floats]]:
    """The mean radius and the extinction of each group of bins with similar radii."""
    radii = radius_m + np.zeros(extinction.shape)
    left = np.isfinite(extinction) & (extinction != 0) & np.isfinite(radii) & (radii > 0)
    while left.any():
        members = left & (radii * _RADIUS_STEP >= radii[left].max())
        left &= ~members
        weight = abs(extinction[members])
        yield float(radii[members] @ weight / weight.sum()), np.where(members, extinction, 0.0)


def _add_ramp_integrals(ramps: Floats, depth: Floats, targets: NDArray[np.intp], unit_bins: Floats) -> None:
    """Add the integral of alpha max(Y - y, 0) up to each target bin, in a row for each Y of _DISPLACEMENTS.

    `depth` is each bin's optical depth, and `unit_bins` the distance at which y is 1. Integrating twice by
    parts leaves the second integral of alpha, which is a parabola within each bin.
    """
    half = depth / 2
    to_centre = depth.cumsum() - half
    once, twice = to_centre - half, to_centre.cumsum() - to_centre
    centres, here = targets + 0.5, (twice + once / 2 + half / 4)[targets]
    at_a_time = max(_CACHED_VALUES // targets.size, 1)
    for first in range(0, _DISPLACEMENTS.size, at_a_time):
        rows = slice(first, first + at_a_time)
        displacement = _DISPLACEMENTS[rows, None]
        position = np.maximum(centres - displacement * unit_bins, 0.0)
        index = position.astype(np.intp)
        part = position - index
        behind = twice[index] + part * (once[index] + part * half[index])
        ramps[rows] += (behind - here) / unit_bins + displacement * to_centre[targets]


@cache
def _expansion() -> tuple[Floats, Floats]:
    """Least-squares fits: the w_k of g(x), and each exp(-u_k y^2) as a sum of ramps max(Y - y, 0)."""
    x = np.geomspace(1e-3, 1e4, 400)[:, None]
    weights = np.linalg.lstsq(np.exp(-x * _RATES) / -np.expm1(-1 / x), np.ones(x.size), rcond=None)[0]
    y = np.geomspace(1e-3, _DISPLACEMENTS[-1], 1000)[:, None]
    lobes = np.linalg.lstsq(np.maximum(_DISPLACEMENTS - y, 0), np.exp(-(y**2) * _RATES), rcond=None)[0]
    return weights.astype(np.float64), lobes.T.astype(np.float64)
