"""What is bad in the input is named and skipped, the rest is kept, and a command sums up at its end."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from hsrl_processing.errors import FormatError

log = logging.getLogger("hsrl")

Content = TypeVar("Content")


@dataclass
class Tally:
    skipped: Counter[str] = field(default_factory=Counter)
    """By what was skipped, such as `file` or `ray`."""
    warnings: set[str] = field(default_factory=set)

    def __str__(self) -> str:
        return ", ".join(_counted(count, thing) for thing, count in self.skipped.items())


_tally: ContextVar[Tally] = ContextVar("tally")


@contextmanager
def counting_skipped() -> Iterator[Tally]:
    """Within this, what is skipped is counted. A file that is read twice is reported once."""
    token = _tally.set(Tally())
    try:
        yield _tally.get()
    finally:
        _tally.reset(token)


def warn(message: str, skipped: Mapping[str, int] | None = None) -> None:
    tally = _tally.get(Tally())
    if message not in tally.warnings:
        tally.warnings.add(message)
        tally.skipped.update(skipped)
        log.warning("%s", message)


def skip_file(error: FormatError) -> None:
    warn(f"skipped {error}", {"file": 1})


def skip_parts(path: Path, count: int, thing: str, cause: str) -> None:
    """Report rays, profiles or rows of a file whose other parts are used. A count of zero is not reported."""
    if count:
        warn(f"{path}: skipped {_counted(count, thing)}: {cause}", {thing: int(count)})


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
