"""The joint retrieval."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsrl_processing.retrieval.analysis import Inversion, modelled_overlap_transmission
from hsrl_processing.retrieval.extinction.method import Method, Neighbour, Reach, Solution
from hsrl_processing.retrieval.extinction.normal_equations import LIDAR_RATIO_SPREAD, transmission_variance
from hsrl_processing.retrieval.extinction.pooling import Neighbours, pooled_lidar_ratio
from hsrl_processing.retrieval.particles import from_lidar_ratio
from hsrl_processing.settings.processing import Processing

_BACKSCATTER_PRECISION = 0.01
_MOST_BLOCKS = Reach(earlier=120, later=60)


def _reach(settings: Processing) -> Reach:
    blocks = int(settings.joint.window_s / settings.block_seconds)
    return Reach(min(blocks, _MOST_BLOCKS.earlier), min(blocks, _MOST_BLOCKS.later))


def _lend(block: Inversion) -> Neighbour:
    return Neighbour(block.number, layers=tuple(layer.equations for layer in block.layers))


def _solve(
    blocks: Sequence[Inversion], neighbours: Sequence[Neighbour], settings: Processing
) -> list[Solution]:
    layers, reach = {neighbour.number: neighbour.layers for neighbour in neighbours}, _reach(settings)
    return [
        _solve_block(
            block,
            [layers.get(block.number - 1 - step, ()) for step in range(reach.earlier)],
            [layers.get(block.number + 1 + step, ()) for step in range(reach.later)],
            settings.joint.precision,
        )
        for block in blocks
    ]


def _solve_block(block: Inversion, earlier: Neighbours, later: Neighbours, precision: float) -> Solution:
    """The joint retrieval's result, with E and the features that it rests on."""
    normalized = block.normalized
    ratio, sigma = np.full((2, normalized.grid.range_m.size), np.nan)
    solutions, unsure = [], np.zeros(ratio.size)
    for layer in block.layers:
        mean, covariance = pooled_lidar_ratio(layer.equations, earlier, later, precision)
        solutions.append(mean)
        unsure[layer.bins] = transmission_variance(layer, mean, covariance)
        ratio[layer.bins] = layer.basis @ mean
        sigma[layer.bins] = np.sqrt(np.sum(layer.basis @ covariance * layer.basis, axis=1))
    # What is left here would be the prior's value and not the sky's.
    unsupported = ~((ratio > 0) & (sigma < np.clip(ratio / 2, 5, LIDAR_RATIO_SPREAD * 2 / 3)))
    ratio[unsupported] = sigma[unsupported] = np.nan
    overlap_transmission = modelled_overlap_transmission(
        normalized, block.correction, block.seen, block.direct, block.layers, solutions
    )
    # However unsure the fit, E cannot stray further than the molecular signal itself allows.
    unsure = np.fmin(unsure, block.direct.relative_variance)
    overlap_transmission = replace(
        overlap_transmission, relative_variance=overlap_transmission.relative_variance + unsure
    )
    particles = from_lidar_ratio(
        normalized, overlap_transmission, block.feature, ratio, sigma, _BACKSCATTER_PRECISION
    )
    return Solution(particles, overlap_transmission, block.feature)


METHOD = Method(_solve, _lend, _reach)
