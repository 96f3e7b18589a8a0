"""Finds a table's delimiter, header and rows among titles, comments and blank lines."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.table.columns import Table, TableColumn, is_unit
from hsrl_processing.formats.table.numbers import decimal_mark, is_missing, is_number
from hsrl_processing.formats.text import read_text

MAX_LINE_CHARACTERS = 100_000
MAX_CELLS = 20_000_000

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?])|%|//|!)+")
_RULE = re.compile(r"[\s=_*+|:;,\"-]*")
_BLANK_SEPARATED = re.compile(r'"[^"]*"|[^ \t]+')
_TOTAL = re.compile(r"[\s\"]*(total|sum|mean|average)\b", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}([-/.:])\d\d?\1\d{1,4}([ T][\d:.+ APMUTCZ-]*)?")
_WAVELENGTH = re.compile(r"([2-9]\d\d|[12]\d{3})([.,]\d+)?")
_SAMPLE_ROWS = 40


@dataclass(frozen=True)
class _Shape:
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


def read_table(path: Path, keep: Callable[[str], bool] | None = None) -> Table:
    """Read a table of two or more columns. `keep` picks columns by title, to save memory in a wide file."""
    return parse_table(read_text(path), path, keep)


def parse_table(text: str, path: Path, keep: Callable[[str], bool] | None = None) -> Table:
    lines = _lines(text)
    if max(map(len, lines)) > MAX_LINE_CHARACTERS:
        raise FormatError(path, f"a line is longer than the limit of {MAX_LINE_CHARACTERS} characters")
    content = [n for n, line in enumerate(lines) if not _RULE.fullmatch(line) and not _COMMENT.match(line)]
    shape = _shape([lines[n] for n in content[:: max(1, len(content) // _SAMPLE_ROWS)]])
    first = _first_row(lines, content, shape) if shape else None
    if shape is None or first is None:
        raise FormatError(path, "holds no table: no line has two or more numbers")
    titles = _titles(lines[:first], _split(lines[first], shape.delimiter), shape, path)
    kept = [index for index, title in enumerate(titles) if keep is None or keep(title)]
    content = content[content.index(first) :]
    if len(content) * len(kept) > MAX_CELLS:
        raise FormatError(path, f"the table has more than the limit of {MAX_CELLS} cells")
    places: list[int] = []
    cells: list[list[str]] = [[] for _ in kept]
    for place, row in _rows(lines, content, shape, titles, path):
        places.append(place)
        for column, index in zip(cells, kept, strict=True):
            column.append(row[index])
    if not places:
        raise FormatError(path, "holds no table: it has totals, but no rows")
    if places[-1] == len(lines) and cells and _ends_within_a_number(cells[-1]):
        raise FormatError(
            path, f"line {len(lines)} seems cut short; if it is whole, end it with a line break"
        )
    mark = _table_mark(cells, shape.delimiter)
    columns = [
        TableColumn(path, titles[index], column, places, mark)
        for index, column in zip(kept, cells, strict=True)
    ]
    columns = [column for column in columns if column.title or any(column.cells)]
    if not columns:
        raise FormatError(path, "the table has none of the expected columns")
    return Table(path, tuple(columns), tuple(lines[:first]))


def _lines(text: str) -> list[str]:
    """A quoted cell that holds a line break is joined, and leaves an empty line to keep the count."""
    lines = text.split("\n")
    for index in range(len(lines) - 1):
        if lines[index].count('"') % 2 and lines[index + 1].count('"') % 2:
            lines[index : index + 2] = f"{lines[index]} {lines[index + 1]}", ""
    return lines


def _split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without quotes, padding or empty cells at the end."""
    if '"' not in line and delimiter != " ":
        cells = line.split(delimiter)
    elif delimiter == " ":
        cells = [cell.strip('"') for cell in _BLANK_SEPARATED.findall(line)]
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _shape(sample: Sequence[str]) -> _Shape | None:
    """The shape under the delimiter that turns the largest share of each line into numbers."""
    best, best_score = None, 0.0
    for delimiter in (delimiter for delimiter in _DELIMITERS if any(delimiter in line for line in sample)):
        counted = ((_values(cells), cells) for cells in (_split(line, delimiter) for line in sample))
        scored = [(values, cells) for values, cells in counted if values >= 2 and any(map(is_number, cells))]
        score = sum(values / sum(not is_missing(cell) for cell in cells) for values, cells in scored)
        rows = [cells for _, cells in scored]
        if score > best_score:
            width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
            numbers = Counter(index for cells in rows for index, cell in enumerate(cells) if is_number(cell))
            numeric = tuple(index for index in sorted(numbers) if 2 * numbers[index] >= max(numbers.values()))
            filled = sorted({index for cells in rows for index, cell in enumerate(cells[:width]) if cell})
            best, best_score = _Shape(delimiter, width, numeric, tuple(filled)), score
    return best


def _is_fraction(cell: str) -> bool:
    return is_number(cell) and not cell.isdigit()


def _values(cells: Sequence[str]) -> int:
    return sum(is_number(cell) or bool(_DATE.fullmatch(cell)) for cell in cells)


def _first_row(lines: Sequence[str], content: Sequence[int], shape: _Shape) -> int | None:
    """The first row that is no mere title with a number in it: one that is whole, or leads to one."""
    first = None
    for index in content:
        cells = _split(lines[index], shape.delimiter)
        if len(cells) == 1 and _DATE.fullmatch(cells[0]) and shape.numeric[0] > 0:
            first = index if first is None else first
        elif not shape.is_row(cells):
            first = first if all(map(is_missing, cells)) else None
        elif len(cells) >= shape.width:
            return index if first is None else first
        elif first is None and len(cells) > 1:
            first = index
    return None


def _titles(preamble: Sequence[str], first_row: Sequence[str], shape: _Shape, path: Path) -> list[str]:
    """The titles of the nearest line that can be the header; empty ones if there is none."""
    width = max(shape.width, len(first_row))
    above = [line for line in reversed(preamble) if not _RULE.fullmatch(line)]
    units: list[str] = []
    for distance, line in enumerate(above, 1):
        comment = _COMMENT.match(line)
        words = line[comment.end() :] if comment else line
        cells = _split(words, shape.delimiter)
        if distance == 1 < len(above) and len(cells) <= width and _are_units(cells):
            units = [unit.strip("()[] ") for unit in cells]
        elif not comment and _is_damaged_row(cells, above[distance : distance + 1], shape):
            raise FormatError(path, f"{line.strip()[:60]!r} is neither a header nor a row of numbers")
        elif titles := _fit(words, shape, width):
            pairs = zip_longest(titles, units[: len(titles)], fillvalue="")
            return [title if is_missing(unit) else f"{title} ({unit})" for title, unit in pairs]
        elif not comment and shape.delimiter == "," and sum(map(bool, cells)) > 1:
            cause = f"the header has {len(cells)} columns and the rows have {width}"
            raise FormatError(path, f"{cause}; with decimal commas, separate the columns by semicolons")
    return [""] * width


def _is_damaged_row(cells: Sequence[str], line_above: Sequence[str], shape: _Shape) -> bool:
    """Columns may be titled by wavelengths, or by whole numbers unless a header stands above those."""
    numbers = [cell for cell in cells if is_number(cell) and not _WAVELENGTH.fullmatch(cell)]
    headed = any(_fit(line, shape, shape.width) and not _COMMENT.match(line) for line in line_above)
    return len(cells) == shape.width and any(headed or _is_fraction(cell) for cell in numbers)


def _are_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    units = sum(is_unit(cell) or is_missing(cell) or cell == "1" or cell[0] in "([" for cell in filled)
    return 2 * units > len(filled)


def _fit(line: str, shape: _Shape, width: int) -> list[str] | None:
    """A line's words as one title for each column, if they can be."""
    delimiter, filled = shape.delimiter, shape.filled
    cells = _split(line, delimiter)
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


def _rows(
    lines: Sequence[str], content: Sequence[int], shape: _Shape, titles: Sequence[str], path: Path
) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and cells. Words may follow the last row, but a row may not follow words."""
    width, delimiters = len(titles), lines[content[0]].count(shape.delimiter)
    interruption = None
    for index in content:
        cells = _split(lines[index], shape.delimiter)
        leading = "".join(cells[shape.numeric[0] : shape.numeric[0] + 1])
        is_row = lines[index].lstrip()[0].isdigit() or is_number(leading) or shape.is_row(cells)
        if not is_row or _TOTAL.match(lines[index]):
            if cells != list(titles) and not all(map(is_missing, cells)):
                interruption = interruption or index
            continue
        if interruption:
            words = lines[interruption].strip()[:60]
            raise FormatError(path, f"line {interruption + 1}: {words!r} is not a row of numbers")
        cut = index == len(lines) - 1 and lines[index].count(shape.delimiter) < delimiters
        if len(cells) > width or (len(cells) < width and (shape.delimiter == " " or cut)):
            raise FormatError(path, f"line {index + 1} has {len(cells)} columns where {width} are expected")
        yield index + 1, cells + [""] * (width - len(cells))


def _ends_within_a_number(cells: Sequence[str]) -> bool:
    """Whether a long column in one fixed format ends in a cell with fewer decimals."""
    decimals = [len(re.sub(r"^[^.,]*", "", cell)) for cell in cells[-_SAMPLE_ROWS:]]
    return len(decimals) == _SAMPLE_ROWS and len(set(decimals[:-1])) == 1 and decimals[-1] < decimals[0]


def _table_mark(columns: Sequence[Sequence[str]], delimiter: str) -> str | None:
    marks = {decimal_mark(column) for column in columns} - {None}
    if marks:
        return marks.pop() if len(marks) == 1 else None
    has_commas = any("," in cell for column in columns for cell in column)
    return None if has_commas or delimiter == ";" else "."
