"""The iodine scan: the seeder steps across line 1109 while both channels watch the outgoing pulse.

The stray light of that pulse in the first bins has the laser's own narrow spectrum, so the molecular channel
over the parallel one is the gain times the filter's transmission at the laser's frequency.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsrl_daemon.calibration.attempt import FILTER_IN_DOUBT, Attempt
from hsrl_processing.arrays import Floats
from hsrl_processing.calibration import Estimate, fit_iodine_scan
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics import iodine
from hsrl_processing.physics.atmosphere import standard_atmosphere
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.preprocessing.datasets import average, find_trace
from hsrl_processing.profile import Condition, Profile
from hsrl_processing.settings.instrument import Channel
from hsrl_processing.station import Station

_NEIGHBOUR_GHZ = -5.024
"""The scan's ruler: the nearest weak line, from the darkest point of 1109 (University of Wisconsin)."""
_STEPS_GHZ = (
    *(3.7, 3.2, 2.7, 2.3, 1.9, 1.5),
    *np.arange(1.275, -2.0, -0.15).tolist(),
    *(-2.2, -2.6, -3.0, -3.4, -3.8),
    *np.arange(-4.1, -5.8, -0.2).tolist(),
)
_STEP_SHOTS, _LEAKAGE_SHOTS = 100, 2400
_WORST_LEAKAGE = 0.02
"""Of the molecular transmittance."""
_WORST_DRIFT_GHZ, _WORST_JUMP_GHZ = 0.2, 0.1
_WORST_TUNING_ERROR = 0.13


@dataclass(frozen=True)
class _Step:
    offset_ghz: float
    """From the lock point, by the seeder's nominal tuning."""
    profiles: Sequence[Profile]

    @property
    def time(self) -> float:
        return float(np.mean([profile.centre.timestamp() for profile in self.profiles]))


async def iodine_scan(attempt: Attempt) -> str:
    session = attempt.session

    async def step(offset_ghz: float) -> _Step:
        await session.detune(offset_ghz)
        return _Step(offset_ghz, await attempt.take(_STEP_SHOTS, Condition.CELL_OFF_TEMPERATURE))

    locked = [_Step(0.0, [profile]) for profile in await attempt.take(_LEAKAGE_SHOTS, FILTER_IN_DOUBT)]
    _stray_light(attempt, locked, ())  # without it, the rest would be time lost
    sweep = [await step(offset_ghz) for offset_ghz in _STEPS_GHZ]
    parallel, molecular = _stray_light(attempt, sweep, ())
    # The line's upper flank, once more: how far it seems to have moved is how far the laser has drifted.
    crossing = int(np.argmax(molecular / parallel < np.max(molecular / parallel) / 2))
    flank = [await step(offset_ghz) for offset_ghz in _STEPS_GHZ[max(crossing - 2, 0) : crossing + 2]]
    moved_ghz = await session.find_lock_point()
    unlit: Sequence[Profile] = attempt.station.dark
    if attempt.config.laser:
        await session.shutter(open=False)
        unlit = await attempt.take(_LEAKAGE_SHOTS)
    return await asyncio.to_thread(_evaluate, attempt, locked, sweep, flank, unlit, moved_ghz)


def _evaluate(
    attempt: Attempt,
    locked: list[_Step],
    sweep: list[_Step],
    flank: list[_Step],
    unlit: Sequence[Profile],
    moved_ghz: float | None,
) -> str:
    steps = [*locked, *sweep, *flank]
    parallel, molecular = _stray_light(attempt, steps, unlit)
    ratio = molecular / parallel
    offset_ghz, time = np.array([(step.offset_ghz, step.time) for step in steps]).T
    attempt.draw(step_offset_ghz=offset_ghz, step_ratio=ratio)

    swept, again = slice(len(locked), -len(flank)), slice(-len(flank), None)
    plateau = float(np.quantile(ratio[swept], 0.9))
    first, second = (_flank(offset_ghz[part], time[part], ratio[part] / plateau) for part in (swept, again))
    if abs(first[0] - second[0]) > _WORST_DRIFT_GHZ:
        raise RetrievalError(f"the laser drifted or hopped by {first[0] - second[0]:.2g} GHz during the scan")
    drift_ghz_per_s = (first[0] - second[0]) / (second[1] - first[1])
    drifted_ghz = drift_ghz_per_s * (time - locked[-1].profiles[-1].stop.timestamp()).clip(0)
    # A jump before the flank was first crossed shows only against the lock point.
    if moved_ghz is not None and abs(jump_ghz := moved_ghz - drifted_ghz[-1]) > _WORST_JUMP_GHZ:
        raise RetrievalError(f"the laser hopped by {jump_ghz:.2g} GHz during the scan")
    frequency_ghz = offset_ghz + drifted_ghz
    scale = _NEIGHBOUR_GHZ / _neighbour_ghz(frequency_ghz[swept], ratio[swept] / plateau)

    # Only gain times transmission is observable. The site file's scan says how to split them.
    configured = attempt.as_configured.iodine_scan
    off_line = float(np.quantile(configured.transmission, 0.9)) if configured else 1.0
    fit = fit_iodine_scan(frequency_ghz * scale * 1e9, parallel, molecular, off_line_transmission=off_line)
    gain, passed, leakage = fit.molecular_gain, fit.molecular_transmittance, fit.aerosol_transmittance
    attempt.note(molecular_gain=gain, molecular_transmittance=passed, aerosol_transmittance=leakage)
    attempt.values |= {"frequency_scale": scale, "drift_mhz_per_h": drift_ghz_per_s * 3.6e6}
    attempt.draw(frequency_ghz=fit.scan.frequency_hz / 1e9, transmission=fit.scan.transmission)

    if leakage.value > _WORST_LEAKAGE * passed.value:
        raise RetrievalError(
            f"the filter leaks {leakage.value:.2g} at the lock point; check the cell and the seeder"
        )
    if leakage.value < -6 * leakage.uncertainty:
        raise RetrievalError(f"the leakage is {leakage.value:.2g}, so the baseline without light is wrong")
    product = Estimate(gain.value * passed.value, gain.value * passed.uncertainty)
    attempt.require_plausible(
        "molecular gain times transmittance", product, _product_in_force(attempt.station)
    )
    return f"molecular gain {gain.value:.4g}, transmittance {passed.value:.4f}, leakage {leakage.value:.2g}"


def _stray_light(attempt: Attempt, steps: Sequence[_Step], unlit: Sequence[Profile]) -> tuple[Floats, Floats]:
    """The pulse's height in the parallel and the molecular channel, one number for each step."""
    channels, window_m = attempt.station.settings.channels, attempt.config.schedule.stray_light_range_m
    parallel, molecular = (
        np.array([_first_bins(step.profiles, channel, window_m) for step in steps])
        - (_first_bins(unlit, channel, window_m) if unlit else 0.0)
        for channel in (channels.parallel, channels.molecular)
    )
    # Least squares of the pulse's shape and a constant, which takes up daylight and the recorder's offset.
    shape = parallel.mean(axis=0) - parallel.mean()
    height = parallel @ shape
    if not (height > 0.5 * np.median(height)).all():
        raise RetrievalError(
            f"no steady stray light from {window_m[0]:g} to {window_m[1]:g} m; "
            "schedule.stray_light_range_m should hold the outgoing pulse"
        )
    return height, molecular @ shape


def _first_bins(profiles: Sequence[Profile], channel: Channel, window_m: tuple[float, float]) -> Floats:
    traces = [find_trace(profile, channel.dataset, "the iodine scan") for profile in profiles]
    mean = average(traces, channel.zero_bin, channel.dead_time_ns, "the iodine scan").value
    range_m = RangeGrid(mean.size, traces[0].bin_width_m).range_m
    pulse = mean[(range_m >= window_m[0]) & (range_m <= window_m[1])]
    if pulse.size < 2 or np.isnan(pulse).any():
        raise RetrievalError(
            f"schedule.stray_light_range_m holds clipped bins of {channel.dataset}, or too few"
        )
    return pulse


def _flank(offset_ghz: Floats, time: Floats, transmission: Floats) -> tuple[float, float]:
    """The offset at which a falling sweep first passes half the light, and the time at which it does."""
    below = int(np.argmax(transmission < 0.5))
    if not below:
        raise RetrievalError("the line's flank is not where it should be; check the cell, and for a mode hop")
    pair = [below, below - 1]
    # The logarithm of the optical depth is nearly straight between two steps, where the transmission is not.
    half, *ends = -np.log(-np.log(np.clip([0.5, *transmission[pair]], 1e-6, 0.999)))
    offset, moment = (float(np.interp(half, ends, axis[pair])) for axis in (offset_ghz, time))
    return offset, moment


def _neighbour_ghz(frequency_ghz: Floats, transmission: Floats) -> float:
    """Where the weak line appears: the vertex of a parabola through the logarithm of its optical depth."""
    near = abs(frequency_ghz / _NEIGHBOUR_GHZ - 1) < _WORST_TUNING_ERROR
    deepest_ghz = frequency_ghz[np.argmin(np.where(near, transmission, np.inf))]
    # Only its core: a second weak line lies 1.7 GHz further on.
    line = (abs(frequency_ghz - deepest_ghz) < 0.5) & (transmission > 0) & (transmission < 0.85)
    if line.sum() >= 3:
        depth = -np.log(transmission[line])
        curvature, slope, _ = np.polyfit(frequency_ghz[line], np.log(depth), 2, w=depth)
        if curvature < 0 and abs(slope / (2 * curvature * _NEIGHBOUR_GHZ) + 1) < _WORST_TUNING_ERROR:
            return float(-slope / (2 * curvature))
    raise RetrievalError(
        "no weak line near -5 GHz; check seeder.tuning_ghz_per_k, and that this is line 1109"
    )


def _product_in_force(station: Station) -> float | None:
    calibration = station.settings.calibration
    passed = calibration.molecular_transmittance
    if station.iodine_scan:
        passed = float(
            iodine.molecular_transmittance(station.iodine_scan, *standard_atmosphere(np.zeros(1)))[0]
        )
    return calibration.molecular_gain * passed if calibration.molecular_gain and passed else None
