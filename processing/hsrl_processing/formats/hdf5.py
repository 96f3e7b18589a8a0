"""What all our HDF5 and netCDF-4 files share: a name and a version, and damage as a clear error."""

import io
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hsrl_processing.errors import FormatError

SIGNATURE = b"\x89HDF\r\n\x1a\n"
BEST_COMPRESSION = 1100  # deflate cannot pass 1032 to 1
_CHUNK_CACHE_BYTES = 1 << 20
"""For each open variable. The 8 MB that HDF5 2.0 takes would keep a whole day of products in memory."""


@cache
def software_version() -> str:
    return version("hsrl")


def stored_format(path: Path) -> str | None:
    """Such as `hsrl_raw`, by content, or None for a file that is not ours. A cut HDF5 file is an error."""
    with path.open("rb") as stream:
        if stream.read(len(SIGNATURE)) != SIGNATURE:
            return None
        with reporting_damage(path), h5py.File(stream, "r") as file:
            name = text_attribute(file, "format_name")
    return name if name.startswith("hsrl_") else None


@contextmanager
def open_stored(path: Path, name: str, newest_version: int) -> Iterator[h5py.File]:
    """Open for reading. Going through a Python file takes no lock, so readers disturb nobody."""
    with path.open("rb") as stream:
        with reporting_damage(path):
            file = h5py.File(stream, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES)
        with file:
            with reporting_damage(path):
                if text_attribute(file, "format_name") != name:
                    raise FormatError(path, f"not an {name.replace('_', ' ')} file")
                found = int(np.ravel(file.attrs["format_version"])[0])
            if found > newest_version:
                cause = f"format version {found} is newer than this release reads ({newest_version})"
                raise FormatError(path, f"{cause}; upgrade hsrl")
            yield file


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """HDF5 reports a bad checksum or a cut file in many ways. An error of the system stays what it is."""
    try:
        yield
    except (OSError, LookupError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise FormatError(path, f"damaged or cut short ({error})") from None


def checked_size(dataset: h5py.Dataset) -> h5py.Dataset:
    """Refuse, before allocating it, a dataset that claims more than its file can hold."""
    _check_size(dataset.id, dataset.nbytes)
    return dataset


def read_whole(file: h5py.File, name: str) -> NDArray[Any]:
    """`checked_size(file[name])[...]`, which costs several times as much for a small dataset."""
    dataset = h5py.h5d.open(file.id, name.encode())
    stored, shape = dataset.get_type(), dataset.shape
    _check_size(dataset, math.prod(shape) * stored.get_size())
    dtype, memory_type = _in_memory(stored.encode())
    values = np.zeros(shape, dtype)
    dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, values, memory_type)
    return values


@lru_cache(maxsize=32)
def _in_memory(encoded_type: bytes) -> tuple[np.dtype[Any], h5py.h5t.TypeID]:
    """The NumPy type for a stored HDF5 type, and how HDF5 describes that."""
    dtype = h5py.h5t.decode(encoded_type).dtype
    return dtype, h5py.h5t.py_create(dtype)


def _check_size(dataset: h5py.h5d.DatasetID, size: int) -> None:
    if size > BEST_COMPRESSION * h5py.h5i.get_file_id(dataset).get_filesize():
        raise ValueError(f"{h5py.h5i.get_name(dataset).decode(errors='replace')} claims {size} bytes")


def append_rows(dataset: h5py.Dataset, rows: NDArray[Any]) -> None:
    """Along the first axis. It is quicker than `resize` and an assignment."""
    first, *widths = dataset.id.shape
    dataset.id.set_extent((first + len(rows), *widths))
    place = dataset.id.get_space()
    place.select_hyperslab((first, *(0 for _ in widths)), (len(rows), *widths))
    dataset.id.write(h5py.h5s.create_simple(rows.shape), place, rows)


def identity(name: str, format_version: int) -> dict[str, Any]:
    return {
        "format_name": name,
        "format_version": np.int32(format_version),
        "software_version": software_version(),
    }


def write_attributes(target: h5py.HLObject, attributes: Mapping[str, Any]) -> None:
    """Text gets a fixed length: netCDF reads it as plain characters, and the header's checksum covers it."""
    for name, value in attributes.items():
        if not isinstance(value, str):
            target.attrs[name] = value
        elif encoded := value.encode(errors="backslashreplace"):
            target.attrs[name] = np.array(encoded, h5py.string_dtype("utf-8", len(encoded)))


def text_attribute(target: h5py.HLObject, name: str) -> str:
    value = target.attrs.get(name, "")
    if isinstance(value, np.ndarray) and value.size == 1:  # as the netCDF library stores text beyond ASCII
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class ShieldedFile(io.FileIO):
    """A new file that keeps write errors from HDF5, which cannot close a file after one and may crash.

    The first error is held until `check` raises it.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        with self._holding_error():
            while rest and not self._error:
                rest = rest[super().write(rest) :]
        return size

    def truncate(self, size: int | None = None, /) -> int:
        with self._holding_error():
            super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self._error:
            raise OSError(self._error.errno, self._error.strerror)

    @contextmanager
    def _holding_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._error = self._error or error.with_traceback(None)
