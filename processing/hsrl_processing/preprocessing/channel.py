"""One channel's corrections, from its traces to a background-free signal."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats, Mask, in_quadrature, nan_as
from hsrl_processing.averaging import running_mean
from hsrl_processing.errors import ConfigError, RetrievalError
from hsrl_processing.physics.atmosphere import molecular_air, molecular_return
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.preprocessing import gluing
from hsrl_processing.preprocessing.background import fit_background
from hsrl_processing.preprocessing.datasets import Average, average, average_channel, bin_width, find_trace
from hsrl_processing.preprocessing.noise import Noise, adaptive_mean, fit_noise
from hsrl_processing.profile import Profile
from hsrl_processing.settings.instrument import Channel
from hsrl_processing.signals import Signal
from hsrl_processing.station import RangeTable

_TAIL_SHARE, _TAIL_LENGTH_M = 3e-4, 1500.0
"""A good PMT gives up to this share of its charge again, over about 10 us. It counts as an uncertainty."""
_LARGEST_EXPONENT = 500.0
"""It keeps an exponential finite. That of the tail reaches it at a range of 750 km."""
_CLIPPED_EXCESS = 3.0
"""For the tail, a clipped bin counts as this many times the strongest measured one."""
_DEAD_TIME_SIGMA = 0.1
"""Relative. A dead time is seldom known better."""
_RARE_COUNT_BINS = 101
"""Where a bin expects less than one count, the rate is a mean over this many bins."""
_MOST_RARE_COUNTS = 5
"""A bin with this many counts holds a layer, however empty its neighbours are."""
_RESOLUTION = 1e-12
"""Relative to its peak: the least noise of a signal whose counts are unknown. It keeps weights finite."""


@dataclass(frozen=True, eq=False)
class _Measured:
    """A signal that still holds its background."""

    value: Floats
    variance: Floats
    clipped: Mask
    shot_noise: float
    correlation_bins: float


class CorrectedChannel(NamedTuple):
    range_m: Floats
    """The centres of the bins."""
    signal: Signal
    recorded: Average
    """The mean before the dark profile and the background are taken off."""


def correct_channel(
    profiles: Sequence[Profile],
    channel: Channel,
    *,
    dark: Sequence[Profile] = (),
    afterpulse: RangeTable | None = None,
    background_range_m: tuple[float, float] | None = None,
    clear_sky: Callable[[Floats], Floats] | None = None,
    width_m: float | None = None,
    name: str = "channel",
) -> CorrectedChannel:
    """The mean of `profiles` in mV (MHz for a lone photon-counting dataset).

    In order: dead time, zero bin, dark profile, gluing, afterpulse baseline, background. `clear_sky` gives
    the shape of a molecular return by range; by default it is that of the standard atmosphere, straight up
    from sea level. Bins are merged to `width_m`, a multiple of their own. `name` says in a message where
    the channel is configured.
    """
    if not profiles:
        raise RetrievalError(f"{name}: there are no profiles to average")
    first = find_trace(profiles[0], channel.dataset, name)
    width_m = width_m or first.bin_width_m
    mean = recorded = average_channel(profiles, channel, name, width_m)
    if dark and first.mode == "analog":
        structure = _dark_structure(tuple(dark), channel, first.bin_width_m, width_m, mean.value.size, name)
        mean = replace(mean, value=mean.value - structure)
    measured = _with_noise(mean)
    if channel.photon_dataset is not None:
        counters = [find_trace(profile, channel.photon_dataset, name) for profile in profiles]
        if (first.mode, counters[0].mode) != ("analog", "photon"):
            raise ConfigError(
                f"{name}: gluing expects an analog dataset and a photon-counting photon_dataset"
            )
        zero_bin = channel.zero_bin if channel.photon_zero_bin is None else channel.photon_zero_bin
        counted = _with_noise(average(counters, zero_bin, channel.dead_time_ns, name, width_m))
        measured = _glued(measured, counted, channel.glue_range_mhz)
    range_m = RangeGrid(measured.value.size, width_m).range_m
    if afterpulse is not None:
        baseline = np.interp(range_m, afterpulse.range_m, afterpulse.value)
        measured = replace(measured, value=measured.value - baseline)
    shape = clear_sky(range_m) if clear_sky else molecular_return(range_m, molecular_air(range_m, None))
    signal = _background_free(measured, range_m, shape, background_range_m)
    bias = in_quadrature(_tail(signal.value, width_m), signal.bias)
    if mean.dead_time_us:
        bias = in_quadrature(
            bias, _DEAD_TIME_SIGMA * mean.dead_time_us * (mean.value**2 - (mean.value - signal.value) ** 2)
        )
    return CorrectedChannel(range_m, replace(signal, bias=bias), recorded)


def subtract_background(
    value: Floats, range_m: Floats, clear_sky: Floats, background_range_m: tuple[float, float] | None = None
) -> Signal:
    """A signal in any unit less its fitted background, with a variance that is fitted as well."""
    resolution = _RESOLUTION * (np.max(abs(value), where=np.isfinite(value), initial=0.0) or 1.0)
    noise = fit_noise(value, resolution)
    unclipped = np.zeros(value.size, dtype=bool)
    measured = _Measured(value, noise.variance(value), unclipped, noise.shot, noise.correlation_bins)
    return _background_free(measured, range_m, clear_sky, background_range_m)


def _tail(value: Floats, width_m: float) -> Floats:
    """The size of a PMT's tail after this signal."""
    light = nan_as(value, _CLIPPED_EXCESS * np.fmax.reduce(value, initial=0.0))
    # The sum of light(r') exp(-(r - r') / L) over r' <= r is a running sum, once exp(-r / L) is taken out.
    step = width_m / _TAIL_LENGTH_M
    growth = np.exp(np.minimum(np.arange(light.size, dtype=np.float64) * step, _LARGEST_EXPONENT))
    return np.asarray(_TAIL_SHARE * -math.expm1(-step) * np.abs((light * growth).cumsum() / growth))


def _with_noise(mean: Average) -> _Measured:
    if mean.dead_time_us is None:
        noise = fit_noise(mean.value, mean.one_count)
        return _Measured(
            mean.value, noise.variance(mean.value), mean.clipped, noise.shot, noise.correlation_bins
        )
    # Counts are Poisson, and dead time leaves fewer of them. Where they are rare, a wide mean gives the
    # rate, and a stretch without any is taken to have been about to get one.
    wide = _RARE_COUNT_BINS
    rare = np.maximum(running_mean(mean.value, np.ones(wide)), mean.one_count / wide)
    usual = Noise(mean.one_count**2 / wide, mean.one_count, 0.0).variance(mean.value)
    variance = np.where(
        np.maximum(rare, mean.value / _MOST_RARE_COUNTS) < mean.one_count, mean.one_count * rare, usual
    )
    variance *= 1 + mean.value * mean.dead_time_us
    return _Measured(mean.value, variance, mean.clipped, mean.one_count, 1.0)


def _glued(analog: _Measured, counted: _Measured, linear_mhz: tuple[float, float]) -> _Measured:
    """In mV, over the bins that both have; the analog signal alone if the counter is nowhere linear."""
    both = slice(min(analog.value.size, counted.value.size))
    millivolts, rate = analog.value[both], counted.value[both]
    fit = gluing.fit_gain(millivolts, analog.variance[both], rate, linear_mhz)
    if fit is None:
        return analog
    gain, offset = fit
    share = gluing.analog_share((millivolts - offset) / gain, rate, linear_mhz[1])

    def blend(strong: Floats, weak: Floats) -> Floats:
        return np.where(share == 1, strong, share * strong + (1 - share) * weak)

    return _Measured(
        value=blend(millivolts, offset + gain * rate),
        # Both datasets saw the same photons, so mixing them averages no noise away.
        variance=blend(analog.variance[both], gain**2 * counted.variance[both]),
        clipped=analog.clipped[both],
        shot_noise=gain * counted.shot_noise,
        correlation_bins=1.0,
    )


@lru_cache(maxsize=8)
def _dark_structure(
    dark: tuple[Profile, ...], channel: Channel, raw_width_m: float, width_m: float, bins: int, name: str
) -> Floats:
    """What the dark profile holds beyond its own noise, which would otherwise enter every block alike."""
    key = f"the dark measurement of {name}"
    traces = [find_trace(profile, channel.dataset, key) for profile in dark]
    if (found_m := bin_width(traces, key)) != raw_width_m:
        raise ConfigError(f"{key}: its bins are {found_m:g} m wide; expected the signal's {raw_width_m:g} m")
    mean = average(traces, channel.zero_bin, 0.0, key, width_m)
    noise = fit_noise(mean.value, mean.one_count)
    structure = adaptive_mean(mean.value, np.sqrt(noise.floor * noise.correlation_bins))
    return np.pad(structure, (0, max(bins - structure.size, 0)), mode="edge")[:bins]


def _background_free(
    measured: _Measured, range_m: Floats, clear_sky: Floats, window_m: tuple[float, float] | None
) -> Signal:
    long_run = measured.variance * measured.correlation_bins
    background = fit_background(measured.value, long_run, range_m, clear_sky, window_m)
    value = measured.value - background.value
    return Signal(
        value=value,
        variance=measured.variance + 0 * value,  # missing where the value is
        clipped=measured.clipped,
        background_variance=background.variance,
        bias=background.bias,
        correlation_bins=measured.correlation_bins,
        shot_noise=measured.shot_noise,
    )
