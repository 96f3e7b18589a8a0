"""One block's corrected signals: what pre-processing hands to the retrievals."""

from dataclasses import dataclass
from datetime import datetime

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.flags import BlockQuality
from hsrl_processing.physics.atmosphere import Air
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.product import Provenance


@dataclass(frozen=True, eq=False)
class Signal:
    """A background-free mean signal by range bin, not range-corrected. NaN where it was not measured."""

    value: Floats
    variance: Floats
    """Of `value`, from a noise model fitted to the data: smooth, so that it can serve as a weight."""
    clipped: Mask
    background_variance: float = 0.0
    """Of the subtracted background, an error that all bins share."""
    correlation_bins: float = 1.0
    """Analog noise is correlated: a mean over many bins, n, has `variance * correlation_bins / n`."""
    shot_noise: float = 0.0
    """The variance that one unit of `value` adds."""


@dataclass(frozen=True, eq=False)
class Signals:
    """Channels on one range grid, each divided by its gain.

    With b the parallel and s the perpendicular backscatter, of molecules (m) and particles (a), and with
    C O(r) exp(-2 tau) / r^2 as the common factor:

        parallel = b_m + b_a        perpendicular = s_m + s_a        molecular = T_m b_m + T_a b_a

    `wide_fov` sees what `parallel` sees, with a gain and an overlap of its own. Without a perpendicular
    channel, b stands for the whole return.
    """

    block_id: str
    time: datetime
    """The centre of the block, UTC."""
    seconds: int
    grid: RangeGrid
    parallel: Signal | None
    """None if the block has no usable profile."""
    perpendicular: Signal | None
    molecular: Signal | None
    """None also if the filter cannot be trusted; the other channels then serve the elastic fallback."""
    wide_fov: Signal | None
    air: Air
    molecular_return: Floats
    """b_m exp(-2 tau_m) / r^2: the signal of air alone, but for a constant and the overlap."""
    molecular_transmittance: Floats
    """T_m by bin. Under `clear_air_range_m` only its shape is known, and the retrieval finds its scale."""
    aerosol_transmittance: float
    clear_air_range_m: tuple[float, float] | None
    overlap: Floats | None
    """From the station's overlap file, if it has one."""
    shots: int
    profiles_used: int
    profiles_excluded: int
    block_quality: BlockQuality
    provenance: Provenance

    @property
    def range_m(self) -> Floats:
        return self.grid.range_m

    @property
    def altitude_m(self) -> Floats:
        return self.grid.altitude_m
