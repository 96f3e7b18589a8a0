"""Headers that do not split as their rows do: titles that hold blanks, or another delimiter."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from hsrl_processing.formats.table.columns import is_unit, split_title
from hsrl_processing.formats.table.numbers import is_number

_WORD = re.compile(r"\S+")
_WORD_WITH_UNIT = re.compile(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?")
_UP_TO_UNIT = re.compile(r"[^(\[]+[(\[][^)\]]*[)\]]|[^(\[]*\S")
_AXIS = re.compile(r"range|distance|height|alt|freq|detuning|bin|time|date|pres|[rz]$")
_FIRST_WORD = re.compile(
    r"elapsed|wind|dew|rel\.?|relative|geopotential|geometric|gps|air|potential|virtual|mixing|ascent"
    r"|differential|above|sea|in"
)
_LATER_WORD = re.compile(
    r"a?msl|a\.?[sg]\.?l\.?|above|level|in|function|correction|offset|number|error|uncertainty|ratio"
)


def loose_titles(line: str, rows: Sequence[str], width: int) -> list[str] | None:
    """The line as `width` titles, if it can be read so and is surely a header.

    A remark can have the right number of words by chance, so a title must have a unit or name an axis.
    """
    for cells in _readings(line.rstrip(",;|\t "), rows):
        titles = [cell.strip(' \t"') for cell in cells]
        fits = len(titles) == width and all(titles) and not is_number(titles[0])
        if fits and any(unit or _AXIS.match(name) for name, unit in map(split_title, titles)):
            return titles
    return None


def place_units(line: str, row: str) -> list[str]:
    """A unit for each field of the row, where blanks separate them and some columns have none."""
    fields = list(_WORD.finditer(row))
    units = [""] * len(fields)
    for unit in _WORD.finditer(line):
        offsets = [min(abs(unit.end() - field.end()), abs(unit.start() - field.start())) for field in fields]
        units[offsets.index(min(offsets))] = unit[0]
    return units


def _readings(line: str, rows: Sequence[str]) -> Iterator[Sequence[str]]:
    """Ways to cut the line into titles, the surest first."""
    yield from (line.split(delimiter) for delimiter in "\t;|," if delimiter in line)
    yield re.split(r"\s{2,}", line.strip())
    yield from _aligned(line, rows)
    yield _phrases(line)
    yield _UP_TO_UNIT.findall(line)


def _aligned(line: str, rows: Sequence[str]) -> Iterator[Sequence[str]]:
    """Titles that all end where the fields of a row end, or all start where those start."""
    words = list(_WORD.finditer(line))
    for row in rows:
        fields = list(_WORD.finditer(row))
        ends, starts = [field.end() for field in fields], [field.start() for field in fields]
        if {*ends} <= {word.end() for word in words}:
            yield [line[left:right] for left, right in pairwise([0, *ends[:-1], None])]
        if {*starts} <= {word.start() for word in words}:
            yield [line[left:right] for left, right in pairwise([0, *starts[1:], None])]


def _phrases(line: str) -> list[str]:
    """Words joined by their meaning, as in `Wind speed`, `Height MSL` or `Pressure hPa`."""
    titles: list[str] = []
    continued = False
    for word in _WORD_WITH_UNIT.findall(line):
        bare = re.sub(r"\s*[(\[].*", "", word).lower()
        if titles and (continued or _LATER_WORD.fullmatch(bare) or is_unit(word)):
            titles[-1] += f" {word}"
        else:
            titles.append(word)
        continued = bool(_FIRST_WORD.fullmatch(word.lower()))
    return titles
