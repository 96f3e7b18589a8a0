"""The levels of a sounding, from the numbers in its file to possible air in known units."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.physics.atmosphere import ZERO_CELSIUS_K

MAX_LEVELS = 1_000_000
FILL_VALUE = -999
"""This and anything below it stands for a missing value."""

_FILLS = (9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 999999.9, 32767, 65535)
"""Of heights and pressures. A true level that happens to have such a value is a small loss."""
_TEMPERATURE_FILLS = (99, 99.9, 99.99)
"""Of either sign."""
_SCALE_HEIGHT_M_PER_K = 29.27  # R / g of dry air
_LOWEST_K, _HIGHEST_K = 130.0, 380.0
_MOST_DROPPED = 0.2
"""With a larger share of impossible levels, the rest cannot be trusted either."""
_GREATEST_JUMP_K, _STEEPEST_K_PER_M = 30.0, 0.01
"""Between two levels: the strongest inversion, and beyond that the dry adiabatic lapse rate."""
_GREATEST_MISFIT_M, _MISFIT_PER_M = 300.0, 0.3
"""Of the distance between two levels from the hypsometric equation. Only a wrong number exceeds it."""


@dataclass(frozen=True)
class Place:
    """As much as is known of a position: degrees north and east, and m above sea level."""

    latitude: float | None = None
    longitude: float | None = None
    altitude_m: float | None = None


@dataclass(frozen=True, eq=False)
class Levels:
    """NaN is missing. As parsed, each array may still be in another usual unit: km, Pa or degrees Celsius."""

    altitude_m: Floats
    pressure_hpa: Floats
    temperature_k: Floats
    geopotential: bool = False
    heights_from: Literal["sea", "ground"] | None = "sea"
    """None if the file does not say."""
    raised_m: float = 0.0
    """The site's altitude, if it was added to the file's heights."""
    place: Place | None = None
    notes: tuple[str, ...] = ()
    """What the user should know: what was left out or changed, and what is in doubt."""

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))


def checked(levels: Levels) -> Levels:
    """Rising levels in m, hPa and K, without the few that cannot be air. Raises ValueError for many such."""
    rows = _complete_rows(np.column_stack([levels.altitude_m, levels.pressure_hpa, levels.temperature_k]))
    rising = _rising(rows)
    rows = _in_metres(_in_kelvin(rising))
    altitude, pressure, temperature = _without_jumps(rows).T
    pressure = _in_hectopascals(pressure, altitude)
    levels = replace(levels, altitude_m=altitude, pressure_hpa=pressure, temperature_k=temperature)
    if dropped := len(rising) - len(altitude):
        return levels.noting(
            f"{dropped} of {len(rising)} levels do not fit their neighbours and were left out"
        )
    return levels


def _complete_rows(rows: Floats) -> Floats:
    """Without the levels that hold a blank, a fill value such as -9999, or a pressure of zero."""
    rows = np.where((rows <= FILL_VALUE) | (rows >= [1e6, 1e6, 999]), np.nan, rows)
    rows[:, :2][np.isin(rows[:, :2].round(2), _FILLS)] = np.nan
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


def _in_kelvin(rows: Floats) -> Floats:
    temperature = rows[:, 2]
    kelvin = temperature + (ZERO_CELSIUS_K if np.median(temperature) < _LOWEST_K else 0)
    possible = (kelvin >= _LOWEST_K) & (kelvin <= _HIGHEST_K)
    if possible.mean() < 1 - _MOST_DROPPED:
        raise ValueError(f"the temperature {temperature[~possible][0]:g} fits neither its neighbours nor air")
    if np.median(kelvin[possible][:3]) > 330:
        raise ValueError(f"the lowest temperature, {temperature[0]:g}, is neither kelvin nor degrees Celsius")
    return np.column_stack([rows[:, :2], kelvin])[possible]


def _in_metres(rows: Floats) -> Floats:
    """The outer tenths of the levels do not count, since a wrong height ends up there."""
    margin = len(rows) // 10
    inner = rows[margin : len(rows) - margin]
    span, depth_m = np.ptp(inner[:, 0]), _depth_m(inner[:-1], inner[1:]).sum()
    for metres in (1, 1000):
        if 0.5 * depth_m < metres * span < 2 * depth_m:
            return rows * [metres, 1, 1]
    raise ValueError(
        f"heights that span {span:g} have pressures that span {depth_m:.0f} m of air; "
        "expected heights in m or km, or the unit in the column's title"
    )


def _depth_m(lower: Floats, upper: Floats) -> Floats:
    """The hypsometric equation, dz = -(R T / g) d ln p, which holds in any unit of pressure."""
    mean_k = (lower[..., 2] + upper[..., 2]) / 2
    return _SCALE_HEIGHT_M_PER_K * mean_k * np.log(lower[..., 1] / upper[..., 1])


def _without_jumps(rows: Floats) -> Floats:
    """The longest run of levels that fit each other, and every other run that fits those kept before it.

    One wrong temperature changes the air's density there, which would pass for a layer.
    """
    falls = -np.diff(rows[:, 1])
    resolution = falls[falls > 0].min()

    def fit(lower: Floats, upper: Floats) -> Mask:
        rise_m = upper[..., 0] - lower[..., 0]
        rounding_m = _SCALE_HEIGHT_M_PER_K * upper[..., 2] * min(resolution, 1) / upper[..., 1]
        misfit_m = abs(rise_m - _depth_m(lower, upper)) - rounding_m
        smooth = abs(upper[..., 2] - lower[..., 2]) <= _GREATEST_JUMP_K + _STEEPEST_K_PER_M * rise_m
        return np.asarray(smooth & (misfit_m <= _GREATEST_MISFIT_M + _MISFIT_PER_M * rise_m))

    jumps = np.flatnonzero(~fit(rows[:-1], rows[1:]))
    runs = np.split(rows, jumps + 1)
    longest = int(np.argmax([len(run) for run in runs]))
    kept = [runs[longest]]
    for run in runs[longest + 1 :]:
        kept += [run] if fit(kept[-1][-1], run[0]) else []
    for run in reversed(runs[:longest]):
        kept[:0] = [run] if fit(run[-1], kept[0][0]) else []
    if sum(map(len, kept)) < (1 - _MOST_DROPPED) * len(rows):
        (low_m, low_p, low_k), (high_m, high_p, high_k) = rows[jumps[0] : jumps[0] + 2]
        raise ValueError(
            f"the temperature jumps by {high_k - low_k:.0f} K from {low_m:g} to {high_m:g} m, and the "
            f"pressure from {low_p:g} to {high_p:g}; correct or remove the wrong levels"
        )
    return np.concatenate(kept)


def _in_hectopascals(pressure: Floats, altitude_m: Floats) -> Floats:
    """The units are a factor of ten apart. The wide tolerance admits heights above a mountain's ground."""
    typical_hpa = 1013 * np.exp(-min(altitude_m[0], 2e5) / 7500)
    for hectopascals in (1, 0.01, 10):
        if 1 / 3 < hectopascals * pressure[0] / typical_hpa < 3:
            return hectopascals * pressure
    raise ValueError(f"a pressure of {pressure[0]:g} at {altitude_m[0]:g} m fits neither hPa, Pa nor kPa")
