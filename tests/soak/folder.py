"""A second station that follows a folder, into which a careless program writes the first one's profiles."""

import asyncio
import signal
import sys
from collections import Counter

from hsrl_drivers.simulated.licel.rack import digest
from hsrl_processing.formats.licel.writer import encode_licel, licel_name
from hsrl_processing.formats.product.file import ProductFile
from hsrl_processing.formats.raw_archive import read_raw
from hsrl_processing.formats.toml import read_toml
from hsrl_processing.settings.instrument import Site
from tests.support.simulated import write_site_file

_BLOCKS = 4
"""That are written each time."""


def _digest(profile):
    return digest(trace.sums for trace in profile.traces)


class WatchedFolder:
    def __init__(self, first_station):
        self.source, self.folder = first_station, first_station / "follower"
        self.share, self.data = self.folder / "share", self.folder / "data"
        self.written, self.process = set(), None

    async def endure(self, random):
        """Files come late, twice, halved and damaged. The share goes away, and the service is killed."""
        profiles, site = await asyncio.to_thread(self._new_profiles), self._site()
        files = [(self.share / f"{each.start:%Y/%m/%d}" / licel_name(each), each) for each in profiles]
        random.shuffle(files)
        (half, slow), early, late = files[0], files[1 : len(files) // 2], files[len(files) // 2 :]
        _write(half, encode_licel(slow, site)[:3000])
        _write(half.with_name("h9910100.000000"), encode_licel(slow, site)[:-100])
        for path, profile in early:
            _write(path, encode_licel(profile, site))
        before = self._finished()
        try:
            await self._start()
            await self._until(lambda: self._finished() != before)
            await asyncio.sleep(0.3 * random.random())
            await self._end(signal.SIGKILL)
            for path, profile in [files[0], *late]:
                _write(path, encode_licel(profile, site))
            _write(self.share / "backup" / early[0][0].name, encode_licel(early[0][1], site))
            away = self.share.rename(self.folder / "away")
            await self._start()
            await self._until(lambda: "digitizer_offline" in self._status())
            away.rename(self.share)
            self.written |= set(map(_digest, profiles))
            await self._until(self._caught_up)
            assert await self._end(signal.SIGTERM) == 0
        finally:
            if self.process:
                await self._end(signal.SIGKILL)

    def problems(self):
        """Each profile that was written is in the raw archive once, and in one product."""
        raw = [_digest(each) for path in self.data.glob("raw/**/*.h5") for each in read_raw(path)]
        times, in_products = Counter(), 0
        for path in self.data.glob("products/**/*.nc"):
            with ProductFile(path) as file:
                times.update(file.time_s)
                in_products += int(sum(file.read("profiles_used") + file.read("profiles_excluded")))
        return {
            "followed profiles lost or invented": self.written.symmetric_difference(raw),
            "followed profiles archived twice": len(raw) - len(set(raw)),
            "followed blocks stored twice": [time for time, count in times.items() if count > 1],
            "followed profiles in no product, or in two": len(raw) - in_products,
        }

    def _new_profiles(self):
        paths = sorted(self.source.glob("data/raw/[0-9]*/*/*/*.h5"))[-_BLOCKS:]
        return [each for path in paths for each in read_raw(path) if _digest(each) not in self.written]

    def _site(self):
        sections = read_toml(self.source / "site.toml")
        if not self.share.exists():
            self.share.mkdir(parents=True)
            for path in self.source.glob("*.csv"):
                (self.folder / path.name).symlink_to(path)
            own = {
                "digitizer": {"model": "folder", "path": "share"},
                "storage": {"directory": "data", "low_space_gb": 0},
                "simulation": {"speed": 20},
            }
            science = {name: sections[name] for name in ("site", "channels", "calibration", "atmosphere")}
            write_site_file(self.folder, science | own)
        return Site(**sections["site"])

    def _finished(self):
        return set(self.data.glob("raw/[0-9]*/*/*/*.h5"))

    def _caught_up(self):
        """Raw files are named whole or not at all, and never removed."""
        archived = {_digest(each) for path in self._finished() for each in read_raw(path)}
        return self.written <= archived and not any(self.data.glob("raw/journal/*.h5"))

    def _status(self):
        path = self.data / "state" / "status.json"
        return path.read_text() if path.exists() else ""

    async def _until(self, holds):
        """Reading the archive is slow, and must not hold up the emulators."""
        async with asyncio.timeout(200):
            while not await asyncio.to_thread(holds):
                assert self.process.returncode is None, "the following service ended by itself"
                await asyncio.sleep(0.3)

    async def _start(self):
        with (self.folder / "service.log").open("ab") as log:
            command = (sys.executable, "-m", "hsrl_daemon", "run", "--config", "site.toml")
            self.process = await asyncio.create_subprocess_exec(*command, cwd=self.folder, stderr=log)

    async def _end(self, number):
        process, self.process = self.process, None
        if process.returncode is None:
            process.send_signal(number)
        return await process.wait()


def _write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
