"""Merging the products of single blocks into daily files."""

import errno
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from datetime import date, datetime, timedelta
from itertools import count, groupby
from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.product.file import ProductFile
from hsrl_processing.formats.product.folder import daily_files, daily_path, pending_files
from hsrl_processing.formats.product.merge import Part, distribute, existing_parts, part_path

SetAside = Callable[[FormatError], None]

REPLACING = ".replacing.nc"
"""Ends the name of a pending block that takes the place of one with the same time and fewer profiles."""


def merge_due(folder: Path, site_name: str, now: datetime, wait: timedelta, set_aside: SetAside) -> None:
    """Merge each day that is over, has no file yet, or has a block that has waited for `wait`."""
    for day, group in groupby(pending_files(folder).items(), lambda entry: entry[1].date()):
        pending, daily = dict(group), daily_path(folder, site_name, day)
        if day != now.date() or abs(now - min(pending.values())) >= wait or not daily.exists():
            try:
                _merge(folder, day, list(pending), set_aside)
            except FormatError as error:
                set_aside(error)
                _merge(folder, day, [path for path in pending if path.exists()], set_aside)


def _merge(folder: Path, day: date, pending: list[Path], set_aside: SetAside) -> None:
    """The day is written anew and renamed, and only then do the pending files go.

    After a kill in between, their ids are found in the daily file.
    """
    plan = _Day(folder, day)
    for file in _readable((path for path, its in daily_files(folder).items() if its == day), set_aside):
        plan.add_daily(file)
    for file in _readable(sorted(pending, key=lambda path: path.name.endswith(REPLACING)), set_aside):
        plan.add_pending(file)
    plan.write()
    for path in pending:
        path.unlink(missing_ok=True)


class _Day:
    """The plan of one day's files. Each is named after the site that its own blocks name."""

    def __init__(self, folder: Path, day: date) -> None:
        self._folder, self._day = folder, day
        self._parts: list[Part] = []
        self._existing: list[Path] = []
        """The files of the first parts. Further parts have none yet."""
        self._shortened: list[Part] = []
        self._ids: set[str] = set()
        self._profiles: dict[float, int] = {}
        """By time, how many profiles its fullest block has."""

    def add_daily(self, file: ProductFile) -> None:
        """A file under any other name than its site's, such as someone's copy, is left alone."""
        if existing_parts(daily_path(self._folder, file.layout.site.name, self._day), [file.path]):
            self._existing.append(file.path)
            self._parts.append(Part(file.layout))
            distribute(file, self._parts[-1:])
            self._note(file)

    def add_pending(self, file: ProductFile) -> None:
        if not self._ids.isdisjoint(file.block_ids):
            return
        time_s = float(file.time_s[0])
        if file.path.name.endswith(REPLACING):
            if _profile_count(file, 0) <= self._profiles.get(time_s, -1):
                return
            self._shortened += [part for part in self._parts if part.blocks.pop(time_s, None)]
        distribute(file, self._parts)
        self._note(file)

    def write(self) -> None:
        for number, part in enumerate(self._parts):
            path = self._existing[number] if number < len(self._existing) else self._unused_path(part)
            if not part.blocks:
                path.unlink(missing_ok=True)
            elif part.sources != {path} or any(part is each for each in self._shortened):
                _require_room(path, sum(source.stat().st_size for source in part.sources))
                part.write(path)

    def _note(self, file: ProductFile) -> None:
        self._ids.update(file.block_ids)
        for row, time_s in enumerate(file.time_s.tolist()):
            self._profiles[time_s] = max(_profile_count(file, row), self._profiles.get(time_s, 0))

    def _unused_path(self, part: Part) -> Path:
        first = daily_path(self._folder, part.layout.site.name, self._day)
        return next(path for number in count(1) if not (path := part_path(first, number)).exists())


def _profile_count(file: ProductFile, row: int) -> int:
    return int(file.cell("profiles_used", row)) + int(file.cell("profiles_excluded", row))


def _readable(paths: Iterable[Path], set_aside: SetAside) -> Iterator[ProductFile]:
    """Each file open in turn. Its last block is unpacked as a check: of a pending file, that is all."""
    for path in paths:
        try:
            file = ProductFile(path)
        except FormatError as error:
            set_aside(error)
            continue
        with file:
            try:
                file.product(len(file) - 1)
            except FormatError as error:
                set_aside(error)
            else:
                yield file


def _require_room(path: Path, size: int) -> None:
    """A merge can wait. It must not take the last space from the journal, even for a moment."""
    if shutil.disk_usage(path.parent).free < 2 * size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
