import numpy as np
import pytest

from hsrl_processing.errors import RetrievalError
from hsrl_processing.retrieval.fernald import fernald, find_reference

RANGE = (np.arange(2000) + 0.5) * 7.5
AIR = 1.5e-6 * np.exp(-RANGE / 8000)
AIR_EXTINCTION = 8.7 * AIR
AIR_DEPTH = 8.7 * 8000 * (1.5e-6 - AIR)


def layer(centre, width, peak):
    """A sech-squared layer and its exact integral from the ground."""
    x = (RANGE - centre) / width
    return peak / np.cosh(x) ** 2, peak * width * (np.tanh(x) + np.tanh(centre / width))


LOW, LOW_SUM = layer(800, 400, 4e-6)
HIGH, HIGH_SUM = layer(5000, 150, 3e-6)
TRUTH = LOW + HIGH


def signal(low_ratio=50, high_ratio=50):
    return 1e12 * (AIR + TRUTH) * np.exp(-2 * (AIR_DEPTH + low_ratio * LOW_SUM + high_ratio * HIGH_SUM))


def solve(x, *arguments, **options):
    return fernald(RANGE, x, AIR, AIR_EXTINCTION, *arguments, **options)


@pytest.mark.parametrize("reference", [(9000, 10000), (3200, 3500), (0, 100), None])
def test_recovers_an_analytic_sky_backward_and_forward(reference):
    solution = solve(signal(), 50, reference, TRUTH)
    np.testing.assert_allclose(solution.backscatter, TRUTH, atol=5e-10)
    np.testing.assert_allclose(solution.extinction, 50 * TRUTH, atol=3e-8)
    assert not solution.diverged.any()


def test_takes_a_profile_of_lidar_ratio():
    solution = solve(signal(70, 25), np.where(RANGE < 3500, 70.0, 25.0), (9000, 10000))
    np.testing.assert_allclose(solution.backscatter, TRUTH, atol=5e-10)


def test_divergence_is_missing_and_flagged_from_there_on():
    solution = solve(signal(), 50, (0, 100), 3 * TRUTH + AIR)
    first = np.argmax(solution.diverged)
    assert first > 0
    assert solution.diverged[first:].all()
    assert np.array_equal(np.isnan(solution.backscatter), solution.diverged)


def test_amplification_is_the_response_to_an_error_of_the_reference():
    exact = solve(signal(), 50, (3300, 3310), TRUTH)
    off = solve(signal(), 50, (3300, 3310), TRUTH + 1e-3 * (AIR + TRUTH))
    response = (off.backscatter - exact.backscatter) / (AIR + TRUTH) / 1e-3
    np.testing.assert_allclose(response, exact.amplification, rtol=0.01)


def test_bridges_a_short_gap_and_stops_at_a_long_one():
    x = signal()
    x[[900, 901, 1250]] = x[300:320] = x[1800:] = np.nan
    solution = solve(x, 50, (9000, 10000))
    known = np.isfinite(x) & (RANGE[319] < RANGE)
    assert np.array_equal(np.isfinite(solution.backscatter), known)
    np.testing.assert_allclose(solution.backscatter[known], TRUTH[known], atol=5e-10)
    assert not solution.diverged.any()


@pytest.mark.parametrize("seed", range(5))
def test_finds_clear_air_in_a_noisy_profile(seed):
    counts = 2e4 * signal() / RANGE**2
    noisy = (np.random.default_rng(seed).poisson(counts + 50) - 50) * RANGE**2
    low, high = find_reference(RANGE, noisy, AIR, AIR_EXTINCTION)
    assert np.mean((TRUTH / AIR)[(low <= RANGE) & (high >= RANGE)]) < 0.01


def test_says_when_there_is_nothing_to_start_from():
    noise = np.random.default_rng(0).normal(size=RANGE.size)
    with pytest.raises(RetrievalError, match="no clear air"):
        solve(noise, 50)
    with pytest.raises(RetrievalError, match="no measured bin"):
        solve(signal(), 50, (40000, 50000))
    with pytest.raises(RetrievalError, match="no signal"):
        solve(-signal(), 50, (9000, 10000))


def test_a_layer_too_thin_to_show_is_mostly_left_below_the_reference():
    veil, random = 0.02 * (RANGE < 4800), np.random.default_rng(0)
    noise = 0.05 * (RANGE / 5000) * np.exp((RANGE - 5000) / 10000)
    inside = []
    for _ in range(20):
        ratio = 1 + veil + noise * random.normal(size=RANGE.size)
        low, high = find_reference(RANGE, ratio * AIR, AIR, np.zeros_like(AIR))
        inside.append(veil[(low <= RANGE) & (high >= RANGE)].mean())
    assert np.median(inside) == 0 and np.mean(inside) < 0.05 * veil.max()


def test_a_long_reference_is_as_quiet_as_its_photons_allow():
    counts = 1e14 * AIR * np.exp(-2 * AIR_DEPTH) / RANGE**2
    inside, random, errors = RANGE > 3000, np.random.default_rng(0), []
    for _ in range(200):
        noisy = np.where(inside, random.poisson(counts), counts)
        errors.append(solve(noisy * RANGE**2, 1, (3000, 15000)).backscatter[300] / AIR[300])
    assert np.std(errors) == pytest.approx(counts[inside].sum() ** -0.5, rel=0.15)
