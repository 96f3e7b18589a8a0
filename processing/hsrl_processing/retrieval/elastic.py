"""The fallback while the iodine filter cannot be trusted: Fernald backscatter and cloud base."""

from typing import Any

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.errors import RetrievalError
from hsrl_processing.flags import BlockQuality, Quality
from hsrl_processing.physics.atmosphere import ZERO_CELSIUS_K
from hsrl_processing.retrieval.classification import DROPLET_LIDAR_RATIO
from hsrl_processing.retrieval.column import cloud_base_altitude
from hsrl_processing.retrieval.features import dense_cloud, detect, overrun_by_cloud
from hsrl_processing.retrieval.fernald import FernaldSolution, fernald, find_reference
from hsrl_processing.retrieval.inversion import ScatteringRatio
from hsrl_processing.retrieval.overlap.correction import OverlapCorrection
from hsrl_processing.retrieval.results import Values, clipped_bins
from hsrl_processing.settings.processing import Processing
from hsrl_processing.signals import Signal, Signals
from hsrl_processing.windows import runs, window_sum

_SIGNIFICANT = 5.0
"""In sigmas. Noise alone does not reach it in a day of profiles."""
_WORST_AMPLIFICATION = 2.5
"""A forward solution that magnifies errors by more than this is on its way to diverging."""
_MEAN_M = 150.0
"""The window in which a weak signal is judged."""
_SEARCH_M = (2000.0, 15000.0)
"""Where clear air is sought: above the boundary layer and below the stratospheric aerosol."""
_CIRRUS_BELOW_C = -20.0
"""In warmer air, only the lidar ratio could tell thin ice from dust."""
_RATIO_SIGMA = 0.1
"""What a wrong lidar ratio below may do to the scattering ratio."""
_START_BINS, _START_STEPS = 5, 3
"""A forward solution starts from the mean of these bins. Their own attenuation is found in these steps."""


def elastic_fallback(
    signals: Signals,
    parallel: Signal,
    correction: OverlapCorrection,
    lidar_ratio: float,
    constant: float,
    settings: Processing,
) -> Values:
    """What the combined channel tells alone, given the last good `lidar_ratio` and system `constant`."""
    range_m, air = signals.range_m, signals.air
    channels = [channel for channel in (parallel, signals.perpendicular) if channel]
    unit = signals.molecular_return * correction.overlap
    total = np.sum([channel.value for channel in channels], axis=0) / unit
    variance = np.sum([channel.variance for channel in channels], axis=0) / unit**2
    bins, known = signals.grid.odd_bins(_MEAN_M), np.isfinite(total + variance)
    mean, spread, count = window_sum(np.where(known, [total, variance, np.ones(total.size)], 0.0), bins)
    strong = mean > _SIGNIFICANT * np.sqrt(spread * parallel.correlation_bins)
    seen = known & np.logical_or.accumulate(strong[::-1])[::-1]

    # The signal over its lowest value so far, or over the constant, never exceeds the scattering ratio by
    # more than the attenuation in between. That finds a cloud even if there is no clear air to start from.
    floor = np.fmin(np.fmin.accumulate(np.where(strong & known, mean / count, np.nan)), constant)
    assured = total - _SIGNIFICANT * np.sqrt(variance)
    if np.isfinite(constant):
        near = parallel.value - _SIGNIFICANT * np.sqrt(parallel.variance)
        assured = np.where(np.isnan(unit), near / signals.molecular_return, assured)
    assured[range_m < settings.blind_range_m] = np.nan
    cloud = _cloud(signals, assured / floor, settings)
    cloud |= overrun_by_cloud(signals, settings.lowest_range_m)

    corrected = np.where(seen, total, np.nan) * signals.molecular_return * range_m**2
    ceiling_m = float(range_m[cloud].min(initial=_SEARCH_M[1]))
    ratios = np.where(np.logical_or.accumulate(cloud), DROPLET_LIDAR_RATIO, lidar_ratio)
    solution = _solve(signals, corrected, total / constant, ratios, ceiling_m)
    backscatter = solution.backscatter if solution else np.full(range_m.size, np.nan)
    diverged = np.zeros(range_m.size, bool)
    if solution:
        diverged = solution.diverged | (solution.amplification > _WORST_AMPLIFICATION)
    ratio = np.where(diverged, np.nan, 1 + backscatter / air.backscatter)
    cloud |= _cloud(signals, ratio * np.fmax(assured, 0) / total, settings)
    # An assumed lidar ratio does not tell what a dense cloud lets through.
    behind = np.logical_or.accumulate(np.logical_or.accumulate(cloud) & ~cloud)
    backscatter[behind | diverged] = np.nan
    cloud |= _cirrus(signals, parallel, ratio, variance * (ratio / total) ** 2, settings)

    flags = signals.block_quality | BlockQuality.ELASTIC_FALLBACK
    if not correction.known:
        flags |= BlockQuality.OVERLAP_UNKNOWN
    if not cloud.any() and not seen.any():
        flags |= BlockQuality.WEAK_SIGNAL
    clipped, too_near = clipped_bins(signals), np.isnan(correction.overlap)
    values: dict[str, Any] = {
        "elastic_backscatter": backscatter,
        "elastic_cloud_base_altitude": cloud_base_altitude(signals, cloud),
        "elastic_lidar_ratio": lidar_ratio,
        "overlap": correction.overlap,
        "overlap_uncertainty": correction.overlap_sigma,
        "quality": Quality.BLOCK_UNUSABLE
        + Quality.CLIPPED * clipped
        + Quality.LOW_SIGNAL * (np.isnan(backscatter) & ~(clipped | behind | diverged | too_near))
        + Quality.ATTENUATED * behind
        + Quality.DIVERGED * (diverged & ~behind)
        + Quality.INCOMPLETE_OVERLAP * too_near
        + Quality.ASSUMED_LIDAR_RATIO * np.isfinite(backscatter),
        "block_quality": flags,
    }
    return values


def _cloud(signals: Signals, ratio: Floats, settings: Processing) -> Mask:
    air = signals.air
    return dense_cloud(ratio, (ratio - 1) * air.backscatter, air.temperature_k, settings.features)


def _cirrus(
    signals: Signals, parallel: Signal, ratio: Floats, variance: Floats, settings: Processing
) -> Mask:
    """Thin ice: a clear excess of the scattering ratio in cold air, that depolarizes as crystals do."""
    limits, celsius = settings.features, signals.air.temperature_k - ZERO_CELSIUS_K
    shared = np.full(ratio.size, _RATIO_SIGMA**2)
    feature = detect(
        ScatteringRatio(ratio, variance, shared),
        np.zeros(ratio.size),
        signals.grid,
        parallel.correlation_bins,
        limits,
    )
    if signals.perpendicular is None:
        return feature & (celsius < limits.freezing_temperature_c)
    crossed = signals.perpendicular.value
    air = (parallel.value + crossed) / ratio
    bins = signals.grid.odd_bins(_MEAN_M)
    crossed, aligned = window_sum(np.where(feature, [crossed, parallel.value - air], 0.0), bins)
    ice = feature & (celsius < _CIRRUS_BELOW_C) & (crossed > limits.cirrus_depolarization * aligned)
    for run in runs(ice):
        ice[run] = run.stop - run.start >= bins
    return np.asarray(ice)


def _solve(
    signals: Signals, corrected: Floats, attenuated_ratio: Floats, lidar_ratio: Floats, ceiling_m: float
) -> FernaldSolution | None:
    """From clear air below the cloud; failing that, forward from the lowest bins by the system constant."""
    range_m, air = signals.range_m, signals.air
    profile = (range_m, corrected, air.backscatter, air.extinction)
    try:
        reference_m = find_reference(*profile, search_m=(_SEARCH_M[0], ceiling_m - _MEAN_M))
        return fernald(*profile, lidar_ratio, reference_m, max_gap_bins=0)
    except RetrievalError:
        usable = np.flatnonzero(np.isfinite(attenuated_ratio + corrected) & (range_m < ceiling_m))[
            :_START_BINS
        ]
    if not usable.size:
        return None
    ratio, molecules = attenuated_ratio[usable].mean(), air.backscatter[usable].mean()
    start = (ratio - 1) * molecules
    for _ in range(_START_STEPS):  # the air below is taken to be like these bins
        start = (ratio * np.exp(min(2 * lidar_ratio[0] * start * range_m[usable].mean(), 1)) - 1) * molecules
    reference_m = (range_m[usable[0]], range_m[usable[-1]])
    try:
        return fernald(*profile, lidar_ratio, reference_m, start, max_gap_bins=0)
    except RetrievalError:
        return None
