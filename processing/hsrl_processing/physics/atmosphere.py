"""Pressure and temperature by altitude, from a sounding or the 1976 standard atmosphere."""

from dataclasses import dataclass

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.physics import molecular
from hsrl_processing.station import Sounding

STANDARD_ATMOSPHERE = "US Standard Atmosphere 1976"
ZERO_CELSIUS_K = 273.15

HAZE_LIDAR_RATIO = 50.0
"""In sr, at 532 nm: typical of faint aerosol in the free troposphere and above (Kim et al. 2018)."""

_EARTH_RADIUS_M = 6356766.0
"""The value with which the standard defines geopotential height."""
_HYDROSTATIC_K_PER_M = 9.80665 * 28.9644 / 8314.32  # g M / R
# The standard's layers by geopotential height. Its first is continued below the sea, and its last, which
# ends where the air no longer returns any light, is held isothermal.
_LAYER_BASE_M = np.array([0.0, 11000, 20000, 32000, 47000, 51000, 71000, 84852])
_LAYER_GRADIENT_K_PER_M = np.array([-6.5, 0, 1, 2.8, 0, -2.8, -2, 0]) / 1000
_LAYER_BASE_K = np.array([288.15, 216.65, 216.65, 228.65, 270.65, 270.65, 214.65, 186.946])
_LAYER_BASE_PA = np.array([101325.0, 22632.06, 5474.889, 868.0187, 110.9063, 66.93887, 3.956420, 0.3733836])

_ANOMALY_SCALE_M = 5000.0
"""Beyond a sounding's end, its departure from the standard temperature fades over this distance."""
_EXTENSION_STEP_M = 100.0
"""The spacing of the levels that extend a sounding. The temperature is nearly linear over it."""


@dataclass(frozen=True, eq=False)
class Air:
    """The molecular atmosphere by range bin."""

    temperature_k: Floats
    pressure_pa: Floats
    backscatter: Floats
    """Of both polarizations, in 1/(m sr)."""
    extinction: Floats
    depolarization: float


def standard_atmosphere(altitude_m: Floats) -> tuple[Floats, Floats]:
    """Pressure in Pa and temperature in K at geometric altitudes above sea level (NOAA, NASA, USAF 1976)."""
    height = _geopotential(altitude_m)
    layer = np.maximum(np.searchsorted(_LAYER_BASE_M, height, side="right") - 1, 0)
    rise = height - _LAYER_BASE_M[layer]
    gradient = _LAYER_GRADIENT_K_PER_M[layer]
    base_k = _LAYER_BASE_K[layer]
    temperature = base_k + gradient * rise
    isothermal = gradient == 0
    path_over_temperature = np.where(
        isothermal, rise / base_k, np.log(temperature / base_k) / np.where(isothermal, 1.0, gradient)
    )
    return _LAYER_BASE_PA[layer] * np.exp(-_HYDROSTATIC_K_PER_M * path_over_temperature), temperature


def pressure_and_temperature(altitude_m: Floats, sounding: Sounding | None) -> tuple[Floats, Floats]:
    """Pa and K: between a sounding's levels, temperature and the logarithm of pressure are linear.

    Beyond either end the temperature joins the standard atmosphere without a step, which would pass for
    a layer, and the pressure stays hydrostatic.
    """
    if sounding is None:
        return standard_atmosphere(altitude_m)
    levels = np.stack([sounding.altitude_m, np.log(sounding.pressure_pa), sounding.temperature_k])
    below = _extension(levels[:, 0], min(altitude_m.min(), levels[0, 0]))
    above = _extension(levels[:, -1], max(altitude_m.max(), levels[0, -1]))
    altitude, log_pressure, temperature = np.hstack([below[:, ::-1], levels, above])
    return np.exp(np.interp(altitude_m, altitude, log_pressure)), np.interp(altitude_m, altitude, temperature)


def molecular_air(
    altitude_m: Floats,
    sounding: Sounding | None,
    wavelength_nm: float = 532.0,
    spectrum: molecular.Spectrum = "cabannes",
) -> Air:
    """The state and the scattering of the air at altitudes above sea level."""
    pressure, temperature = pressure_and_temperature(altitude_m, sounding)
    return Air(
        temperature_k=temperature,
        pressure_pa=pressure,
        backscatter=molecular.backscatter(wavelength_nm, pressure, temperature, spectrum),
        extinction=molecular.extinction(wavelength_nm, pressure, temperature),
        depolarization=molecular.depolarization(wavelength_nm, spectrum),
    )


def geometric_altitude(geopotential_m: Floats) -> Floats:
    """z = R H / (R - H) for the geopotential height H, in m (NOAA, NASA, USAF 1976)."""
    return _EARTH_RADIUS_M * geopotential_m / (_EARTH_RADIUS_M - geopotential_m)


def _extension(end: Floats, reach_m: float) -> Floats:
    """Levels (altitude, log pressure, temperature) from beyond a sounding's `end` to past `reach_m`."""
    end_m, end_log_pressure, end_k = end
    steps = np.arange(np.ceil(abs(reach_m - end_m) / _EXTENSION_STEP_M) + 1)
    altitude = end_m + np.sign(reach_m - end_m) * _EXTENSION_STEP_M * steps
    _, standard_k = standard_atmosphere(altitude)
    temperature = standard_k + (end_k - standard_k[0]) * np.exp(-abs(altitude - end_m) / _ANOMALY_SCALE_M)
    path_over_temperature = 2 * np.diff(_geopotential(altitude)) / (temperature[1:] + temperature[:-1])
    log_pressure = end_log_pressure - _HYDROSTATIC_K_PER_M * np.cumsum(path_over_temperature)
    return np.stack([altitude[1:], log_pressure, temperature[1:]])


def _geopotential(altitude_m: Floats) -> Floats:
    return _EARTH_RADIUS_M * altitude_m / (_EARTH_RADIUS_M + altitude_m)


def molecular_return(range_m: Floats, air: Air) -> Floats:
    """b_m exp(-2 tau_m) / r^2: the signal from air without particles, but for a constant and overlap."""
    return air.backscatter * np.exp(-2 * molecular.optical_depth(air.extinction, range_m)) / range_m**2
