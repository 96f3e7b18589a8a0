"""One ascent, from the numbers in its file to checked levels in known units."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError
from hsrl_processing.physics.atmosphere import geometric_altitude
from hsrl_processing.station import Sounding

MAX_LEVELS = 1_000_000
FILL_VALUE = -999
"""This and anything below it stands for a missing value."""

_ZERO_CELSIUS_K = 273.15
_SCALE_HEIGHT_M_PER_K = 29.27  # R / g of dry air
_LOWEST_K, _HIGHEST_K = 130.0, 380.0
_MOST_DROPPED = 0.2
_TEMPERATURE_FILLS = (99, 99.9, 99.99)
"""Of either sign."""
_GREATEST_JUMP_K, _STEEPEST_K_PER_M = 30.0, 0.01


@dataclass(frozen=True, eq=False)
class Levels:
    """NaN is missing. As parsed, each array may still be in another usual unit: km, Pa or degrees Celsius."""

    altitude_m: Floats
    pressure_hpa: Floats
    temperature_k: Floats
    geopotential: bool = False


@dataclass(frozen=True, eq=False)
class Ascent:
    """Its levels are parsed only on demand, because a file may hold decades of ascents."""

    path: Path
    time: datetime | None
    parse: Callable[[], Levels]

    def levels(self) -> Levels:
        """Rising levels in m, hPa and K, with heights of the kind that the file gives."""
        try:
            return _checked(self.parse())
        except ValueError as error:
            which = f"the ascent of {self.time:%Y-%m-%d %H:%M} UTC: " if self.time else ""
            raise FormatError(self.path, f"{which}{error}") from None

    def sounding(self) -> Sounding:
        """With geometric heights."""
        levels = self.levels()
        altitude = geometric_altitude(levels.altitude_m) if levels.geopotential else levels.altitude_m
        return Sounding(altitude, 100 * levels.pressure_hpa, levels.temperature_k, self.path.name, self.time)


def _checked(levels: Levels) -> Levels:
    rows = _complete_rows(np.column_stack([levels.altitude_m, levels.pressure_hpa, levels.temperature_k]))
    altitude, pressure, temperature = _rising(rows).T
    temperature = _in_kelvin(temperature)
    altitude = _in_metres(altitude, pressure, temperature)
    pressure = _in_hectopascals(pressure, altitude)
    _refuse_jump(temperature, altitude)
    return replace(levels, altitude_m=altitude, pressure_hpa=pressure, temperature_k=temperature)


def _complete_rows(rows: Floats) -> Floats:
    """Without the levels that hold a blank, a fill value such as -9999, or a pressure of zero."""
    rows = np.where((rows <= FILL_VALUE) | (rows >= [1e6, 1e6, 999]), np.nan, rows)
    rows[np.isin(abs(rows[:, 2]).round(2), _TEMPERATURE_FILLS), 2] = np.nan
    for name, column in zip(("heights", "pressures", "temperatures"), rows.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"it has no {name}" if len(rows) else "it has no levels")
        if not np.nan_to_num(column).any():
            raise ValueError(f"the {name} are all zero")
    rows = rows[np.isfinite(rows).all(axis=1) & (rows[:, 1] > 0)]
    if len(rows) < 2:
        raise ValueError("fewer than two levels have a height, a pressure and a temperature")
    return rows


def _rising(rows: Floats) -> Floats:
    """In order of height, without the fall after the burst, repeated heights and stray levels."""
    if np.median(np.diff(rows[:, 0])) < 0 and rows[:, 0].argmax() < max(2, 0.01 * len(rows)):
        rows = rows[::-1]
    top = int(rows[:, 0].argmax())
    steps = np.diff(rows[top:, 0])
    if len(steps) and np.mean(steps <= 0) > 0.8:
        rows = rows[: top + 1]
    _refuse_second_ascent(rows[:, 0])
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    if len(rows) < 2:
        raise ValueError(f"the heights do not rise: they stay at {rows[0, 0]:g}")
    kept = rows[_longest_fall(rows[:, 1])]
    if len(kept) < (1 - _MOST_DROPPED) * len(rows) or kept[0, 1] == kept[-1, 1]:
        raise ValueError("the heights do not rise as the pressure falls")
    return kept


def _refuse_second_ascent(height: Floats) -> None:
    low, high = np.percentile(height, [10, 90])
    for drop in np.flatnonzero(np.diff(height) < (low - high) / 2):
        before, after = height[max(drop - 2, 0) : drop + 1], height[drop + 1 : drop + 4]
        if after.max() < before.min() and len(after) > 1:
            raise ValueError(
                f"the heights do not rise: after {height[drop]:g} they start again at {height[drop + 1]:g}; "
                "a table of several ascents needs a time column"
            )


def _longest_fall(values: Floats) -> NDArray[np.intp]:
    """The indices of the longest subsequence that never rises, by patience sorting."""
    ends: list[int] = []
    previous: list[int] = []
    negated = (-values).tolist()
    for index, value in enumerate(negated):
        length = bisect_right(ends, value, key=negated.__getitem__)
        previous.append(ends[length - 1] if length else -1)
        ends[length : length + 1] = [index]
    chain = [ends[-1]]
    while previous[chain[-1]] >= 0:
        chain.append(previous[chain[-1]])
    return np.array(chain[::-1], dtype=np.intp)


def _in_kelvin(temperature: Floats) -> Floats:
    kelvin = temperature + (_ZERO_CELSIUS_K if np.median(temperature) < _LOWEST_K else 0)
    impossible = (kelvin < _LOWEST_K) | (kelvin > _HIGHEST_K)
    if impossible.any():
        raise ValueError(
            f"the temperature {temperature[impossible][0]:g} fits neither its neighbours nor air"
        )
    if kelvin[0] > 330:
        raise ValueError(f"the lowest temperature, {temperature[0]:g}, is neither kelvin nor degrees Celsius")
    return kelvin


def _refuse_jump(temperature_k: Floats, altitude_m: Floats) -> None:
    """One wrong temperature changes the air's density there, which would pass for a layer."""
    jump = np.diff(temperature_k)
    impossible = np.flatnonzero(abs(jump) > _GREATEST_JUMP_K + _STEEPEST_K_PER_M * np.diff(altitude_m))
    if impossible.size:
        low, high = altitude_m[impossible[0] : impossible[0] + 2]
        raise ValueError(
            f"the temperature jumps by {jump[impossible[0]]:.0f} K from {low:g} to {high:g} m; "
            "correct or remove the wrong level"
        )


def _in_metres(altitude: Floats, pressure: Floats, temperature_k: Floats) -> Floats:
    """The hypsometric equation, dz = -(R T / g) d ln p, gives the ascent's depth in any unit of pressure."""
    depth_m = -_SCALE_HEIGHT_M_PER_K * np.trapezoid(temperature_k, np.log(pressure))
    for metres in (1, 1000):
        if 0.5 < metres * np.ptp(altitude) / depth_m < 2:
            return metres * altitude
    raise ValueError(
        f"the heights span {np.ptp(altitude):g}, but the pressures span {depth_m:.0f} m of air; "
        "expected heights in m or km, or the unit in the column's title"
    )


def _in_hectopascals(pressure: Floats, altitude_m: Floats) -> Floats:
    typical_hpa = 1013 * np.exp(-min(altitude_m[0], 2e5) / 7500)
    tolerance = 1.2 if altitude_m[0] < 5000 else 3
    for hectopascals in (1, 0.01, 10):
        if 1 / tolerance < hectopascals * pressure[0] / typical_hpa < tolerance:
            return hectopascals * pressure
    raise ValueError(
        f"a pressure of {pressure[0]:g} at {altitude_m[0]:g} m fits neither hPa, Pa nor kPa; "
        "heights count from sea level"
    )
