"""Finds the new files of the watched folder and hands them out in order of time. It only ever reads there."""

import math
import os
import uuid
from collections import deque
from dataclasses import dataclass, replace
from pathlib import Path

from hsrl_daemon.config import SiteConfig
from hsrl_daemon.service.folder.index import INDEX_FILE, FileIndex, FileState, IndexedFile
from hsrl_drivers.clock import Clock
from hsrl_drivers.device import DeviceError
from hsrl_processing.batch.catalogue import calibration_kind, file_stamp
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.dark import looks_dark
from hsrl_processing.formats.folders import FoundFile, find_files
from hsrl_processing.formats.raw import has_raw_name, raw_format, require_raw_format
from hsrl_processing.profile import Condition, Profile

_SCRATCH_NAME = "temp.dat"
"""A recording program's scratch file may hold a profile that is not finished, or a copy of the last one."""

_DAMAGED_AFTER_S = 10.0
"""A file that cannot be read is taken to be half-written until it has not changed for this long."""
_EMPTY_DAMAGED_AFTER_S = 600.0
"""A program may create its file when a profile begins, and fill it when the profile ends."""
_RETRY_DAMAGED_S = 600.0
"""What looked like damage may have been a fault of the network, or a permission that was mended since."""
_WHOLE_WALK_SHARE = 0.02
"""Of the time. In between, a large tree is looked at only where files are being added."""
_WHOLE_WALK_EVERY_S = 3600.0
"""At the least."""


@dataclass(frozen=True)
class NewFile:
    entry: IndexedFile
    profiles: list[Profile]


@dataclass(frozen=True)
class _Unreadable:
    stamp: str
    since: float


class Scanner:
    """Its calls block, on a network share perhaps for ever, and must all come from one thread.

    They raise DeviceError if the folder cannot be read, and OSError if the index cannot be written.
    """

    def __init__(self, folder: Path, config: SiteConfig, clock: Clock) -> None:
        self.damage: deque[str] = deque()
        """A message for each damaged file, until the caller takes it."""
        self.steps = 0
        """Rises for as long as a call gets on."""
        self.stopping = False
        self.unlisted: list[str] = []
        """A message for each subfolder that the last walk through the whole tree could not list."""
        self._folder, self._config, self._clock = folder, config, clock
        self._index = FileIndex(config.state_directory / INDEX_FILE, self.damage.append)
        self._look_id = ""
        self._unreadable: dict[Path, _Unreadable] = {}
        self._next_whole_walk = self._next_retry = -math.inf
        self._known_folders: set[Path] = set()
        self._newest: tuple[int, Path] = (0, folder)
        """The modification time and the folder of the file that was written last."""

    def look(self) -> None:
        try:
            os.scandir(self._folder).close()
        except OSError as error:
            self._next_whole_walk = self._next_retry = -math.inf
            raise DeviceError(f"the folder {self._folder} cannot be read: {error.strerror}") from None
        self._look_id, began = uuid.uuid4().hex, self._clock.monotonic()
        if began < self._next_whole_walk:
            self._walk(self._active_folders(), retry=False)
            return
        if retry := began >= self._next_retry:
            self._next_retry = began + _RETRY_DAMAGED_S
        self._known_folders, self._newest = set(), (0, self._folder)
        self.unlisted = self._walk([self._folder], retry=retry)
        now = self._clock.monotonic()
        self._next_whole_walk = now + min((now - began) / _WHOLE_WALK_SHARE, _WHOLE_WALK_EVERY_S)

    def has_backlog(self) -> bool:
        return self._index.oldest_waiting() is not None

    def next_file(self) -> NewFile | None:
        """The oldest file that waits, unless the last look was the first to find it.

        Files that are copied in bulk come in any order, so the next look may find an older one.
        """
        while (entry := self._index.oldest_waiting()) and entry.seen != self._look_id:
            self.steps += 1
            try:
                return NewFile(entry, self._read(self._folder / entry.name))
            except Exception as error:
                self._note_unreadable(entry, error)
        return None

    def taken(self, file: NewFile) -> None:
        self._unreadable.pop(file.entry.name, None)
        self._index.put(replace(file.entry, state=FileState.TAKEN))

    def close(self) -> None:
        self._index.close()

    def _active_folders(self) -> list[Path]:
        """The folder that was written to last, and new folders beside it or beside one of its parents."""
        newest = self._newest[1]
        folders = [newest, *((self._folder / name).parent for name in self._unreadable)]
        for parent in (parent for parent in newest.parents if parent.is_relative_to(self._folder)):
            try:
                with os.scandir(parent) as entries:
                    beside = [Path(each) for each in entries if each.is_dir() and each.name[0] != "."]
            except OSError:
                continue
            folders += [folder for folder in beside if folder not in self._known_folders]
        return folders

    def _walk(self, folders: list[Path], *, retry: bool) -> list[str]:
        """Returns a message for each folder that could not be listed."""
        errors: list[FormatError] = []
        unreadable = set(self._unreadable)
        try:
            for found in find_files(folders, errors.append):
                if self.stopping:
                    break
                self.steps += 1
                name = found.path.relative_to(self._folder)
                unreadable.discard(name)
                self._see(name, retry)
        except FormatError:  # a folder has gone since the last look
            self._next_whole_walk = -math.inf
        for gone in unreadable:
            del self._unreadable[gone]
        return [str(error) for error in errors if os.path.isdir(error.path)]  # noqa: PTH112

    def _see(self, name: Path, retry: bool) -> None:
        path = self._folder / name
        if path.parent not in self._known_folders:
            self._known_folders.update(path.parents)
        try:
            stamp = file_stamp(path)
        except OSError:  # it has gone since the listing
            return
        self._newest = max(self._newest, (int(stamp.split()[1]), path.parent))
        known = self._index.get(name)
        if known and known.stamp == stamp and not (retry and known.state is FileState.DAMAGED):
            return
        # A file that keeps growing keeps its place, or it would hold up all later ones.
        seen = known.seen if known and known.state is FileState.WAITING else self._look_id
        entry = IndexedFile(name, stamp, FileState.WAITING, seen=seen)
        try:
            start_s = self._start_s(name)
        except Exception as error:
            self._note_unreadable(entry, error)
        else:
            state = FileState.STRAY if start_s is None else FileState.WAITING
            self._index.put(replace(entry, state=state, start_s=start_s or 0.0))

    def _start_s(self, name: Path) -> float | None:
        """Of the file's first profile. None if it holds no profiles of the sky."""
        path = self._folder / name
        if name.name.lower() == _SCRATCH_NAME:
            return None
        if calibration_kind(FoundFile(path, False, name.parent.parts), self._config):
            return None
        if raw := raw_format(path):
            headers = raw.headers(path, self._config.site.timezone)
            return min((header.start.timestamp() for header in headers), default=None)
        if has_raw_name(path):
            raise FormatError(path, "named like a raw file, but empty or without a header")
        return None

    def _read(self, path: Path) -> list[Profile]:
        raw = require_raw_format(path)
        profiles = sorted(raw.read(path, self._config.site.timezone), key=lambda profile: profile.start)
        if raw.records_condition:
            return profiles
        return [
            replace(each, condition=each.condition | Condition.NOT_MEASURING) if looks_dark(each) else each
            for each in profiles
        ]

    def _note_unreadable(self, entry: IndexedFile, error: Exception) -> None:
        """It is tried again at each look, and reported once it has stopped changing."""
        known, now = self._index.get(entry.name), self._clock.monotonic()
        if known and (known.stamp, known.state) == (entry.stamp, FileState.DAMAGED):
            return
        before = self._unreadable.get(entry.name)
        if before is None or before.stamp != entry.stamp:
            before = self._unreadable[entry.name] = _Unreadable(entry.stamp, now)
        empty = entry.stamp.startswith("0 ")
        if now - before.since < (_EMPTY_DAMAGED_AFTER_S if empty else _DAMAGED_AFTER_S):
            self._index.forget(entry.name)
            return
        self._index.put(replace(entry, state=FileState.DAMAGED))
        del self._unreadable[entry.name]
        cause = error.cause if isinstance(error, FormatError) else repr(error)
        self.damage.append(f"{self._folder / entry.name}: {cause}; it is left out until it changes")
