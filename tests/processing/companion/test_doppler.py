from datetime import date

import numpy as np
import pytest

from hsrl_processing.companion.methods.doppler import calibrate_near_ground_factor, visibility_extinction
from hsrl_processing.companion.methods.spectra import doppler_peaks
from hsrl_processing.companion.variables import RetrievalQuality
from hsrl_processing.errors import HsrlError
from tests.support.commands import invoke, retrieve
from tests.support.lidar_pair import BEAM_RADIUS_MM, FINE, GATES, NEAR_GROUND_FACTOR, VELOCITY, LidarPair

SCORED = (GATES > 100) & (GATES < 2000)


def doppler(folder, *arguments, spectra="spectra.nc"):
    return retrieve(
        folder / "out.nc", "doppler", folder / spectra, "--beam-radius", BEAM_RADIUS_MM, *arguments
    )


def with_green_lidar(pair, folder, *arguments):
    pair.write(folder)
    retrieve(folder / "green.nc", "fernald", folder / "counts.txt", "--wavelength", 532, "--lidar-ratio", 50)
    return doppler(folder, "--backscatter", folder / "green.nc", *arguments)


def with_true_profile(pair, folder, depolarization):
    pair.write(folder)
    table = np.column_stack([FINE, pair.green, np.broadcast_to(depolarization, FINE.shape)])[7::15]
    np.savetxt(folder / "green.txt", table, header="range backscatter particle_depolarization")
    return doppler(folder, "--backscatter", folder / "green.txt")


def error(found, pair):
    return np.mean(np.abs(found.values["backscatter"][0] / pair.backscatter - 1)[SCORED])


def test_both_methods_on_a_noisy_pair_of_lidars(tmp_path):
    factors, errors = [], []
    for seed in range(100, 108):
        pair = LidarPair(seed)
        found = with_green_lidar(pair, tmp_path, "--visibility", pair.visibility_km(0.05))
        assert error(found, pair) < 0.03
        assert found.values["angstrom_exponent"][0] == pytest.approx(pair.angstrom_exponent, rel=0.03)
        factor, sigma = found.values["conversion_factor"][0], found.values["conversion_factor_uncertainty"][0]
        assert abs(factor - pair.factor) < 3.5 * sigma < 0.05 * factor
        assert np.std((found.values["velocity"][0] - pair.wind)[SCORED]) < 0.15
        factors.append(found.attributes["calibrated_near_ground_factor"])
    assert np.mean(factors) == pytest.approx(NEAR_GROUND_FACTOR, rel=0.05)
    for seed in range(108, 116):
        pair = LidarPair(seed)
        pair.write(tmp_path)
        options = ("--visibility", pair.visibility_km(0.05), "--near-ground-factor", np.mean(factors))
        errors.append(error(doppler(tmp_path, *options), pair))
    assert np.mean(errors) < 0.15


def test_the_conversion_factor_in_thin_haze(tmp_path):
    pairs = [LidarPair(seed, haze=0.3) for seed in range(100, 108)]
    assert np.mean([error(with_green_lidar(pair, tmp_path), pair) for pair in pairs]) < 0.03


def test_a_trend_in_the_colour_ratio_is_magnified_as_the_manual_warns(tmp_path):
    pair = LidarPair(0, colour_trend=0.01)
    assert 0.05 < error(with_green_lidar(pair, tmp_path), pair) < 0.15


@pytest.mark.parametrize(
    ("lofted", "depolarization", "flag"),
    [
        (0.0, 0.05, 0),
        (0.0, np.where((FINE > 1000) & (FINE < 1300), 0.25, 0.02), RetrievalQuality.DEPOLARIZING),
        (5e-6, 0.05, RetrievalQuality.AEROSOL_OUTSIDE_SHARED_RANGE),
        (0.0, np.nan, RetrievalQuality.DEPOLARIZATION_UNKNOWN),
    ],
)
def test_the_screens(tmp_path, lofted, depolarization, flag):
    found = with_true_profile(LidarPair(1, lofted=lofted), tmp_path, depolarization)
    values = {name: series[0] for name, series in found.values.items()}
    assert np.all(values["quality"][SCORED] == flag)
    kept = flag in (0, RetrievalQuality.DEPOLARIZATION_UNKNOWN)
    assert np.all(np.isfinite(values["backscatter"][SCORED]) == kept)
    assert np.isfinite(values["angstrom_exponent"]) == kept
    weak = ~(values["signal_to_noise"] >= 1e-3)
    assert weak.any()
    assert np.isnan(values["backscatter"][weak]).all() and np.isnan(values["velocity"][weak]).all()
    assert np.all(values["quality"][weak] & RetrievalQuality.LOW_SIGNAL)


def test_visibility_from_a_table_and_divergence(tmp_path):
    pair = LidarPair(2)
    pair.write(tmp_path)
    metres = 1000 * pair.visibility_km(0)
    rows = f"2021-10-20 03:35,{metres - 500:.0f}\n2021-10-20 04:35,{metres + 500:.0f}\n"
    (tmp_path / "vis.csv").write_text(f"time,visibility (m)\n{rows}")
    options = ("--visibility", tmp_path / "vis.csv", "--near-ground-factor")
    assert error(doppler(tmp_path, *options, NEAR_GROUND_FACTOR), pair) < 0.01
    wild = doppler(tmp_path, *options, 20).values
    diverged = wild["quality"] & RetrievalQuality.DIVERGED > 0
    assert diverged.any() and np.isnan(wild["backscatter"][diverged]).all()
    (tmp_path / "vis.csv").write_text(f"time,visibility (m)\n{rows.replace('10-20', '10-25')}")
    with pytest.raises(HsrlError, match="no visibility within an hour"):
        doppler(tmp_path, *options, 1)


def test_spectra_by_frequency_in_text_with_a_table_of_efficiency(tmp_path):
    pair = LidarPair(3)
    spectra = pair.spectra().spectra.mean("time").sel(range=slice(0, None))
    megahertz, gates = np.meshgrid(80 - 2 * VELOCITY / 1.55, GATES)
    rows = np.column_stack([gates.ravel(), megahertz.ravel(), spectra.values.ravel()])
    np.savetxt(tmp_path / "spectra.csv", rows, "%.8g", ",", header="range,frequency (MHz),power", comments="")
    np.savetxt(tmp_path / "eta.txt", np.column_stack([GATES, 1 / (1 + (810.7 / GATES) ** 2)]))
    options = ("--efficiency", tmp_path / "eta.txt", "--visibility", pair.visibility_km(0))
    command = ("doppler", tmp_path / "spectra.csv", *options, "--near-ground-factor", NEAR_GROUND_FACTOR)
    found = retrieve(tmp_path / "out.nc", *command, "--intermediate-frequency", 80)
    assert error(found, pair) < 0.01
    assert np.std((found.values["velocity"][0] - pair.wind)[SCORED]) < 0.15
    with pytest.raises(HsrlError, match="--intermediate-frequency"):
        invoke("retrieve", *command, "--output", tmp_path / "other.nc")


def test_pulse_energy_divides_out(tmp_path):
    spectra = LidarPair(4).spectra()
    spectra.to_netcdf(tmp_path / "spectra.nc", engine="h5netcdf")
    signal = doppler(tmp_path, "--average", 60).values["range_corrected_signal"][:, SCORED].mean(axis=1)
    assert signal.size == 10
    assert signal.std() / signal.mean() < 0.005 < spectra.pulse_energy.std()


def test_a_peak_with_two_modes_is_summed_whole():
    modes = sum(np.exp(-((VELOCITY - centre) ** 2) / 2) for centre in (-1, 3))
    peaks = doppler_peaks(VELOCITY, np.array([5 + modes, np.full_like(modes, np.nan)]), np.ones_like(modes))
    assert peaks.power[0] == pytest.approx(modes.sum(), rel=1e-3)
    assert peaks.velocity[0] == pytest.approx(1, abs=0.01)
    assert peaks.signal_to_noise.value[0] == pytest.approx(modes.mean() / 5, rel=1e-3)
    assert np.isnan(peaks.power[1])


@pytest.mark.parametrize(("visibility", "exponent"), [(1, 0.585), (20, 1.3), (60, 1.6)])
def test_kruses_exponents(visibility, exponent):
    assert visibility_extinction(visibility, 1100) == pytest.approx(3.91e-3 / visibility / 2**exponent)


def test_each_day_counts_once_in_the_near_ground_factor():
    days = [date(2021, 9, 1)] * 3 + [date(2021, 9, 2)] * 2
    assert calibrate_near_ground_factor(days, np.array([1, 1, 1, 3, np.nan])) == 2
