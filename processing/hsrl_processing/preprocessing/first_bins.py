"""The bins around range zero, where stray light of the outgoing pulse may show."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.preprocessing.datasets import average_bins, find_trace
from hsrl_processing.profile import Profile
from hsrl_processing.settings.instrument import Channel
from hsrl_processing.signals import FirstBins, Signal

HALF_WINDOW_BINS = 8
"""On each side of range zero. A pulse is a few bins wide, and a channel may be a few bins late."""

_FAR_BINS = 256
"""The last bins of a trace, which give its background and its noise."""
_PICKUP_MV = 0.05
"""The ringing that a Q-switch typically leaves in the first bins of an analog recorder."""


def first_bins(
    profiles: Sequence[Profile],
    channel: Channel,
    dark: Sequence[Profile],
    width_m: float,
    gain: float,
    signal: Signal,
) -> FirstBins:
    """The mean of `profiles` less the dark profile and the background, divided by `gain`, as `signal` is.

    All bins are missing where they would be in other units than the channel's signal: for a counter, which
    a pulse saturates, and for a dataset whose bins are merged to `width_m`.
    """
    trace = find_trace(profiles[0], channel.dataset, "the channel")
    if trace.mode != "analog" or trace.bin_width_m != width_m:
        return FirstBins(np.full(2 * HALF_WINDOW_BINS, np.nan), np.nan, np.nan)
    value, noise = _mean(profiles, channel)
    if dark:
        unlit, dark_noise = _dark_mean(tuple(dark), channel)
        value, noise = value - unlit, float(np.hypot(noise, dark_noise))
    # In a short profile the last bins still hold the sky's return, which is no part of the background.
    far = signal.value[np.isfinite(signal.value)][-_FAR_BINS:]
    returned = float(far.mean()) if far.size else 0.0
    return FirstBins(value / gain + returned, noise / gain, 0.0 if dark else _PICKUP_MV / gain)


def _mean(profiles: Sequence[Profile], channel: Channel) -> tuple[Floats, float]:
    """The bins around range zero less the background, and the noise of the background."""
    traces = [find_trace(profile, channel.dataset, "the channel") for profile in profiles]
    size = min(trace.sums.size for trace in traces)
    near = channel.zero_bin + np.arange(-HALF_WINDOW_BINS, HALF_WINDOW_BINS)
    bins = np.append(near.clip(0, size - 1), np.arange(size - min(_FAR_BINS, size // 2), size))
    mean = average_bins([trace for trace in traces if trace.shots > 0], bins, 0.0, "the channel")
    value, far = mean.value[: near.size], mean.value[near.size :]
    return np.where((near >= 0) & (near < size), value - far.mean(), np.nan), max(
        float(far.std()), mean.one_count
    )


_dark_mean = lru_cache(maxsize=8)(_mean)
