"""Reads Licel files. A record that is damaged anywhere is refused whole."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from hsrl_processing.errors import ConfigError, FormatError
from hsrl_processing.formats.licel.header import LicelDataset, LicelHeader, parse_header
from hsrl_processing.formats.licel.record import LicelRecord, Sums
from hsrl_processing.formats.licel.text_export import parse_text_export
from hsrl_processing.formats.notes import warn_once
from hsrl_processing.formats.text import decode, open_input, read_text
from hsrl_processing.profile import Profile

_MAX_LINE_BYTES = 1024
"""A header line has about 80 characters. A much longer one belongs to another kind of file."""
_MAX_EXPORT_BYTES = 32 * 2**20
"""Of a text export. One of 16 datasets with 32 000 bins each takes 6 MiB."""
_PADDING = b"\r\n \x00\x1a"

_Offsets = dict[LicelDataset, int]


def read_licel(path: str | Path, timezone: str = "UTC") -> list[Profile]:
    """One profile for each record of a file whose header times are in the IANA zone `timezone`."""
    return [record.profile() for record in read_licel_records(Path(path), timezone)]


def read_licel_records(path: Path, timezone: str = "UTC", *, salvage: bool = False) -> list[LicelRecord]:
    """Every record with all its datasets, including those that a profile leaves out.

    With `salvage`, a file that is damaged after its first record gives the records before the damage.
    """
    with _open(path) as file:
        if _is_text(file):
            return [parse_text_export(read_text(path, _MAX_EXPORT_BYTES), path, _zone(timezone))]
        return [
            LicelRecord(header, {dataset: _block(file, dataset, at) for dataset, at in offsets.items()})
            for header, offsets in _locate_records(file, _zone(timezone), path, salvage)
        ]


def scan_licel(path: Path, timezone: str = "UTC", *, salvage: bool = False) -> list[LicelHeader]:
    """The headers alone. It refuses the same files as `read_licel_records`, without loading binary data."""
    with _open(path) as file:
        if _is_text(file):
            return [parse_text_export(read_text(path, _MAX_EXPORT_BYTES), path, _zone(timezone)).header]
        return [header for header, _ in _locate_records(file, _zone(timezone), path, salvage)]


@contextmanager
def _open(path: Path) -> Iterator[BinaryIO]:
    try:
        with open_input(path) as file:
            yield file
    except ValueError as error:
        raise FormatError(path, str(error)) from None


def _zone(timezone: str) -> ZoneInfo:
    try:
        return ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ConfigError(f"{timezone!r} is no time zone; expected a name such as Europe/Berlin") from None


def _is_text(file: BinaryIO) -> bool:
    """The short look settles it for most binary files, and the long one passes the largest header."""
    for size in (2048, 65536):
        file.seek(0)
        if decode(file.read(size)) is None:
            return False
    try:
        file.seek(0)
        _locate_record(file, ZoneInfo("UTC"))
    except ValueError:
        return True
    return False  # A few bins of binary data can happen to read as text.


def _block(file: BinaryIO, dataset: LicelDataset, offset: int) -> Sums:
    file.seek(offset)
    return np.frombuffer(file.read(4 * dataset.bins), dtype="<u4", count=dataset.bins)


def _locate_records(
    file: BinaryIO, zone: ZoneInfo, path: Path, salvage: bool
) -> list[tuple[LicelHeader, _Offsets]]:
    file.seek(0)
    records = [_locate_record(file, zone)]
    try:
        while not _at_end(file):
            records.append(_locate_record(file, zone))
    except ValueError as error:
        if not salvage:
            raise ValueError(f"after record {len(records)}: {error}") from None
        warn_once(path, f"all after record {len(records)} is left out: {error}")
    if any(header.condition is None for header, _ in records):
        note = "exported files named x... do not say why they were flagged, so they count as a calibration"
        warn_once(path.parent, note)
    return records


def _locate_record(file: BinaryIO, zone: ZoneInfo) -> tuple[LicelHeader, _Offsets]:
    header = parse_header(_lines(file), zone)
    if file.readline(_MAX_LINE_BYTES).strip():
        raise ValueError(f"no empty line follows the {len(header.datasets)} descriptors")
    return header, _locate_blocks(file, header.datasets, os.fstat(file.fileno()).st_size)


def _lines(file: BinaryIO) -> Iterator[str]:
    while (line := file.readline(_MAX_LINE_BYTES)).endswith(b"\n"):
        yield decode(line) or line.decode("latin-1")
    if len(line) == _MAX_LINE_BYTES:
        raise ValueError("not a Licel file: binary data stand where a header line should")


def _at_end(file: BinaryIO) -> bool:
    position = file.tell()
    rest = file.read(_MAX_LINE_BYTES)
    file.seek(position)
    return len(rest) < _MAX_LINE_BYTES and not rest.strip(_PADDING)


def _locate_blocks(file: BinaryIO, datasets: Sequence[LicelDataset], size: int) -> _Offsets:
    """Writers differ in whether an inactive dataset has a block; the separators tell."""
    start = file.tell()
    active = [dataset for dataset in datasets if dataset.active]
    try:
        offsets = _follow_separators(file, datasets, start, size)
    except ValueError:
        if len(active) == len(datasets):
            raise
        offsets = _follow_separators(file, active, start, size)
    return {dataset: offsets[dataset] for dataset in active}


def _follow_separators(file: BinaryIO, datasets: Sequence[LicelDataset], start: int, size: int) -> _Offsets:
    claimed = sum(4 * dataset.bins + 2 for dataset in datasets)
    if claimed > size - start:
        raise ValueError(
            f"the file is cut short: its header claims {claimed} bytes, and {size - start} follow"
        )
    file.seek(start)
    offsets = {}
    for dataset in datasets:
        offsets[dataset] = file.tell()
        file.seek(4 * dataset.bins, os.SEEK_CUR)
        if file.read(2) != b"\r\n":
            raise ValueError(f"dataset {dataset.id} is damaged: no CR LF follows its {dataset.bins} bins")
    return offsets
