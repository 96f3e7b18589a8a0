"""`hsrl safe-stop` with a service that is hung, killed or gone, and with devices that are half broken."""

import asyncio
import signal
import socket
import subprocess
import sys
from datetime import UTC, datetime

import pytest
import tomli_w

from hsrl_daemon.cli import safe_stop as command
from hsrl_daemon.control.orders import OrderFile
from hsrl_daemon.control.rescue import stop_devices
from hsrl_drivers.bss import Bss
from hsrl_drivers.clock import SystemClock
from hsrl_drivers.device import DeviceError
from hsrl_drivers.simulated.bench import Bench
from hsrl_drivers.simulated.bss import Button
from hsrl_drivers.simulated.clock import FastClock
from hsrl_drivers.simulated.server import serve_pty
from hsrl_processing.errors import HsrlError
from tests.support.wired_laser import wired


@pytest.fixture
async def rig(tmp_path, monkeypatch):
    """A service that fires, and a `safe_stop` that reaches its laser through a pseudo-terminal."""
    monkeypatch.setattr(command, "HUNG_AFTER_S", 0.05)
    monkeypatch.setattr(command, "_PORT_RELEASE_S", 0)
    monkeypatch.delenv("SERVICE_RESULT", raising=False)
    (tmp_path / "state").mkdir()
    monkeypatch.chdir(tmp_path / "state")
    async with wired(tmp_path / "state") as rig, serve_pty(rig.truth.laser, tmp_path / "laser") as port:
        rig.port = str(port)

        def safe_stop(timeout_s=10, **options):
            sections = {"storage": {"directory": "."}, "laser": {"port": rig.port, "timeout_s": timeout_s}}
            (tmp_path / "site.toml").write_text(tomli_w.dumps(sections))
            return asyncio.to_thread(command.safe_stop, tmp_path / "site.toml", **options)

        rig.safe_stop = safe_stop
        await rig.emits()
        yield rig


async def state_after_start(rig):
    rig.start()
    await rig.clock.sleep(20)
    assert rig.truth.emitting == (rig.instrument.state == "measuring")
    return rig.instrument.state


async def test_a_hung_service_is_bypassed_and_obeys_when_it_wakes(rig):
    """The virtual clock, and with it the service, stands still while the command runs."""
    holder = Bss(Bss.Settings(port=rig.port, timeout_s=10), SystemClock())
    await holder.connect()
    with socket.socket(socket.AF_UNIX) as deaf:
        deaf.bind("command.sock")
        deaf.listen()
        await rig.safe_stop()
    await holder.close()
    assert not rig.truth.lamp_firing
    await rig.clock.sleep(60)
    assert (rig.instrument.state, rig.truth.lamp_firing, rig.names("alarm")) == ("standby", False, [])
    await rig.stop()
    assert await state_after_start(rig) == "standby"
    await rig.instrument.command("measure", {})
    await rig.emits()


async def test_a_hung_service_is_killed_if_the_laser_cannot_be_reached_past_it(rig):
    deaf = "import socket as s; l = s.socket(s.AF_UNIX); l.bind('command.sock'); l.listen(); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    service = await asyncio.create_subprocess_exec(sys.executable, "-Suc", deaf, **pipes)
    await service.stdout.readline()
    rig.port = "/nonexistent"
    with pytest.raises(HsrlError, match="NOT CONFIRMED SAFE"):
        await rig.safe_stop()
    await service.communicate()
    assert service.returncode == -signal.SIGKILL


@pytest.mark.parametrize(("by_systemd", "state"), [(True, "measuring"), (False, "standby")])
async def test_a_persons_order_is_stored_and_systemds_clean_up_is_not(rig, monkeypatch, by_systemd, state):
    await rig.stop()
    if by_systemd:
        monkeypatch.setenv("SERVICE_RESULT", "success")
    await rig.safe_stop()
    assert await state_after_start(rig) == state


@pytest.mark.parametrize(
    ("cleans_up", "button", "state"),
    [(True, None, "measuring"), (True, Button.CLOSE_SHUTTER, "fault"), (False, None, "standby")],
)
async def test_after_a_kill_no_persons_stop_is_forgotten(rig, cleans_up, button, state):
    await rig.kill()
    with socket.socket(socket.AF_UNIX) as left_behind:
        left_behind.bind("command.sock")
    if button:
        rig.truth.laser.press(button)
    await rig.safe_stop(after_service=cleans_up)
    assert not rig.truth.lamp_firing
    assert await state_after_start(rig) == state
    await rig.instrument.command("clear_fault" if button else "measure", {})
    await rig.emits()


async def test_standby_lowers_the_pmts_although_one_cannot_be_read(tmp_path):
    async def unreadable():
        raise DeviceError("PMT 1 does not answer")

    async def lower():
        digitizer.volts = 0.0

    async with wired(tmp_path, pmts=True) as rig:
        await rig.good_frame()
        digitizer = rig.devices.digitizer
        digitizer.voltages, digitizer.lower_voltages = unreadable, lower
        OrderFile(tmp_path, "standby").leave("on command")
        await rig.clock.until(lambda: digitizer.volts == 0, 3)
        del digitizer.voltages


@pytest.mark.parametrize("broken", ["recorder", "module", "key"])
async def test_every_pmt_that_can_be_reached_is_lowered(tmp_path, broken):
    async with Bench(FastClock(datetime.now(UTC), 1), bins=100, timeout_s=10) as bench:
        section, voltages = bench.sections(tmp_path)["digitizer"], bench.licel.rack.voltages
        voltages |= dict.fromkeys(voltages, 800)
        if broken == "recorder":
            del bench.licel.rack.recorders[2]
        elif broken == "module":
            bench.licel.odd_replies = dict.fromkeys(("PMTG 0", "PMT? 0"), "PMT 0 is not available")
        else:
            section["recorders"][1]["range_mv"] = 7
        findings = await stop_devices({"digitizer": section, "laser": {"port": 5}}, tmp_path / "site.toml")
    assert [pmt for pmt, volts in voltages.items() if volts] == [0] * (broken == "module")
    assert all(each.ok for each in findings if each.name == "digitizer") == (broken == "recorder")
