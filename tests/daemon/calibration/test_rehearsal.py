"""The rotator and the covers of `hsrl simulate`, moved from another terminal."""

import asyncio
import shutil

import pytest

from hsrl_daemon.config import load_config
from hsrl_daemon.simulation.operator import serve_operator
from hsrl_drivers.simulated import Bench, Scene
from hsrl_processing import HsrlError
from tests.support.clocks import VirtualClock
from tests.support.commands import invoke
from tests.support.paths import ROOT


async def test_a_command_moves_the_rotator_and_the_cover_of_the_running_bench(tmp_path):
    site_file = shutil.copytree(ROOT / "config", tmp_path / "config") / "simulated.toml"
    with pytest.raises(HsrlError, match="the bench is not running"):
        invoke("simulate", "--config", site_file, "--rotator", 45)
    bench = Bench(VirtualClock(Scene([]).start), bins=100)
    server = asyncio.create_task(serve_operator(load_config(site_file), bench))
    await asyncio.sleep(0)
    try:
        for option in (("--rotator", -45), ("--cover", "east")):
            result = await asyncio.to_thread(invoke, "simulate", "--config", site_file, *option)
    finally:
        server.cancel()
        await asyncio.wait([server])
    assert (bench.lidar.rotator_deg, bench.lidar.cover) == (-45, "east")
    assert "-45 degrees, and only the east quadrant" in result.output
