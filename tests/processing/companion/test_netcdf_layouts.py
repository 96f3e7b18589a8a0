"""Made-up files with the names, attributes and dimensions that each network's own software writes."""

import numpy as np
import pytest
import xarray as xr

from hsrl_processing.companion.formats.doppler_spectra import read_spectra
from hsrl_processing.companion.formats.profile_files import read_series
from hsrl_processing.errors import FormatError

RANGE_M = np.arange(15.0, 300, 30)
SIGNAL = np.outer([1.0, 2.0, 3.0], 1e-6 * np.exp(-RANGE_M / 500))
MIDNIGHT_S = 1709596800
TIME_S = MIDNIGHT_S + np.array([30.0, 60.0, 90.0])
EPOCH = "seconds since 1970-01-01 00:00:00"


def pollynet():
    return {
        "time": ("time", TIME_S, {"unit": f"{EPOCH} UTC", "calendar": "julian"}),
        "height": (
            "height",
            RANGE_M * np.cos(np.radians(5)),
            {"unit": "m", "long_name": "Height above the ground"},
        ),
        "altitude": ("constant", [318.0], {"unit": "m"}),
        "tilt_angle": ("constant", [5.0], {"unit": "degrees"}),
        "attenuated_backscatter_532nm": (("time", "height"), SIGNAL, {"unit": "sr^-1 m^-1"}),
        "quality_mask_532nm": (("time", "height"), np.zeros(SIGNAL.shape)),
    }


def vaisala():
    return {
        "time": ("profile", TIME_S, {"units": f"{EPOCH}.000"}),
        "range": ("range", RANGE_M, {"units": "m"}),
        "elevation": ("profile", [318.0] * 3, {"units": "m"}),
        "tilt_angle": ("profile", [5.0, 5.1, 5.0], {"units": "degrees"}),
        "beta_att": (("profile", "range"), SIGNAL, {"units": "m^-1.sr^-1"}),
    }


def arm():
    return {
        "base_time": ((), MIDNIGHT_S, {"units": "seconds since 1970-1-1 0:00:00 0:00"}),
        "time_offset": ("time", TIME_S - MIDNIGHT_S, {"units": "seconds"}),
        "range": (("time", "range_bins"), np.tile(RANGE_M / 1000, (3, 1)), {"units": "km"}),
        "alt": ("time", [318.0, 318.0, 319.0], {"units": "m"}),
        "signal": (
            ("time", "range_bins"),
            SIGNAL,
            {"units": "count/us", "long_name": "Attenuated backscatter"},
        ),
    }


def actris():
    by_channel = ("channel", "time", "level")
    return {
        "time": ("time", TIME_S, {"units": "seconds since 1970-01-01T00:00:00Z", "bounds": "time_bounds"}),
        "time_bounds": (("time", "nv"), np.column_stack([TIME_S, TIME_S + 30])),
        "range": ("level", RANGE_M, {"units": "m"}),
        "altitude": (("time", "level"), np.tile(318 + RANGE_M, (3, 1)), {"units": "m"}),
        "station_altitude": ((), 318.0, {"units": "m"}),
        "laser_pointing_angle": ("angle", [30.0, 5.0], {"units": "degrees"}),
        "laser_pointing_angle_of_profiles": ("time", [1, 1, 1]),
        "pressure": (("time", "level"), np.full(SIGNAL.shape, 950.0), {"units": "mbar"}),
        "temperature": (("time", "level"), np.full(SIGNAL.shape, 280.0), {"units": "K"}),
        "range_corrected_signal": (by_channel, [2 * SIGNAL, SIGNAL], {"units": "1"}),
        "range_corrected_signal_statistical_error": (by_channel, [SIGNAL / 5, SIGNAL / 10]),
        "range_corrected_signal_channel_name": ("channel", ["xx001", "xx002"]),
        "range_corrected_signal_emission_wavelength": ("channel", [532.0, 532.0]),
        "range_corrected_signal_detection_wavelength": ("channel", [532.0, 607.0]),
    }


@pytest.fixture
def stored(tmp_path):
    def store(variables, name="in.nc"):
        xr.Dataset(variables).to_netcdf(tmp_path / name, engine="scipy")
        return tmp_path / name

    return store


def changed(variables, name, index, value):
    dimensions, values, *attributes = variables[name]
    values = np.array(values)
    values[index] = value
    return variables | {name: (dimensions, values, *attributes)}


@pytest.mark.parametrize(
    ("layout", "name", "zenith_deg", "wavelength_nm", "corrected"),
    [
        (pollynet, "attenuated_backscatter_532nm", 5, 532, True),
        (vaisala, "beta_att", 5, None, True),
        (arm, "signal", None, None, False),
        (actris, "xx002", 5, 607, True),
        (actris, "range_corrected_signal:2", 5, 607, True),
    ],
)
def test_nothing_that_a_file_says_is_lost(stored, caplog, layout, name, zenith_deg, wavelength_nm, corrected):
    series = read_series([stored(layout())], name)
    np.testing.assert_allclose(series.range_m, RANGE_M)
    np.testing.assert_array_equal(series.values, SIGNAL)
    np.testing.assert_array_equal(series.start_s, TIME_S)
    assert (series.altitude_m, series.zenith_deg, series.wavelength_nm) == (318, zenith_deg, wavelength_nm)
    assert (series.range_corrected, caplog.text) == (corrected, "")


def test_actris_gives_its_errors_its_air_and_its_intervals(stored):
    series = read_series([stored(actris())], "xx002")
    np.testing.assert_allclose(series.uncertainty, SIGNAL / 10)
    assert (series.pressure_pa[0, 0], series.temperature_k[0, 0], series.laser_nm) == (95000, 280, 532)
    assert (series.stop_s - series.start_s).tolist() == [30] * 3
    with pytest.raises(FormatError, match="the file has range_corrected_signal:xx001, "):
        read_series([stored(actris())], "xx003")


@pytest.mark.parametrize(
    ("variables", "name", "cause"),
    [
        (changed(pollynet(), "quality_mask_532nm", 1, 2), "attenuated_backscatter_532nm", "a calibration"),
        (changed(vaisala(), "time", 1, 9.97e36), "beta_att", "the time is missing"),
        (changed(vaisala(), "tilt_angle", 1, 40), "beta_att", "points another way"),
        (changed(arm(), "range", 1, RANGE_M / 500), "signal", "the ranges differ"),
        (changed(arm(), "time_offset", 1, -9999), "signal", "the time is missing"),
        (changed(actris(), "laser_pointing_angle_of_profiles", 1, 0), "xx002", "points another way"),
    ],
)
def test_a_bad_profile_costs_no_other(stored, caplog, variables, name, cause):
    series = read_series([stored(variables)], name)
    np.testing.assert_array_equal(series.values, SIGNAL[::2])
    np.testing.assert_array_equal(series.start_s, TIME_S[::2])
    assert "skipped 1 profile" in caplog.text and cause in caplog.text


def test_undeclared_fill_values_are_missing(stored):
    variables = changed(changed(vaisala(), "beta_att", (0, 3), -999.9), "range", -1, -9999)
    series = read_series([stored(variables)], "beta_att")
    assert np.argwhere(np.isnan(series.values)).tolist() == [[0, 3]]
    np.testing.assert_array_equal(series.range_m, RANGE_M[:-1])


@pytest.mark.parametrize(
    ("units", "values"),
    [
        ("hours since 2024-03-05 00:00:00 +00:00", (TIME_S - MIDNIGHT_S) / 3600),
        ("seconds since 1904-01-01 00:00:00.000 00:00", TIME_S + 2082844800),
        ("Seconds since 2024/03/04 18:00:00.5 UTC-6", TIME_S - MIDNIGHT_S - 0.5),
        ("ms since 1970-01-01 (UTC)", TIME_S * 1000),
    ],
)
def test_spellings_of_time(stored, units, values):
    series = read_series([stored(vaisala() | {"time": ("profile", values, {"Units": units})})], "beta_att")
    np.testing.assert_allclose(series.start_s, TIME_S, rtol=0, atol=1e-3)


def test_a_time_that_cannot_be_used_is_not_dropped_in_silence(stored, caplog):
    series = read_series(
        [stored(vaisala() | {"time": ("profile", [1, 2, 3], {"units": "hours"})})], "beta_att"
    )
    assert series.start_s is None and "taken without times" in caplog.text


def test_logarithms_and_a_site_altitude_for_range_are_refused(stored):
    logarithm = (("profile", "range"), SIGNAL, {"units": "log(1/(sr*km*10000))"})
    with pytest.raises(FormatError, match="linear scale"):
        read_series([stored(vaisala() | {"beta_att": logarithm})], "beta_att")
    with pytest.raises(FormatError, match="runs along a profile"):
        read_series([stored({name: v for name, v in arm().items() if name != "range"})], "signal")


def test_the_largest_group_of_files_is_kept(stored, saved, caplog):
    def later(hours):
        return changed(vaisala(), "time", ..., TIME_S + 3600 * hours)

    coarse = stored(changed(later(3), "range", ..., 2 * RANGE_M), "coarse.nc")
    good = [stored(later(hours), f"{hours}.nc") for hours in (0, 1)]
    cut, again = saved(good[0].read_bytes()[:300], "cut.nc"), stored(later(1), "again.nc")
    assert read_series([coarse, cut, *good, again, saved("notes")], "beta_att").paths == good
    assert len(caplog.records) == 4
    assert all(words in caplog.text for words in ("in its ranges", "cut short", "repeats", "no table"))


def test_spectra_share_the_layouts(stored, caplog):
    power = 1.0 + np.arange(3 * 10 * 16).reshape(3, 10, 16)
    variables = {name: v for name, v in vaisala().items() if name != "beta_att"} | {
        "velocity": ("velocity", np.arange(16.0), {"unit": "m.s-1"}),
        "spectra": (("profile", "range", "velocity"), 10 * np.log10(power), {"unit": "dB"}),
        "pulse_energy": ("profile", [1.0, -999.0, 2.0]),
    }
    spectra = read_spectra(stored(variables))
    np.testing.assert_allclose(spectra.power, power[::2])
    assert (spectra.time_s.tolist(), spectra.pulse_energy.tolist()) == (TIME_S[::2].tolist(), [1, 2])
    assert (spectra.geometry.altitude_m, spectra.geometry.zenith_deg) == (318, 5)
    assert "skipped 1 profile: the pulse energy" in caplog.text
