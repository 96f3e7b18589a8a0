"""The three steps from a block's signals to its product. Each takes the state and gives a new one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hsrl_processing.flags import BlockQuality
from hsrl_processing.pipeline.state import PipelineState
from hsrl_processing.product import Product, blank_values
from hsrl_processing.retrieval.analysis import Inversion, analyse
from hsrl_processing.retrieval.clear_air import POOLED_BLOCKS, pooled_scale, sample_clear_air
from hsrl_processing.retrieval.elastic import elastic_fallback
from hsrl_processing.retrieval.extinction.method import Neighbour, Solution, extinction_method
from hsrl_processing.retrieval.inversion import normalize
from hsrl_processing.retrieval.overlap.correction import OverlapCorrection, overlap_without_filter
from hsrl_processing.retrieval.quality import describe
from hsrl_processing.settings.processing import Processing
from hsrl_processing.signals import Signals

# Missing values travel as NaN through every formula, and end as flags.
_quietly = np.errstate(divide="ignore", invalid="ignore", over="ignore")


@dataclass(frozen=True, eq=False)
class Pending:
    """A block that waits for its neighbours."""

    signals: Signals
    correction: OverlapCorrection
    analysis: Inversion | None
    """None without a calibrated molecular channel."""
    neighbour: Neighbour


@_quietly
def calibrate(state: PipelineState, signals: Signals) -> PipelineState:
    sample = sample_clear_air(signals)
    return replace(state, clear_air=(*state.clear_air, sample)[-POOLED_BLOCKS:]) if sample else state


@_quietly
def begin(
    state: PipelineState, signals: Signals, method: str, settings: Processing
) -> tuple[PipelineState, Pending]:
    """All that needs no later block."""
    time, running, analysis = signals.time.timestamp(), state.overlap, None
    scale = pooled_scale(state.clear_air, time) if signals.clear_air_range_m else (1.0, 0.0)
    if signals.parallel and signals.molecular and scale:
        normalized = normalize(signals, signals.parallel, signals.molecular, *scale)
        analysis, running = analyse(signals, normalized, method, running, settings)
    elif signals.molecular:
        signals = replace(signals, block_quality=signals.block_quality | BlockQuality.UNCALIBRATED)
    neighbour = (
        extinction_method(settings).lend(analysis) if analysis else Neighbour(int(time // signals.seconds))
    )
    correction = (
        analysis.correction if analysis else overlap_without_filter(signals, method, running, settings)
    )
    if signals.parallel:
        state = replace(state, overlap=running, grid=signals.grid)
    return state, Pending(signals, correction, analysis, neighbour)


@_quietly
def solve(
    blocks: Sequence[Pending], around: Sequence[Neighbour], settings: Processing
) -> list[Solution | None]:
    """The optical properties of `blocks`. `around` holds them and their neighbours, in order of time."""
    inverted = [block.analysis for block in blocks if block.analysis]
    solutions = iter(extinction_method(settings).solve(inverted, around, settings) if inverted else ())
    return [next(solutions) if block.analysis else None for block in blocks]


@_quietly
def finish(
    state: PipelineState, block: Pending, solution: Solution | None, settings: Processing
) -> tuple[PipelineState, Product]:
    signals = block.signals
    found: Mapping[str, Any] = {"block_quality": signals.block_quality}
    if block.analysis and solution:
        found, constant, lidar_ratio = describe(
            signals,
            block.analysis,
            solution.particles,
            solution.overlap_transmission,
            solution.feature,
            settings,
        )
        state = replace(
            state,
            system_constant=constant if constant > 0 else state.system_constant,
            lidar_ratio=lidar_ratio if lidar_ratio > 0 else state.lidar_ratio,
        )
    elif signals.parallel:
        lidar_ratio = state.lidar_ratio if state.lidar_ratio > 0 else settings.assumed_lidar_ratio
        found = elastic_fallback(
            signals, signals.parallel, block.correction, lidar_ratio, state.system_constant, settings
        )
    counts = {name: getattr(signals, name) for name in ("shots", "profiles_used", "profiles_excluded")}
    values = blank_values(signals.range_m.size)
    for name, value in {**found, **counts}.items():
        values[name][...] = np.where(np.isinf(value), np.nan, value)
    product = Product(
        signals.block_id,
        signals.time,
        signals.seconds,
        signals.range_m,
        signals.grid.zenith_deg,
        values,
        signals.provenance,
    )
    return state, product
