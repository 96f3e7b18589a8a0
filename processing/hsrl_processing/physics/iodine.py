"""What the iodine filter passes of the light that molecules and particles scatter."""

import numpy as np
from numpy.polynomial import chebyshev

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import ConfigError
from hsrl_processing.physics.molecular import BOLTZMANN
from hsrl_processing.station import IodineScan

WAVELENGTH_NM = 532.0
NEIGHBOUR_GHZ, SECOND_NEIGHBOUR_GHZ = -5.024, -6.764
"""The two weak lines below line 1109, from its darkest point. The University of Wisconsin's table (after
Forkey et al. 1997) has them at -5.04 and -6.78 GHz, and the darkest point at -0.016 GHz."""

_MOLECULE_KG = 28.9644 * 1.66053907e-27
"""The mean mass of a molecule of dry air."""
_FREQUENCY_STEP_HZ = 5e6
_FREQUENCY_HZ = np.arange(-6e9, 6.001e9, _FREQUENCY_STEP_HZ, dtype=np.float64)
"""The grid of the integral. It resolves the flanks of an iodine line, and holds all of the air's line."""
_TYPICAL_HALF_WIDTH_HZ = 0.85e9
"""Line 1109 is usually opaque this far on both sides of its centre."""
LEAST_REACH_HZ = 2.5e9
"""A scan that stops here on both sides misses 1 % of the line at sea level."""
_DEGREES = (3, 9)
"""Of the polynomial in temperature and in the collision parameter that stands in for the integral."""


def cabannes_line(
    frequency_hz: Floats, pressure_pa: Floats, temperature_k: Floats, wavelength_nm: float = WAVELENGTH_NM
) -> Floats:
    """The backscattered Cabannes-Brillouin line by level and by frequency from the laser's, in 1/Hz.

    Three Gaussians in x = 2 pi f / (sqrt(2) k v), whose weights and widths depend on the collision
    parameter y = p / (sqrt(2) k v viscosity); k = 4 pi / lambda and v = sqrt(kB T / m) (Witschas 2011).
    """
    width_hz = _doppler_width_hz(temperature_k, wavelength_nm)
    return _line(frequency_hz, width_hz, _collision_parameter(pressure_pa, temperature_k, width_hz))


def molecular_transmittance(scan: IodineScan, pressure_pa: Floats, temperature_k: Floats) -> Floats:
    """T_m by level: the integral of the scan times the Cabannes-Brillouin line.

    The integral is smooth in the line's two parameters, so it is taken at forty Chebyshev nodes and
    interpolated, to about 1e-5. Beyond the scan's ends the transmission is taken to stay as it is there.
    """
    first, last = scan.frequency_hz[[0, -1]]
    if first > -LEAST_REACH_HZ or last < LEAST_REACH_HZ:
        raise ConfigError(
            f"calibration.iodine_scan: the scan runs from {first / 1e9:.3g} to {last / 1e9:.3g} GHz; expected"
            f" at least {LEAST_REACH_HZ / 1e9:g} GHz on either side of the laser, to cover the air's line"
        )
    transmission = np.interp(_FREQUENCY_HZ, scan.frequency_hz, scan.transmission)
    width_hz = _doppler_width_hz(temperature_k, WAVELENGTH_NM)
    width, width_nodes = _interpolation(width_hz, _DEGREES[0])
    y, y_nodes = _interpolation(_collision_parameter(pressure_pa, temperature_k, width_hz), _DEGREES[1])
    lines = _line(_FREQUENCY_HZ, *np.meshgrid(width_nodes, y_nodes, indexing="ij"))
    at_nodes = lines @ transmission * _FREQUENCY_STEP_HZ
    return np.asarray(np.sum(width @ at_nodes * y, axis=-1))


def typical_height_dependence(pressure_pa: Floats, temperature_k: Floats) -> Floats:
    """ln T_m by level, but for a constant, of a filter with the usual width of line 1109."""
    transmission = np.where(np.abs(_FREQUENCY_HZ) < _TYPICAL_HALF_WIDTH_HZ, 0.0, 1.0)
    return np.log(
        molecular_transmittance(IodineScan(_FREQUENCY_HZ, transmission), pressure_pa, temperature_k)
    )


def aerosol_transmittance(scan: IodineScan) -> float:
    """T_a: particles move too slowly to broaden the laser's line, so it is the scan at zero offset."""
    return max(float(np.interp(0.0, scan.frequency_hz, scan.transmission)), 0.0)


def _interpolation(values: Floats, degree: int) -> tuple[Floats, Floats]:
    """The weights that interpolate each of `values` between Chebyshev nodes, and those nodes."""
    centre = (np.max(values) + np.min(values)) / 2
    half_span = np.ptp(values) / 2 + 1e-6 * centre
    nodes = chebyshev.chebpts1(degree + 1)
    basis = chebyshev.chebvander((values - centre) / half_span, degree)
    return basis @ np.linalg.inv(chebyshev.chebvander(nodes, degree)), centre + half_span * nodes


def _doppler_width_hz(temperature_k: Floats, wavelength_nm: float) -> Floats:
    """The frequency at which x = 1."""
    return np.asarray(2 * np.sqrt(2 * BOLTZMANN * temperature_k / _MOLECULE_KG) / (wavelength_nm * 1e-9))


def _collision_parameter(pressure_pa: Floats, temperature_k: Floats, width_hz: Floats) -> Floats:
    viscosity = 1.458e-6 * temperature_k**1.5 / (temperature_k + 110.4)  # Sutherland's law
    return pressure_pa / (2 * np.pi * width_hz * viscosity)


def _line(frequency_hz: Floats, width_hz: Floats, collision_parameter: Floats) -> Floats:
    width, y = np.expand_dims(width_hz, -1), np.expand_dims(collision_parameter, -1)
    x = frequency_hz / width
    weight = 0.18526 * np.exp(-1.31255 * y) + 0.07103 * np.exp(-18.26117 * y) + 0.74421
    centre_width = 0.70813 - 0.16366 * y**2 + 0.19132 * y**3 - 0.07217 * y**4
    side_width = 0.07845 * np.exp(-4.88663 * y) + 0.804 * np.exp(-0.15003 * y) - 0.45142
    shift = 0.80893 - 0.30208 * 0.10898**y
    sides = _gaussian(x - shift, side_width) + _gaussian(x + shift, side_width)
    return (weight * _gaussian(x, centre_width) + (1 - weight) / 2 * sides) / width


def _gaussian(x: Floats, sigma: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * (x / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma))
