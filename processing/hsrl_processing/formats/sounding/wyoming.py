"""The University of Wyoming's text listing, bare or inside its web page."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.sounding.ascent import Ascent
from hsrl_processing.formats.sounding.levels import Levels
from hsrl_processing.formats.table.times import MONTHS

_TITLE = re.compile(
    rf"observations.* at (\d\d) ?(?:Z|UTC) (\d\d?) ({'|'.join(MONTHS)}) (\d{{4}})", re.IGNORECASE
)
_STAMP = re.compile(r"observation time:\s*(\d{6}/\d{4})", re.IGNORECASE)
_HEADER = re.compile(r"\s*PRES\s+HGHT\s+TEMP\b", re.IGNORECASE)
_ELEVEN_COLUMNS = re.compile(r"[ \d]{5}\.\d[ \d-]{7}(?:[ \d-]{5}\.\d){2}.{35}(?:[ \d]{5}\.\d){2}\s*")
# A field may be blank. Only pressure and temperature have a decimal, so no field can pass for another.
_LEVEL = re.compile(r"\s*(\d{1,4}[.,]\d+)\s+([-\u2212]?\d{1,6})\s+([-\u2212]?\d{1,3}[.,]\d)(?:\s|$)")


@dataclass
class _Listing:
    time: datetime | None
    rows: list[tuple[str, ...]] = field(default_factory=list)


def is_wyoming_list(head: str) -> bool:
    lines = head.strip("\n").split("\n")
    marked = _STAMP.search(head) or _TITLE.search(head) or any(map(_HEADER.match, lines))
    return bool(marked or _ELEVEN_COLUMNS.fullmatch(lines[0])) and any(map(_LEVEL.match, lines))


def wyoming_ascents(text: str, path: Path) -> Iterator[Ascent]:
    """A time stands above an ascent's levels, below them, or both."""
    listings: list[_Listing] = []
    announced, within = None, False
    for number, line in enumerate(text.split("\n"), 1):
        if level := _LEVEL.match(line):
            if not within:
                listings.append(_Listing(announced))
                announced, within = None, True
            listings[-1].rows.append(level.groups())
        elif time := _time(line, number, path):
            if listings and listings[-1].time is None and _STAMP.search(line):
                listings[-1].time = time
            announced = None if listings and listings[-1].time == time else time
            within = False
        elif _HEADER.match(line):
            within = False
    return (Ascent(path, listing.time, partial(_levels, listing.rows)) for listing in listings)


def _time(line: str, number: int, path: Path) -> datetime | None:
    try:
        if title := _TITLE.search(line):
            month = MONTHS.index(title[3].lower()) + 1
            return datetime(int(title[4]), month, int(title[2]), int(title[1]), tzinfo=UTC)
        stamp = _STAMP.search(line)
        return datetime.strptime(stamp[1], "%y%m%d/%H%M").replace(tzinfo=UTC) if stamp else None
    except ValueError:
        raise FormatError(path, f"line {number}: {line.strip()[:80]!r} holds no valid time") from None


def _levels(rows: list[tuple[str, ...]]) -> Levels:
    numbers = [[float(cell.replace(",", ".").replace("\u2212", "-")) for cell in row] for row in rows]
    pressure, height, temperature = np.array(numbers).T
    return Levels(height, pressure, temperature, geopotential=True)
