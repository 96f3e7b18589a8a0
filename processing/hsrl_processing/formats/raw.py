"""The table of raw lidar formats. Every command recognises and reads raw files through it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.licel import is_licel, read_licel_records, scan_licel
from hsrl_processing.formats.raw_archive import ARCHIVE_NAME, is_raw_archive, read_raw, read_raw_headers
from hsrl_processing.formats.text import open_input
from hsrl_processing.profile import Profile

_HEAD_BYTES = 2048
"""Enough for the signature or the first header lines of any raw format."""


@dataclass(frozen=True)
class RawHeader:
    """When one profile was taken and, if the format says so, where."""

    start: datetime
    stop: datetime
    site: str | None = None
    altitude_m: float | None = None
    latitude: float | None = None
    longitude: float | None = None

    @property
    def centre(self) -> datetime:
        return self.start + (self.stop - self.start) / 2


@dataclass(frozen=True)
class RawFormat:
    name: str
    """The `kind` that `hsrl inspect` reports."""
    recognises: Callable[[Path, bytes], bool]
    """Whether a file that starts with these 2048 bytes is meant to be of this format, sound or damaged."""
    read: Callable[[Path, str], list[Profile]]
    """The profiles of a file, given the time zone of the recorder's clock. Damage raises FormatError."""
    scan: Callable[[Path, str], list[RawHeader]] | None = None
    """A quicker way to the headers than reading the profiles."""
    file_name: re.Pattern[str] | None = None
    """A file with such a name is damaged, and not a stray, if its content is not recognised."""
    records_condition: bool = False
    """Whether the files say when the laser was off. Otherwise dark profiles are told by their signals."""

    def headers(self, path: Path, timezone: str) -> list[RawHeader]:
        if self.scan:
            return self.scan(path, timezone)
        return [RawHeader(profile.start, profile.stop) for profile in self.read(path, timezone)]


RAW_FORMATS = [
    RawFormat(
        "raw_archive",
        recognises=is_raw_archive,
        read=lambda path, _: read_raw(path),
        scan=lambda path, _: [RawHeader(h.start, h.stop) for h in read_raw_headers(path)],
        file_name=ARCHIVE_NAME,
        records_condition=True,
    ),
    RawFormat(
        "licel",
        recognises=lambda _, head: is_licel(head),
        read=lambda path, zone: [record.profile() for record in read_licel_records(path, zone, salvage=True)],
        scan=lambda path, zone: [
            RawHeader(h.start, h.stop, h.site, h.altitude_m, h.latitude, h.longitude)
            for h in scan_licel(path, zone, salvage=True)
        ],
        file_name=re.compile(r"[A-Za-z]{1,2}\d\d[1-9A-Ca-c]\d{4}\.\d{3,7}"),
    ),
]


def raw_format(path: Path) -> RawFormat | None:
    """The format of a file by its content, or None for a stray. An unreadable file raises FormatError."""
    if path.is_file() and path.stat().st_size == 0:
        return None
    with open_input(path, max_bytes=2**63) as file:
        head = file.read(_HEAD_BYTES)
    return next((candidate for candidate in RAW_FORMATS if candidate.recognises(path, head)), None)


def has_raw_name(path: Path) -> bool:
    return any(raw.file_name and raw.file_name.fullmatch(path.name) for raw in RAW_FORMATS)


def require_raw_format(path: Path) -> RawFormat:
    if found := raw_format(path):
        return found
    if path.stat().st_size == 0:
        raise FormatError(path, "the file is empty")
    raise FormatError(path, f"not a raw lidar file ({' or '.join(raw.name for raw in RAW_FORMATS)})")


def read_profiles(path: Path, timezone: str = "UTC") -> list[Profile]:
    """The profiles of a raw file of any format. `timezone` is that of the recorder's clock."""
    return require_raw_format(path).read(path, timezone)


def read_headers(path: Path, timezone: str = "UTC") -> list[RawHeader]:
    """One header for each profile that `read_profiles` would give."""
    return require_raw_format(path).headers(path, timezone)
