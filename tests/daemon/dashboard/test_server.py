"""The HTTP side, and following a data folder."""

import asyncio
import shutil

import pytest
from aiohttp.test_utils import TestClient, TestServer

from hsrl_daemon.dashboard.follow import follow_archive, follow_state_folder
from hsrl_daemon.dashboard.products import ProductFolder
from hsrl_daemon.dashboard.sites import WatchedSites
from hsrl_daemon.dashboard.web import make_app
from hsrl_drivers.clock import SystemClock
from hsrl_processing.formats.product.file import write_products
from hsrl_processing.formats.product.folder import daily_path
from tests.daemon.dashboard.station import SITE, product, profile, status


@pytest.fixture
def stations():
    return WatchedSites(SystemClock())


def store(folder, *numbers):
    blocks = [product(number) for number in numbers]
    path = daily_path(folder / "products", SITE.name, blocks[0].time.date())
    write_products(path, SITE, blocks)
    return path


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


async def test_it_only_reads_and_only_what_is_its_own(stations):
    stations.receive("alpha", "profile", profile(product()))
    async with TestClient(TestServer(make_app(stations), host="127.0.0.1")) as client:
        assert (await client.post("/api/state")).status == 405
        assert (await client.get("/page/%2e%2e/web.py")).status in (403, 404)
        assert (await client.get("/api/curtain?site=nobody")).status == 404
        assert (await client.get("/api/curtain?site=alpha&after=x")).status == 400
        assert "default-src 'self'" in (await client.get("/")).headers["Content-Security-Policy"]


async def test_a_distant_browser_gets_the_same_compressed(stations):
    stations.receive("alpha", "profile", profile(product()))
    proxied = {"X-Forwarded-For": "127.0.0.2"}
    async with TestClient(TestServer(make_app(stations), host="127.0.0.1")) as client:
        for path in ("/api/curtain?site=alpha", "/plotly.min.js"):
            near, far = await client.get(path), await client.get(path, headers=proxied)
            assert await far.read() == await near.read()
            assert far.content_length < near.content_length / 2
        again = await client.get(path, headers=proxied | {"If-None-Match": far.headers["ETag"]})
        assert again.status == 304


async def test_a_station_without_a_broker_is_followed_in_its_folder(stations, tmp_path):
    def held():
        blocks = stations.by_name["alpha"].blocks.after(0) if stations.by_name else []
        return [round(1000 * block.about["optical_depth"]) - 200 for block in blocks]

    yesterday = store(tmp_path, -730, -700, -400)
    shutil.copy(yesterday, yesterday.with_name("alpha_20250531_part2.nc"))
    yesterday.with_name("alpha_20250531_part3.nc").write_text("damaged")
    store(tmp_path, 0, 1)
    (tmp_path / "state").mkdir()
    async with asyncio.TaskGroup() as group:
        folder = ProductFolder(tmp_path)
        followers = (follow_archive(stations, folder, 0.05), follow_state_folder(stations, folder))
        tasks = [group.create_task(follower) for follower in followers]
        await until(lambda: held() == [-700, -400, 0, 1])
        alpha = stations.by_name["alpha"]
        await until(lambda: stations.verdict(alpha).condition == "offline")
        (tmp_path / "state/status.json").write_bytes(status())
        grown = product(1)  # made again, with files that came late
        grown.values["shots"][...], grown.values["aerosol_optical_depth"][...] = 1300, 0.209
        write_products(daily_path(tmp_path / "products", SITE.name, grown.time.date()), SITE, [grown])
        await until(lambda: held() == [-700, -400, 0, 9])
        store(tmp_path, 0, 1, 2)
        await until(lambda: held()[-1] == 2 and stations.verdict(alpha).condition == "measuring")
        for task in tasks:
            task.cancel()
    from_broker = WatchedSites(SystemClock())
    from_broker.receive("alpha", "profile", profile(product(2)))
    live, archived = from_broker.by_name["alpha"].blocks.after(0)[0], alpha.blocks.after(0)[-1]
    assert live.about == pytest.approx(archived.about) and (live.words == archived.words).all()


async def test_a_wrong_data_folder_is_named_until_it_is_right(stations, tmp_path):
    async with asyncio.TaskGroup() as group:
        task = group.create_task(follow_archive(stations, ProductFolder(tmp_path / "data"), 0.01))
        await until(lambda: "data: no such folder" in str(stations.archive_problem))
        (tmp_path / "data/state").mkdir(parents=True)
        await until(lambda: stations.archive_problem is None)
        task.cancel()


def test_a_port_in_use_is_named(hsrl, mosquitto):
    result = hsrl("dashboard", "--broker", mosquitto.address, "--http-port", mosquitto.port)
    assert result.returncode == 1 and result.stdout == ""
    assert (
        f"--http-port {mosquitto.port}: cannot listen" in result.stderr and "Traceback" not in result.stderr
    )
