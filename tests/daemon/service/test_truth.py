"""What the service says of itself when things go wrong."""

import asyncio
import os
import re

import pytest

from hsrl_daemon.archive.archive import Archive
from hsrl_daemon.config import parse_config
from hsrl_daemon.dashboard.glance import glance_at_folder
from hsrl_daemon.events import Events
from hsrl_daemon.service.production import Production
from hsrl_drivers.clock import SystemClock
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.errors import HsrlError
from hsrl_processing.flags import BlockQuality
from hsrl_processing.pipeline import Pipeline
from tests.daemon.service.test_outages import full
from tests.support.made_up import block
from tests.support.service import anonymous, raw_profiles, station, subscriber, until


async def glance(site):
    return await asyncio.to_thread(glance_at_folder, site.data, None, SystemClock())


async def test_on_a_full_disk_status_answers_and_a_stop_owns_up_to_its_loss(
    tmp_path, mosquitto, monkeypatch, caplog
):
    keys = anonymous(mosquitto)
    async with subscriber(keys) as listener, station(tmp_path, mqtt=keys) as site:
        await site.measured_block()
        monkeypatch.setattr(os, "fsync", full)
        await site.blocks(2)
        os.utime(site.data / "state/status.json", (0, 0))
        verdict = (await glance(site)).verdict
        assert verdict.condition == "measuring"
        assert "products_unusable" not in [event.name for event in site.events], "a start is no fault"
        assert any(re.match("archive_failed: .*No space left", reason) for reason in verdict.reasons)
        with pytest.raises(HsrlError, match="profiles are lost") as stop:
            await site.stop()
        logged = [each.message for each in caplog.records if each.levelname == "ERROR"]
        logged = [message for message in logged if message.startswith("profiles_lost")]
        heard = listener.heard["demo/event"]
        await until(lambda: sum(event["name"] == "profiles_lost" for event in heard) == len(logged))
    lost = int(str(stop.value).split()[0])
    assert lost == sum(int(message.split()[1]) for message in logged) >= 4
    # The last two frames may have come while the laser was being stopped.
    assert 0 <= len(site.bench.licel.delivered) - len(raw_profiles(site.data)) - lost <= 2


class Crash(BaseException):
    """Passes every handler, as the end of the process does."""


async def test_a_block_that_crashes_the_service_twice_is_set_aside(tmp_path, monkeypatch):
    def crash(*_):
        raise Crash

    sections = {
        "site": {"name": "alpha", "latitude": 0, "longitude": 0, "altitude_m": 0},
        "channels": {"parallel": {"dataset": "BT0"}, "molecular": {"dataset": "BC0"}},
        "calibration": {"clear_air_range_m": [100, 200]},
        "storage": {"directory": "."},
    }
    config, clock, products, heard = parse_config(sections, tmp_path), SystemClock(), [], []

    async def run_once():
        events = Events(clock)
        events.listen(heard.append)
        archive = Archive(config.storage, config.site)
        production = Production(config, clock, events, Stations(config), archive, None, products.append)
        production.submit(block())
        running = asyncio.create_task(production.run())
        await until(lambda: products or running.done())
        running.cancel()
        return (await asyncio.gather(running, return_exceptions=True))[0]

    monkeypatch.setattr(Pipeline, "step", crash)
    ends = [type(await run_once()) for _ in range(3)]
    assert ends == [Crash, Crash, asyncio.CancelledError]
    assert [(each.block_id, int(each.values["profiles_excluded"])) for each in products] == [(block().id, 3)]
    assert BlockQuality.PROCESSING_FAILED in products[0].block_quality
    assert [(event.name, event.severity) for event in heard] == [("block_set_aside", "error")]
    assert len(raw_profiles(tmp_path)) == 3
    assert not list(tmp_path.glob("state/attempts/*"))


async def test_a_damaged_calibration_is_published(tmp_path):
    (tmp_path / "data/calibration").mkdir(parents=True)
    (tmp_path / "data/calibration/000001_20250101T120000Z_dark.json").write_bytes(bytes(100))
    async with station(tmp_path, bins=200) as site:
        await site.until(lambda: any(event.name == "calibration_damaged" for event in site.events))
    [event] = [event for event in site.events if event.name == "calibration_damaged"]
    assert (event.severity, "dark.json" in event.message) == ("error", True)
