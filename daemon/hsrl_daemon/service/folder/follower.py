"""From the files of a watched folder to closed blocks. It stands where `Acquisition` does with a driver."""

import asyncio
import math
import queue
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, TypeVar

from hsrl_daemon.archive.archive import Archive
from hsrl_daemon.config import SiteConfig
from hsrl_daemon.control.instrument import Instrument
from hsrl_daemon.devices import WatchedFolder
from hsrl_daemon.events import Events, Flat, timestamp
from hsrl_daemon.service.folder.blocks import OpenBlocks
from hsrl_daemon.service.folder.scanner import NewFile, Scanner
from hsrl_drivers.clock import Clock
from hsrl_drivers.device import DeviceError
from hsrl_processing.profile import Block, Condition, Profile

T = TypeVar("T")

_LOOKING_SHARE = 0.1
"""Of the time. A large or slow folder is looked at less often, though at least once in a block."""
_HUNG_REAL_S = 30.0
"""A share that gives no answer for this long has gone away."""
_CLOSING_REAL_S = 2.0
_HOUSEKEEPING_S = 10.0
_OVERDUE_BLOCKS = 3
_PRESENT = timedelta(minutes=10)
"""How far a file's time may be from our clock for the file to count as just recorded."""


@dataclass
class Follower:
    folder: WatchedFolder
    config: SiteConfig
    clock: Clock
    events: Events
    instrument: Instrument
    archive: Archive
    on_block: Callable[[Block], Awaitable[None]]
    """Returns when the block is finished, so that a backlog is read no faster than it is processed."""
    on_housekeeping: Callable[[Flat, Profile | None], None]

    def __post_init__(self) -> None:
        self.connected = True
        self._scanner = Scanner(self.folder.path, self.config, self.clock)
        self._blocks = OpenBlocks(self.archive, self.clock, self.config.processing.block_seconds)
        self._thread = _AbandonableThread()
        self._unfinished: list[Profile] = []
        self._started = self._last_file = self.clock.monotonic()
        self._file_seconds = 0.0
        self._catching_up: int | None = 0
        """How many files were taken since the start or an outage. None once no more were waiting."""
        self._last_report = -math.inf

    @property
    def last_turn(self) -> float:
        """For the watchdog. A restart would not mend a share that hangs, so that counts as progress."""
        return self.clock.monotonic()

    def open_blocks(self) -> list[Block]:
        """For a stop. Memory holds no only copy: what the journal does not take stays in the folder."""
        return []

    def resume(self, unfinished: list[Profile]) -> None:
        self._unfinished = unfinished

    async def run(self) -> None:
        self.events.note("state", "following", f"taking the raw files in {self.folder.path}, oldest first")
        try:
            while True:
                try:
                    await self._turn()
                except DeviceError as error:
                    self._go_offline(str(error))
                    await self._rest(self.clock.monotonic() + self.folder.poll_seconds)
                except OSError as error:
                    self.events.alarm("journal_failed", f"new files wait in the watched folder: {error}")
                    await self.clock.sleep(self.folder.poll_seconds)
        finally:
            self._scanner.stopping = True
            with suppress(TimeoutError):
                async with asyncio.timeout(_CLOSING_REAL_S):
                    await self._thread.submit(self._scanner.close, last=True)

    async def _turn(self) -> None:
        """One look at the folder, and then as many files as there is time for until the next."""
        if self._unfinished:
            await asyncio.to_thread(self._blocks.resume, self._unfinished)
            self._unfinished = []
        began = self.clock.monotonic()
        await self._on_share(self._scanner.look)
        self.connected = True
        self.instrument.digitizer_link(connected=True)
        self.events.clear("digitizer_offline")
        if self._scanner.unlisted:
            self.events.alarm("subfolder_unreadable", self._scanner.unlisted[0], "warning")
        else:
            self.events.clear("subfolder_unreadable")
        looking_s = self.clock.monotonic() - began
        pause_s = min(looking_s / _LOOKING_SHARE, self.config.processing.block_seconds)
        next_look = self.clock.monotonic() + max(self.folder.poll_seconds, pause_s)
        while file := await self._on_share(self._scanner.next_file):
            await self._take(file)
            if self.clock.monotonic() >= next_look:
                return
        if await self._on_share(self._scanner.has_backlog):
            await self.clock.sleep(max(next_look - self.clock.monotonic(), 0))
        else:
            if self._catching_up is not None:
                self.events.note("state", "caught_up", f"{self._catching_up} files were waiting")
                self._catching_up = None
            self._watch_silence()
            await self._rest(next_look)

    async def _rest(self, until: float) -> None:
        await self._finish(self._blocks.close_quiet())
        if self.clock.monotonic() - self._last_report > _HOUSEKEEPING_S:
            self._report(None)
        await self.clock.sleep(max(until - self.clock.monotonic(), 0))

    async def _take(self, file: NewFile) -> None:
        """The file counts as taken only when the journal has all its profiles."""
        latest = None
        for found in file.profiles:
            condition = await self._instrument_condition(found)
            labelled = replace(found, condition=found.condition | (condition or Condition.NORMAL))
            if profile := await asyncio.to_thread(self._blocks.add, labelled):
                latest = profile
                if condition is not None:
                    self.instrument.offer(profile)
            await self._finish(self._blocks.close_before(found))
        await self._on_share(lambda: self._scanner.taken(file))
        self.events.clear("journal_failed")
        if self._catching_up is not None:
            self._catching_up += 1
        if latest:
            self._last_file = self.clock.monotonic()
            self._file_seconds = (latest.stop - file.profiles[0].start).total_seconds()
            self.instrument.digitizer_delivered()
            self.events.clear("no_profiles")
            self._watch_time(file, latest)
            self._report(latest)

    async def _finish(self, blocks: list[Block]) -> None:
        for block in blocks:
            await self.on_block(block)

    async def _instrument_condition(self, profile: Profile) -> Condition | None:
        """What our own devices say of the profile's time. None if this run did not watch them then."""
        now, age = self.clock.monotonic(), self.clock.now() - profile.stop
        ended = now - max(age.total_seconds(), 0)
        began = ended - (profile.stop - profile.start).total_seconds()
        if abs(age) > _PRESENT or began < self._started:
            return None
        condition = await self.instrument.condition(began, ended)
        # Without a device of ours, a standby or a stop changes nothing about the light.
        return condition if self.config.driven else condition & Condition.CALIBRATION

    def _watch_time(self, file: NewFile, profile: Profile) -> None:
        if profile.stop - self.clock.now() > _PRESENT:
            message = (
                f"{file.entry.name} is dated {timestamp(profile.stop)}, which is in the future; check"
                " site.timezone and the clocks of both computers"
            )
            self.events.alarm("file_time_wrong", message, "warning")
        elif Condition.CLOCK_SUSPECT in profile.condition:
            message = f"{file.entry.name} claims the time of another profile, and is filed under undated/"
            self.events.alarm("file_time_wrong", message, "warning")
        else:
            self.events.clear("file_time_wrong")

    def _watch_silence(self) -> None:
        silent_s = self.clock.monotonic() - self._last_file
        if silent_s > _OVERDUE_BLOCKS * max(self.config.processing.block_seconds, self._file_seconds):
            message = (
                f"no new raw file in {self.folder.path} for {silent_s / 60:.0f} min; is the recording"
                " software running, and is the share mounted?"
            )
            self.events.alarm("no_profiles", message)

    def _report(self, profile: Profile | None) -> None:
        self._last_report = self.clock.monotonic()
        shots = min((trace.shots for trace in profile.traces), default=0) if profile else 0
        self.on_housekeeping(self.instrument.housekeeping() | {"shots": shots, "duty_cycle": None}, profile)

    def _go_offline(self, reason: str) -> None:
        self.connected, self._catching_up = False, self._catching_up or 0
        self.instrument.digitizer_link(connected=False)
        self.events.alarm("digitizer_offline", reason)

    async def _on_share(self, work: Callable[[], T]) -> T:
        """Waits for as long as it takes, with an alarm while the share gives no answer."""
        result = self._thread.submit(work)
        try:
            while not result.done():
                steps = self._scanner.steps
                await asyncio.wait([result], timeout=_HUNG_REAL_S)
                if not result.done() and self._scanner.steps == steps:
                    self._go_offline(f"the folder {self.folder.path} gives no answer")
            return result.result()
        finally:
            result.cancel()
            while self._scanner.damage:
                self.events.loss("file_damaged", self._scanner.damage.popleft())


class _AbandonableThread:
    """A call to a dead network share may never return. An executor's thread would then block the exit."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any], bool]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="folder", daemon=True)

    def submit(self, work: Callable[[], T], *, last: bool = False) -> asyncio.Future[T]:
        if self._thread.ident is None:
            self._thread.start()
        future: Future[T] = Future()
        self._jobs.put((work, future, last))
        return asyncio.wrap_future(future)

    def _work(self) -> None:
        last = False
        while not last:
            work, future, last = self._jobs.get()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except Exception as error:
                    future.set_exception(error)
