"""The one call that does what `hsrl process` does."""

import logging
import shutil
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xarray as xr

from hsrl_daemon.config import SiteConfig
from hsrl_drivers.simulated import Flaws, Layer, Lidar, Scene
from hsrl_processing import ConfigError, FeatureClass, HsrlError, load_settings, process
from hsrl_processing.formats.licel import licel_name, write_licel
from hsrl_processing.formats.site_file import SERVICE_SECTIONS
from hsrl_processing.settings import StationSettings
from tests.support import simulated

NOON = datetime(2025, 6, 1, 12, tzinfo=UTC)
SCENE = Scene([Layer("dust", 1000, 2500, 2e-6)])
LIDAR = Lidar(SCENE, bins=500, bin_width_m=60)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The site file, and two blocks in `raw/`."""
    monkeypatch.chdir(tmp_path)
    simulated.site_file(LIDAR, tmp_path)
    (tmp_path / "raw").mkdir()
    record(tmp_path, LIDAR, NOON, 2)
    return tmp_path


def record(folder, lidar, start, count):
    site = load_settings(folder / "site.toml").site
    for block in simulated.blocks(lidar, start, count, shots=1200):
        for profile in block.profiles:
            write_licel(folder / "raw" / licel_name(profile), profile, site)


def edit(folder, old, new):
    text = (folder / "site.toml").read_text()
    assert old in text
    (folder / "site.toml").write_text(text.replace(old, new))


def test_the_dataset_is_the_file_and_follows_the_time_zone(folder):
    edit(folder, "[site]", '[laser]\nport = "absent"\n[site]\ntimezone = "Asia/Shanghai"')
    products = process("site.toml", "raw", start="2025-06-01T04:02")
    assert list(products.time.values) == [np.datetime64("2025-06-01T04:03")]
    assert products.backscatter.sel(range=slice(1300, 2200)).mean() == pytest.approx(2e-6, rel=0.05)
    assert process("site.toml", ["raw"], "out.nc", start="2025-06-01T04:02") == [folder / "out.nc"]
    xr.testing.assert_identical(products, xr.load_dataset("out.nc"))


def test_mistakes_are_raised(folder):
    edit(folder, '"BT2"', '"BT7"')
    with pytest.raises(HsrlError, match=r"channels\.molecular.* no dataset BT7"):
        process("site.toml", "raw")
    edit(folder, "[site]", "[procesing]\n[site]")
    with pytest.raises(ConfigError, match="procesing: unknown key; did you mean processing"):
        process("site.toml", "raw")


def test_a_wrong_zero_bin_is_logged_once(folder, caplog):
    shutil.rmtree("raw")
    (folder / "raw").mkdir()
    record(folder, Lidar(SCENE, bins=600, flaws=Flaws(zero_bin=8, outgoing_pulse="normal")), NOON, 2)
    process("site.toml", "raw", "out.nc")
    assert (
        caplog.text.count("channels.parallel.zero_bin is 0, but the outgoing pulse shows that it should be 8")
        == 1
    )


def test_two_grids_are_joined_and_a_failed_block_is_logged(folder, caplog):
    record(folder, Lidar(SCENE, bins=400, bin_width_m=60), NOON + timedelta(minutes=4), 1)
    (odd,) = simulated.blocks(LIDAR, NOON + timedelta(minutes=6), 1, shots=1200)[0].profiles
    write_licel(folder / "raw" / "odd", replace(odd, traces=odd.traces[:1]), load_settings("site.toml").site)
    with caplog.at_level(logging.WARNING):
        products = process("site.toml", "raw")
    assert "1 of 4 blocks failed, first at 2025-06-01T12:06:00Z" in caplog.text
    assert (products.sizes["time"], products.sizes["range"]) == (4, 500)
    assert products.feature_class[2, -1] == FeatureClass.NO_SIGNAL
    assert (products.feature_class[:3].sel(range=1770) == FeatureClass.DUST).all()
    assert "sounding" in products.atmosphere[products.provenance_index[2]].item()


def test_processing_passes_over_just_the_sections_of_the_service():
    assert {*SERVICE_SECTIONS} == SiteConfig.model_fields.keys() - StationSettings.model_fields.keys()
