"""A smooth curve through noisy values."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hsrl_processing.arrays import Floats

_CUBIC_PIECES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
"""By [power, spline]: the four B-splines that cover one interval between evenly spaced knots."""


@dataclass(frozen=True, eq=False)
class SmoothCurve:
    """A cubic spline whose third differences are penalised (Eilers and Marx 1996)."""

    knots: Floats
    coefficients: Floats
    covariance: Floats

    @classmethod
    def fit(
        cls,
        x: Floats,
        y: Floats,
        variance: Floats,
        spacing: float,
        roughness: float,
        errors: Floats | None = None,
    ) -> Self:
        """Knots lie at most `spacing` apart. `roughness` is the usual third difference of y between them."""
        intervals = max(int(np.ceil(np.ptp(x) / spacing)), 1)
        knots = x.min() + np.arange(-3, intervals + 4) * np.ptp(x) / intervals
        basis = _basis(x, knots)
        own, columns = slice(basis.shape[1]), basis if errors is None else np.hstack([basis, errors])
        weighted, prior = columns.T / variance, np.eye(columns.shape[1])
        bends = np.diff(prior[own, own], 3, axis=0) / roughness
        prior[own, own] = bends.T @ bends
        covariance = np.linalg.inv(weighted @ columns + prior)
        return cls(knots, (covariance @ (weighted @ y))[own], np.asarray(covariance[own, own], np.float64))

    def at(self, x: Floats, relative_to: float | None = None) -> tuple[Floats, Floats]:
        """The curve and its variance, less its value at `relative_to` if that is given."""
        basis = _basis(x, self.knots)
        if relative_to is not None:
            basis = basis - _basis(np.array([relative_to]), self.knots)
        return basis @ self.coefficients, np.sum(basis @ self.covariance * basis, axis=1)


def _basis(x: Floats, knots: Floats) -> Floats:
    """The cubic B-splines as columns. Beyond the first and last interval, their polynomials go on.

    This is `BSpline.design_matrix`, without the slow import of `scipy.interpolate`.
    """
    position = (x - knots[3]) / (knots[4] - knots[3])
    interval = np.clip(position, 0, knots.size - 8).astype(np.intp)
    basis = np.zeros((x.size, knots.size - 4))
    pieces = np.vander(position - interval, 4, increasing=True) @ _CUBIC_PIECES
    basis[np.arange(x.size)[:, None], interval[:, None] + np.arange(4)] = pieces
    return basis
