import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.signal import savgol_filter

from hsrl_processing.retrieval.extinction.iir_image import iir_lidar_ratio
from hsrl_processing.retrieval.extinction.iir_window import Observations, Window
from hsrl_processing.retrieval.extinction.savitzky_golay import (
    blur_variance,
    extinction_blur_variance,
    smooth,
    standard_extinction,
)

RANGE_M = 3000 + (np.arange(400) + 0.5) * 7.5
LAYER = (RANGE_M > 3800) & (RANGE_M < 5300)
BACKSCATTER = LAYER * 4e-6 * (1.3 + np.sin(RANGE_M / 60))
TWO_TYPES = np.where(RANGE_M < 4500, 25.0, 60.0)


def measured(lidar_ratio, rows=9, snr=100.0, seed=0, constant=3e-7):
    """The arguments of `iir_lidar_ratio` up to `feature`."""
    shape = rows, RANGE_M.size
    extinction = np.broadcast_to(lidar_ratio * BACKSCATTER, shape)
    clear_sky = np.broadcast_to((3000 / RANGE_M) ** 2, shape)
    mean = clear_sky * np.exp(-15 * (np.cumsum(extinction, axis=1) - extinction / 2))
    molecular = mean + np.sqrt(mean) / snr * np.random.default_rng(seed).normal(size=shape)
    copies = np.tile(BACKSCATTER, (rows, 1)), np.tile(LAYER, (rows, 1))
    return constant * molecular, constant**2 * mean / snr**2, clear_sky, *copies


def test_without_gaps_the_filter_is_savitzky_golay():
    image = np.random.default_rng(0).normal(size=(30, 200))
    value, variance = smooth(image, np.ones(image.shape), np.arange(30))
    assert value == pytest.approx(savgol_filter(savgol_filter(image, 9, 1, axis=0), 9, 1, axis=1))
    assert variance[15, 100] == pytest.approx(1 / 81)
    assert variance[-1, 100] == pytest.approx((1 / 9 + 16 / 60) / 9)


def test_a_plane_survives_missing_bins_and_blocks():
    slots = np.array([0, 1, 2, 5, 6, 8, 9, 10, 11, 13])
    plane = 2.0 * slots[:, None] + np.arange(50)
    plane[np.random.default_rng(0).random(plane.shape) < 0.2] = np.nan
    assert smooth(plane, np.ones(plane.shape), slots)[0] == pytest.approx(plane, nan_ok=True, abs=1e-9)


def test_nothing_is_smoothed_across_a_long_gap():
    slots = np.array([0, 1, 2, 10**9, 10**9 + 1])
    image = np.repeat([[1.0], [1.0], [1.0], [5.0], [5.0]], 20, axis=1)
    assert smooth(image, np.ones(image.shape), slots)[0] == pytest.approx(image)


def test_the_standard_extinction_of_even_haze_and_its_uncertainty():
    mean = np.tile(np.exp(-2 * 1e-4 * RANGE_M), (300, 1))
    noisy = mean * (1 + 0.02 * np.random.default_rng(0).normal(size=mean.shape))
    noisy[:, 200:210] = np.nan
    extinction, sigma = standard_extinction(
        noisy, (0.02 * mean) ** 2, np.ones(mean.shape), np.arange(300), 7.5
    )
    assert np.array_equal(np.isnan(extinction), np.isnan(noisy))
    assert np.nanmean(extinction) == pytest.approx(1e-4, rel=0.005)
    assert np.nanstd((extinction - 1e-4) / sigma) == pytest.approx(1, abs=0.15)


def test_the_blur_of_the_windows_is_estimated_from_the_backscatter():
    molecular, variance, clear_sky, backscatter, feature = measured(40.0, snr=1000.0)
    extinction, sigma = standard_extinction(molecular, variance, clear_sky, np.arange(9), 7.5)
    noise = np.full(backscatter.shape, 1e-16)
    smoothed, _ = smooth(backscatter, noise, np.arange(9))
    blur = extinction_blur_variance(extinction, backscatter, noise, smoothed)
    error = abs(extinction - 40 * backscatter)
    assert np.mean((error < sigma)[feature]) < 0.1
    assert 0.4 < np.mean((error < np.sqrt(sigma**2 + blur))[feature]) < 0.85
    assert not blur_variance(backscatter, noise, backscatter).any()


def small_window(shot):
    rng = np.random.default_rng(0)
    profiles, size = 3, 3 * 8
    feature = (np.arange(size) >= 6) & (rng.random(size) < 0.85)
    depth_per_sr = feature * rng.uniform(0.002, 0.004, size)
    ratio = np.resize([30.0, 40, 110], size)
    z = -np.cumsum((depth_per_sr * ratio).reshape(-1, profiles), axis=0).ravel()
    clear_sky = 400.0 * (np.arange(size) >= profiles)
    signal = clear_sky * np.exp(z) + 5 * rng.normal(size=size) * (clear_sky > 0)
    seen = Observations(signal, np.full(size, 10.0), np.full(size, shot), clear_sky)
    clear_weight = 1e4 * (~feature & (np.arange(size) >= 6))
    return Window(seen, depth_per_sr, clear_weight, np.array([1.0, 2.0])), z + 0.01 * rng.normal(size=size)


@pytest.mark.parametrize("shot", [0.0, 0.1], ids=["gaussian", "poisson"])
def test_the_gradient_agrees_with_finite_differences(shot):
    window, z = small_window(shot)
    differences = [(window.cost(z + h, 0.3) - window.cost(z - h, 0.3)) / 2e-7 for h in 1e-7 * np.eye(z.size)]
    assert window.gradient(z, 0.3) == pytest.approx(differences, rel=1e-5, abs=1e-3)


@pytest.mark.parametrize("shot", [0.0, 0.1], ids=["gaussian", "poisson"])
def test_a_general_optimizer_finds_no_better_minimum(shot):
    window, z = small_window(shot)
    other = minimize(window.cost, z, args=(0.3,), jac=window.gradient, method="BFGS")
    assert window.cost(window.solve(0.3), 0.3) < other.fun + 0.01


@pytest.mark.parametrize("shot_noise", [None, np.full(11, 3e-7 / 100**2)], ids=["gaussian", "poisson"])
def test_iir_separates_two_touching_layers_without_knowing_the_constant(shot_noise):
    fit = iir_lidar_ratio(*measured(TWO_TYPES, rows=11), np.arange(11), 7.5, shot_noise=shot_noise)
    error = abs(fit.lidar_ratio - TWO_TYPES)[:, LAYER]
    assert np.isnan(fit.lidar_ratio[:, ~LAYER]).all()
    assert np.mean(error / TWO_TYPES[LAYER]) < 0.05
    assert 0.5 < np.mean(error < fit.uncertainty[:, LAYER]) < 0.97
    assert 0.01 < fit.regularization < 10


def test_iir_keeps_to_its_bounds():
    fit = iir_lidar_ratio(
        *measured(np.where(RANGE_M < 4500, -20, 150)), np.arange(9), 7.5, regularization=0.1
    )
    assert (np.nanmin(fit.lidar_ratio), np.nanmax(fit.lidar_ratio)) == (0, 100)


def test_iir_respects_a_gap_and_its_last_row_is_causal():
    slots = np.array([0, 1, 2, 3, 50, 51, 52, 53])
    inputs = measured(np.where(slots < 50, 20.0, 70.0)[:, None], rows=8)
    whole = iir_lidar_ratio(*inputs, slots, 7.5, profiles=3, regularization=10.0).lidar_ratio
    assert whole[3, LAYER] == pytest.approx(20, rel=0.05)
    assert whole[4, LAYER] == pytest.approx(70, rel=0.05)
    last = iir_lidar_ratio(*(part[-3:] for part in inputs), slots[-3:], 7.5, profiles=3, regularization=10.0)
    assert np.array_equal(last.lidar_ratio[-1], whole[-1], equal_nan=True)


def test_iir_has_nothing_to_say_about_clear_sky():
    *inputs, feature = measured(30.0)
    fit = iir_lidar_ratio(*inputs, np.zeros_like(feature), np.arange(9), 7.5)
    assert np.isnan(fit.lidar_ratio).all()
    assert fit.regularization is None


@given(
    seed=st.integers(0, 1000),
    rows=st.integers(1, 4),
    snr=st.sampled_from([0.3, 10.0, 1e5]),
    strength=st.sampled_from([0.003, 1.0, 1000.0]),
    share=st.sampled_from([0.02, 0.5, 1.0]),
    regularization=st.sampled_from([0.01, 14.0]),
    poisson=st.booleans(),
)
def test_iir_answers_for_any_mask_and_noise(seed, rows, snr, strength, share, regularization, poisson):
    rng = np.random.default_rng(seed)
    molecular, variance, clear_sky, _, _ = (part[:, 100:160] for part in measured(30.0, rows, snr, seed))
    molecular = np.where(rng.random(molecular.shape) < 0.05, np.nan, molecular)
    backscatter = strength * 4e-6 * rng.uniform(1, 3, molecular.shape)
    feature = rng.random(molecular.shape) < share
    fit = iir_lidar_ratio(
        *(molecular, variance, clear_sky, backscatter, feature, np.arange(rows), 7.5),
        regularization=regularization,
        shot_noise=np.full(rows, 3e-7 / snr**2) if poisson else None,
    )
    known = feature & np.isfinite(molecular)
    assert np.array_equal(np.isfinite(fit.lidar_ratio + fit.uncertainty), known)
    assert ((fit.lidar_ratio[known] >= 0) & (fit.lidar_ratio[known] <= 100)).all()
