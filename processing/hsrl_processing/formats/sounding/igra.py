"""NOAA's Integrated Global Radiosonde Archive, version 2: fixed columns, and a header for each ascent."""

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from hsrl_processing.formats.sounding.ascent import Ascent
from hsrl_processing.formats.sounding.levels import Levels
from hsrl_processing.formats.table.columns import MOST_DAMAGED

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
    """More lines than claimed are refused, since they may be those of an ascent that lost its header."""
    counted = f"its header claims {claimed} levels, and {len(lines)} follow"
    if len(lines) > claimed or not lines:
        raise ValueError(counted)
    notes = [counted] if len(lines) < claimed else []
    read = [_level(line) for line in lines]
    if damaged := read.count(None):
        cause = f"the level {lines[read.index(None)].strip()[:60]!r} is damaged"
        if damaged == len(lines) or damaged > max(1, MOST_DAMAGED * len(lines)):
            raise ValueError(cause)
        notes.append(f"{cause}; {damaged} of {len(lines)} levels were left out")
    values = np.array(list(filter(None, read)), dtype=np.float64)
    pressure, height, temperature = np.where(np.isin(values, _MISSING), np.nan, values).T
    # Many stations give heights only at the standard pressures.
    known = np.flatnonzero((pressure > 0) & np.isfinite(height))
    unknown = (pressure > 0) & np.isnan(height)
    if len(known):
        known = known[np.argsort(pressure[known])]
        places = np.log(pressure[unknown]), np.log(pressure[known])
        height[unknown] = np.interp(*places, height[known], left=np.nan, right=np.nan)
    return Levels(height, pressure / 100, temperature / 10, geopotential=True, notes=tuple(notes))


def _level(line: str) -> tuple[int, int, int] | None:
    """None if the line is cut or garbled."""
    if len(line.rstrip()) < _TENTHS_OF_CELSIUS.stop:
        return None
    try:
        return int(line[_PRESSURE_PA]), int(line[_HEIGHT_M]), int(line[_TENTHS_OF_CELSIUS])
    except ValueError:
        return None
