"""Pooling over time, on equations made directly from a known lidar ratio."""

import numpy as np
import pytest

from hsrl_processing.retrieval.extinction.normal_equations import NormalEquations
from hsrl_processing.retrieval.extinction.parameters import PREDICTORS
from hsrl_processing.retrieval.extinction.pooling import pooled_lidar_ratio
from hsrl_processing.retrieval.extinction.posterior import posterior

HEIGHT = np.linspace(-1, 1, 16)
LAGS = range(-100, 1)


def latest(slope, seed):
    """The last block's error and sigma by knot. Each block measures 30 + slope(lag) h to 5 sr."""
    noise = np.random.default_rng(seed).normal(0, 5, (len(LAGS), HEIGHT.size))
    weight = np.pad(np.full(HEIGHT.size, 5.0**-2), (PREDICTORS, 0))
    measured = np.pad([30 + slope(lag) * HEIGHT for lag in LAGS] + noise, ((0, 0), (PREDICTORS, 0)))
    own, *earlier = (
        NormalEquations(100, np.diag(weight), weight * x, 9000, 10350, 5e-6, 0.3) for x in measured[::-1]
    )
    mean, covariance = pooled_lidar_ratio(own, [[layer] for layer in earlier], [], 10, 0.025)
    return mean[PREDICTORS:] - 30 - slope(0) * HEIGHT, np.sqrt(np.diag(covariance)[PREDICTORS:])


def test_a_shape_that_turns_over_is_followed_and_its_sigma_holds():
    error, sigma = np.hstack([latest(lambda lag: 5 + lag / 10, seed) for seed in range(20)])
    assert abs(error).mean() < 1.2  # the mean shape is flat, and would miss by 2.7 sr
    assert (abs(error) < sigma).mean() == pytest.approx(0.68, abs=0.15)


def test_a_shape_that_stays_gets_the_precision_of_all_blocks():
    error, _ = np.hstack([latest(lambda lag: 5, seed) for seed in range(20)])
    assert (error.reshape(20, -1).std(axis=1)).mean() < 5 / np.sqrt(len(LAGS))


def test_a_missing_score_gives_a_missing_lidar_ratio_and_not_the_typical_one():
    with np.errstate(invalid="ignore"):
        mean, covariance = posterior(np.eye(6), np.full(6, np.nan))
    assert np.isnan(mean).all() and np.isnan(covariance).all()


def test_a_step_in_doubt_widens_the_sigma_and_never_makes_the_result_jump():
    """The top three knots stand out by ever more, so that the step passes from unlikely to certain."""
    weight = np.pad(np.full(HEIGHT.size, 10.0**-2), (PREDICTORS, 0))
    results = [
        posterior(np.diag(weight), weight * np.pad(30 + step * (HEIGHT > 0.7), (PREDICTORS, 0)))
        for step in np.linspace(0, 80, 401)
    ]
    top = np.array([mean[-3] for mean, _ in results])
    sigma = np.sqrt([covariance[-3, -3] for _, covariance in results])
    assert top[0] == pytest.approx(30, abs=1) and top[-1] == pytest.approx(110, abs=10)
    assert (abs(np.diff(top)) < sigma[1:] / 2).all()
    assert sigma.max() > 1.2 * sigma[-1]
