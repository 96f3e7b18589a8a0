"""Evidence from the outgoing pulse.

Its stray light reaches every detector at one instant, with the laser's spectrum.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hsrl_processing.calibration.sky.tracking import Observation
from hsrl_processing.signals import FirstBins
from hsrl_processing.windows import runs

_SIGNIFICANT = 10.0
"""A pulse stands this many sigmas above the noise and the pickup."""
_DEEPEST_VALLEY = 0.33
"""The signal must fall to this share of the peak before the sky's return sets in."""
_FURTHEST_BINS = 3
"""A peak further than this from range zero is not taken for the pulse."""
_CORE_BINS = 1.5
"""The pulse's height in the molecular channel is fitted this near to its centre, before the sky sets in."""
_DELAY_BIAS_BINS = 0.03
"""What unequal pulse shapes leave of the delay."""
_LEAK_BIAS = 0.05
"""Relative. Stray light does not take quite the same path through the receiver as the sky's light."""
_CLIPPED_DELAY_BIAS_BINS, _CLIPPED_LEAK_BIAS = 0.06, 0.2
"""The same for a clipped pulse, which is known only from its flanks and is not quite Gaussian."""


class _Gaussian(NamedTuple):
    """The shape of the pulse, with lengths in bins."""

    centre: float
    area: float
    width: float
    centre_sigma: float
    clipped: bool


def pulse_delays(first_bins: Mapping[str, FirstBins]) -> dict[str, Observation]:
    """By channel: how many bins later than in the parallel channel the pulse is recorded."""
    pulses = {name: pulse for name, bins in first_bins.items() if (pulse := _fit_pulse(bins))}
    if (parallel := pulses.pop("parallel", None)) is None:
        return {}
    return {
        name: Observation(
            pulse.centre - parallel.centre,
            math.hypot(pulse.centre_sigma, parallel.centre_sigma),
            _CLIPPED_DELAY_BIAS_BINS if pulse.clipped or parallel.clipped else _DELAY_BIAS_BINS,
        )
        for name, pulse in pulses.items()
    }


def pulse_ratio(first_bins: Mapping[str, FirstBins], delay_bins: float) -> Observation | None:
    """The pulse in the molecular channel over that in the parallel channel. It may be too faint to see."""
    if (parallel := _fit_pulse(first_bins["parallel"])) is None:
        return None
    molecular = first_bins["molecular"]
    distance = np.arange(molecular.value.size) - parallel.centre - delay_bins
    near = np.abs(distance) < _CORE_BINS
    shape = np.exp(-((distance[near] / parallel.width) ** 2) / 2) / (math.sqrt(2 * math.pi) * parallel.width)
    norm = parallel.area * float(shape @ shape)
    ratio = float(shape @ molecular.value[near]) / norm
    if not math.isfinite(ratio):
        return None
    bias = math.hypot(
        (_CLIPPED_LEAK_BIAS if parallel.clipped else _LEAK_BIAS) * ratio,
        molecular.pickup * shape.sum() / norm,
    )
    return Observation(ratio, molecular.noise * math.sqrt(shape @ shape) / norm, bias)


def _fit_pulse(bins: FirstBins) -> _Gaussian | None:
    """The Gaussian through the first marked peak and its neighbours, or through a clipped one's flanks."""
    value, middle, noise = bins.value, bins.value.size // 2, math.hypot(bins.noise, bins.pickup)
    near = range(middle - _FURTHEST_BINS, middle + _FURTHEST_BINS)
    gaps = [
        gap
        for gap in runs(np.isnan(value))
        if gap.start > 1 and gap.stop < value.size - 1 and gap.start <= near[-1]
    ]
    if gaps and gaps[0].stop > near[0]:
        points, top = np.array([gaps[0].start - 2, gaps[0].start - 1, gaps[0].stop]), value[gaps[0].stop]
        if not value[points].min() > _SIGNIFICANT * bins.noise:
            return None
    else:
        gaps = []
        peaks = [
            n
            for n in near
            if value[n] > _SIGNIFICANT * noise and 0 < value[n - 1] <= value[n] > value[n + 1] > 0
        ]
        if not peaks:
            return None
        points, top = peaks[0] + np.arange(-1, 2), value[peaks[0]]
    bend, slope, level = np.polyfit(points - points[1], np.log(value[points]), 2)
    if not (bend < 0 and np.fmin.reduce(value[points[2] :][:3]) < _DEEPEST_VALLEY * top):
        return None
    offset = -slope / (2 * bend)
    area = math.exp(level + slope * offset / 2) * math.sqrt(-math.pi / bend)
    sigma = noise / value[points].min() / (-4 * bend)
    return _Gaussian(points[1] + offset, area, (-2 * bend) ** -0.5, sigma, bool(gaps))
