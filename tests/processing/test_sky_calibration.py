"""What the pipeline learns about the instrument from its signals, against the simulator's known flaws."""

import tomllib
from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest

from hsrl_drivers.simulated.flaws import Flaws
from hsrl_processing.calibration.in_force import _volcanic_sigma
from hsrl_processing.calibration.sky.air_cells import Cells, Logarithms, pooled
from hsrl_processing.calibration.sky.learning import SkyState
from hsrl_processing.calibration.sky.parameters import departure_advice
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.errors import ConfigError
from hsrl_processing.flags import BlockQuality, FeatureClass, Quality
from hsrl_processing.pipeline import Pipeline, steps
from hsrl_processing.pipeline.missing import why_missing
from hsrl_processing.profile import Condition
from hsrl_processing.settings import StationSettings
from hsrl_processing.station import Station
from tests.processing import analytic
from tests.support import field

BLOCKS = 6


def series(products, name):
    return np.array([product.values[name] for product in products], float)


@pytest.fixture(scope="module")
def draw(tmp_path_factory):
    @cache
    def drawn(name, count=BLOCKS, **changes):
        return field.draw(name, 7, tmp_path_factory.mktemp(name), count, **changes)

    return drawn


def later(blocks, hours):
    step = timedelta(hours=hours)
    return [
        replace(
            b,
            start=b.start + step,
            profiles=tuple(replace(p, start=p.start + step, stop=p.stop + step) for p in b.profiles),
        )
        for b in blocks
    ]


@pytest.mark.parametrize("kind", ["sahara", "frontal", "no_pulse"])
def test_each_flaw_is_found_within_its_stated_uncertainty(draw, kind):
    drawn = draw(kind)
    values, flaws = drawn.run()[-1].values, drawn.flaws
    truth = {
        "molecular_gain": (drawn.molecular_gains[-1], 0.012 * drawn.molecular_gains[-1]),
        "cross_talk": (flaws.cross_talk_to_perpendicular, 0.0015),
        "molecular_delay": (flaws.molecular_delay_bins, 0.1),
        "perpendicular_delay": (flaws.perpendicular_delay_bins, 0.25),
        "wide_fov_delay": (flaws.wide_fov_delay_bins, 0.15),
    }
    if kind == "no_pulse":  # Without the pulse, only ice shows the crossed channel's delay.
        truth["perpendicular_delay"] = (flaws.perpendicular_delay_bins, 0.31)
    for name, (true, useful) in truth.items():
        assert values[name] == pytest.approx(true, abs=3 * float(values[f"{name}_uncertainty"])), name
        assert values[f"{name}_uncertainty"] < useful, name
    assert not values["calibration_departure"]


def test_ice_gets_its_radius_and_its_extinction(draw):
    drawn = draw("frontal")
    products = drawn.run()
    assert 27e-6 < series(products, "ice_radius").mean() < 55e-6
    assert (series(products, "ice_radius_uncertainty") < 0.25 * series(products, "ice_radius")).all()
    assert field.figures(products, drawn.truths)["ice_extinction"] < 4
    sky = drawn.observation()
    single = replace(
        sky, station=replace(sky.station, settings=sky.station.settings.model_copy(update={"optics": None}))
    )
    uncorrected = field.figures(single.run(), drawn.truths)
    assert uncorrected["ice_extinction"] > 12


def test_the_two_parts_of_an_uncertainty_add_up_to_it(draw):
    values = draw("sahara").run()[-1].values
    for name in field.QUANTITIES:
        parts = values[f"{name}_uncertainty_random"], values[f"{name}_uncertainty_systematic"]
        np.testing.assert_allclose(np.hypot(*parts), values[f"{name}_uncertainty"], rtol=1e-5)
    dust = values["feature_class"] == FeatureClass.DUST
    share = values["particle_depolarization_uncertainty_systematic"] / values["particle_depolarization"]
    assert (share[dust] >= 0.015).all()


def test_a_calibration_that_holds_is_kept(draw):
    drawn = draw("well_calibrated")
    products = drawn.run(live=True)
    assert series(products, "molecular_gain") == pytest.approx(drawn.molecular_gains, rel=1e-6)
    for name in ("cross_talk", "molecular_delay", "perpendicular_delay", "wide_fov_delay"):
        assert not series(products, name).any()


@pytest.mark.parametrize("kind", ["hazy", "low_cloud"])
def test_haze_or_low_cloud_does_not_drag_the_gain_and_a_restart_does_not_lose_it(draw, kind):
    flaws = Flaws(molecular_gain_error=-0.04, zero_bin=8, outgoing_pulse="normal")
    clear, spoilt = draw("sahara", flaws=flaws), draw(kind, 3, flaws=flaws)
    station = clear.observation().station
    pipeline = Pipeline(station.settings.processing)
    learnt = [pipeline.step(block, station) for block in clear.blocks][-1].values
    assert learnt["molecular_gain"] == pytest.approx(clear.molecular_gains[-1], rel=0.01)
    pipeline = Pipeline(station.settings.processing, pipeline.state())
    day = [
        pipeline.step(block, station)
        for hours in (13, 18, 24)
        for block in later(spoilt.blocks, hours + 13 * (kind == "low_cloud"))
    ]
    assert series(day, "molecular_gain") == pytest.approx(float(learnt["molecular_gain"]), rel=0.004)
    assert day[-1].values["molecular_gain_uncertainty"] > 2 * learnt["molecular_gain_uncertainty"]
    assert not any(product.block_quality & BlockQuality.FILTER_LEAK for product in day)


def test_one_key_turns_the_estimates_off_and_the_uncertainty_then_covers_the_flaw(draw):
    drawn = draw("sahara")
    values = drawn.run(calibration={"learn_from_sky": False})[-1].values
    site_gain = drawn.observation().station.settings.calibration.molecular_gain
    assert values["molecular_gain"] == pytest.approx(site_gain)
    assert values["molecular_gain_uncertainty"] > 0.7 * abs(drawn.molecular_gains[-1] - site_gain)
    assert values["cross_talk"] == values["molecular_delay"] == values["wide_fov_delay"] == 0


def test_a_large_departure_is_corrected_and_says_what_to_check(draw):
    drawn = draw("sahara", 3, molecular_gain_error=0.45, wide_fov_delay_bins=2.0)
    product = drawn.run()[-1]
    assert product.values["molecular_gain"] == pytest.approx(drawn.molecular_gains[-1], rel=0.015)
    assert BlockQuality.CALIBRATION_SUSPECT in product.block_quality
    assert BlockQuality.FILTER_LEAK not in product.block_quality
    advice = departure_advice(int(product.values["calibration_departure"]))
    assert set(advice) == {"molecular_gain", "wide_fov_delay"}
    assert "channels.wide_fov.zero_bin" in advice["wide_fov_delay"]


def test_a_new_calibration_is_a_new_start(draw):
    drawn = draw("sahara")
    old, new = (
        drawn.observation(),
        drawn.observation(calibration={"molecular_gain": drawn.molecular_gains[-1]}),
    )
    pipeline = Pipeline(old.station.settings.processing)
    for block in drawn.blocks[:-1]:
        pipeline.step(block, old.station)
    assert pipeline.step(drawn.blocks[-1], new.station).values["molecular_gain"] == pytest.approx(
        drawn.molecular_gains[-1], rel=0.005
    )


def test_given_g_h_and_k_take_out_the_cross_talk(draw):
    drawn = draw("sahara", 2, flaws=Flaws(cross_talk_to_perpendicular=0.03, cross_talk_to_parallel=0.08))
    # P = 0.97 p + 0.08 s and S = 0.03 p + 0.92 s. K says that the measured gain is 10 % too high.
    given = {"gt": 1.05, "ht": 0.89, "gr": 0.95, "hr": -0.89, "k": 1.1}
    gain = 1.1 * drawn.observation().station.settings.calibration.perpendicular_gain
    products = drawn.run(
        calibration={"cross_talk": given, "perpendicular_gain": gain, "learn_from_sky": False}
    )
    result = field.figures(products, drawn.truths)
    assert result["aerosol_particle_depolarization"] < 1
    assert result["aerosol_backscatter"] < 1


def test_a_station_without_constants_gets_flagged_backscatter_and_no_depolarization(draw):
    drawn = draw("frontal")
    unknown = dict.fromkeys(["molecular_gain", "iodine_scan", "perpendicular_gain"])
    sky = drawn.observation(calibration=unknown)
    product = sky.run()[-1]
    assert product.block_quality & BlockQuality.UNCALIBRATED
    assert np.isnan(product.values["particle_depolarization"]).all()
    assert product.values["backscatter"][45:65] == pytest.approx(drawn.truths[-1].backscatter[45:65], rel=0.2)
    assert "perpendicular_gain" in why_missing(product, sky.station.settings)["particle depolarization"]


def test_off_line_files_that_were_on_the_line_stop_the_start(draw):
    sections = tomllib.loads((drawn := draw("sahara")).site_file.read_text())
    sections["calibration"]["off_line"] = "raw"
    with pytest.raises(ConfigError, match=r"calibration\.off_line.*laser was on the line"):
        Stations(StationSettings.model_validate(sections, context={"folder": drawn.site_file.parent}))


def test_a_small_leak_is_corrected_from_a_cloud_edge_and_not_flagged():
    cirrus = analytic.layer(5000, 6000, 3e-5)
    block = analytic.block(analytic.returns(cirrus, leak=0.006), [Condition.NORMAL] * 12)
    product = Pipeline(analytic.STATION.settings.processing).step(block, analytic.STATION)
    assert not product.block_quality & BlockQuality.FILTER_LEAK
    assert product.values["filter_leakage"] == pytest.approx(0.006 / analytic.TRANSMITTANCE, rel=0.15)
    assert product.values["backscatter"][690:770].mean() == pytest.approx(3e-5, rel=0.05)


def test_a_leak_holds_until_rejection_is_seen_again():
    station, smoke = (
        Station(analytic.settings(calibration={"clear_air_range_m": [6000, 7000]})),
        analytic.layer(3000, 4000, 2e-6),
    )
    parallel, molecular = analytic.returns()
    skies = [
        analytic.returns(smoke, leak=analytic.TRANSMITTANCE),
        (parallel, molecular),
        analytic.returns(smoke),
        (parallel, molecular),
    ]
    leaks, state = [], None
    for number, signals in enumerate(skies):
        pipeline = Pipeline(station.settings.processing, state)
        (block,) = later([analytic.block(signals)], number / 360)
        leaks.append(BlockQuality.FILTER_LEAK in pipeline.step(block, station).block_quality)
        state = pipeline.state()
    assert leaks == [True, True, False, False]


def test_a_clearly_negative_backscatter_is_flagged():
    hole = -analytic.layer(3000, 3300, 4e-7)
    block = analytic.block(analytic.returns(hole, lidar_ratio=0), [Condition.NORMAL] * 3)
    quality = Pipeline(analytic.STATION.settings.processing).step(block, analytic.STATION).values["quality"]
    assert (quality[410:430] & Quality.UNPHYSICAL).all()
    assert np.mean(quality[500:1500] & Quality.UNPHYSICAL > 0) < 0.01


def test_the_aerosol_under_a_cloud_that_clips_keeps_its_extinction(draw):
    drawn = draw("low_cloud", 3, molecular_gain_error=0.0)
    products = drawn.run()
    result = field.figures(products, drawn.truths)
    assert (products[0].values["quality"] & Quality.CLIPPED).any()
    assert result["aerosol_extinction"] < 6
    assert result["wrong_class"] < 3


def test_a_short_record_under_volcanic_haze_does_not_give_a_sure_wrong_gain(draw):
    """The far range then holds the stratospheric layer, which biases the background."""

    def short(profile):
        return replace(profile, traces=tuple(replace(t, sums=t.sums[:2200]) for t in profile.traces))

    drawn = draw("volcanic", 3)
    blocks = [replace(block, profiles=tuple(map(short, block.profiles))) for block in drawn.blocks]
    values = replace(drawn.observation(), blocks=blocks).run()[-1].values
    assert (
        abs(values["molecular_gain"] - drawn.molecular_gains[-1]) < 2.5 * values["molecular_gain_uncertainty"]
    )


def test_haze_that_has_sunk_through_the_troposphere_leaves_the_gain_unsure(draw):
    drawn = draw("volcanic_settled", 3)
    values = drawn.run()[-1].values
    error, sigma = values["molecular_gain"] - drawn.molecular_gains[-1], values["molecular_gain_uncertainty"]
    assert abs(error) < 2 * sigma and sigma > 0.02 * values["molecular_gain"]


def test_a_weak_lidar_sees_an_eruption_too_and_forgets_it_within_a_season(draw, monkeypatch):
    weak = replace(field.KINDS["volcanic_settled"], lidar={"energy_mj": 30})
    monkeypatch.setitem(field.KINDS, "volcanic_settled", weak)
    drawn = draw.__wrapped__("volcanic_settled")
    station, sky = drawn.observation().station, SkyState()
    for block in drawn.blocks:
        corrected = steps.correct(block, station, sky)
        sky = corrected.sky
    assert _volcanic_sigma(sky, corrected.signals) > 0.02
    season_later = replace(corrected.signals, time=corrected.signals.time + timedelta(days=90))
    assert _volcanic_sigma(sky, season_later) == 0


@np.errstate(divide="ignore")
def test_a_cloud_in_the_cleanest_cell_does_not_erase_what_that_cell_showed():
    def cells(ratio):
        unused = np.zeros(len(ratio))
        logarithms = Logarithms(np.array(ratio), unused + 1e-6)
        altitude_m = 4500 + 1000.0 * np.arange(len(ratio))
        return Cells(altitude_m, unused, unused, logarithms, unused, logarithms, unused, unused)

    before = pooled(None, cells([0.06, 0.01, 0.05, 0.06, 0.07]), 0.0)
    # The gain changes by 0.02 meanwhile.
    after = pooled(before, cells([0.08, 1.5, 0.07, 0.08, 0.09]), 120.0)
    assert after.ratio.value == pytest.approx([0.08, 0.03, 0.07, 0.08, 0.09])


def test_a_leak_that_starts_is_followed_at_once(draw):
    before, after = (draw("frontal", 4, filter_leak=leak) for leak in (0.002, 0.012))
    products = replace(before.observation(), blocks=before.blocks[:3] + after.blocks[3:]).run(live=True)
    assert field.figures(products[3:], after.truths[3:])["ice_backscatter"] < 3


def test_a_range_that_is_declared_clear_is_allowed_its_haze(draw):
    drawn = draw("frontal")
    values = drawn.run(calibration={"clear_air_range_m": [4000, 6000]})[-1].values
    assert (
        abs(values["molecular_gain"] - drawn.molecular_gains[-1]) < 2.5 * values["molecular_gain_uncertainty"]
    )


def test_a_product_that_ends_low_has_no_optical_depth_and_says_why(draw):
    sky = draw("sahara").observation(processing={"max_range_m": 3000})
    product = replace(sky, blocks=sky.blocks[:1]).run()[0]
    assert np.isnan(product.values["aerosol_optical_depth"])
    assert "processing.max_range_m" in why_missing(product, sky.station.settings)["aerosol optical depth"]
