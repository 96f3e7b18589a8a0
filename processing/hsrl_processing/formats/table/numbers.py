"""Numbers as different countries and programs spell them."""

import re
from collections.abc import Iterable

import numpy as np

from hsrl_processing.arrays import Floats

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "nan", "-nan", "null", "none", "missing", "?"}
    | {"\u2013", "\u2014", "1.#qnan", "-1.#ind"}
)
_STROKES = re.compile(r"[-/*]+(?:[.,][-/*]+)?")
"""Vaisala writes ///// for a missing value, and Fortran ***** for one that does not fit."""
_PLAIN = str.maketrans("\u2212\u2013\u00a0\u2009\u202f\u2019'DdE", "--     eee") | {
    code + 0xFEE0: code
    for code in b"+,-.0123456789"  # the full-width forms of East Asian keyboards
}


def _spelling(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} ]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?", re.ASCII)


_USUAL = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]\d+)?", re.ASCII)  # a short cut for nearly all cells
_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TELLING = re.compile(r"^(?!-?[1-9]\d{0,2}[.,]\d{3}$)[^.,\n]*[.,].*", re.MULTILINE)
"""A cell with a point or a comma that is not of the form 1,000."""
_BARE = {mark: re.compile(rf"[-+\deE\n{mark or ''}]*", re.ASCII) for mark in (".", ",", None)}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(_STROKES.fullmatch(cell))


def is_number(cell: str) -> bool:
    if _USUAL.fullmatch(cell):
        return True
    plain = cell.translate(_PLAIN)
    return bool(_SPELLINGS["."].fullmatch(plain) or _SPELLINGS[","].fullmatch(plain))


def decimal_mark(chunks: Iterable[str]) -> str | None:
    """The mark of the first cell that can be read in one way only: `9,85` can, `1,000` cannot.

    Each chunk holds cells on lines of their own.
    """
    for chunk in chunks:
        for cell in _TELLING.finditer(chunk) if "." in chunk or "," in chunk else ():
            plain = cell[0].translate(_PLAIN)
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(plain)]
            if len(marks) == 1:
                return marks[0]
    return None


def bare_numbers(chunk: str, mark: str | None) -> Floats | None:
    """The values of a whole chunk at once; None unless each cell is a finite number without separators."""
    if not _BARE[mark].fullmatch(chunk):
        return None
    try:
        values = np.array(chunk.replace(",", ".").split("\n"), dtype=np.float64)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def to_number(cell: str, mark: str) -> float | None:
    """The value of a cell under the given decimal mark; None if it is no such number."""
    if mark == "." and _USUAL.fullmatch(cell):
        return float(cell)
    plain = cell.translate(_PLAIN)
    if not _SPELLINGS[mark].fullmatch(plain):
        return None
    return float(plain.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", "."))
