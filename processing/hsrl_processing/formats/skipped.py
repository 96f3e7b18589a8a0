"""What is bad in the input is named and skipped, the rest is kept, and a command sums up at its end."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.notes import warn_once

_log = logging.getLogger("hsrl")

HARMLESS_NAMED = 5
"""Every damaged or unusable file is named, and this many of each other kind."""

Content = TypeVar("Content")


class Skipped:
    """What one command has left out. A file that is read twice is named and counted once."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        """Of files, by kind, such as `damaged`, `dark` or `stray`."""
        self.parts: Counter[str] = Counter()
        """Of the parts of files that were used, by name, such as `ray` or `row`."""
        self._said: set[str] = set()

    def add(self, kind: str, message: object) -> None:
        """A file. The message starts with its path."""
        unnamed = kind not in ("damaged", "unusable") and self.counts[kind] >= HARMLESS_NAMED
        if unnamed or self.warn(f"skipped {message}"):
            self.counts[kind] += 1

    def damaged(self, error: Exception) -> None:
        self.add("damaged", error)

    def warn(self, message: str) -> bool:
        """False if it has been said already."""
        if message in self._said:
            return False
        self._said.add(message)
        _log.warning("%s", message)
        return True

    def summary(self) -> str:
        """One line; empty if nothing was skipped."""
        files = {f"{kind} file": count for kind, count in sorted(self.counts.items())}
        listed = ", ".join(_counted(count, thing) for thing, count in (files | self.parts).items())
        return listed and f"Skipped {listed}"

    def sum_up(self) -> None:
        if summary := self.summary():
            _log.warning("%s", summary)


_current: ContextVar[Skipped] = ContextVar("skipped")


@contextmanager
def counting_skipped() -> Iterator[Skipped]:
    """Within this, what the functions below report is counted."""
    token = _current.set(Skipped())
    try:
        yield _current.get()
    finally:
        _current.reset(token)


def warn(message: str, parts: Mapping[str, int] | None = None) -> None:
    skipped = _current.get(Skipped())
    if skipped.warn(message):
        skipped.parts.update(parts)


def skip_file(error: FormatError) -> None:
    _current.get(Skipped()).add("unusable", error)


def skip_parts(path: Path, count: int, thing: str, cause: str) -> None:
    """Report rays, profiles or rows of a file whose other parts are used. A count of zero is not reported."""
    if count:
        warn(f"{path}: skipped {_counted(count, thing)}: {cause}", {thing: int(count)})


def skip_cells(path: Path, count: int, cause: str) -> None:
    """A station's tables are read again and again, so outside a count each is reported once."""
    if _current.get(None) is None:
        warn_once(path, f"skipped {_counted(count, 'cell')}: {cause}")
    else:
        skip_parts(path, count, "cell", cause)


def read_each(paths: Iterable[Path], read: Callable[[Path], Content]) -> dict[Path, Content]:
    """The content of the files that can be read.

    If none can, the error of the largest is raised, since that is the likeliest to hold the data.
    """
    contents, errors = {}, {}
    for path in paths:
        try:
            contents[path] = read(path)
        except FormatError as error:
            errors[path] = error
        except OSError as error:
            errors[path] = FormatError(path, f"cannot be read: {error.strerror}")
    if not contents:
        raise errors[max(errors, key=lambda path: path.stat().st_size if path.exists() else 0)]
    for skipped in errors.values():
        skip_file(skipped)
    return contents


def largest_group(
    contents: Mapping[Path, Content],
    difference: Callable[[Content, Content], str | None],
    size: Callable[[Content], float],
) -> dict[Path, Content]:
    """The largest group of files that can be joined. `difference` names what keeps two files apart."""
    groups: dict[Path, dict[Path, Content]] = {}
    for path, content in contents.items():
        first = next((first for first in groups if not difference(contents[first], content)), path)
        groups.setdefault(first, {})[path] = content
    first = max(groups, key=lambda first: sum(map(size, groups[first].values())))
    for path, content in contents.items():
        if path not in groups[first]:
            cause = f"it differs from {first} in its {difference(contents[first], content) or 'layout'}"
            skip_file(FormatError(path, f"{cause}; retrieve it separately"))
    return groups[first]


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"
