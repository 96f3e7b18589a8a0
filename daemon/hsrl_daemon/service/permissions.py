"""Whether the service's user could open the devices. `hsrl check` is usually run by root, who always can."""

import grp
import os
import pwd
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

USB_DEVICES = Path("/sys/bus/usb/devices")
USB_NODES = Path("/dev/bus/usb")

_USB_RESOURCE = re.compile(r"USB\d*::(\w+)::(\w+)::([^:]+)", re.IGNORECASE)


def denied_devices(addresses: Mapping[str, str], user: pwd.struct_passwd) -> list[str]:
    """In words, the devices that `user` may not read and write. `addresses` are by site file key."""
    groups = os.getgrouplist(user.pw_name, user.pw_gid)
    denied = []
    for key, address in addresses.items():
        for node in _nodes(address):
            found = node.stat()
            shift = 6 if found.st_uid == user.pw_uid else 3 if found.st_gid in groups else 0
            if user.pw_uid and found.st_mode >> shift & 0o6 != 0o6:
                denied.append(f"{key} ({node}, group {_group(found.st_gid)}, mode {found.st_mode & 0o777:o})")
    return denied


def _nodes(address: str) -> list[Path]:
    """The file that an address opens. A network address has none, and neither has an unplugged device."""
    resource = _USB_RESOURCE.match(address)
    nodes = _usb_nodes(*resource.groups()) if resource else [Path(address)] * address.startswith("/")
    return [node for node in nodes if node.exists()]


def _usb_nodes(vendor: str, product: str, serial: str) -> Iterator[Path]:
    for device in USB_DEVICES.glob("*"):
        with suppress(OSError, ValueError):  # interfaces and hubs lack some of these files
            facts = {
                name: (device / name).read_text().strip()
                for name in ("idVendor", "idProduct", "serial", "busnum", "devnum")
            }
            found = int(facts["idVendor"], 16), int(facts["idProduct"], 16), facts["serial"].lower()
            if found == (int(vendor, 0), int(product, 0), serial.lower()):
                yield USB_NODES / f"{int(facts['busnum']):03d}" / f"{int(facts['devnum']):03d}"


def _group(number: int) -> str:
    try:
        return grp.getgrgid(number).gr_name
    except KeyError:
        return str(number)
