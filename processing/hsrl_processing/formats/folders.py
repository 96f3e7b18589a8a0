"""The one way in which the files and folders that a user names become a list of files."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from hsrl_processing.errors import FormatError

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FoundFile:
    path: Path
    named: bool
    """Whether the user named this very file, and not a folder that holds it."""
    subfolders: tuple[str, ...] = ()
    """The names of the folders between the one that the user named and the file."""


def _warn(error: FormatError) -> None:
    _log.warning("skipped %s", error)


def find_files(
    inputs: Iterable[Path], on_error: Callable[[FormatError], None] = _warn
) -> Iterator[FoundFile]:
    """Each named file, and each regular file in or below a named folder, in order of name.

    Names that start with a dot are passed over. Links are followed, and no folder is visited twice. An input
    that does not exist raises FormatError. `on_error` hears of each folder that cannot be listed, and of each
    entry that is neither a file nor a folder, such as a broken link.
    """
    visited: set[Path] = set()

    def walk(folder: Path, subfolders: tuple[str, ...]) -> Iterator[FoundFile]:
        if (real := folder.resolve()) in visited:
            return
        visited.add(real)
        try:
            names = sorted(name for name in os.listdir(folder) if not name.startswith("."))  # noqa: PTH208
        except OSError as error:
            on_error(FormatError(folder, f"the folder cannot be read: {error.strerror}"))
            return
        for path in map(folder.joinpath, names):
            # Unlike the methods of Path, these functions raise no error for a missing permission.
            if os.path.isfile(path):  # noqa: PTH113
                yield FoundFile(path, False, subfolders)
            elif os.path.isdir(path):  # noqa: PTH112
                yield from walk(path, (*subfolders, path.name))
            else:
                on_error(FormatError(path, "is not a regular file"))

    for path in inputs:
        if not path.exists():
            raise FormatError(path, "no such file or folder")
        yield from walk(path, ()) if path.is_dir() else [FoundFile(path, True)]
