"""`hsrl calibrate`, at a station that starts with no constants."""

import re
import shutil
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from hsrl_drivers.simulated import Flaws, Layer, Lidar, Scene
from hsrl_processing import HsrlError, Stations, load_settings
from hsrl_processing.calibration.history import CalibrationHistory
from tests.support.commands import invoke
from tests.support.recordings import Recorder, dimmed
from tests.support.simulated import write_site_file

NIGHT = datetime(2025, 6, 1, 16, tzinfo=UTC)
FLAWS = Flaws(zero_bin=9, outgoing_pulse="normal", molecular_delay_bins=0.6)


class Station(Recorder):
    def __init__(self, folder, bins=800, flaws=FLAWS, **constants):
        sky = Scene([Layer("marine", 0, 1200, 3e-6)])
        super().__init__(Lidar(sky, bins=bins, flaws=flaws, time_step_s=600), NIGHT, folder)
        sections = self.lidar.site_sections(folder, scan=False)
        self.truth = sections["calibration"]
        self.site_file = write_site_file(
            folder, sections | {"calibration": constants, "storage": {"directory": "data"}}
        )

    def calibrate(self, procedure, *arguments):
        invoke("calibrate", procedure, "--config", self.site_file, *arguments)
        entries = CalibrationHistory(self.folder / "data").entries()
        return max(entries, key=lambda entry: entry.number).read()

    def in_force(self, time=None):
        return Stations(load_settings(self.site_file)).at(time or self.time).settings.calibration


def test_a_first_scan_is_accepted_though_the_pulse_is_delayed_and_clips_off_the_line(tmp_path):
    station = Station(tmp_path, bins=200)
    station.calibrate("dark", station.dark())
    found = station.calibrate("iodine_scan", station.iodine_scan()).values
    true_product = station.truth["molecular_gain"] * station.truth["molecular_transmittance"]
    assert found["molecular_gain"] * found["molecular_transmittance"] == pytest.approx(true_product, rel=0.01)
    assert found["aerosol_transmittance"] < 5e-4
    assert station.in_force().molecular_gain == found["molecular_gain"]
    assert station.in_force(NIGHT).molecular_gain is None


def test_an_even_sweep_finds_its_own_centre_and_scale(tmp_path):
    station = Station(tmp_path, bins=200)
    station.calibrate("dark", station.dark())
    for ghz in np.linspace(4, -6, 68):
        station.record("sweep", shots=100, frequency_ghz=ghz)
    found = station.calibrate("iodine_scan", tmp_path / "sweep", "--sweep", 4.6, -6.0).values
    true_product = station.truth["molecular_gain"] * station.truth["molecular_transmittance"]
    assert found["frequency_scale"] == pytest.approx(10 / 10.6, rel=0.03)
    assert found["molecular_gain"] * found["molecular_transmittance"] == pytest.approx(true_product, rel=0.03)


def test_a_pulse_that_always_clips_is_refused(tmp_path):
    station = Station(tmp_path, bins=200, flaws=Flaws(zero_bin=9, outgoing_pulse="clipping"))
    with pytest.raises(HsrlError, match="the outgoing pulse clips in BT0"):
        station.calibrate("iodine_scan", station.iodine_scan((-1, 0, 1)))


def test_a_guess_in_the_site_file_is_named_and_the_refusal_can_be_plotted(tmp_path):
    station = Station(tmp_path, perpendicular_gain=1.0)
    folder = station.depolarization()
    with pytest.raises(HsrlError, match=r"if calibration\.perpendicular_gain is a guess") as refusal:
        station.calibrate("depolarization", folder)
    invoke("plot", re.search(r"hsrl plot (\S+)", str(refusal.value))[1], "--output", tmp_path / "refused.svg")
    assert "Geometric mean" in (tmp_path / "refused.svg").read_text()

    station.site_file.write_text(station.site_file.read_text().replace("perpendicular_gain = 1.0", ""))
    record = station.calibrate("depolarization", folder / "-45", folder / "+45", "--valid-from", "2025-01-01")
    assert station.in_force(NIGHT).perpendicular_gain == pytest.approx(
        station.truth["perpendicular_gain"], rel=0.005
    )
    assert (record.measured, record.values["rotator_error_deg"]) == (
        station.time,
        pytest.approx(1.5, abs=0.2),
    )


@pytest.mark.parametrize("angles", [(45, 0), (0, 0), (20, -20)])
def test_a_rotator_at_other_angles_gives_no_first_gain(tmp_path, angles):
    station = Station(tmp_path)
    with pytest.raises(HsrlError, match=r"check (the|that the) rotator"):
        station.calibrate("depolarization", station.depolarization(angles))
    assert station.in_force().perpendicular_gain is None


def test_a_rayleigh_fit_without_a_scan_gives_gain_times_transmittance_until_there_is_one(tmp_path):
    station = Station(tmp_path, bins=1600)
    for _ in range(2):
        station.calibrate("rayleigh", station.record("sky", 2))
    calibration = station.in_force()
    true_product = station.truth["molecular_gain"] * station.truth["molecular_transmittance"]
    assert 0.85 < calibration.molecular_gain * calibration.molecular_transmittance / true_product < 1
    scan = station.calibrate(
        "iodine_scan", station.iodine_scan(), "--valid-from", (NIGHT - timedelta(1)).isoformat()
    )
    assert station.in_force().molecular_gain == scan.values["molecular_gain"]


def test_files_of_the_sky_are_no_dark_measurement(tmp_path):
    station = Station(tmp_path)
    with pytest.raises(HsrlError, match="not dark: 1 of 1 profiles hold a return"):
        station.calibrate("dark", station.record("sky"))


def test_the_telecover_test_finds_where_the_overlap_is_complete(tmp_path):
    station = Station(tmp_path)
    folder = station.telecover()
    overlap = station.lidar.truth(NIGHT).overlap
    true_m = station.lidar.range_m[np.argmax(overlap > 0.96)]
    assert station.calibrate("telecover", folder).values["full_overlap_m"] == pytest.approx(true_m, abs=120)
    shutil.rmtree(folder / "north2")
    with pytest.raises(HsrlError, match="the files of north2 are missing"):
        station.calibrate("telecover", folder)


@pytest.mark.parametrize(
    ("sector", "factor", "complaint"),
    [
        (
            "east",
            lambda range_m: np.exp(0.8 - range_m / 3000).clip(0, 1.3),
            "differ by more than 5%.*align the beam",
        ),
        ("west", lambda range_m: 0.3, "the west quadrant gives only 3.% of the mean"),
        ("north", lambda range_m: np.exp(0.8 - range_m / 3000).clip(0, 1.3), "the air changed"),
    ],
)
def test_the_telecover_test_names_what_is_wrong(tmp_path, sector, factor, complaint):
    station = Station(tmp_path)
    with pytest.raises(HsrlError, match=complaint):
        station.calibrate("telecover", station.telecover(**{sector: dimmed(factor)}))
