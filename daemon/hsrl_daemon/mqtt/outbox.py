"""Blocks that the broker has not acknowledged yet: in order, bounded, and kept across restarts."""

import gzip
import threading
import zlib
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from isal import igzip

from hsrl_processing.formats.atomic import write_atomically

_SUFFIX = ".v1.jsonl.gz"
_MEMORY_BYTES = 32 << 20


@dataclass(frozen=True)
class Parcel:
    """The two payloads of one block. The profile is empty if it is not published."""

    summary: bytes
    profile: bytes


class Outbox:
    """One file per block, numbered in order. With the disk full, a block waits in memory instead.

    The methods block and may be called from any thread.
    """

    def __init__(self, folder: Path, limit_bytes: float) -> None:
        self._folder = folder
        self._limit_bytes = limit_bytes
        self._lock = threading.Lock()
        folder.mkdir(parents=True, exist_ok=True)
        files = sorted(folder.glob(f"[0-9]*{_SUFFIX}"))
        self._sizes = OrderedDict(
            (int(file.name.removesuffix(_SUFFIX)), file.stat().st_size) for file in files
        )
        self._unwritten: dict[int, bytes] = {}
        self._next = max(self._sizes, default=0) + 1

    def __len__(self) -> int:
        return len(self._sizes)

    def put(self, parcel: Parcel) -> int:
        """Returns how many of the oldest blocks had to make room."""
        packed = igzip.compress(parcel.summary + b"\n" + parcel.profile, compresslevel=1)
        with self._lock:
            number, self._next = self._next, self._next + 1
            try:
                write_atomically(self._path(number), packed)
            except OSError:
                self._unwritten[number] = packed
            self._sizes[number] = len(packed)
            return self._make_room()

    def first(self) -> tuple[int, Parcel | None]:
        """The oldest block and its number; in place of the block None, if its file is damaged."""
        with self._lock:
            number = next(iter(self._sizes))
            try:
                packed = self._unwritten.get(number) or self._path(number).read_bytes()
                return number, Parcel(*gzip.decompress(packed).split(b"\n"))
            except (OSError, EOFError, TypeError, zlib.error):
                return number, None

    def remove(self, number: int) -> None:
        with self._lock:
            self._remove(number)

    def _make_room(self) -> int:
        before = len(self._sizes)
        while sum(map(len, self._unwritten.values())) > _MEMORY_BYTES:
            self._remove(next(iter(self._unwritten)))
        while len(self._sizes) > 1 and sum(self._sizes.values()) > self._limit_bytes:
            self._remove(next(iter(self._sizes)))
        return before - len(self._sizes)

    def _remove(self, number: int) -> None:
        self._sizes.pop(number, None)
        if self._unwritten.pop(number, None) is None:
            with suppress(OSError):  # on a disk gone read-only, it is sent again after a restart
                self._path(number).unlink()

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:012d}{_SUFFIX}"
