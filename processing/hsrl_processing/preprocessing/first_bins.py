"""The bins around range zero, where stray light of the outgoing pulse may show."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.preprocessing.datasets import LEAD_BINS, Average, average_channel
from hsrl_processing.profile import Profile
from hsrl_processing.settings.instrument import Channel
from hsrl_processing.signals import FirstBins, Signal

_FAR_BINS = 256
"""The last bins of a trace, which give its background and its noise."""
_PICKUP_MV = 0.05
"""The ringing that a Q-switch typically leaves in the first bins of an analog recorder."""


def first_bins(
    mean: Average, channel: Channel, dark: Sequence[Profile], gain: float, signal: Signal
) -> FirstBins:
    """The channel's `mean` less the dark profile and the background, divided by `gain`, as `signal` is.

    All bins are missing where they would be in other units than the channel's signal: for a counter, which
    a pulse saturates, and for a dataset whose bins are merged.
    """
    if mean.dead_time_us is not None or mean.lead is None:
        return FirstBins(np.full(2 * LEAD_BINS, np.nan), np.nan, np.nan)
    value, noise = _around_zero(mean)
    if dark:
        unlit, dark_noise = _dark_around_zero(tuple(dark), channel)
        value, noise = value - unlit, math.hypot(noise, dark_noise)
    # In a short profile the last bins still hold the sky's return, which is no part of the background.
    far = signal.value[np.isfinite(signal.value)][-_FAR_BINS:]
    returned = float(far.sum()) / max(far.size, 1)
    return FirstBins(value / gain + returned, noise / gain, 0.0 if dark else _PICKUP_MV / gain)


def _around_zero(mean: Average) -> tuple[Floats, float]:
    """The bins around range zero less the background, and the noise of the background."""
    assert mean.lead is not None
    far = mean.value[-min(_FAR_BINS, mean.value.size // 2) :]
    level, value = far.sum() / far.size, np.full(2 * LEAD_BINS, np.nan)
    value[: LEAD_BINS + mean.value.size] = np.concatenate([mean.lead, mean.value[:LEAD_BINS]]) - level
    return value, max(math.sqrt((far - level) @ (far - level) / far.size), mean.one_count)


@lru_cache(maxsize=8)
def _dark_around_zero(dark: tuple[Profile, ...], channel: Channel) -> tuple[Floats, float]:
    return _around_zero(average_channel(dark, channel, "the dark measurement"))
