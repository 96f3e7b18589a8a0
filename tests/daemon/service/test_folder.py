"""The service on a folder of Licel files that other software writes."""

import asyncio
import os
import shutil
import threading
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import timedelta

import pytest

from hsrl_daemon.config import parse_config
from hsrl_daemon.dashboard.glance import glance_at_folder
from hsrl_daemon.dashboard.health import Level
from hsrl_daemon.service.folder import follower, scanner
from hsrl_daemon.service.folder.index import INDEX_FILE
from hsrl_daemon.service.service import Service
from hsrl_drivers.clock import SystemClock
from hsrl_drivers.simulated.clock import FastClock
from hsrl_drivers.simulated.lidar import Lidar
from hsrl_drivers.simulated.sky import Layer, Scene
from hsrl_drivers.simulated.transmitter import Transmitter
from hsrl_processing.errors import ConfigError
from hsrl_processing.formats.licel.writer import encode_licel, licel_name
from hsrl_processing.formats.product.file import ProductFile
from hsrl_processing.formats.toml import read_toml
from hsrl_processing.profile import Condition
from tests.support import simulated
from tests.support.made_up import NOON, SITE
from tests.support.service import raw_profiles, until

LIDAR = Lidar(Scene([Layer("dust", 1000, 2500, 2e-6)]), bins=300, bin_width_m=60)
LATER = NOON + timedelta(days=400)


@pytest.fixture(scope="module")
def profiles():
    """Three blocks of two profiles each."""
    return [each for block in simulated.blocks(LIDAR, NOON, 3, shots=600) for each in block.profiles]


class FolderStation:
    def __init__(self, folder, **more):
        self.share, self.data = folder / "share", folder / "data"
        self.share.mkdir()
        sections = read_toml(simulated.site_file(LIDAR, folder, max_range_m=6000))
        sections["digitizer"] = {"model": "folder", "path": "share"}
        sections["storage"] = {"directory": "data", "low_space_gb": 0}
        self.config, self.products, self.events = parse_config(sections | more, folder), [], []

    def write(self, profile, subfolder="", size=None):
        path = self.share / subfolder / licel_name(profile)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(encode_licel(profile, SITE)[:size])
        return path

    @asynccontextmanager
    async def running(self, now=LATER):
        self.service = Service(self.config, FastClock(now, 50), self.products.append)
        self.service.events.listen(self.events.append)
        self.task = asyncio.create_task(self.service.run())
        try:
            yield
        finally:
            self.service.stop()
            await self.task

    async def until(self, holds):
        await until(lambda: (self.task.done() and self.task.result()) or holds(), 60)

    async def alarm(self, name):
        await self.until(lambda: name in self.service.events.alarms)
        return self.service.events.alarms[name].message

    def made(self):
        """The minute of each product so far, and its number of profiles."""
        return [(each.time.minute, int(each.values["profiles_used"])) for each in self.products]

    def stored(self):
        """The number of profiles of each block in the one daily file."""
        (path,) = self.data.glob("products/**/*.nc")
        with ProductFile(path) as file:
            return file.read("profiles_used").tolist()

    def heard(self, name):
        return [event for event in self.events if event.name == name]


def snapshot(folder):
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in (folder, *folder.rglob("*"))}


async def test_an_old_backlog_is_worked_off_in_order_and_only_once(tmp_path, profiles):
    site = FolderStation(tmp_path)
    for number, profile in enumerate(profiles):
        site.write(profile, f"{9 - number}/deep")
    site.write(profiles[2], "backup")
    site.write(replace(profiles[0], start=NOON - timedelta(hours=1)), "dark")
    (site.share / "notes.txt").write_text("aligned at noon")
    before = snapshot(site.share)
    async with site.running():
        await site.until(lambda: len(site.products) == 3)
    assert site.made() == [(1, 2), (3, 2), (5, 2)]
    assert snapshot(site.share) == before
    assert not site.heard("file_damaged") + site.heard("file_time_wrong") + site.heard("products_unusable")

    (site.data / "state" / INDEX_FILE).write_bytes(b"rot" * 1000)
    (later,) = simulated.blocks(LIDAR, NOON + timedelta(hours=1, minutes=6), 1, shots=1200)
    site.write(later.profiles[0])
    async with site.running():
        await site.until(lambda: len(site.products) == 4)
    assert (site.made()[3:], site.stored()) == ([(7, 1)], [2, 2, 2, 1])
    assert len(raw_profiles(site.data)) == 7
    assert INDEX_FILE in site.heard("file_damaged")[0].message


async def test_a_half_written_file_joins_its_block_when_it_is_whole(tmp_path, profiles):
    site = FolderStation(tmp_path)
    for profile in profiles[:4]:
        site.write(profile, size=2000 if profile is profiles[0] else None)
    async with site.running():
        await site.until(lambda: len(site.products) == 2 and site.heard("file_damaged"))
    assert site.stored() == [1, 2]
    async with site.running():
        site.write(profiles[0])
        await site.until(lambda: len(site.products) == 3)
        assert site.service._production.checkpoint.used_until == NOON + timedelta(minutes=4)
    assert (site.made(), site.stored()) == ([(1, 1), (3, 2), (1, 2)], [2, 2])
    assert len(raw_profiles(site.data)) == 4
    (damage,) = site.heard("file_damaged")
    assert damage.severity == "error" and licel_name(profiles[0]) in damage.message


async def test_an_open_block_outlasts_a_restart_and_a_share_that_goes_away(tmp_path, profiles, monkeypatch):
    site, away = FolderStation(tmp_path), tmp_path / "away"
    with monkeypatch.context() as patch:
        patch.setattr("hsrl_daemon.service.folder.blocks._LATENESS_S", 1e9)
        first = site.write(profiles[0])
        async with site.running():
            await site.until(lambda: list(site.data.glob("raw/journal/*.h5")))
        first.unlink()
        site.write(profiles[1])
        site.share.rename(away)
        async with site.running():
            assert "No such file" in await site.alarm("digitizer_offline")
            assert site.service.status()["digitizer_state"] == "offline"
            away.rename(site.share)
            await site.until(lambda: site.products)
            assert site.service.status()["digitizer_state"] in ("ok", "degraded")
    assert site.stored() == [2]


async def test_a_share_that_hangs_is_an_alarm_and_does_not_hold_up_the_stop(tmp_path, monkeypatch):
    site, released = FolderStation(tmp_path), threading.Event()
    monkeypatch.setattr(scanner, "find_files", lambda *_: released.wait(60) and [])
    monkeypatch.setattr(follower, "_HUNG_REAL_S", 0.05)
    monkeypatch.setattr(follower, "_CLOSING_REAL_S", 0.05)
    async with site.running():
        assert "no answer" in await site.alarm("digitizer_offline")
    assert any(thread.name == "folder" and thread.daemon for thread in threading.enumerate())
    released.set()


async def test_files_wait_while_the_disk_is_full(tmp_path, profiles, monkeypatch):
    def full(_):
        raise OSError(28, os.strerror(28))

    site = FolderStation(tmp_path)
    async with site.running():
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            site.write(profiles[0])
            await site.alarm("journal_failed")
        await site.until(lambda: site.products)
    assert site.stored() == [1]


async def test_doubtful_times_are_told_and_overwrite_nothing(tmp_path, profiles):
    site = FolderStation(tmp_path)
    site.write(profiles[0])
    async with site.running(now=NOON - timedelta(hours=8)):
        assert "site.timezone" in await site.alarm("file_time_wrong")
        site.write(replace(profiles[0], traces=profiles[1].traces), "again")
        site.write(profiles[1], "again")
        await site.until(lambda: sum(count for _, count in site.made()) >= 3)
    suspect = [Condition.CLOCK_SUSPECT in each.condition for each in raw_profiles(site.data)]
    assert sorted(suspect) == [False, False, True]
    assert len(list(site.data.glob("raw/undated/**/*.h5"))) == 1


async def test_a_station_whose_blocks_are_useless_is_not_ok(tmp_path, profiles):
    site = FolderStation(tmp_path)
    molecular = site.config.channels.molecular.dataset
    for profile in profiles:
        dead = (replace(t, sums=t.sums * 0 + t.sums[-1]) if t.id == molecular else t for t in profile.traces)
        site.write(replace(profile, traces=tuple(dead)))
    async with site.running():
        await site.alarm("products_unusable")
        seen = await asyncio.to_thread(glance_at_folder, site.data, None, SystemClock())
    assert seen.verdict.level == Level.CRITICAL
    assert "check its PMT" in " ".join(seen.verdict.reasons)
    assert "dead_channel" in seen.summary["flags"]


def test_between_whole_walks_a_new_day_is_found_beside_the_last(tmp_path, profiles, monkeypatch):
    monkeypatch.setattr(scanner, "_WHOLE_WALK_SHARE", 1e-9)
    site = FolderStation(tmp_path)
    os.utime(site.write(profiles[0], "2025/05/30"), (1, 1))
    site.write(profiles[1], "2025/05/31")
    looking = scanner.Scanner(site.share, site.config, SystemClock())

    def taken():
        for _ in range(3):
            looking.look()
        starts = []
        while file := looking.next_file():
            looking.taken(file)
            starts.append(file.profiles[0].start)
        return starts

    assert len(taken()) == 2
    site.write(profiles[2], "2025/05/30")
    site.write(profiles[3], "2025/06/01")
    assert taken() == [profiles[3].start]
    shutil.rmtree(site.share / "2025/06")
    assert taken() == [profiles[2].start]
    looking.close()


@pytest.mark.parametrize(("watched", "data"), [(".", "data"), ("raw", ".")])
def test_the_archive_may_not_lie_in_the_watched_folder(tmp_path, watched, data):
    sections = read_toml(simulated.site_file(LIDAR, tmp_path))
    sections |= {"digitizer": {"model": "folder", "path": watched}, "storage": {"directory": data}}
    with pytest.raises(ConfigError, match="only reads"):
        parse_config(sections, tmp_path)


async def test_the_laser_stops_when_no_files_come(tmp_path):
    clock = FastClock(LATER, 1000)
    truth = Transmitter(clock)
    async with truth.serve(timeout_s=20) as served:
        control = {"enable_emission": True, "digitizer_wait_s": 60}
        station = FolderStation(tmp_path, laser=served["laser"], control=control)
        async with station.running():
            await station.until(lambda: station.service.status()["emitting"])
            station.share.rmdir()
            await station.until(lambda: station.service.status()["holds"] == "digitizer")
            await station.until(lambda: not truth.lamp_firing)
            station.share.mkdir()
            await station.until(lambda: truth.emitting)
