"""The Thorlabs drivers through pyvisa-py's own USBTMC code, with an emulator behind mock endpoints."""

import importlib
import struct
import sys
from array import array
from types import SimpleNamespace

import pytest
from pyvisa_py.protocols import usbtmc
from pyvisa_py.sessions import Session

from hsrl_drivers.device import DeviceError
from hsrl_drivers.itc4001 import Itc4001
from hsrl_drivers.pm100 import Pm100Pair

PACKET_BYTES = 64
COMMAND, REQUEST = 1, 2


class Endpoints:
    """Bulk OUT and bulk IN of a full-speed instrument, as the USBTMC specification has them."""

    wMaxPacketSize = PACKET_BYTES

    def __init__(self, emulator):
        self.emulator, self.transfers = emulator, []
        self._reply = self._waiting = b""

    def write(self, transfer):
        self.transfers.append(transfer)
        kind, tag, _, size, last = struct.unpack_from("<BBBxLB", transfer)
        if kind == COMMAND:
            if not (size and last):
                raise ValueError("the endpoint stalls on an empty or split message")
            self._reply = self.emulator.respond(transfer[12 : 12 + size].decode().strip())
        else:
            header = struct.pack("<BBBxLBxxx", REQUEST, tag, ~tag & 0xFF, len(self._reply), 1)
            self._waiting = header + self._reply
        return len(transfer)

    def read(self, size, timeout):
        data, self._waiting = self._waiting[:size], self._waiting[size:]
        return array("B", data)


@pytest.fixture
def usb(monkeypatch, truth):
    """Replaces only what finds and claims a device. No real USB bus is touched."""
    plugged = {
        "M1": Endpoints(truth.seeder),
        "P1": Endpoints(truth.meters[0]),
        "P2": Endpoints(truth.meters[1]),
    }

    def open_device(self, vendor, product, serial_number, **_):
        self.usb_send_ep = self.usb_recv_ep = plugged[serial_number]
        self.usb_dev, self.timeout, self._btag = SimpleNamespace(), None, 0

    # pyvisa-py offers USB only if it found libusb when it was imported.
    monkeypatch.setattr("usb.core.find", lambda **_: None)
    monkeypatch.setattr(Session, "_session_classes", {})
    monkeypatch.delitem(sys.modules, "pyvisa_py.usb", raising=False)
    importlib.import_module("pyvisa_py.usb")
    monkeypatch.setattr(usbtmc.USBTMC, "__init__", open_device)
    monkeypatch.setattr(usbtmc.USBTMC, "close", lambda self: None)
    return plugged


async def test_every_message_to_the_seeder_is_one_usb_packet(usb, truth, clock):
    truth.seeder.respond("OUTP OFF;:OUTP2 OFF;:SOUR2:TEMP 40;:SOUR:CURR 0.19")
    keys = {"temperature_c": -12, "min_temperature_c": -22, "max_temperature_c": 28, "sensor": "PT1000"}
    keys |= {"current_ma": 110, "max_current_ma": 150, "max_tec_current_a": 1.5}
    seeder = Itc4001(Itc4001.Settings(resource="USB0::0x1313::0x804A::M1::INSTR", **keys), clock)
    try:
        await seeder.connect()
        await seeder.prepare()
        await seeder.start_tec()
        await seeder.switch_diode(on=True)
        status = await seeder.status()
        assert await seeder.temperature_c() == pytest.approx(status.temperature_c, abs=0.01)
        assert (status.diode_on, status.tec_on, status.setpoint_c, status.current_ma) == (
            True,
            True,
            -12,
            110,
        )
        assert max(map(len, usb["M1"].transfers)) <= PACKET_BYTES
        with pytest.raises(DeviceError, match="stalls"):  # so the mock does notice a long message
            await seeder._scpi.link.ask(";:".join(["SYST:ERR?"] * 13), str)
    finally:
        await seeder.close()


async def test_every_message_to_the_meters_is_one_usb_packet(usb, clock):
    resources = {
        f"{name}_resource": f"USB0::0x1313::0x8078::{serial}::INSTR"
        for name, serial in (("incident", "P1"), ("transmitted", "P2"))
    }
    meters = Pm100Pair(Pm100Pair.Settings(**resources), clock)
    try:
        await meters.connect()
        await meters.prepare()
        assert await meters.ratio() is None
    finally:
        await meters.close()
    assert max(map(len, usb["P1"].transfers)) <= PACKET_BYTES
