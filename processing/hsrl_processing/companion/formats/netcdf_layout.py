"""Finds the range, the time and the lidar's place in a netCDF file, under the names that networks use."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.companion.formats.profile_series import (
    METRES,
    RANGE_NAMES,
    SAME_DIRECTION_DEG,
    in_metres,
    is_altitude,
    without_fill_values,
)
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.foreign_netcdf import NetcdfVariable
from hsrl_processing.formats.skipped import skip_parts, warn
from hsrl_processing.formats.table.columns import split_title

_ALTITUDE_NAMES = ("station_altitude", "site_altitude", "altitude", "alt", "elevation")
"""Of ACTRIS, of our own files, of PollyNET and Cloudnet, of ARM, and of Vaisala."""
_ZENITH_NAMES = ("laser_pointing_angle", "zenith_angle", "zenith", "tilt_angle")
"""Of ACTRIS, of Cloudnet, of Lufft, and of PollyNET, Vaisala and ARM."""
_LOWEST_SITE_M, _HIGHEST_SITE_M = -500.0, 9000.0
"""No ground lies outside these altitudes."""


class Times(NamedTuple):
    """Seconds since 1970, by profile. NaN is missing."""

    start_s: Floats
    stop_s: Floats


class NetcdfLayout:
    def __init__(self, path: Path, variables: Mapping[str, NetcdfVariable]) -> None:
        self.path, self.variables = path, variables
        self._named = {split_title(name)[0]: one for name, one in variables.items() if one.is_numeric}
        for name in filter(self._named.__contains__, RANGE_NAMES):
            self.ranges = self._named[name]
            if (dimension := self._range_dimension(self.ranges)) is not None:
                break
        else:
            raise FormatError(path, f"no variable called {' or '.join(RANGE_NAMES[:5])} runs along a profile")
        self.range_dimension = dimension
        unit = self.ranges.units or split_title(self.ranges.name)[1]
        lengths = np.moveaxis(self.ranges.numbers(), self.ranges.dimensions.index(dimension), -1)
        self._lengths_m = np.atleast_2d(in_metres(path, lengths, unit))
        described = [self.ranges.text(key) for key in ("long_name", "standard_name")]
        self._is_vertical = name not in RANGE_NAMES[:3]
        self.by_altitude = is_altitude(" ".join([self.ranges.name, unit, *described * self._is_vertical]))

    @property
    def range_m(self) -> Floats:
        """The usual ranges, if they vary. Heights become ranges where the file gives the zenith angle."""
        slanted = self._is_vertical and not self.by_altitude
        zenith_deg = (self.zenith_deg or 0.0) if slanted else 0.0
        return _median(self._lengths_m) / float(np.cos(np.radians(zenith_deg)))

    @property
    def altitude_m(self) -> float | None:
        """Of the lidar, above sea level."""
        for variable in self._of_the_instrument(_ALTITUDE_NAMES):
            unit = variable.units.lower().partition(" ")[0]
            altitude_m = _median(without_fill_values(variable.numbers().ravel())) * METRES.get(unit, np.nan)
            if _LOWEST_SITE_M <= altitude_m <= _HIGHEST_SITE_M:
                return float(altitude_m)
        return None

    @property
    def zenith_deg(self) -> float | None:
        """The commonest angle, if it varies."""
        angles = self._zenith_angles()
        known = angles[np.isfinite(angles)]
        if not known.size:
            return None
        rounded, counts = np.unique(np.round(known), return_counts=True)
        return float(np.median(known[np.abs(known - rounded[counts.argmax()]) <= SAME_DIRECTION_DEG]))

    def degrees(self, *names: str) -> float | None:
        """The lidar's latitude or longitude, under the first of these names that the file has."""
        angles = (_median(variable.numbers().ravel()) for variable in self._of_the_instrument(names))
        return next((float(angle) for angle in angles if abs(angle) <= 360), None)

    def times(self, dimension: str | None, count: int) -> Times | None:
        """Of the `count` profiles along `dimension`. A time that cannot be used draws a warning."""
        along = [
            variable
            for variable in self.variables.values()
            if variable.dimensions == (dimension,) or (count == 1 and variable.data.size == 1)
        ]
        named = [v for name in (dimension, "time", "time_offset") for v in along if v.name.lower() == name]
        if any(variable.data.size != count for variable in named):
            raise FormatError(self.path, f"it has not one time for each of its {count} profiles")
        for variable in named + [v for v in along if v.dimensions == (dimension,) and v.data.size == count]:
            if variable.is_time and np.isfinite(time_s := variable.times_s().ravel()).any():
                return self._bounded(variable, time_s)
        base = self.variables.get("base_time")
        if named and named[-1].name == "time_offset" and base and base.is_time and base.data.size == 1:
            time_s = base.times_s().ravel() + without_fill_values(named[-1].numbers().ravel())
            return Times(time_s, time_s)
        if named and (named[0].is_time or "time" in named[0].name.lower()):
            cause = f"{named[0].name} holds no dates in units like 'seconds since 1970-01-01'"
            warn(f"{self.path}: {cause}, so its profiles are taken without times")
        return None

    def sound_profiles(self, count: int, times: Times | None) -> Mask:
        """Which profiles have a time, and the file's usual ranges and direction. The rest are reported."""
        range_m = _median(self._lengths_m)
        half_a_bin_m = _median(np.abs(np.diff(range_m))) / 2
        zenith_error_deg = np.abs(self._zenith_angles() - (self.zenith_deg or 0.0))
        faults = {
            "the time is missing or impossible": np.isnan(times.start_s) if times else np.zeros(count, bool),
            "the ranges differ from the others": (np.abs(self._lengths_m - range_m) > half_a_bin_m).any(
                axis=1
            ),
            "the beam points another way than in the others": zenith_error_deg > SAME_DIRECTION_DEG,
        }
        sound = np.ones(count, dtype=bool)
        for cause, faulty in faults.items():
            if faulty.size == count:
                skip_parts(self.path, int(np.sum(faulty & sound)), "profile", cause)
                sound &= ~faulty
        return sound

    def _range_dimension(self, variable: NetcdfVariable) -> str | None:
        """The dimension along which the values change most. A site's altitude, even by time, has none."""
        if len(variable.dimensions) not in (1, 2):
            return None
        clocks = [one.dimensions for one in self.variables.values() if one.is_time]
        values = variable.numbers()
        steps = {
            dimension: np.nan_to_num(_median(np.abs(np.diff(values, axis=axis)).ravel()))
            for axis, dimension in enumerate(variable.dimensions)
            if (dimension,) not in clocks and dimension != "time"
        }
        return max(steps, key=lambda name: float(steps[name])) if any(steps.values()) else None

    def _of_the_instrument(self, names: tuple[str, ...]) -> list[NetcdfVariable]:
        found = [self._named[name] for name in names if name in self._named]
        return [variable for variable in found if self.range_dimension not in variable.dimensions]

    def _zenith_angles(self) -> Floats:
        """In degrees: one, one for each profile, or none."""
        for variable in self._of_the_instrument((*_ZENITH_NAMES, "elevation")):
            angles, unit = without_fill_values(variable.numbers().ravel()), variable.units.lower()
            angles = np.degrees(angles) if unit.startswith("rad") else angles
            if variable.name.lower() == "elevation":
                if not unit.startswith(("deg", "rad")):
                    continue
                angles = 90 - angles
            if index := self.variables.get(f"{variable.name}_of_profiles"):
                angles = np.interp(index.numbers().ravel(), np.arange(angles.size), angles)
            return np.where(np.abs(angles) <= 90, np.abs(angles), np.nan)
        return np.empty(0)

    def _bounded(self, time: NetcdfVariable, time_s: Floats) -> Times:
        """With the start and the stop of each profile, if the file has bounds that enclose its times."""
        bounds = self.variables.get(time.text("bounds"))
        if bounds and bounds.data.shape == (time_s.size, 2):
            start_s, stop_s = bounds.times_s(time.units).T
            if np.all((start_s <= time_s) & (time_s <= stop_s) | np.isnan(time_s)):
                return Times(*np.where(np.isnan(time_s), np.nan, [start_s, stop_s]))
        return Times(time_s, time_s)


def _median(values: Floats) -> Floats:
    """Along the first axis, of what is not missing. Unlike `nanmedian`, it does not warn of no values."""
    if not len(values):
        return np.full(values.shape[1:], np.nan)
    middle = np.maximum(np.isfinite(values).sum(axis=0, keepdims=True) - 1, 0) // 2
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0])
