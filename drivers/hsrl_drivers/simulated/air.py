"""The simulated site's clear air and sun. Deliberately independent of `hsrl_processing`."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

LATITUDE, LONGITUDE, ALTITUDE_M = 30.0, 122.1, 20.0
WAVELENGTH_M = 532.26e-9
MOLECULAR_DEPOLARIZATION = 0.0036

_BOLTZMANN = 1.380649e-23
_MOLECULE_KG = 4.8096e-26
_GROUND_K, _GROUND_PA, _LAPSE_K_PER_M, _TROPOPAUSE_M = 290.15, 101_200.0, 0.0063, 12_000.0


def temperature_and_pressure(height_m: Floats, wave_k: float = 0.0) -> tuple[Floats, Floats]:
    """K and Pa above the ground: a constant lapse rate under an isothermal stratosphere, in balance.

    `wave_k` is the amplitude of a wave in temperature, warm at the ground and again at the tropopause.
    """
    temperature = _GROUND_K - _LAPSE_K_PER_M * np.minimum(height_m, _TROPOPAUSE_M)
    kelvin_per_m = 9.80665 * _MOLECULE_KG / _BOLTZMANN
    pressure = _GROUND_PA * (temperature / _GROUND_K) ** (kelvin_per_m / _LAPSE_K_PER_M)
    pressure *= np.exp(-kelvin_per_m * (height_m - _TROPOPAUSE_M).clip(0) / temperature)
    return temperature + wave_k * np.cos(2 * math.pi * height_m / _TROPOPAUSE_M), pressure


def molecular_optics(height_m: Floats, wave_k: float = 0.0) -> tuple[Floats, Floats]:
    """Backscatter of the Cabannes line in 1/(m sr) and total extinction in 1/m, in proportion to density."""
    temperature, pressure = temperature_and_pressure(height_m, wave_k)
    density = pressure / 101_325 * 288.15 / temperature
    return 1.513e-6 * density, 1.316e-5 * density


def cabannes_lines(height_m: Floats, shift_hz: Floats, wave_k: float = 0.0) -> Floats:
    """The share of the molecular return at each of the evenly spaced shifts, one row for each height.

    A central Gaussian and two Brillouin side bands (Witschas 2011), with Sutherland's viscosity.
    """
    temperature, pressure = (column[:, None] for column in temperature_and_pressure(height_m, wave_k))
    viscosity = 1.458e-6 * temperature**1.5 / (temperature + 110.4)
    doppler = math.sqrt(2) * 4 * math.pi / WAVELENGTH_M * np.sqrt(_BOLTZMANN * temperature / _MOLECULE_KG)
    x, y = 2 * math.pi * shift_hz / doppler, pressure / (doppler * viscosity)
    weight = 0.18526 * np.exp(-1.31255 * y) + 0.07103 * np.exp(-18.26117 * y) + 0.74421
    centre_width = 0.70813 - 0.16366 * y**2 + 0.19132 * y**3 - 0.07217 * y**4
    side_width = 0.07845 * np.exp(-4.88663 * y) + 0.804 * np.exp(-0.15003 * y) - 0.45142
    side = 0.80893 - 0.30208 * 0.10898**y
    line = weight * np.exp(-0.5 * (x / centre_width) ** 2) / centre_width
    for offset in (-side, side):
        line += (1 - weight) / 2 * np.exp(-0.5 * ((x - offset) / side_width) ** 2) / side_width
    shares: Floats = line / line.sum(axis=1, keepdims=True)
    return shares


def solar_hour(unix_time: float) -> float:
    """Mean solar time at the site, 0 to 24."""
    return (unix_time / 3600 + LONGITUDE / 15) % 24


def sun_elevation_deg(unix_time: float) -> float:
    """sin h = sin(latitude) sin(declination) + cos(latitude) cos(declination) cos(hour angle)."""
    declination = math.radians(-23.44) * math.cos(2 * math.pi * (unix_time / 86400 + 10) / 365.2422)
    latitude, hour_angle = math.radians(LATITUDE), math.radians(15 * (solar_hour(unix_time) - 12))
    sine = math.sin(latitude) * math.sin(declination)
    sine += math.cos(latitude) * math.cos(declination) * math.cos(hour_angle)
    return math.degrees(math.asin(sine))


def zenith_radiance(unix_time: float) -> float:
    """Of the sky in W/(m^2 sr nm): it follows the sun's height, and falls tenfold in 2.5 degrees of dusk."""
    elevation = sun_elevation_deg(unix_time)
    day = 0.15 * math.sin(math.radians(max(elevation, 0.0)))
    return day + 0.003 * 10 ** (min(elevation, 0.0) / 2.5) + 1e-7
