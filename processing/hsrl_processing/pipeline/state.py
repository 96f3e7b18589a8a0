"""What the pipeline carries from block to block."""

from dataclasses import dataclass

import numpy as np

from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.retrieval.clear_air import ClearAirSample
from hsrl_processing.retrieval.extinction.method import Neighbour
from hsrl_processing.retrieval.overlap.running import OverlapEstimate


@dataclass(frozen=True, eq=False)
class PipelineState:
    grid: RangeGrid | None = None
    """Of the last block with data."""
    clear_air: tuple[ClearAirSample, ...] = ()
    overlap: OverlapEstimate | None = None
    system_constant: float = np.nan
    """The last good value, for the elastic fallback."""
    lidar_ratio: float = np.nan
    """The last good value of aerosol, in sr, for the elastic fallback."""
    neighbours: tuple[Neighbour, ...] = ()
    """The latest blocks, oldest first."""
