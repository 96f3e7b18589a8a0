"""The soundings of a file or a folder, matched by time while files come and go."""

import logging
import math
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.sounding.ascent import Ascent
from hsrl_processing.formats.sounding.files import read_ascents, usable_ascents
from hsrl_processing.formats.sounding.levels import Place
from hsrl_processing.station import Sounding

_log = logging.getLogger(__name__)

_UNFINISHED = (".part", ".partial", ".tmp", ".crdownload", ".filepart", "~")
_MANY_FILES = 200
_RESCAN_OF_MANY = timedelta(minutes=15)
"""A folder with that many files is listed again only after this time, and not for every block."""


_Version = tuple[int, int, int]


class _Entry(NamedTuple):
    """One ascent of one version of a file. Entries sort by time."""

    launch_s: float
    """Since 1970; minus infinity if unknown."""
    path: str
    version: _Version
    position: int


_indexed: dict[str, tuple[_Version, list[_Entry]]] = {}
"""By path. Reprocessing makes a catalogue for every few hours, and a year of model files is slow to open."""


def read_sounding(
    path: str | Path,
    time: datetime | None = None,
    *,
    latitude: float | None = None,
    longitude: float | None = None,
    altitude_m: float | None = None,
) -> Sounding:
    """The usable ascent or model profile of a file or folder that is nearest to `time`, or else the first.

    The lidar's `latitude` and `longitude` choose the point of a model's grid. Its `altitude_m` above sea
    level is added to heights that count from the ground.
    """
    path = Path(path)
    sounding = SoundingCatalogue(path, Place(latitude, longitude, altitude_m)).nearest(time)
    if sounding is None:
        raise FormatError(path, "the folder holds no usable sounding")
    return sounding


class SoundingCatalogue:
    """Holds the times of all ascents and the levels of one.

    A single file must be usable at the start. After that, and in a folder always, a file that cannot be
    used is logged once and passed over until it changes.
    """

    def __init__(self, path: Path, site: Place) -> None:
        self._path, self._site = path, site
        self._versions: dict[str, _Version] = {}
        self._entries: list[_Entry] = []
        self._scanned_at: datetime | None = None
        self._current: tuple[_Entry, Sounding] | None = None
        if not path.is_dir():
            next(usable_ascents(path, site))
        self._scan()
        if not path.is_dir() and not self._entries:
            raise FormatError(path, "its ascents have no times to choose by, or it is damaged further on")

    def nearest(self, time: datetime | None) -> Sounding | None:
        """The last one given, if no file is usable any more."""
        if self._rescan_is_due(time):
            self._scanned_at = time
            self._scan()
        while self._entries:
            entry = self._nearest_entry(time)
            if self._current and self._current[0] == entry:
                break
            try:
                self._current = entry, _load(entry, self._site)
            except (FormatError, OSError) as error:
                _log.warning("Sounding passed over: %s", error)
                self._entries.remove(entry)
        return self._current[1] if self._current else None

    def _rescan_is_due(self, time: datetime | None) -> bool:
        if len(self._versions) < _MANY_FILES or time is None or self._scanned_at is None:
            return True
        return abs(time - self._scanned_at) >= _RESCAN_OF_MANY

    def _scan(self) -> None:
        before, self._versions = self._versions, dict(_versions(self._path))
        if self._versions == before:
            return
        entries = [entry for entry in self._entries if self._versions.get(entry.path) == entry.version]
        for path, version in self._versions.items():
            if before.get(path) != version:
                entries += _entries(path, version)
        undated = [entry for entry in entries if entry.launch_s == -math.inf and len(entries) > 1]
        for path in sorted({entry.path for entry in undated}):
            _log.warning("Sounding passed over: %s: an ascent has no time, nor has the file's name", path)
        self._entries = sorted(entries)[len(undated) :]

    def _nearest_entry(self, time: datetime | None) -> _Entry:
        """Of two equally near, the earlier, which a service running at the time would have had too."""
        if time is None:
            return self._entries[0]
        later = bisect_left(self._entries, (time.timestamp(),))
        neighbours = self._entries[max(later - 1, 0) : later + 1]
        return min(neighbours, key=lambda entry: abs(entry.launch_s - time.timestamp()))


def _versions(root: Path) -> Iterator[tuple[str, _Version]]:
    """Each file, with numbers that change whenever it does. Files may come and go during the search."""
    with suppress(FormatError):
        for file in find_files([root], on_error=lambda error: _log.debug("%s", error)):
            if file.named or not file.path.name.endswith(_UNFINISHED):
                with suppress(OSError):
                    status = file.path.stat()
                    yield str(file.path), (status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _entries(path: str, version: _Version) -> list[_Entry]:
    if path not in _indexed or _indexed[path][0] != version:
        try:
            ascents = enumerate(read_ascents(Path(path)))
            found = [_Entry(_launch_s(ascent), path, version, position) for position, ascent in ascents]
        except (FormatError, OSError) as error:
            _log.warning("Sounding passed over: %s", error)
            return []
        _indexed[path] = version, found
    return _indexed[path][1]


def _launch_s(ascent: Ascent) -> float:
    return ascent.time.timestamp() if ascent.time else -math.inf


def _load(entry: _Entry, site: Place) -> Sounding:
    ascent = next(islice(read_ascents(Path(entry.path), site), entry.position, None), None)
    if ascent is None or _launch_s(ascent) != entry.launch_s:
        raise FormatError(Path(entry.path), "it changed while it was read")
    return ascent.sounding(site)
