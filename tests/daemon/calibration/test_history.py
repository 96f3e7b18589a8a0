import json
import pickle
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from hsrl_daemon.calibration.procedures import Calibrator
from hsrl_daemon.config import parse_config
from hsrl_processing.calibration.history import CalibrationHistory, Record
from hsrl_processing.calibration.stations import Stations, site_file_values
from hsrl_processing.errors import ConfigError, FormatError, HsrlError
from tests.support.paths import SAMPLES

SAMPLE = SAMPLES / "calibration_v1.json"
NOON = datetime(2026, 1, 1, 12, tzinfo=UTC)
HOUR = timedelta(hours=1)


def config(folder, schedule=None, **calibration):
    constants = {"molecular_gain": 3.0, "molecular_transmittance": 0.4, "aerosol_transmittance": 0.0002}
    sections = {
        "site": {"name": "test", "latitude": 0, "longitude": 0, "altitude_m": 0},
        "channels": {"parallel": {"dataset": "BT0"}, "molecular": {"dataset": "BT2"}},
        "calibration": constants | calibration,
        "storage": {"directory": "."},
        "schedule": schedule or {},
    }
    return parse_config(sections, folder)


def add_rayleigh(folder, time, gain, accepted=True):
    site_file = site_file_values(config(folder).calibration, "rayleigh")
    keys = {"time": time, "accepted": accepted, "site_file": site_file, "values": {"molecular_gain": gain}}
    CalibrationHistory(folder).add(Record(software_version="0", procedure="rayleigh", message="", **keys))


def add_sample(folder, **changes):
    (folder / "calibration").mkdir(exist_ok=True)
    path = folder / "calibration" / "000001_20260101T120000Z_iodine_scan.json"
    path.write_text(json.dumps(json.loads(SAMPLE.read_text()) | changes))


def gain(stations, time):
    return stations.at(time).settings.calibration.molecular_gain


def test_a_stored_scan_replaces_the_site_files_constants_from_its_time_on(tmp_path):
    add_sample(tmp_path)
    stations = pickle.loads(pickle.dumps(Stations(config(tmp_path))))
    before, after = stations.at(NOON - HOUR), stations.at(NOON)
    assert before.settings == config(tmp_path).science and before.iodine_scan is None
    calibration = after.settings.calibration
    assert (calibration.molecular_gain, calibration.molecular_transmittance) == (3.1, None)
    assert calibration.dates == dict.fromkeys(("molecular_gain", "iodine_scan"), "2026-01-01T12:00:00Z")
    assert (after.iodine_scan.frequency_hz[0], after.iodine_scan.transmission[3]) == (-4e9, 0.00015)
    assert stations.at(NOON + HOUR) is after


def test_the_latest_accepted_result_is_in_force_without_a_restart(tmp_path):
    add_sample(tmp_path)
    stations = Stations(config(tmp_path))
    add_rayleigh(tmp_path, NOON + 2 * HOUR, 3.2)
    add_rayleigh(tmp_path, NOON + 3 * HOUR, 9.9, accepted=False)
    add_rayleigh(tmp_path, NOON - HOUR, 2.9)
    assert [gain(stations, NOON + n * HOUR) for n in (-2, -1, 1, 2, 4)] == [3.0, 2.9, 3.1, 3.2, 3.2]
    assert stations.at(NOON + 4 * HOUR).iodine_scan is not None


def test_two_results_of_one_second_are_both_kept(tmp_path):
    add_rayleigh(tmp_path, NOON, 3.2)
    add_rayleigh(tmp_path, NOON, 3.3)
    assert len(CalibrationHistory(tmp_path).entries()) == 2
    assert gain(Stations(config(tmp_path)), NOON) == 3.3


def test_an_edit_to_the_site_file_wins_over_the_history(tmp_path):
    add_sample(tmp_path)
    assert gain(Stations(config(tmp_path, molecular_gain=5.0)), NOON) == 5.0
    assert gain(Stations(config(tmp_path, perpendicular_gain=2.0)), NOON) == 3.1


@pytest.mark.parametrize(
    "damage", [{"values": {}}, {"curves": {"frequency_ghz": [1, 0]}}, {"time": "noon"}, None]
)
def test_a_damaged_record_is_named_and_passed_over(tmp_path, caplog, damage):
    add_rayleigh(tmp_path, NOON - HOUR, 2.9)
    add_sample(tmp_path, **damage or {})
    if damage is None:
        CalibrationHistory(tmp_path).entries()[-1].path.write_bytes(b"\0" * 100)
    (tmp_path / "calibration" / "notes.txt").write_text("a stray")
    stations = Stations(config(tmp_path))
    assert [gain(stations, NOON), gain(stations, NOON + HOUR)] == [2.9, 2.9]
    assert caplog.text.count("iodine_scan.json") == 1


def test_a_newer_format_is_refused(tmp_path):
    add_sample(tmp_path, format_version=2)
    with pytest.raises(FormatError, match="format 2 is newer"):
        Stations(config(tmp_path))


def test_the_schedule_goes_by_the_history(tmp_path):
    site = config(tmp_path, {"rayleigh_every_h": 8})

    def due(time):
        return Calibrator(site, Stations(site), SimpleNamespace(now=lambda: time)).due()

    assert (due(NOON), due(datetime(1970, 1, 1, tzinfo=UTC))) == ("rayleigh", None)
    add_rayleigh(tmp_path, NOON, 3.1)
    assert (due(NOON + 7 * HOUR), due(NOON + 8 * HOUR)) == (None, "rayleigh")
    add_rayleigh(tmp_path, NOON + 8 * HOUR, 9.9, accepted=False)
    assert (due(NOON + 9 * HOUR), due(NOON + 10 * HOUR)) == (None, "rayleigh")


@pytest.mark.parametrize(
    ("key", "cause"), [("dark_every_h", "needs the operator"), ("iodine_scan_every_h", "seeder")]
)
def test_a_schedule_that_the_station_cannot_keep_is_refused(tmp_path, key, cause):
    site = config(tmp_path, {key: 24})
    with pytest.raises(ConfigError, match=f"schedule.{key}: .*{cause}"):
        Calibrator(site, Stations(site), None)


@pytest.mark.parametrize(
    ("name", "cause"), [("iodine", "expected one of"), ("depolarization", "no perpendicular")]
)
def test_a_procedure_that_cannot_run_is_refused(tmp_path, name, cause):
    site = config(tmp_path)
    with pytest.raises(HsrlError, match=cause):
        Calibrator(site, Stations(site), None).check(name)
