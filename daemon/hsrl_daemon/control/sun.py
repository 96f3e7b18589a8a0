"""The angle between the sun and the beam."""

import math
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

_J2000 = datetime(2000, 1, 1, 12, tzinfo=UTC)


class Direction(NamedTuple):
    zenith_deg: float
    azimuth_deg: float
    """Clockwise from north."""


def sun_direction(time: datetime, latitude_deg: float, longitude_deg: float) -> Direction:
    """The Astronomical Almanac's short formulae: good to 0.01 degrees until 2050, without refraction."""
    days = (time - _J2000) / timedelta(days=1)
    anomaly = math.radians(357.528 + 0.9856003 * days)
    ecliptic = math.radians(
        280.460 + 0.9856474 * days + 1.915 * math.sin(anomaly) + 0.020 * math.sin(2 * anomaly)
    )
    obliquity = math.radians(23.439 - 4e-7 * days)
    right_ascension = math.atan2(math.cos(obliquity) * math.sin(ecliptic), math.cos(ecliptic))
    declination = math.asin(math.sin(obliquity) * math.sin(ecliptic))
    hour_angle = math.radians(280.46061837 + 360.98564736629 * days + longitude_deg) - right_ascension

    latitude = math.radians(latitude_deg)
    meridian, polar = math.cos(declination) * math.cos(hour_angle), math.sin(declination)
    east = -math.cos(declination) * math.sin(hour_angle)
    north = polar * math.cos(latitude) - meridian * math.sin(latitude)
    up = polar * math.sin(latitude) + meridian * math.cos(latitude)
    zenith, azimuth = math.atan2(math.hypot(east, north), up), math.atan2(east, north)
    return Direction(math.degrees(zenith), math.degrees(azimuth) % 360)


def separation_deg(first: Direction, second: Direction) -> float:
    a, b = math.radians(first.zenith_deg), math.radians(second.zenith_deg)
    across = math.cos(math.radians(first.azimuth_deg - second.azimuth_deg))
    return math.degrees(math.acos(min(math.cos(a) * math.cos(b) + math.sin(a) * math.sin(b) * across, 1.0)))
