import asyncio
from datetime import timedelta

import numpy as np
import pytest

from hsrl_drivers.simulated import Flaws, Layer, Lidar, Scene
from hsrl_drivers.simulated.lidar import Beam
from hsrl_processing.calibration.procedures.recorded import calibrate_from_files
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.errors import HsrlError
from hsrl_processing.formats.raw_archive import write_raw
from hsrl_processing.formats.site_file import load_settings
from hsrl_processing.profile import Condition
from tests.support import simulated
from tests.support.calibration import HAZE

FLAWS = Flaws(differential_overlap=-0.1, zero_bin=8, outgoing_pulse="normal")


def assert_is_the_differential_overlap(record):
    range_m, found = (np.array(record.curves[name][3:]) for name in ("range_m", "differential_overlap"))
    assert found == pytest.approx(1 - 0.1 * 0.01 ** (range_m / 2000), abs=0.003)


async def test_it_runs_on_its_schedule_and_its_profiles_come_into_force(site):
    site = await site(lambda keys: keys.update(schedule={"off_line_every_h": 168}), bins=1600, flaws=FLAWS)
    await site.until(site.history.entries)
    (entry,) = site.history.entries()
    assert entry.accepted, entry.read().message
    assert_is_the_differential_overlap(entry.read())
    station = site.stations.at(site.clock.now())
    assert sum(profile.traces[0].shots for profile in station.off_line) == 3000
    assert all(Condition.CALIBRATION in profile.condition for profile in station.off_line)
    assert station.settings.calibration.dates.keys() == {"off_line"}
    assert not site.stations.at(entry.time - timedelta(seconds=1)).off_line
    await site.until(lambda: site.profiles[-1].condition == Condition.NORMAL)
    assert [profiles[-1].traces[2].input_range_mv for profiles in (station.off_line, site.profiles)] == [
        500,
        100,
    ]
    assert abs(site.bench.transmitter.frequency_ghz) < 0.1


async def test_a_mode_hop_while_the_laser_is_off_the_line_refuses_it(site):
    site = await site(bins=100)
    measuring = asyncio.ensure_future(site.calibrate("off_line"))
    await site.until(
        lambda: site.instrument.state == "calibrating" and site.bench.transmitter.frequency_ghz > 5
    )
    site.bench.transmitter.dbr.hop(-3.0)
    assert "hop" in (await measuring).message
    assert not site.stations.at(site.clock.now()).off_line


async def test_an_abort_gives_the_recorder_its_own_range_back(site):
    site = await site(bins=100)
    await site.until(lambda: site.instrument.state == "measuring")
    await site.instrument.command("calibrate", {"procedure": "off_line"})
    await site.until(lambda: site.profiles and site.profiles[-1].traces[2].input_range_mv == 500)
    await site.instrument.command("measure", {})
    aborted = len(site.profiles)
    await site.until(lambda: site.profiles[-1].condition == Condition.NORMAL)
    assert {p.traces[2].input_range_mv for p in site.profiles[aborted:] if not p.condition} == {100}
    assert not site.history.entries()


def from_files(folder, layers=HAZE, frequency_ghz=5.5, **calibration):
    """The stations after the calibration, and its time. With half the energy, no channel clips."""
    lidar = Lidar(Scene(layers), bins=1600, energy_mj=100, flaws=FLAWS, time_step_s=100)
    profiles = simulated.profiles(lidar, lidar.sky.start, 2, 1000, beam=Beam(frequency_ghz=frequency_ghz))
    write_raw(folder / "recorded.h5", profiles)
    sections = lidar.site_sections(folder) | {"storage": {"directory": "data"}}
    sections["calibration"] = {
        k: v for k, v in (sections["calibration"] | calibration).items() if v is not None
    }
    settings = load_settings(simulated.write_site_file(folder, sections))
    calibrate_from_files(settings, "off_line", [folder / "recorded.h5"])
    return Stations(settings), profiles[-1].stop


def test_recorded_files_replace_the_site_files_table(tmp_path):
    (tmp_path / "old.csv").write_text("range_m,differential_overlap\n0,1.2\n1000,1.1\n3000,1\n")
    stations, end = from_files(tmp_path, differential_overlap="old.csv")
    assert_is_the_differential_overlap(stations.in_force(end)[0].read())
    assert stations.as_configured(end).differential_overlap
    assert stations.at(end).differential_overlap is None
    assert len(stations.at(end).off_line) == 2


def test_a_record_that_no_longer_fits_the_site_file_is_passed_over(tmp_path, caplog):
    _, end = from_files(tmp_path)
    site_file = tmp_path / "site.toml"
    site_file.write_text(site_file.read_text().replace('"BT2"', '"BT7"'))
    assert not Stations(load_settings(site_file)).at(end).off_line
    assert "has no dataset BT7" in caplog.text


@pytest.mark.parametrize("frequency_ghz", [0.0, 0.7])
def test_files_on_the_line_or_its_flank_are_refused(tmp_path, frequency_ghz):
    with pytest.raises(HsrlError, match="the filter still absorbs"):
        from_files(tmp_path, frequency_ghz=frequency_ghz)


def test_without_a_gain_a_layer_shows_that_the_files_are_on_the_line(tmp_path):
    with pytest.raises(HsrlError, match="check that the laser is off the iodine line"):
        from_files(tmp_path, frequency_ghz=0.0, molecular_gain=None, clear_air_range_m=[5000, 6000])


def test_files_under_low_cloud_are_refused(tmp_path):
    with pytest.raises(HsrlError, match="no cloud below 3000 m"):
        from_files(tmp_path, [Layer("water_cloud", 1200, 1700, 1e-3)])
