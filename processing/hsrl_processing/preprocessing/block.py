"""From a block of raw profiles to its signals."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np

from hsrl_processing.errors import ConfigError, RetrievalError
from hsrl_processing.flags import BlockQuality
from hsrl_processing.preprocessing.along_beam import AlongBeam, trace_beam
from hsrl_processing.preprocessing.channel import correct_channel
from hsrl_processing.preprocessing.datasets import find_trace, matching_traces
from hsrl_processing.preprocessing.dead import is_dead
from hsrl_processing.preprocessing.first_bins import first_bins
from hsrl_processing.profile import Block, Condition, Profile, Trace
from hsrl_processing.settings.instrument import Channel
from hsrl_processing.signals import FirstBins, Signal, Signals
from hsrl_processing.station import Station

_FLAG_OF_CONDITION = {
    Condition.UNLOCKED: BlockQuality.UNLOCKED,
    Condition.CELL_OFF_TEMPERATURE: BlockQuality.CELL_OFF_TEMPERATURE,
    Condition.CALIBRATION: BlockQuality.CALIBRATING,
    Condition.NOT_MEASURING: BlockQuality.NOT_MEASURING,
    Condition.CLOCK_SUSPECT: BlockQuality.CLOCK_SUSPECT,
    Condition.HELD: BlockQuality.HELD,
}
_NO_SCIENCE = Condition.CALIBRATION | Condition.NOT_MEASURING
_FILTER_IN_DOUBT = Condition.UNLOCKED | Condition.CELL_OFF_TEMPERATURE
_LEAST_COVERAGE = 0.75
"""A block whose profiles cover less of its time is flagged as partial."""
_POINTING_TOLERANCE_DEG = 0.5
"""Licel files round the angle to a whole degree or a tenth."""
_DEFAULT_BINS, _DEFAULT_WIDTH_M = 4000, 7.5
"""The usual Licel recorder. It gives an outage a grid before any profile has been seen."""


def prepare(block: Block, station: Station) -> Signals:
    """Average and correct the profiles that are fit for science, and flag what was left out.

    Profiles taken unlocked or with the cell off temperature serve only if there are no others, and then
    give no molecular channel. A dead channel is left out. The signals reach to the last recorded bin.
    """
    channels = _channels(station)
    lit = [p for p in block.profiles if not p.condition & _NO_SCIENCE and _has_shots(p, channels)]
    sound = [profile for profile in lit if not profile.condition & _FILTER_IN_DOUBT]
    if not sound:
        del channels["molecular"]
    return _without_dead_channels(_signals(block, sound or lit, channels, station))


def prepare_calibration(profiles: Sequence[Profile], station: Station) -> Signals:
    """As `prepare`, for a calibration: whatever the profiles' condition, and up to `max_range_m`."""
    channels = _channels(station)
    used = [profile for profile in profiles if _has_shots(profile, channels)]
    if not used:
        raise RetrievalError("the calibration has no profile with any shots")
    start = min(profile.start for profile in used)
    seconds = round((max(profile.stop for profile in used) - start).total_seconds())
    signals = _signals(Block(start, seconds, tuple(profiles)), used, channels, station)
    return signals.shortened(station.settings.processing.max_range_m)


def _without_dead_channels(signals: Signals) -> Signals:
    """Without the perpendicular channel the total backscatter is unknown, so the molecular one goes too."""
    parallel, width_m, sound = signals.parallel, signals.grid.bin_width_m, signals
    if is_dead(parallel, signals.molecular or signals.wide_fov or signals.perpendicular, width_m):
        sound = replace(sound, parallel=None, perpendicular=None, molecular=None, wide_fov=None)
    if is_dead(signals.perpendicular, parallel, width_m):
        sound = replace(sound, perpendicular=None, molecular=None)
    if is_dead(signals.molecular, parallel, width_m):
        sound = replace(sound, molecular=None)
    if is_dead(signals.wide_fov, parallel, width_m):
        sound = replace(sound, wide_fov=None)
    if sound is signals:
        return signals
    return replace(sound, block_quality=signals.block_quality | BlockQuality.DEAD_CHANNEL)


def _channels(station: Station) -> dict[str, Channel]:
    return {name: channel for name, channel in station.settings.channels if channel is not None}


def _traces(profile: Profile, channels: dict[str, Channel]) -> list[Trace]:
    return [find_trace(profile, channel.dataset, f"channels.{name}") for name, channel in channels.items()]


def _has_shots(profile: Profile, channels: dict[str, Channel]) -> bool:
    return all(trace.shots > 0 for trace in _traces(profile, channels))


def _signals(
    block: Block, used: Sequence[Profile], channels: dict[str, Channel], station: Station
) -> Signals:
    settings = station.settings
    zenith_deg = _zenith_deg(used or block.profiles[:1], settings.site.zenith_deg)
    bins, width_m = _grid(used or block.profiles, _channels(station))
    traces = [_traces(profile, channels) for profile in used]
    longest = max([bins, *(trace.sums.size for row in traces for trace in row)])
    beam = trace_beam(station, longest, width_m, zenith_deg)
    corrected, first = {}, {}
    for name, channel in channels.items() if used else ():
        corrected[name], first[name] = _channel(used, name, channel, station, beam)
    signals = Signals(
        block_id=block.id,
        time=block.centre,
        seconds=block.seconds,
        grid=beam.grid,
        molecular_return=beam.clear_sky,
        parallel=corrected.get("parallel"),
        perpendicular=corrected.get("perpendicular"),
        molecular=corrected.get("molecular"),
        wide_fov=corrected.get("wide_fov"),
        air=replace(beam.air, depolarization=settings.calibration.molecular_depolarization),
        molecular_transmittance=beam.molecular_transmittance,
        aerosol_transmittance=beam.aerosol_transmittance,
        height_dependence=beam.height_dependence,
        overlap=beam.overlap,
        first_bins=first,
        shots=sum(row[0].shots for row in traces),
        profiles_used=len(used),
        profiles_excluded=len(block.profiles) - len(used),
        block_quality=_block_quality(block, used) | _atmosphere_quality(block, station),
        provenance=beam.provenance,
    )
    return signals.shortened(bins * width_m)


def _channel(
    used: Sequence[Profile], name: str, channel: Channel, station: Station, beam: AlongBeam
) -> tuple[Signal, FirstBins]:
    """Corrected, divided by its gain, and on the whole of the beam's grid."""
    calibration, key, gain = station.settings.calibration, f"channels.{name}", _gain(name, station)
    overlap = beam.differential_overlap if name == "molecular" else 1.0
    clear_sky = beam.clear_sky * (beam.molecular_transmittance * overlap if name == "molecular" else 1.0)
    _, signal, recorded = correct_channel(
        used,
        channel,
        dark=station.dark,
        afterpulse=station.afterpulse.get(name),
        background_range_m=calibration.background_range_m,
        clear_sky=lambda range_m: clear_sky[: range_m.size],
        width_m=beam.grid.bin_width_m,
        name=key,
    )
    if (unmeasured := np.full(beam.grid.bins - signal.value.size, np.nan)).size:
        signal = replace(
            signal,
            value=np.append(signal.value, unmeasured),
            variance=np.append(signal.variance, unmeasured),
            clipped=np.append(signal.clipped, np.zeros(unmeasured.size, dtype=bool)),
            bias=np.append(signal.bias, unmeasured),
        )
    signal = signal.scaled(1 / (gain * overlap))
    return signal, first_bins(recorded, channel, station.dark, gain, signal)


def _gain(name: str, station: Station) -> float:
    """The site file's gain of a channel, or 1 if it gives none."""
    calibration = station.settings.calibration
    return {"perpendicular": calibration.perpendicular_gain, "molecular": calibration.molecular_gain}.get(
        name
    ) or 1.0


def _grid(profiles: Sequence[Profile], channels: dict[str, Channel]) -> tuple[int, float]:
    """The widest bins of any channel, as far as the parallel one reaches; the usual ones if none tells."""
    traces = {
        name: [trace for profile in profiles for trace in matching_traces(profile, channel.dataset)]
        for name, channel in channels.items()
    }
    zero_bin = channels["parallel"].zero_bin
    if not traces["parallel"]:
        return max(_DEFAULT_BINS - zero_bin, 1), _DEFAULT_WIDTH_M
    width_m = max(trace.bin_width_m for found in traces.values() for trace in found)
    bins = max((t.sums.size - zero_bin) // round(width_m / t.bin_width_m) for t in traces["parallel"])
    return max(bins, 1), width_m


def _zenith_deg(profiles: Sequence[Profile], configured: float | None) -> float:
    if configured is not None:
        return configured
    angles = [abs(profile.zenith_deg) for profile in profiles] or [0.0]
    if max(angles) - min(angles) > _POINTING_TOLERANCE_DEG:
        raise RetrievalError(
            f"the profiles from {profiles[0].start:%Y-%m-%d %H:%M:%S} UTC on point between"
            f" {min(angles):g} and {max(angles):g} degrees from the zenith, and cannot be averaged"
        )
    if not angles[0] < 90:
        raise ConfigError(f"site.zenith_deg: the raw data say {angles[0]:g} degrees; give the true angle")
    return angles[0]


def _block_quality(block: Block, used: Sequence[Profile]) -> BlockQuality:
    quality, conditions = BlockQuality(0), {block.condition, *(p.condition for p in block.profiles)}
    for condition, flag in _FLAG_OF_CONDITION.items():
        if any(condition in each for each in conditions):
            quality |= flag
    if not used:
        return quality | BlockQuality.NO_DATA
    covered = sum((profile.stop - profile.start).total_seconds() for profile in used)
    if len(used) < len(block.profiles) or covered < _LEAST_COVERAGE * block.seconds:
        quality |= BlockQuality.PARTIAL
    return quality


def _atmosphere_quality(block: Block, station: Station) -> BlockQuality:
    if station.sounding is None:
        return BlockQuality.STANDARD_ATMOSPHERE
    age = abs(block.centre - (station.sounding.time or block.centre))
    too_old = age / timedelta(hours=1) > station.settings.atmosphere.max_sounding_age_h
    return BlockQuality.OLD_SOUNDING if too_old else BlockQuality(0)
