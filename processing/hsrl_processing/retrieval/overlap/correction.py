"""Which overlap a block is corrected with, and from what range its extinction is a measurement."""

from dataclasses import dataclass, replace

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.retrieval.features import dense_cloud, overrun_by_cloud
from hsrl_processing.retrieval.inversion import (
    NormalizedSignals,
    OverlapTransmission,
    normalize,
    scattering_ratio,
)
from hsrl_processing.retrieval.overlap.dual_fov import dual_fov_estimate
from hsrl_processing.retrieval.overlap.iterative import iterative_estimate
from hsrl_processing.retrieval.overlap.running import OverlapEstimate, disagreement, follow_overlap
from hsrl_processing.settings.processing import Processing
from hsrl_processing.signals import Signals
from hsrl_processing.station import Station

_PRESUMED_FULL_M = 1500.0
"""While nothing is known of the overlap, extinction starts here."""
_LEAST_OVERLAP = 0.02


@dataclass(frozen=True, eq=False)
class OverlapCorrection:
    overlap: Floats
    """NaN where it is unknown."""
    overlap_sigma: Floats
    divisor: Floats
    """What the molecular signal is divided by for extinction. NaN where that cannot be measured."""
    noise: Floats
    """The relative variance of `divisor`, independent from bin to bin."""
    zone_sigma: Floats
    """The relative error of `divisor` that the bins share."""
    known: bool = True
    lidar_ratio: float = np.nan
    """What the iterative method assumed for the overlap zone."""
    lidar_ratio_sigma: float = np.nan
    disagreement: float = np.nan


def overlap_method(processing: Processing, station: Station) -> str:
    """The method in force."""
    if processing.overlap_method != "auto":
        return processing.overlap_method
    return "dual_fov" if station.settings.channels.wide_fov else "file" if station.overlap else "iterative"


def remembered_overlap(
    signals: Signals, method: str, running: OverlapEstimate | None, settings: Processing
) -> OverlapCorrection:
    """The correction without this block's help: from the file, the running estimate, or none."""
    range_m = signals.range_m
    zeros, low = np.zeros(range_m.size), range_m < settings.lowest_range_m
    if method == "file" and signals.overlap is not None:
        value = np.where(signals.overlap > _LEAST_OVERLAP, signals.overlap, np.nan)
        return OverlapCorrection(value, zeros + np.nan, np.where(low, np.nan, value), zeros, zeros)
    if method == "none":
        low |= range_m < (settings.full_overlap_m or 0)
        return OverlapCorrection(zeros + 1, zeros + np.nan, np.where(low, np.nan, 1.0), zeros, zeros)
    if running is None:
        value = np.where(low | (range_m < (settings.full_overlap_m or _PRESUMED_FULL_M)), np.nan, 1.0)
        return OverlapCorrection(value, zeros + np.nan, value, zeros, zeros, known=False)
    value, sigma = running.on(range_m, signals.time.timestamp())
    value[low] = sigma[low] = np.nan
    assumed = np.isfinite(running.lidar_ratio) & (range_m < running.full_m)
    return OverlapCorrection(
        value,
        sigma,
        np.where(assumed, np.nan, value),
        zeros,
        sigma / value,
        lidar_ratio=running.lidar_ratio,
        lidar_ratio_sigma=running.lidar_ratio_sigma,
    )


def overlap_without_filter(
    signals: Signals, method: str, running: OverlapEstimate | None, settings: Processing
) -> OverlapCorrection:
    """For the elastic fallback. Until there is a running estimate, the wide channel gives a makeshift."""
    if running is None and method == "dual_fov" and signals.parallel:
        normalized = normalize(signals, signals.parallel, signals.parallel)  # `molecular` is not read
        cloud = overrun_by_cloud(signals, settings.lowest_range_m)
        own = _dual_fov(signals, normalized, float(signals.range_m[cloud].min(initial=np.inf)), settings)
        running = own[0] if own else None
    return remembered_overlap(signals, method, running, settings)


def measure_overlap(
    signals: Signals,
    normalized: NormalizedSignals,
    overlap_transmission: OverlapTransmission,
    method: str,
    running: OverlapEstimate | None,
    settings: Processing,
) -> tuple[OverlapCorrection, OverlapEstimate | None]:
    """The block's correction and the new running estimate, which low cloud or fog leaves as it was."""
    if method not in ("dual_fov", "iterative"):
        return remembered_overlap(signals, method, running, settings), running
    time = signals.time.timestamp()
    ratio, noise, shared = scattering_ratio(normalized, overlap_transmission)
    assured = ratio - settings.features.threshold_sigma * np.sqrt(noise + shared)
    air = signals.air
    cloud = dense_cloud(assured, (assured - 1) * air.backscatter, air.temperature_k, settings.features)
    cloud |= overrun_by_cloud(signals, settings.lowest_range_m)
    clear_to_m = float(signals.range_m[cloud].min(initial=np.inf))
    iterated = iterative_estimate(normalized, (ratio - 1) * air.backscatter, clear_to_m, time, settings)
    if method == "iterative":
        running = follow_overlap(running, iterated) if iterated else running
        return remembered_overlap(signals, method, running, settings), running

    own = _dual_fov(signals, normalized, clear_to_m, settings)
    if not own:
        return remembered_overlap(signals, method, running, settings), running
    estimate, by_bin, variance = own
    running = follow_overlap(running, estimate)
    smooth = remembered_overlap(signals, method, running, settings)
    # The running estimate lags and its errors are smooth, so they would pass for extinction. The block's own
    # ratio has neither fault, and the fit can weigh its white noise.
    zone = (signals.range_m < estimate.full_m) & np.isfinite(smooth.overlap)
    correction = replace(
        smooth,
        divisor=np.where(zone, by_bin, np.where(np.isfinite(smooth.overlap), 1.0, np.nan)),
        noise=np.where(zone, variance, 0.0),
        zone_sigma=np.where(zone, estimate.plateau_sigma, 0.0),
        disagreement=disagreement(estimate, iterated) if iterated else np.nan,
    )
    return correction, running


def _dual_fov(
    signals: Signals, normalized: NormalizedSignals, clear_to_m: float, settings: Processing
) -> tuple[OverlapEstimate, Floats, Floats] | None:
    if signals.wide_fov is None:
        return None
    wide, unit, time = signals.wide_fov, signals.molecular_return, signals.time.timestamp()
    return dual_fov_estimate(
        normalized, wide.value / unit, wide.variance / unit**2, clear_to_m, time, settings
    )
