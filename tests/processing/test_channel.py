from dataclasses import replace

import numpy as np
import pytest

from hsrl_processing.errors import ConfigError, RetrievalError
from hsrl_processing.formats.licel import read_licel
from hsrl_processing.preprocessing import correct_channel, subtract_background
from hsrl_processing.settings.instrument import Channel
from hsrl_processing.station import RangeTable
from tests.processing.analytic import FLOOR, RANGE_M, SHOT, analog, layer, photon, profile, pulls, returns

BT0 = Channel(dataset="BT0")
CLEAR = returns()[0]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def corrected(traces, channel=BT0, **options):
    profiles = [profile(*(t if isinstance(t, tuple) else (t,)), number=n) for n, t in enumerate(traces)]
    return correct_channel(profiles, channel, **options).signal


def assert_honest(signal, truth, tolerance=0.08):
    errors = pulls(signal, truth)
    for part in (errors[:1000], errors[1000:]):
        assert abs(np.nanmean(part)) < 0.15
        assert np.nanstd(part) == pytest.approx(1, abs=tolerance)


def test_one_profile_gives_its_own_noise_despite_layers(rng):
    truth = returns(layer(300, 1500, 2e-6) + layer(4000, 4300, 5e-5) + layer(9000, 10000, 1e-5))[0]
    signal = corrected([analog("BT0", truth, rng)])
    assert_honest(signal, truth)
    assert signal.shot_noise == pytest.approx(SHOT / 100, rel=0.2)
    assert signal.variance[-500:].mean() == pytest.approx(FLOOR / 100, rel=0.15)
    assert signal.correlation_bins == 1


def test_the_variance_does_not_follow_the_noise_of_its_own_bin(rng):
    signal = corrected([analog("BT0", np.where(RANGE_M < 12000, 0.05, 0), rng, shots=1)])
    assert abs(np.corrcoef(signal.value[20:1500], signal.variance[20:1500])[0, 1]) < 0.08


def test_correlated_noise_is_measured_for_one_bin_and_for_a_long_mean(rng):
    truth = np.pad(CLEAR, (0, 12000))
    kernel = np.array([1.0, 2, 1]) / np.sqrt(6)
    noise = np.convolve(rng.normal(size=truth.size), kernel, "same") * np.sqrt(1e-6 + 1e-5 * truth)
    range_m = (np.arange(truth.size) + 0.5) * 7.5
    signal = subtract_background(truth + 3 + noise, range_m, truth + 1e-12)
    assert_honest(signal, truth, tolerance=0.12)
    assert signal.correlation_bins == pytest.approx(kernel.sum() ** 2, rel=0.1)


def test_profiles_are_weighted_by_shots_whatever_their_input_range_and_length(rng):
    weak = CLEAR / 3
    signal = corrected(
        [analog("BT0", weak, rng, shots=300, range_mv=100.0), analog("BT0", 2 * weak[:3500], rng, shots=100)]
    )
    assert signal.value.size == 3500
    assert_honest(signal, 1.25 * weak)


@pytest.mark.parametrize("cloud_m", [None, (16000, 17500), (21000, 22000), (28500, 30000)])
def test_the_background_is_fitted_beneath_the_return_and_past_a_cloud(cloud_m):
    truth = 30 * returns(layer(*cloud_m, 5e-6) if cloud_m else 0.0)[0].clip(max=10)
    errors = []
    for seed in range(12):
        noise = 1e-3 * np.random.default_rng(seed).normal(size=truth.size)
        signal = subtract_background(truth + 7 + noise, RANGE_M, CLEAR)
        errors.append((signal.value - truth - noise)[0] / np.sqrt(signal.background_variance))
        assert np.sqrt(signal.background_variance) < 0.05 * truth[-600:].mean()
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.6


def test_a_configured_background_range_avoids_a_disturbed_far_end(rng):
    drifting = CLEAR + 1e-6 * np.maximum(RANGE_M - 17000, 0)
    signal = corrected([analog("BT0", drifting, rng)], background_range_m=(10000, 17000))
    assert_honest(signal, drifting)
    with pytest.raises(ConfigError, match=r"background_range_m: 40000 to 50000 m holds 0 bins"):
        corrected([analog("BT0", CLEAR, rng)], background_range_m=(40000, 50000))


def test_a_short_background_range_is_about_as_good_as_its_mean(rng):
    signal = corrected([analog("BT0", CLEAR / 100, rng)], background_range_m=(28000, 30000))
    assert np.sqrt(signal.background_variance) < 2 * np.sqrt(FLOOR / 100 / 264)


def test_the_zero_bin_is_centred_at_half_a_bin(rng):
    late = profile(analog("BT0", np.pad(CLEAR, (8, 0))[:4000], rng))
    range_m, signal, _ = correct_channel([late], Channel(dataset="BT0", zero_bin=8))
    assert (range_m[0], range_m.size) == (3.75, 3992)
    assert_honest(signal, CLEAR)


def test_the_dark_profile_is_subtracted_without_its_noise(rng):
    pickup = 0.2 * np.exp(-RANGE_M / 600) * np.cos(RANGE_M / 25) + 0.01 * np.exp(-RANGE_M / 6000)
    truth, dark = CLEAR / 100, [profile(analog("BT0", pickup * 0, rng))]
    dark[0].traces[0].sums[:] += np.rint((pickup + 1) * 2**16 / 5).astype(np.uint32)
    trace = analog("BT0", truth, rng)
    trace.sums[:] += np.rint((pickup + 1) * 2**16 / 5).astype(np.uint32)
    error = corrected([trace], dark=dark).value - truth
    assert abs(corrected([trace]).value - truth).max() > 0.15
    assert abs(error).max() < 0.02
    assert error[1500:].std() < 1.1 * np.sqrt(FLOOR / 100)


def test_a_dark_profile_that_does_not_fit_is_refused(rng):
    trace = analog("BT0", CLEAR, rng)
    with pytest.raises(ConfigError, match=r"dark measurement.*no dataset BT0"):
        corrected([trace], dark=[profile(replace(trace, id="BT5"))])
    with pytest.raises(ConfigError, match=r"dark measurement.*15 m wide"):
        corrected([trace], dark=[profile(replace(trace, bin_width_m=15.0))])


def test_the_afterpulse_baseline_is_subtracted(rng):
    table = RangeTable(np.array([0.0, 3000, 9000]), np.array([0.5, 0.05, 0.001]))
    trace = analog("BT0", CLEAR + np.interp(RANGE_M, table.range_m, table.value), rng)
    assert_honest(corrected([trace], afterpulse=table), CLEAR)


def test_dead_time_is_corrected_profile_by_profile_and_saturation_is_flagged(rng):
    rates = [k * CLEAR + 0.5 for k in (1.0, 9.0)]
    traces = [photon("BC0", rate, rng, shots=20000, dead_time_ns=4) for rate in rates]
    signal = corrected(traces, Channel(dataset="BC0", dead_time_ns=4))
    assert signal.value[120:300].sum() == pytest.approx(5 * CLEAR[120:300].sum(), rel=0.002)
    assert signal.clipped[rates[1] > 520].all()
    assert not signal.clipped[rates[1] < 480].any()


@pytest.mark.parametrize("background_mhz", [0.001, 5.0])
def test_counts_have_the_poisson_variance(rng, background_mhz):
    signal = corrected([photon("BC0", CLEAR + background_mhz, rng, shots=600)], Channel(dataset="BC0"))
    assert_honest(signal, CLEAR, tolerance=0.15)


GLUED = Channel(dataset="BT0", zero_bin=6, photon_dataset="BC0", photon_zero_bin=0, dead_time_ns=4)


def detector(rng, sky_mhz):
    undershoot = -0.004 * np.exp(-RANGE_M / 15000)
    late = np.pad(CLEAR + undershoot, (6, 0))[:4000]
    return analog("BT0", late, rng, shots=1200), photon(
        "BC0", 50 * CLEAR + sky_mhz, rng, 1200, dead_time_ns=4
    )


def test_gluing_gives_the_analog_near_range_and_the_counted_far_range(rng):
    signal = corrected([detector(rng, 0.01)], GLUED)
    assert not signal.clipped.any()
    for bins in (slice(20, 200), slice(300, 800), slice(1500, 2500)):
        assert signal.value[bins].sum() == pytest.approx(CLEAR[bins].sum(), rel=0.01)
    assert np.std(pulls(signal, CLEAR)[1500:]) == pytest.approx(1, abs=0.08)


def test_in_daylight_the_analog_dataset_stands_alone(rng):
    traces = [detector(rng, 300.0)]
    alone = corrected(traces, Channel(dataset="BT0", zero_bin=6))
    assert np.array_equal(corrected(traces, GLUED).value, alone.value)


def test_gluing_needs_one_dataset_of_each_kind(rng):
    with pytest.raises(ConfigError, match="gluing expects an analog dataset"):
        corrected([detector(rng, 0.0)], Channel(dataset="BC0", photon_dataset="BT0"))


@pytest.mark.parametrize("recorder", [0, 1])
def test_the_manaus_datasets_glue_without_a_seam(reference_data, recorder):
    files = sorted((reference_data / "data/licel/manaus_20120616").glob("RM*"))
    profiles = [record for path in files for record in read_licel(path)]
    counter = Channel(dataset=f"BC{recorder}", dead_time_ns=4.5)
    channel = Channel(
        dataset=f"BT{recorder}",
        zero_bin=10,
        photon_dataset=counter.dataset,
        photon_zero_bin=0,
        dead_time_ns=4.5,
    )
    glued, counted = (correct_channel(profiles, each).signal for each in (channel, counter))
    ratio = glued.value[300:2000].reshape(-1, 100).sum(1) / counted.value[300:2000].reshape(-1, 100).sum(1)
    assert ratio == pytest.approx(ratio[-1], rel=0.015)
    scatter = np.diff(glued.value, 2) ** 2 / 6 / glued.variance[1:-1]
    for bins in (slice(200, 1400), slice(2200, 5000)):
        assert scatter[bins].mean() == pytest.approx(1, abs=0.25)


def test_a_bin_that_is_clipped_in_one_profile_is_missing(rng):
    cloud = returns(layer(1500, 1600, 3e-4))[0]
    flags = np.arange(4000) == 700
    signal = corrected([analog("BT0", cloud, rng), analog("BT0", CLEAR, rng, clipped=flags)])
    assert signal.clipped[(cloud > 480) | flags].all()
    assert not signal.clipped[(cloud < 450) & ~flags].any()
    assert np.array_equal(np.isnan(signal.value), signal.clipped)


def test_a_channel_that_is_clipped_throughout_is_missing(rng):
    signal = corrected([analog("BT0", CLEAR + 600, rng)])
    assert signal.clipped.all()
    assert np.isnan(signal.value).all()


def test_a_repeated_identifier_is_chosen_by_its_place(rng):
    both = [(analog("BT0", CLEAR, rng), analog("BT0", CLEAR / 2, rng, polarization="s"))]
    assert_honest(corrected(both, Channel(dataset="BT0#2")), CLEAR / 2)
    with pytest.raises(ConfigError, match=r"2 datasets named BT0; expected BT0#1 .* or BT0#2 \(532 nm s"):
        corrected(both)


def test_faults_of_the_data_are_named(rng):
    trace = analog("BT0", CLEAR, rng)
    for traces, channel, cause in [
        ([], BT0, "no profiles"),
        ([trace], Channel(dataset="BT7"), "no dataset BT7; it has BT0"),
        ([trace], Channel(dataset="BT0", zero_bin=4000), "zero bin 4000 is beyond"),
        ([replace(trace, shots=0)], BT0, "holds no shots"),
        ([replace(trace, input_range_mv=0.0)], BT0, "no input range"),
        ([replace(trace, sums=trace.sums[:20])], BT0, "20 bins are too few"),
        ([trace, replace(trace, bin_width_m=3.75)], BT0, r"7.5 m \(BT0\) and 3.75 m"),
    ]:
        with pytest.raises((ConfigError, RetrievalError), match=cause):
            corrected(traces, channel)


@pytest.mark.parametrize("dataset", ["BT3", "BT5"])
def test_at_pilar_the_stated_noise_is_the_scatter_between_profiles(reference_data, dataset):
    files = sorted((reference_data / "data/hsrl/pilar_20241002").iterdir())
    signals = [
        correct_channel(read_licel(path), Channel(dataset=dataset, zero_bin=8)).signal for path in files
    ]
    value, variance = (
        np.array([getattr(s, name)[140:1040] for s in signals]) for name in ("value", "variance")
    )
    energy = value.sum(axis=1, keepdims=True)
    change = (value[1:] - value[:-1] * energy[1:] / energy[:-1]) / np.sqrt(variance[1:] + variance[:-1])
    assert change.reshape(-1, 9, 100).std(axis=(0, 2)) == pytest.approx(1, abs=0.15)
    correlation_bins = np.mean([signal.correlation_bins for signal in signals])
    assert change.reshape(-1, 20).mean(axis=1).std() == pytest.approx(
        np.sqrt(correlation_bins / 20), rel=0.15
    )
    assert correlation_bins > 1.05


@pytest.mark.parametrize(("haze", "cloud", "widened"), [(0.8, 0, True), (0, 30, False), (0, 0, False)])
def test_volcanic_haze_in_a_short_far_range_widens_the_background_and_a_cloud_does_not(
    rng, haze, cloud, widened
):
    range_m = np.arange(3.75, 22_500, 7.5)
    air = np.exp((20_000 - range_m) / 7000) * (20_000 / range_m) ** 2
    ratio = 1 + haze * np.exp(-0.5 * ((range_m - 19_000) / 2000) ** 2) + cloud * (abs(range_m - 15_000) < 200)
    signal = subtract_background(100 + air * ratio + rng.normal(0, 0.3, air.size), range_m, air)
    error = (air * ratio - signal.value)[1000:].mean()
    assert abs(error) < 3 * np.hypot(signal.bias, np.sqrt(signal.background_variance))
    assert (signal.bias > 0.4) == widened
