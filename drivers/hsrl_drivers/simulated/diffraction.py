"""Small-angle multiple scattering, by Hankel transform. Deliberately independent of `hsrl_processing`.

Half of the particles' extinction alpha is diffracted into a Gaussian lobe of 1/e half-width
theta = wavelength / (pi radius). At the spatial frequency t / (rho r), where rho is half the field of view,
this multiplies the beam's transform at range r by exp(E), with

    E(t, r) = integral of alpha(r') exp(-(t theta (r - r') / (2 rho r))^2) dr'

The light in view is the integral of that transform times J1(t).
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from scipy.special import erf, j1

from hsrl_drivers.simulated.air import WAVELENGTH_M, Floats
from hsrl_drivers.simulated.receiver import BEAM_DIVERGENCE, Telescope
from hsrl_drivers.simulated.sky import Particles

_FREQUENCIES = 20 * np.linspace(0, 1, 29)[1:] ** 2
"""The t of the quadrature. They are closest near zero, where light that has spread far contributes."""
_TAPER = np.exp(-((_FREQUENCIES / 13) ** 6))
"""Ends the oscillating integral smoothly, which blurs the edge of the field stop a little."""
_SLAB_EDGES = np.concatenate([[0], np.geomspace(5e-4, 0.05, 18)[:-1], np.geomspace(0.05, 1, 25)])
"""Of the slabs in which alpha is averaged, as (r - r') / r."""
_OPAQUE = 50.0
"""No light returns from this optical depth. Limiting it keeps the exponential finite."""


def enhancement(parts: Iterable[Particles], range_m: Floats, telescopes: Sequence[Telescope]) -> Floats:
    """The return over that of single scattering, one row for each telescope."""
    bin_width_m = 2 * range_m[0]
    edges_m = np.arange(range_m.size + 1) * bin_width_m
    depths: dict[float, Floats] = {}
    for part in parts:
        if part.radius_m:
            depth = depths.setdefault(part.radius_m, np.zeros(range_m.size))
            depth[part.bins] += part.backscatter * part.lidar_ratio * bin_width_m
    first = min((int(np.argmax(depth > 0)) for depth in depths.values() if depth.any()), default=range_m.size)
    factors = np.ones((len(telescopes), range_m.size))
    if first == range_m.size:
        return factors
    slabs = np.empty((len(depths), _SLAB_EDGES.size - 1, range_m.size - first), np.float32)
    for rows, depth in zip(slabs, depths.values(), strict=True):
        cumulative = np.append(0, depth.cumsum())
        upper = np.interp(range_m[first:], edges_m, cumulative)
        for row, edge in zip(rows, _SLAB_EDGES[1:], strict=True):
            lower = np.interp(range_m[first:] * (1 - edge), edges_m, cumulative)
            row[:], upper = upper - lower, lower
    for factor, telescope in zip(factors, telescopes, strict=True):
        lobes = np.hstack([_lobe(radius, telescope.field_of_view) for radius in depths], dtype=np.float32)
        exponent = lobes @ slabs.reshape(lobes.shape[1], -1)
        beam = np.exp(-((_FREQUENCIES * BEAM_DIVERGENCE / telescope.field_of_view / 2) ** 2))
        weights = j1(_FREQUENCIES) * beam * _TAPER * np.sqrt(_FREQUENCIES)
        scattered = np.expm1(np.minimum(exponent, _OPAQUE, out=exponent), out=exponent)
        factor[first:] += np.maximum((weights / weights.sum()).astype(np.float32) @ scattered, 0)
    return factors


def added_depolarization(factor: Floats) -> Floats:
    """Of droplets, whose single scattering is the share ((1 - d) / (1 + d))^2 of the return (Hu et al. 2006).

    The relation was found for the return of a whole layer. Here it is applied to each bin.
    """
    root = np.sqrt(np.maximum(factor, 1.0))
    return np.asarray((root - 1) / (root + 1))


@lru_cache(maxsize=64)
def _lobe(radius_m: float, field_of_view: float) -> Floats:
    """The mean of the Gaussian in E over each slab, one row for each frequency."""
    scaled = np.outer(_FREQUENCIES * WAVELENGTH_M / (math.pi * radius_m) / field_of_view, _SLAB_EDGES)
    means: Floats = math.sqrt(math.pi) / 2 * np.diff(erf(scaled)) / np.diff(scaled)
    return means
