"""One quantity by range, from text columns, any netCDF file, or this project's own files."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.companion.formats.retrieval_file import read_retrieval
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.foreign_netcdf import NetcdfVariable, is_netcdf, open_netcdf, seconds_since_1970
from hsrl_processing.formats.hdf5 import stored_format
from hsrl_processing.formats.product.series import read_products
from hsrl_processing.formats.table import Table, TableColumn, read_table
from hsrl_processing.formats.table.columns import split_title

RANGE_NAMES = ("range", "rangebin", "distance", "height", "altitude", "alt", "z", "r")

_FILL_VALUES = (-999.0, -999.9, -9999.0, -9999.9, -99999.0)
_METRES = {"": 1.0, "m": 1.0, "meter": 1.0, "meters": 1.0, "metre": 1.0, "metres": 1.0, "km": 1e3}


class _NoSuchQuantityError(FormatError):
    """A sound file without the quantity that was asked for."""


@dataclass(frozen=True)
class Geometry:
    """Where a lidar stands and where it points."""

    altitude_m: float
    """Above sea level."""
    zenith_deg: float

    def altitudes_m(self, range_m: Floats) -> Floats:
        return self.altitude_m + range_m * float(np.cos(np.radians(self.zenith_deg)))


@dataclass(frozen=True, eq=False)
class ProfileSeries:
    range_m: Floats
    """Rising."""
    values: Floats
    """By profile and range. NaN is missing."""
    units: str = ""
    start_s: Floats | None = None
    """Of each profile, since 1970; None if the file gives no times."""
    stop_s: Floats | None = None
    wavelength_nm: float | None = None
    """This and the next two are known for the project's own files only."""
    altitude_m: float | None = None
    zenith_deg: float | None = None
    by_altitude: bool = False
    """Whether the file calls `range_m` an altitude."""

    def in_beam(self, geometry: Geometry) -> "ProfileSeries":
        """By range from a lidar. Altitudes are above sea level, unless the values start below that lidar."""
        if not self.by_altitude:
            return self
        altitude_m, zenith_deg = geometry.altitude_m, geometry.zenith_deg
        lowest_m = self.range_m[np.argmax(np.isfinite(self.values).any(axis=0))]
        height_m = self.range_m - (altitude_m if lowest_m >= altitude_m else 0.0)
        range_m = height_m / float(np.cos(np.radians(zenith_deg)))
        return replace(self, range_m=range_m, zenith_deg=zenith_deg, by_altitude=False)

    def along(self, zenith_deg: float) -> Floats:
        """The ranges at which a beam at another angle reaches the same heights."""
        return self.range_m * float(np.cos(np.radians(self.zenith_deg or 0)) / np.cos(np.radians(zenith_deg)))


def read_series(paths: Sequence[Path], name: str | None = None, label: str | None = None) -> ProfileSeries:
    """The profiles of files that share a range grid.

    `name` is a text column's title or number (from 1), a netCDF variable, or `variable:label` for one entry
    of a channel dimension. A bare label will do if one variable has it, and None if the file has one
    quantity. `label` serves where the variable has such a dimension and `name` gives no label.
    """
    parts = [_read_one(path, name, label) for path in paths]
    first = parts[0]
    for path, part in zip(paths, parts, strict=True):
        if part.range_m.shape != first.range_m.shape or not np.allclose(part.range_m, first.range_m):
            raise FormatError(path, f"its ranges differ from those of {paths[0]}")
        if (part.start_s is None) != (first.start_s is None) or part.units != first.units:
            raise FormatError(path, f"its units or its times are not of the kind in {paths[0]}")
    joined = replace(first, values=np.concatenate([part.values for part in parts]))
    if first.start_s is None:
        return joined
    start_s, stop_s = np.concatenate([np.array([part.start_s, part.stop_s]) for part in parts], axis=1)
    return replace(joined, start_s=start_s, stop_s=stop_s)


def read_optional_series(paths: Sequence[Path], name: str, label: str | None = None) -> ProfileSeries | None:
    try:
        return read_series(paths, name, label)
    except _NoSuchQuantityError:
        return None


def _read_one(path: Path, name: str | None, label: str | None) -> ProfileSeries:
    if not is_netcdf(path):
        columns = _from_table(read_table(path), name)
    elif stored_format(path) == "hsrl_product":
        columns = _from_product(path, name or "attenuated_backscatter")
    elif stored_format(path) == "hsrl_retrieval":
        columns = _from_retrieval(path, name or "range_corrected_signal")
    else:
        with open_netcdf(path) as variables:
            columns = _from_netcdf(path, variables, name, label)
    order = rising_ranges(path, columns.range_m, columns.range_m >= 0)
    if not len(columns.values):
        raise FormatError(path, "holds no profile")
    return replace(columns, range_m=columns.range_m[order], values=columns.values[:, order])


def rising_ranges(path: Path, range_m: Floats, wanted: Mask) -> list[int]:
    """The indices of the wanted ranges, lowest first."""
    order = [int(index) for index in np.argsort(range_m) if wanted[index]]
    if len(order) < 2 or np.isnan(range_m).any() or not np.diff(range_m[order]).all():
        raise FormatError(path, "the ranges must be two or more different positive numbers, none missing")
    if range_m[order[-1]] < 100 and np.diff(range_m[order]).min() < 1:
        raise FormatError(path, f"the ranges end at {range_m.max():g} m; if they are in km, give that unit")
    return order


def metres(source: TableColumn | NetcdfVariable) -> Floats:
    unit = (
        source.unit
        if isinstance(source, TableColumn)
        else source.units.lower() or split_title(source.name)[1]
    )
    unit = re.split("[ _]", unit)[0]  # as of "m AGL"
    if unit not in _METRES:
        raise FormatError(source.path, f"the range is in {unit!r}, not in m or km")
    return source.numbers() * _METRES[unit]


def _is_altitude(title: str) -> bool:
    words = set(re.findall("[a-z]+", title.lower().replace(".", "")))
    return "agl" not in words and bool(words & {"altitude", "alt", "asl", "masl", "msl", "amsl"})


def _from_table(table: Table, name: str | None) -> ProfileSeries:
    ranges = table.find(*RANGE_NAMES) or table.columns[0]
    others = [column for column in table.columns if column is not ranges]
    chosen = [column for column in others if (name or "").lower() in (column.name, column.title.lower())]
    if name is None:
        chosen = others
    elif not chosen and name.isdecimal() and 0 < int(name) <= len(table.columns):
        chosen = [column for column in others if column is table.columns[int(name) - 1]]
    if len(chosen) != 1:
        choices = [column.title or str(n) for n, column in enumerate(table.columns, 1) if column in others]
        raise _no_choice(table.path, name, choices)
    values = chosen[0].numbers()[None]
    values[np.isin(values, _FILL_VALUES)] = np.nan
    return ProfileSeries(metres(ranges), values, chosen[0].unit, by_altitude=_is_altitude(ranges.title))


def _from_product(path: Path, name: str) -> ProfileSeries:
    series = read_products([path], names=[name])
    if series.site is None or series.values[name].shape != (len(series), series.range_m.size):
        raise _NoSuchQuantityError(path, f"holds no profile of {name}")
    if np.ptp(series.zenith_deg) > 1:
        raise FormatError(path, "its blocks were measured at different zenith angles")
    centre_s = series.time.astype("datetime64[ms]").astype(np.float64) / 1000
    return ProfileSeries(
        series.range_m,
        series.values[name].astype(np.float64),
        start_s=centre_s - series.seconds / 2,
        stop_s=centre_s + series.seconds / 2,
        wavelength_nm=532.0,
        altitude_m=series.site.altitude_m,
        zenith_deg=float(series.zenith_deg[0]),
    )


def _from_retrieval(path: Path, name: str) -> ProfileSeries:
    found = read_retrieval(path)
    profiles = {key: values for key, values in found.values.items() if values.ndim == 2}
    if name not in profiles:
        raise _no_choice(path, name, list(profiles))
    place = (found.wavelength_nm, found.altitude_m, found.zenith_deg)
    return ProfileSeries(
        found.range_m, profiles[name].astype(np.float64), "", found.start_s, found.stop_s, *place
    )


def netcdf_range(path: Path, variables: Mapping[str, NetcdfVariable]) -> NetcdfVariable:
    by_name = {split_title(name)[0]: one for name, one in variables.items() if len(one.dimensions) == 1}
    for name in RANGE_NAMES:
        if name in by_name:
            return by_name[name]
    raise FormatError(path, f"no one-dimensional variable is called {' or '.join(RANGE_NAMES[:5])}")


def _from_netcdf(
    path: Path, variables: Mapping[str, NetcdfVariable], name: str | None, label: str | None
) -> ProfileSeries:
    ranges = netcdf_range(path, variables)
    choices = _choices(variables, ranges)
    spellings = (name, f"{name}:{label}")
    chosen = [key for key in choices if name is None or key in spellings or key.endswith(f":{name}")]
    if len(chosen) != 1:
        raise _no_choice(path, name, list(choices))
    variable, channel, index = choices[chosen[0]]
    values, dimensions = variable.numbers(), list(variable.dimensions)
    if channel:
        values = np.asarray(values.take(index, dimensions.index(channel)))
        dimensions.remove(channel)
    range_m = metres(ranges)
    values = np.moveaxis(values, dimensions.index(ranges.dimensions[0]), -1)
    dimensions.remove(ranges.dimensions[0])
    if len(dimensions) > 1 or not range_m.size or values.shape[-1] != range_m.size:
        raise FormatError(path, f"{variable.name} is not a profile or a series of profiles")
    time_s = seconds_since_1970(variables, dimensions[0]) if dimensions else None
    if time_s is not None and time_s.shape != values.shape[:1]:
        raise FormatError(path, f"{variable.name} has not one profile for each time")
    values, by_altitude = values.reshape(-1, range_m.size), _is_altitude(f"{ranges.name} {ranges.units}")
    return ProfileSeries(range_m, values, variable.units, time_s, time_s, by_altitude=by_altitude)


def _choices(
    variables: Mapping[str, NetcdfVariable], ranges: NetcdfVariable
) -> dict[str, tuple[NetcdfVariable, str, int]]:
    """Every quantity along range: its variable, its channel dimension if any, and its place along that."""
    choices = {}
    for name, variable in variables.items():
        if variable is ranges or ranges.dimensions[0] not in variable.dimensions or not variable.is_numeric:
            continue
        channel = next(
            (d for d in variable.dimensions if d.lower().startswith(("channel", "wavelength"))), ""
        )
        if not channel:
            choices[name] = (variable, "", 0)
            continue
        count = min(variable.data.shape[variable.dimensions.index(channel)], 1000)
        labels = variables[channel].labels() if channel in variables else map(str, range(1, count + 1))
        choices |= {
            f"{name}:{label}": (variable, channel, n) for n, label in zip(range(count), labels, strict=False)
        }
    return choices


def _no_choice(path: Path, name: str | None, choices: Sequence[str]) -> _NoSuchQuantityError:
    listed = ", ".join(choices[:20]) or "nothing along range"
    cause = "name the quantity to read" if name is None else f"{name!r} does not name one quantity"
    return _NoSuchQuantityError(path, f"{cause}; the file has {listed}")
