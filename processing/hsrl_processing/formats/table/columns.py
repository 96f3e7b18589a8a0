"""A table's columns, found by name and read with their units."""

import math
import re
import unicodedata
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.skipped import skip_cells
from hsrl_processing.formats.table.cells import Cells
from hsrl_processing.formats.table.numbers import bare_numbers, decimal_mark, is_missing, is_number, to_number

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
MOST_DAMAGED = 0.2
"""With a larger share of damaged rows or cells, the layout has probably been misread."""

_UNIT_SPELLINGS = {
    "m": "m meter meters metre metres masl magl",
    "km": "km kilometers kilometres",
    "ft": "ft feet",
    "gpm": "gpm",
    "hpa": "hpa mb mbar millibar millibars",
    "pa": "pa pascal",
    "kpa": "kpa",
    "k": "k kelvin degk",
    "c": "c degc celsius oc",
    "f": "f degf fahrenheit",
    "%": "% percent pct",
    **{unit: unit for unit in ("hz", "khz", "mhz", "ghz", "thz", "mv", "v")},
}
_UNITS = {spelling: unit for unit, spellings in _UNIT_SPELLINGS.items() for spelling in spellings.split()}
_NO_UNIT = frozenset({"1", "0_1", "unitless", "dimensionless", "fraction", "ratio"})
_FILLERS = frozenset({"in", "deg", "degree", "degrees"})
_DEGREE_SIGN = re.compile(r"(?<![A-Za-z])[^\x00-\x7f]{1,3}(?=[CFK]\b)")
"""Saved in another code page, it reads as other signs or letters."""


def _words(text: str) -> list[str]:
    text = _DEGREE_SIGN.sub("", text)
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.findall(r"[a-z0-9]+|%", plain.lower())


def is_unit(cell: str) -> bool:
    words = [word for word in _words(cell) if word not in _FILLERS]
    return len(words) == 1 and words[0] in _UNITS


def split_title(title: str) -> tuple[str, str]:
    """Name and unit: `Pressure (mbar)` and `pressure_hPa` both give `pressure`, `hpa`."""
    bracketed = re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]\s*", unicodedata.normalize("NFKC", title))
    if bracketed:
        inside = [word for word in _words(bracketed[2]) if word not in _FILLERS]
        name, outside = split_title(bracketed[1])
        unit = "_".join(_UNITS.get(word, word) for word in inside)
        return name, outside or ("" if unit in _NO_UNIT else unit)
    words = _words(title)
    if len(words) > 2 and len(words[-2]) == 1 and words[-2] + words[-1] in _UNITS:
        words[-2:] = [words[-2] + words[-1]]
    if len(words) > 1 and words[-1] in _UNITS:
        return "_".join([words[0], *(word for word in words[1:-1] if word not in _FILLERS)]), _UNITS[
            words[-1]
        ]
    return "_".join(words), ""


@dataclass(frozen=True, eq=False)
class TableColumn:
    path: Path
    title: str
    """As written; empty in a table without a header."""
    cells: Cells
    lines: Sequence[int]
    """Where each cell stands in the file, counted from 1."""
    table_mark: str | None
    """The decimal mark that the table as a whole shows, if any."""

    @property
    def name(self) -> str:
        """The title's words without the unit, in lower case and joined by underscores."""
        return split_title(self.title)[0]

    @property
    def unit(self) -> str:
        return split_title(self.title)[1]

    def numbers(self) -> Floats:
        """The values, with NaN for a blank or a word such as NA. A few garbled cells are named and NaN."""
        mark = decimal_mark(self.cells.chunks) or self.table_mark
        values, first = np.empty(len(self.cells)), 0
        garbled = array("I")
        for chunk in self.cells.chunks:
            part = bare_numbers(chunk, mark)
            if part is None:
                found = [self._number(row, cell, mark) for row, cell in enumerate(chunk.split("\n"), first)]
                garbled.extend(row for row, value in enumerate(found, first) if value is None)
                part = np.array(found, dtype=np.float64)
            values[first : first + len(part)] = part
            first += len(part)
            if len(garbled) > MOST_DAMAGED * len(values):
                break
        if garbled:
            error = self.error(garbled[0], "is not a number")
            if len(garbled) > MOST_DAMAGED * (len(garbled) + np.isfinite(values[:first]).sum()):
                raise error
            skip_cells(self.path, len(garbled), error.cause)
        return values

    def converted(self, factors: Mapping[str, float]) -> Floats:
        """The values times the factor for this column's unit. The key "" is for a title without one."""
        if self.unit not in factors:
            known = ", ".join(unit for unit in factors if unit) or "none"
            raise FormatError(self.path, f"column {self.title!r} needs one of these units: {known}")
        return self.numbers() * factors[self.unit]

    def error(self, row: int, cause: str) -> FormatError:
        column = f", column {self.title!r}" if self.title else ""
        return FormatError(self.path, f"line {self.lines[row]}{column}: {self.cells[row][:40]!r} {cause}")

    def _number(self, row: int, cell: str, mark: str | None) -> float | None:
        """None for a garbled cell."""
        if is_missing(cell):
            return math.nan
        value = to_number(cell, mark or ".")
        if value is None and is_number(cell):
            raise self.error(row, "has another decimal mark than the rest of its column")
        if value is None:
            return None
        if mark is None and value != to_number(cell, ","):
            raise self.error(row, "may hold a decimal mark or a thousands separator; save without the latter")
        if math.isinf(value):
            raise self.error(row, "is too large")
        return value


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    columns: tuple[TableColumn, ...]
    preamble: tuple[str, ...]
    """Every line above the first row of numbers: titles, comments and the header."""
    notes: tuple[str, ...] = ()
    """What was left out as damaged, if the reader was asked to do so."""
    damaged_rows: int = 0

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    @property
    def has_header(self) -> bool:
        return any(column.title for column in self.columns)

    def note(self, key: str) -> str | None:
        """The value of a line such as `# key = value` above the table."""
        pattern = re.compile(rf"[#%!/\s\"]*{key}\s*[=:]\s*(.*?)[\s,;\"]*", re.IGNORECASE)
        return next((match[1] for match in map(pattern.fullmatch, self.preamble) if match), None)

    def find(self, *names: str) -> TableColumn | None:
        """The column with the first of these names that the table has."""
        for name in names:
            found = [column for column in self.columns if column.name == name]
            if any(
                other.unit == found[0].unit and other.cells.chunks != found[0].cells.chunks for other in found
            ):
                raise FormatError(self.path, f"two different columns are called {found[0].title!r}")
            if found:
                return found[0]
        return None

    def require(self, *names: str) -> TableColumn:
        column = self.find(*names)
        if column is None:
            titles = ", ".join(column.title for column in self.columns[:12])
            found = f"its columns are {titles}" if self.has_header else "it has no header line"
            raise FormatError(self.path, f"no column is called {' or '.join(names[:3])}; {found}")
        return column
