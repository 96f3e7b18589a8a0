"""What an extinction method is given, and what it must give."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.retrieval.extinction.layers import Inversion
from hsrl_processing.retrieval.extinction.normal_equations import NormalEquations
from hsrl_processing.retrieval.inversion import NormalizedSignals, OverlapTransmission
from hsrl_processing.retrieval.particles import ParticleProperties
from hsrl_processing.settings.processing import EXTINCTION_METHODS, Processing


@dataclass(frozen=True, eq=False)
class SignalRow:
    """What a method that smooths the signals in time needs of a neighbouring block."""

    normalized: NormalizedSignals
    overlap: Floats
    """Times the multiple-scattering factor. NaN where extinction cannot be measured."""
    ratio_sigma: Floats
    """The relative systematic error of the scattering ratio."""
    seen_m: tuple[float, float]
    """Where the signal begins and ends."""


@dataclass(frozen=True, eq=False)
class Neighbour:
    """What one block lends to the blocks before and after it. Each method fills in what it needs."""

    number: int
    """The block's place in time, counted in block lengths since 1970."""
    layers: tuple[NormalEquations, ...] = ()
    row: SignalRow | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of a method for one block."""

    particles: ParticleProperties
    """With random errors only. The pipeline adds the systematic ones."""
    overlap_transmission: OverlapTransmission
    """What the backscatter was computed with."""
    feature: Mask


class Reach(NamedTuple):
    """How many blocks on each side of a block a method looks at."""

    earlier: int
    later: int


@dataclass(frozen=True)
class Method:
    """A module that is named in `EXTINCTION_METHODS` holds one of these as `METHOD`."""

    solve: Callable[[Sequence[Inversion], Sequence[Neighbour], Processing], list[Solution]]
    """Gives a solution for each of some blocks. The neighbours include those blocks, in order of time."""
    lend: Callable[[Inversion], Neighbour] = lambda block: Neighbour(block.number)
    """What of a block is kept for its neighbours. By default, nothing."""
    reach: Callable[[Processing], Reach] = lambda _: Reach(0, 0)
    """How many neighbours `solve` is given."""
    pooling_s: Callable[[Processing], float] = lambda _: 0.0
    """Blocks further apart than this share no noise in their extinction. A mean over time needs to know."""
    batch: int = 24
    """Blocks that are solved at a time. More take more memory. With fewer, a method may repeat more work."""


def extinction_method(settings: Processing) -> Method:
    """The method that the site file chooses."""
    method: Method = importlib.import_module(EXTINCTION_METHODS[settings.extinction_method]).METHOD
    return method
