"""Every command names and skips what is bad in a folder, keeps the rest, and sums up."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from hsrl_daemon.config import load_config
from hsrl_drivers.simulated.lidar import Lidar
from hsrl_drivers.simulated.sky import Layer, Scene
from hsrl_processing.flags import BlockQuality
from hsrl_processing.formats.dark import read_dark
from hsrl_processing.formats.licel import encode_licel, read_licel, write_licel
from hsrl_processing.formats.product.series import read_products
from hsrl_processing.formats.raw_archive import write_raw
from hsrl_processing.formats.stray_times import stray_times
from hsrl_processing.profile import Condition
from tests.support import made_up, simulated
from tests.support.commands import invoke

LIDAR = Lidar(Scene([Layer("dust", 1000, 2500, 2e-6)]), bins=300, bin_width_m=60)
NOON = datetime(2025, 6, 1, 12, tzinfo=UTC)


@pytest.mark.parametrize(
    ("days", "stray"),
    [
        ([0, 0.1, 0.2, 0.3, -20000], [4]),
        ([-9000, 0, 0.1, 0.2, 0.3, 0.4, 0.5, 3000], [0, 7]),
        ([0, -20000, -20000.1], [1, 2]),
        ([0, 0.1, 100, 100.1], []),
        ([0, 0.1, 30, 30.1, 60, 60.1, 400], []),
        ([*range(100), 500], []),
        ([], []),
    ],
    ids=["1970", "both sides", "mostly 1970", "two campaigns", "monthly nights", "a long pause", "none"],
)
def test_which_times_are_stray(days, stray):
    assert np.flatnonzero(stray_times(NOON.timestamp() + 86400 * np.array(days))).tolist() == stray


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return simulated.site_file(LIDAR, tmp_path_factory.mktemp("site"), max_range_m=6000)


@pytest.fixture(scope="module")
def profiles():
    return simulated.profiles(LIDAR, NOON, 4, shots=1200)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, site, profiles):
    """Four sound files, one from 1970, one from 2037, one that is cut, and a note."""
    folder, station = tmp_path_factory.mktemp("raw"), load_config(site).site
    wrong = (simulated.profiles(LIDAR, NOON + timedelta(minutes=n), 1, shots=1200)[0] for n in (8, 10))
    misdated = [
        replace(profile, start=profile.start.replace(year), stop=profile.stop.replace(year))
        for profile, year in zip(wrong, (1970, 2037), strict=True)
    ]
    for profile in (*profiles, *misdated):
        write_licel(folder / f"{profile.start:%Y_%M}", profile, station)
    (folder / "cut").write_bytes(encode_licel(profiles[0], station)[:-100])
    (folder / "notes.txt").write_text("The window was cleaned.\n")
    return folder


def test_process_names_misdated_files_and_the_quicklook_leaves_them_out(folder, site, tmp_path, caplog):
    said = invoke("process", folder, "--config", site, "--output", tmp_path / "p.nc").output
    assert all(words in said for words in ("6 blocks", "1 damaged file", "1 stray file"))
    assert all(name in caplog.text for name in ("1970_08", "2037_10", "cut", "notes.txt"))
    quality = read_products(tmp_path / "p.nc").values["block_quality"]
    assert (quality & BlockQuality.CLOCK_SUSPECT > 0).tolist() == [True] + [False] * 5

    caplog.clear()
    (tmp_path / "half.nc").write_bytes((tmp_path / "p.nc").read_bytes()[:5000])
    invoke("plot", tmp_path, "--variable", "backscatter", "--output", tmp_path / "q.svg")
    assert "2025-06-01, 12:00 to 12:08 UTC" in (tmp_path / "q.svg").read_text()
    assert all(
        words in caplog.text for words in ("half.nc", "Skipped 1 damaged file", "2 profiles", "--start")
    )


def test_a_plot_of_raw_files_skips_the_bad_ones(folder, site, tmp_path, caplog):
    arguments = ("--config", site, "--kind", "rayleigh", "--output", tmp_path / "fit.svg")
    invoke("plot", *sorted(folder.iterdir()), *arguments)
    assert "2025-06-01" in (tmp_path / "fit.svg").read_text()
    assert "Skipped 1 damaged file, 2 misdated files, 1 stray file" in caplog.text


def test_inspect_lists_a_folder(folder):
    summary = json.loads(invoke("inspect", folder, "--json").stdout)
    assert (summary["start"], summary["files"]) == ("2025-06-01T12:00:00Z", [{"kind": "licel", "count": 6}])
    named = [[row["file"].rpartition("/")[2] for row in summary[key]] for key in ("unusable", "misdated")]
    assert named == [["cut", "notes.txt"], ["1970_08", "2037_10"]]


def test_a_cut_file_among_dark_files_is_left_out(folder, caplog):
    assert len(read_dark(folder)) == 6 and "cut short" in caplog.text


def test_exported_files_keep_their_flags(site, profiles, tmp_path):
    conditions = [Condition.NORMAL, Condition.CALIBRATION, Condition.UNLOCKED, Condition.NORMAL]
    write_raw(
        archive := tmp_path / "a.h5",
        [replace(p, condition=c) for p, c in zip(profiles, conditions, strict=True)],
    )
    said = invoke("export", archive, site, "--config", site, "--output", tmp_path / "licel").output
    assert "4 written" in said and "1 skipped" in said
    for name in ("a.h5", "licel"):
        invoke("process", tmp_path / name, "--config", site, "--output", tmp_path / f"{name}.nc")
    direct, exported = (read_products(tmp_path / f"{name}.nc").values for name in ("a.h5", "licel"))
    assert exported["block_quality"][1] & BlockQuality.CALIBRATING
    for name in ("block_quality", "backscatter", "particle_depolarization"):
        np.testing.assert_allclose(exported[name], direct[name], rtol=1e-5)


def test_exported_times_are_not_shifted_by_the_sites_time_zone(profiles, tmp_path):
    site = made_up.SITE.model_copy(update={"timezone": "Asia/Tokyo"})
    for condition in (Condition.NORMAL, Condition.UNLOCKED):
        (path := tmp_path / "a").write_bytes(encode_licel(replace(profiles[0], condition=condition), site))
        (found,) = read_licel(path, site.timezone)
        assert (found.start, found.condition) == (profiles[0].start, condition)


def test_an_older_export_counts_as_calibration_but_another_stations_x_files_do_not(
    profiles, tmp_path, caplog
):
    content = encode_licel(replace(profiles[0], condition=Condition.UNLOCKED), made_up.SITE)
    older = content.replace(b" condition=1", b" " * 12)
    (path := tmp_path / "x").write_bytes(older)
    assert read_licel(path)[0].condition == Condition.CALIBRATION and "do not say why" in caplog.text
    path.write_bytes(older.replace(b"0018.940000 0069.660000", b"0018.9 0069.7"))
    assert read_licel(path)[0].condition == Condition.NORMAL
