"""Archived days, folders of reprocessed files, and what survives a restart."""

import asyncio
import itertools
import json
import os
import struct
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import timedelta

import pytest
from aiohttp.test_utils import TestClient, TestServer

from hsrl_daemon.dashboard.follow import follow_archive, follow_logbook, follow_state_folder
from hsrl_daemon.dashboard.memory import DashboardMemory
from hsrl_daemon.dashboard.products import ProductFolder
from hsrl_daemon.dashboard.sites import WatchedSites
from hsrl_daemon.dashboard.web import make_app
from hsrl_daemon.events import Event
from hsrl_daemon.logbook import Logbook, day_path, parse_entries
from hsrl_daemon.mqtt import payloads
from hsrl_drivers.clock import SystemClock
from hsrl_processing.formats.product.file import write_products
from hsrl_processing.product import Provenance
from tests.daemon.dashboard.station import SITE, START, product, profile
from tests.support.paths import SAMPLES
from tests.support.service import until

NOON_MS = round(1000 * START.timestamp())


@asynccontextmanager
async def running(*coroutines):
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(each) for each in coroutines]
        await asyncio.sleep(0)
        yield
        for task in tasks:
            task.cancel()


@asynccontextmanager
async def served(path):
    sites, folder = WatchedSites(SystemClock()), ProductFolder(path)
    followers = (
        follow_archive(sites, folder, 60),
        follow_state_folder(sites, folder),
        follow_logbook(sites, path),
    )
    async with (
        TestClient(TestServer(make_app(sites, None, folder), host="127.0.0.1")) as client,
        running(*followers),
    ):
        await until(lambda: "alpha" in sites.by_name)
        client.sites = sites
        yield client


async def blocks_of(response):
    body = await response.read()
    return json.loads(body[4 : 4 + struct.unpack_from("<I", body)[0]])["blocks"]


async def test_reprocessed_files_of_any_name_give_their_days_and_no_alarm(tmp_path):
    better = product(0, bins=200)
    better.values["aerosol_optical_depth"][...] = 0.5
    write_products(tmp_path / "first try.nc", SITE, [product(n, bins=200) for n in (-7200, 0, 1, 360)])
    write_products(tmp_path / "june/second.nc", SITE, [better])
    os.utime(tmp_path / "first try.nc", (0, 0))
    (tmp_path / "damaged.nc").write_text("not netCDF")
    async with served(tmp_path) as client:
        state = await (await client.get("/api/state")).json()
        assert state["station"]["verdict"] == {"level": "ok", "condition": "archive", "reasons": []}
        days = await (await client.get("/api/days?site=alpha")).json()
        assert days == ["2025-05-22", "2025-06-01", "2025-06-02"]
        day = await blocks_of(await client.get("/api/day?site=alpha&day=2025-06-01"))
        assert [block["optical_depth"] for block in day] == pytest.approx([0.5, 0.201])
        long_ago = NOON_MS + 60_000 - 10 * 86_400_000
        (block,) = await blocks_of(await client.get(f"/api/profile?site=alpha&archived&time={long_ago}"))
        assert block["time"] == long_ago
        assert await blocks_of(await client.get("/api/day?site=alpha&day=2024-01-01")) == []
        for day in ("2025-02-30", "9999-12-31", "../x", ""):
            assert (await client.get(f"/api/day?site=alpha&day={day}")).status == 400

        answer = await client.get(f"/api/mean.csv?site=alpha&start={NOON_MS}&end={NOON_MS + 3_600_000}")
        assert "alpha_mean_20250601T1200-20250601T1204.csv" in answer.headers["Content-Disposition"]
        assert "\n2505,2e-06,2e-07," in await answer.text()
        for period in (f"start=0&end={10**16}", "start=0&end=1000", "start=5&end=5"):
            assert (await (await client.get(f"/api/mean?site=alpha&{period}")).json()).keys() == {"notes"}


async def test_the_mean_takes_the_parts_of_the_uncertainty_and_the_pooling_from_the_files(tmp_path):
    settings = Provenance('{"processing": {"joint": {"window_s": 120}}}', "{}", "")
    blocks = [replace(product(n, bins=100), provenance=settings) for n in range(2)]
    for made, name in itertools.product(blocks, ("backscatter", "extinction")):
        made.values[f"{name}_uncertainty_random"][:] = made.values[name] * 0.08
        made.values[f"{name}_uncertainty_systematic"][:] = made.values[name] * 0.06
    write_products(tmp_path / "day.nc", SITE, blocks)
    async with served(tmp_path) as client:
        mean = await (
            await client.get(f"/api/mean?site=alpha&start={NOON_MS}&end={NOON_MS + 240_000}")
        ).json()
    # The two blocks share half of the data of their extinction.
    for name, random_share in (("backscatter", 1 / 2), ("extinction", 3 / 4)):
        relative = mean[f"{name}_uncertainty"][-1] / mean[name][-1]
        assert relative**2 == pytest.approx(random_share * 0.08**2 + 0.06**2, rel=1e-4)


async def test_a_dashboard_with_a_broker_alone_averages_what_it_has():
    sites = WatchedSites(SystemClock())
    for made in (product(0, bins=0, flags=1), product(1), product(2)):
        sites.receive("alpha", "profile", profile(made))
    async with TestClient(TestServer(make_app(sites), host="127.0.0.1")) as client:
        mean = await (
            await client.get(f"/api/mean?site=alpha&start={NOON_MS}&end={NOON_MS + 600_000}")
        ).json()
        assert (await client.get("/api/day?site=alpha&day=2025-06-01")).status == 404
        assert await (await client.get("/api/calibrations?site=alpha")).json() is None
    assert (mean["blocks"], mean["km"][100]) == (2, pytest.approx(3.015))
    assert [mean[name][100] for name in ("extinction", "extinction_uncertainty")] == pytest.approx(
        [0.1, 0.01], 1e-3
    )


async def test_the_logbook_gives_a_new_dashboard_the_trends_and_events_once(tmp_path):
    alarm = Event(START + timedelta(microseconds=123_999), "alarm", "unlocked", "warning", "a mode hop")
    logbook = Logbook(tmp_path, "alpha")
    async with running(logbook.run()):
        logbook.add_event(alarm)
        for second, error in ((0, 10), (10, -20), (20, None), (30, float("nan")), (250, 7)):
            logbook.add_housekeeping(START + timedelta(seconds=second), {"lock_error_mhz": error})
    with day_path(tmp_path, "alpha", START.date()).open("ab") as file:
        file.write(b'{"format_version":1,"time":"2025-06-01T12:0')  # the power fails
    logbook = Logbook(tmp_path, "alpha")
    async with running(logbook.run()):
        logbook.add_event(Event(START + timedelta(hours=1), "state", "measuring", "info", "locked"))

    async with served(tmp_path) as client:
        client.sites.receive("alpha", "event", payloads.encode(payloads.event(alarm)))
        events = (await (await client.get("/api/state")).json())["station"]["events"]
        trends = await (await client.get("/api/trends?site=alpha")).json()
        of_day = await (await client.get("/api/logbook?site=alpha&day=2025-06-01")).json()
    assert [event["name"] for event in events] == ["measuring", "unlocked"]
    assert [point[1:] for point in trends["series"]["lock_error_mhz"]] == [[-20, -5, 10], [7, 7, 7]]
    assert of_day == {"trends": trends, "events": events}


async def test_refused_and_damaged_calibrations_are_listed_with_the_others(tmp_path):
    write_products(tmp_path / "day.nc", SITE, [product(bins=4)])
    (tmp_path / "calibration").mkdir()
    record = json.loads((SAMPLES / "calibration_v1.json").read_text()) | {
        "curves": {"transmission": [0.5, None]}
    }
    texts = {"": json.dumps(record), "_refused": json.dumps(record | {"accepted": False})}
    for number, (outcome, text) in enumerate([*texts.items(), ("", "{")], 1):
        (tmp_path / f"calibration/{number:06}_20250601T120000Z_iodine_scan{outcome}.json").write_text(text)
    async with served(tmp_path) as client:
        good, refused, damaged = (await (await client.get("/api/calibrations?site=alpha")).json())["records"]
        assert await (await client.get("/api/curves?number=2")).json() == record["curves"]
    assert (good["accepted"], refused["accepted"], good["values"]) == (True, False, record["values"])
    assert "not a calibration record" in damaged["message"]


async def test_a_logbook_that_cannot_be_written_catches_up(tmp_path, caplog):
    (tmp_path / "logbook").write_text("in the way")
    logbook = Logbook(tmp_path, "alpha")
    async with running(logbook.run()):
        logbook.add_event(Event(START, "state", "lock", "info", ""))
        await until(lambda: "cannot write the logbook" in caplog.text)
        (tmp_path / "logbook").unlink()
    assert [each.name for each in parse_entries(day_path(tmp_path, "alpha", START.date()).read_bytes())] == [
        "lock"
    ]


def test_the_stored_logbook_stays_readable():
    event, summary = parse_entries((SAMPLES / "logbook_v1.jsonl").read_bytes())
    assert (event.time, event.name, summary.values["lock_error_mhz"]) == (START, "unlocked", (-20, -5, 10, 2))


@pytest.mark.parametrize("site", ["alpha", "../..", "ü" * 64])
async def test_what_came_over_the_broker_survives_a_restart(tmp_path, site):
    before, after = WatchedSites(SystemClock()), WatchedSites(SystemClock())
    message = json.dumps({"time": "2025-06-01T12:00:00.123Z", "name": "lock", "duty_cycle": 0.5}).encode()
    async with running(DashboardMemory(before, tmp_path).run()):
        for kind in ("event", "housekeeping"):
            before.receive(site, kind, message)
    DashboardMemory(after, tmp_path).load()
    assert after.by_name == {}  # a station that has left the broker does not come back as a ghost
    after.receive(site, "availability", b"online")
    assert after.describe(site)["events"] == before.describe(site)["events"] != []
    assert after.by_name[site].trends.as_json()["series"]["duty_cycle"] == [[NOON_MS + 120_000, 50, 50, 50]]
