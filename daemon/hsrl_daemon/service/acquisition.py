"""From the digitizer's frames to closed blocks. A profile is on disk before anything else is done with it."""

import asyncio
import math
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from dataclasses import dataclass
from datetime import datetime

from hsrl_daemon.archive.archive import Archive
from hsrl_daemon.config import SiteConfig
from hsrl_daemon.control.instrument import Instrument
from hsrl_daemon.events import Events, Flat
from hsrl_daemon.service.buffer import RollingBuffer
from hsrl_daemon.timekeeper import Timekeeper
from hsrl_drivers.clock import Clock
from hsrl_drivers.device import DeviceError
from hsrl_drivers.digitizer import Digitizer, Frame, Rehearsable
from hsrl_processing.profile import Block, Condition, Profile, Trace, block_start, into_blocks

_TICK_S = 10.0
_BACKOFF_S = (1.0, 60.0)
_OVERDUE_FRAMES = 6
_LATENESS_REAL_S = 3.0
"""What a busy computer may add to a frame's way here."""


@dataclass
class Acquisition:
    config: SiteConfig
    clock: Clock
    events: Events
    timekeeper: Timekeeper
    digitizer: Digitizer
    instrument: Instrument
    archive: Archive
    on_block: Callable[[Block], None]
    on_housekeeping: Callable[[Flat, Profile | None], None]
    wanted: Callable[[datetime], bool]
    """Which times to record: all of them, except in the demo."""

    def __post_init__(self) -> None:
        self.connected = False
        self.in_hand: Frame | None = None
        self.last_turn = self.clock.monotonic()
        """When the loop last came round, with or without a frame."""
        self._buffer = RollingBuffer(self.config.processing.block_seconds)
        self._unjournalled: list[Profile] = []
        """Those of the open block that the disk has not taken yet."""
        self._buffering = asyncio.Lock()
        self._last_frame = self._last_report = -math.inf
        self._backoff_s = _BACKOFF_S[0]
        self._disk = ThreadPoolExecutor(1, "journal")

    def resume(self, unfinished: list[Profile]) -> None:
        """Close the blocks that an earlier run left in the journal, and carry on with the present one."""
        seconds = self.config.processing.block_seconds
        present = block_start(self.clock.now(), seconds)
        blocks = list(into_blocks(unfinished, seconds))
        self._close([block for block in blocks if block.start != present])
        for profile in (profile for block in blocks if block.start == present for profile in block.profiles):
            self._close(self._buffer.add(profile))

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._keep_time())
                tasks.create_task(self._keep_acquiring())
        finally:
            self._disk.shutdown()

    def open_blocks(self) -> list[Block]:
        """For a stop: the profiles that the journal has not taken yet, and that are in no closed block."""
        return list(into_blocks(self._unjournalled, self.config.processing.block_seconds))

    async def _keep_acquiring(self) -> None:
        while True:
            self.last_turn = self.clock.monotonic()
            try:
                await self._acquire()
            except DeviceError as error:
                self.events.alarm("digitizer_offline", str(error))
            finally:
                self.connected = False
                self.instrument.digitizer_link(connected=False)
                await self.digitizer.close()
            self.last_turn = self.clock.monotonic()
            await self.clock.sleep(self._backoff_s)
            self._backoff_s = min(2 * self._backoff_s, _BACKOFF_S[1])

    async def _acquire(self) -> None:
        await self.digitizer.connect()
        self.connected = True
        self.instrument.digitizer_link(connected=True)
        async with aclosing(self.digitizer.frames()) as frames:
            while frame := await self._next_frame(frames):
                self._backoff_s = _BACKOFF_S[0]
                self.events.clear("digitizer_offline")
                self.events.clear("no_profiles")
                if isinstance(self.digitizer, Rehearsable) and self.digitizer.warnings:
                    self.events.alarm("digitizer_settings", "; ".join(self.digitizer.warnings), "warning")
                self.in_hand = frame
                await self._accept(frame)
                self.in_hand = None

    async def _next_frame(self, frames: AsyncGenerator[Frame, None]) -> Frame | None:
        """None if frames are overdue while the laser should be firing: the link is then made anew."""
        patience_s = _OVERDUE_FRAMES * self.digitizer.frame_seconds + _LATENESS_REAL_S * self.clock.speed
        began = due_since = self.clock.monotonic()
        arrival = asyncio.ensure_future(anext(frames, None))
        try:
            while not arrival.done():
                self.last_turn = self.clock.monotonic()
                if self.instrument.state != "measuring":
                    due_since = self.last_turn
                    if self.last_turn - began > patience_s:  # a stopped laser gives no frame to clear it
                        self.events.clear("digitizer_offline")
                elif self.last_turn - due_since > patience_s:
                    self.events.alarm("no_profiles", f"none for {patience_s:.0f} s: is the trigger there?")
                    return None
                await asyncio.wait([arrival], timeout=1.0)
            return arrival.result()
        finally:
            arrival.cancel()
            await asyncio.gather(arrival, return_exceptions=True)

    async def _accept(self, frame: Frame) -> None:
        self._last_frame = self.clock.monotonic()
        condition = await self.instrument.condition(frame.began, frame.ended)
        readings = self.instrument.housekeeping() | {
            "shots": min(readout.shots for readout in frame.readouts),
            "duty_cycle": frame.duty_cycle,
        }
        async with self._buffering:
            self._follow_clock()
            start, stop = self.timekeeper.utc(frame.began), self.timekeeper.utc(frame.ended)
            if self.timekeeper.suspect(start + (stop - start) / 2):
                condition |= Condition.CLOCK_SUSPECT
            profile = Profile(
                start,
                stop,
                tuple(Trace(**vars(readout)) for readout in frame.readouts),
                self.config.site.zenith_deg or 0.0,
                condition,
                {name: float(value) for name, value in readings.items() if isinstance(value, int | float)},
            )
            if self.wanted(profile.centre):
                await self._journal(profile)
                self._close(self._buffer.add(profile))
            else:
                self._close(self._buffer.close_until(profile.centre))
            self._last_frame = self.clock.monotonic()
        self.instrument.offer(profile)
        self._report(readings, profile)

    async def _journal(self, profile: Profile) -> None:
        self._unjournalled.append(profile)
        try:
            await asyncio.get_running_loop().run_in_executor(self._disk, self._journal_held)
        except OSError as error:
            self.events.alarm("journal_failed", f"profiles are held in memory only: {error}")
        else:
            self.events.clear("journal_failed")

    def _journal_held(self) -> None:
        while self._unjournalled:
            self.archive.journal(self._unjournalled[0])
            del self._unjournalled[0]

    async def _keep_time(self) -> None:
        """Close the blocks, and send the housekeeping, that no profile comes to trigger."""
        grace_s = self.digitizer.frame_seconds + _LATENESS_REAL_S * self.clock.speed
        # It looks a tick back: after a stall of this process, frames that wait in the socket come first.
        looked = self.clock.monotonic()
        while True:
            async with self._buffering:
                self._follow_clock()
                now = self.timekeeper.utc(self.clock.monotonic())
                if not self.timekeeper.suspect(now):
                    self._buffer.expect_from(now)
                # While frames still come, however late, it is they that close the blocks.
                if looked - self._last_frame > grace_s:
                    self._close(self._buffer.close_until(self.timekeeper.utc(looked - grace_s)))
                looked = self.clock.monotonic()
            if self.clock.monotonic() - self._last_report > 1.5 * _TICK_S:
                self._report(self.instrument.housekeeping() | {"shots": 0, "duty_cycle": None})
            await self.clock.sleep(_TICK_S)

    def _follow_clock(self) -> None:
        if self.timekeeper.check():
            self._close(self._buffer.flush())

    def _close(self, blocks: list[Block]) -> None:
        for block in blocks:
            self._unjournalled = [each for each in self._unjournalled if each not in block.profiles]
            # An empty block has no profile to carry the flag, so under a suspect clock it is not made.
            if block.profiles or (self.wanted(block.start) and not self.timekeeper.suspect(block.start)):
                if block.well_dated:
                    self.timekeeper.used_until = max(self.timekeeper.used_until, block.stop)
                self.on_block(self.instrument.explained(block))

    def _report(self, readings: Flat, profile: Profile | None = None) -> None:
        self._last_report = self.clock.monotonic()
        self.on_housekeeping(readings, profile)
