"""NOAA's Integrated Global Radiosonde Archive, version 2: fixed columns, and a header for each ascent."""

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from hsrl_processing.formats.sounding.ascent import Ascent
from hsrl_processing.formats.sounding.levels import Levels

_HEADER = re.compile(r"#\w{11} (\d{4}) (\d\d) (\d\d) (\d\d) (\d\d)(\d\d) +(\d+) ")
_PRESSURE_PA, _HEIGHT_M, _TENTHS_OF_CELSIUS = slice(9, 15), slice(16, 21), slice(22, 27)
_MISSING = (-9999, -8888)
_MISSING_HOUR = 99
_MOST_LEVELS = 9999
"""The columns, the codes for missing values and this limit are those of the IGRA 2 format."""


def is_igra(head: str) -> bool:
    return bool(_HEADER.match(head.lstrip()))


def igra_ascents(lines: Iterable[str], path: Path) -> Iterator[Ascent]:
    """Streams, because one station's record runs to hundreds of megabytes."""
    header = None
    levels: list[str] = []
    for line in lines:
        if line.startswith("#"):
            if header:
                yield _ascent(header, levels, path)
            header, levels = line, []
        elif len(levels) <= _MOST_LEVELS and line.strip():
            levels.append(line)
    if header:
        yield _ascent(header, levels, path)


def _ascent(header: str, lines: list[str], path: Path) -> Ascent:
    fields = _HEADER.match(header)
    try:
        if fields is None:
            raise ValueError
        year, month, day, hour, release_hour, _, count = map(int, fields.groups())
        hour = next((known for known in (hour, release_hour) if known != _MISSING_HOUR), 12)
        time = datetime(year, month, day, tzinfo=UTC) + timedelta(hours=hour)
    except (ValueError, OverflowError):
        return Ascent(path, None, partial(_refuse, header))
    return Ascent(path, time, partial(_levels, lines, count))


def _refuse(header: str) -> Levels:
    """A damaged header costs its own ascent only."""
    raise ValueError(f"the IGRA header {header.strip()[:80]!r} is damaged")


def _levels(lines: list[str], claimed: int) -> Levels:
    if len(lines) != claimed or not lines:
        raise ValueError(f"its header claims {claimed} levels, and {len(lines)} follow")
    values = np.array([_level(line) for line in lines], dtype=np.float64)
    pressure, height, temperature = np.where(np.isin(values, _MISSING), np.nan, values).T
    # Many stations give heights only at the standard pressures.
    known = np.flatnonzero((pressure > 0) & np.isfinite(height))
    unknown = (pressure > 0) & np.isnan(height)
    if len(known):
        known = known[np.argsort(pressure[known])]
        places = np.log(pressure[unknown]), np.log(pressure[known])
        height[unknown] = np.interp(*places, height[known], left=np.nan, right=np.nan)
    return Levels(height, pressure / 100, temperature / 10, geopotential=True)


def _level(line: str) -> tuple[int, int, int]:
    try:
        if len(line.rstrip()) < _TENTHS_OF_CELSIUS.stop:
            raise ValueError
        return int(line[_PRESSURE_PA]), int(line[_HEIGHT_M]), int(line[_TENTHS_OF_CELSIUS])
    except ValueError:
        raise ValueError(f"the level {line.strip()[:60]!r} is damaged") from None
