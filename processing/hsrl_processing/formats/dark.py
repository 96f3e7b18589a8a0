"""Profiles taken without light."""

import logging
import math
from pathlib import Path

import numpy as np

from hsrl_processing.formats.measurement import read_measurement
from hsrl_processing.profile import Profile, Trace

_log = logging.getLogger(__name__)

_SPAN_BINS = 16
"""A trace is judged by stretches of this many bins, so that one spike does not pass for a return."""
# Peaks in units of the noise. Real dark files stay below 3, and a return from the sky passes 1000.
_SURELY_DARK, _SURELY_LIT = 6, 200


def read_dark(path: Path) -> tuple[Profile, ...]:
    profiles = read_measurement(path)
    if lit := sum(map(looks_lit, profiles)):
        _log.warning(
            "%s: %d of %d dark profiles seem to hold a return from the sky", path, lit, len(profiles)
        )
    return profiles


def looks_dark(profile: Profile) -> bool:
    """Whether no dataset shows a return. Nothing in a Licel header says so. In doubt, it is not dark."""
    traces = _long_enough(profile)
    return bool(traces) and all(_peak(trace) < _SURELY_DARK for trace in traces)


def looks_lit(profile: Profile) -> bool:
    return any(_peak(trace) > _SURELY_LIT for trace in _long_enough(profile))


def _long_enough(profile: Profile) -> list[Trace]:
    return [trace for trace in profile.traces if len(trace.sums) >= 4 * _SPAN_BINS]


def _peak(trace: Trace) -> float:
    """The first span counts by its median: the trigger's pickup fills a few bins, but fog fills most."""
    far = trace.sums[-len(trace.sums) // 4 :].astype(np.float64)
    level = float(np.median(far))
    if trace.mode == "analog" and level > 0.9 * trace.shots * 2**trace.adc_bits:
        return math.inf
    spans = trace.sums[: len(trace.sums) // _SPAN_BINS * _SPAN_BINS].reshape(-1, _SPAN_BINS)
    peak = max(float(np.median(spans[0])), float(spans[1:].mean(axis=1).max()))
    return max(peak - level, 0.0) / max(1.0, float(np.median(np.abs(np.diff(far)))))
