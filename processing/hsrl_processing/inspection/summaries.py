"""What `hsrl inspect` says of each kind of file. Each file is read by the code that would use it."""

import math
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.calibration.history import read_record
from hsrl_processing.companion.formats.aeronet import read_aeronet
from hsrl_processing.companion.formats.halo import read_halo
from hsrl_processing.companion.formats.retrieval_file import read_retrieval
from hsrl_processing.errors import FormatError
from hsrl_processing.formats import calibration_tables as calibration
from hsrl_processing.formats.dark import looks_dark
from hsrl_processing.formats.foreign_netcdf import open_netcdf
from hsrl_processing.formats.licel import LicelDataset, read_licel_records
from hsrl_processing.formats.licel.record import Sums, count_value
from hsrl_processing.formats.product.file import ProductFile
from hsrl_processing.formats.raw import read_profiles
from hsrl_processing.formats.sounding.ascent import Ascent
from hsrl_processing.formats.sounding.files import read_ascents, usable_ascents
from hsrl_processing.formats.station_files import StationFiles
from hsrl_processing.formats.table import TableColumn, read_table
from hsrl_processing.inspection.folder import summarise_folder
from hsrl_processing.profile import Condition
from hsrl_processing.settings import StationSettings
from hsrl_processing.station import RangeTable

Summary = dict[str, Any]

_MOST_ROWS = 100_000
"""A longer table is thinned for its summary, which would otherwise be too large to print."""
_UNITS = {"analog": "mV", "analog_squared": "mV", "photon": "MHz", "photon_squared": "MHz"}


def summarise(path: Path, kind: str, timezone: str) -> Summary:
    """Strict JSON's types only: None for NaN, and times as ISO 8601 in UTC."""
    if kind in _SUMMARIES:
        summary = _SUMMARIES[kind](path)
    elif kind == "folder":
        summary = summarise_folder(path, timezone, lambda file, its_kind: _SUMMARIES[its_kind](file))
    else:
        summary = _licel(path, timezone) if kind == "licel" else _raw(path, timezone)
    return {key: _plain(value) for key, value in summary.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat().replace("+00:00", "Z")
    if isinstance(value, float | np.floating):
        return float(f"{value:.10g}") if math.isfinite(value) else None
    return value.item() if isinstance(value, np.generic) else value


def _licel(path: Path, timezone: str) -> Summary:
    """A Licel header says more than its profile does. The datasets are those of the first record."""
    records = read_licel_records(path, timezone)
    header = records[0].header
    return {
        "site": header.site,
        "start": header.start,
        "stop": records[-1].header.stop,
        "records": len(records),
        **{key: getattr(header, key) for key in ("latitude", "longitude", "altitude_m", "zenith_deg")},
        "dark": looks_dark(records[0].profile()),
        "datasets": [_dataset(dataset, sums) for dataset, sums in records[0].blocks.items()],
    }


def _dataset(dataset: LicelDataset, sums: Sums) -> Summary:
    keys = ("id", "mode", "wavelength_nm", "polarization", "laser", "bins", "bin_width_m", "shots")
    return {
        **{key: getattr(dataset, key) for key in keys},
        "mean": sums.mean() * count_value(dataset) if len(sums) else None,
        "unit": _UNITS.get(dataset.mode),
        "label": dataset.label,
    }


def _raw(path: Path, timezone: str) -> Summary:
    """What the profiles of any raw format show."""
    profiles = read_profiles(path, timezone)
    flags = Counter(str(flag.name).lower() for p in profiles for flag in Condition if flag & p.condition)
    return {
        "start": min((profile.start for profile in profiles), default=None),
        "stop": max((profile.stop for profile in profiles), default=None),
        "profiles": len(profiles),
        "conditions": [{"name": name, "profiles": count} for name, count in flags.items()],
        "datasets": [
            {"id": trace.id, "mode": trace.mode, "bins": len(trace.sums), "bin_width_m": trace.bin_width_m}
            | {"shots": trace.shots, "mean": _mean(trace.physical()), "unit": _UNITS[trace.mode]}
            for profile in profiles[:1]
            for trace in profile.traces
        ],
    }


def _sounding(path: Path) -> Summary:
    """The levels are those of the first usable ascent, with heights as the file gives them."""
    first = next(usable_ascents(path))
    levels = first.levels()
    keys = ("altitude_m", "pressure_hpa", "temperature_k", "geopotential", "heights_from", "notes")
    return {
        "time": first.time,
        **{key: getattr(levels, key) for key in keys},
        "ascents": list(map(_ascent, read_ascents(path))),
    }


def _ascent(ascent: Ascent) -> Summary:
    try:
        heights = ascent.levels().altitude_m
    except FormatError as error:
        return {"time": ascent.time, "levels": 0, "top_m": None, "unusable": error.cause}
    return {"time": ascent.time, "levels": len(heights), "top_m": heights[-1], "unusable": None}


def _aeronet(path: Path) -> Summary:
    aeronet = read_aeronet(path)
    keys = ("site", "version", "level", "daily", "latitude", "longitude", "altitude_m")
    return {
        **{key: getattr(aeronet, key) for key in keys},
        "start": aeronet.time[0],
        "stop": aeronet.time[-1],
        "points": len(aeronet.time),
        "wavelengths": [
            {"wavelength_nm": nm, "points": np.isfinite(depth).sum(), "mean_optical_depth": _mean(depth)}
            for nm, depth in zip(aeronet.wavelength_nm, aeronet.optical_depth.T, strict=True)
        ],
    }


def _iodine_scan(path: Path) -> Summary:
    scan = calibration.read_iodine_scan(path)
    return {
        "transmission_at_laser": np.interp(0, scan.frequency_hz, scan.transmission),
        "line_centre_ghz": scan.frequency_hz[scan.transmission.argmin()] / 1e9,
        "frequency_ghz": scan.frequency_hz / 1e9,
        "transmission": scan.transmission,
    }


def _by_range(name: str, table: RangeTable, note: str | None = None) -> Summary:
    notes, step = [note] if note else [], math.ceil(len(table.range_m) / _MOST_ROWS)
    if step > 1:
        notes.append(f"one in {step} of its {len(table.range_m)} rows is listed")
    return {"range_m": table.range_m[::step], name: table.value[::step], "notes": notes}


def _afterpulse(path: Path) -> Summary:
    table = read_table(path, skip_damaged=True)
    if not calibration.is_ncar_baseline(table):
        return _by_range("afterpulse", calibration.read_afterpulse(path, "parallel"))
    note = "NCAR's counts; to be subtracted they need a first line such as '# shots = 2000'"
    return _table(path) | ({} if table.note("shots") else {"note": note})


def _table(path: Path) -> Summary:
    table = read_table(path)
    columns = [{"title": column.title, **_extremes(column)} for column in table.columns]
    return {"rows": len(table), "columns": columns}


def _extremes(column: TableColumn) -> Summary:
    try:
        values = column.numbers()
    except FormatError as error:
        return {"minimum": None, "maximum": None, "note": error.cause}
    return {"minimum": np.fmin.reduce(values), "maximum": np.fmax.reduce(values), "note": None}


def summarise_site(config: StationSettings) -> Summary:
    """Also checks every file that the site file names."""
    StationFiles(config.science)
    return {
        **config.site.model_dump(include={"name", "latitude", "longitude", "altitude_m", "timezone"}),
        "sections": sorted(config.model_fields_set),
        "channels": [
            {"name": name, "dataset": channel.dataset, "zero_bin": channel.zero_bin}
            for name, channel in config.channels
            if channel
        ],
    }


def _calibration(path: Path) -> Summary:
    record = read_record(path)
    return {**record.model_dump(include={"procedure", "time", "accepted", "message"}), **record.values}


def _product(path: Path) -> Summary:
    with ProductFile(path) as file:
        return {
            "site": file.layout.site.name,
            **_span(file.time_s - file.seconds / 2, file.time_s + file.seconds / 2),
            "blocks": len(file),
            **_grid(file.layout.range_m),
            "variables": file.layout.variables,
        }


def _retrieval(path: Path) -> Summary:
    retrieval = read_retrieval(path)
    return {
        "method": retrieval.method,
        "wavelength_nm": retrieval.wavelength_nm,
        **_span(retrieval.start_s, retrieval.stop_s),
        **_grid(retrieval.range_m),
        "variables": list(retrieval.values),
    }


def _halo(path: Path) -> Summary:
    rays = read_halo(path)
    return {
        "system_id": rays.system_id,
        "scan_type": rays.scan_type,
        **_span(rays.time_s, rays.time_s),
        "rays": len(rays.time_s),
        **_grid(rays.range_m),
    }


def _netcdf(path: Path) -> Summary:
    with open_netcdf(path) as variables:
        described = [
            {"name": v.name, "dimensions": v.dimensions, "units": v.units} for v in variables.values()
        ]
    return {"variables": described}


def _span(start_s: Floats | None, stop_s: Floats | None) -> Summary:
    if start_s is None or stop_s is None or not len(start_s):
        return {"start": None, "stop": None}
    return {
        "start": datetime.fromtimestamp(round(min(start_s), 3), UTC),
        "stop": datetime.fromtimestamp(round(max(stop_s), 3), UTC),
    }


def _grid(range_m: Floats) -> Summary:
    return {"bins": len(range_m), "max_range_m": max(range_m, default=None)}


def _mean(values: Floats) -> float | None:
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if len(finite) else None


_SUMMARIES: dict[str, Callable[[Path], Summary]] = {
    "sounding": _sounding,
    "aeronet": _aeronet,
    "iodine_scan": _iodine_scan,
    "overlap": lambda path: _by_range("overlap", *calibration.read_overlap_with_note(path)),
    "differential_overlap": lambda path: _by_range(
        "differential_overlap", calibration.read_differential_overlap(path)
    ),
    "afterpulse": _afterpulse,
    "table": _table,
    "calibration": _calibration,
    "product": _product,
    "retrieval": _retrieval,
    "halo": _halo,
    "netcdf": _netcdf,
}
