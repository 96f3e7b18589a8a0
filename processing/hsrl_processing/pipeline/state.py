"""What the pipeline carries from block to block."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from hsrl_processing.calibration.sky.learning import SkyState
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.retrieval.extinction.method import Neighbour
from hsrl_processing.retrieval.overlap.running import OverlapEstimate


@dataclass(frozen=True, eq=False)
class PipelineState:
    grid: RangeGrid | None = None
    """Of the last block with data."""
    sky: SkyState = field(default_factory=SkyState)
    overlap: OverlapEstimate | None = None
    system_constant: float = np.nan
    """The last good value, for the elastic fallback."""
    lidar_ratio: float = np.nan
    """The last good value of aerosol, in sr, for the elastic fallback."""
    neighbours: tuple[Neighbour, ...] = ()
    """The latest blocks, oldest first."""

    def remembering(self, system_constant: float, lidar_ratio: float) -> Self:
        """With those of a block's values that it could measure."""
        return replace(
            self,
            system_constant=system_constant if system_constant > 0 else self.system_constant,
            lidar_ratio=lidar_ratio if lidar_ratio > 0 else self.lidar_ratio,
        )
