"""A raw format is two functions and one row of the table, and every command then takes it."""

import json
import os
from datetime import datetime

import numpy as np
import pytest

from hsrl_drivers.simulated.lidar import Lidar
from hsrl_drivers.simulated.sky import Layer, Scene
from hsrl_processing.errors import FormatError
from hsrl_processing.formats import raw
from hsrl_processing.formats.dark import read_dark
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.product.series import read_products
from hsrl_processing.profile import Profile, Trace
from tests.support import simulated
from tests.support.commands import invoke


def is_toy(path, head):
    return head.startswith(b'{"toy"')


def read_toy(path, timezone):
    content = json.loads(path.read_text())
    traces = tuple(Trace(**each | {"sums": np.array(each["sums"], np.uint32)}) for each in content["traces"])
    return [Profile(*map(datetime.fromisoformat, content["toy"]), traces)]


def write_toy(path, profile):
    traces = [vars(trace) | {"sums": trace.sums.tolist(), "clipped": None} for trace in profile.traces]
    path.write_text(json.dumps({"toy": [str(profile.start), str(profile.stop)], "traces": traces}))


def test_every_command_takes_a_new_raw_format(tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "RAW_FORMATS", [*raw.RAW_FORMATS, raw.RawFormat("toy", is_toy, read_toy)])
    lidar = Lidar(Scene([Layer("dust", 1000, 2500, 2e-6)]), bins=500, bin_width_m=60)
    site, folder = simulated.site_file(lidar, tmp_path, max_range_m=6000), tmp_path / "toys"
    (block,) = simulated.blocks(lidar, lidar.sky.start, 1, shots=600)
    folder.mkdir()
    for number, profile in enumerate(block.profiles):
        write_toy(folder / f"{number}.toy", profile)

    assert [profile.id for profile in read_dark(folder)] == [profile.id for profile in block.profiles]
    summary = json.loads(invoke("inspect", folder / "0.toy", "--json").stdout)
    assert (summary["kind"], summary["datasets"][0]["bins"]) == ("toy", 500)
    invoke("plot", folder, "--kind", "rayleigh", "--config", site, "--output", tmp_path / "fit.svg")
    assert "Rayleigh" in (tmp_path / "fit.svg").read_text()
    invoke("process", folder, "--config", site, "--output", tmp_path / "toy.nc")
    series = read_products([tmp_path / "toy.nc"])
    dust = (series.range_m > 1300) & (series.range_m < 2200)
    assert series.values["backscatter"][0, dust].mean() == pytest.approx(2e-6, rel=0.1)


def test_folders_are_walked_in_order_and_once(tmp_path):
    for name in ("b/2", "b/1", "a", ".hidden/3", "b/.partial"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "b/loop").symlink_to(tmp_path)
    (tmp_path / "broken").symlink_to("nowhere")
    os.mkfifo(tmp_path / "pipe")
    errors = []
    found = find_files([tmp_path, tmp_path / "b", tmp_path / "b/.partial"], errors.append)
    assert [(file.path.name, file.named, file.subfolders) for file in found] == [
        ("a", False, ()),
        ("1", False, ("b",)),
        ("2", False, ("b",)),
        (".partial", True, ()),
    ]
    assert [error.path.name for error in errors] == ["broken", "pipe"]
    with pytest.raises(FormatError, match="absent: no such file or folder"):
        list(find_files([tmp_path / "absent"]))
