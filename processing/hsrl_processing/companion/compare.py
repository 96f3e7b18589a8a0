"""What `hsrl compare` does: the lidar's files against those of one AERONET site."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.formats.aeronet import Aeronet, is_aeronet, read_aeronet
from hsrl_processing.companion.formats.profile_series import without_fill_values
from hsrl_processing.companion.formats.retrieval_file import read_retrieval
from hsrl_processing.companion.formats.tables import reported, table_times
from hsrl_processing.companion.inputs.files import input_files
from hsrl_processing.companion.methods.photometer import (
    Comparison,
    Quantity,
    compare_with_photometer,
    photometer_values,
)
from hsrl_processing.errors import FormatError, HsrlError, RetrievalError
from hsrl_processing.formats.foreign_netcdf import is_netcdf
from hsrl_processing.formats.hdf5 import stored_format
from hsrl_processing.formats.product.series import read_products
from hsrl_processing.formats.skipped import read_each, warn
from hsrl_processing.formats.table import read_table
from hsrl_processing.formats.text import HEAD_BYTES, decode, open_input
from hsrl_processing.settings.instrument import Site

_WINDOW_MINUTES = 15.0
"""The largest gap between a reading and a lidar value: the photometer's usual time between readings."""
_DAILY_WINDOW_MINUTES = 720.0
"""A daily mean stands at noon, and this reaches both ends of its day."""
_MAX_EXTRAPOLATION = 1.05
"""A wavelength up to this multiple of the photometer's longest draws no warning: 1064 nm from 1020 nm."""
_SAME_AIR_KM = 25.0
"""Satellite validation takes aerosol to be alike within this distance."""
_SAME_ALTITUDE_M = 200.0
"""So much of a boundary layer holds a tenth of its optical depth."""
_KM_PER_DEGREE = 111.2
"""Of a great circle on the Earth."""


@dataclass(frozen=True, eq=False)
class _LidarValues:
    quantity: Quantity
    time_s: Floats
    values: Floats
    site: Site | None = None


def compare_with_aeronet(
    files: list[Path], window_minutes: float | None, confidence: float, wavelength_nm: float, second_nm: float
) -> tuple[str, list[Comparison]]:
    """The site's name, and each quantity that can be compared. The wavelengths are those of a text table."""
    contents = read_each(input_files(files), lambda path: _read(path, wavelength_nm, second_nm))
    photometers = [content for content in contents.values() if isinstance(content, Aeronet)]
    lidar = {path: content for path, content in contents.items() if isinstance(content, list)}
    sites = sorted({photometer.site for photometer in photometers})
    if len(sites) != 1:
        raise HsrlError(f"give the AERONET files of one site; found {', '.join(sites) or 'none'}")
    if window_minutes is None:
        window_minutes = _DAILY_WINDOW_MINUTES if all(one.daily for one in photometers) else _WINDOW_MINUTES
    series = _joined([part for parts in lidar.values() for part in parts])
    for part in series:
        _warn_if_elsewhere(part, photometers[0])
    return sites[0], _compare(photometers, series, 60 * window_minutes, confidence)


def _read(path: Path, wavelength_nm: float, second_nm: float) -> Aeronet | list[_LidarValues]:
    with open_input(path, max_bytes=2**63) as file:
        head = decode(file.read(HEAD_BYTES))
    return read_aeronet(path) if is_aeronet(head or "") else list(_lidar(path, wavelength_nm, second_nm))


def _warn_if_elsewhere(lidar: _LidarValues, photometer: Aeronet) -> None:
    site = lidar.site
    if site is None or photometer.latitude is None or photometer.longitude is None:
        return
    east_deg = ((photometer.longitude - site.longitude + 180) % 360 - 180) * np.cos(np.radians(site.latitude))
    distance_km = _KM_PER_DEGREE * np.hypot(east_deg, photometer.latitude - site.latitude)
    above_m = 0.0 if photometer.altitude_m is None else photometer.altitude_m - site.altitude_m
    if distance_km > _SAME_AIR_KM or abs(above_m) > _SAME_ALTITUDE_M:
        apart = f"{distance_km:.0f} km from the lidar, and its altitude differs by {above_m:+.0f} m"
        warn(f"the photometer at {photometer.site} is {apart}, so the two may see different air")


def _compare(
    photometers: list[Aeronet], series: list[_LidarValues], window_s: float, confidence: float
) -> list[Comparison]:
    times_s = np.array([time.timestamp() for one in photometers for time in one.time])
    comparisons, failures = [], []
    for lidar in series:
        quantity = lidar.quantity
        readings = [photometer_values(one.wavelength_nm, one.optical_depth, quantity) for one in photometers]
        try:
            comparisons.append(
                compare_with_photometer(
                    quantity,
                    times_s,
                    np.concatenate(readings),
                    lidar.time_s,
                    lidar.values,
                    window_s,
                    confidence,
                )
            )
        except RetrievalError as error:
            failures.append(
                f"{quantity}: {error} (lidar {_period(lidar.time_s)}, AERONET {_period(times_s)})"
            )
    if not comparisons:
        raise RetrievalError("; ".join(failures))
    for failure in failures:
        warn(failure)
    longest_nm = max(one.wavelength_nm.max(initial=0) for one in photometers)
    for comparison in comparisons:
        if max(comparison.quantity.wavelengths_nm) > _MAX_EXTRAPOLATION * longest_nm:
            warn(f"{comparison.quantity}: extrapolated, as the photometer ends at {longest_nm:g} nm")
    return comparisons


def _joined(parts: list[_LidarValues]) -> list[_LidarValues]:
    """Each quantity, joined over the files."""
    if not parts:
        raise HsrlError("give the lidar's files as well: products, retrievals or a table")
    by_quantity: dict[Quantity, list[_LidarValues]] = defaultdict(list)
    for part in parts:
        by_quantity[part.quantity].append(part)
    if len({quantity.name for quantity in by_quantity}) < len(by_quantity):
        raise HsrlError(
            f"compare one wavelength at a time; the files hold {', '.join(map(str, by_quantity))}"
        )
    return [
        replace(
            same[0],
            time_s=np.concatenate([part.time_s for part in same]),
            values=np.concatenate([part.values for part in same]),
        )
        for same in by_quantity.values()
    ]


def _lidar(path: Path, wavelength_nm: float, second_nm: float) -> Iterator[_LidarValues]:
    if not is_netcdf(path):
        table = reported(read_table(path, skip_damaged=True))
        at = ("", f"_{wavelength_nm:g}", f"{wavelength_nm:g}")
        names = ("aod", "aerosol_optical_depth", "optical_depth")
        depth = [name + nm + unit for unit in ("", "nm", "_nm") for nm in at for name in names]
        table.require(*depth, "angstrom_exponent")
        if column := table.find(*depth):
            yield _LidarValues(
                Quantity((wavelength_nm,)), table_times(table), without_fill_values(column.numbers())
            )
        if column := table.find("angstrom_exponent"):
            yield _LidarValues(
                Quantity((wavelength_nm, second_nm)),
                table_times(table),
                without_fill_values(column.numbers()),
            )
    elif stored_format(path) == "hsrl_retrieval":
        found = read_retrieval(path)
        time_s = np.array([time.timestamp() for time in found.times])
        if not time_s.size or not found.values.keys() & Quantity.NAMES:
            raise FormatError(path, "has no optical depth or Angstrom exponent by time")
        if "optical_depth" in found.values:
            yield _LidarValues(Quantity((found.wavelength_nm,)), time_s, found.values["optical_depth"])
        else:
            pair = (float(found.attributes["other_wavelength_nm"]), found.wavelength_nm)
            yield _LidarValues(Quantity(pair), time_s, found.values["angstrom_exponent"])
    else:
        products = read_products([path], names=["aerosol_optical_depth"])
        time_s = products.time.astype("datetime64[ms]").astype(np.float64) / 1000
        yield _LidarValues(
            Quantity((532.0,)), time_s, products.values["aerosol_optical_depth"], products.site
        )


def _period(time_s: Floats) -> str:
    known = time_s[np.isfinite(time_s)]
    ends = (known.min(), known.max()) if known.size else ()
    return " to ".join(f"{datetime.fromtimestamp(end, UTC):%Y-%m-%d %H:%M}" for end in ends) or "empty"
