"""The channels in units of a clear, molecular sky, and what follows from them bin by bin."""

from dataclasses import dataclass

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.flags import BlockQuality
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.signals import Signal, Signals
from hsrl_processing.windows import adaptive_ratio, runs, window_sum

_ENVELOPE_WIDTHS_M = (1500, 500, 150, 50, 20, 0)
_MISFIT_SIGMA = 3.5
SMOOTHING_WIDTHS_M = (0, 20, 60, 180, 540)
_DIRECT_PRECISION = 0.01
_VISIBLE_WIDTHS_M = (30, 240, 1500)
_VISIBLE_SIGMA = 5.0
_OFFSET_WIDTH_M = 450
_ABOVE_HAZE_M, _FAINT_RATIO = 8000.0, 2.0
_FAINTEST_NEAR_RANGE = 1e-3
_DENSITY_SLOPE = 8e-6
"""The change of ln b_m per metre that an error of 2 K/km in the lapse rate makes."""
_FILTER_SLOPE = 2e-5
"""The change of ln T_m per metre that is usual for an iodine filter, as the air gets colder."""


@dataclass(frozen=True, eq=False)
class NormalizedSignals:
    """Signals over b_m exp(-2 tau_m) / r^2, the return of air alone.

    With the overlap_transmission E = C O(r) exp(-2 tau_particles) and the scattering ratio R,

        molecular = E        parallel + perpendicular = E R

    Without a perpendicular channel that one is zero and `parallel` is the whole return.
    """

    grid: RangeGrid
    air_backscatter: Floats
    parallel: Floats
    parallel_variance: Floats
    perpendicular: Floats
    perpendicular_variance: Floats
    molecular: Floats
    molecular_variance: Floats
    molecular_unit: Floats
    """The molecular channel's signal where `molecular` is 1."""
    background_sigma: float
    """Of the background that was subtracted from the molecular channel."""
    shot_noise: float
    correlation_bins: float
    polarized: bool
    air_depolarization: float
    calibration_sigma: float
    """Relative, of the scale of `molecular`."""
    drift_sigma: Floats
    """Relative, of that scale away from the range at which it was calibrated."""
    false_extinction: float
    """The sigma in 1/m of what errors in the molecular atmosphere and the filter pass off as extinction."""

    @property
    def total(self) -> Floats:
        return self.parallel + self.perpendicular

    @property
    def total_variance(self) -> Floats:
        return self.parallel_variance + self.perpendicular_variance


@dataclass(frozen=True, eq=False)
class OverlapTransmission:
    """An estimate of E = C O(r) exp(-2 tau_particles), missing where there is no molecular signal."""

    value: Floats
    relative_variance: Floats


def normalize(
    signals: Signals, parallel: Signal, molecular: Signal, scale: float = 1.0, scale_sigma: float = 0.0
) -> NormalizedSignals:
    """Take the particles' leakage out of the molecular channel: b_m = (M - T_a P) / (T_m - T_a).

    `scale` is a factor on the molecular channel's gain, and `scale_sigma` its relative uncertainty.
    """
    air, crossed, leak = signals.molecular_return, signals.perpendicular, signals.aerosol_transmittance
    depolarization = signals.air.depolarization if crossed else 0.0
    unit = scale * (signals.molecular_transmittance - leak) * air / (1 + depolarization)
    leaked = scale * leak * parallel.value
    guessed = signals.block_quality & (BlockQuality.STANDARD_ATMOSPHERE | BlockQuality.OLD_SOUNDING)
    unscanned = signals.clear_air_range_m and not np.ptp(signals.molecular_transmittance)
    filter_slope, reference_m = _FILTER_SLOPE * bool(unscanned), np.mean(signals.clear_air_range_m or 0)
    cos_zenith = signals.grid.cos_zenith
    return NormalizedSignals(
        grid=signals.grid,
        air_backscatter=signals.air.backscatter,
        parallel=parallel.value / air,
        parallel_variance=parallel.variance / air**2,
        perpendicular=crossed.value / air if crossed else np.zeros_like(air),
        perpendicular_variance=crossed.variance / air**2 if crossed else np.zeros_like(air),
        molecular=(molecular.value - leaked) / unit,
        molecular_variance=(molecular.variance + (scale * leak) ** 2 * parallel.variance) / unit**2,
        molecular_unit=unit,
        background_sigma=float(np.sqrt(molecular.background_variance)),
        shot_noise=molecular.shot_noise,
        correlation_bins=max(parallel.correlation_bins, molecular.correlation_bins),
        polarized=crossed is not None,
        air_depolarization=depolarization,
        calibration_sigma=scale_sigma,
        drift_sigma=filter_slope * cos_zenith * np.abs(signals.range_m - reference_m),
        false_extinction=float(np.hypot(_DENSITY_SLOPE * bool(guessed), filter_slope) * cos_zenith / 2),
    )


def visible(normalized: NormalizedSignals, blind_m: float) -> Mask:
    """Where the molecular signal stands out of its noise, up to the first range at which it is lost.

    The windows reach upward only, so that the air below an opaque cloud says nothing of the air above.
    """
    measured = np.isfinite(normalized.molecular + normalized.molecular_variance) & (
        normalized.grid.range_m >= blind_m
    )
    # Until the beam enters the field of view there is only pick-up, however far it stands out.
    assured = np.where(
        measured, normalized.molecular - _VISIBLE_SIGMA * np.sqrt(normalized.molecular_variance), 0
    )
    measured &= np.logical_or.accumulate(assured >= _FAINTEST_NEAR_RANGE * assured.max())
    unit, size = normalized.molecular_unit, measured.size
    terms = np.where(measured, [normalized.molecular * unit, normalized.molecular_variance * unit**2], 0.0)
    beyond = terms[:, ::-1].cumsum(axis=1)[:, ::-1]
    strong = np.zeros(size, bool)
    for bins in map(normalized.grid.odd_bins, _VISIBLE_WIDTHS_M):
        # The last bins borrow the last whole window.
        start = np.minimum(np.arange(size), max(size - bins - 1, 0))
        signal, variance = beyond[:, start] - beyond[:, np.minimum(start + bins, size - 1)]
        noise = variance * normalized.correlation_bins + (bins * normalized.background_sigma) ** 2
        strong |= signal > _VISIBLE_SIGMA * np.sqrt(noise)
    lost = np.logical_or.accumulate(strong) & ~strong & measured
    return np.asarray(strong & measured & ~np.logical_or.accumulate(lost))


def smoothed_overlap_transmission(normalized: NormalizedSignals, seen: Mask) -> OverlapTransmission:
    """The molecular signal, smoothed as little as its noise allows. It assumes nothing."""
    value, variance = adaptive_ratio(
        (np.where(seen, normalized.molecular, np.nan), normalized.molecular_variance),
        (np.ones(seen.size), np.zeros(seen.size)),
        map(normalized.grid.odd_bins, SMOOTHING_WIDTHS_M),
        _DIRECT_PRECISION,
        normalized.correlation_bins,
    )
    value[~(value > 4 * np.sqrt(variance))] = np.nan
    return OverlapTransmission(value, variance / value**2)


def fitted_overlap_transmission(
    normalized: NormalizedSignals, shape: Floats, direct: OverlapTransmission
) -> OverlapTransmission:
    """Scale a modelled `shape` of E to the molecular signal; `direct` serves where it is missing.

    The scale is a mean over 1.5 km. Narrower windows then correct the model only where it misses the signal
    significantly, so a wrong overlap or lidar ratio cannot bias the backscatter by more than the noise hides.
    """
    value, relative_variance = direct.value.copy(), direct.relative_variance.copy()
    for run in runs(
        np.isfinite(shape + normalized.total + normalized.molecular + normalized.molecular_variance)
    ):
        signal, weight = normalized.molecular[run], 1 / normalized.molecular_variance[run]
        model = shape[run] * max(np.sum(weight * shape[run] * signal) / np.sum(weight * shape[run] ** 2), 0)
        uncertain = np.zeros(model.size)
        for step, bins in enumerate(map(normalized.grid.odd_bins, _ENVELOPE_WIDTHS_M)):
            information = window_sum(weight * model**2, bins)
            misfit = window_sum(weight * model * signal, bins) / information - 1
            variance = min(normalized.correlation_bins, bins) / information
            share = np.fmax(1 - _MISFIT_SIGMA**2 * variance / misfit**2, 0) if step else 1.0
            model = model * np.maximum(1 + share * misfit, 0.1)
            uncertain = np.maximum(uncertain, share * variance)
        background = normalized.background_sigma / (normalized.molecular_unit[run] * model)
        value[run], relative_variance[run] = model, uncertain + background**2
    return OverlapTransmission(value, relative_variance)


def scattering_ratio(
    normalized: NormalizedSignals, overlap_transmission: OverlapTransmission
) -> tuple[Floats, Floats, Floats]:
    """R = (b_m + b_a) / b_m, the variance of its noise, and the variance that neighbouring bins share."""
    ratio = normalized.total / overlap_transmission.value
    shared = overlap_transmission.relative_variance + normalized.calibration_sigma**2
    return (
        ratio,
        normalized.total_variance / overlap_transmission.value**2,
        shared * np.maximum(ratio, 1) ** 2,
    )


def clear_air_offset(
    normalized: NormalizedSignals, overlap_transmission: OverlapTransmission, feature: Mask
) -> float:
    """How far the scattering ratio misses 1 in the cleanest air, beyond noise: the calibration's error."""
    bins = normalized.grid.odd_bins(_OFFSET_WIDTH_M)
    # Too low a molecular gain makes a faint feature of the whole sky.
    faint = (normalized.grid.range_m > _ABOVE_HAZE_M) & (
        normalized.total < _FAINT_RATIO * overlap_transmission.value
    )
    clear = (~feature | faint) & np.isfinite(
        overlap_transmission.value + normalized.total + normalized.molecular
    )
    variance = (normalized.total_variance + normalized.molecular_variance) / overlap_transmission.value**2
    terms = np.where(
        clear, [(normalized.total - normalized.molecular) / overlap_transmission.value, variance], np.nan
    )
    offset, variance = terms[:, : clear.size // bins * bins].reshape(2, -1, bins).mean(axis=2)
    variance *= normalized.correlation_bins / bins
    if np.isnan(offset).all():
        return 0.0
    cleanest = np.nanargmin(offset + _VISIBLE_SIGMA * np.sqrt(variance))
    excess = max(offset[cleanest] ** 2 - variance[cleanest], 0)
    # Any part of a surplus may be faint aerosol, whereas a deficit can only be the calibration's.
    return float(np.sqrt(excess / 3 if offset[cleanest] > 0 else excess))
