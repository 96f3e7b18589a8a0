"""The commands that people and monitors run most often load only what they need."""

import subprocess
import sys

import pytest

from hsrl_daemon.cli import _COMMANDS
from tests.support.paths import ROOT

SCRIPT = """
import atexit, sys
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
from hsrl_daemon.cli import main
main()
"""
SLOW = {"numpy", "scipy", "h5py", "matplotlib", "aiohttp", "aiomqtt", "amqtt", "pyvisa", "serial"}
SLOW |= {"hsrl_daemon.config", "hsrl_daemon.simulation", "hsrl_daemon.service", "hsrl_drivers.simulated"}


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [(["--help"], list(_COMMANDS)), (["status", "-c", "site.toml"], ["not running"])],
)
def test_neither_the_science_nor_the_demo_is_imported(tmp_path, arguments, expected):
    text = (ROOT / "config" / "simulated.toml").read_text()
    (tmp_path / "site.toml").write_text(text.replace("../hsrl-simulated", "."))
    (tmp_path / "state").mkdir()
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT, *arguments], capture_output=True, text=True, cwd=tmp_path
    )
    assert [word for word in expected if word not in run.stdout] == []
    assert SLOW & set(run.stderr.split()) == set()
