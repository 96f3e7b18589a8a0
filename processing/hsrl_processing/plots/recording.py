"""Product files and retrieval files in one shape, read a profile at a time to spare memory."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.companion.formats.retrieval_file import read_retrieval
from hsrl_processing.errors import FormatError, HsrlError
from hsrl_processing.flags import BlockQuality
from hsrl_processing.formats.product.file import ProductFile
from hsrl_processing.formats.product.series import read_products
from hsrl_processing.formats.skipped import Skipped
from hsrl_processing.plots.style import measured_only
from hsrl_processing.variables import VARIABLES

_USUAL_KM, _MOST_KM = 14.0, 20.0

Row = tuple[int, Floats, Mapping[str, NDArray[Any]]]
"""The profile's number, its heights above the lidar in km, and its variables."""


@dataclass(frozen=True, eq=False)
class Recording:
    name: str
    subtitle: str
    start_s: Floats
    """Of each profile, since 1970, rising. NaN for a lone profile without a date."""
    stop_s: Floats
    top_km: float
    """A top for the plots that leaves out nothing of interest."""
    along_range: Collection[str]
    by_time: Mapping[str, NDArray[Any]]
    """Heights among them are in m above the lidar, and that goes for `cloud_base` too."""
    rows: Callable[[Collection[int], Sequence[str]], Iterator[Row]]
    """Those of the given profiles, with those of the given variables that they have."""

    def __len__(self) -> int:
        return len(self.start_s)

    @property
    def centre_s(self) -> Floats:
        return (self.start_s + self.stop_s) / 2

    @cached_property
    def fallback(self) -> Mask:
        """Which profiles have only the elastic products."""
        quality = self.by_time.get("block_quality", np.zeros(len(self), int))
        return np.asarray(quality & int(BlockQuality.ELASTIC_FALLBACK), bool)

    @property
    def title(self) -> str:
        return f"{self.name}, {period(self.start_s[0], self.stop_s[-1])}"


def period(start_s: float, stop_s: float) -> str:
    if np.isnan(start_s):
        return "undated"
    start, stop, last = (datetime.fromtimestamp(second, UTC) for second in (start_s, stop_s, stop_s - 1))
    clock = "%H:%M:%S" if stop_s - start_s < 60 else "%H:%M"
    if start.date() != last.date():
        return f"{start:%Y-%m-%d %H:%M} to {stop:%Y-%m-%d %H:%M} UTC"
    until = "24:00" if stop.date() > last.date() else f"{stop:{clock}}"
    return f"{start:%Y-%m-%d}, {start:{clock}} to {until} UTC"


def open_products(
    paths: Sequence[Path], start: datetime | None, end: datetime | None, skipped: Skipped | None = None
) -> Recording:
    """With `skipped`, a damaged file is named there and left out."""
    damaged: set[Path] = set()

    def leave_out(error: FormatError) -> None:
        if skipped is None:
            raise error
        damaged.add(error.path)
        skipped.damaged(error)

    by_time = [name for name, about in VARIABLES.items() if about.axis != "range"]
    series = read_products(paths, start, end, by_time, leave_out)
    if (site := series.site) is None:
        raise HsrlError("the files hold no block" + (" between --start and --end" if start or end else ""))
    time_s = series.time.astype(np.int64) / 1000
    numbers = {block_id: number for number, block_id in enumerate(series.block_ids)}

    def rows_of(path: Path, wanted: Collection[int], names: Sequence[str]) -> Iterator[Row]:
        with ProductFile(path) as file:
            if file.layout.site.name != site.name:
                raise HsrlError(f"{path}: is from {file.layout.site.name}, and others from {site.name}")
            present = [name for name in {*names, "quality"} if name in file.layout.variables]
            for row, block_id in enumerate(file.block_ids if file.layout.range_m.size > 1 else ()):
                if (number := numbers.get(block_id, -1)) in wanted:
                    height_km = _height_km(file.layout.range_m, series.zenith_deg[number])
                    yield number, height_km, measured_only({name: file.read(name, row) for name in present})

    def rows(wanted: Collection[int], names: Sequence[str]) -> Iterator[Row]:
        for path in (path for path in paths if path not in damaged):
            try:
                yield from rows_of(path, wanted, names)
            except FormatError as error:
                leave_out(error)

    highest_km = (np.nanmax(series.values["layer_top_altitude"], initial=0) - site.altitude_m) / 1000
    reach_km = _height_km(series.range_m, series.zenith_deg.min()).max(initial=0) or _MOST_KM
    cloud_base_m = np.fmin(series.values["cloud_base_altitude"], series.values["elastic_cloud_base_altitude"])
    north, east = site.latitude, (site.longitude + 180) % 360 - 180
    place = f"{abs(north):.2f}° {'SN'[north >= 0]}, {abs(east):.2f}° {'WE'[east >= 0]}"
    return Recording(
        site.name,
        f"High-spectral-resolution lidar, 532 nm · {place} · {_above(site.altitude_m)}",
        time_s - series.seconds / 2,
        time_s + series.seconds / 2,
        float(min(reach_km, np.clip(np.ceil(highest_km + 0.5), _USUAL_KM, _MOST_KM))),
        [name for name, about in VARIABLES.items() if about.axis == "range"],
        series.values | {"cloud_base": cloud_base_m - site.altitude_m},
        rows,
    )


def open_retrieval(path: Path, start: datetime | None, end: datetime | None) -> Recording:
    found = read_retrieval(path)
    start_s, stop_s = (np.full(1, np.nan) if s is None else s for s in (found.start_s, found.stop_s))
    centre_s = (start_s + stop_s) / 2
    outside = (centre_s < (start.timestamp() if start else -np.inf)) | (
        centre_s >= (end.timestamp() if end else np.inf)
    )
    kept = np.array([row for row in np.argsort(centre_s) if not outside[row]], int)
    if not kept.size:
        raise HsrlError(f"{path}: holds no profile between --start and --end")
    height_km = _height_km(found.range_m, found.zenith_deg)
    profiles = {name: values for name, values in found.values.items() if values.ndim == 2}

    def rows(wanted: Collection[int], names: Sequence[str]) -> Iterator[Row]:
        for number in sorted(wanted):
            yield (
                number,
                height_km,
                {name: profiles[name][kept[number]] for name in names if name in profiles},
            )

    filled = [
        np.isfinite(profiles[name]).any(axis=0) for name in ("backscatter", "velocity") if name in profiles
    ]
    return Recording(
        path.name,
        f"{found.method.capitalize()} retrieval, {found.wavelength_nm:g} nm · {_above(found.altitude_m)}",
        start_s[kept],
        stop_s[kept],
        float(min(_MOST_KM, 1.05 * height_km[np.any(filled, axis=0) if np.any(filled) else -1].max())),
        list(profiles),
        {name: values[kept] for name, values in found.values.items() if values.ndim == 1},
        rows,
    )


def _height_km(range_m: Floats, zenith_deg: float) -> Floats:
    return range_m * float(np.cos(np.radians(zenith_deg))) / 1000


def _above(altitude_m: float) -> str:
    return f"heights above the lidar, which is {altitude_m:.0f} m above sea level"
