"""A smooth curve through noisy values."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import BSpline

from hsrl_processing.arrays import Floats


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
    return np.asarray(BSpline.design_matrix(x, knots, 3, extrapolate=True).toarray())
