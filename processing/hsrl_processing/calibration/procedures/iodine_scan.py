"""The iodine scan: the laser steps across line 1109 while both channels watch the outgoing pulse.

The stray light of that pulse in the first bins has the laser's own narrow spectrum, so the molecular channel
over the parallel one is the gain times the filter's transmission at the laser's frequency.
"""

import math
from collections.abc import Sequence

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.calibration.estimate import Estimate
from hsrl_processing.calibration.procedures.findings import Findings
from hsrl_processing.calibration.scan import fit_iodine_scan
from hsrl_processing.calibration.zero_bin import above_baseline, find_pulse
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics import iodine
from hsrl_processing.physics.atmosphere import standard_atmosphere
from hsrl_processing.physics.iodine import NEIGHBOUR_GHZ
from hsrl_processing.preprocessing.datasets import average, find_trace
from hsrl_processing.profile import Profile, Trace
from hsrl_processing.settings.instrument import Channel
from hsrl_processing.station import Station

WORST_LEAKAGE = 0.02
"""Of the molecular transmittance. With more, the laser is off the line or the cell is cold."""
_WORST_TUNING_ERROR = 0.13
"""The weak line is looked for this far from its place, which keeps the next one, 1.7 GHz on, out of view."""
_EMPTY_BINS = 24
"""Up to this many bins ahead of the pulse give its baseline."""
_LEAST_UNCLIPPED = 0.15
"""The share of the pulse's area that must lie in bins that do not clip."""
OFF_LINE_QUANTILE = 0.9
"""This quantile of a scan is taken as its level between the lines."""
_NEGATIVE_SIGMAS = 6
"""A leakage this far below zero is not noise."""
_WEAK_CORE_GHZ, _WEAK_CORE_TRANSMISSION = 0.5, 0.85
"""The weak line is fitted this near to its deepest step, where the filter passes less than this share."""
_KEY = "the iodine scan"


def evaluate_iodine_scan(
    findings: Findings, frequency_ghz: Floats, parallel: Floats, molecular: Floats
) -> str:
    """From the pulse's height in both channels at each frequency, which counts from the lock point."""
    # Only gain times transmission is observable. The site file's scan says how to split them.
    configured = findings.as_configured.iodine_scan
    off_line = float(np.quantile(configured.transmission, OFF_LINE_QUANTILE)) if configured else 1.0
    fit = fit_iodine_scan(frequency_ghz * 1e9, parallel, molecular, off_line_transmission=off_line)
    gain, passed, leakage = fit.molecular_gain, fit.molecular_transmittance, fit.aerosol_transmittance
    findings.note(molecular_gain=gain, molecular_transmittance=passed, aerosol_transmittance=leakage)
    findings.draw(frequency_ghz=fit.scan.frequency_hz / 1e9, transmission=fit.scan.transmission)

    if leakage.value > WORST_LEAKAGE * passed.value:
        raise RetrievalError(
            f"the filter leaks {leakage.value:.2g} at the lock point; check the cell and the seeder"
        )
    if leakage.value < -_NEGATIVE_SIGMAS * leakage.uncertainty:
        raise RetrievalError(
            f"the leakage is {leakage.value:.2g}, so the baseline without light is wrong;"
            " take a dark measurement first"
        )
    product = Estimate(gain.value * passed.value, gain.value * passed.uncertainty)
    in_force = product_in_force(findings.station)
    findings.require_plausible("molecular gain times transmittance", product, in_force, "molecular_gain")
    message = (
        f"molecular gain {gain.value:.4g}, transmittance {passed.value:.4f}, leakage {leakage.value:.2g}"
    )
    if findings.settings.calibration.clear_air_range_m:
        message += "; to use this gain, remove calibration.clear_air_range_m from the site file"
    return message


def stray_light(
    findings: Findings, steps: Sequence[Sequence[Profile]], unlit: Sequence[Profile]
) -> tuple[Floats, Floats]:
    """The pulse's height in the parallel and the molecular channel, one number for each step.

    Where the recorders start before the laser fires, it is the area of the whole pulse, which a delay between
    the channels does not change. Otherwise the pulse's shape and a constant are fitted by least squares.
    Either way, daylight and the recorder's offset drop out.
    """
    channels, window_m = findings.settings.channels, findings.settings.schedule.stray_light_range_m
    traces = _traces(steps[0], channels.parallel)
    width_m, zero_bin = traces[0].bin_width_m, channels.parallel.zero_bin
    bins = np.arange(math.ceil(window_m[0] / width_m - 0.5), math.floor(window_m[1] / width_m + 0.5))
    weights = None
    signal = above_baseline(traces)  # in a short record the far end is no baseline, but the start is
    pulse = find_pulse(signal - signal[: zero_bin + 1].min(), width_m) if zero_bin else None
    ahead = min(zero_bin, channels.molecular.zero_bin)
    if pulse and not window_m[0] and (first := pulse.bins.start - 1 - zero_bin) > -ahead and first <= 0:
        bins = np.arange(max(first - _EMPTY_BINS, -ahead), pulse.bins.stop - zero_bin)
        weights = np.where(bins >= first, 1.0, -np.sum(bins >= first) / np.sum(bins < first))
    parallel, molecular = (
        np.array([_mean(profiles, channel, bins) for profiles in steps])
        - (_mean(unlit, channel, bins) if unlit else 0.0)
        for channel in (channels.parallel, channels.molecular)
    )
    findings.draw(pulse_range_m=(bins + 0.5) * width_m, pulse=parallel.mean(axis=0))
    parallel, molecular = _unclipped(parallel, channels.parallel), _unclipped(molecular, channels.molecular)
    if weights is None:
        weights = parallel.mean(axis=0) - parallel.mean()
    height = parallel @ weights
    if not (height > 0.5 * abs(np.median(height))).all():
        raise RetrievalError(
            f"no steady stray light from {window_m[0]:g} to {window_m[1]:g} m; "
            "schedule.stray_light_range_m should hold the outgoing pulse"
        )
    return height, molecular @ weights


def _unclipped(pulses: Floats, channel: Channel) -> Floats:
    """The pulses with their clipped bins filled in.

    Behind the filter, the pulse often clips only off the line. Its shape is then known from the other steps,
    and is fitted to the bins that remain.
    """
    clipped = np.isnan(pulses).any(axis=1)
    shape, pulses = pulses[~clipped].sum(axis=0), pulses.copy()
    shape -= shape.min()
    for row in np.flatnonzero(clipped):
        known = np.isfinite(pulses[row])
        if not shape[known].sum() > _LEAST_UNCLIPPED * shape.sum():
            raise RetrievalError(
                f"the outgoing pulse clips in {channel.dataset}; dim it, or raise that recorder's input"
                " range, or leave the clipped bins out of schedule.stray_light_range_m"
            )
        pulses[row, ~known] = np.polyval(np.polyfit(shape[known], pulses[row, known], 1), shape[~known])
    return pulses


def frequency_scale(frequency_ghz: Floats, transmission: Floats) -> float:
    """The factor on the frequencies that puts the weak line in its place.

    The line's centre is the vertex of a parabola through the logarithm of its optical depth.
    """
    near = abs(frequency_ghz / NEIGHBOUR_GHZ - 1) < _WORST_TUNING_ERROR
    deepest_ghz = frequency_ghz[np.argmin(np.where(near, transmission, np.inf))]
    # Only its core: a second weak line lies 1.7 GHz further on.
    line = (abs(frequency_ghz - deepest_ghz) < _WEAK_CORE_GHZ) & (transmission > 0)
    line &= transmission < _WEAK_CORE_TRANSMISSION
    if np.unique(frequency_ghz[line]).size >= 3:
        depth = -np.log(transmission[line])
        curvature, slope, _ = np.polyfit(frequency_ghz[line], np.log(depth), 2, w=depth)
        if curvature < 0 and abs(slope / (2 * curvature * NEIGHBOUR_GHZ) + 1) < _WORST_TUNING_ERROR:
            return float(NEIGHBOUR_GHZ * -2 * curvature / slope)
    raise RetrievalError(
        "no weak line near -5 GHz; check seeder.tuning_ghz_per_k, and that this is line 1109"
    )


def _traces(profiles: Sequence[Profile], channel: Channel) -> list[Trace]:
    return [find_trace(profile, channel.dataset, _KEY) for profile in profiles]


def _mean(profiles: Sequence[Profile], channel: Channel, bins: np.typing.NDArray[np.int64]) -> Floats:
    """`bins` count from the channel's zero bin."""
    mean = average(_traces(profiles, channel), 0, channel.dead_time_ns, _KEY).value
    if bins.size < 2 or channel.zero_bin + bins[-1] >= mean.size:
        raise RetrievalError(f"schedule.stray_light_range_m should hold some bins of {channel.dataset}")
    return mean[channel.zero_bin + bins]


def product_in_force(station: Station) -> float | None:
    """The molecular gain times the filter's molecular transmittance at sea level, if both are known."""
    calibration = station.settings.calibration
    passed = calibration.molecular_transmittance
    if station.iodine_scan:
        passed = float(
            iodine.molecular_transmittance(station.iodine_scan, *standard_atmosphere(np.zeros(1)))[0]
        )
    return calibration.molecular_gain * passed if calibration.molecular_gain and passed else None
