"""Tells a sounding file's format by its content, zipped or not."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.foreign_netcdf import open_netcdf
from hsrl_processing.formats.sounding.arm import arm_ascent, is_arm
from hsrl_processing.formats.sounding.ascent import Ascent
from hsrl_processing.formats.sounding.gdas import gdas_ascents, is_gdas
from hsrl_processing.formats.sounding.igra import igra_ascents, is_igra
from hsrl_processing.formats.sounding.levels import Place
from hsrl_processing.formats.sounding.model import is_model, model_ascents
from hsrl_processing.formats.sounding.plain import table_ascents
from hsrl_processing.formats.sounding.wyoming import is_wyoming_list, wyoming_ascents
from hsrl_processing.formats.table import read_table
from hsrl_processing.formats.text import HEAD_BYTES, decode, open_input, read_text, text_lines

MAX_IGRA_BYTES = 4 * 2**30
"""One IGRA file holds all soundings of a station, over many decades."""
MAX_SOUNDING_BYTES = 64 * 2**20
"""Far more than a month of soundings as text. Such a file is read into memory whole."""
ZIP_SIGNATURE = b"PK\x03\x04"

_BEST_ZIP_RATIO, _SMALL_MEMBER_BYTES = 50, 2**22
"""IGRA's text packs to about a fifth. A large member that packs to a fiftieth is no record of soundings."""
_ZIP_END, _ZIP_END_BYTES = b"PK\x05\x06", 22 + 65535
"""The mark of a zip's last record, and that record's greatest length."""
_MAX_ZIP_DIRECTORY_BYTES = 2**20
"""A zip file of soundings has few members. A longer list of them is not read."""
_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"\x89HDF")
_TIME_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_]?(\d\d)[-_]?(\d\d)(?:[-_.T ]?(\d\d)(?:[-_:]?(\d\d)(?:\d\d)?)?)?(?!\d)"
)


def usable_ascents(path: Path, site: Place | None = None) -> Iterator[Ascent]:
    """Archives hold others too, such as those of wind alone. If none is usable, the first says why."""
    first_error, found = None, False
    for ascent in read_ascents(path, site):
        try:
            ascent.levels(site)
        except FormatError as error:
            first_error = first_error or error
        else:
            found = True
            yield ascent
    if not found:
        raise first_error or FormatError(path, "it holds no ascent")


def read_ascents(path: Path, site: Place | None = None) -> Iterator[Ascent]:
    """An ascent that carries no time takes it from the file's name, if that holds one.

    `site` chooses the point of a model's grid.
    """
    for ascent in _ascents(path, site):
        yield ascent if ascent.time else replace(ascent, time=_time_in_name(path.name))


def _ascents(path: Path, site: Place | None) -> Iterator[Ascent]:
    with open_input(path, MAX_IGRA_BYTES) as file, unzipped(file, path) as content:
        head = content.read(HEAD_BYTES)
        start = decode(head) or ""
        if is_igra(start):
            content.seek(0)
            yield from igra_ascents(text_lines(content, head), path)
            return
        if content is not file:
            raise FormatError(path, "only IGRA soundings are read from a zip; unpack it")
    if head.startswith(_NETCDF_SIGNATURES):
        yield from _netcdf_ascents(path, site)
    elif is_gdas(start):
        yield from gdas_ascents(read_text(path, MAX_SOUNDING_BYTES), path)
    elif is_wyoming_list(start):
        yield from wyoming_ascents(read_text(path, MAX_SOUNDING_BYTES), path)
    else:
        yield from table_ascents(read_table(path, max_bytes=MAX_SOUNDING_BYTES, skip_damaged=True))


def _netcdf_ascents(path: Path, site: Place | None) -> list[Ascent]:
    with open_netcdf(path) as variables:
        if is_arm(variables):
            return [arm_ascent(variables, path)]
        if is_model(variables):
            return list(model_ascents(variables, path, site))
    raise FormatError(
        path, "neither an ARM sounding (alt, pres, tdry), a Cloudnet model file nor ERA5 on pressure levels"
    )


@contextmanager
def unzipped(file: IO[bytes], path: Path) -> Iterator[IO[bytes]]:
    """The one member of a zip archive, unpacked as it is read; any other file as it is."""
    zipped = file.read(len(ZIP_SIGNATURE)) == ZIP_SIGNATURE
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if not zipped:
        yield file
        return
    if _zip_directory_bytes(file, size) > _MAX_ZIP_DIRECTORY_BYTES:
        raise FormatError(path, "a zip of thousands of files; unpack it")
    try:
        with zipfile.ZipFile(file) as archive:
            members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
            if len(members) != 1:
                raise FormatError(path, f"a zip of {len(members)} files; unpack it, or save the sheet as CSV")
            if members[0].file_size > min(MAX_IGRA_BYTES, max(_SMALL_MEMBER_BYTES, _BEST_ZIP_RATIO * size)):
                raise FormatError(path, f"the zip claims {members[0].file_size} bytes, beyond the limit")
            if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise FormatError(path, "the zip is packed by a method whose memory has no limit; unpack it")
            with archive.open(members[0]) as member:
                yield member
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise FormatError(path, f"the zip is damaged or cut short ({error})") from None


def _zip_directory_bytes(file: IO[bytes], size: int) -> int:
    """The size of the list of members, which `zipfile` would load whole."""
    file.seek(max(0, size - _ZIP_END_BYTES))
    _, found, record = file.read().rpartition(_ZIP_END)
    return int.from_bytes(record[8:12], "little") if found else 0


def _time_in_name(name: str) -> datetime | None:
    for match in _TIME_IN_NAME.finditer(name):
        year, month, day, minute = (int(match[group] or 0) for group in (1, 2, 3, 5))
        try:
            return datetime(year, month, day, int(match[4] or 12), minute, tzinfo=UTC)
        except ValueError:
            continue
    return None
