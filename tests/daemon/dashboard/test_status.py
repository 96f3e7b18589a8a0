import json
import os
import subprocess
from datetime import UTC, datetime

import pytest

from hsrl_daemon.events import timestamp
from hsrl_daemon.mqtt import payloads
from tests.daemon.dashboard.station import product, publish, status
from tests.support.broker import Mosquitto, free_port
from tests.support.commands import invoke


def ask(*arguments):
    result = invoke("status", *arguments)
    return result.exit_code, result.stdout


def present(**changes):
    return status(time=timestamp(datetime.now(UTC)), **changes)


def write_status(folder, payload):
    (folder / "state").mkdir(exist_ok=True)
    (folder / "state/status.json").write_bytes(payload)
    return folder / "state/status.json"


def test_a_healthy_station_on_a_broker(mosquitto):
    summary = payloads.encode(payloads.summary(product()))
    publish(mosquitto, "alpha", ("summary", summary), ("status", present()), retain=True)
    code, text = ask("--broker", mosquitto.address)
    assert (code, text.splitlines()[0]) == (0, "OK alpha: measuring")
    assert "9500 m above sea level" in text and "250.0 GB free (50%)" in text


def test_heights_have_one_reference_and_alarms_their_messages(mosquitto):
    summary = payloads.summary(product()) | {"boundary_layer_height": 800}
    alarm = {"alarms": "disk_low", "alarm_severity": "warning", "alarm_disk_low_message": "4.2 GB are free"}
    report = present(altitude_m=500, state="calibrating", operator_request="Turn the rotator", **alarm)
    publish(mosquitto, "alpha", ("summary", payloads.encode(summary)), ("status", report), retain=True)
    code, text = ask("--broker", mosquitto.address)
    assert "9000 m above the lidar" in text and "800 m above the lidar" in text and "sea level" not in text
    assert code == 1 and text.splitlines()[0] == (
        "WARNING alpha: calibrating; waiting for the operator: Turn the rotator"
        " (then: hsrl command calibrate continue); disk_low: 4.2 GB are free"
    )


def test_a_retained_report_is_not_believed_unless_it_is_of_the_present(mosquitto):
    publish(mosquitto, "alpha", ("availability", "online"), ("status", status()), retain=True)
    code, text = ask("--broker", mosquitto.address, "--timeout", 2, "--json")
    assert (code, json.loads(text)["condition"]) == (2, "stale")


def test_several_stations_need_a_choice(mosquitto):
    publish(mosquitto, "alpha", ("status", present()), retain=True)
    publish(mosquitto, "beta", ("status", present()), ("availability", "offline"), retain=True)
    code, text = ask("--broker", mosquitto.address)
    assert code == 3 and "--site from alpha, beta" in text
    code, text = ask("--broker", mosquitto.address, "--site", "beta")
    assert code == 2 and text.startswith("CRITICAL beta: offline")


def test_an_account_of_its_own(tmp_path):
    subprocess.run(["mosquitto_passwd", "-b", "-c", tmp_path / "accounts", "viewer", "s3cret"], check=True)
    with Mosquitto(tmp_path, f"allow_anonymous true\npassword_file {tmp_path / 'accounts'}") as broker:
        publish(broker, "alpha", ("status", present()), retain=True)
        settings = tmp_path / "viewer.toml"
        keys = (
            f'host = "{broker.host}"\nport = {broker.port}\nusername = "viewer"\npassword_file = "password"'
        )
        settings.write_text(f"[mqtt]\n{keys}")
        for password, expected in (("s3cret\n", 0), ("wrong", 3)):
            (tmp_path / "password").write_text(password)
            assert ask("--broker-config", settings)[0] == expected
    settings.write_text(f'[mqtt]\n{keys}\npassword = "s3cret"')
    code, text = ask("--broker-config", settings)
    assert code == 3 and "mqtt.password" in text and "s3cret" not in text


def test_a_station_without_a_broker(tmp_path):
    (tmp_path / "state").mkdir()
    assert ask("--data-dir", tmp_path)[1].startswith("CRITICAL offline")
    path = write_status(tmp_path, status(alarms="disk_low", alarm_severity="warning"))
    code, text = ask("--data-dir", tmp_path, "--json")
    report = json.loads(text)
    assert (code, report["site"], report["level"], report["reasons"]) == (
        1,
        "alpha",
        "warning",
        ["alarms: disk_low"],
    )
    os.utime(path, (0, path.stat().st_mtime - 600))
    code, text = ask("--data-dir", tmp_path)
    assert code == 2 and "no word from the service for 10 min" in text
    path.write_text('{"state": "meas')
    code, text = ask("--data-dir", tmp_path)
    assert code == 3 and "status.json" in text


def test_a_hold_wakes_nobody_unless_it_waits_for_a_person(tmp_path):
    write_status(tmp_path, status(state="held", state_detail="rain: reports 1"))
    code, text = ask("--data-dir", tmp_path)
    assert (code, text.splitlines()[0]) == (0, "OK alpha: held; rain: reports 1")
    write_status(tmp_path, status(state="held", operator_request="continue once nobody is near the beam"))
    code, text = ask("--data-dir", tmp_path)
    assert code == 1 and "nobody is near the beam (then: hsrl command calibrate continue)" in text


def test_text_from_a_message_cannot_steer_the_terminal(tmp_path):
    write_status(tmp_path, status(alarms="[/bold]\x1b[2J:smile:"))
    _, text = ask("--data-dir", tmp_path)
    assert "[/bold] [2J:smile:" in text and "\x1b" not in text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "say where the station is"),
        (("--config", "absent.toml"), "absent.toml"),
        (("--data-dir", "absent"), "no such folder"),
        (("--data-dir", "{folder}"), "not a station's data folder"),
        (("--broker", "nonsense"), "HOST:PORT"),
        (("--broker", "127.0.0.1:{port}"), "cannot reach the broker"),
        (("--broker", "127.0.0.1:{port}", "--site", "#"), "--site"),
    ],
)
def test_what_cannot_be_found_out_is_unknown(arguments, cause, tmp_path):
    code, text = ask(*(argument.format(port=free_port(), folder=tmp_path) for argument in arguments))
    assert code == 3 and text.startswith("UNKNOWN") and cause in text
