"""Soundings of the Atmospheric Radiation Measurement programme, in netCDF-3 or netCDF-4."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.foreign_netcdf import NetcdfVariable, seconds_since_1970
from hsrl_processing.formats.hdf5 import reporting_damage
from hsrl_processing.formats.sounding.ascent import Ascent
from hsrl_processing.formats.sounding.levels import MAX_LEVELS, Levels

_QUANTITIES = ("alt", "pres", "tdry")


def is_arm(variables: Mapping[str, NetcdfVariable]) -> bool:
    return variables.keys() >= set(_QUANTITIES)


def arm_ascent(variables: Mapping[str, NetcdfVariable], path: Path) -> Ascent:
    with reporting_damage(path):
        altitude, pressure, temperature = (_valid(variables[name]) for name in _QUANTITIES)
        if not len(altitude) == len(pressure) == len(temperature):
            raise FormatError(path, "alt, pres and tdry differ in length")
        return Ascent(path, _launch(variables), lambda: Levels(altitude, pressure, temperature))


def _valid(variable: NetcdfVariable) -> Floats:
    if variable.data.size > MAX_LEVELS:
        cause = f"{variable.name} claims {variable.data.size} levels; the limit is {MAX_LEVELS}"
        raise FormatError(variable.path, cause)
    values = variable.numbers().ravel()
    low, high = variable.attributes.get("valid_min", -np.inf), variable.attributes.get("valid_max", np.inf)
    return np.where((values < low) | (values > high), np.nan, values)


def _launch(variables: Mapping[str, NetcdfVariable]) -> datetime | None:
    """`base_time` comes last, because in newer files it is the midnight before."""
    for name in ("time_offset", "time", "base_time"):
        seconds = seconds_since_1970(variables, name)
        if seconds is not None and seconds.size:
            return datetime.fromtimestamp(float(seconds.min()), UTC)
    return None
