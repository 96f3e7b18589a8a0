"""Each flaw has the size that it is given, measured against the flawless lidar."""

import math
from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from hsrl_drivers.simulated import Flaws, Layer, Lidar, Scene
from hsrl_drivers.simulated.lidar import Beam
from hsrl_drivers.simulated.receiver import DETECTORS
from hsrl_processing.physics.multiple_scattering import multiple_scattering_factor

MIDNIGHT = datetime(2025, 6, 1, 16, tzinfo=UTC)
BINS = 1200
RANGE_M = (np.arange(BINS) + 0.5) * 7.5
PARALLEL, PERPENDICULAR, MOLECULAR, WIDE = range(4)
EFFICIENCY = np.array([[detector.efficiency] for detector in DETECTORS])
DUST = Layer("dust", 2000, 3000, 3e-6, depolarization=0.3, edge_m=200)


def photons(*layers, beam=None, **flaws):
    """By channel, at the aperture, without the light of the night sky."""
    lidar = Lidar(Scene(layers), bins=BINS, flaws=Flaws(**flaws))
    lit, unlit = (lidar.photoelectrons(MIDNIGHT.timestamp(), 0, b) for b in (beam or Beam(), Beam(0)))
    return (lit - unlit) / EFFICIENCY


def change(*layers, **flaws):
    """Over the flawless lidar's signal, which is not zero from 300 m on."""
    return photons(*layers, **flaws) / np.where(RANGE_M > 300, photons(*layers), np.nan)


def at(range_m):
    return int(range_m / 7.5)


def test_gain_errors_scale_their_channels():
    ratio = change(DUST, molecular_gain_error=-0.04, perpendicular_gain_error=0.01)
    assert ratio[:, at(2500)] == pytest.approx([1, 1.01, 0.96, 1])


def test_the_molecular_gain_drifts_and_wanders():
    times = MIDNIGHT.timestamp() + np.arange(0, 8 * 3600, 120)
    drifting, wandering = (
        np.array([lidar.gains(t)[MOLECULAR] - 1 for t in times])
        for name in ("molecular_gain_drift", "molecular_gain_wander")
        for lidar in [Lidar(Scene([]), bins=10, flaws=Flaws(**{name: 0.01}))]
    )
    assert (drifting.min(), drifting.max()) == pytest.approx((-0.01, 0.01), rel=0.01)
    assert drifting[:120] == pytest.approx(drifting[120:], abs=1e-9)
    assert wandering.std() == pytest.approx(0.01, rel=0.2)
    assert abs(np.corrcoef(wandering[1:], wandering[:-1])[0, 1]) < 0.2


def test_a_leak_passes_the_particles_return_on_the_line_and_changes_nothing_off_it():
    leaked = photons(DUST, filter_leak=0.002) - photons(DUST)
    particles = 3e-6 / 1.3
    air = 3e-6 / (Lidar(Scene([DUST]), bins=BINS).truth(MIDNIGHT).scattering_ratio[at(2500)] - 1) / 1.0036
    expected = 0.002 * photons(DUST)[PARALLEL, at(2500)] * particles / (particles + air)
    assert leaked[MOLECULAR, at(2500)] == pytest.approx(expected, rel=1e-3)
    assert leaked[MOLECULAR, at(5000)] == 0
    off = Beam(frequency_ghz=5.5)
    assert_allclose(photons(DUST, beam=off, filter_leak=0.002), photons(DUST, beam=off), rtol=1e-5)


def test_cross_talk_moves_light_between_the_arms():
    parallel, perpendicular, _, wide = photons(DUST)
    found = photons(DUST, cross_talk_to_perpendicular=0.01, cross_talk_to_parallel=0.004)
    assert_allclose(found[PARALLEL], 0.99 * parallel + 0.004 * perpendicular)
    assert_allclose(found[PERPENDICULAR], 0.01 * parallel + 0.996 * perpendicular)
    assert_allclose(found[WIDE], wide)


@pytest.mark.parametrize(("channel", "delay"), list(enumerate([-1.3, -0.5, 0.3, 0.8])))
def test_a_delay_moves_one_channel_and_its_outgoing_pulse(channel, delay):
    common = {"zero_bin": 8, "outgoing_pulse": "normal"}
    ideal = photons(DUST, **common)
    found = photons(DUST, **common, **{f"{DETECTORS[channel].name}_delay_bins": delay})
    pulse = found[channel, :14]
    assert pulse @ np.arange(0.5, 14) / pulse.sum() == pytest.approx(8 + delay, abs=0.01)
    shifted = CubicSpline(np.arange(BINS) + delay, ideal[channel])(np.arange(BINS))
    assert_allclose(found[channel, 100:-3], shifted[100:-3], rtol=0.01)
    assert_allclose(found[channel, 800:-3], shifted[800:-3], rtol=1e-5)
    assert_allclose(np.delete(found, channel, 0), np.delete(ideal, channel, 0))


def test_bins_before_the_zero_bin_are_dark():
    found = photons(DUST, zero_bin=8)
    assert not found[:, :8].any()
    assert_allclose(found[:, 8:], photons(DUST)[:, :-8], atol=1e-9)


@pytest.mark.parametrize(("pulse", "peak_mv"), [("absent", 0), ("normal", 21), ("clipping", 495)])
def test_the_outgoing_pulse(pulse, peak_mv):
    readout = Lidar(Scene([]), bins=20, flaws=Flaws(zero_bin=8, outgoing_pulse=pulse)).readouts(MIDNIGHT)[0]
    millivolts = readout.sums / readout.shots * 500 / 2**16
    assert millivolts[:12].max() - millivolts[0] == pytest.approx(peak_mv, abs=1)
    assert readout.clipped.any() == (pulse == "clipping")


def test_differential_overlap_and_a_late_wide_channel():
    ratio = change(differential_overlap=-0.1, wide_overlap_lag_m=200)
    assert ratio[MOLECULAR, [at(1000), at(2000)]] - 1 == pytest.approx([-0.01, -0.001], rel=0.01)
    assert ratio[WIDE, at(400)] == pytest.approx(1 - math.exp(-2), rel=0.002)
    assert ratio[PARALLEL, at(400)] == 1


def test_a_pmt_tail_follows_an_opaque_cloud():
    cloud = Layer("water_cloud", 1000, 1300, 3e-3)
    tail = (photons(cloud, pmt_tail=2e-4) - photons(cloud))[PARALLEL]
    assert tail.sum() == pytest.approx(2e-4 * photons(cloud)[PARALLEL].sum(), rel=0.01)
    assert tail[at(3000)] / tail[at(1500)] == pytest.approx(1 / math.e)


def test_the_dead_time_is_longer_than_the_site_file_says(tmp_path):
    lidar = Lidar(Scene([]), bins=200, flaws=Flaws(dead_time_error=0.1))
    stated_ns = lidar.site_sections(tmp_path, photon=True)["channels"]["parallel"]["dead_time_ns"]
    counter = lidar.readouts(MIDNIGHT, photon=True)[1]
    assert counter.sums[at(750)] / counter.shots == pytest.approx(50 / (1.1 * stated_ns), rel=0.005)


def test_warmer_air_than_the_sounding_is_thinner():
    ratio = change(sounding_error_k=3)[WIDE]
    assert ratio[at(6000)] == pytest.approx(252.35 / 249.35, rel=2e-4)
    assert ratio[at(3000)] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "layer",
    [
        Layer("dust", 500, 4000, 4e-6),
        Layer("water_cloud", 1500, 1700, 5e-4, radius_um=5),
        Layer("ice_cloud", 6000, 8000, 2e-5, radius_um=30),
    ],
    ids=lambda layer: layer.kind,
)
def test_multiple_scattering_agrees_with_the_retrievals_in_both_telescopes(layer):
    """The two are written independently. Light that droplets depolarize stays in the main telescope."""
    extinction = Lidar(Scene([layer]), bins=BINS).truth(MIDNIGHT).extinction
    single, multiple = (photons(layer, multiple_scattering=on)[:, at(300) :] for on in (False, True))
    main, wide = (
        multiple_scattering_factor(RANGE_M, extinction, 1e-6 * (layer.radius_um or 2), mrad, 0.1)[at(300) :]
        for mrad in (0.36, 3.0)
    )
    assert_allclose(multiple[:2].sum(axis=0) / single[:2].sum(axis=0), main, rtol=0.003)
    no_droplets = (extinction[at(300) :] == 0) | (layer.kind != "water_cloud")
    assert_allclose((multiple[WIDE] / single[WIDE])[no_droplets], wide[no_droplets], rtol=0.015)


def test_droplets_depolarize_more_with_depth():
    cloud = Layer("water_cloud", 3000, 3200, 6e-4, depolarization=0.02, edge_m=0)
    parallel, perpendicular, *_ = photons(cloud, multiple_scattering=True)[:, at(3000) : at(3190)]
    depolarization = perpendicular / parallel
    assert depolarization[0] == pytest.approx(0.03, abs=0.005)
    assert (np.diff(depolarization) > 0).all()
    assert 0.1 < depolarization[-1] < 0.25


def test_the_site_file_states_the_optics_and_the_zero_bin_but_no_error(tmp_path):
    flawless = Lidar(Scene([]), bins=10).site_sections(tmp_path)
    flaws = Flaws(molecular_gain_error=0.05, filter_leak=0.01, multiple_scattering=True, zero_bin=8)
    lidar = Lidar(Scene([]), bins=10, flaws=flaws)
    believed = lidar.site_sections(tmp_path)
    assert "optics" not in flawless
    assert believed["optics"]["field_of_view_mrad"] == 0.36
    assert believed["channels"]["molecular"] == {"dataset": "BT2", "zero_bin": 8}
    assert believed["calibration"] == flawless["calibration"]
    constants = lidar.site_sections(tmp_path, scan=False)["calibration"]
    assert "iodine_scan" not in constants
    parallel, _, molecular, _ = photons()[:, at(150)]
    assert constants["molecular_transmittance"] == pytest.approx(molecular / parallel, rel=0.005)


def test_an_impossible_flaw_is_refused_by_name():
    with pytest.raises(ValueError, match=r"filter_leak is -0\.1"):
        Flaws(filter_leak=-0.1)
