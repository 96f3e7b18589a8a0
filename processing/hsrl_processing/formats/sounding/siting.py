"""Checks a sounding against the site: where it was taken, and from where its heights count.

Heights above ground that pass for altitudes make the air too thin, by 1.2 % for every 100 m of the site's
altitude. The lowest level's pressure tells the two apart, as far as the weather allows.
"""

import math
from dataclasses import replace

import numpy as np

from hsrl_processing.formats.sounding.levels import Levels, Place
from hsrl_processing.physics.atmosphere import standard_atmosphere

_EARTH_RADIUS_KM = 6371.0
_FAR_KM = 300.0
"""About the spacing of the radiosonde network, beyond which the air is another air mass."""

_WEATHER_M, _WEATHER_PER_M = 85.0, 0.04
"""One sigma of the altitude of a given pressure: 10 hPa at sea level, and 10 K in the air below it."""
_USUAL_SIGMAS, _STORM_SIGMAS, _IMPOSSIBLE_SIGMAS = 2.5, 6.0, 8.0
"""At sea level these are 988, 953 and 934 hPa."""
_IMPOSSIBLE_AT_ANY_SITE_M = 1500.0
"""Where the site's altitude is not known, a smaller misfit is only a warning."""
_HIGHEST_CHECKED_M = 5000.0
_LEAST_SITE_ALTITUDE_M = 30.0
"""Below this, heights above ground and above sea level differ by less than 0.4 % in density."""
_SCREEN_HEIGHT_M = 2.5
"""A table of heights above ground starts at 0 m, or at the 2 m of the station's thermometer."""
_STANDARD_HPA = (1013.0, 1013.3)
"""A table that starts within these at 0 m is a model atmosphere, which counts from sea level."""
_HOW_TO_SETTLE = "title the column height_agl if they count from the ground, or height_asl if from sea level"


def fitted_to_site(levels: Levels, site: Place | None) -> Levels:
    """With heights above sea level, and notes of any doubt. Raises ValueError if they cannot be had."""
    if site and levels.place and (km := distance_km(site, levels.place)) > _FAR_KM:
        where = f"{levels.place.latitude:.2f} N, {levels.place.longitude:.2f} E"
        levels = levels.noting(f"the profile is for {where}, which is {km:.0f} km from the site")
    ground_m = site.altitude_m if site else None
    if levels.heights_from == "ground":
        if site is None:
            return levels
        if ground_m is None:
            raise ValueError("its heights count from the ground, so the lidar's altitude must be given")
        levels = _raised(levels, ground_m)
    elif levels.heights_from is None and ground_m is not None:
        levels = _with_ground_settled(levels, ground_m)
    return _with_pressure_checked(levels, site_known=ground_m is not None)


def distance_km(one: Place, other: Place) -> float:
    """Along the great circle; NaN if a position is not known."""
    angles = np.array([one.latitude, other.latitude, one.longitude, other.longitude], dtype=np.float64)
    north, other_north, east, other_east = np.radians(angles)
    cosine = np.sin(north) * np.sin(other_north) + np.cos(north) * np.cos(other_north) * np.cos(
        east - other_east
    )
    return _EARTH_RADIUS_KM * math.acos(np.clip(cosine, -1, 1))


def _with_ground_settled(levels: Levels, ground_m: float) -> Levels:
    """For a table that does not say from where its heights count."""
    lowest_m, lowest_hpa = levels.altitude_m[0], levels.pressure_hpa[0]
    as_given, if_raised = abs(_sigmas(levels)), abs(_sigmas(_raised(levels, ground_m)))
    is_standard = _STANDARD_HPA[0] <= lowest_hpa <= _STANDARD_HPA[1]
    if ground_m < _LEAST_SITE_ALTITUDE_M or if_raised > _STORM_SIGMAS or is_standard:
        return levels
    at_zero = abs(lowest_m) <= _SCREEN_HEIGHT_M
    start = f"it starts at {lowest_m:g} m with {lowest_hpa:g} hPa, and the site is at {ground_m:g} m"
    if (as_given > _STORM_SIGMAS and if_raised < _USUAL_SIGMAS) or (at_zero and as_given > if_raised + 1):
        return _raised(levels, ground_m).noting(
            f"{start}, so its heights were taken as above ground and raised; to confirm or prevent that, "
            + _HOW_TO_SETTLE
        )
    below_site = lowest_m < ground_m - _LEAST_SITE_ALTITUDE_M
    if (at_zero and if_raised < _USUAL_SIGMAS) or (below_site and as_given > max(if_raised, _USUAL_SIGMAS)):
        return levels.noting(f"{start}. Its heights were taken as above sea level; {_HOW_TO_SETTLE}")
    return levels


def _with_pressure_checked(levels: Levels, *, site_known: bool) -> Levels:
    lowest_m, sigmas = levels.altitude_m[0], abs(_sigmas(levels))
    if lowest_m > _HIGHEST_CHECKED_M or sigmas <= _STORM_SIGMAS:
        return levels
    misfit = f"a pressure of {levels.pressure_hpa[0]:g} hPa does not fit {lowest_m:g} m above sea level"
    misfit += f"; check the heights, and {_HOW_TO_SETTLE}" if levels.heights_from is None else ""
    if abs(_misfit_m(levels)) > _IMPOSSIBLE_AT_ANY_SITE_M or (site_known and sigmas > _IMPOSSIBLE_SIGMAS):
        raise ValueError(misfit)
    return levels.noting(misfit)


def _raised(levels: Levels, ground_m: float) -> Levels:
    return replace(levels, altitude_m=levels.altitude_m + ground_m, heights_from="sea", raised_m=ground_m)


def _misfit_m(levels: Levels) -> float:
    """The standard atmosphere's altitude of the lowest level's pressure, less that level's own."""
    altitude_m = np.arange(50_000.0, -5000, -100)
    pressure_pa, _ = standard_atmosphere(altitude_m)
    return float(np.interp(100 * levels.pressure_hpa[0], pressure_pa, altitude_m) - levels.altitude_m[0])


def _sigmas(levels: Levels) -> float:
    return _misfit_m(levels) / math.hypot(_WEATHER_M, _WEATHER_PER_M * levels.altitude_m[0])
