"""Finds the raw blocks whose products are missing or damaged."""

from collections import defaultdict
from datetime import date, datetime, timedelta
from functools import lru_cache
from pathlib import Path

import numpy as np

from hsrl_daemon.archive.daily import SetAside
from hsrl_daemon.archive.retention import day_folders, expired
from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.product.file import ProductFile
from hsrl_processing.formats.product.folder import daily_files, pending_files
from hsrl_processing.formats.raw_archive import ARCHIVE_NAME, read_raw_headers
from hsrl_processing.settings.storage import Storage

_DAYS_AT_ONCE = 3
"""A day's products take about a second to read. At one look a minute, a year is checked in two hours."""


def raw_files(day_folder: Path) -> dict[Path, datetime]:
    """With the start of the block that each name gives, oldest first."""
    named = {
        path: match[1] for path in day_folder.glob("*.h5") if (match := ARCHIVE_NAME.fullmatch(path.name))
    }
    return {path: datetime.fromisoformat(named[path]) for path in sorted(named, key=named.__getitem__)}


@lru_cache(maxsize=1024)  # more than the blocks of a day
def _time_bounds(path: Path, _modified_ns: int) -> Floats:
    """Each new block starts another look at its day, so a file is opened again only when it has changed."""
    with ProductFile(path) as file:
        return file.read("time_bounds")


class Audit:
    """Looks at each day once after a start, the newest first, and again whenever its files change."""

    def __init__(self, storage: Storage, journal: Path, set_aside: SetAside) -> None:
        self._raw, self._products = storage.directory / "raw", storage.directory / "products"
        self._keep_days, self._journal, self._set_aside = storage.keep_product_days, journal, set_aside
        self._audited: dict[date, list[int]] = {}
        """The modification times of each day's raw folder and daily files when it was last looked at."""
        self._verified: dict[Path, int] = {}

    def look(self, today: date) -> dict[date, list[Path]]:
        """For each of a few days, the raw files that have no product. Damaged files are set aside."""
        raw_days, dailies = day_folders(self._raw), daily_files(self._products)
        # What the retention rule deletes must not come back.
        retired = set(expired(raw_days | dailies, self._keep_days, today) if self._keep_days else ())
        by_day = defaultdict(list)
        for path, day in dailies.items():
            by_day[day].append(path)
        gaps: dict[date, list[Path]] = {}
        for folder, day in sorted(raw_days.items(), reverse=True):
            changed = [path.stat().st_mtime_ns for path in (folder, *by_day[day])]
            if folder in retired or self._audited.get(day) == changed:
                continue
            for path in by_day[day]:
                self._verify(path)
            gaps[day] = self._without_product(folder, day)
            self._audited[day] = changed
            if len(gaps) == _DAYS_AT_ONCE:
                break
        return gaps

    def _verify(self, path: Path) -> None:
        """Reading a value checks its checksum. A merge copies the values packed, and so would not notice."""
        if self._verified.get(path) != (changed := path.stat().st_mtime_ns):
            try:
                with ProductFile(path) as file:
                    for name in ("altitude", *file.layout.variables):
                        file.read(name)
            except FormatError as error:
                self._set_aside(error)
            self._verified[path] = changed

    def _without_product(self, folder: Path, day: date) -> list[Path]:
        """Products count by their times, since the day may have been reprocessed in other blocks.

        The three listings keep the order in which a block is stored, so that one on its way is no gap.
        """
        files = raw_files(folder)
        unfinished = {path.stem for path in self._journal.glob("*.h5")}
        starts_s, stops_s = self._product_spans({day, day + timedelta(days=1)})

        def has_product(time: datetime) -> bool:
            return bool(np.any((starts_s <= time.timestamp()) & (time.timestamp() < stops_s)))

        gap = []
        for path in (path for path, start in files.items() if not has_product(start)):
            try:
                headers = read_raw_headers(path)
            except FormatError as error:
                self._set_aside(error)
                continue
            centres = (h.start + (h.stop - h.start) / 2 for h in headers if h.id not in unfinished)
            if not all(map(has_product, centres)):
                gap.append(path)
        return gap

    def _product_spans(self, days: set[date]) -> Floats:
        """Two rows: the starts and the ends of the blocks that have products, in seconds since 1970."""
        paths = [path for path, time in pending_files(self._products).items() if time.date() in days]
        paths += [path for path, day in daily_files(self._products).items() if day in days]
        bounds = [np.empty((0, 2))]
        for path in paths:
            try:
                bounds.append(_time_bounds(path, path.stat().st_mtime_ns))
            except FormatError as error:
                self._set_aside(error)
        return np.concatenate(bounds).T
