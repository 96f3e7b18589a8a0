"""What raw signals tell about an unknown lidar: zero bins, the channels' roles, blind range and clear air."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import segment_means
from hsrl_processing.calibration.zero_bin import Pulse, above_baseline, find_pulse
from hsrl_processing.errors import HsrlError
from hsrl_processing.physics.atmosphere import molecular_air, molecular_return
from hsrl_processing.preprocessing import correct_channel
from hsrl_processing.preprocessing.datasets import find_trace
from hsrl_processing.profile import Profile
from hsrl_processing.settings.instrument import Channel

_SEGMENT_M = 150.0
"""Signals are compared in means over this range, which is thinner than most layers."""
_OVERLAP_M = 900.0
"""Nearer than this, the overlap shapes a signal more than layers do."""
_LEAST_SIGNAL_TO_NOISE = 30.0
"""In a segment. With less, noise would pass for layers."""
_SMOOTHER = 0.8
"""A channel is the smoother of two if it varies by at most this share of what the other does."""
_NEAR_M, _WIDE_FACTOR = 120.0, 4.0
"""Relative to what it sees at 900 m, a wide channel sees this many times more than others so near."""
_RINGING_M, _RINGING_SHARE = 300.0, 0.06
"""Ringing after the pulse is looked for this far. It bends the signal by this share of the near return."""
_CLEAR_AIR_SEGMENTS = 8
"""The outer two are a margin, which the range that is given leaves out."""
_CLEAR_AIR_PRECISION = 0.1
"""Of the channels' ratio there, in a stretch. Noisy clean air is still better than precise aerosol."""
_PULSE_REJECTION = 0.5
"""Relative to the sky's return, the filter passes less than this share of the outgoing pulse."""

Stretch = Sequence[Profile]
"""Profiles that follow each other, from a few minutes."""


@dataclass(frozen=True, eq=False)
class _Segments:
    """One dataset, with a row for each stretch and a column for each segment."""

    value: Floats
    """Over the return of the standard atmosphere."""
    noise: Floats
    """Relative to `value`. Infinite where that is clipped or not positive."""


class Survey:
    """Datasets are named as in a site file. Each finding is None where the signals do not show it."""

    def __init__(self, stretches: Sequence[Stretch], datasets: Sequence[str], altitude_m: float) -> None:
        self._stretches, self._altitude_m = stretches, altitude_m
        self._means: dict[str, Floats] = {}
        self._widths_m: dict[str, float] = {}
        self.pulses: dict[str, Pulse] = {}
        for dataset in datasets:
            traces = [find_trace(profile, dataset, dataset) for stretch in stretches for profile in stretch]
            if traces := [trace for trace in traces if trace.shots and trace.scale > 0]:
                self._means[dataset], self._widths_m[dataset] = above_baseline(traces), traces[0].bin_width_m
                if pulse := find_pulse(self._means[dataset], self._widths_m[dataset]):
                    self.pulses[dataset] = pulse
        self._segments: dict[str, _Segments] = {}
        for dataset in self._means:
            with suppress(HsrlError):  # too few bins
                self._segments[dataset] = self._in_segments(dataset)

    def zero_bin(self, dataset: str, lead: str | None = None) -> int | None:
        """A dataset takes that of the `lead` dataset if it shows no pulse, or one within a bin of the lead's.

        The retrieval corrects such a small delay better than a whole bin can.
        """
        width_m = self._widths_m.get(dataset)
        alike = [name for name in self.pulses if self._widths_m[name] == width_m and name[:2] == dataset[:2]]
        own, first = (
            self.pulses.get(dataset),
            self.pulses[lead if lead in alike else alike[0]] if alike else None,
        )
        if own and first and abs(own.position - first.position) > 1:
            return own.zero_bin
        return first.zero_bin if first else None

    def wide_channel(self) -> str | None:
        """The dataset whose overlap is complete much earlier than that of the others."""
        shares = {}
        for dataset, segments in self._segments.items():
            start = self.zero_bin(dataset) or 0
            near = self._means[dataset][start + round(_NEAR_M / self._widths_m[dataset]) :][:3].mean()
            far = segments.value[:, round(_OVERLAP_M / _SEGMENT_M) :][:, :2]
            if np.isfinite(far).any() and np.nanmean(far) > 0:
                shares[dataset] = near / np.nanmean(far)
        if len(shares) < 3:
            return None
        *_, second, first = sorted(shares, key=shares.__getitem__)
        return first if shares[first] > _WIDE_FACTOR * max(shares[second], 0) else None

    def smoothest(self, datasets: Sequence[str]) -> str | None:
        """Behind the iodine filter, layers only attenuate. So that channel varies least with range."""
        return self._extreme(datasets, smooth=True)

    def passes_the_pulse(self, dataset: str, others: Sequence[str]) -> bool:
        """Whether it sees as much of the outgoing pulse as the others, unlike a channel behind a filter."""

        def share(name: str) -> float:
            pulse, mean = self.pulses[name], self._means[name]
            sky = mean[pulse.bins.stop + round(_OVERLAP_M / self._widths_m[name]) :][:16].mean()
            return float(mean[pulse.bins].sum() / sky) if sky > 0 else math.inf

        rivals = [share(name) for name in others if name in self.pulses and name != dataset]
        return dataset in self.pulses and share(dataset) > _PULSE_REJECTION * min(rivals, default=0)

    def roughest(self, datasets: Sequence[str]) -> str | None:
        """Air hardly depolarizes, so layers stand out most in the perpendicular channel."""
        return self._extreme(datasets, smooth=False)

    def blind_range_m(self, zero_bins: Mapping[str, int]) -> float | None:
        """Where the outgoing pulse and the ringing after it have ended in all these datasets."""
        ends_m = []
        for dataset in zero_bins.keys() & self.pulses.keys():
            width_m, end = self._widths_m[dataset], self.pulses[dataset].bins.stop
            after = self._means[dataset][end : end + math.ceil(_RINGING_M / width_m)]
            bends = np.diff(after, 2) / max(float(np.median(after)), after.max() / 2)
            # A return that sets in bends the signal too, but not to and fro.
            turns = (bends[:-1] * bends[1:] < 0) & (abs(np.diff(bends)) > 2 * _RINGING_SHARE)
            ringing = np.flatnonzero(turns[:-1] & turns[1:])
            ends_m.append((end + max(ringing + 4, default=0) - zero_bins[dataset]) * width_m)
        return max(ends_m, default=None)

    def clear_air_range_m(self, parallel: str, molecular: str) -> tuple[float, float] | None:
        """Where parallel over molecular, which particles can only raise, is lowest in most stretches."""
        if not {parallel, molecular} <= self._segments.keys():
            return None
        (both, noise), first = self._ratio(parallel, molecular), round(2 * _OVERLAP_M / _SEGMENT_M)
        stop = both.shape[1] * 2 // 3  # further on, an error of the background bends the ratio
        if stop < first + _CLEAR_AIR_SEGMENTS:
            return None
        windows = np.lib.stride_tricks.sliding_window_view
        level = windows(both[:, first:stop], _CLEAR_AIR_SEGMENTS, axis=1).mean(axis=2)
        error = np.sqrt(windows(noise[:, first:stop] ** 2, _CLEAR_AIR_SEGMENTS, axis=1).sum(axis=2))
        error /= _CLEAR_AIR_SEGMENTS
        surely_below = np.where(error < _CLEAR_AIR_PRECISION, level * (1 + 2 * error), np.inf)
        seen = surely_below[np.isfinite(surely_below).any(axis=1)]
        if not seen.size:
            return None
        excess = np.minimum(seen / seen.min(axis=1, keepdims=True), 2.0)  # one cloud must not veto a range
        base = first + int(np.argmin(excess.mean(axis=0)))
        return (base + 1) * _SEGMENT_M, (base + _CLEAR_AIR_SEGMENTS - 1) * _SEGMENT_M

    def _extreme(self, datasets: Sequence[str], *, smooth: bool) -> str | None:
        if len(datasets) < 2 or not {*datasets} <= self._segments.keys():
            return None
        wins = [pair[0 if smooth else 1] for pair in permutations(datasets, 2) if self._is_smoother(*pair)]
        return next((dataset for dataset in datasets if wins.count(dataset) == len(datasets) - 1), None)

    def _is_smoother(self, one: str, other: str) -> bool:
        """By the total variation of the logarithm, over the segments where both have a good signal."""
        count = min(self._segments[name].value.shape[1] for name in (one, other))
        near = round(_OVERLAP_M / _SEGMENT_M)
        value, noise = (
            np.array([getattr(self._segments[name], part)[:, near:count] for name in (one, other)])
            for part in ("value", "noise")
        )
        good = (noise < 1 / _LEAST_SIGNAL_TO_NOISE).all(axis=0)
        steps = abs(np.diff(np.log(np.where(good, value, np.nan))))
        beyond_noise = (steps - 3 * np.hypot(noise[..., 1:], noise[..., :-1])).clip(0)
        variation = np.nansum(beyond_noise, axis=(1, 2))
        return bool(variation[0] < _SMOOTHER * variation[1] and variation[1] > 0.05 * len(self._stretches))

    def _ratio(self, top: str, bottom: str) -> tuple[Floats, Floats]:
        """With its relative noise."""
        one, other = self._segments[top], self._segments[bottom]
        both = slice(min(one.value.shape[1], other.value.shape[1]))
        noise = np.hypot(one.noise[:, both], other.noise[:, both])
        return one.value[:, both] / np.where(np.isfinite(noise), other.value[:, both], np.nan), noise

    def _in_segments(self, dataset: str) -> _Segments:
        channel = Channel(dataset=dataset, zero_bin=self.zero_bin(dataset) or 0)
        bins = max(1, round(_SEGMENT_M / self._widths_m[dataset]))
        values, noises = [], []
        for stretch in self._stretches:
            range_m, signal, _ = correct_channel(stretch, channel)
            clear = molecular_return(range_m, molecular_air(self._altitude_m + range_m, None))
            value = segment_means(signal.value / clear, bins)
            variance = segment_means(signal.variance / clear**2, bins) * signal.correlation_bins / bins
            variance += signal.background_variance * segment_means(1 / clear, bins) ** 2
            values.append(value)
            noises.append(np.where(value > 0, np.sqrt(variance) / np.where(value > 0, value, 1), np.inf))
        return _Segments(np.array(values), np.array(noises))
