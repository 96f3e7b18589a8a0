"""The mean of a period, against cases that can be worked out by hand and against drawn noise."""

import math

import numpy as np
import pytest

from hsrl_daemon.dashboard.period_mean import Period, mean_profile, pooling_seconds
from hsrl_processing.errors import HsrlError
from hsrl_processing.flags import BlockQuality, FeatureClass, Quality

DUST = {"backscatter": 2e-6, "extinction": 1e-4, "lidar_ratio": 50.0, "particle_depolarization": 0.3}
UNCERTAINTIES = {"_uncertainty": 0.05, "_uncertainty_random": 0.04, "_uncertainty_systematic": 0.03}


def period(blocks, bins=1, pooling_s=0.0, parts=UNCERTAINTIES):
    values = {
        name + part: np.full((blocks, bins), value * share)
        for name, value in DUST.items()
        for part, share in ({"": 1} | parts).items()
    }
    values["feature_class"] = np.full((blocks, bins), FeatureClass.DUST)
    values["quality"], values["block_quality"] = np.zeros((blocks, bins), int), np.zeros(blocks, int)
    time_s = 120.0 * np.arange(blocks) + 60
    return Period(
        time_s, np.full(blocks, 120.0), np.zeros(blocks), np.arange(bins) + 0.5, values, pooling_s, []
    )


def test_only_the_random_part_averages_down():
    for name, mean in mean_profile(period(16)).means.items():
        relative = np.array([mean.value, mean.random, mean.systematic, mean.uncertainty])[:, 0] / DUST[name]
        assert relative == pytest.approx([1, 0.01, 0.03, math.hypot(0.01, 0.03)])


def test_a_station_that_lacks_a_gain_gets_its_mean_with_a_caveat():
    made = period(3)
    made.values["block_quality"][:] = BlockQuality.UNCALIBRATED | BlockQuality.STANDARD_ATMOSPHERE
    made.values["block_quality"][0] |= BlockQuality.CALIBRATION_SUSPECT | BlockQuality.PARTIAL
    found = mean_profile(made)
    assert found.blocks == 2
    assert "# Caveats: standard atmosphere, uncalibrated.\n" in found.as_csv("alpha")


def test_an_uncertainty_whose_parts_are_unknown_does_not_shrink():
    found = mean_profile(period(16, parts={"_uncertainty": 0.05}))
    assert found.means["backscatter"].uncertainty == pytest.approx(1e-7) and "not known" in found.notes[0]


@pytest.mark.parametrize("blocks", [5, 120])
def test_the_error_of_pooled_extinction_matches_its_scatter(blocks):
    """Each bin is one draw. A block's extinction holds the mean noise of 15 blocks."""
    made = period(blocks, 2000, pooling_s=15 * 120)
    noise = np.random.default_rng(1).normal(size=(blocks + 14, 2000))
    pooled = np.lib.stride_tricks.sliding_window_view(noise, 15, axis=0).sum(axis=-1) / math.sqrt(15)
    made.values["extinction"][...] += 4e-6 * pooled
    mean = mean_profile(made).means["extinction"]
    assert mean.value.std() == pytest.approx(mean.random[0], rel=0.05)
    assert mean.random[0] > 2 * 4e-6 / math.sqrt(blocks)


def test_the_ratios_are_those_of_the_mean_air_and_clear_air_counts():
    made = period(3)
    rows = {
        "backscatter": [1e-6, 3e-6, 0],
        "extinction": [20e-6, 180e-6, np.nan],
        "lidar_ratio": [20, 60, np.nan],
        "particle_depolarization": [0, 0.5, np.nan],
        "feature_class": [FeatureClass.MARINE, FeatureClass.DUST, FeatureClass.CLEAR],
    }
    for name, values in rows.items():
        made.values[name][:, 0] = values
    means = {name: mean.value[0] for name, mean in mean_profile(made).means.items()}
    assert means["extinction"] / means["backscatter"] == pytest.approx(50) == means["lidar_ratio"]
    assert means["particle_depolarization"] == pytest.approx(1 / 3)  # of 4 parts, 1 is perpendicular


def test_what_was_not_measured_stays_out():
    made = period(4, 2)
    made.values["backscatter"][:2] = 1
    made.values["block_quality"][:] = [BlockQuality.UNLOCKED, 0, 0, BlockQuality.STANDARD_ATMOSPHERE]
    made.zenith_deg[:] = [60, 0, 60, 60]
    made.values["quality"][:, 1] = Quality.ASSUMED_LIDAR_RATIO
    found = mean_profile(made)
    assert (found.blocks, len(found.notes)) == (2, 3) and found.height_m == pytest.approx([0.25, 0.75])
    assert found.means["backscatter"].value == pytest.approx(2e-6)
    assert found.means["extinction"].blocks.tolist() == [2, 0]
    assert ",2,,,,,0,,,,,0,0.3," in found.as_csv("alpha").splitlines()[-1]
    made.values["block_quality"][:] = BlockQuality.FILTER_LEAK
    with pytest.raises(HsrlError, match="every block of this period is flagged"):
        mean_profile(made)


def test_the_pooling_time_comes_from_the_settings_of_the_files():
    joint, standard = (
        '{"processing": {"joint": {"window_s": 600}}}',
        '{"processing": {"extinction_method": "standard"}}',
    )
    assert [pooling_seconds(texts) for texts in ([standard], [joint, standard])] == [9 * 120, 1200]
    assert pooling_seconds([joint, "{}"]) == pooling_seconds([]) == math.inf
