"""The site file's TOML, as editors and word processors leave it."""

import logging
import re
import tomllib
from pathlib import Path
from typing import Any

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.text import is_legacy, read_text

MAX_SITE_FILE_BYTES = 2**20
"""A site file has a few kilobytes. A larger one than this is some other file."""

_log = logging.getLogger(__name__)

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | {"\u200b": ""}
)
_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|#.*""")
_CAPITALISED_BOOLEAN = re.compile(r"^([\w. \t-]+=\s*)(true|false)\b", re.IGNORECASE)
_HINTS = (
    (r'"[^"]*\\', "write a path with / or inside single quotes"),
    (r"=\s*[-+]?[\d.]+,\d+\s*(#.*)?$", "write a number with a decimal point and no thousands separator"),
    (r"=\s*[-+]?[\d.]+\s*[^\W\d_]+\s*(#.*)?$", "write the number without a unit"),
    (r"=\s*[^\W\d][^\"']*$", "put text in double quotes"),
    (r"^\s*(;|//)", "start a comment with #"),
    (r"^[^=\[#]*$", "expected key = value, a [section] or a # comment"),
)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file. Keys in any letter case come back in lower case."""
    lines = read_text(path, MAX_SITE_FILE_BYTES).split("\n")
    if is_legacy(path.read_bytes()):
        _doubt_code_page(lines, path)
    while True:
        try:
            return _lower_keys(tomllib.loads("\n".join(lines)), path)
        except RecursionError:
            raise FormatError(path, "not valid TOML: nested too deeply") from None
        except ValueError as error:
            place = re.search(r"at line (\d+)", str(error))
            index = int(place[1]) - 1 if place else len(lines) - 1
            # Only a line that TOML refuses is mended, so a valid string keeps its typography.
            mended = _mend(lines[index])
            if mended == lines[index]:
                raise FormatError(path, f"not valid TOML: {error}{_hint(mended)}") from None
            lines[index] = mended


def _doubt_code_page(lines: list[str], path: Path) -> None:
    """Western text has a few accented letters among plain ones. Other code pages look unlike that."""
    for number, line in enumerate(lines, 1):
        setting = _COMMENT.sub(lambda match: match[1] or "", line.translate(_TYPOGRAPHY))
        runs = re.findall(r"[^\x00-\x7f]+", setting)
        if any(len(run) > 2 or not run.isalpha() for run in runs):
            raise FormatError(path, f"line {number} is in an unknown code page; save the file as UTF-8")
        if runs:
            _log.warning("%s: line %d is not UTF-8, and was read as Windows-1252", path, number)


def _mend(line: str) -> str:
    return _CAPITALISED_BOOLEAN.sub(lambda match: match[1] + match[2].lower(), line.translate(_TYPOGRAPHY))


def _hint(line: str) -> str:
    """Advice that does not quote the line, which may hold a password."""
    return next((f"; {hint}" for pattern, hint in _HINTS if line.strip() and re.search(pattern, line)), "")


def _lower_keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise FormatError(path, f"{key.lower()} is given twice, in different letter case")
        lowered[key.lower()] = _lower_keys(value, path) if isinstance(value, dict) else value
    return lowered
