"""Time stamps of a clock that was not set, among those of a measurement."""

from datetime import UTC, datetime

import numpy as np

from hsrl_processing.arrays import Floats, Mask

EARLIEST_TRUE_TIME = datetime(1990, 1, 1, tzinfo=UTC)
"""Clocks without a battery start in 1970 or 1980, and the raw formats that we read are younger than this."""

_LONGEST_PAUSE_S = 2 * 86400.0
"""A pause of up to a weekend always belongs to the measurement."""
_PAUSE_OVER_SPAN = 10.0
"""A longer pause still belongs to the measurement unless it is this many times the measurement's length."""
_MOST_STRAY = 1 / 3
"""If more than this share lies apart, these are several measurements."""


def stray_times(time_s: Floats) -> Mask:
    """Which times, in seconds since 1970, are impossible or lie far from the great majority."""
    stray = time_s < EARLIEST_TRUE_TIME.timestamp()
    possible = np.sort(time_s[~stray & np.isfinite(time_s)])
    if not possible.size:
        return stray
    breaks = np.flatnonzero(np.diff(possible) > _LONGEST_PAUSE_S)
    starts, ends = possible[np.append(0, breaks + 1)], possible[np.append(breaks, -1)]
    first = last = int(np.searchsorted(ends, possible[possible.size // 2]))
    while True:
        reach_s = _PAUSE_OVER_SPAN * (ends[last] - starts[first])
        if first > 0 and starts[first] - ends[first - 1] <= reach_s:
            first -= 1
        elif last + 1 < len(starts) and starts[last + 1] - ends[last] <= reach_s:
            last += 1
        else:
            break
    apart = ~stray & ((time_s < starts[first]) | (time_s > ends[last]))
    return stray | apart if apart.sum() < _MOST_STRAY * possible.size else stray
