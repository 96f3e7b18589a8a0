"""Which file holds which block. The list is a temporary database, so a year of files needs no memory."""

import logging
import os
import re
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from hsrl_processing.errors import FormatError, HsrlError
from hsrl_processing.formats.licel import scan_licel
from hsrl_processing.formats.raw import raw_kind
from hsrl_processing.formats.raw_archive import read_raw_headers
from hsrl_processing.profile import block_start
from hsrl_processing.settings import ScienceSettings

log = logging.getLogger("hsrl")

_ARCHIVE_NAME = re.compile(r".*_(\d{8}T\d{6}Z)-[0-9a-f]{8}\.h5")
_LICEL_NAME = re.compile(r"[A-Za-z]{1,2}\d\d[1-9A-Ca-c]\d{4}\.\d{3,7}")
_DARK_FOLDER = re.compile(r"darks?([ _-]?(currents?|files?|profiles?))?[\d _-]*", re.IGNORECASE)
_LONGEST_BLOCK_S = 86400
_HARMLESS_NAMED = 5


@dataclass(frozen=True)
class Entry:
    """A file that holds profiles of the block that starts at `start_s`, in seconds since 1970."""

    start_s: int
    path: Path
    stamp: str
    """Changes when the file does."""


class Catalogue:
    """Holds the blocks that start from `first_s` up to `last_s`."""

    def __init__(self, settings: ScienceSettings, first_s: float, last_s: float) -> None:
        self.ignored: Counter[str] = Counter()
        """Files that were left out, by kind: `damaged`, `dark` or `stray`."""
        self._settings, self._span = settings, (first_s, last_s)
        self._dark = settings.calibration.dark.resolve() if settings.calibration.dark else None
        self._sites: list[str] = []
        self._database = sqlite3.connect("")
        self._database.execute(
            "CREATE TABLE entries (start_s, path, stamp, profiles, PRIMARY KEY (start_s, path)) WITHOUT ROWID"
        )

    def close(self) -> None:
        self._database.close()

    def add(self, path: Path, *, in_dark_folder: bool) -> None:
        if self._named_outside_span(path):
            return
        if in_dark_folder or (self._dark and path.is_relative_to(self._dark)):
            self.leave_out("dark", f"{path}: filed as dark")
            return
        try:
            stamp, centres = file_stamp(path), self._centres(path)
        except (FormatError, OSError) as error:
            self.leave_out("damaged", describe_damage(path, error))
            return
        if centres is None:
            self.leave_out("stray", f"{path}: neither a Licel file nor a raw archive file")
            return
        seconds = self._settings.processing.block_seconds
        for start_s, count in Counter(int(block_start(c, seconds).timestamp()) for c in centres).items():
            if self._span[0] <= start_s < self._span[1]:
                row = (start_s, os.fsencode(path), stamp, count)
                self._database.execute("INSERT OR IGNORE INTO entries VALUES (?, ?, ?, ?)", row)

    def leave_out(self, kind: str, message: str) -> None:
        """Count a file. Every damaged one is named, and the first few of the other kinds."""
        self.ignored[kind] += 1
        if kind == "damaged" or self.ignored[kind] <= _HARMLESS_NAMED:
            log.warning("skipped %s", message)

    def starts(self) -> Iterator[int]:
        query = "SELECT DISTINCT start_s FROM entries ORDER BY start_s"
        return (start_s for (start_s,) in self._database.execute(query))

    def entries(self, first_s: float, last_s: float) -> tuple[Entry, ...]:
        query = "SELECT * FROM entries WHERE start_s >= ? AND start_s < ? ORDER BY start_s, path"
        rows = self._database.execute(query, (first_s, last_s))
        return tuple(Entry(start_s, Path(os.fsdecode(path)), stamp) for start_s, path, stamp, _ in rows)

    def profile_count(self) -> int:
        return int(self._database.execute("SELECT TOTAL(profiles) FROM entries").fetchone()[0])

    def _centres(self, path: Path) -> list[datetime] | None:
        kind = raw_kind(path) if path.is_file() else None
        if kind is None and (_LICEL_NAME.fullmatch(path.name) or _ARCHIVE_NAME.fullmatch(path.name)):
            raise FormatError(path, "named like a raw file, but empty or without a header")
        if kind == "raw_archive":
            return [header.start + (header.stop - header.start) / 2 for header in read_raw_headers(path)]
        if kind is None:
            return None
        headers = scan_licel(path, self._settings.site.timezone)
        for header in headers:
            self._note_site(header.site, path)
        return [header.centre for header in headers]

    def _note_site(self, name: str, path: Path) -> None:
        """Operators rename their site now and then, so a second name is no reason to leave a file out."""
        if name in self._sites or len(self._sites) > _HARMLESS_NAMED:
            return
        self._sites.append(name)
        if len(self._sites) > 1:
            message = "%s is from the site %r and other files from %r; the one site file is applied to all"
            log.warning(message, path, name, self._sites[0])

    def _named_outside_span(self, path: Path) -> bool:
        """Spares opening a year of the archive for the sake of a day."""
        match = _ARCHIVE_NAME.fullmatch(path.name)
        try:
            time_s = datetime.fromisoformat(match[1] if match else "").timestamp()
        except ValueError:
            return False
        return not self._span[0] - _LONGEST_BLOCK_S <= time_s < self._span[1] + _LONGEST_BLOCK_S


def find_files(inputs: Iterable[Path]) -> Iterator[tuple[Path, bool]]:
    """Each file, and whether it was found in a subfolder called `dark`. Hidden names are passed over."""
    visited: set[Path] = set()
    for path in inputs:
        if not path.exists():
            raise HsrlError(f"{path}: no such file or folder")
        yield from _walk(path.resolve(), False, visited) if path.is_dir() else [(path.resolve(), False)]


def _walk(folder: Path, dark: bool, visited: set[Path]) -> Iterator[tuple[Path, bool]]:
    if folder in visited:
        return
    visited.add(folder)
    try:
        entries = os.scandir(folder)
    except OSError as error:
        log.warning("skipped the folder %s", describe_damage(folder, error))
        return
    with entries:
        for entry in entries:
            if entry.name.startswith("."):
                continue
            path = Path(os.path.realpath(entry) if entry.is_symlink() else entry)
            if path.is_dir():
                yield from _walk(path, dark or bool(_DARK_FOLDER.fullmatch(entry.name)), visited)
            else:
                yield path, dark


def file_stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}"


def describe_damage(path: Path, error: FormatError | OSError) -> str:
    return str(error) if isinstance(error, FormatError) else f"{path}: {error.strerror}"
