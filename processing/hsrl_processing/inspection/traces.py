"""Raw traces in mV or MHz, as an operator looks at them to align the beam and to set the detectors.

Nothing is corrected, and no calibration is needed. A site file only adds the channels' names and zero bins.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.errors import HsrlError
from hsrl_processing.physics.atmosphere import molecular_air, molecular_return
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.preprocessing.background import fit_background
from hsrl_processing.preprocessing.datasets import average
from hsrl_processing.profile import Profile, Trace
from hsrl_processing.settings import ScienceSettings

LEVEL_RANGE_M = (2000.0, 3000.0)
"""Where a channel's level is taken: beyond the overlap of most lidars, and near enough to be strong."""
REFERENCE_RANGE_M = (4000.0, 6000.0)
"""Where the molecular return is matched to a trace by default: usually above the boundary layer."""
CLOSE_UP_BINS = 100
"""The close-up reaches this far beyond the zero bin."""

_REFERENCE_PARTS = 15
"""Few enough that each part of the default range holds photons in a single profile."""
_LEVELS_PER_FILE_UNIT = 63 / 25
"""Licel files state the discriminator in mV, and its level 63 is 25 mV."""


@dataclass(frozen=True)
class _Use:
    """What the site file says of a dataset."""

    channel: str | None = None
    zero_bin: int = 0
    dead_time_ns: float = 0.0


@dataclass(frozen=True, eq=False)
class RawSignal:
    """The mean of one dataset over all shots, with every recorded bin and with its background."""

    dataset: str
    """`BT0`, or `BT0#2` for the second dataset of that name."""
    channel: str | None
    """The site file's name for it. The photon counts of a glued channel are `<channel>_photon`."""
    trace: Trace
    """The latest trace, which has the recorder's settings."""
    shots: int
    zero_bin: int
    value: Floats
    clipped: Mask
    background: float
    """NaN if the far range is clipped."""
    molecular: Floats
    """The shape of the return from the standard atmosphere without particles. NaN before the zero bin."""

    @property
    def unit(self) -> Literal["mV", "MHz"]:
        return "mV" if self.trace.mode == "analog" else "MHz"

    @property
    def range_m(self) -> Floats:
        """Of each bin's centre. It is negative before the zero bin."""
        width_m = self.trace.bin_width_m
        return RangeGrid(self.value.size, width_m).range_m - self.zero_bin * width_m

    @property
    def voltage_v(self) -> float | None:
        """None where the recorder does not know the PMT's voltage."""
        return self.trace.pmt_voltage_v or None

    @property
    def discriminator(self) -> int | None:
        """The photon counter's level, from 0 to 63."""
        return round(self.trace.discriminator * _LEVELS_PER_FILE_UNIT) if self.unit == "MHz" else None

    @property
    def level(self) -> float:
        """The mean above the background over LEVEL_RANGE_M. NaN if any of that is clipped."""
        inside = self._inside(LEVEL_RANGE_M)
        if not inside.any() or self.clipped[inside].any():
            return np.nan
        return float(self.value[inside].mean() - self.background)

    def matched_molecular(self, reference_m: tuple[float, float]) -> Floats:
        """The molecular return, scaled to the trace over the given range. NaN if there is no signal there.

        The scale is a median over parts of the range, so that a layer in some of them does not lift it.
        """
        inside = np.flatnonzero(self._inside(reference_m) & ~self.clipped & np.isfinite(self.molecular))
        parts = np.array_split(inside, min(inside.size, _REFERENCE_PARTS)) if inside.size else []
        ratios = [(self.value[part] - self.background).sum() / self.molecular[part].sum() for part in parts]
        factor = float(np.median(ratios)) if ratios else np.nan
        return self.molecular * (factor if factor > 0 else np.nan)

    def _inside(self, window_m: tuple[float, float]) -> Mask:
        range_m = self.range_m
        return (range_m >= window_m[0]) & (range_m <= window_m[1])


def recorder_setup(profile: Profile) -> tuple[object, ...]:
    """Equal for profiles that can be averaged: those with the same datasets, bins and detector settings."""
    return tuple(
        (t.id, t.mode, t.sums.size, t.bin_width_m, t.scale, t.discriminator, round(t.pmt_voltage_v, -1))
        for t in profile.traces
    )


def raw_signals(
    profiles: Sequence[Profile], settings: ScienceSettings | None = None, altitude_m: float = 0.0
) -> list[RawSignal]:
    """One for each dataset that has shots and a unit. The profiles must share their `recorder_setup`.

    `altitude_m` is the lidar's, and is used only without `settings`.
    """
    uses = _uses(settings) if settings else {}
    zenith_deg = settings.site.zenith_deg if settings else None
    if zenith_deg is None:
        zenith_deg = profiles[-1].zenith_deg
    if settings:
        altitude_m = settings.site.altitude_m
    background_range_m = settings.calibration.background_range_m if settings else None
    signals, seen = [], Counter[str]()
    for recorded in zip(*(profile.traces for profile in profiles), strict=True):
        trace = recorded[-1]
        seen[trace.id] += 1
        dataset = trace.id if seen[trace.id] == 1 else f"{trace.id}#{seen[trace.id]}"
        use, shots = uses.get(dataset, _Use()), sum(each.shots for each in recorded)
        if not (shots > 0 and trace.scale > 0 and trace.sums.size):
            continue
        value = np.sum([each.sums * each.scale for each in recorded if each.shots], axis=0) / shots
        clipped = average(recorded, 0, use.dead_time_ns, dataset).clipped
        lit = slice(use.zero_bin, None)
        molecular = np.full(value.size, np.nan)
        molecular[lit] = _molecular(RangeGrid(value[lit].size, trace.bin_width_m, zenith_deg, altitude_m))
        unclipped = np.where(clipped, np.nan, value)[lit]
        background = _background(unclipped, molecular[lit], trace, background_range_m)
        signals.append(
            RawSignal(dataset, use.channel, trace, shots, use.zero_bin, value, clipped, background, molecular)
        )
    return signals


def _uses(settings: ScienceSettings) -> dict[str, _Use]:
    uses = {}
    for name, channel in settings.channels:
        if channel is None:
            continue
        uses[channel.dataset.removesuffix("#1")] = _Use(name, channel.zero_bin, channel.dead_time_ns)
        if channel.photon_dataset:
            zero_bin = channel.zero_bin if channel.photon_zero_bin is None else channel.photon_zero_bin
            use = _Use(f"{name}_photon", zero_bin, channel.dead_time_ns)
            uses[channel.photon_dataset.removesuffix("#1")] = use
    return uses


@lru_cache(maxsize=16)
def _molecular(grid: RangeGrid) -> Floats:
    return molecular_return(grid.range_m, molecular_air(grid.altitude_m, None))


def _background(
    value: Floats, molecular: Floats, trace: Trace, window_m: tuple[float, float] | None
) -> float:
    """By the pipeline's fit, with one noise level for all bins so that it is quick."""
    steps = np.diff(value[value.size // 2 :])
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return np.nan
    one_count = trace.scale / max(trace.shots, 1)
    variance = np.full(value.size, max(np.mean(steps**2) / 2, one_count**2 / steps.size))
    range_m = RangeGrid(value.size, trace.bin_width_m).range_m
    try:
        return fit_background(value, variance, range_m, molecular, window_m).value
    except HsrlError:  # too few bins; the trace is still worth seeing
        return np.nan
