"""The simulation of Ji et al. (2018): layers at 0-2 and 4-6 km, rotational Raman at 532 nm, 15 noisy runs."""

import numpy as np
import pytest

from hsrl_processing.companion.elastic_profile import (
    ElasticProfile,
    fernald_profile,
    raman_profile,
    reference_backscatter_profile,
)
from hsrl_processing.companion.measured import Measured
from hsrl_processing.companion.variables import RetrievalQuality
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics.atmosphere import molecular_air

RANGE = np.arange(15.0, 12000, 30)
AIR = molecular_air(RANGE, None)
DENSITY = AIR.pressure_pa / AIR.temperature_k
RATIO = np.interp(RANGE, [0, 2000, 4000, 4500, 5500, 6000], [80, 50, 50, 65, 65, 50])
BACKSCATTER = (
    np.interp(RANGE, [0, 2000, 4000, 4500, 5500, 6000, 8000], [4, 0.4, 0.3, 2.5, 2.5, 0.2, 0]) * 1e-6
)
EXTINCTION = RATIO * BACKSCATTER
LAYERS = ((RANGE > 300) & (RANGE < 2000)) | ((RANGE > 4000) & (RANGE < 6000))
REFERENCE = (8500, 11500)


def depth(extinction):
    return (np.cumsum(extinction) - extinction / 2) * 30


def channels(seed=None, shift=1.0, overlap=1.0):
    """With a seed: Gaussian noise as of 90,000 elastic and 10,000 Raman counts in a bin at 5 km."""
    up = depth(EXTINCTION + AIR.extinction)
    down = depth(EXTINCTION * shift + AIR.extinction * shift**4.08)
    random = np.random.default_rng(seed)
    for clean, counts in (
        ((BACKSCATTER + AIR.backscatter) * np.exp(-2 * up), 9e4),
        (DENSITY * np.exp(-up - down), 1e4),
    ):
        clean = clean * overlap / RANGE**2
        clean *= counts / np.interp(5000, RANGE, clean)
        noise = np.sqrt(clean) * (1e-3 if seed is None else 1)
        yield Measured(clean + noise * random.normal(size=RANGE.size) * (seed is not None), noise).times(
            RANGE**2
        )


def retrieved(seed=None, raman_nm=532.0, overlap=1.0, reference=REFERENCE):
    elastic, raman = channels(seed, 532 / raman_nm, overlap)
    return raman_profile(ElasticProfile(RANGE, elastic, AIR, 532.0), raman, raman_nm, 600, reference)


def error(values, truth):
    return np.mean(np.abs(values[LAYERS] / truth[LAYERS] - 1))


@pytest.mark.parametrize("raman_nm", [532.0, 607.4])
def test_without_noise_every_method_returns_the_truth(raman_nm):
    found = retrieved(raman_nm=raman_nm)
    assert error(found["backscatter"], BACKSCATTER) < 0.002
    assert error(found["lidar_ratio"], RATIO) < 0.005
    assert error(found["defining_lidar_ratio"], RATIO) < 0.02
    assert found["optical_depth"] == pytest.approx(depth(EXTINCTION)[-1], rel=0.01)


def test_the_papers_simulation():
    runs = [retrieved(seed) for seed in range(15)]
    fixed = [
        fernald_profile(ElasticProfile(RANGE, next(channels(s)), AIR, 532.0), 50, REFERENCE)
        for s in range(15)
    ]

    def scores(results, name, truth):
        """The error of the mean of the runs, and the mean error of one run."""
        values = np.array([result[name] for result in results])
        return error(values.mean(axis=0), truth), np.mean([error(row, truth) for row in values])

    raman, fernald = scores(runs, "backscatter", BACKSCATTER), scores(fixed, "backscatter", BACKSCATTER)
    iterated, defining = scores(runs, "lidar_ratio", RATIO), scores(runs, "defining_lidar_ratio", RATIO)
    extinction, assumed = scores(runs, "extinction", EXTINCTION), scores(fixed, "extinction", EXTINCTION)
    assert raman[0] < 0.005 and fernald[0] > 20 * raman[0]
    assert iterated[0] < 0.015 and iterated[1] < defining[1] < 0.1
    assert extinction[1] < assumed[1] / 2
    assert max(run["iterations"] for run in runs) <= 20
    assert all(np.nanmin(run["lidar_ratio"]) > 0 for run in runs)
    for name, truth in (("lidar_ratio", RATIO), ("defining_extinction", EXTINCTION)):
        within = [
            (np.abs(run[name] - truth) < run[f"{name}_uncertainty"])[RANGE > 2300][:170] for run in runs
        ]
        assert 0.55 < np.mean(within) < 0.92


def test_clear_air_has_no_lidar_ratio():
    found = retrieved(1)
    clear = RANGE > 8500
    assert np.isnan(found["lidar_ratio"][clear]).all()
    assert np.all(found["quality"][clear] & RetrievalQuality.NO_LIDAR_RATIO)


def test_finds_its_own_reference():
    found = retrieved(2, reference=None)
    assert found["reference_base"] > 7500
    assert error(found["backscatter"], BACKSCATTER) < 0.03


def test_overlap_cancels_in_backscatter_and_hides_the_lidar_ratio():
    found = retrieved(overlap=1 - np.exp(-((RANGE / 400) ** 2)))
    assert error(found["backscatter"], BACKSCATTER) < 0.002
    assert np.isnan(found["lidar_ratio"][RANGE < 700]).all()
    assert np.all(found["quality"][RANGE < 700] & RetrievalQuality.INCOMPLETE_OVERLAP)


def test_a_slight_rise_far_out_is_not_taken_for_incomplete_overlap():
    elastic, raman = (
        Measured(signal, 1e-5 * signal).times(1 + 3e-6 * RANGE)
        for signal in np.array([AIR.backscatter, DENSITY]) * np.exp(-2 * depth(AIR.extinction))
    )
    found = raman_profile(ElasticProfile(RANGE, elastic, AIR, 532.0), raman, 532.0, 600, REFERENCE)
    assert not np.any(found["quality"] & RetrievalQuality.INCOMPLETE_OVERLAP)


def test_hsrl_backscatter_serves_on_both_sides_of_a_gap():
    elastic = next(channels()).where((RANGE < 2800) | (RANGE > 3000))
    measured = Measured(BACKSCATTER, 1e-3 * (BACKSCATTER + AIR.backscatter))
    found = reference_backscatter_profile(ElasticProfile(RANGE, elastic, AIR, 532.0), measured, 600)
    assert error(found["lidar_ratio"], RATIO) < 0.01
    assert np.all(found["quality"][np.isnan(elastic.value)] & RetrievalQuality.NOT_MEASURED)


def test_a_dark_raman_channel_is_refused():
    noise = Measured(np.random.default_rng(0).normal(size=RANGE.size), np.ones(RANGE.size))
    with pytest.raises(RetrievalError, match="too weak"):
        raman_profile(ElasticProfile(RANGE, next(channels()), AIR, 532.0), noise, 607.4, 600, REFERENCE)


def changing_cirrus(noise):
    """The mean signals of a sky whose cirrus comes and goes, which no single lidar ratio describes."""
    cloud = 2e-5 * np.exp(-(((RANGE - 9000) / 500) ** 2))
    elastic = raman = 0
    for amount, shift in ((0.0, 0), (0.3, -25), (2.0, 20)):
        ice = amount * np.roll(cloud, shift)
        transmission = np.exp(-2 * depth(EXTINCTION + 25 * ice + AIR.extinction))
        elastic, raman = elastic + (BACKSCATTER + ice + AIR.backscatter) * transmission, raman + transmission
    overlap = 1 + 0.15 * np.clip((RANGE - 7500) / 1500, 0, 1)  # a beam that is badly aligned far out
    random = np.random.default_rng(3)
    return [
        Measured(signal * (1 + noise * random.normal(size=RANGE.size)), noise * signal).times(overlap)
        for signal in (elastic, raman * DENSITY)
    ]


@pytest.mark.parametrize("noise", [0.02, 0.004, 0.0002])
def test_less_noise_loses_no_bins_and_a_troubled_layer_spares_the_others(noise):
    elastic, raman = changing_cirrus(noise)
    profile = ElasticProfile(RANGE, elastic, AIR, 532.0)
    found = raman_profile(profile, raman, 532.0, 600, (11500, 12000))
    assert not np.any(found["quality"] & RetrievalQuality.NOT_CONVERGED)
    assert np.isfinite(found["lidar_ratio"][np.isfinite(found["defining_lidar_ratio"])]).all()
    assert np.isfinite(found["lidar_ratio"][np.abs(RANGE - 9300) < 700]).all()
    assert found["extinction"][LAYERS].sum() == pytest.approx(EXTINCTION[LAYERS].sum(), rel=0.03)
    assert np.all(found["quality"][found["lidar_ratio"] < 0] & RetrievalQuality.NEGATIVE)


def test_fernald_with_the_iterated_lidar_ratio_returns_the_measured_backscatter():
    ratio = retrieved()["lidar_ratio"]
    profile = ElasticProfile(RANGE, next(channels()), AIR, 532.0)
    assert (
        error(fernald_profile(profile, np.nan_to_num(ratio, nan=50), REFERENCE)["backscatter"], BACKSCATTER)
        < 0.005
    )


def test_a_reference_that_was_searched_for_carries_its_doubt():
    searched = retrieved(2, reference=None)
    given = retrieved(2, reference=(searched["reference_base"], searched["reference_top"]))
    assert given["calibration_uncertainty"] < 0.005 and 0.01 < searched["calibration_uncertainty"] < 0.015
    for name in ("backscatter_uncertainty", "lidar_ratio_uncertainty"):
        assert np.all(searched[name][LAYERS] > given[name][LAYERS])
