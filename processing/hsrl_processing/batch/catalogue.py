"""Which file holds which block. The list is a temporary database, so a year of files needs no memory."""

import logging
import os
import re
import sqlite3
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

import numpy as np

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.folders import FoundFile
from hsrl_processing.formats.raw import has_raw_name, raw_format
from hsrl_processing.formats.raw_archive import ARCHIVE_NAME
from hsrl_processing.formats.skipped import HARMLESS_NAMED, Skipped
from hsrl_processing.formats.stray_times import EARLIEST_TRUE_TIME, stray_times
from hsrl_processing.profile import block_start
from hsrl_processing.settings import ScienceSettings

log = logging.getLogger("hsrl")

_DARK_FOLDER = re.compile(r"darks?([ _-]?(currents?|files?|profiles?))?[\d _-]*", re.IGNORECASE)
_LONGEST_BLOCK_S = 86400
"""The most that `processing.block_seconds` allows."""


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
        self.skipped = Skipped()
        self._settings, self._span = settings, (first_s, last_s)
        self._sites: list[str] = []
        self._database = sqlite3.connect("")
        self._database.execute(
            "CREATE TABLE entries (start_s, path, stamp, profiles, PRIMARY KEY (start_s, path)) WITHOUT ROWID"
        )

    def close(self) -> None:
        self._database.close()

    def add(self, file: FoundFile) -> None:
        path = file.path.resolve()
        if self._named_outside_span(path):
            return
        if kind := calibration_kind(file, self._settings):
            self.skipped.add(kind, f"{path}: filed as {kind}")
            return
        try:
            stamp, centres = file_stamp(path), self._centres(path)
        except (FormatError, OSError) as error:
            self.skipped.add("damaged", describe_damage(path, error))
            return
        if centres is None:
            self.skipped.add("stray", f"{path}: neither a Licel file nor a raw archive file")
            return
        seconds = self._settings.processing.block_seconds
        for start_s, count in Counter(int(block_start(c, seconds).timestamp()) for c in centres).items():
            if self._span[0] <= start_s < self._span[1]:
                row = (start_s, os.fsencode(path), stamp, count)
                self._database.execute("INSERT OR IGNORE INTO entries VALUES (?, ?, ?, ?)", row)

    def name_misdated_files(self) -> None:
        """They are processed all the same, since only the user can tell whether their date is true."""
        start_s = np.fromiter(self.starts(), np.float64)
        stray_s = start_s[stray_times(start_s)]
        misdated = {entry.path: entry.start_s for s in stray_s for entry in self.entries(s, s + 1)}
        for path, second in islice(misdated.items(), HARMLESS_NAMED):
            log.warning("%s is dated %s", path, f"{datetime.fromtimestamp(second, UTC):%Y-%m-%d}")
        if misdated:
            message = (
                "Files dated before %d or far from the others: %d. If the recorder's clock was wrong, "
                "leave them out with --start and --end"
            )
            log.warning(message, EARLIEST_TRUE_TIME.year, len(misdated))

    def starts(self) -> Iterator[int]:
        query = "SELECT DISTINCT start_s FROM entries ORDER BY start_s"
        return (start_s for (start_s,) in self._database.execute(query))

    def entries(self, first_s: float, last_s: float) -> tuple[Entry, ...]:
        query = "SELECT * FROM entries WHERE start_s >= ? AND start_s < ? ORDER BY start_s, path"
        rows = self._database.execute(query, (first_s, last_s))
        return tuple(Entry(start_s, Path(os.fsdecode(path)), stamp) for start_s, path, stamp, _ in rows)

    def first_block(self, first_s: float, last_s: float) -> tuple[Entry, ...]:
        """The entries of the first block in this span."""
        query = "SELECT MIN(start_s) FROM entries WHERE start_s >= ? AND start_s < ?"
        (start_s,) = self._database.execute(query, (first_s, last_s)).fetchone()
        return () if start_s is None else self.entries(start_s, start_s + 1)

    def profile_count(self) -> int:
        return int(self._database.execute("SELECT TOTAL(profiles) FROM entries").fetchone()[0])

    def _centres(self, path: Path) -> list[datetime] | None:
        raw = raw_format(path) if path.is_file() else None
        if raw is None and has_raw_name(path):
            raise FormatError(path, "named like a raw file, but empty or without a header")
        if raw is None:
            return None
        headers = raw.headers(path, self._settings.site.timezone)
        for header in headers:
            if header.site is not None:
                self._note_site(header.site, path)
        return [header.centre for header in headers]

    def _note_site(self, name: str, path: Path) -> None:
        """Operators rename their site now and then, so a second name is no reason to leave a file out."""
        if name in self._sites or len(self._sites) > HARMLESS_NAMED:
            return
        self._sites.append(name)
        if len(self._sites) > 1:
            message = "%s is from the site %r and other files from %r; the one site file is applied to all"
            log.warning(message, path, name, self._sites[0])

    def _named_outside_span(self, path: Path) -> bool:
        """Spares opening a year of the archive for the sake of a day."""
        match = ARCHIVE_NAME.fullmatch(path.name)
        try:
            time_s = datetime.fromisoformat(match[1] if match else "").timestamp()
        except ValueError:
            return False
        return not self._span[0] - _LONGEST_BLOCK_S <= time_s < self._span[1] + _LONGEST_BLOCK_S


def calibration_kind(file: FoundFile, settings: ScienceSettings) -> str | None:
    """`dark` or `off-line` for a file whose place shows that it belongs to a calibration."""
    if any(map(_DARK_FOLDER.fullmatch, file.subfolders)):
        return "dark"
    for kind, place in (("dark", settings.calibration.dark), ("off-line", settings.calibration.off_line)):
        if place and file.path.resolve().is_relative_to(place.resolve()):
            return kind
    return None


def file_stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}"


def describe_damage(path: Path, error: FormatError | OSError) -> str:
    return str(error) if isinstance(error, FormatError) else f"{path}: {error.strerror}"
