"""Installing and upgrading by the commands of the manual."""

import hashlib
import re

import numpy as np

from hsrl_processing.formats.product.file import ProductFile
from hsrl_processing.formats.product.folder import daily_files
from tests.vm import page
from tests.vm.service import until_dashboard_is_live
from tests.vm.station import SITE

RELEASE = "7f5e67f"
"""The commit of release 0.1.0."""


async def install(station, _):
    """Leaves a disk from which the station starts measuring."""
    await station.machine.boot()
    await station.offer()
    commands = page.installation(page.INSTALL.read_text())
    await _install(station, commands)
    await station.machine.shut_down()
    return {"lines of the install page that were run": len(commands.splitlines())}


async def upgrade(station, _):
    machine, licel = station.machine, station.bench.licel
    await machine.boot()
    # The old release needs a lenient controller. The new one gets the strict controller back.
    strict = licel.ignored_while_pushing
    licel.pushes_a_memory_twice, licel.ignored_while_pushing = True, {"SINGLE"}
    old_tree = await station.offer(RELEASE)
    await _install(station, page.installation((old_tree / "docs" / "install.md").read_text()))
    await machine.run("systemctl restart hsrl")
    await station.until_measured()
    await machine.run("systemctl stop hsrl")
    before = await station.fetch_data("before")
    old_raw, old_blocks = _raw_files(before), _blocks(before)
    assert old_raw and old_blocks, "the old release has archived nothing"
    await machine.run("systemctl start hsrl")  # the upgrade meets a service that is running
    await machine.until(lambda: station.transmitter.emitting)

    await station.offer()
    await station.type(page.upgrade())
    licel.pushes_a_memory_twice, licel.ignored_while_pushing = False, strict
    await station.until_measured()
    assert not (alarms := (await station.status())["alarms"]), f"alarms after the upgrade: {alarms}"
    await until_dashboard_is_live(station)
    await machine.run("systemctl stop hsrl")
    after = await station.fetch_data("after")

    blocks = _blocks(after)
    assert old_raw.items() < _raw_files(after).items(), "raw files have changed"
    assert old_blocks.keys() < blocks.keys(), "blocks are missing"
    for block_id, old in old_blocks.items():
        for name, values in old.values.items():
            np.testing.assert_array_equal(blocks[block_id].values[name], values, f"{name} of {block_id}")
    days = list(daily_files(after / "products").values())
    assert len(days) == len(set(days)), "the day was not continued in its file"
    assert not any(after.glob("damaged/*")), "files were set aside"
    assert not any("fresh_start" in line for line in station.log), "the running estimates were lost"
    return {"old blocks unchanged by the upgrade": f"{len(old_blocks)}, in a file that grew to {len(blocks)}"}


async def _install(station, commands):
    output = await station.type(commands)
    # Without a network the clock cannot be synchronized.
    assert re.findall(r"^FIX +(\w+)", output, re.MULTILINE) == ["clock"], "`hsrl check` found a problem"
    assert re.search(rf"^(OK|WARNING|CRITICAL) {SITE}: ", output, re.MULTILINE), "`hsrl status` failed"
    await station.until_status(state="standby", laser_state="ok", digitizer_state="ok")
    assert not station.transmitter.lamp_shots, "the lamp fired before the site file allowed it"
    await station.edit_site_file(control={"enable_emission": True})


def _raw_files(data):
    return {path.name: hashlib.sha256(path.read_bytes()).digest() for path in data.glob("raw/[0-9]*/**/*.h5")}


def _blocks(data):
    found = {}
    for path in daily_files(data / "products"):
        with ProductFile(path) as file:
            found |= {product.block_id: product for product in map(file.product, range(len(file)))}
    return found
