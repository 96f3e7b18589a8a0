"""Particular skies, against the simulator's truth."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from hsrl_drivers.simulated.air import ALTITUDE_M
from hsrl_drivers.simulated.sky import Layer
from hsrl_processing.flags import BlockQuality, FeatureClass, Quality
from hsrl_processing.pipeline import Pipeline
from hsrl_processing.preprocessing import prepare
from hsrl_processing.profile import Condition
from hsrl_processing.retrieval.fernald import fernald
from hsrl_processing.settings.processing import Features
from hsrl_processing.station import RangeTable
from tests.support.skies import SKIES, figures, observe

HAZE = Layer("urban_smoke", 0, 1800, 3e-6, 60, edge_m=100, texture=0.1)


def between(product, low_m, high_m):
    return (product.range_m > low_m) & (product.range_m < high_m)


def from_then_on(seconds, value):
    return lambda now: value * (now > seconds)


def with_settings(sky, section, **keys):
    settings = sky.station.settings
    changed = settings.model_copy(update={section: getattr(settings, section).model_copy(update=keys)})
    return replace(sky, station=replace(sky.station, settings=changed))


def unlocked(block):
    return replace(block, profiles=tuple(replace(p, condition=Condition.UNLOCKED) for p in block.profiles))


@pytest.fixture(scope="module")
def layered():
    sky = observe([HAZE, Layer("dust", 3000, 4000, 1.5e-6), *SKIES["supercooled water, virga"][1:]], 2)
    return sky, sky.run()[-1]


def test_layers_have_their_heights_classes_and_means(layered):
    values = layered[1].values
    kinds = [FeatureClass.URBAN_SMOKE, FeatureClass.DUST, FeatureClass.ICE_CLOUD, FeatureClass.WATER_CLOUD]
    assert values["layer_class"].tolist() == kinds + [FeatureClass.CLEAR] * 6
    assert values["layer_base_altitude"][1:4] - ALTITUDE_M == pytest.approx([3000, 5300, 6000], abs=80)
    assert values["layer_top_altitude"][:4] - ALTITUDE_M == pytest.approx([1800, 4000, 6000, 6200], abs=50)
    assert values["layer_lidar_ratio"][:4] == pytest.approx([60, 48, 25, 18.5], rel=0.04)
    assert values["layer_particle_depolarization"][:3] == pytest.approx([0.06, 0.27, 0.4], rel=0.1)
    assert values["layer_optical_depth"][1] == pytest.approx(1.5e-6 * 48 * 1000, rel=0.03)
    assert np.isnan(values["layer_top_altitude"][4:]).all()


def test_column_values_leave_the_cloud_out(layered):
    sky, product = layered
    values, truth = product.values, sky.truths[-1]
    assert values["cloud_base_altitude"] - ALTITUDE_M == pytest.approx(5300, abs=80)
    assert values["boundary_layer_height"] == pytest.approx(1800, abs=50)
    assert values["aerosol_optical_depth"] == pytest.approx(truth.aerosol_optical_depth, rel=0.03)
    below = truth.extinction[truth.range_m < 200].sum() * 7.5
    assert values["aerosol_optical_depth_extension"] == pytest.approx(below, rel=0.2)


def test_attenuated_backscatter_and_volume_depolarization(layered):
    sky, product = layered
    truth, air = sky.truths[-1], prepare(sky.blocks[-1], sky.station).shortened(12000).air
    expected = (truth.backscatter[:1600] + air.backscatter) * truth.transmission[:1600]
    inside = between(product, 170, 6200)
    assert product.values["attenuated_backscatter"][inside] == pytest.approx(expected[inside], rel=0.04)
    assert product.values["volume_depolarization"][between(product, 2000, 2800)].mean() == pytest.approx(
        0.0036, rel=0.05
    )


def test_whatever_is_missing_has_a_flag(layered):
    values = layered[1].values
    for name in ("backscatter", "extinction", "lidar_ratio", "particle_depolarization"):
        assert values["quality"][np.isnan(values[name])].all()
        assert (np.isnan(values[name]) == np.isnan(values[f"{name}_uncertainty"])).all()


def test_thresholds_come_from_the_settings(layered):
    sky = with_settings(layered[0], "processing", features=Features(dust_depolarization=0.35))
    assert sky.run()[-1].values["layer_class"][1] == FeatureClass.URBAN_SMOKE


def test_a_tilted_beam_gives_heights_and_vertical_depths(layered):
    values = with_settings(layered[0], "site", zenith_deg=10.0).run()[-1].values
    cosine = np.cos(np.radians(10))
    assert values["boundary_layer_height"] == pytest.approx(
        cosine * layered[1].values["boundary_layer_height"]
    )
    assert values["layer_top_altitude"][1] - ALTITUDE_M == pytest.approx(cosine * 4015, abs=15)


def test_nothing_is_claimed_above_an_opaque_cloud():
    (product,) = observe(SKIES["opaque cloud"], 1).run()
    values, above = product.values, between(product, 3300, 12000)
    assert (values["feature_class"][above] == FeatureClass.NO_SIGNAL).all()
    assert (values["quality"][above] & Quality.ATTENUATED).all()
    assert np.isnan(values["backscatter"][above]).all()
    assert np.isnan(values["aerosol_optical_depth"])
    assert values["cloud_base_altitude"] - ALTITUDE_M == pytest.approx(2375, abs=40)
    assert not product.block_quality & BlockQuality.WEAK_SIGNAL


def test_a_cloud_that_overruns_the_recorder_is_still_cloud():
    (product,) = observe([HAZE, Layer("water_cloud", 900, 1000, 5e-4)], 1).run()
    clipped = (product.values["quality"] & Quality.CLIPPED) > 0
    assert clipped.any()
    assert np.isnan(product.values["backscatter"][clipped]).all()
    assert (product.values["feature_class"][clipped] == FeatureClass.WATER_CLOUD).all()
    assert product.values["cloud_base_altitude"] - ALTITUDE_M == pytest.approx(890, abs=20)
    assert product.block_quality & BlockQuality.OVERLAP_UNKNOWN


@pytest.mark.parametrize("base_m", [0, 600], ids=["fog", "stratus"])
@pytest.mark.parametrize("method", ["dual_fov", "iterative"])
def test_low_cloud_leaves_the_running_overlap_alone(base_m, method):
    cloud = Layer("water_cloud", base_m, base_m + 300, from_then_on(240, 2e-4))
    _, clear, cloudy = observe([HAZE, cloud], 3, overlap_method=method).run(live=True)
    np.testing.assert_array_equal(cloudy.values["overlap"], clear.values["overlap"])
    zone = between(clear, 300, 900)
    assert (cloudy.values["overlap_uncertainty"][zone] > clear.values["overlap_uncertainty"][zone]).all()
    assert cloudy.values["cloud_base_altitude"] - ALTITUDE_M < max(base_m, 200)


def test_the_overlap_follows_a_realignment_and_the_monitor_sees_a_bad_wide_channel():
    sky = observe([HAZE], 3)

    def misaligned(block, ids):
        (profile,) = block.profiles
        lost = 0.2 * np.exp(-((np.arange(4000) * 7.5 / 600) ** 2))
        traces = tuple(
            replace(t, sums=(t.sums - lost * (t.sums - t.sums[-500:].mean())).round().astype(np.uint32))
            if t.id in ids
            else t
            for t in profile.traces
        )
        return replace(block, profiles=(replace(profile, traces=traces),))

    _, before, after = replace(
        sky, blocks=[*sky.blocks[:2], misaligned(sky.blocks[2], ["BT0", "BT1", "BT2"])]
    ).run(True)
    assert after.values["overlap"][80] / before.values["overlap"][80] == pytest.approx(
        1 - 0.2 / np.e, abs=0.005
    )
    assert figures([after], sky.truths[2:])["extinction_error"] < 1
    (astray,) = replace(sky, blocks=[misaligned(sky.blocks[2], ["BT3"])]).run()
    assert max(before.values["overlap_disagreement"], after.values["overlap_disagreement"]) < 0.02
    # The main telescope's overlap is complete near 1.6 km.
    lost = 0.2 * np.exp(-((astray.range_m[between(astray, 200, 1600)] / 600) ** 2))
    assert astray.values["overlap_disagreement"] == pytest.approx(lost.mean(), rel=0.2)


def test_the_iterative_overlap_makes_fernald_agree_with_the_hsrl():
    sky = observe([HAZE], 1, overlap_method="iterative")
    (product,), signals = sky.run(), prepare(sky.blocks[0], sky.station).shortened(12000)
    values, zone, air = product.values, between(product, 300, 1000), signals.air
    assert (values["quality"][zone] & Quality.ASSUMED_LIDAR_RATIO).all()
    assert values["lidar_ratio"][zone] == pytest.approx(60, rel=0.1)
    corrected = (
        (signals.parallel.value + signals.perpendicular.value) * signals.range_m**2 / values["overlap"]
    )
    ratio = np.nan_to_num(values["lidar_ratio"].astype(float), nan=60)
    elastic = fernald(signals.range_m, corrected, air.backscatter, air.extinction, ratio, (3000, 4000))
    assert elastic.backscatter[zone] == pytest.approx(values["backscatter"][zone], rel=0.01)


def test_overlap_from_a_file_or_none():
    with pytest.raises(ValueError, match=r"overlap_method.*calibration\.overlap"):
        observe([HAZE], 1, overlap_method="file")
    sky = with_settings(observe([HAZE], 1), "processing", overlap_method="file")
    table = RangeTable(sky.truths[0].range_m, sky.truths[0].overlap)
    assert (
        figures(replace(sky, station=replace(sky.station, overlap=table)).run(), sky.truths)[
            "extinction_error"
        ]
        < 1
    )
    uncorrected = with_settings(sky, "processing", overlap_method="none").run()
    assert (uncorrected[0].values["overlap"] == 1).all()
    assert figures(uncorrected, sky.truths)["backscatter_error"] < 1, "backscatter needs no overlap"


def test_recorder_ringing_does_not_become_extinction():
    sky = observe([Layer("marine", 0, 1000, 2.5e-6, edge_m=100)], 3, dark=False)
    assert figures(sky.run(), sky.truths)["extinction_error"] < 6


def test_clear_air_calibration_outlasts_a_cloud_in_its_range():
    cloud = Layer("ice_cloud", 5300, 5600, lambda now: 3e-6 * (now < 120 or now > 480))
    sky = with_settings(
        observe([HAZE, cloud], 6), "calibration", clear_air_range_m=(5000, 6000), molecular_gain=None
    )
    assert figures(sky.run(), sky.truths)["backscatter_error"] < 1
    first, *rest = sky.run(live=True)
    assert first.block_quality & BlockQuality.UNCALIBRATED
    assert np.isnan(first.values["backscatter"]).all()
    assert figures(rest, sky.truths[1:])["backscatter_error"] < 1


def test_weak_layers_are_pooled_over_time_but_not_across_a_gap():
    cirrus = Layer("ice_cloud", 9000, 10000, 4e-6, lambda now: 20 if now < 100 else 32, edge_m=100)
    sky = observe([cirrus], 30, seconds=10, lidar={"energy_mj": 100})
    early, late = sky.blocks[:10], sky.blocks[20:]
    alone = replace(sky, blocks=late).run(live=True)
    spread = [np.nanmedian(product.values["lidar_ratio_uncertainty_random"]) for product in alone]
    assert spread[-1] < spread[0] / 2
    for one, other in zip(alone, replace(sky, blocks=early + late).run(live=True)[10:], strict=True):
        assert one.values["layer_lidar_ratio"][0] == pytest.approx(
            other.values["layer_lidar_ratio"][0], rel=0.005
        )


@pytest.mark.parametrize(("base_m", "backscatter"), [(5000, 1e-4), (1200, 2e-4)], ids=["high", "low"])
def test_a_lost_lock_leaves_the_elastic_products(base_m, backscatter):
    sky = observe([HAZE, Layer("water_cloud", base_m, base_m + 400, from_then_on(120, backscatter))], 2)
    for live in (True, False):
        good, lost = replace(sky, blocks=[sky.blocks[0], unlocked(sky.blocks[1])]).run(live)
        values, haze = lost.values, between(lost, 300, 1100)
        assert lost.block_quality == BlockQuality.UNLOCKED | BlockQuality.ELASTIC_FALLBACK
        assert values["elastic_lidar_ratio"] == pytest.approx(good.values["layer_lidar_ratio"][0], rel=0.01)
        assert values["elastic_backscatter"][haze] == pytest.approx(
            sky.truths[1].backscatter[:1600][haze], rel=0.05
        )
        assert values["elastic_cloud_base_altitude"] - ALTITUDE_M == pytest.approx(base_m, abs=25)
        assert np.nanmax(values["elastic_backscatter"]) < 1.3 * backscatter
        assert (values["quality"][np.isnan(values["elastic_backscatter"])] != Quality.BLOCK_UNUSABLE).all()
        for name in ("backscatter", "extinction", "cloud_base_altitude", "aerosol_optical_depth"):
            assert np.isnan(values[name]).all()
        assert np.isnan(good.values["elastic_backscatter"]).all()


def test_a_diverging_elastic_solution_is_missing_and_flagged():
    sky = observe([Layer("marine", 3500, 7000, 4e-6)], 1, assumed_lidar_ratio=100, max_range_m=6500)
    (lost,) = replace(sky, blocks=[unlocked(sky.blocks[0])]).run()
    diverged = lost.values["quality"] & Quality.DIVERGED > 0
    assert diverged.any()
    assert np.isnan(lost.values["elastic_backscatter"][diverged]).all()


def test_a_station_that_never_locked_sees_its_boundary_layer_and_thin_cirrus():
    sky = observe(SKIES["thin cirrus on dust"], 1)
    (lost,) = replace(sky, blocks=[unlocked(sky.blocks[0])]).run()
    haze = between(lost, 300, 700)
    truth = sky.truths[0].backscatter[:1600]
    assert lost.values["elastic_backscatter"][haze] == pytest.approx(truth[haze], rel=0.2)
    assert lost.values["elastic_cloud_base_altitude"] - ALTITUDE_M == pytest.approx(7000, abs=150)


@pytest.mark.parametrize("dataset", ["BT0", "BT1", "BT2", "BT3"])
def test_a_channel_that_records_only_its_own_noise_is_dead(dataset):
    sky, night = (observe([HAZE], 1, dark=False, lidar=keys) for keys in ({}, {"energy_mj": 1e-9}))
    (lit,), (unlit,) = sky.blocks[0].profiles, night.blocks[0].profiles
    traces = tuple(b if a.id == dataset else a for a, b in zip(lit.traces, unlit.traces, strict=True))
    (product,) = replace(sky, blocks=[replace(sky.blocks[0], profiles=(replace(lit, traces=traces),))]).run()
    assert product.block_quality & BlockQuality.DEAD_CHANNEL
    assert np.isfinite(product.values["backscatter"]).any() == (dataset == "BT3")


@pytest.mark.parametrize("factor", [0.9, 1.0, 1.1])
def test_a_wrong_molecular_gain_is_suspect(factor):
    sky = observe([HAZE], 1)
    gain = factor * sky.station.settings.calibration.molecular_gain
    (product,) = with_settings(sky, "calibration", molecular_gain=gain).run()
    assert bool(product.block_quality & BlockQuality.CALIBRATION_SUSPECT) == (factor != 1)


def test_an_outage_is_not_a_weak_signal():
    sky = observe([HAZE], 1, lidar={"energy_mj": 1e-5})
    pipeline, (block,) = Pipeline(sky.station.settings.processing), sky.blocks
    weak = pipeline.step(block, sky.station)
    outage = pipeline.step(replace(block, start=block.start + timedelta(minutes=2), profiles=()), sky.station)
    assert weak.block_quality & (BlockQuality.WEAK_SIGNAL | BlockQuality.NO_DATA) == BlockQuality.WEAK_SIGNAL
    assert outage.block_quality == BlockQuality.NO_DATA
    assert (weak.values["feature_class"] == FeatureClass.NO_SIGNAL).all()


def test_recorder_ringing_is_not_extended_to_the_ground():
    sky = observe(SKIES["supercooled water, virga"], 12, seed=3, dark=False)
    errors = []
    for product, truth in zip(sky.run(), sky.truths, strict=True):
        lowest = truth.extinction[between(truth, 200, 250)].mean()
        depth = 7.5 * np.where(truth.range_m < 200, lowest, truth.extinction)[truth.range_m < 2000].sum()
        errors.append(abs(product.values["aerosol_optical_depth"] / depth - 1))
    assert np.mean(errors) < 0.03
