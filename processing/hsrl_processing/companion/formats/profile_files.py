"""One quantity by range, from text columns, any netCDF file, or this project's own files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hsrl_processing.companion.formats.netcdf_profiles import read_netcdf_profiles
from hsrl_processing.companion.formats.profile_series import (
    BY_PROFILE,
    RANGE_NAMES,
    SAME_DIRECTION_DEG,
    SAME_WAVELENGTH_NM,
    NoSuchQuantityError,
    ProfileSeries,
    in_metres,
    is_altitude,
    is_logarithmic,
    is_range_corrected,
    rising_ranges,
    without_fill_values,
)
from hsrl_processing.companion.formats.retrieval_file import read_retrieval
from hsrl_processing.companion.formats.tables import reported
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.foreign_netcdf import is_netcdf
from hsrl_processing.formats.hdf5 import stored_format
from hsrl_processing.formats.product.series import read_products
from hsrl_processing.formats.skipped import largest_group, read_each
from hsrl_processing.formats.table import Table, read_table

_SAME_SITE_M = 50.0
"""Of altitude. An instrument's satellite receiver wanders by less, and the air's density differs by 0.5 %."""


def read_series(paths: Sequence[Path], name: str | None = None, label: str | None = None) -> ProfileSeries:
    """The profiles of the files that can be read and joined. The other files are reported and skipped.

    `name` is a text column's title or number (from 1), a netCDF variable, or `variable:label` for one entry
    of a channel dimension. A bare label will do if one variable has it, and None if the file has one
    quantity. `label` serves where the variable has such a dimension and `name` gives no label.
    """
    earlier: dict[bytes, ProfileSeries] = {}

    def read_new(path: Path) -> ProfileSeries:
        series = _read_one(path, name, label)
        if series.start_s is not None:
            first = earlier.setdefault(series.start_s.tobytes(), series)
            if first is not series and np.array_equal(first.values, series.values, equal_nan=True):
                raise FormatError(path, f"it repeats the profiles of {first.paths[0]}")
        return series

    parts = list(largest_group(read_each(paths, read_new), _difference, lambda one: len(one.values)).values())
    joined: dict[str, Any] = {}
    for field in BY_PROFILE:
        arrays = [getattr(part, field) for part in parts]
        joined[field] = None if any(array is None for array in arrays) else np.concatenate(arrays)
    return replace(parts[0], **joined)


def read_optional_series(paths: Sequence[Path], name: str, label: str | None = None) -> ProfileSeries | None:
    try:
        return read_series(paths, name, label)
    except NoSuchQuantityError:
        return None


def _difference(first: ProfileSeries, second: ProfileSeries) -> str | None:
    def apart(field: str, tolerance: float) -> bool:
        one, other = getattr(first, field), getattr(second, field)
        return one is not None and other is not None and bool(abs(one - other) > tolerance)

    same_bins = first.range_m.shape == second.range_m.shape and first.by_altitude == second.by_altitude
    tenth_of_a_bin_m = np.diff(first.range_m).min() / 10
    differences = {
        "ranges": not same_bins or np.abs(first.range_m - second.range_m).max() > tenth_of_a_bin_m,
        "units": (first.units, first.range_corrected) != (second.units, second.range_corrected),
        "times, which only one of them has": (first.start_s is None) != (second.start_s is None),
        "wavelength": apart("wavelength_nm", SAME_WAVELENGTH_NM),
        "altitude": apart("altitude_m", _SAME_SITE_M),
        "zenith angle": apart("zenith_deg", SAME_DIRECTION_DEG),
    }
    return next((what for what, differs in differences.items() if differs), None)


def _read_one(path: Path, name: str | None, label: str | None) -> ProfileSeries:
    if not is_netcdf(path):
        series = _from_table(reported(read_table(path, skip_damaged=True)), name)
    elif stored_format(path) == "hsrl_product":
        series = _from_product(path, name or "attenuated_backscatter")
    elif stored_format(path) == "hsrl_retrieval":
        series = _from_retrieval(path, name or "range_corrected_signal")
    else:
        series = read_netcdf_profiles(path, name, label)
    if is_logarithmic(series.units):
        raise FormatError(path, f"the values are logarithms ({series.units}); give them on a linear scale")
    series = series.of_bins(rising_ranges(path, series.range_m, series.range_m >= 0))
    if not len(series.values):
        raise FormatError(path, "holds no usable profile")
    return replace(series, sources=np.full(len(series.values), path, dtype=object))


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
        raise NoSuchQuantityError.among(table.path, name, choices)
    return ProfileSeries(
        in_metres(table.path, ranges.numbers(), ranges.unit),
        without_fill_values(chosen[0].numbers())[None],
        units=chosen[0].unit,
        by_altitude=is_altitude(ranges.title),
        range_corrected=is_range_corrected(chosen[0].name, chosen[0].unit),
    )


def _from_product(path: Path, name: str) -> ProfileSeries:
    products = read_products([path], names=[name])
    if products.site is None or products.values[name].shape != (len(products), products.range_m.size):
        raise NoSuchQuantityError(path, f"holds no profile of {name}")
    if np.ptp(products.zenith_deg) > 1:
        raise FormatError(path, "its blocks were measured at different zenith angles")
    centre_s = products.time.astype("datetime64[ms]").astype(np.float64) / 1000
    return ProfileSeries(
        products.range_m,
        products.values[name].astype(np.float64),
        start_s=centre_s - products.seconds / 2,
        stop_s=centre_s + products.seconds / 2,
        wavelength_nm=532.0,
        latitude=products.site.latitude,
        longitude=products.site.longitude,
        altitude_m=products.site.altitude_m,
        zenith_deg=float(products.zenith_deg[0]),
        range_corrected=True,
        averaged=True,
    )


def _from_retrieval(path: Path, name: str) -> ProfileSeries:
    found = read_retrieval(path)
    profiles = {key: values for key, values in found.values.items() if values.ndim == 2}
    if name not in profiles:
        raise NoSuchQuantityError.among(path, name, list(profiles))
    return ProfileSeries(
        found.range_m,
        profiles[name].astype(np.float64),
        start_s=found.start_s,
        stop_s=found.stop_s,
        wavelength_nm=found.wavelength_nm,
        altitude_m=found.altitude_m,
        zenith_deg=found.zenith_deg,
        range_corrected=True,
        averaged=True,
    )
