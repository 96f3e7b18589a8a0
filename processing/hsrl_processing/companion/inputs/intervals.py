"""Profiles in time: which to average together, and which of another file belong to them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.formats.profile_series import ProfileSeries
from hsrl_processing.companion.measured import mean_of_measured
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.skipped import skip_parts
from hsrl_processing.formats.sounding import Place, SoundingCatalogue
from hsrl_processing.formats.stray_times import EARLIEST_TRUE_TIME, stray_times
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
    sources: Sequence[Path], start_s: Floats | None, stop_s: Floats | None, seconds: int | None
) -> list[Interval]:
    """By UTC multiples of `seconds`. Without that, or without times, all profiles make one interval.

    `sources` has the file of each profile. Profiles with a stray date are reported and left out.
    """
    if start_s is None or stop_s is None:
        return [Interval(list(range(len(sources))), None)]
    rows = _well_dated(sources, start_s, averaged_apart=bool(seconds))
    start_s, stop_s = start_s[rows], stop_s[rows]
    slots = (start_s + stop_s) / 2 // seconds if seconds else np.zeros(rows.size)
    if np.array_equal(start_s, stop_s) and np.ptp(start_s):  # a time stamp stands for the usual step
        half_s = min(np.quantile(np.diff(np.unique(start_s)), 0.5, method="lower"), seconds or np.inf) / 2
        start_s, stop_s = start_s - half_s, stop_s + half_s
    members = (slots == slot for slot in np.unique(slots))
    return [Interval(rows[own].tolist(), (start_s[own].min(), stop_s[own].max())) for own in members]


def _well_dated(sources: Sequence[Path], time_s: Floats, averaged_apart: bool) -> NDArray[np.intp]:
    """The rows without a stray date. A far date that is possible stays if it gets a profile of its own."""
    stray = stray_times(time_s)
    if averaged_apart:
        stray &= time_s < EARLIEST_TRUE_TIME.timestamp()
    if stray.all():
        return np.arange(time_s.size)
    rows_by_file = defaultdict(list)
    for row in np.flatnonzero(stray).tolist():
        rows_by_file[sources[row]].append(row)
    for path, rows in rows_by_file.items():
        date = datetime.fromtimestamp(time_s[rows[0]], UTC).date()
        skip_parts(path, len(rows), "profile", f"dated {date}, far from the others")
    return np.flatnonzero(~stray)


def simultaneous(series: ProfileSeries, interval: Interval) -> list[int]:
    """The profiles centred within the interval's span, or else the nearest if close. Undated ones match."""
    if interval.span_s is None or series.start_s is None or series.stop_s is None:
        return list(range(len(series.values)))
    start, stop = interval.span_s
    centre = (series.start_s + series.stop_s) / 2
    within = np.flatnonzero((centre >= start) & (centre <= stop)).tolist()
    gap = np.maximum(series.start_s - stop, start - series.stop_s)
    return within or ([int(np.argmin(gap))] if gap.min() <= _MAX_TIME_GAP_S else [])


def soundings(path: Path | None, site: Place, intervals: list[Interval]) -> Iterator[Sounding | None]:
    """The ascent or model profile nearest to each interval; None for each without a file."""
    catalogue = SoundingCatalogue(path, site) if path else None
    for interval in intervals:
        sounding = catalogue.nearest(interval.time) if catalogue else None
        if path and sounding is None:
            raise FormatError(path, "the folder holds no usable sounding")
        yield sounding


def mean_at(series: ProfileSeries, interval: Interval) -> Floats:
    return mean_of_measured(series.values[simultaneous(series, interval)])
