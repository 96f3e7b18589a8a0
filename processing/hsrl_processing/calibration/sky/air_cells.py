"""The free troposphere in cells of a kilometre: as one block sees it, and pooled over the latest blocks.

The haze changes slowly, while the molecular gain may change from block to block. So the shape of the profile
is pooled, which removes its noise, and each block only sets the level.
"""

from dataclasses import dataclass, replace

import numpy as np

from hsrl_processing.arrays import Floats, Indices, Mask, nan_as
from hsrl_processing.averaging import segment_means
from hsrl_processing.errors import ConfigError
from hsrl_processing.signals import Signal, Signals

CELL_M = 1000.0
"""The height of a cell. Over this much, one block shows haze of a few percent through the noise."""
WORST_NOISE = 0.05
"""Relative. A noisier cell says nothing of haze of a few percent."""
THICKEST_HAZE = 0.3
"""A cell whose ln R exceeds the cleanest one's by more than this holds a layer."""
FAINT_HAZE = THICKEST_HAZE / 2
"""A cell with less excess than this surely holds none."""

LEAST_CELLS = 3
"""Fewer do not tell clean air from a layer."""

_LOWEST_CLEAN_ALTITUDE_M = 5000.0
"""Below, a well-mixed layer may be as even as clean air."""
_BIAS_MARGIN = 2.0
"""The sigma of a PMT's tail counts this many times: it has one sign, and behind cloud it passes for haze."""
_HARMLESS_BIAS = 0.005
"""Relative. That much is no more than the errors of the sounding, which the estimate allows for."""
_MEMORY_H = 1.0
"""After a longer time without a view of the free troposphere, its haze is another."""
_LOWEST_M, _HIGHEST_ALTITUDE_M = 2000.0, 14000.0
"""Below, the channels may differ in overlap. Above lies the stratospheric aerosol layer."""
_STRATOSPHERE_M = (18000.0, 22000.0)
"""That layer is densest at these altitudes, which even tropical cirrus hardly reaches."""
_WORST_STRATOSPHERE_NOISE = 0.3
"""Relative, in one block. The logarithm of a noisier ratio is biased, and averaging would not help."""
_CLOUD = 2.0
"""A cell whose ln R exceeds the cleanest one's by this holds cloud, and the cells behind are not used."""
_DRIFT = 0.002
"""The logarithm of any cell changes by this much in one hour."""
_LAYER_DRIFT = 0.5
"""A hazy cell also changes by this share of its excess over the cleanest cell."""
_CHANGED_SIGMAS = 3.5
"""A cell that departs this far from its past has changed, and starts anew."""
_PARTS, _EVENNESS = 6, 0.02
"""A range that is declared clear counts only if this many parts of it agree this well, beyond noise."""


@dataclass(frozen=True, eq=False)
class Logarithms:
    """By cell. NaN is missing."""

    value: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Cells:
    """Means over cells in range. Signals are divided by the return of air."""

    altitude_m: Floats
    backscatter: Floats
    """Of the air."""
    height_dependence: Floats
    """That of a typical filter's ln T_m. Zero if a scan gives T_m."""
    ratio: Logarithms
    """Of the parallel channel over the molecular one: the apparent scattering ratio."""
    bias: Floats
    """The part of that ratio's sigma which comes from the detectors, and does not average down."""
    molecular: Logarithms
    depolarization: Floats
    """Of the volume, less that of air."""
    depolarization_variance: Floats


@dataclass(frozen=True, eq=False)
class AirProfile:
    """The cells, pooled over the latest blocks and brought to the level of the last one."""

    time_s: float
    ratio: Logarithms
    molecular: Logarithms
    """Missing behind a cloud."""
    level_sigma: float
    """Of the level of `ratio`."""


def troposphere(signals: Signals) -> Cells:
    top_m = min(
        (_HIGHEST_ALTITUDE_M - signals.grid.lidar_altitude_m) / signals.grid.cos_zenith, signals.range_m[-1]
    )
    return _cells(
        signals,
        np.unique(np.searchsorted(signals.range_m, np.arange(_LOWEST_M, top_m, CELL_M))),
        _BIAS_MARGIN,
    )


def stratosphere(signals: Signals) -> Logarithms | None:
    """The apparent scattering ratio there, as one cell. None if the signal does not show it."""
    edges = signals.altitude_m.searchsorted(_STRATOSPHERE_M)
    if edges[0] == edges[1] or edges[1] == signals.grid.bins:
        return None
    ratio = _cells(replace(signals, perpendicular=None), edges).ratio
    return ratio if ratio.variance[0] < _WORST_STRATOSPHERE_NOISE**2 else None


def declared_clear(signals: Signals, range_m: tuple[float, float]) -> Cells | None:
    """The range as one cell, or None if its signal is weak or uneven."""
    first = np.searchsorted(signals.range_m, range_m[0])
    stop = np.searchsorted(signals.range_m, range_m[1], "right")
    if first == stop:
        raise ConfigError(
            f"calibration.clear_air_range_m: no bin lies in {range_m[0]:g} to {range_m[1]:g} m; "
            f"the profiles end at {signals.range_m[-1]:g} m"
        )
    whole = _cells(signals, np.array([first, stop]))
    parts = _cells(signals, np.unique(np.linspace(first, stop, _PARTS + 1).astype(np.intp))).ratio
    uneven = (parts.value - whole.ratio.value) ** 2 > _CHANGED_SIGMAS**2 * (parts.variance + _EVENNESS**2)
    return whole if whole.ratio.variance[0] < (2 * WORST_NOISE) ** 2 and not uneven.any() else None


def pooled(past: AirProfile | None, cells: Cells, time_s: float) -> AirProfile | None:
    """`past` with this block's cells. None if the block shows too little clean air to set the level."""
    seen = cells.ratio.variance < WORST_NOISE**2
    excess = cells.ratio.value - cells.ratio.value[seen].min(initial=np.inf)
    faint = seen & (excess < FAINT_HAZE)
    if faint.sum() < LEAST_CELLS or cells.altitude_m[faint].max() < _LOWEST_CLEAN_ALTITUDE_M:
        return None
    ratio = replace(cells.ratio, value=np.where(seen, cells.ratio.value, np.nan))
    below_cloud = seen & np.logical_and.accumulate(excess < _CLOUD)
    molecular = replace(cells.molecular, value=np.where(below_cloud, cells.molecular.value, np.nan))
    if (
        past
        and past.ratio.value.size == seen.size
        and (hours := abs(time_s - past.time_s) / 3600) < _MEMORY_H
    ):
        past_excess = past.ratio.value - np.fmin.reduce(past.ratio.value)
        drift = hours * (_DRIFT**2 + (_LAYER_DRIFT * past_excess) ** 2)
        # A cloud that drifts into the cleanest cell only hides its air, which still bounds the gain.
        covered = (excess > FAINT_HAZE) & (past_excess == 0)
        uncovered = replace(ratio, value=np.where(covered, np.nan, ratio.value))
        if joined := _pool(past.ratio, uncovered, drift, faint & (past_excess < THICKEST_HAZE)):
            losses = _pool(past.molecular, molecular, drift, seen)
            least = np.where(seen & ~covered, cells.bias**2, 0.0)
            variance = np.fmax(joined[0].variance, least) + 0 * joined[0].variance
            return AirProfile(
                time_s,
                replace(joined[0], variance=variance),
                losses[0] if losses else past.molecular,
                joined[1],
            )
    return AirProfile(time_s, ratio, molecular, float(np.sum(1 / ratio.variance[faint]) ** -0.5))


def _pool(past: Logarithms, new: Logarithms, drift: Floats, trusted: Mask) -> tuple[Logarithms, float] | None:
    """Shift `past` to the level of `new` in the `trusted` cells, then take one Kalman step in each cell.

    Also gives the sigma of that level. None if too few cells agree on it.
    """
    expected, step = past.variance + drift, new.value - past.value
    weight = nan_as(1 / (expected + new.variance + 0 * step), 0.0)
    # The level on which most cells agree. A cloud or a layer that has come or gone does not move it.
    agree = (step - step[:, None]) ** 2 < _CHANGED_SIGMAS**2 * (1 / weight + 1 / weight[:, None])
    agree &= trusted & (weight > 0) & (weight[:, None] > 0)
    steady = agree[(agree @ np.sqrt(weight) * trusted).argmax()]
    if steady.sum() < LEAST_CELLS:
        return None
    level = step[steady] @ weight[steady] / weight[steady].sum()
    gain = np.where((step - level) ** 2 * weight < _CHANGED_SIGMAS**2, expected * weight, 1.0)
    hidden = np.isnan(new.value)
    value = np.where(hidden, past.value + level, new.value - (1 - gain) * nan_as(step - level, 0.0))
    return Logarithms(value, np.where(hidden, expected, gain * new.variance)), float(
        weight[steady].sum() ** -0.5
    )


def _cells(signals: Signals, edges: Indices, bias_margin: float = 0.0) -> Cells:
    """Between these bins. The molecular channel is taken without leakage, which clean air does not show."""
    parallel, molecular, crossed = signals.parallel, signals.molecular, signals.perpendicular
    assert parallel and molecular
    counts, top = edges[1:] - edges[:-1], edges[-1] if edges.size else 0

    def mean(values: Floats) -> Floats:
        return np.add.reduceat(values[:top], edges[:-1]) / counts if counts.size else np.empty(0)

    def normalized(signal: Signal, factor: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean, its variance, and the sigma of its bias."""
        noise = mean(signal.variance[:top] * factor * factor) * signal.correlation_bins / counts
        bias = signal.bias[:top] if isinstance(signal.bias, np.ndarray) else signal.bias
        variance = noise + signal.background_variance * mean(factor) ** 2
        return mean(signal.value[:top] * factor), variance, mean(bias * factor)

    over_air = 1 / signals.molecular_return[:top]
    x, x_variance, x_bias = normalized(parallel, over_air)
    m, m_variance, m_bias = normalized(molecular, over_air / signals.molecular_transmittance[:top])
    s, s_variance, _ = normalized(crossed, over_air) if crossed else (x * np.nan, x * np.nan, None)
    if crossed and counts.size and (part := counts.min() // _PARTS):
        # The edge of a dust layer or a cirrus in a cell would outweigh all its clean air.
        bins = edges[:-1, None] + np.arange(_PARTS * part)
        parts = segment_means((crossed.value[:top] * over_air)[bins], part)
        s, s_variance = np.median(parts, axis=1), np.pi / 2 * s_variance
    bias = bias_margin * np.hypot(x_bias / x, m_bias / m)
    bias = np.maximum(bias - _HARMLESS_BIAS, 0.0)
    sound = (x > 0) & (m > 0)
    return Cells(
        altitude_m=mean(signals.altitude_m),
        backscatter=mean(signals.air.backscatter),
        height_dependence=np.zeros(counts.size)
        if signals.height_dependence is None
        else mean(signals.height_dependence),
        ratio=Logarithms(
            np.log(x / m), np.where(sound, x_variance / x**2 + m_variance / m**2 + bias**2, np.nan)
        ),
        bias=bias,
        molecular=Logarithms(np.log(m), m_variance / m**2),
        depolarization=s / x - signals.air.depolarization,
        depolarization_variance=s_variance / x**2,
    )
