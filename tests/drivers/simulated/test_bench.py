import signal
import subprocess
import sys
import tomllib
from contextlib import aclosing
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from hsrl_daemon.config import load_config, parse_config
from hsrl_daemon.devices import Devices
from hsrl_daemon.simulation_settings import Simulation, clock_for
from hsrl_drivers.device import DeviceError
from hsrl_drivers.simulated.bench import Bench
from hsrl_drivers.simulated.clock import FastClock, SharedClock
from hsrl_drivers.simulated.sky import Layer, Scene
from hsrl_processing.errors import ConfigError
from tests.support.paths import ROOT, SAMPLES

SITE_FILE = ROOT / "config" / "simulated.toml"
START = datetime(2026, 1, 1, tzinfo=UTC)


async def test_the_transmitter_decides_what_the_channels_see(tmp_path):
    scene = Scene([Layer("marine", 0, 3000, 1e-5)])
    clock = FastClock(scene.start, 200)
    async with Bench(clock, sky=scene, bins=400, pty_folder=tmp_path, timeout_s=20) as bench:
        devices = Devices.from_config(parse_config(bench.sections(tmp_path), tmp_path), clock)
        for device in devices.present.values():
            await device.connect()
        await devices.digitizer.raise_voltages()

        async def signals_mv(emit):
            while await devices.laser.start(emit=emit):
                await clock.sleep(1)
            async with aclosing(devices.digitizer.frames()) as frames:
                readouts = (await anext(frames)).readouts
            return np.array([r.sums[250] / r.shots * r.input_range_mv / 2**16 for r in readouts])

        dark = await signals_mv(emit=False)
        bench.transmitter.dbr.hop(-bench.transmitter.frequency_ghz)
        locked = await signals_mv(emit=True) - dark
        bench.transmitter.dbr.hop(3.0)
        hopped = await signals_mv(emit=True) - dark
        bench.inject("laser", "interlock")
        assert not bench.transmitter.lamp_firing
        await devices.close()
    assert dark == pytest.approx([5.1, 2.3, 1.9, 4.4], abs=0.02)
    assert hopped[0] == pytest.approx(locked[0], rel=0.1)
    assert hopped[2] > 15 * locked[2] > 0


async def test_the_shipped_site_file_describes_the_bench(tmp_path):
    shipped = load_config(SITE_FILE)
    async with Bench(FastClock(START, 1)) as bench:
        own = parse_config(bench.sections(tmp_path), tmp_path)
    assert shipped.digitizer.settings.recorders == own.digitizer.settings.recorders
    for key in ("molecular_gain", "perpendicular_gain"):
        assert getattr(shipped.calibration, key) == pytest.approx(getattr(own.calibration, key), rel=1e-4)
    for name in ("iodine_scan.csv", "sounding.csv"):
        tables = (
            np.loadtxt(at / name, delimiter=",", skiprows=1)
            for at in (tmp_path, SITE_FILE.parent / "simulated")
        )
        assert next(tables) == pytest.approx(next(tables), rel=1e-5)


@pytest.mark.parametrize(
    ("section", "key", "address"),
    [
        ("digitizer", "host", "digitizer.invalid"),
        ("laser", "port", "/dev/hsrl-laser"),
        ("cell", "port", "socket://127.0.0.1.invalid:1"),
        ("seeder", "resource", "USB0::0x1313::0x804A::M1::INSTR"),
        ("lock_signal", "transmitted_resource", "TCPIP::meter.invalid::1::SOCKET"),
    ],
)
def test_a_simulation_is_refused_beside_what_may_be_real_hardware(section, key, address):
    sections = tomllib.loads(SITE_FILE.read_text())
    sections[section][key] = address
    with pytest.raises(ConfigError, match=rf"simulation: {section}\.{key} .* may be real hardware"):
        parse_config(sections, SITE_FILE.parent)


def test_a_link_to_a_real_port_is_refused_too(tmp_path):
    (tmp_path / "laser").symlink_to("/dev/null")
    sections = tomllib.loads(SITE_FILE.read_text())
    sections["laser"]["port"] = str(tmp_path / "laser")
    with pytest.raises(ConfigError, match="may be real hardware"):
        parse_config(sections, SITE_FILE.parent)


def test_a_shared_clock_can_be_stepped_from_outside(tmp_path):
    outside = SharedClock(tmp_path / "clock.json", START, 0.001)
    service = clock_for(Simulation(speed=0.001, clock_file=tmp_path / "clock.json"))
    assert abs(service.now() - START) < timedelta(seconds=1)
    outside.step(-START.timestamp())
    assert (service.now().year, outside.true.now().year) == (1970, 2026)
    assert 0 <= service.monotonic() < 1
    outside.step(-outside.error_s)
    assert service.now().year == 2026
    assert clock_for(None).speed == 1


def test_a_change_of_speed_does_not_turn_the_clock_back(tmp_path):
    before = SharedClock(tmp_path / "clock.json", START, 10_000).now()
    assert SharedClock(tmp_path / "clock.json", START, 1).now() > before


def test_a_stored_clock_is_read_and_a_newer_one_refused(tmp_path):
    stored = (SAMPLES / "clock_v1.json").read_text()
    (tmp_path / "clock.json").write_text(stored)
    assert SharedClock(tmp_path / "clock.json", START, 1).error_s == 3600
    (tmp_path / "clock.json").write_text(stored.replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(DeviceError, match="newer"):
        SharedClock(tmp_path / "clock.json", START, 1)


async def test_hsrl_simulate_serves_the_addresses_of_the_site_file(tmp_path):
    clock = FastClock(START, 1)
    async with Bench(clock, bins=8) as bench:  # for ports that were free a moment ago
        free = bench.sections(tmp_path)
    text = SITE_FILE.read_text().replace("../hsrl-simulated", "data")
    for shipped, address in {
        "22055": free["digitizer"]["port"],
        "socket://127.0.0.1:22060": tmp_path / "links" / "laser",
        "socket://127.0.0.1:22061": free["cell"]["port"],
        "TCPIP::127.0.0.1::22062::SOCKET": free["seeder"]["resource"],
        "TCPIP::127.0.0.1::22063::SOCKET": free["lock_signal"]["incident_resource"],
        "TCPIP::127.0.0.1::22064::SOCKET": free["lock_signal"]["transmitted_resource"],
    }.items():
        text = text.replace(shipped, str(address))
    (tmp_path / "site.toml").write_text(text.replace("timeout_s = 2", "timeout_s = 20"))
    command = [sys.executable, "-m", "hsrl_daemon", "simulate", "--config", tmp_path / "site.toml"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert any(line.startswith("Ready") for line in server.stdout)
            devices = Devices.from_config(load_config(tmp_path / "site.toml"), clock)
            assert [finding.ok for finding in await devices.examine()] == [True] * 5
            second = subprocess.run(command, capture_output=True, text=True)
        finally:
            server.send_signal(signal.SIGTERM)
    assert server.returncode == 0
    assert not (tmp_path / "links" / "laser").is_symlink()
    assert second.returncode and "digitizer.port: cannot serve" in second.stderr
