"""From closed blocks to products that are published and archived, in order, on a thread of their own."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import TypeVar

from hsrl_daemon.archive.archive import Archive
from hsrl_daemon.config import SiteConfig
from hsrl_daemon.events import Events, timestamp
from hsrl_daemon.mqtt.publisher import Publisher
from hsrl_daemon.service.attempts import Attempts
from hsrl_daemon.service.checkpoint import CHECKPOINT_FILE, Checkpoint
from hsrl_daemon.service.zero_bins import ZeroBinWatch
from hsrl_drivers.clock import Clock
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.errors import HsrlError
from hsrl_processing.flags import BlockQuality
from hsrl_processing.pipeline import Pipeline, context, empty_product
from hsrl_processing.product import Product
from hsrl_processing.profile import Block, Profile, block_start

T = TypeVar("T")

_HELD_BYTES = 64 << 20
"""The most data that may wait in memory for the retrieval, and the most that may wait for the disk."""

_CRASHES_ALLOWED = 2
"""One may be a power cut that had nothing to do with the block."""


@dataclass
class Production:
    """A block's profiles leave the journal last, so whatever a kill interrupts is done again at the start."""

    config: SiteConfig
    clock: Clock
    events: Events
    stations: Stations
    archive: Archive
    publisher: Publisher | None
    on_product: Callable[[Product], None]

    def __post_init__(self) -> None:
        self.busy_since: float | None = None
        self._waiting: asyncio.Queue[Block] = asyncio.Queue()
        self._waiting_bytes = 0
        self._in_hand: Block | None = None
        self._attempts = Attempts(self.config.state_directory)
        self._unstored: deque[tuple[Block, Product]] = deque()
        self._zero_bins = ZeroBinWatch(self.config.channels, self.events)
        self._thread = ThreadPoolExecutor(1, "production")
        self._station = self.stations.as_configured(self.clock.now())
        self._checkpoint_file = self.config.state_directory / CHECKPOINT_FILE
        self.checkpoint = Checkpoint()
        self._pipeline = self._late_pipeline = Pipeline(self.config.processing)
        self._late_until: datetime | None = None
        try:
            self.checkpoint = Checkpoint.load(self._checkpoint_file)
            self._pipeline = Pipeline(self.config.processing, self.checkpoint.pipeline)
        except HsrlError as error:
            self.events.loss("fresh_start", f"running estimates start anew: {error}")

    def unfinished(self) -> list[Profile]:
        """The journal's profiles that no product holds yet."""
        profiles = self.archive.unfinished()
        if done := tuple(profile for profile in profiles if profile.id in self.checkpoint.profile_ids):
            seconds = self.config.processing.block_seconds
            with suppress(OSError):  # a full disk must not stop the start
                self.archive.release(Block(block_start(done[0].centre, seconds), seconds, done))
        return [profile for profile in profiles if profile not in done]

    def submit(self, block: Block) -> None:
        if self._waiting_bytes > _HELD_BYTES:
            self.events.alarm("processing_stuck", "blocks stay in the journal until the next start")
            self._let_go(block, "the retrieval is stuck and the disk takes no writes")
            return
        self.events.clear("processing_stuck")
        self._waiting_bytes += _size(block)
        self._waiting.put_nowait(block)

    @property
    def waiting_blocks(self) -> int:
        return self._waiting.qsize()

    async def idle(self) -> None:
        await self._waiting.join()

    async def run(self) -> None:
        try:
            while True:
                self._in_hand = await self._waiting.get()
                await self._produce(self._in_hand)
                self._in_hand = None
                self._waiting.task_done()
        except asyncio.CancelledError:
            self._thread.shutdown()
            if self._in_hand:  # a stop is no crash
                self._attempts.end(self._in_hand)
            raise
        finally:
            self._thread.shutdown()
            with suppress(OSError):  # by now there may be room for what only memory holds
                self._store_held()

    def secure(self, open_blocks: Iterable[Block]) -> int:
        """At a stop, put on disk what only memory holds. Returns how many profiles are lost."""
        blocks = [*(block for block, _ in self._unstored), *filter(None, [self._in_hand])]
        while not self._waiting.empty():
            blocks.append(self._waiting.get_nowait())
        reason = "the service stops while the disk takes no writes"
        return sum(self._let_go(block, reason) for block in dict.fromkeys([*blocks, *open_blocks]))

    def _let_go(self, block: Block, reason: str) -> int:
        """The block leaves memory unfinished. What the journal has of it is processed at the next start."""
        if lost := self.archive.secure(block):
            span = f"from {timestamp(lost[0].start)} to {timestamp(lost[-1].stop)}"
            self.events.loss("profiles_lost", f"{len(lost)} profiles {span} are lost: {reason}")
        return len(lost)

    async def _produce(self, block: Block) -> None:
        self._waiting_bytes -= _size(block)
        self.busy_since = self.clock.monotonic()
        if await self._in_thread(lambda: self._attempts.begin(block)) < _CRASHES_ALLOWED:
            product = await self._retrieve(block)
        else:
            product = self._set_aside(block)
        if self.publisher:
            await self.publisher.queue_block(product)
        await self._store(block, product)
        await self._in_thread(lambda: self._attempts.end(block))
        self.on_product(product)
        self.busy_since = None

    def _set_aside(self, block: Block) -> Product:
        """An empty product. No processing sees the profiles, since any part of it may be what crashed."""
        self.events.loss(
            "block_set_aside",
            f"the service died twice while it processed block {block.id}. Its raw data are archived, and"
            " its product is empty",
        )
        flags = BlockQuality.PROCESSING_FAILED | (0 if block.well_dated else BlockQuality.CLOCK_SUSPECT)
        product = empty_product(replace(block, profiles=()), self._station, flags)
        product.values["profiles_excluded"][...] = len(block.profiles)
        return replace(product, block_id=block.id)

    async def _retrieve(self, block: Block) -> Product:
        if self._waiting_bytes > _HELD_BYTES / 2:
            self.events.alarm("processing_behind", "blocks are archived without a retrieval, to catch up")
        else:
            self.events.clear("processing_behind")
            try:
                product = await self._in_thread(lambda: self._step(block))
            except Exception as error:
                self.events.alarm("processing_failed", f"block {block.id}: {error}", cause=error)
            else:
                self.events.clear("processing_failed")
                self._zero_bins.see(block)
                return product
        return empty_product(block, self._station, BlockQuality.PROCESSING_FAILED)

    def _step(self, block: Block) -> Product:
        self._station = self.stations.at(block.centre)
        return self._pipeline_for(block).step(block, self._station)

    def _pipeline_for(self, block: Block) -> Pipeline:
        """Late blocks have a pipeline of their own, so that the running estimates never go back in time."""
        if not (front := self._overtaken_until(block)):
            return self._pipeline
        processing = self.config.processing
        if not (self._late_until and timedelta() <= block.start - self._late_until <= context(processing)):
            recent = front - block.stop <= context(processing)
            self._late_pipeline = Pipeline(processing, self._pipeline.state() if recent else None)
        self._late_until = block.stop
        return self._late_pipeline

    def _overtaken_until(self, block: Block) -> datetime | None:
        """The end of the latest block, if this one is late. A block from the future overtakes none."""
        front, length = self.checkpoint.used_until, timedelta(seconds=block.seconds)
        late = front and block.well_dated and block.stop <= front <= self.clock.now() + length
        return front if late else None

    async def _store(self, block: Block, product: Product) -> None:
        """What the disk does not take now is offered again with each later block."""
        self._unstored.append((block, product))
        try:
            await self._in_thread(self._store_held)
        except OSError as error:
            self.events.alarm("archive_failed", f"blocks are held in memory: {error}")
        except Exception as error:
            # Trying again would fail again, and hold up every later block.
            failed, _ = self._unstored.popleft()
            self.events.alarm(
                "archive_failed", f"block {failed.id} stays in the journal: {error}", cause=error
            )
            self._let_go(failed, "they could be neither archived nor journalled")
        else:
            self.events.clear("archive_failed")
            self.events.clear("data_lost")
        while sum(_size(*held) for held in self._unstored) > _HELD_BYTES:
            oldest, _ = self._unstored.popleft()
            self.events.alarm("data_lost", "neither disk nor memory has room; the oldest blocks are dropped")
            self._let_go(oldest, "neither disk nor memory has room")

    def _store_held(self) -> None:
        while self._unstored:
            self._archive(*self._unstored[0])
            self._unstored.popleft()

    def _archive(self, block: Block, product: Product) -> None:
        self.archive.store_raw(block)
        self.archive.store_product(product, replacing=self.config.watched_folder is not None)
        self.checkpoint = Checkpoint(
            (self._overtaken_until(block) or block.stop) if block.well_dated else self.checkpoint.used_until,
            frozenset(profile.id for profile in block.profiles),
            self._pipeline.state(),
        )
        self.checkpoint.save(self._checkpoint_file)
        self.archive.release(block)

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)


def _size(block: Block, product: Product | None = None) -> int:
    raw = sum(trace.sums.nbytes for profile in block.profiles for trace in profile.traces)
    return raw + (sum(values.nbytes for values in product.values.values()) if product else 0)
