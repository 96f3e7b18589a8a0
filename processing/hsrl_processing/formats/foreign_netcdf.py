"""Variables of other people's netCDF files, classic or netCDF-4."""

import io
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.hdf5 import SIGNATURE, checked_size, reporting_damage
from hsrl_processing.formats.text import open_input

MAX_FILE_BYTES = 2**31
MAX_VALUES = 100_000_000
"""With the size above, this keeps a damaged or very large file from exhausting the memory."""

_CLASSIC = (b"CDF\x01", b"CDF\x02")
_CDF5 = b"CDF\x05"
_LOADED_WHOLE_BYTES = 2**24
"""In a larger classic file, such as a region of ERA5, grids stay on the disk until they are indexed."""
_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1e-9: "nanosecond ns",
        1e-6: "microsecond us",
        1e-3: "millisecond msec ms",
        1: "second sec s",
        60: "minute min",
        3600: "hour hr h",
        86400: "day d",
    }.items()
    for spelling in spellings.split()
}
_TIME_UNITS = re.compile(
    r"(?i)(?P<unit>[a-z]+) +(?:since|after) +(?P<year>\d{4})[-/](?P<month>\d\d?)[-/](?P<day>\d\d?)"
    r"(?:[ T,]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)? *"
    r"\(?(?:Z|UTC|GMT)?(?:0?0:?00|(?P<sign>[-+])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?\)?"
)
_YEAR_2100_S = 4_102_444_800
"""In seconds since 1970. A later time is a fill value."""
_DEFAULT_FILL = 9e36
"""netCDF fills unwritten floats with 9.97e36."""
_DEFAULT_INTEGER_FILLS = {"i2": -32767, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806}
"""That of unsigned shorts is left out, since a counter reaches it."""


@dataclass(frozen=True, eq=False)
class NetcdfVariable:
    path: Path
    name: str
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]
    data: Any
    """An array, or something that reads one when it is indexed."""

    @property
    def units(self) -> str:
        """PollyNET calls the attribute `unit`."""
        return self.text("units") or self.text("unit")

    @property
    def is_time(self) -> bool:
        return self.is_numeric and bool(re.search(r"(?i) (since|after) +\d", self.units))

    @property
    def is_numeric(self) -> bool:
        return np.dtype(self.data.dtype).kind in "iuf"

    def text(self, attribute: str) -> str:
        """An attribute, whatever the case of its name; empty if the variable has none."""
        return next(
            (_text(value) for name, value in self.attributes.items() if name.lower() == attribute), ""
        )

    def times_s(self, units: str | None = None) -> Floats:
        """Seconds since 1970, from CF's `<unit> since <date>`. NaN if missing, or not from 1970 to 2100."""
        units = units or self.units
        found = _TIME_UNITS.fullmatch(units)
        try:
            if found is None:
                raise ValueError(units)
            part = found.groupdict("0")
            origin = datetime(int(part["year"]), int(part["month"]), int(part["day"]), tzinfo=UTC)
            zone_s = 3600 * int(part["zone_hour"]) + 60 * int(part["zone_minute"])
            clock_s = 3600 * int(part["hour"]) + 60 * int(part["minute"]) + float(part["second"])
            unit = part["unit"].lower()
            step_s = _SECONDS[unit if unit in _SECONDS else unit.removesuffix("s")]
        except (KeyError, ValueError):
            raise FormatError(self.path, f"cannot read the time units {units!r}") from None
        origin_s = origin.timestamp() + clock_s + (zone_s if part["sign"] == "-" else -zone_s)
        values = self.numbers()
        seconds = origin_s + np.where(np.isin(values, (-999, -9999)), np.nan, values) * step_s
        return np.where((seconds >= 0) & (seconds < _YEAR_2100_S), seconds, np.nan)

    def numbers(self) -> Floats:
        """Unpacked, with NaN for a fill value."""
        stored = self._read()
        with reporting_damage(self.path), np.errstate(all="ignore"):
            values = stored.astype(np.float64)
            missing = ~(np.abs(values) < _DEFAULT_FILL)
            if "_FillValue" not in self.attributes and stored.dtype.str[1:] in _DEFAULT_INTEGER_FILLS:
                missing |= stored == _DEFAULT_INTEGER_FILLS[stored.dtype.str[1:]]
            for key in {"_FillValue", "missing_value"} & self.attributes.keys():
                missing |= np.isin(stored, np.asarray(self.attributes[key]).astype(stored.dtype))
            scale, offset = self.attributes.get("scale_factor", 1), self.attributes.get("add_offset", 0)
            return np.where(missing, np.nan, values * scale + offset)

    def labels(self) -> list[str]:
        """A coordinate's entries as text."""
        if self.is_numeric:
            return [f"{value:g}" for value in self.numbers().ravel()]
        stored = np.atleast_1d(self._read())
        return [_text(entry.tobytes() if stored.ndim > 1 else entry) for entry in stored]

    def _read(self) -> np.ndarray[Any, Any]:
        with reporting_damage(self.path):
            if np.prod(self.data.shape, dtype=float) > MAX_VALUES:
                raise FormatError(self.path, f"{self.name} has more than the limit of {MAX_VALUES} values")
            return np.asarray(
                checked_size(self.data)[...] if isinstance(self.data, h5py.Dataset) else self.data
            )


def is_netcdf(path: Path) -> bool:
    with open_input(path, MAX_FILE_BYTES) as stream:
        start = stream.read(len(SIGNATURE))
    if start.startswith(_CDF5):
        raise FormatError(path, "is netCDF of the CDF-5 kind; convert it with `nccopy -k nc4`")
    return start.startswith((*_CLASSIC, SIGNATURE))


@contextmanager
def open_netcdf(path: Path) -> Iterator[dict[str, NetcdfVariable]]:
    """The variables of the root group, by name."""
    with open_input(path, MAX_FILE_BYTES) as stream:
        start = stream.read(len(SIGNATURE))
        if start != SIGNATURE:
            yield _classic(path, stream)
            return
        import h5netcdf

        with reporting_damage(path):
            hdf5 = h5py.File(stream, "r")
        with hdf5:
            with reporting_damage(path):
                # Damage must show first: a half-built h5netcdf file prints a traceback when it is collected.
                dict(hdf5.attrs), list(hdf5)
                file = h5netcdf.File(hdf5, "r", phony_dims="sort")
                variables = {
                    name: NetcdfVariable(
                        path, name, variable.dimensions, dict(variable.attrs), hdf5[variable.name]
                    )
                    for name, variable in file.variables.items()
                }
            yield variables


def seconds_since_1970(variables: Mapping[str, NetcdfVariable], dimension: str) -> Floats | None:
    """A dimension's times, if it has a coordinate in CF's `<unit> since <date>`."""
    time = variables.get(dimension)
    if time is None or not time.is_time:
        return None
    seconds = time.times_s()
    if np.isnan(seconds).any():
        raise FormatError(time.path, "a time is missing, or is not between 1970 and 2100")
    return seconds


def _classic(path: Path, stream: BinaryIO) -> dict[str, NetcdfVariable]:
    """From memory or a memory map, where a header that claims more data than there are gets no more."""
    from scipy.io import netcdf_file

    large = stream.seek(0, io.SEEK_END) > _LOADED_WHOLE_BYTES
    stream.seek(0)
    with (
        reporting_damage(path),
        netcdf_file(path if large else io.BytesIO(stream.read()), mmap=large) as file,
    ):
        return {
            name: NetcdfVariable(
                path,
                name,
                tuple(variable.dimensions),
                vars(variable)["_attributes"],
                _unmapped(variable.data, stream) if large else variable.data,
            )
            for name, variable in file.variables.items()
        }


class _Grid:
    """An array in a classic file, read one step of its first dimension at a time.

    A memory map would do the same, but it kills the process if a new download shortens the file.
    """

    def __init__(self, mapped: np.ndarray[Any, Any], stream: BinaryIO) -> None:
        self.shape, self.size, self.dtype = mapped.shape, mapped.size, mapped.dtype
        whole_file = mapped
        while isinstance(whole_file.base, np.ndarray):
            whole_file = whole_file.base
        offset = mapped.ctypes.data - whole_file.ctypes.data
        self._stream, self._offsets = stream, offset + mapped.strides[0] * np.arange(len(mapped))

    def __getitem__(self, index: tuple[int | slice, ...]) -> np.ndarray[Any, Any]:
        offsets = self._offsets[index[0]]
        steps = [self._step(int(offset))[index[1:]].copy() for offset in offsets.flat]
        return np.reshape(steps, offsets.shape + steps[0].shape)

    def __array__(self, dtype: None = None, copy: bool | None = None) -> np.ndarray[Any, Any]:
        return self[(slice(None),)]

    def _step(self, offset: int) -> np.ndarray[Any, Any]:
        self._stream.seek(offset)
        content = self._stream.read(self.size // self.shape[0] * self.dtype.itemsize)
        return np.frombuffer(content, self.dtype).reshape(self.shape[1:])


def _unmapped(mapped: np.ndarray[Any, Any], stream: BinaryIO) -> np.ndarray[Any, Any] | _Grid:
    return _Grid(mapped, stream) if mapped.ndim > 2 and mapped.size else mapped.copy()


def _text(value: object) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:  # as an attribute of the string type is stored
        value = value.item()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")
