"""Finds a table's delimiter, header and first row among titles, comments and blank lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.table.cells import COMMENT, RULE, is_content, split_cells
from hsrl_processing.formats.table.columns import is_unit
from hsrl_processing.formats.table.numbers import is_missing, is_number
from hsrl_processing.formats.table.titles import loose_titles, place_units

_DELIMITERS = ("\t", ";", "|", ",", " ")
_DATE = re.compile(r"\d{1,4}([-/.:])\d\d?\1\d{1,4}([ T][\d:.+ APMUTCZ-]*)?")
_WAVELENGTH = re.compile(r"([2-9]\d\d|[12]\d{3})([.,]\d+)?")
_SAMPLE_ROWS = 40
"""A table's layout is judged from this many rows, so that a few odd ones do not decide it."""


@dataclass(frozen=True)
class Shape:
    """What a typical row looks like."""

    delimiter: str
    width: int
    numeric: tuple[int, ...]
    filled: tuple[int, ...]
    """The columns that are not empty throughout."""

    def is_row(self, cells: Sequence[str]) -> bool:
        """Whether these cells are data, if perhaps damaged, rather than a title, header or footer."""
        present = [cells[index] for index in self.numeric if index < len(cells)]
        filled = [cell for cell in present if not is_missing(cell)]
        numbers = [cell for cell in filled if is_number(cell)]
        if not numbers or 2 * len(numbers) < len(filled):
            return False
        # A header may title columns by wavelength, as in "range 355 532", but hardly by fractions.
        return not filled[0][0].isalpha() or sum(map(_is_fraction, numbers)) > 2


@dataclass(frozen=True)
class Layout:
    shape: Shape
    titles: tuple[str, ...]
    """One for each column; empty ones in a table without a header."""
    header: str | None
    """The line that holds the titles."""
    preamble: tuple[str, ...]
    """Every line above the first row."""
    first_row: str


def find_layout(lines: Sequence[str], path: Path) -> Layout:
    """From the first lines of a table, or all of them."""
    content = [number for number, line in enumerate(lines) if is_content(line)]
    shape = _shape([lines[number] for number in content[:: max(1, len(content) // _SAMPLE_ROWS)]])
    first = _first_row(lines, content, shape) if shape else None
    if shape is None or first is None:
        raise FormatError(path, "holds no table: no line has two or more numbers")
    header, titles = _header(lines[:first], lines[first : first + _SAMPLE_ROWS], shape, path)
    return Layout(shape, tuple(titles), header, tuple(lines[:first]), lines[first])


def _shape(sample: Sequence[str]) -> Shape | None:
    """The shape under the delimiter that turns the largest share of each line into numbers."""
    best, best_score = None, 0.0
    for delimiter in (delimiter for delimiter in _DELIMITERS if any(delimiter in line for line in sample)):
        counted = ((_values(cells), cells) for cells in (split_cells(line, delimiter) for line in sample))
        scored = [(values, cells) for values, cells in counted if values >= 2 and any(map(is_number, cells))]
        score = sum(values / sum(not is_missing(cell) for cell in cells) for values, cells in scored)
        rows = [cells for _, cells in scored]
        if score > best_score:
            width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
            numbers = Counter(index for cells in rows for index, cell in enumerate(cells) if is_number(cell))
            numeric = tuple(index for index in sorted(numbers) if 2 * numbers[index] >= max(numbers.values()))
            filled = sorted({index for cells in rows for index, cell in enumerate(cells[:width]) if cell})
            best, best_score = Shape(delimiter, width, numeric, tuple(filled)), score
    return best


def _is_fraction(cell: str) -> bool:
    return is_number(cell) and not cell.isdigit()


def _values(cells: Sequence[str]) -> int:
    return sum(is_number(cell) or bool(_DATE.fullmatch(cell)) for cell in cells)


def _first_row(lines: Sequence[str], content: Sequence[int], shape: Shape) -> int | None:
    """The first row that is no mere title with a number in it: one that is whole, or leads to one."""
    first = None
    for index in content:
        cells = split_cells(lines[index], shape.delimiter)
        only_dated = bool(cells) and _DATE.fullmatch(cells[0]) and all(map(is_missing, cells[1:]))
        if only_dated and shape.numeric[0] > 0:
            first = index if first is None else first
        elif not shape.is_row(cells):
            first = first if all(map(is_missing, cells)) else None
        elif len(cells) >= shape.width:
            return index if first is None else first
        elif first is None and len(cells) > 1:
            first = index
    return None


def _header(
    preamble: Sequence[str], rows: Sequence[str], shape: Shape, path: Path
) -> tuple[str | None, list[str]]:
    """The nearest line that can be the header, and its titles with their units."""
    width = max(shape.width, len(split_cells(rows[0], shape.delimiter)))
    above = [line for line in reversed(preamble) if not RULE.fullmatch(line)]
    units: list[str] = []
    for distance, line in enumerate(above, 1):
        comment = COMMENT.match(line)
        words = line[comment.end() :] if comment else line
        padded = words.rjust(len(line))  # keeps each word above its column
        cells = split_cells(words, shape.delimiter)
        if distance == 1 < len(above) and len(cells) <= width and _are_units(cells):
            if shape.delimiter == " " and len(cells) < width:
                cells = place_units(padded, rows[0])
            units = [unit.strip("()[] ") for unit in cells]
            continue
        if not comment and _is_damaged_row(cells, above[distance : distance + 1], shape):
            raise FormatError(path, f"{line.strip()[:60]!r} is neither a header nor a row of numbers")
        titles = _fit(words, shape, width)
        if not titles and distance == 1 + bool(units):
            titles = loose_titles(padded, rows, width)
        if titles:
            pairs = zip_longest(titles, units[: len(titles)], fillvalue="")
            return line, [title if is_missing(unit) else f"{title} ({unit})" for title, unit in pairs]
        if not comment and shape.delimiter == "," and sum(map(bool, cells)) > 1:
            cause = f"the header has {len(cells)} columns and the rows have {width}"
            raise FormatError(path, f"{cause}; with decimal commas, separate the columns by semicolons")
    return None, [""] * width


def _is_damaged_row(cells: Sequence[str], line_above: Sequence[str], shape: Shape) -> bool:
    """Columns may be titled by wavelengths, or by whole numbers unless a header stands above those."""
    numbers = [cell for cell in cells if is_number(cell) and not _WAVELENGTH.fullmatch(cell)]
    headed = any(_fit(line, shape, shape.width) and not COMMENT.match(line) for line in line_above)
    return len(cells) == shape.width and any(headed or _is_fraction(cell) for cell in numbers)


def _are_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    units = sum(is_unit(cell) or is_missing(cell) or cell == "1" or cell[0] in "([" for cell in filled)
    return 2 * units > len(filled)


def _fit(line: str, shape: Shape, width: int) -> list[str] | None:
    """A line's words as one title for each column, if they can be."""
    delimiter, filled = shape.delimiter, shape.filled
    cells = split_cells(line, delimiter)
    named = [cell for cell in cells if cell]
    if delimiter in " \t":
        # Titles are lined up by eye, so their blanks and tabs need not match those of the rows.
        words = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)
        spaced = re.split(r"\s{2,}|\t", line.strip())
        for titles in (named, spaced, words):
            if len(titles) == len(filled) and filled[-1] + 1 == width:
                placed = dict(zip(filled, titles, strict=True))
                return [placed.get(index, "") for index in range(width)]
    return cells if delimiter != " " and len(cells) >= width and len(named) > 1 else None
