"""One Licel record: a header with its blocks, and what they mean."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Mask
from hsrl_processing.formats.licel.header import LicelDataset, LicelHeader
from hsrl_processing.profile import Condition, Profile, Trace

Sums = NDArray[np.uint32]


@dataclass(frozen=True, eq=False)
class LicelRecord:
    header: LicelHeader
    blocks: dict[LicelDataset, Sums]
    """The integers of each active dataset, in the order of the file."""

    def profile(self) -> Profile:
        """The analog and photon-counting datasets. One flagged for an unknown reason counts as no sky."""
        traces = tuple(
            _trace(dataset, sums, self._overflow(dataset))
            for dataset, sums in self.blocks.items()
            if dataset.mode in ("analog", "photon")
        )
        header = self.header
        condition = Condition.CALIBRATION if header.condition is None else header.condition
        return Profile(header.start, header.stop, traces, header.zenith_deg, condition)

    def _overflow(self, dataset: LicelDataset) -> Mask | None:
        """Which bit belongs to which dataset is unconfirmed, so any flag marks every analog dataset."""
        overflows = [flags for other, flags in self.blocks.items() if other.mode == "overflow"]
        if dataset.mode != "analog" or not overflows:
            return None
        clipped = np.zeros(dataset.bins, dtype=np.bool_)
        for flags in overflows:
            clipped[: len(flags)] |= flags[: dataset.bins] != 0
        return clipped


def count_value(dataset: LicelDataset) -> float:
    """The mV or MHz that one stored count stands for; NaN for a dataset that has no such value.

    A squared dataset stores sqrt(N sum(x^2) - sum(x)^2) over N shots, and stands for the error of the
    mean: that number over N sqrt(N - 1).
    """
    squared = dataset.mode.endswith("_squared")
    if dataset.mode in ("power", "overflow") or dataset.shots < 1 + squared:
        return math.nan
    scale = _trace(dataset, np.empty(0, np.uint32), None).scale
    return scale / dataset.shots / (math.sqrt(dataset.shots - 1) if squared else 1)


def _trace(dataset: LicelDataset, sums: Sums, clipped: Mask | None) -> Trace:
    analog = dataset.mode.startswith("analog")
    return Trace(
        id=dataset.id,
        mode="analog" if analog else "photon",
        sums=sums,
        shots=dataset.shots,
        bin_width_m=dataset.bin_width_m,
        adc_bits=dataset.adc_bits,
        input_range_mv=1000 * dataset.level if analog else 0.0,
        discriminator=0.0 if analog else dataset.level,
        pmt_voltage_v=dataset.pmt_voltage_v,
        wavelength_nm=dataset.wavelength_nm,
        polarization=dataset.polarization,
        laser=dataset.laser,
        label=dataset.label,
        clipped=clipped,
    )
