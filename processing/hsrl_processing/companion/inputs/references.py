"""What a retrieval leans on: an assumed lidar ratio, another lidar's backscatter, or the visibility."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.doppler_profile import OtherLidar
from hsrl_processing.companion.elastic_profile import (
    ElasticProfile,
)
from hsrl_processing.companion.formats.profile_files import read_optional_series, read_series
from hsrl_processing.companion.formats.profile_series import SAME_WAVELENGTH_NM, Geometry, ProfileSeries
from hsrl_processing.companion.formats.tables import reported, table_times
from hsrl_processing.companion.inputs.channels import LidarChannel
from hsrl_processing.companion.inputs.intervals import Interval, mean_at, simultaneous
from hsrl_processing.companion.measured import Measured, noise_from_scatter, regrid
from hsrl_processing.errors import FormatError, HsrlError, RetrievalError
from hsrl_processing.flags import Quality
from hsrl_processing.formats.hdf5 import stored_format
from hsrl_processing.formats.table import read_table

_MAX_LIDAR_RATIO_SR = 300.0
"""Twice that of the most absorbing smoke. A larger number is another quantity or unit."""
_MAX_BACKSCATTER = 0.1
"""In 1/(m sr), well above the densest cloud. A larger number is in another unit."""
_MAX_VISIBILITY_KM = 400.0
"""Air without any particles allows about 340 km."""
_MAX_VISIBILITY_AGE_S = 3600.0
"""Weather stations report visibility at least every hour."""
_ASSUMED_OTHER_LIDAR_RATIO_SR = 50.0
"""Of the other lidar, if its file has no extinction: the usual value for continental aerosol at 532 nm."""
_SHORTEST_DOPPLER_NM = 1100.0
"""The other lidar must be one that sees molecules, up to 1064 nm."""


def assumed_lidar_ratio(
    text: str, channel: str | None, geometry: Geometry
) -> Callable[[ElasticProfile, Interval], float | Floats]:
    """Gives the lidar ratio for a profile: the number in `text`, or what the file of that name holds."""
    try:
        ratio = float(text)
    except ValueError:
        return _lidar_ratio_file(Path(text), channel, geometry)
    if not 0 < ratio <= _MAX_LIDAR_RATIO_SR:
        raise HsrlError(f"--lidar-ratio must be above 0 and at most {_MAX_LIDAR_RATIO_SR:g} sr, not {text}")
    return lambda *_: ratio


def _lidar_ratio_file(
    path: Path, channel: str | None, geometry: Geometry
) -> Callable[[ElasticProfile, Interval], Floats]:
    """The values are interpolated across what is missing or zero, and held beyond the ends."""
    label = (channel or "").rpartition(":")[2]
    series = (read_optional_series([path], "lidar_ratio", label) or read_series([path])).in_beam(geometry)
    known = series.values[np.isfinite(series.values)]
    if not known.size or known.min() < 0 or not 1 <= known.max() <= _MAX_LIDAR_RATIO_SR:
        raise FormatError(path, f"needs lidar ratios from 1 to {_MAX_LIDAR_RATIO_SR:g} sr")

    def at(profile: ElasticProfile, interval: Interval) -> Floats:
        ratio = mean_at(series, interval)
        if not np.any(ratio > 0):
            raise RetrievalError("the --lidar-ratio file has no profile for this time")
        return np.asarray(np.interp(profile.range_m, series.range_m[ratio > 0], ratio[ratio > 0]))

    return at


def measured_backscatter(
    paths: list[Path], elastic: LidarChannel
) -> Callable[[ElasticProfile, Interval], Measured]:
    """Gives the files' backscatter at a profile's time and on its bins, with its uncertainty or scatter."""
    series, wavelength_nm = _read_backscatter(paths).in_beam(elastic.geometry), elastic.wavelength_nm
    paths = series.paths
    if stored_format(paths[0]) == "hsrl_product":
        # Backscatter that rests on an assumed lidar ratio would only give that ratio back.
        series.values[read_series(paths, "quality").values.astype(int) & Quality.ASSUMED_LIDAR_RATIO > 0] = (
            np.nan
        )
    errors = read_optional_series(paths, "backscatter_uncertainty")
    _check_si_units(errors, "uncertainty must be in 1/(m sr)")
    if abs((series.wavelength_nm or wavelength_nm) - wavelength_nm) > SAME_WAVELENGTH_NM:
        raise FormatError(paths[0], f"is at {series.wavelength_nm:g} nm, the signal at {wavelength_nm:g} nm")

    def at(profile: ElasticProfile, interval: Interval) -> Measured:
        if not simultaneous(series, interval):
            raise RetrievalError(f"{paths[0]} has no backscatter for this time")
        along_beam_m = series.along(profile.zenith_deg)
        value = regrid(along_beam_m, mean_at(series, interval), profile.range_m)
        if errors is None:
            return Measured(value, noise_from_scatter(value))
        return Measured(value, regrid(along_beam_m, mean_at(errors, interval), profile.range_m))

    return at


def other_lidar(paths: list[Path], geometry: Geometry) -> Callable[[Interval], OtherLidar | None]:
    """Gives the files' mean profile at a time. Where they have no extinction, 50 sr is assumed."""
    backscatter = _read_backscatter(paths).in_beam(geometry)
    paths = backscatter.paths
    if (backscatter.wavelength_nm or 0) >= _SHORTEST_DOPPLER_NM:
        raise FormatError(paths[0], f"is at {backscatter.wavelength_nm:g} nm; expected a shorter wavelength")
    extinction = read_optional_series(paths, "extinction")
    _check_si_units(extinction, "extinction must be in 1/m")
    depolarization = read_optional_series(paths, "particle_depolarization")
    if depolarization and depolarization.units in ("%", "percent"):
        depolarization = replace(depolarization, values=depolarization.values / 100)

    def at(interval: Interval) -> OtherLidar | None:
        if not simultaneous(backscatter, interval):
            return None
        mean = mean_at(backscatter, interval)
        return OtherLidar(
            backscatter.along(geometry.zenith_deg),
            backscatter.wavelength_nm or 532.0,
            mean,
            mean_at(extinction, interval) if extinction else _ASSUMED_OTHER_LIDAR_RATIO_SR * mean,
            mean_at(depolarization, interval) if depolarization else np.full_like(mean, np.nan),
        )

    return at


def visibilities_km(text: str, intervals: list[Interval]) -> list[float]:
    """A number for all times, or a table's values interpolated to the times within an hour of one."""
    try:
        constant = float(text)
    except ValueError:
        table = reported(read_table(Path(text), skip_damaged=True))
        time_s = table_times(table)
        visibility = table.require("visibility", "vis", "mor").converted({"km": 1.0, "m": 1e-3})
    else:
        if not 0 < constant <= _MAX_VISIBILITY_KM:
            raise HsrlError(f"--visibility is in km, above 0 and at most {_MAX_VISIBILITY_KM:g}, not {text}")
        return [constant] * len(intervals)
    order = [
        row for row in np.argsort(time_s) if 0 < visibility[row] <= _MAX_VISIBILITY_KM and time_s[row] > 0
    ]
    time_s, visibility = time_s[order], visibility[order]
    wanted = [interval.time.timestamp() for interval in intervals if interval.time]
    if not wanted:
        raise HsrlError("the lidar's files give no times, so --visibility must be a number")
    recent = [np.abs(time_s - second).min(initial=np.inf) <= _MAX_VISIBILITY_AGE_S for second in wanted]
    if not any(recent):
        raise FormatError(Path(text), "has no visibility within an hour of the lidar's profiles")
    return [float(value) for value in np.where(recent, np.interp(wanted, time_s, visibility), np.nan)]


def _read_backscatter(paths: list[Path]) -> ProfileSeries:
    series = read_series(paths, "backscatter")
    _check_si_units(series, "backscatter must be in 1/(m sr)")
    if np.any(np.abs(series.values) > _MAX_BACKSCATTER):
        raise FormatError(series.paths[0], "the backscatter must be in 1/(m sr)")
    return series


def _check_si_units(series: ProfileSeries | None, demand: str) -> None:
    if series and re.search("[kmc]m", series.units.lower()):
        raise FormatError(series.paths[0], f"the {demand}, not in {series.units}")
