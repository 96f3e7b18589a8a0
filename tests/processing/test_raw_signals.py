"""Raw traces: their numbers against a made-up return, and `hsrl plot --kind signals`."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from matplotlib.figure import Figure

from hsrl_drivers.simulated.lidar import Lidar
from hsrl_drivers.simulated.sky import Scene
from hsrl_processing.errors import HsrlError
from hsrl_processing.formats.raw_archive import write_raw
from hsrl_processing.formats.skipped import Skipped
from hsrl_processing.inspection.traces import raw_signals
from hsrl_processing.plots.signals import latest_profiles
from hsrl_processing.profile import Condition, Profile, Trace
from tests.support import simulated
from tests.support.commands import invoke

NOON = datetime(2025, 6, 1, 12, tzinfo=UTC)
RANGE_KM = (np.arange(2000) + 0.5) * 0.0075


def analog(millivolts, shots=1000, name="BT0", **settings):
    sums = np.round(np.minimum(np.asarray(millivolts) * 4096 / 100, 4095) * shots).astype(np.uint32)
    return Trace(name, "analog", sums, shots, 7.5, 12, 100.0, **settings)


def profile(*traces, number=0, **options):
    start = NOON + timedelta(seconds=10 * number)
    return Profile(start, start + timedelta(seconds=10), traces, **options)


def test_background_level_and_clipping_of_a_known_return():
    """The record is so short that the mean of its far range would be too high a background."""
    (shape,) = raw_signals([profile(analog(RANGE_KM))])
    returned = shape.molecular * 2 / shape.molecular[(RANGE_KM >= 2) & (RANGE_KM <= 3)].mean()
    (signal,) = raw_signals([profile(analog(5 + returned))])
    assert returned[1000:].mean() > 0.03 and signal.background == pytest.approx(5, abs=0.001)
    assert signal.level == pytest.approx(2, rel=0.001)
    assert (signal.clipped == (5 + returned > 95)).all()
    assert signal.matched_molecular((4000, 6000))[200:] == pytest.approx(returned[200:], rel=0.01)
    # Air thins with a scale height of about 10 km near the ground, and attenuates a little.
    corrected = signal.molecular * RANGE_KM**2
    assert corrected[666] / corrected[0] == pytest.approx(0.601 * np.exp(-2 * 0.052), rel=0.01)
    assert np.isnan(raw_signals([profile(analog(5 + 100 * returned))])[0].level)


def test_profiles_are_weighted_by_their_shots_and_counts_are_in_megahertz():
    counts = Trace("BC0", "photon", np.full(100, 50, np.uint32), 100, 7.5, discriminator=8 * 25 / 63)
    flat = np.ones(100)
    first, second = profile(analog(10 * flat, 300), counts), profile(analog(50 * flat, 100), counts)
    volts, rate = raw_signals([first, second])
    assert (volts.unit, volts.shots, volts.discriminator) == ("mV", 400, None)
    assert volts.value == pytest.approx(20, rel=1e-4)
    assert (rate.unit, rate.discriminator, rate.value[0]) == ("MHz", 8, 10)


def test_odd_datasets_do_not_hide_the_others():
    traces = (analog([1.0]), analog(np.ones(60), shots=0), analog(np.full(60, 200)), analog(np.zeros(60)))
    short, saturated, dead = raw_signals([profile(*traces, analog([]))])
    assert [each.dataset for each in (short, saturated, dead)] == ["BT0", "BT0#3", "BT0#4"]
    assert np.isnan([short.background, saturated.background]).all() and saturated.clipped.all()


def test_the_last_profiles_that_were_recorded_alike_are_chosen(tmp_path):
    def made(number, volts, condition=Condition.NORMAL):
        return profile(analog(np.ones(60), pmt_voltage_v=volts), number=number, condition=condition)

    def chosen(start=None, end=None, time=None):
        found = latest_profiles(sorted(tmp_path.iterdir()), "UTC", start, end, time, Skipped()).profiles
        return [(each.start - NOON).seconds // 10 for each in found]

    write_raw(tmp_path / "b.h5", [made(0, 700), made(1, 700), made(2, 800)])
    write_raw(tmp_path / "a.h5", [made(3, 800), made(4, 0, Condition.NOT_MEASURING)])
    (tmp_path / "cut.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:500])
    assert chosen() == [2, 3]
    assert chosen(end=NOON + timedelta(seconds=20)) == [0, 1]
    assert chosen(time=NOON + timedelta(seconds=45)) == [4]
    with pytest.raises(HsrlError, match="no profile at the time"):
        chosen(start=NOON + timedelta(days=1))


def test_the_command_needs_no_site_file_and_uses_one_that_is_given(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: (figures.append(figure), path.touch()))
    lidar = Lidar(Scene([]))
    (recorded,) = simulated.profiles(lidar, lidar.sky.start, 1)
    write_raw(tmp_path / "raw/one.h5", [replace(recorded, traces=recorded.traces[:1])])
    command = ("plot", tmp_path / "raw", "--kind", "signals", "--output", tmp_path / "signals.png")
    invoke(*command)
    linear, _, corrected, close_up = figures[0].axes
    assert linear.lines[0].get_ydata() == pytest.approx(recorded.traces[0].physical())
    assert close_up.lines[0].get_ydata() == pytest.approx(recorded.traces[0].physical()[:100])
    (km, signal), clear_air = corrected.lines[0].get_data(), corrected.lines[2].get_ydata()
    assert np.mean((signal / clear_air)[(km > 2) & (km < 4)]) == pytest.approx(1, abs=0.04)
    with pytest.raises(HsrlError, match="no dataset BT9; choose from BT0, parallel"):
        invoke(*command, "--config", simulated.site_file(lidar, tmp_path), "--variable", "BT9")
