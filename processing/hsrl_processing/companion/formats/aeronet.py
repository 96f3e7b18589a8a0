"""AERONET direct-sun optical depth: versions 2 and 3, all points or daily means."""

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.table import Table, TableColumn, read_table
from hsrl_processing.formats.table.columns import split_title
from hsrl_processing.formats.table.times import read_times

_OPTICAL_DEPTH = re.compile(r"ao[dt]_(\d{3,4})(?:_?nm)?(?:_ao[dt])?")
_ANGSTROM = ("440_870_angstrom_exponent", "440_870angstrom", "440_870_angstrom")
_SITE = ("aeronet_site", "aeronet_site_name")
_PLACE = {"site_latitude": "lat", "site_longitude": "long", "site_elevation": "elev"}
_COUNT = "n"  # N[AOD_500nm] and the like, which only means have
_OTHERS = {"date", "time", _COUNT, *_ANGSTROM, *_SITE, *_PLACE}
_FILL_VALUE = -99
"""At and below this, a value is missing: version 3 writes -999, and version 2 -9999."""


@dataclass(frozen=True, eq=False)
class Aeronet:
    site: str
    version: int
    level: str
    """Such as `1.5`; empty if the file does not say."""
    daily: bool
    latitude: float | None
    longitude: float | None
    altitude_m: float | None
    time: tuple[datetime, ...]
    """Rising, in UTC. A daily mean stands at noon."""
    wavelength_nm: Floats
    """Nominal and rising; only those with data."""
    optical_depth: Floats
    """By time and wavelength; NaN is missing."""
    angstrom_440_870: Floats


def is_aeronet(head: str) -> bool:
    return bool(re.search(r"(?im)^(?=.*date)(?=.*\bao[dt][_ ]\d{3})", head))


def read_aeronet(path: Path) -> Aeronet:
    table = read_table(path, keep=_is_wanted)
    depths = _optical_depths(table)
    title = "\n".join(table.preamble).lower()
    if "monthly" in title:
        raise FormatError(path, "monthly means cannot be matched in time; download all points or daily means")
    daily = "daily" in title or any(column.name == _COUNT for column in table.columns)
    times = _times(table, daily)
    rows = [row for _, row in sorted({time: row for row, time in enumerate(times)}.items())]
    angstrom = table.find(*_ANGSTROM)
    level = re.search(r"level (\d[.,]\d)", title)
    latitude, longitude, altitude_m = (_coordinate(table, title, *names) for names in _PLACE.items())
    return Aeronet(
        site=_site(table),
        version=2 if any(column.name.startswith("aot") for column in table.columns) else 3,
        level=level[1].replace(",", ".") if level else "",
        daily=daily,
        latitude=latitude,
        longitude=longitude,
        altitude_m=altitude_m,
        time=tuple(times[row] for row in rows),
        wavelength_nm=np.array(list(depths), dtype=np.float64),
        optical_depth=np.column_stack(list(depths.values()))[rows],
        angstrom_440_870=_values(angstrom)[rows] if angstrom else np.full(len(rows), np.nan),
    )


def _is_wanted(title: str) -> bool:
    name = split_title(title)[0]
    return name in _OTHERS or bool(_OPTICAL_DEPTH.fullmatch(name))


def _values(column: TableColumn) -> Floats:
    values = column.numbers()
    return np.where(values <= _FILL_VALUE, np.nan, values)


def _optical_depths(table: Table) -> dict[int, Floats]:
    named = ((_OPTICAL_DEPTH.fullmatch(column.name), column) for column in table.columns)
    depths = {int(match[1]): _values(column) for match, column in named if match}
    if not depths:
        raise FormatError(
            table.path, "not an AERONET direct-sun file: no column is like AOD_500nm or AOT_500"
        )
    depths = {nm: values for nm, values in sorted(depths.items()) if np.isfinite(values).any()}
    if not depths:
        raise FormatError(table.path, "every optical depth is missing")
    return depths


def _times(table: Table, daily: bool) -> list[datetime]:
    dates = table.require("date")
    times = []
    for row, time in enumerate(read_times(dates, table.require("time"))):
        if time is None:
            raise dates.error(row, "is no date")
        times.append(time.replace(hour=12, minute=0, second=0) if daily else time)
    return times


def _site(table: Table) -> str:
    if column := table.find(*_SITE):
        sites = sorted(set(column.cells))
        if len(sites) > 1:
            raise FormatError(
                table.path, f"it holds {len(sites)} sites ({sites[0]}, {sites[1]}); expected one"
            )
        return sites[0]
    named = re.search(r"locations?=([^,;\t\n\"]*)", "\n".join(table.preamble), re.IGNORECASE)
    return named[1] if named else ""


def _coordinate(table: Table, title: str, column_name: str, key: str) -> float | None:
    """Version 3 has a column for it, and version 2 a word above the table."""
    if column := table.find(column_name):
        value = float(column.numbers()[0])
        return value if value > -999 else None
    stated = re.search(rf"\b{key}=(-?\d+(?:\.\d*)?)", title)
    return float(stated[1]) if stated else None
