"""What profiles with the laser off the iodine line say: the differential overlap, and the channels' delays.

Off the line the filter passes all light. The molecular and the parallel channel then see the same return, so
their ratio changes with range only as far as their overlaps differ.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import running_mean
from hsrl_processing.calibration.channels import aligned
from hsrl_processing.calibration.estimate import Estimate
from hsrl_processing.calibration.sky.edges import Edges
from hsrl_processing.calibration.sky.leak import filter_rejects
from hsrl_processing.calibration.sky.outgoing_pulse import pulse_delays
from hsrl_processing.calibration.sky.parameters import DELAYED_CHANNELS, PARAMETERS
from hsrl_processing.calibration.sky.tracking import Track, against_start, combine
from hsrl_processing.errors import ConfigError, HsrlError, RetrievalError
from hsrl_processing.preprocessing.block import prepare_calibration
from hsrl_processing.signals import Signals
from hsrl_processing.splines import SmoothCurve
from hsrl_processing.station import Station

_EQUAL_FROM_M = 3000.0
"""The two channels' overlaps are taken as equal from this range on."""
_FURTHEST_M = 6000.0
"""Their ratio from there to this range gives its level."""
_KNOT_SPACING, _ROUGHNESS = 0.3, 0.005
"""Of the spline in ln r. A differential overlap is small and smooth."""
_WORST_NOISE = 0.25
"""Relative. The logarithm of a noisier bin is biased."""
_MODEL_SIGMA = 0.001
"""Of one bin's ratio. It keeps the strongest bins from dictating the curve."""
_GREATEST_DIFFERENCE, _FADING_M = 0.3, 500.0
"""The prior sigma of the logarithm at the lidar, and the range over which it falls by a factor e."""
_CLOUD_CONTRAST = 3.0
"""A signal that rises by this factor has met a cloud."""
_LEAST_BINS = 40
"""The spline has about a dozen parameters."""
_LEAST_OVERLAP = 0.05
"""Of the usual signal. Before the beam is this far in view, stray light and pickup dominate."""
_DELAY_SIGMA_BINS = 0.1
"""What may be left of the delay between the two channels."""
_WEIGHT_WINDOW_M = 60.0
"""Signals are averaged over this range where they serve as weights."""


@dataclass(frozen=True, eq=False)
class OffLineCalibration:
    delays_bins: dict[str, Estimate]
    """By channel name, for those that could be measured."""
    range_m: Floats
    logarithm: Floats
    """Of the molecular channel's overlap over the parallel channel's."""
    sigma: Floats


@lru_cache(maxsize=2)
def off_line_calibration(station: Station) -> OffLineCalibration:
    """From `station.off_line`. Raises ConfigError if those profiles cannot give it."""
    settings = station.settings
    whole = settings.model_copy(
        update={"processing": settings.processing.model_copy(update={"max_range_m": None})}
    )
    try:
        signals = prepare_calibration(
            station.off_line, replace(station, settings=whole, differential_overlap=None)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            delays = _delays(signals)
            if settings.calibration.learn_from_sky:
                signals = aligned(signals, {name: delay.value for name, delay in delays.items()})
            return OffLineCalibration(
                delays, *_differential_overlap(signals, settings.processing.blind_range_m)
            )
    except HsrlError as error:
        raise ConfigError(f"calibration.off_line: {error}") from None


def _delays(signals: Signals) -> dict[str, Estimate]:
    assert signals.parallel
    pulses, edges, delays = pulse_delays(signals.first_bins), Edges(signals, signals.parallel), {}
    for name in DELAYED_CHANNELS:
        channel = getattr(signals, name)
        edge = channel and edges.delay(channel, "crossed" if name == "perpendicular" else "same", 0.0)
        if tracks := [Track.first(each, 0.0) for each in (pulses.get(name), edge) if each]:
            parameter = PARAMETERS[f"{name}_delay"]
            delays[name] = against_start(
                Estimate(0.0, parameter.sigma), combine(tracks, 0.0, 0.0)[0], parameter
            )
    return delays


def _differential_overlap(signals: Signals, blind_m: float) -> tuple[Floats, Floats, Floats]:
    """The ranges, the logarithm of the ratio, and its sigma."""
    parallel, molecular, range_m = signals.parallel, signals.molecular, signals.range_m
    assert parallel and molecular
    if filter_rejects(signals):
        raise RetrievalError(
            "the filter rejects the particles' return in these files, so the laser was on the line"
        )
    # Weights from smoothed signals do not favour the bins whose noise was positive.
    window = np.ones(signals.grid.odd_bins(_WEIGHT_WINDOW_M))
    noise = sum(
        each.variance * each.correlation_bins / running_mean(each.value, window) ** 2
        for each in (parallel, molecular)
    )
    ratio = np.log(molecular.value / parallel.value)
    used = np.isfinite(ratio) & (noise < _WORST_NOISE**2) & (range_m >= blind_m) & (range_m < _FURTHEST_M)
    seen = running_mean(parallel.value / signals.molecular_return, window)
    used &= (
        np.logical_or.accumulate(used & (seen > _LEAST_OVERLAP * np.median(seen[used])))
        if used.any()
        else False
    )
    # A cloud may drive the bright molecular channel beyond its linear range.
    lowest = np.fmin.accumulate(np.where(used & (range_m > _EQUAL_FROM_M / 2), seen, np.nan))
    used &= ~np.logical_or.accumulate((seen > _CLOUD_CONTRAST * lowest) | (parallel.clipped & (lowest > 0)))
    # Where the beam enters the field of view, the least error of the delay changes the ratio.
    steepness = _DELAY_SIGMA_BINS * np.nan_to_num(np.gradient(np.log(running_mean(parallel.value, window))))
    if used.sum() < _LEAST_BINS or range_m[used][-1] < _EQUAL_FROM_M / 2:
        raise RetrievalError(
            f"both channels need a signal that is not clipped, to at least {_EQUAL_FROM_M / 2:g} m"
        )
    variance = noise + _MODEL_SIGMA**2 + steepness**2
    # Off the line the molecular channel is at its brightest, so its dead time and its tail matter most.
    errors = np.column_stack([each.bias / running_mean(each.value, window) for each in (parallel, molecular)])
    position = np.log(np.minimum(range_m[used], _EQUAL_FROM_M))
    curve = SmoothCurve.fit(position, ratio[used], variance[used], _KNOT_SPACING, _ROUGHNESS, errors[used])
    nodes = np.linspace(position[0], position[-1], 200)
    logarithm, variance = curve.at(nodes, relative_to=position[-1])
    # Far out, what the curve still shows is mostly its noise.
    share = 1 / (1 + variance / (_GREATEST_DIFFERENCE * np.exp(-np.exp(nodes) / _FADING_M)) ** 2)
    return np.exp(nodes), share * logarithm, np.sqrt(share * np.maximum(variance, 0.0))
