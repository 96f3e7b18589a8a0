"""The report's verdicts on a station that is not in order. tests/test_commissioning.py has one that is."""

from datetime import UTC, datetime

import pytest

from hsrl_drivers.simulated import Flaws, Layer, Lidar, Scene
from hsrl_processing import HsrlError, load_settings
from hsrl_processing.calibration.procedures.recorded import calibrate_from_files
from hsrl_processing.report.checks import Checks, latest_sky
from tests.support.recordings import Recorder
from tests.support.simulated import write_site_file


def test_what_is_wrong_fails_and_what_was_never_measured_does_not_pass(tmp_path):
    flaws = Flaws(zero_bin=8, outgoing_pulse="normal", molecular_gain_error=0.3)
    lidar = Lidar(Scene([Layer("marine", 0, 1200, 3e-6)]), bins=2000, flaws=flaws, time_step_s=120)
    sections = lidar.site_sections(tmp_path) | {"storage": {"directory": "data"}}
    sections["channels"]["perpendicular"]["zero_bin"] = 0
    settings = load_settings(write_site_file(tmp_path, sections))
    recorder = Recorder(lidar, datetime(2025, 6, 1, 16, tzinfo=UTC), tmp_path)
    sky = recorder.record("sky", 2)
    with pytest.raises(HsrlError):
        calibrate_from_files(settings, "dark", [sky])
    recorder.record("sky", emitting=0)

    profiles = latest_sky([sky], "UTC")
    checks = {check.title: check for check in Checks(settings, profiles).all()}
    assert len(profiles) == 2
    assert {title: check.verdict for title, check in checks.items() if title != "Overlap"} == {
        "Zero bin": "fail",
        "Dark measurement": "fail",
        "Rayleigh fit": "fail",
        "Telecover test": "not measured",
        "Depolarization": "not measured",
        "Iodine scan": "pass",
    }
    assert "channels.perpendicular.zero_bin is 0" in checks["Zero bin"].finding
    assert "beyond schedule.max_change" in checks["Rayleigh fit"].finding
