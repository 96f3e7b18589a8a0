"""What a retrieval leans on: an assumed lidar ratio, another lidar's backscatter, or the visibility."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.doppler_profile import OtherLidar
from hsrl_processing.companion.elastic_profiles import (
    ElasticProfile,
)
from hsrl_processing.companion.formats.columns import Columns, read_columns, read_optional_columns
from hsrl_processing.companion.inputs.channels import LidarChannel
from hsrl_processing.companion.inputs.series import (
    Group,
    mean_at,
    simultaneous,
    table_times,
)
from hsrl_processing.companion.measured import Measured, regrid, scatter
from hsrl_processing.errors import FormatError, HsrlError, RetrievalError
from hsrl_processing.flags import Quality
from hsrl_processing.formats.hdf5 import stored_format
from hsrl_processing.formats.table import read_table

_MAX_LIDAR_RATIO_SR = 300.0
_MAX_BACKSCATTER = 0.1  # in 1/(m sr), well above the densest cloud
_MAX_VISIBILITY_AGE_S = 3600.0
_ASSUMED_OTHER_LIDAR_RATIO_SR = 50.0


def assumed_lidar_ratio(text: str, channel: str | None, beam: tuple[float, float]) -> float | Columns:
    try:
        ratio = float(text)
    except ValueError:
        path = Path(text)
        label = (channel or "").rpartition(":")[2]
        columns = read_optional_columns([path], "lidar_ratio", label) or read_columns([path])
        known = columns.values[np.isfinite(columns.values)]
        if not known.size or known.min() < 0 or not 1 <= known.max() <= _MAX_LIDAR_RATIO_SR:
            raise FormatError(path, f"needs lidar ratios from 1 to {_MAX_LIDAR_RATIO_SR:g} sr") from None
        return columns.in_beam(*beam)
    if not 0 < ratio <= _MAX_LIDAR_RATIO_SR:
        raise HsrlError(f"--lidar-ratio must be above 0 and at most {_MAX_LIDAR_RATIO_SR:g} sr, not {text}")
    return ratio


def lidar_ratio_profile(columns: Columns, when: Group, range_m: Floats) -> Floats:
    """Interpolated across what is missing or zero, and held beyond the ends."""
    ratio = mean_at(columns, when)
    if not np.any(ratio > 0):
        raise RetrievalError("the --lidar-ratio file has no profile for this time")
    return np.asarray(np.interp(range_m, columns.range_m[ratio > 0], ratio[ratio > 0]))


def measured_backscatter(
    paths: list[Path], elastic: LidarChannel
) -> Callable[[ElasticProfile, Group], Measured]:
    """Gives the files' backscatter at a profile's time and on its bins, with its uncertainty or scatter."""
    columns, wavelength_nm = _read_backscatter(paths).in_beam(*elastic.beam), elastic.wavelength_nm
    if stored_format(paths[0]) == "hsrl_product":
        # Backscatter that rests on an assumed lidar ratio would only give that ratio back.
        columns.values[
            read_columns(paths, "quality").values.astype(int) & Quality.ASSUMED_LIDAR_RATIO > 0
        ] = np.nan
    errors = read_optional_columns(paths, "backscatter_uncertainty")
    if abs((columns.wavelength_nm or wavelength_nm) - wavelength_nm) > 2:
        raise FormatError(paths[0], f"is at {columns.wavelength_nm:g} nm, the signal at {wavelength_nm:g} nm")

    def at(profile: ElasticProfile, when: Group) -> Measured:
        if not simultaneous(columns, when):
            raise RetrievalError(f"{paths[0]} has no backscatter for this time")
        along_beam_m = columns.along(profile.zenith_deg)
        value = regrid(along_beam_m, mean_at(columns, when), profile.range_m)
        if errors is None:
            return Measured(value, scatter(value))
        return Measured(value, regrid(along_beam_m, mean_at(errors, when), profile.range_m))

    return at


def other_lidar(
    paths: list[Path], altitude_m: float, zenith_deg: float
) -> Callable[[Group], OtherLidar | None]:
    """Gives the files' mean profile at a time. Where they have no extinction, 50 sr is assumed."""
    backscatter = _read_backscatter(paths).in_beam(altitude_m, zenith_deg)
    if (backscatter.wavelength_nm or 0) >= 1100:
        raise FormatError(paths[0], f"is at {backscatter.wavelength_nm:g} nm; expected a shorter wavelength")
    extinction = read_optional_columns(paths, "extinction")
    depolarization = read_optional_columns(paths, "particle_depolarization")

    def at(when: Group) -> OtherLidar | None:
        if not simultaneous(backscatter, when):
            return None
        mean = mean_at(backscatter, when)
        return OtherLidar(
            backscatter.along(zenith_deg),
            backscatter.wavelength_nm or 532.0,
            mean,
            mean_at(extinction, when) if extinction else _ASSUMED_OTHER_LIDAR_RATIO_SR * mean,
            mean_at(depolarization, when) if depolarization else np.full_like(mean, np.nan),
        )

    return at


def visibilities_km(text: str, groups: list[Group]) -> list[float]:
    """A number for all times, or a table's values interpolated to the times within an hour of one."""
    try:
        constant = float(text)
    except ValueError:
        table = read_table(Path(text))
        time_s = table_times(table)
        visibility = table.require("visibility", "vis", "mor").converted({"km": 1.0, "m": 1e-3})
    else:
        if not 0 < constant <= 400:
            raise HsrlError(f"--visibility is in km, above 0 and at most 400, not {text}")
        return [constant] * len(groups)
    order = [row for row in np.argsort(time_s) if visibility[row] > 0 and time_s[row] > 0]
    time_s, visibility = time_s[order], visibility[order]
    wanted = [when.time.timestamp() for when in groups if when.time]
    if not wanted:
        raise HsrlError("the lidar's files give no times, so --visibility must be a number")
    recent = [np.abs(time_s - second).min(initial=np.inf) <= _MAX_VISIBILITY_AGE_S for second in wanted]
    if not any(recent):
        raise FormatError(Path(text), "has no visibility within an hour of the lidar's profiles")
    return [float(value) for value in np.where(recent, np.interp(wanted, time_s, visibility), np.nan)]


def _read_backscatter(paths: list[Path]) -> Columns:
    columns = read_columns(paths, "backscatter")
    if re.search("[km]m", columns.units.lower()) or np.any(np.abs(columns.values) > _MAX_BACKSCATTER):
        raise FormatError(paths[0], "the backscatter must be in 1/(m sr)")
    return columns
