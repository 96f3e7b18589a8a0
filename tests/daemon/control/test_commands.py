"""Requests from outside, the command socket, and `hsrl command` and `hsrl safe-stop` as processes."""

import asyncio
import json
import socket
import stat
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hsrl_daemon.control.command_socket import NoServiceError, send_command, serve_commands
from hsrl_daemon.control.commands import CommandHandler
from hsrl_daemon.control.rescue import read_sections, stop_devices
from hsrl_daemon.events import Events
from hsrl_drivers.clock import SystemClock
from hsrl_drivers.simulated.clock import FastClock
from hsrl_drivers.simulated.faults import Fault
from hsrl_drivers.simulated.transmitter import Transmitter
from hsrl_processing.errors import ConfigError
from tests.support.clocks import VirtualClock
from tests.support.transmitter import running

NO_LOCK = ["seeder", "cell", "lock_signal"]


def request(clock, age_s=0, **changes):
    sent = (clock.now() - timedelta(seconds=age_s)).isoformat()
    return json.dumps({"id": "a1", "time": sent, "command": "standby"} | changes).encode()


@pytest.fixture
async def rig(tmp_path):
    async with running(tmp_path, without=["laser", *NO_LOCK]) as rig:
        await rig.good_frame()
        rig.handler = CommandHandler(rig.instrument, rig.clock, rig.events)
        yield rig


async def answer(rig, payload, **options):
    return await rig.handler.answer(payload, source="mqtt", max_age_s=30, **options)


async def test_a_request_runs_once_and_is_answered_and_logged(rig):
    reply = await answer(rig, request(rig.clock))
    assert (reply["id"], reply["ok"], rig.instrument.state) == ("a1", True, "standby")
    assert "request a1 from mqtt" in [event.message for event in rig.log]
    payload = request(rig.clock, id="a2", command="measure")
    assert (await answer(rig, payload))["ok"]
    await answer(rig, request(rig.clock, id="a3"))
    assert "used before" in (await answer(rig, payload))["message"]
    assert rig.instrument.state == "standby"


async def test_a_stop_is_obeyed_whatever_its_time_and_id(rig):
    for number, (age_s, retained) in enumerate(
        [(0, False), (0, False), (9e6, False), (-99, False), (9, True)]
    ):
        assert (await answer(rig, request(rig.clock, age_s), retained=retained))["ok"]
        assert rig.instrument.state == "standby"
        await answer(rig, request(rig.clock, id=f"m{number}", command="measure"))
    hold = request(rig.clock, 9e6, command="hold", arguments={"input": "aircraft"})
    assert (await answer(rig, hold))["ok"]
    assert rig.instrument.state == "held"


async def test_a_retained_stop_does_not_run_again_at_each_connection(rig):
    payload = request(rig.clock)
    await answer(rig, payload, retained=True)
    assert any("deleted from the broker" in event.message for event in rig.log)
    await answer(rig, request(rig.clock, id="a2", command="measure"))
    assert not (await answer(rig, payload, retained=True))["ok"]
    assert rig.instrument.state != "standby"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"age_s": 31}, "31 s from the station's"),
        ({"age_s": -31}, "31 s from the station's"),
        ({"age_s": 5}, "before the service started"),
        ({"time": "2025-06-01T00:00:20"}, "timezone"),
        ({"time": "0001-01-01T00:00:00+14:00"}, "from the station's"),
        ({"command": "fire"}, "'command'"),
        ({"id": "a\nb"}, "'id'"),
        ({"temperature_c": 90}, "'temperature_c'"),
        ({"arguments": {"procedure": "dark"}}, "no arguments"),
        ({"command": "calibrate", "arguments": {"procedure": "dark"}}, "no calibration procedures"),
        ({"padding": "x" * 2000}, "longer than 1024 bytes"),
    ],
)
async def test_a_bad_request_is_refused_with_the_reason(rig, changes, cause):
    reply = await answer(rig, request(rig.clock, **{"command": "measure"} | changes))
    assert not reply["ok"]
    assert cause in reply["message"]
    assert cause in rig.log[-1].message
    assert rig.instrument.state == "measuring"


async def test_a_retained_start_never_runs_and_a_flood_is_logged_once(rig):
    for _ in range(50):
        reply = await answer(rig, request(rig.clock, command="measure"), retained=True)
    assert (reply["id"], reply["ok"], rig.instrument.state) == ("a1", False, "measuring")
    assert rig.names("command") == ["refused"]


@given(st.binary() | st.text('{}[]":,idtmeNa01\\u', max_size=1000).map(str.encode))
def test_any_bytes_get_a_refusal(payload):
    handler = CommandHandler(None, SystemClock(), Events(SystemClock()))
    assert asyncio.run(handler.answer(payload, source="mqtt", max_age_s=30))["ok"] is False


@asynccontextmanager
async def service(state_dir):
    """A measuring instrument with its command socket, in the place of one that a killed service left."""
    state_dir.mkdir(parents=True)
    (state_dir / "command.sock").touch()
    async with running(state_dir, without=NO_LOCK, clock=FastClock(datetime.now(UTC), 100)) as rig:
        server = asyncio.create_task(
            serve_commands(CommandHandler(rig.instrument, rig.clock, rig.events), state_dir)
        )
        await rig.good_frame(10_000)
        yield rig
        server.cancel()
        with suppress(asyncio.CancelledError):
            await server


async def test_the_command_line_reaches_the_service_however_long_its_folders_name(tmp_path, hsrl):
    site, state_dir = tmp_path / "site.toml", tmp_path / ("d" * 120) / "state"
    site.write_text(f'[storage]\ndirectory = "{"d" * 120}"\n')
    async with service(state_dir) as rig:
        assert stat.S_IMODE((state_dir / "command.sock").stat().st_mode) == 0o660
        refused = await asyncio.to_thread(hsrl, "command", "calibrate", "dark", "--config", site)
        assert (refused.returncode, refused.stderr) == (
            1,
            "hsrl: this station has no calibration procedures\n",
        )
        stopped = await asyncio.to_thread(hsrl, "safe-stop", "--config", site)
        assert stopped.returncode == 0
        assert (rig.instrument.state, rig.truth.lamp_firing) == ("standby", False)
    with pytest.raises(NoServiceError, match="not running"):
        send_command(state_dir, "measure", {})


async def test_of_the_commands_whose_sender_has_given_up_only_a_stop_runs(tmp_path, monkeypatch):
    async with service(tmp_path / "state") as rig:
        monkeypatch.chdir(tmp_path / "state")
        for command in ("standby", "measure"):
            with socket.socket(socket.AF_UNIX) as impatient:
                impatient.connect("command.sock")
                impatient.sendall(request(rig.clock, id=command, command=command) + b"\n")
        assert "no fault" in await asyncio.to_thread(send_command, tmp_path / "state", "clear_fault", {})
        assert rig.instrument.state == "standby"


@pytest.fixture
async def abandoned(tmp_path):
    """A laser that fires with nobody connected, as after a kill."""
    clock = VirtualClock()
    truth = Transmitter(clock)
    for command in (">P1", ">A", ">R1", ">PQ"):
        truth.laser.respond(command)
        await clock.sleep(5)
    assert truth.emitting
    async with truth.serve(pty_folder=tmp_path):
        yield truth


async def test_safe_stop_stops_the_laser_whatever_else_is_wrong(abandoned, tmp_path, hsrl):
    site = tmp_path / "site.toml"
    site.write_text(
        '[atmosphere]\nsounding = "missing.csv"\n[mqtt]\nhost = not toml\n[storage]\ndirectory = "data"\n'
        f'[laser]\nport = "{tmp_path}/laser"\ntimeout_s = 10\ncolour = "green"\n'
        '[digitizer]\nmodel = "gone:Away"\n'
    )
    result = await asyncio.to_thread(hsrl, "safe-stop", "--config", site)
    assert not abandoned.lamp_firing
    assert result.stdout == "laser: shutter closed, laser stopped\n"
    assert result.returncode == 1
    assert "NOT CONFIRMED SAFE\n  digitizer:" in result.stderr


@pytest.mark.parametrize(("fault", "timeout_s"), [(Fault.GARBAGE, 2), (Fault.SILENCE, 0.1)])
async def test_safe_stop_confirms_each_device_on_its_own(abandoned, tmp_path, fault, timeout_s):
    abandoned.laser.inject(fault)
    sections = {
        "laser": {"port": f"{tmp_path}/laser", "timeout_s": timeout_s},
        "digitizer": {"model": "tests.support.transmitter:BarePmts"},
    }
    confirmed = {finding.name: finding.ok for finding in await stop_devices(sections, tmp_path / "site.toml")}
    assert confirmed == {"laser": not abandoned.lamp_firing, "digitizer": True}
    assert abandoned.lamp_firing == (fault is Fault.SILENCE)


async def test_safe_stop_does_not_call_nothing_a_success(tmp_path):
    site = tmp_path / "site.toml"
    site.write_text('[lazer]\nport = "/nonexistent"\n')
    with pytest.raises(ConfigError, match="nothing to stop"):
        await stop_devices(read_sections(site), site)
    site.write_text("[laser]\nport = /nonexistent\n")
    [finding] = await stop_devices(read_sections(site), site)
    assert not finding.ok
    assert "laser.port" in finding.message
