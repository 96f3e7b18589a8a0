"""Finding a channel's dataset in each profile, and averaging it over the profiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.averaging import segment_means
from hsrl_processing.errors import ConfigError, RetrievalError
from hsrl_processing.profile import Profile, Trace
from hsrl_processing.settings.instrument import Channel

LEAD_BINS = 8
"""So many bins before the zero bin are kept. The outgoing pulse is a few bins wide, and may come early."""
_NEARLY_FULL_SCALE = 0.95
"""Shots differ by a few percent, so some were over range if their mean comes this close."""
_GREATEST_DEAD_FRACTION = 2 / 3
"""A counter that is dead for more of the time than this is saturated."""


@dataclass(frozen=True, eq=False)
class Average:
    """A dataset's mean over all shots from its zero bin on, in mV or MHz, background included."""

    value: Floats
    """NaN where clipped."""
    clipped: Mask
    one_count: float
    """What one count in one of the shots adds to `value`."""
    dead_time_us: float | None
    """None for an analog dataset."""
    lead: Floats | None
    """The `LEAD_BINS` before the zero bin, NaN where clipped or not recorded. None if bins are merged."""


def matching_traces(profile: Profile, dataset: str) -> list[Trace]:
    """All traces with the identifier `BT0`, or for `BT0#2` the second of them."""
    identifier, _, place = dataset.partition("#")
    found = [trace for trace in profile.traces if trace.id == identifier]
    return found[int(place) - 1 : int(place)] if place else found


def find_trace(profile: Profile, dataset: str, key: str) -> Trace:
    """The one matching trace. `key` says in a message where the channel is configured."""
    found = matching_traces(profile, dataset)
    if len(found) == 1:
        return found[0]
    where = f"the profile of {profile.start:%Y-%m-%d %H:%M:%S} UTC"
    if not found:
        present = ", ".join(trace.id for trace in profile.traces) or "none"
        raise ConfigError(f"{key}: {where} has no dataset {dataset}; it has {present}")
    choices = " or ".join(
        f"{dataset}#{place} ({trace.wavelength_nm:g} nm {trace.polarization}, laser {trace.laser})"
        for place, trace in enumerate(found, 1)
    )
    raise ConfigError(f"{key}: {where} has {len(found)} datasets named {dataset}; expected {choices}")


def bin_width(traces: Sequence[Trace], key: str) -> float:
    """The bin width in m that all `traces` share."""
    owners = {trace.bin_width_m: trace.id for trace in traces}
    if len(owners) > 1:
        widths = " and ".join(f"{width:g} m ({dataset})" for width, dataset in owners.items())
        raise ConfigError(f"{key}: bin widths of {widths} cannot be combined; expected one width")
    return traces[0].bin_width_m


def average_channel(
    profiles: Sequence[Profile], channel: Channel, key: str, width_m: float | None = None
) -> Average:
    """The `average` of a channel's main dataset."""
    traces = [find_trace(profile, channel.dataset, key) for profile in profiles]
    return average(traces, channel.zero_bin, channel.dead_time_ns, key, width_m)


def average(
    traces: Sequence[Trace], zero_bin: int, dead_time_ns: float, key: str, width_m: float | None = None
) -> Average:
    """The mean weighted by shots, over the range that all traces have, in bins of `width_m` or their own.

    Each trace is scaled by its own input range. A count rate m becomes m / (1 - m dead_time), trace by
    trace because that is not linear. A bin that is clipped in any trace is missing: the other traces alone
    would give too low a mean.
    """
    dataset = traces[0].id
    merged = _bins_to_merge(traces, width_m or traces[0].bin_width_m, key)
    traces = [trace for trace in traces if trace.shots > 0]
    if not traces:
        raise RetrievalError(f"{key}: dataset {dataset} holds no shots")
    bins = slice(max(zero_bin - LEAD_BINS, 0), min(trace.sums.size for trace in traces))
    if zero_bin + merged > bins.stop:
        raise ConfigError(f"{key}: zero bin {zero_bin} is beyond the {bins.stop} bins of dataset {dataset}")
    scales, shots = np.array([(trace.scale, trace.shots) for trace in traces]).T
    if not (scales > 0).all():
        raise RetrievalError(f"{key}: dataset {dataset} states no input range, so it has no unit")
    sums, counted = np.array([trace.sums[bins] for trace in traces], np.float64), traces[0].mode == "photon"
    if counted:
        dead = sums * (scales * dead_time_ns * 1e-3 / shots)[:, None]
        clipped = dead.max(axis=0) > _GREATEST_DEAD_FRACTION
        sums /= 1 - np.minimum(dead, _GREATEST_DEAD_FRACTION)
    else:
        clipped = _over_range(traces, bins, sums)
    value = scales / shots.sum() @ sums
    value[clipped] = np.nan
    zero, lead = zero_bin - bins.start, np.full(LEAD_BINS, np.nan)
    one_count = float(scales.max() / shots.sum() / merged)
    mean = Average(value[zero:], clipped[zero:], one_count, dead_time_ns * 1e-3 if counted else None, lead)
    if merged == 1:
        lead[LEAD_BINS - zero :] = value[:zero]
        return mean
    clipped = segment_means(mean.clipped.astype(np.float64), merged) > 0
    return replace(mean, value=segment_means(mean.value, merged), clipped=clipped, lead=None)


def _over_range(traces: Sequence[Trace], bins: slice, sums: Floats) -> Mask:
    """The `bins` that are over range in any of these analog traces, which have these `sums`."""
    clipped = np.zeros(sums.shape[1], dtype=bool)
    for trace, row, peak in zip(traces, sums, sums.max(axis=1).tolist(), strict=True):
        if peak >= (limit := _over_range_sum(trace)):
            clipped |= row >= limit
        if trace.clipped is not None and trace.adc_bits:
            clipped |= trace.clipped[bins]
    return clipped


def _bins_to_merge(traces: Sequence[Trace], width_m: float, key: str) -> int:
    own_m = bin_width(traces, key)
    if not math.isclose(round(width_m / own_m) * own_m, width_m):
        raise ConfigError(
            f"{key}: dataset {traces[0].id} has bins of {own_m:g} m, which do not add up to"
            f" the {width_m:g} m of another dataset; expected a whole multiple"
        )
    return round(width_m / own_m)


def _over_range_sum(trace: Trace) -> float:
    """The sum from which a bin counts as over range, whether or not the recorder has flagged it."""
    full_scale = trace.shots * ((1 << trace.adc_bits) - 1) or math.inf
    return _NEARLY_FULL_SCALE * full_scale if trace.clipped is None else full_scale
