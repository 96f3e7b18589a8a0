"""Profiles in time: which to average together, and which of another file belong to them."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.formats.profile_series import ProfileSeries
from hsrl_processing.companion.measured import mean_of_measured
from hsrl_processing.formats.sounding import read_sounding
from hsrl_processing.formats.table import Table
from hsrl_processing.formats.table.times import read_times
from hsrl_processing.station import Sounding

_MAX_TIME_GAP_S = 900.0
"""Another lidar's profile stands for a time this far away: aerosol layers change little in 15 minutes."""


@dataclass(frozen=True)
class Interval:
    """The input profiles that make one output profile."""

    rows: list[int]
    span_s: tuple[float, float] | None

    @property
    def time(self) -> datetime | None:
        return datetime.fromtimestamp(sum(self.span_s) / 2, UTC) if self.span_s else None


def into_intervals(
    count: int, start_s: Floats | None, stop_s: Floats | None, seconds: int | None
) -> list[Interval]:
    """By UTC multiples of `seconds`. Without that, or without times, all profiles make one interval."""
    if start_s is None or stop_s is None:
        return [Interval(list(range(count)), None)]
    slots = (start_s + stop_s) / 2 // seconds if seconds else np.zeros(count)
    if np.array_equal(start_s, stop_s) and np.ptp(start_s):  # a time stamp stands for the usual step
        half_s = min(np.quantile(np.diff(np.unique(start_s)), 0.5, method="lower"), seconds or np.inf) / 2
        start_s, stop_s = start_s - half_s, stop_s + half_s
    members = (np.flatnonzero(slots == slot) for slot in np.unique(slots))
    return [Interval(rows.tolist(), (start_s[rows].min(), stop_s[rows].max())) for rows in members]


def simultaneous(series: ProfileSeries, interval: Interval) -> list[int]:
    """The profiles centred within the interval's span, or else the nearest if close. Undated ones match."""
    if interval.span_s is None or series.start_s is None or series.stop_s is None:
        return list(range(len(series.values)))
    start, stop = interval.span_s
    centre = (series.start_s + series.stop_s) / 2
    within = np.flatnonzero((centre >= start) & (centre <= stop)).tolist()
    gap = np.maximum(series.start_s - stop, start - series.stop_s)
    return within or ([int(np.argmin(gap))] if gap.min() <= _MAX_TIME_GAP_S else [])


def soundings(path: Path | None, intervals: list[Interval]) -> list[Sounding | None]:
    """The file's ascent nearest to the hour of each interval."""
    hours = [
        interval.time and interval.time.replace(minute=30, second=0, microsecond=0) for interval in intervals
    ]
    nearest = {hour: read_sounding(path, hour) if path else None for hour in set(hours)}
    return [nearest[hour] for hour in hours]


def table_times(table: Table) -> Floats:
    """Seconds since 1970, from a column of dates with times, or from one of each. NaN for a blank."""
    dates = table.require("datetime", "date_time", "timestamp", "date", "time")
    times = read_times(dates, table.find("time") if dates.name == "date" else None)
    return np.array([time.timestamp() if time else np.nan for time in times])


def mean_at(series: ProfileSeries, interval: Interval) -> Floats:
    return mean_of_measured(series.values[simultaneous(series, interval)])
