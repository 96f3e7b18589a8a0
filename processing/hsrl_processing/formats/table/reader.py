"""Reads a table's rows, a chunk at a time, so that time and memory stay in proportion to the file."""

import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.table.cells import Cells, is_content, split_cells, split_lines
from hsrl_processing.formats.table.columns import MOST_DAMAGED, Table, TableColumn
from hsrl_processing.formats.table.layout import Layout, find_layout
from hsrl_processing.formats.table.numbers import decimal_mark, is_missing, is_number
from hsrl_processing.formats.text import MAX_FILE_BYTES, open_input, read_text

MAX_LINE_CHARACTERS = 100_000
MAX_CELLS = 20_000_000
"""With the length above, this keeps a file that is not a table from exhausting the memory."""

_CHUNK_CHARACTERS = 2**17
"""The first chunk must hold the header and enough rows to show their shape."""
_TOTAL = re.compile(r"[\s\"]*(total|sum|mean|average)\b", re.IGNORECASE)
_ROWS_OF_FIXED_FORMAT = 40
"""If so many rows have the same number of decimals, a last one with fewer was cut."""

Keep = Callable[[str], bool]


def read_table(
    path: Path, keep: Keep | None = None, *, max_bytes: int = MAX_FILE_BYTES, skip_damaged: bool = False
) -> Table:
    """Read a table of two or more columns. `keep` picks columns by title, to save memory in a wide file.

    With `skip_damaged`, a few rows that are cut or have another width are left out, and `notes` says so.
    """
    with open_input(path, max_bytes):
        large = path.stat().st_size > _CHUNK_CHARACTERS
    if large:
        _refuse_oversized(path, keep)
    return parse_table(read_text(path, max_bytes), path, keep, skip_damaged=skip_damaged)


def read_table_start(path: Path) -> Table:
    """The header and the first rows, which are enough to tell what a table holds."""
    return parse_table(_start(path), path, skip_damaged=True)


def parse_table(text: str, path: Path, keep: Keep | None = None, *, skip_damaged: bool = False) -> Table:
    layout = _layout(text, path)
    kept = _kept(layout, keep)
    _check_size(text.count("\n") - len(layout.preamble), len(kept), path)
    rows = _Rows(layout, kept, path, skip_damaged)
    for chunk in _chunks(text, path):
        rows.add(chunk)
    notes = rows.notes()
    if not rows.lines:
        raise FormatError(path, "holds no table: it has totals, but no rows")
    mark = _table_mark(rows.columns, layout.shape.delimiter)
    columns = [
        TableColumn(path, layout.titles[index], cells, rows.lines, mark)
        for index, cells in zip(kept, rows.columns, strict=True)
        if layout.titles[index] or any(cells)
    ]
    if not columns:
        raise FormatError(path, "the table has none of the expected columns")
    return Table(path, tuple(columns), layout.preamble, notes, rows.damaged)


def _start(path: Path) -> str:
    text = read_text(path, first_bytes=_CHUNK_CHARACTERS)
    whole_lines = text[: text.rfind("\n") + 1]
    return (whole_lines or text) if path.stat().st_size > _CHUNK_CHARACTERS else text


def _refuse_oversized(path: Path, keep: Keep | None) -> None:
    """Counts the lines without holding the file in memory."""
    layout = _layout(_start(path), path)
    columns, lines = len(_kept(layout, keep)), -len(layout.preamble)
    with open_input(path) as file:
        for data in iter(partial(file.read, 4 * _CHUNK_CHARACTERS), b""):
            breaks = data.count(b"\n") or data.count(b"\r")
            if not breaks and len(data) > 4 * MAX_LINE_CHARACTERS:  # a character takes four bytes at most
                raise _long_line(path)
            lines += breaks
            _check_size(lines, columns, path)


def _check_size(lines: int, columns: int, path: Path) -> None:
    if lines * max(columns, 1) > MAX_CELLS:
        raise FormatError(path, f"the table has more than the limit of {MAX_CELLS} cells")


def _long_line(path: Path) -> FormatError:
    return FormatError(path, f"a line is longer than the limit of {MAX_LINE_CHARACTERS} characters")


def _layout(text: str, path: Path) -> Layout:
    return find_layout(split_lines(next(_chunks(text, path), "")), path)


def _kept(layout: Layout, keep: Keep | None) -> list[int]:
    return [index for index, title in enumerate(layout.titles) if keep is None or keep(title)]


def _chunks(text: str, path: Path) -> Iterator[str]:
    """Each ends with a line break, unless the text ends without one."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _CHUNK_CHARACTERS) + 1 or len(text)
        if text.count('"', start, stop) % 2:  # a quoted cell may go on in the next line
            stop = text.find("\n", stop) + 1 or len(text)
        for place in range(start, stop, MAX_LINE_CHARACTERS // 10):
            end = place + MAX_LINE_CHARACTERS + 1
            if end <= len(text) and text.find("\n", place, end) < 0:
                raise _long_line(path)
        yield text[start:stop]
        start = stop


class _Rows:
    """Collects the rows below the header.

    Words may follow the last row. A row may follow words only if the header stands between them again, as it
    does where two downloads were joined.
    """

    def __init__(self, layout: Layout, kept: Sequence[int], path: Path, skip_damaged: bool) -> None:
        self.lines = array("I")
        """Where each row stands in the file, counted from 1."""
        self.columns = [Cells() for _ in kept]
        self._layout, self._kept, self._path, self._skip_damaged = layout, kept, path, skip_damaged
        self._width, self._delimiter = len(layout.titles), layout.shape.delimiter
        self._preamble = {line.strip() for line in layout.preamble}
        self._plain = _plain_rows(self._delimiter, self._width)
        self._lines_read = 0
        self._words: str | None = None
        """The complaint about the first line of words since the last row, should another row follow."""
        self._first_damage, self.damaged = "", 0

    def add(self, chunk: str) -> None:
        first = self._lines_read + 1
        self._lines_read += chunk.count("\n")
        below_header = first > len(self._layout.preamble)
        if below_header and not self._words and chunk.isascii() and self._plain.fullmatch(chunk):
            self._add_plain(chunk, first)
        else:
            self._add_line_by_line(chunk, first)

    def notes(self) -> tuple[str, ...]:
        if self.damaged > max(1, MOST_DAMAGED * len(self.lines)) or (self.damaged and not self.lines):
            raise FormatError(self._path, self._first_damage)
        others = f", as were {self.damaged - 1} more damaged lines" if self.damaged > 1 else ""
        return (f"{self._first_damage}. It was left out{others}",) if self.damaged else ()

    def _add_plain(self, chunk: str, first: int) -> None:
        if self._delimiter == " ":
            cells = chunk.split()
        else:
            cells = list(map(str.strip, chunk[:-1].replace("\n", self._delimiter).split(self._delimiter)))
        for column, index in zip(self.columns, self._kept, strict=True):
            column.extend(cells[index :: self._width])
        self.lines.extend(range(first, self._lines_read + 1))

    def _add_line_by_line(self, chunk: str, first: int) -> None:
        rows: list[list[str]] = []
        for number, line in enumerate(split_lines(chunk), first):
            if number <= len(self._layout.preamble):
                continue
            cells = split_cells(line, self._delimiter)
            if not self._is_row(line, cells, number):
                continue
            if self._words:
                self._damage(self._words)
                self._words = None
            row = cells + [""] * (self._width - len(cells))
            unended = number > self._lines_read
            cut = unended and line.count(self._delimiter) < self._layout.first_row.count(self._delimiter)
            if len(cells) > self._width or (len(cells) < self._width and (self._delimiter == " " or cut)):
                self._damage(f"line {number} has {len(cells)} columns where {self._width} are expected")
            elif unended and self._kept and _ends_within_a_number(row, rows, self._kept[-1]):
                self._damage(f"line {number} seems cut short; if it is whole, end it with a line break")
            else:
                rows.append(row)
                self.lines.append(number)
        for column, index in zip(self.columns, self._kept, strict=True):
            column.extend([row[index] for row in rows])

    def _is_row(self, line: str, cells: Sequence[str], number: int) -> bool:
        layout, stripped = self._layout, line.strip()
        if layout.header and (stripped == layout.header.strip() or tuple(cells) == layout.titles):
            self._words = None
            return False
        if not is_content(line) or stripped in self._preamble:
            return False
        leading = "".join(cells[layout.shape.numeric[0] : layout.shape.numeric[0] + 1])
        if (stripped[0].isdigit() or is_number(leading) or layout.shape.is_row(cells)) and not _TOTAL.match(
            line
        ):
            return True
        if not self._words and not all(map(is_missing, cells)):
            self._words = f"line {number}: {stripped[:60]!r} is not a row of numbers"
        return False

    def _damage(self, cause: str) -> None:
        if not self._skip_damaged:
            raise FormatError(self._path, cause)
        self._first_damage = self._first_damage or cause
        self.damaged += 1


def _plain_rows(delimiter: str, width: int) -> re.Pattern[str]:
    """Matches whole rows that start with a number and have no quotes, as nearly all large tables do."""
    if delimiter == " ":
        row = rf'[ \t]*+-?\d[^\s"]*+(?:[ \t]++[^\s"]++){{{width - 1}}}[ \t]*+'
    else:
        row = rf' *+-?\d[^{delimiter}\n"]*+(?:[{delimiter}][^{delimiter}\n"]*+){{{width - 1}}}'
    return re.compile(rf"(?:{row}\n)*+")


def _ends_within_a_number(last: Sequence[str], rows: Sequence[Sequence[str]], column: int) -> bool:
    """Whether a long column in one fixed format ends in a cell with fewer decimals."""
    tail = [*rows[1 - _ROWS_OF_FIXED_FORMAT :], last]
    decimals = [len(re.sub(r"^[^.,]*", "", row[column])) for row in tail]
    return len(tail) == _ROWS_OF_FIXED_FORMAT and len(set(decimals[:-1])) == 1 and decimals[-1] < decimals[0]


def _table_mark(columns: Sequence[Cells], delimiter: str) -> str | None:
    marks = {decimal_mark(column.chunks) for column in columns} - {None}
    if marks:
        return marks.pop() if len(marks) == 1 else None
    has_commas = any("," in chunk for column in columns for chunk in column.chunks)
    return None if has_commas or delimiter == ";" else "."
