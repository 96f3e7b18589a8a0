"""What `hsrl check` finds before the first start: a rack that cannot deliver, and devices out of reach."""

import os
import pwd
import re
from fnmatch import fnmatch

import pytest

from hsrl_daemon.config import parse_config
from hsrl_daemon.devices import Devices, DeviceSections
from hsrl_daemon.service import permissions
from hsrl_daemon.service.checkup import check_station
from hsrl_drivers.simulated.bench import Bench
from hsrl_drivers.simulated.clock import FastClock
from hsrl_processing.errors import ConfigError
from tests.support.paths import ROOT
from tests.support.service import NIGHT

NOBODY = pwd.getpwnam("nobody")


@pytest.fixture
async def bench(tmp_path):
    async with Bench(FastClock(NIGHT, 1000), bins=50, pty_folder=tmp_path, timeout_s=20) as made:
        yield made


@pytest.mark.parametrize(
    ("keys", "odd_replies", "message"),
    [
        ({}, {}, ""),
        ({"transfer": "poll"}, {}, ""),
        ({"bin_width_m": 3.75}, {}, "cannot give digitizer.bin_width_m"),
        ({"recorders": [{"address": 9}]}, {}, "no recorder answers at address 9"),
        ({"recorders": [{"address": 0, "pmt": 9, "voltage_v": 700}]}, {}, "as an empty slot does"),
        ({}, {"PMT? 3": "PMT 3 is not available"}, "PMT 3 is not available"),
        ({}, {"PMT? 3": "PMT 0.0 on local"}, "not switched to remote"),
        ({}, {"RANGE": "Illegal Range Value"}, "RANGE 0 was refused"),
        ({}, {"TRTYPE?": "unknown command"}, "state bin_width_m"),
        ({}, {"MPUSH": "unknown command"}, 'set digitizer.transfer = "poll"'),
        ({"transfer": "poll"}, {"DATA?": "x" * 200}, "DATA? 0 51 LSW A gave"),
    ],
)
async def test_the_recorders_set_up_is_tried(bench, tmp_path, keys, odd_replies, message):
    bench.licel.odd_replies = odd_replies
    sections = DeviceSections.model_validate({"digitizer": bench.sections(tmp_path)["digitizer"] | keys})
    [finding] = await Devices.from_config(sections, bench.licel.rack.clock).examine()
    assert finding.ok == (not message)
    assert message in finding.message
    assert not (bench.licel.rack.push or any(bench.licel.rack.voltages.values()))


async def test_a_port_that_only_its_owner_may_open_is_found(bench, tmp_path):
    config, clock = parse_config(bench.sections(tmp_path), tmp_path), bench.licel.rack.clock
    (tmp_path / "laser").chmod(0o600)
    (tmp_path / "cell").chmod(0o666)
    [finding] = [each for each in await check_station(config, clock, "nobody") if each.name == "permissions"]
    assert not finding.ok
    assert "laser.port" in finding.message
    assert "cell.port" not in finding.message
    with pytest.raises(ConfigError, match="no user"):
        await check_station(config, clock, "no such user")


@pytest.mark.parametrize(
    ("in_group", "mode", "ok"), [(False, 0o664, False), (True, 0o660, True), (True, 0o640, False)]
)
def test_a_usb_instrument_is_found_by_its_visa_name(tmp_path, monkeypatch, in_group, mode, ok):
    for folder in ("1-2", "1-2:1.0", "001"):
        (tmp_path / folder).mkdir()
    for name, text in {
        "idVendor": 1313,
        "idProduct": "804a",
        "serial": "M01",
        "busnum": 1,
        "devnum": 7,
    }.items():
        (tmp_path / "1-2" / name).write_text(f"{text}\n")
    node = tmp_path / "001" / "007"
    node.touch()
    node.chmod(mode)
    monkeypatch.setattr(permissions, "USB_DEVICES", tmp_path)
    monkeypatch.setattr(permissions, "USB_NODES", tmp_path)
    monkeypatch.setattr(os, "getgrouplist", lambda *_: [node.stat().st_gid] * in_group)
    addresses = {
        "hexadecimal": "USB0::0x1313::0x804A::M01::INSTR",
        "decimal": "USB0::4883::32842::M01::0::INSTR",
        "unplugged": "USB0::0x1313::0x804A::M02::INSTR",
    }
    denied = permissions.denied_devices(addresses, NOBODY)
    assert [each.split()[0] for each in denied] == ([] if ok else ["hexadecimal", "decimal"])


@pytest.mark.parametrize(
    ("vendor", "products"),
    [
        ("1fb9", "0300 0301"),  # Lake Shore 335 and 336
        ("1313", "8042 804a"),  # ITC4000 series, from Thorlabs' TL4000.h
        ("1313", "8070 8071 8072 8076 8077 8078 8079 807a 807e 807f"),  # PM100 to PM103, from its headers
    ],
)
def test_the_udev_rules_cover_every_model_that_the_drivers_accept(vendor, products):
    rules = (ROOT / "systemd" / "70-hsrl.rules").read_text()
    [patterns] = re.findall(rf'idVendor}}=="{vendor}", ATTRS?{{idProduct}}=="(.*?)".*GROUP="hsrl"', rules)
    for product in products.split():
        assert any(fnmatch(product, pattern) for pattern in patterns.split("|")), product
