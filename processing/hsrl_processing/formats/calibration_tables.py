"""Tables of overlap, differential overlap, afterpulse and the iodine filter, in our form or NCAR's."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.notes import warn_once
from hsrl_processing.formats.table import Table, TableColumn, read_table
from hsrl_processing.formats.table.columns import HERTZ
from hsrl_processing.settings.instrument import ChannelName
from hsrl_processing.station import IodineScan, RangeTable

FREQUENCY = ("frequency", "freq", "frequency_offset", "offset", "detuning")
OVERLAP = ("overlap", "overlap_function")
OVERLAP_CORRECTION = ("geo_correction", "overlap_correction", "correction", "geo_corr")
DIFFERENTIAL_OVERLAP = ("differential_overlap", "diff_overlap")
NCAR_DIFFERENTIAL_CORRECTION = "diff_hi_mol"
AFTERPULSE = ("afterpulse", "afterpulse_baseline", "baseline")
NCAR_BASELINES: dict[ChannelName, str] = {
    "parallel": "combined_hi",
    "perpendicular": "crosspol",
    "molecular": "molecular",
}

_TRANSMISSION = ("transmission", "transmittance", "i2_measured")
_RANGE = ("range", "distance", "height", "r", "z")
_BIN = ("bin", "bin_num", "bin_number")
_METRES = {"": 1.0, "m": 1.0, "m_agl": 1.0, "km": 1e3, "km_agl": 1e3, "ft": 0.3048}
_SIGNAL = {"": 1.0, "mv": 1.0, "v": 1e3, "mhz": 1.0, "khz": 1e-3}
_FRACTION = {"": 1.0, "%": 0.01}
_NCAR_BIN_WIDTH_M = 7.5
"""Of NCAR's HSRL, whose tables go by bin number."""
_NOISY_SHARE = 0.1
"""The share of a table, at its start, in which noise may give a ratio that is not positive."""
_FILLS = (-99, -99.9, -99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999)
"""Besides -999 and all below it. A true value that happens to be one of these is a small loss."""
_NETCDF_FILL = 9e36
"""netCDF fills unwritten floats with 9.97e36, and exported tables keep that value."""
_LEAST_RATIO = 1e-12
"""A smaller ratio counts as zero."""
_MOST_OVERLAP = 1.5
"""A measured overlap may overshoot 1 a little. A larger value is in another unit."""
_SCATTER_ROWS = 31
"""Over so many rows a measured ratio's scatter is known to about a fifth."""
_MOST_SCATTER = 0.01
"""A median departure. More would put more false structure into a profile than the table takes out."""
_COMPLETE_WITHIN = 0.1
"""An overlap that never comes this near to 1 gives no reason to take it as 1 further out."""
_LEAST_SHARE_EITHER_SIDE = 0.25
"""Noise lies on both sides of the true value. A true fall or rise lies on one."""
_MOST_TRANSMISSION = 2.0
"""A scan is a ratio of two channels, and its noise passes 1."""


def read_iodine_scan(path: Path) -> IodineScan:
    table = _read(path)
    axis = table.find(*FREQUENCY) or _by_position(table, 0, FREQUENCY)
    column = _value_column(table, _TRANSMISSION)
    frequency, transmission = _in_order(
        axis, axis.converted(dict.fromkeys(["", *HERTZ], 1)), _fractions(column)
    )
    factors = [HERTZ[axis.unit]] if axis.unit else list(HERTZ.values())
    fitting = [factor for factor in factors if 0.5e9 <= factor * np.ptp(frequency) < 500e9]
    if not frequency[0] < 0 < frequency[-1]:
        span = f"{frequency[0]:g} to {frequency[-1]:g}"
        raise FormatError(
            path, f"the frequencies run from {span}; expected offsets either side of the laser's"
        )
    if not fitting:
        span = f"{np.ptp(frequency):g} {axis.unit}".strip()
        raise FormatError(path, f"the frequencies span {span}; expected some GHz, so check their unit")
    _refuse_outside(path, "transmission", transmission, -0.05, _MOST_TRANSMISSION)
    if np.interp(0, frequency, transmission) > transmission.max() / 2:
        raise FormatError(path, "the scan has no absorption line at zero; centre it on the laser's frequency")
    return IodineScan(fitting[0] * frequency, transmission)


def read_overlap(path: Path, zero_bin: int = 0) -> RangeTable:
    """The fraction that is seen. A column titled as a correction is a multiplier, and is inverted."""
    overlap, note = read_overlap_with_note(path, zero_bin)
    if note:
        warn_once(path, note)
    return overlap


def read_overlap_with_note(path: Path, zero_bin: int = 0) -> tuple[RangeTable, str | None]:
    """The note says from where on noise was replaced by 1."""
    table = _read(path)
    correction = None if table.find(*OVERLAP) else table.find(*OVERLAP_CORRECTION)
    measured = _by_range(table, correction or _value_column(table, OVERLAP), zero_bin)
    measured, note = _without_noisy_end(measured)
    if correction:
        overlap = _inverse(_without_noisy_start(measured, path))
    else:
        near = measured.range_m <= np.quantile(measured.range_m, _NOISY_SHARE)
        overlap = RangeTable(measured.range_m, np.where(near, np.maximum(measured.value, 0), measured.value))
    hint = "; a multiplier needs the title overlap_correction"
    _refuse_outside(path, "overlap", overlap.value, 0, _MOST_OVERLAP, hint)
    if overlap.value.max() < 0.5:
        raise FormatError(
            path, f"the overlap reaches only {overlap.value.max():g}; expected 1 where complete"
        )
    return overlap, note


def read_differential_overlap(path: Path, zero_bin: int = 0) -> RangeTable:
    """Molecular over parallel. NCAR tabulates the inverse, with which it multiplies the molecular signal."""
    table = _read(path)
    correction = table.find(NCAR_DIFFERENTIAL_CORRECTION)
    column = correction or _value_column(table, DIFFERENTIAL_OVERLAP)
    measured, note = _without_noisy_end(_by_range(table, column, zero_bin), far_value=None)
    if note:
        warn_once(path, note)
    ratio = _without_noisy_start(measured, path)
    if not 0.1 < (typical := float(np.median(ratio.value))) < 10:
        raise FormatError(path, f"the differential overlap is typically {typical:g}; expected a ratio near 1")
    return _inverse(ratio) if correction else ratio


def read_afterpulse(path: Path, channel: ChannelName, zero_bin: int = 0) -> RangeTable:
    """The baseline in the dataset's mV or MHz, from the column named after the channel or the only one."""
    table = _read(path)
    if not is_ncar_baseline(table):
        column = _value_column(table, (channel, *AFTERPULSE))
        range_m, axis = _ranges(table, zero_bin)
        return _beyond_lidar(axis, range_m, _without_fills(column, _SIGNAL))
    if (shots := _noted_number(table, "shots")) is None:
        cause = "NCAR's baseline is in counts of an unstated number of shots"
        raise FormatError(path, f"{cause}; add a first line such as '# shots = 2000'")
    counts = _by_range(table, table.require(NCAR_BASELINES.get(channel, channel)), zero_bin)
    bin_us = _bin_width_m(table) / 150
    return RangeTable(counts.range_m, counts.value / shots / bin_us)


def is_ncar_baseline(table: Table) -> bool:
    return table.find(NCAR_BASELINES["parallel"]) is not None


def _read(path: Path) -> Table:
    table = read_table(path, skip_damaged=True)
    for note in table.notes:
        warn_once(path, note)
    return table


def _value_column(table: Table, names: tuple[str, ...]) -> TableColumn:
    return table.find(*names) or _by_position(table, 1, names)


def _by_position(table: Table, position: int, names: tuple[str, ...]) -> TableColumn:
    """A table of two columns needs no known titles, unless they show it to be something else."""
    others = {*FREQUENCY, *_TRANSMISSION, *OVERLAP, *OVERLAP_CORRECTION, *DIFFERENTIAL_OVERLAP, *AFTERPULSE}
    others |= {*_RANGE, *_BIN, *NCAR_BASELINES}
    if len(table.columns) != 2 or table.columns[position].name in others:
        return table.require(*names)
    return table.columns[position]


def _without_fills(column: TableColumn, factors: Mapping[str, float]) -> Floats:
    """A fill value is told as it stands in the file, before any change of unit."""
    written = column.converted(dict.fromkeys(factors, 1.0))
    is_fill = (written <= -999) | (written >= _NETCDF_FILL) | np.isin(written, _FILLS)
    return np.where(is_fill, np.nan, written * factors[column.unit])


def _fractions(column: TableColumn) -> Floats:
    values = _without_fills(column, _FRACTION)
    if not np.nan_to_num(values).any():
        raise FormatError(
            column.path, f"the values{column.title and ' of ' + column.title} are all zero or missing"
        )
    return values


def _by_range(table: Table, column: TableColumn, zero_bin: int) -> RangeTable:
    range_m, axis = _ranges(table, zero_bin)
    return _beyond_lidar(axis, range_m, _fractions(column))


def _beyond_lidar(axis: TableColumn, range_m: Floats, values: Floats) -> RangeTable:
    return RangeTable(*_in_order(axis, np.where(range_m < 0, np.nan, range_m), values))


def _ranges(table: Table, zero_bin: int) -> tuple[Floats, TableColumn]:
    if table.find(*_RANGE) is None and (bins := table.find(*_BIN)):
        numbers = _monotonic(bins, bins.numbers())
        if (fractions := np.flatnonzero(numbers % 1 > 0)).size:
            raise bins.error(int(fractions[0]), "is not the number of a bin")
        return (numbers - zero_bin + 0.5) * _bin_width_m(table), bins
    axis = table.find(*_RANGE) or _by_position(table, 0, _RANGE)
    range_m = _monotonic(axis, axis.converted(_METRES))
    if not axis.unit and len(range_m) > 20 and (np.diff(range_m) == 1).all():
        raise FormatError(table.path, "the ranges count up by one; title them bin or range_m, as they are")
    if np.fmax.reduce(range_m) >= 100:
        return range_m, axis
    if axis.unit:
        raise FormatError(
            table.path, f"the table ends at {np.fmax.reduce(range_m):g} m; are its ranges in km?"
        )
    return 1000 * range_m, axis


def _monotonic(axis: TableColumn, values: Floats) -> Floats:
    """Ranges out of order point to a slip of the pen, or to a thousands separator read as a decimal mark."""
    rows = np.flatnonzero(np.isfinite(values))
    steps = np.diff(values[rows])
    if (against := rows[1:][steps * np.sign(steps).sum() < 0]).size:
        raise axis.error(int(against[0]), "is out of order; expected the ranges to rise")
    return values


def _bin_width_m(table: Table) -> float:
    if width := _noted_number(table, "bin_width_m"):
        return width
    if table.find(NCAR_DIFFERENTIAL_CORRECTION, NCAR_BASELINES["parallel"]):
        return _NCAR_BIN_WIDTH_M
    raise FormatError(table.path, "a table by bin needs a first line such as '# bin_width_m = 7.5'")


def _noted_number(table: Table, key: str) -> float | None:
    if (note := table.note(key)) is None:
        return None
    try:
        if 0 < (value := float(note.replace(",", "."))) < np.inf:
            return value
    except ValueError:
        pass
    raise FormatError(table.path, f"{key} is {note!r}; expected a positive number")


def _in_order(axis: TableColumn, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Sorted, without rows that are incomplete or said twice."""
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    rows = rows[np.argsort(x[rows], kind="stable")]
    repeated = np.diff(x[rows], prepend=np.nan) == 0
    if (conflicts := rows[repeated & (np.diff(y[rows], prepend=np.nan) != 0)]).size:
        raise axis.error(int(conflicts[0]), "stands in an earlier row too, with another value")
    rows = rows[~repeated]
    if len(rows) < 2:
        raise FormatError(axis.path, "fewer than two rows are complete")
    return x[rows], y[rows]


def _without_noisy_end(table: RangeTable, far_value: float | None = 1.0) -> tuple[RangeTable, str | None]:
    """A ratio of measured signals ends in noise. Beyond its last quiet stretch, `far_value` takes its place.

    Without a `far_value`, the ratio is held at the level of that stretch.
    """
    value = table.value
    if len(value) < 2 * _SCATTER_ROWS:
        return table, None
    from scipy.ndimage import median_filter

    level = median_filter(value, _SCATTER_ROWS) if far_value is None else np.full(len(value), far_value)
    departure = median_filter(np.abs(value - level), _SCATTER_ROWS) / np.maximum(level, _LEAST_RATIO)
    start = int(np.flatnonzero(departure <= max(_MOST_SCATTER, departure.min()))[-1])
    rest = value[start:] - level[start]
    if len(rest) < _SCATTER_ROWS or departure[start] > _COMPLETE_WITHIN:
        return table, None
    if min(np.mean(rest > 0), np.mean(rest < 0)) < _LEAST_SHARE_EITHER_SIDE:
        return table, None
    if far_value is not None:
        # The weaker noise before it goes too, back to where the rows last lie to one side of the far value.
        side = np.convolve(np.sign(value - far_value), np.ones(_SCATTER_ROWS) / _SCATTER_ROWS, "same")
        one_sided = np.flatnonzero(np.abs(side[:start]) > 1 - _LEAST_SHARE_EITHER_SIDE)
        start = min(start, int(one_sided[-1]) + _SCATTER_ROWS // 2) if one_sided.size else start
    note = f"beyond {table.range_m[start]:g} m it is only noise around {level[start]:.3g}, which replaces it"
    return RangeTable(table.range_m, np.where(np.arange(len(value)) < start, value, level[start])), note


def _without_noisy_start(ratio: RangeTable, path: Path) -> RangeTable:
    start = int(np.flatnonzero(ratio.value < _LEAST_RATIO).max(initial=-1)) + 1
    if start > max(1, _NOISY_SHARE * len(ratio.value)):
        value, range_m = ratio.value[start - 1], ratio.range_m[start - 1]
        raise FormatError(path, f"the value at {range_m:g} m is {value:g}; expected a positive ratio")
    return RangeTable(ratio.range_m[start:], ratio.value[start:])


def _inverse(table: RangeTable) -> RangeTable:
    return RangeTable(table.range_m, 1 / table.value)


def _refuse_outside(path: Path, name: str, values: Floats, low: float, high: float, hint: str = "") -> None:
    if values.min() < low:
        raise FormatError(path, f"the {name} falls to {values.min():g}; expected 0 to 1")
    if values.max() > high:
        cause = f"the {name} reaches {values.max():g}; expected 0 to 1, or % in the column's title"
        raise FormatError(path, cause + hint)
