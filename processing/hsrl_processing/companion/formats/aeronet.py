"""AERONET direct-sun optical depth: versions 2 and 3, all points or daily means."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.formats.tables import reported, table_times
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.table import Table, TableColumn, parse_table, read_table
from hsrl_processing.formats.table.columns import split_title
from hsrl_processing.formats.text import open_input, read_text

_OPTICAL_DEPTH = re.compile(r"ao[dt]_(\d{3,4})(?:_?nm)?(?:_ao[dt])?")
_ANGSTROM = ("440_870_angstrom_exponent", "440_870angstrom", "440_870_angstrom")
_SITE = ("aeronet_site", "aeronet_site_name")
_PLACE = {"site_latitude": "lat", "site_longitude": "long", "site_elevation": "elev"}
_COUNT = "n"  # N[AOD_500nm] and the like, which only means have
_OTHERS = {"date", "time", _COUNT, *_ANGSTROM, *_SITE, *_PLACE}
_ROW = re.compile(r"(?:[^,;\t]*[,;\t])?\s*\d\d:\d\d:\d{4}")
"""A date in the first column, or after the site's name."""
_HTML_TAG = re.compile(r"</?[A-Za-z!][^<>\n]*>")
_MAX_JOINED_BYTES = 128 * 2**20
"""Ten years of single points. Such a file is held in memory whole."""
_DAY_S = 86400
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
    """Downloads of one site that were joined end to end are read as one, even if their columns differ."""
    downloads = [_read_download(reported(table)) for table in _tables(path)]
    first = downloads[0]
    _require_one_site(path, {download.site for download in downloads})
    if any(download.daily != first.daily for download in downloads):
        raise FormatError(path, "it joins daily means and single points; give them as two files")
    wavelength_nm = np.unique(np.concatenate([download.wavelength_nm for download in downloads]))
    if not wavelength_nm.size:
        raise FormatError(path, "every optical depth is missing")
    depths = [np.full((len(download.time), wavelength_nm.size), np.nan) for download in downloads]
    for depth, download in zip(depths, downloads, strict=True):
        depth[:, np.searchsorted(wavelength_nm, download.wavelength_nm)] = download.optical_depth
    times = [time for download in downloads for time in download.time]
    rows = [row for _, row in sorted({time: row for row, time in enumerate(times)}.items())]
    return replace(
        first,
        level=min(download.level for download in downloads),
        time=tuple(times[row] for row in rows),
        wavelength_nm=wavelength_nm,
        optical_depth=np.concatenate(depths)[rows],
        angstrom_440_870=np.concatenate([download.angstrom_440_870 for download in downloads])[rows],
    )


def _tables(path: Path) -> list[Table]:
    """One for each download. The web service's pages lose their HTML tags."""
    headers, tags = 0, 0
    with open_input(path) as file:
        for data in iter(partial(file.read, 2**20), b""):
            headers, tags = headers + data.count(b"Date("), tags + data.count(b"<br>")
    if headers < 2 and not tags:
        return [read_table(path, keep=_is_wanted, skip_damaged=True)]
    lines = _HTML_TAG.sub("", read_text(path, _MAX_JOINED_BYTES)).split("\n")
    starts, last_row = [0], -1
    for number, line in enumerate(lines):
        if _ROW.match(line):
            last_row = number
        elif "Date(" in line and last_row >= starts[-1]:
            starts.append(last_row + 1)
    texts = ("\n".join(lines[start:stop]) + "\n" * bool(stop) for start, stop in pairwise([*starts, None]))
    return [parse_table(text, path, keep=_is_wanted, skip_damaged=True) for text in texts]


def _read_download(table: Table) -> Aeronet:
    """In the table's own order of rows."""
    depths = _optical_depths(table)
    title = "\n".join(table.preamble).lower()
    if "monthly" in title:
        cause = "monthly means cannot be matched in time; download all points or daily means"
        raise FormatError(table.path, cause)
    daily = "daily" in title or any(column.name == _COUNT for column in table.columns)
    table.require("time")
    time_s = table_times(table)
    dated = np.isfinite(time_s)
    if not dated.any():
        raise FormatError(table.path, "no row has a date")
    if daily:
        time_s = (time_s // _DAY_S + 0.5) * _DAY_S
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
        time=tuple(datetime.fromtimestamp(second, UTC) for second in time_s[dated]),
        wavelength_nm=np.array(list(depths), dtype=np.float64),
        optical_depth=np.reshape(list(depths.values()), (len(depths), len(table))).T[dated],
        angstrom_440_870=_values(angstrom)[dated] if angstrom else np.full(dated.sum(), np.nan),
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
    return {nm: values for nm, values in sorted(depths.items()) if np.isfinite(values).any()}


def _require_one_site(path: Path, sites: set[str]) -> None:
    if len(named := sorted(sites - {""})) > 1:
        raise FormatError(path, f"it holds {len(named)} sites ({named[0]}, {named[1]}); expected one")


def _site(table: Table) -> str:
    if column := table.find(*_SITE):
        sites = set(column.cells)
        _require_one_site(table.path, sites)
        return max(sites)
    named = re.search(r"locations?=([^,;\t\n\"]*)", "\n".join(table.preamble), re.IGNORECASE)
    return named[1] if named else ""


def _coordinate(table: Table, title: str, column_name: str, key: str) -> float | None:
    """Version 3 has a column for it, and version 2 a word above the table."""
    if column := table.find(column_name):
        value = float(column.numbers()[0])
        return value if value > -999 else None
    stated = re.search(rf"\b{key}=(-?\d+(?:\.\d*)?)", title)
    return float(stated[1]) if stated else None
