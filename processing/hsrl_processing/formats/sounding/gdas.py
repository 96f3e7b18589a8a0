"""Profiles of NOAA's Global Data Assimilation System (GDAS1), in two forms of text.

HYSPLIT's `profile` program writes a block of `3D Fields` under each `Profile Time`; PollyNET keeps those as
`.gdas1` files. The READY web site's listing has the titles `PRESS HGT(MSL) TEMP`. In both, a row starts with
the pressure in hPa, heights are geopotential and above sea level, and temperatures are in degrees Celsius.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.sounding.ascent import Ascent
from hsrl_processing.formats.sounding.levels import Levels, Place

_MARK = re.compile(r"^\W*(3D Fields|PRESS\s+HGT\(MSL\)\s+TEMP)", re.IGNORECASE | re.MULTILINE)
_TIME = re.compile(r"\W*(?:Profile Time|YR):", re.IGNORECASE)
_POSITION = re.compile(r"Lat\.?:\s*(-?\d+[.,]\d+)[,\s]+Lon\.?:\s*(-?\d+[.,]\d+)", re.IGNORECASE)
_NUMBER = re.compile(r"(-?\d+(?:[.,]\d*)?)E?", re.IGNORECASE)
"""READY marks an estimated height with an E."""
_FIRST_YEAR = 1948
"""Years have two digits, and the laboratory's archives begin in this one."""


@dataclass
class _Listing:
    time: datetime | None = None
    place: Place | None = None
    titles: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)

    def levels(self) -> Levels:
        height = next((title for title in ("HGTS", "HGT(MSL)") if title in self.titles), None)
        if height is None or "TEMP" not in self.titles:
            raise ValueError("it lists no heights (HGTS) or no temperatures; use GDAS1, on pressure levels")
        columns = (self.titles.index(height), 0, self.titles.index("TEMP"))
        # Winds follow, so a row that ends with the last of these columns was cut, or is the bare surface.
        whole = [[_number(row[index]) for index in columns] for row in self.rows if row[max(columns) + 1 :]]
        heights, pressure, temperature = np.array(whole).reshape(-1, 3).T
        return Levels(heights, pressure, temperature, geopotential=True, place=self.place)


def is_gdas(head: str) -> bool:
    return bool(_MARK.search(head))


def gdas_ascents(text: str, path: Path) -> Iterator[Ascent]:
    listings, titles_follow = [_Listing()], False
    for number, line in enumerate(text.split("\n"), 1):
        words, listing = line.upper().split(), listings[-1]
        if _TIME.match(line):
            listings.append(listing := _Listing(_time(line, number, path)))
        if position := _POSITION.search(line):
            listing.place = Place(_number(position[1]), _number(position[2]))
        elif _MARK.match(line):
            titles_follow = "FIELDS" in words
            listing.titles, listing.rows = words, []
        elif titles_follow and words:
            listing.titles, titles_follow = ["PRESS", *words], False
        elif listing.titles and words and _NUMBER.fullmatch(words[0]):
            listing.rows.append(words)
    return (Ascent(path, listing.time, listing.levels) for listing in listings if listing.titles)


def _time(line: str, number: int, path: Path) -> datetime:
    try:
        year, month, day, hour = map(int, re.findall(r"\d+", line)[:4])
        year = year if year > 99 else _FIRST_YEAR + (year - _FIRST_YEAR) % 100
        return datetime(year, month, day, hour, tzinfo=UTC)
    except (ValueError, OverflowError):
        raise FormatError(path, f"line {number}: {line.strip()[:80]!r} holds no valid time") from None


def _number(word: str) -> float:
    number = _NUMBER.fullmatch(word)
    return float(number[1].replace(",", ".")) if number else np.nan
