"""Linear operators of a few diagonals, and the banded normal equations that they lead to."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from hsrl_processing.arrays import Floats


@dataclass(frozen=True, eq=False)
class Stencil:
    """(A z)[i] = sum over lags k of taps[k][i] z[i - k]. A tap is zero where it would reach before z."""

    taps: dict[int, Floats]

    def __call__(self, z: Floats) -> Floats:
        result = np.zeros(z.size)
        for lag, tap in self.taps.items():
            result[lag:] += tap[lag:] * z[: max(z.size - lag, 0)]
        return result

    def transposed(self, r: Floats) -> Floats:
        result = np.zeros(r.size)
        for lag, tap in self.taps.items():
            result[: max(r.size - lag, 0)] += tap[lag:] * r[lag:]
        return result

    def difference(self, lag: int, where: Floats) -> "Stencil":
        """The operator of where[i] ((A z)[i] - (A z)[i - lag])."""
        taps = {own: where * tap for own, tap in self.taps.items()}
        for own, tap in self.taps.items():
            taps[own + lag] = taps.get(own + lag, 0.0) - where * np.roll(tap, lag)
        return Stencil(taps)

    def add_normal(self, bands: Floats, weight: Floats) -> None:
        """Add A^T diag(weight) A to a matrix that is stored as LAPACK's lower bands."""
        for near, far in combinations_with_replacement(sorted(self.taps), 2):
            product = weight * self.taps[near] * self.taps[far]
            bands[far - near, : max(weight.size - far, 0)] += product[far:]
