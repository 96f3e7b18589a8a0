"""Profiles of weather models in netCDF: Cloudnet's model files, and ERA5 on pressure levels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.foreign_netcdf import NetcdfVariable, open_netcdf, seconds_since_1970
from hsrl_processing.formats.hdf5 import reporting_damage
from hsrl_processing.formats.sounding.ascent import Ascent
from hsrl_processing.formats.sounding.levels import Levels, Place

_GRAVITY = 9.80665
"""In m/s2: geopotential over this is geopotential height."""
_MAX_VALUES = 5_000_000
"""Of one variable at one place: 15 years of ERA5's 37 levels, every hour."""
_SMALL_GRID_DEG = 2.0
"""The centre of a grid this wide is near enough to any site within it."""

_CLOUDNET = ("height", "pressure", "temperature")
_TIME = ("valid_time", "time")
_PRESSURE_LEVEL = ("pressure_level", "level", "isobaricInhPa", "plev")
_LATITUDE, _LONGITUDE = ("latitude", "lat"), ("longitude", "lon")
_ERA5_TEMPERATURE, _ERA5_GEOPOTENTIAL = ("t", "temperature"), ("z", "geopotential")

Variables = Mapping[str, NetcdfVariable]


@dataclass(frozen=True)
class _Request:
    path: Path
    changed_ns: int
    site: Place | None


def is_model(variables: Variables) -> bool:
    """An ERA5 file with only one of its two variables counts, so that the other is asked for."""
    if _is_cloudnet(variables):
        return True
    gridded = _find(variables, _PRESSURE_LEVEL) and _find(variables, _LATITUDE)
    return bool(gridded and _find(variables, (*_ERA5_TEMPERATURE, *_ERA5_GEOPOTENTIAL)))


def model_ascents(variables: Variables, path: Path, site: Place | None) -> Iterator[Ascent]:
    """One for each time of the file."""
    time = _require(variables, _TIME, path)
    seconds = seconds_since_1970(variables, time.name)
    if seconds is None or seconds.ndim > 1:
        raise FormatError(path, f"expected a list of times such as 'hours since ...' in {time.name}")
    request = _Request(path, path.stat().st_ctime_ns, site)
    for row, second in enumerate(seconds.ravel()):
        yield Ascent(path, datetime.fromtimestamp(round(second), UTC), partial(_levels, request, row))


def _levels(request: _Request, row: int) -> Levels:
    every = _all_times(request)
    return replace(
        every,
        altitude_m=every.altitude_m[row],
        pressure_hpa=every.pressure_hpa[row],
        temperature_k=every.temperature_k[row],
    )


@lru_cache(maxsize=2)
def _all_times(request: _Request) -> Levels:
    """Arrays by time and level. They are kept, since the next hour is usually in the same file."""
    path = request.path
    with open_netcdf(path) as variables, reporting_damage(path):
        return _cloudnet(variables) if _is_cloudnet(variables) else _era5(variables, path, request.site)


def _is_cloudnet(variables: Variables) -> bool:
    """Its heights, too, are by time and level, which tells it from a lidar's file that has a sounding."""
    dimensions = {variables[name].dimensions if name in variables else () for name in _CLOUDNET}
    return len(dimensions) == 1 and len(shared := dimensions.pop()) == 2 and "time" in shared


def _cloudnet(variables: Variables) -> Levels:
    """Heights count from the model's ground, which in hills is not the site's."""
    (level,) = set(variables["height"].dimensions) - {"time"}
    height, pressure, temperature = (_by_time_and_level(variables[n], "time", level, {}) for n in _CLOUDNET)
    latitude, longitude = (_find(variables, names) for names in (_LATITUDE, _LONGITUDE))
    place = Place(latitude.numbers().flat[0], longitude.numbers().flat[0]) if latitude and longitude else None
    for name, metres in (("sfc_height_amsl", 1.0), ("sfc_geopotential", 1 / _GRAVITY)):
        ground = variables[name].numbers() if name in variables else np.empty(0)
        if np.isfinite(ground).any():
            return Levels(height + metres * np.nanmedian(ground), pressure, temperature, place=place)
    return Levels(height, pressure, temperature, heights_from="ground", place=place)


def _era5(variables: Variables, path: Path, site: Place | None) -> Levels:
    """At the grid point nearest to the site."""
    time, level, latitude, longitude, temperature, geopotential = (
        _require(variables, names, path)
        for names in (_TIME, _PRESSURE_LEVEL, _LATITUDE, _LONGITUDE, _ERA5_TEMPERATURE, _ERA5_GEOPOTENTIAL)
    )
    north, east = latitude.numbers().ravel(), longitude.numbers().ravel()
    notes = []
    if site is None or site.latitude is None or site.longitude is None:
        row, column = len(north) // 2, len(east) // 2
        if max(np.ptp(north), np.ptp(np.unwrap(east, period=360))) > _SMALL_GRID_DEG:
            centre = f"{north[row]:g} N, {east[column]:g} E"
            notes.append(f"no position of the site was given, so the centre of the grid, {centre}, is used")
    else:
        row = int(np.nanargmin(abs(north - site.latitude)))
        column = int(np.nanargmin(abs((east - site.longitude + 180) % 360 - 180)))
    point = dict.fromkeys(latitude.dimensions, row) | dict.fromkeys(longitude.dimensions, column)
    along = (next(iter(axis.dimensions), "") for axis in (time, level))
    read = partial(_by_time_and_level, time=next(along), level=next(along), point=point)
    height = read(geopotential) / (1 if geopotential.units in ("m", "gpm") else _GRAVITY)
    pressure = np.broadcast_to(level.numbers(), height.shape)
    place = Place(north[row], east[column])
    return Levels(height, pressure, read(temperature), geopotential=True, place=place, notes=tuple(notes))


def _by_time_and_level(variable: NetcdfVariable, time: str, level: str, point: Mapping[str, int]) -> Floats:
    """Along any further dimension, the first entry that has a value counts.

    Older ERA5 files that reach into the last months have one, `expver`: final data, then preliminary ones.
    """
    sizes = dict(zip(variable.dimensions, variable.data.shape, strict=True))
    left = [name for name in sizes if name not in point]
    if level not in left or (time and time not in left):
        raise FormatError(variable.path, f"{variable.name} is not given by time and by level")
    if np.prod([sizes[name] for name in left], dtype=float) > _MAX_VALUES:
        raise FormatError(variable.path, f"{variable.name} has more than the limit of {_MAX_VALUES} values")
    at_point = variable.data[tuple(point.get(name, slice(None)) for name in sizes)]
    order = [left.index(name) for name in (time, level) if name]
    values = np.moveaxis(replace(variable, data=at_point).numbers(), order, range(len(order)))
    values = values.reshape(sizes.get(time, 1), sizes[level], -1)
    return np.take_along_axis(values, np.isfinite(values).argmax(axis=2, keepdims=True), axis=2)[..., 0]


def _find(variables: Variables, names: tuple[str, ...]) -> NetcdfVariable | None:
    return next((variables[name] for name in names if name in variables), None)


def _require(variables: Variables, names: tuple[str, ...], path: Path) -> NetcdfVariable:
    if found := _find(variables, names):
        return found
    raise FormatError(path, f"a model profile needs the variable {' or '.join(names[:2])}, and there is none")
