"""What the standard and the IIR method share: backscatter and features from smoothed channels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.retrieval.depolarization import particle_depolarization
from hsrl_processing.retrieval.extinction.layers import Inversion
from hsrl_processing.retrieval.extinction.method import Method, Neighbour, Reach, SignalRow, Solution
from hsrl_processing.retrieval.extinction.savitzky_golay import (
    blur_variance,
    smooth,
)
from hsrl_processing.retrieval.features import detect
from hsrl_processing.retrieval.inversion import (
    NormalizedSignals,
    OverlapTransmission,
    ScatteringRatio,
    scattering_ratio,
)
from hsrl_processing.retrieval.particles import ParticleProperties
from hsrl_processing.settings.processing import Processing
from hsrl_processing.windows import window_sum

_SIGNIFICANT_SIGMAS = 3.0
"""A signal or a backscatter counts as present if it is this far above zero."""
_SMEARED_SIGMAS = 4.0
"""Smoothing that raises the backscatter this far has brought in a layer from other blocks."""


@dataclass(frozen=True, eq=False)
class SmoothedBlocks:
    """A run of blocks on one range grid. Arrays are [time, range]."""

    numbers: NDArray[np.int64]
    rows: Sequence[SignalRow]
    smoothed: list[NormalizedSignals]
    overlap_transmissions: list[OverlapTransmission]
    feature: Mask
    backscatter: Floats
    """Of the particles, from the smoothed channels."""
    raw_backscatter: Floats
    raw_backscatter_variance: Floats
    molecular: Floats
    """The molecular channel's signal, not smoothed and without the particles' leakage."""
    molecular_variance: Floats
    clear_sky: Floats
    """What `molecular` would be if particles did not attenuate, but for a constant."""


Retrieval = Callable[[SmoothedBlocks, Processing], list[ParticleProperties]]


def on_smoothed_blocks(retrieve: Retrieval) -> Method:
    """The method that gives `retrieve` each run of neighbouring blocks which share a range grid."""

    def solve(
        blocks: Sequence[Inversion], neighbours: Sequence[Neighbour], settings: Processing
    ) -> list[Solution]:
        wanted, reach = [block.number for block in blocks], _reach(settings)
        near = range(wanted[0] - reach.earlier, wanted[-1] + reach.later + 1)
        rows = {other.number: other.row for other in neighbours if other.row and other.number in near}
        solutions: dict[int, Solution] = {}
        for _, group in groupby(rows, lambda number: _bins(rows[number].normalized.grid)):
            if set(numbers := list(group)) & set(wanted):
                run = _smooth_blocks([rows[number] for number in numbers], numbers, settings)
                for n, particles in enumerate(retrieve(run, settings)):
                    rest = run.overlap_transmissions[n], run.feature[n]
                    solutions[numbers[n]] = Solution(
                        _with_blur(particles, run.rows[n].normalized, *rest), *rest
                    )
        return [solutions[number] for number in wanted]

    return Method(solve, _lend, _reach, lambda settings: settings.standard.profiles * settings.block_seconds)


def _bins(grid: RangeGrid) -> tuple[int, float]:
    return grid.bins, grid.bin_width_m


def _reach(settings: Processing) -> Reach:
    """A window that is shifted inward at the end of the data reaches this far."""
    return Reach(settings.standard.profiles - 1, settings.standard.profiles - 1)


def _lend(block: Inversion) -> Neighbour:
    seen = block.normalized.grid.range_m[block.seen]
    seen_m = (float(seen.min(initial=np.inf)), float(seen.max(initial=0)))
    return Neighbour(
        block.number, row=SignalRow(block.normalized, block.unattenuated, block.systematics.ratio, seen_m)
    )


def _smooth_blocks(rows: Sequence[SignalRow], numbers: Sequence[int], settings: Processing) -> SmoothedBlocks:
    smoothed = _smoothed([row.normalized for row in rows], numbers, settings)
    overlap_transmissions = [
        _overlap_transmission(each, row.seen_m) for each, row in zip(smoothed, rows, strict=True)
    ]
    features, backscatter = [], []
    for row, each, overlap_transmission in zip(rows, smoothed, overlap_transmissions, strict=True):
        ratio = scattering_ratio(each, overlap_transmission)
        # E is smoothed no more than the other channels, so its noise averages down as theirs does.
        ratio = ScatteringRatio(ratio.value, ratio.variance, np.zeros(each.grid.bins))
        features.append(detect(ratio, row.ratio_sigma, each.grid, each.correlation_bins, settings.features))
        backscatter.append((ratio.value - 1) * each.air_backscatter)
    raw, raw_variance = np.stack([_unsmoothed_backscatter(row.normalized) for row in rows], axis=1)
    unit = np.array([row.normalized.molecular_unit for row in rows])
    variance = [row.normalized.molecular_variance * row.normalized.correlation_bins for row in rows]
    return SmoothedBlocks(
        numbers=np.array(numbers),
        rows=rows,
        smoothed=smoothed,
        overlap_transmissions=overlap_transmissions,
        feature=np.array(features)
        & ~_smeared(raw, raw_variance, np.array(backscatter), settings.standard.bins),
        backscatter=np.array(backscatter),
        raw_backscatter=raw,
        raw_backscatter_variance=raw_variance,
        molecular=unit * [row.normalized.molecular for row in rows],
        molecular_variance=unit**2 * variance,
        clear_sky=unit * [row.overlap for row in rows],
    )


def _smeared(raw: Floats, raw_variance: Floats, smoothed: Floats, bins: int) -> Mask:
    """Where the block's own backscatter is surely far below what its neighbours in time have lent it."""
    terms = np.nan_to_num(np.array([raw, raw_variance, smoothed]))
    own, variance, lent = window_sum(terms, bins)
    sigma = np.sqrt(variance)
    return np.asarray((own < _SIGNIFICANT_SIGMAS * sigma) & (lent - own > _SMEARED_SIGMAS * sigma))


def _with_blur(
    particles: ParticleProperties,
    normalized: NormalizedSignals,
    overlap_transmission: OverlapTransmission,
    feature: Mask,
) -> ParticleProperties:
    """Add to the uncertainties what smoothing has changed beyond the noise of the block's own signals."""
    ratio, noise, _ = scattering_ratio(normalized, overlap_transmission)
    blur = blur_variance(ratio, noise, particles.scattering_ratio) * normalized.air_backscatter**2
    raw, sigma = particle_depolarization(normalized, _overlap_transmission(normalized, (0, np.inf)), feature)
    crossed_blur = blur_variance(raw, sigma**2, particles.depolarization.value)
    return replace(
        particles,
        backscatter=particles.backscatter.plus_random(np.sqrt(blur)),
        depolarization=particles.depolarization.plus_random(np.sqrt(crossed_blur)),
    )


def _unsmoothed_backscatter(normalized: NormalizedSignals) -> Floats:
    """Two rows: the particles' backscatter from the block's own signals, and its variance."""
    ratio = scattering_ratio(normalized, _overlap_transmission(normalized, (0, np.inf)))
    return np.array(
        [(ratio.value - 1) * normalized.air_backscatter, ratio.variance * normalized.air_backscatter**2]
    )


def _smoothed(
    blocks: list[NormalizedSignals], numbers: Sequence[int], settings: Processing
) -> list[NormalizedSignals]:
    windows, channels = settings.standard, {}
    for name in ("parallel", "perpendicular", "molecular"):
        value = np.array([getattr(normalized, name) for normalized in blocks])
        variance = np.array([getattr(normalized, f"{name}_variance") for normalized in blocks])
        channels[name], channels[f"{name}_variance"] = smooth(
            value,
            variance * blocks[0].correlation_bins,
            np.array(numbers),
            profiles=windows.profiles,
            bins=windows.bins,
        )
    return [
        replace(
            normalized, correlation_bins=windows.bins, **{name: both[row] for name, both in channels.items()}
        )
        for row, normalized in enumerate(blocks)
    ]


def _overlap_transmission(smoothed: NormalizedSignals, seen_m: tuple[float, float]) -> OverlapTransmission:
    value = np.where(
        smoothed.molecular > _SIGNIFICANT_SIGMAS * np.sqrt(smoothed.molecular_variance),
        smoothed.molecular,
        np.nan,
    )
    value[(smoothed.grid.range_m < seen_m[0]) | (smoothed.grid.range_m > seen_m[1])] = np.nan
    return OverlapTransmission(value, smoothed.molecular_variance / value**2)
