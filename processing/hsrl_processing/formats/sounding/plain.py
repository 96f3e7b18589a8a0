"""Soundings as tables with named columns, which Wyoming's CSV files are too."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache, partial
from itertools import pairwise
from typing import Literal

import numpy as np

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.sounding.ascent import Ascent
from hsrl_processing.formats.sounding.levels import FILL_VALUE, MAX_LEVELS, Levels
from hsrl_processing.formats.table import Table, TableColumn
from hsrl_processing.formats.table.times import has_dates, parse_time, read_times

_GEOPOTENTIAL = ("geopotential_height", "hght", "gph", "geopotential_altitude", "geopot", "geopotheight")
_HEIGHT = ("altitude", "height", "alt", "geometric_height", "geometric_altitude", "gpsheight", "gps_height")
_SEA = ("msl", "amsl", "asl", "a_s_l", "above_sea_level", "above_mean_sea_level")
_GROUND = ("agl", "a_g_l", "above_ground", "above_ground_level")
_ALTITUDE = (
    *_HEIGHT,
    *(f"{name}{gap}{sea}" for name in (*_HEIGHT, "hgt", "z") for gap in ("_", "", "_m_") for sea in _SEA),
    *(*_GEOPOTENTIAL, "hgt", "z", "h"),
    *(
        f"{name}{gap}{end}"
        for name in (*_HEIGHT, "hgt", "z", "h")
        for gap in ("_", "", "_m_")
        for end in _GROUND
    ),
)
_PRESSURE = ("pressure", "pres", "p", "press", "air_pressure")
_TEMPERATURE = ("temperature", "temp", "t", "tdry", "air_temperature", "air_temp")
_LAUNCH = re.compile(
    r"[#\s\"]*(?:(?:balloon |sonde )?(?:release|launch)[ _](?:date and time|date|time))"
    r"(?: \(?utc\)?)?[\s:=,;\"]+(\d.*?)[\s,;\"]*",
    re.IGNORECASE,
)
"""As Vaisala's and other sounding software writes it above the table, in one line or two."""

_HEIGHT_UNITS = {
    f"{unit}_{origin}".strip("_"): metres
    for unit, metres in {"": 1.0, "m": 1.0, "km": 1.0, "gpm": 1.0, "ft": 0.3048}.items()
    for origin in ("", *_SEA, *_GROUND)
}
_PRESSURE_UNITS = dict.fromkeys(("", "hpa", "pa", "kpa"), 1.0)
_TEMPERATURE_UNITS = dict.fromkeys(("", "k", "c", "f"), 1.0)
_LONGEST_PAUSE = timedelta(minutes=45)
"""A longer pause between two rows separates two ascents."""


def is_sounding_table(table: Table) -> bool:
    """Two of the three columns suffice, so that the third is asked for."""
    return sum(table.find(*names) is not None for names in (_ALTITUDE, _PRESSURE, _TEMPERATURE)) >= 2


def table_ascents(table: Table) -> Iterator[Ascent]:
    """A time column, whether of the launch or of each level, divides the rows into ascents."""
    if len(table) > MAX_LEVELS:
        raise FormatError(table.path, f"it has {len(table)} levels; the limit is {MAX_LEVELS}")
    notes = table.notes
    try:
        times = _row_times(table) or [_launch_time(table)] * len(table)
    except ValueError as error:
        times, notes = [None] * len(table), (*notes, f"the time of launch was not used: it {error}")
    dated = [(row, time) for row, time in enumerate(times) if time]
    starts = [
        0,
        *(row for (_, before), (row, time) in pairwise(dated) if abs(time - before) > _LONGEST_PAUSE),
    ]
    whole = cache(partial(_levels, table))

    def part(rows: slice) -> Levels:
        levels = whole()
        return replace(
            levels,
            altitude_m=levels.altitude_m[rows],
            pressure_hpa=levels.pressure_hpa[rows],
            temperature_k=levels.temperature_k[rows],
            notes=notes,
        )

    for start, stop in pairwise([*starts, len(table)]):
        launch = min(filter(None, times[start:stop]), default=None)
        yield Ascent(table.path, launch, partial(part, slice(start, stop)))


def _row_times(table: Table) -> list[datetime | None]:
    """From a column, or from a line `time = ...` above the table. Empty if there is neither."""
    time = table.find("time", "datetime", "date_time", "timestamp", "time_utc", "launch_time", "valid")
    if time and has_dates(time):
        return read_times(time)
    if (date := table.find("date")) and has_dates(date):
        return read_times(date, time if time and ":" in time.cells[0] else None)
    note = table.note("time")
    try:
        return [parse_time(note)] * len(table) if note else []
    except ValueError as error:
        raise FormatError(table.path, f"{note!r} above the table {error}") from None


def _launch_time(table: Table) -> datetime | None:
    parts = [match[1] for match in map(_LAUNCH.fullmatch, table.preamble) if match]
    return parse_time(" ".join(parts)) if parts else None


def _levels(table: Table) -> Levels:
    """Only feet and Fahrenheit are converted by their titles. The values themselves show the other units."""
    altitude, pressure, temperature = (
        table.require(*names) for names in (_ALTITUDE, _PRESSURE, _TEMPERATURE)
    )
    heights = np.where(altitude.numbers() <= FILL_VALUE, np.nan, altitude.converted(_HEIGHT_UNITS))
    degrees = temperature.converted(_TEMPERATURE_UNITS)
    if temperature.unit == "f":
        degrees = np.where(degrees <= FILL_VALUE, np.nan, (degrees - 32) * 5 / 9)
    geopotential = altitude.name in _GEOPOTENTIAL or altitude.unit.startswith("gpm")
    return Levels(heights, pressure.converted(_PRESSURE_UNITS), degrees, geopotential, _origin(altitude))


def _origin(heights: TableColumn) -> Literal["sea", "ground"] | None:
    title = "_".join(re.findall("[a-z]+", heights.title.lower()))
    if any(word in title for word in _GROUND):
        return "ground"
    return "sea" if heights.name in _GEOPOTENTIAL or any(word in title for word in _SEA) else None
