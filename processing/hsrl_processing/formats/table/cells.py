"""The cells of a line, and the cells of a column."""

import csv
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import overload

COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?])|%|//(?!/+[\s,;|]+[-\d/])|!)+")
RULE = re.compile(r"[\s=_*+|:;,\"-]*")
"""A line that is empty or only draws a border."""

_BLANK_SEPARATED = re.compile(r'"[^"]*"|[^ \t]+')


def is_content(line: str) -> bool:
    return not RULE.fullmatch(line) and not COMMENT.match(line)


def split_lines(text: str) -> list[str]:
    """A quoted cell that holds a line break is joined, and leaves an empty line to keep the count."""
    lines = text.split("\n")
    for index in range(len(lines) - 1 if '"' in text else 0):
        if lines[index].count('"') % 2 and lines[index + 1].count('"') % 2:
            lines[index : index + 2] = f"{lines[index]} {lines[index + 1]}", ""
    return lines


def split_cells(line: str, delimiter: str) -> list[str]:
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


class Cells(Sequence[str]):
    """The cells of one column, joined by newlines in chunks. A list would take 60 bytes more for each."""

    def __init__(self) -> None:
        self.chunks: list[str] = []
        self._starts = [0]

    def extend(self, cells: Sequence[str]) -> None:
        if cells:
            self.chunks.append("\n".join(cells))
            self._starts.append(len(self) + len(cells))

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(chunk.split("\n") for chunk in self.chunks)

    @overload
    def __getitem__(self, index: int) -> str: ...

    @overload
    def __getitem__(self, index: slice) -> list[str]: ...

    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return list(islice(self, *index.indices(len(self))))
        row = range(len(self))[index]
        chunk = bisect_right(self._starts, row) - 1
        return self.chunks[chunk].split("\n")[row - self._starts[chunk]]
