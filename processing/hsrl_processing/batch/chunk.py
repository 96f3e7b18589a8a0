"""The task of a worker: a few hours of raw files to product files in the work folder."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from threadpoolctl import threadpool_limits

from hsrl_processing.batch.catalogue import Entry
from hsrl_processing.batch.loader import Loader, Track
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.calibration.zero_bin import zero_bin_mistakes
from hsrl_processing.errors import HsrlError
from hsrl_processing.flags import BlockQuality, flag_names
from hsrl_processing.formats.atomic import write_atomically
from hsrl_processing.formats.product.file import writing_products
from hsrl_processing.formats.product.layout import Layout
from hsrl_processing.pipeline import Pipeline, empty_product, look_ahead
from hsrl_processing.pipeline.missing import calibration_advice, why_missing
from hsrl_processing.product import Product
from hsrl_processing.profile import Block
from hsrl_processing.settings import StationSettings
from hsrl_processing.station import Station

_ZERO_BIN_STRIDE = 8
"""The zero bins are checked in this many blocks at the start of a chunk, and then in one of this many."""


@dataclass(frozen=True)
class Chunk:
    config: StationSettings
    entries: tuple[Entry, ...]
    first_s: float
    last_s: float
    """Products are wanted of the blocks that start from `first_s` up to `last_s`. The others are context."""
    context_from_s: float
    """Blocks before this only calibrate. It does not depend on the span that is wanted."""
    stem: Path
    """Begins the name of every file that the task writes. It is a digest of all that they depend on."""
    live: bool
    follows: Path | None
    """The stem of the chunk whose pipeline state a live chunk takes up."""


@dataclass
class ChunkResult:
    """It is written last, so a chunk that has one is done."""

    files: list[str] = field(default_factory=list)
    blocks: int = 0
    failures: list[tuple[str, str]] = field(default_factory=list)
    """The start of each block that failed, and why."""
    flags: dict[str, int] = field(default_factory=dict)
    """How many blocks have each flag of `block_quality`."""
    missing: dict[str, dict[str, int]] = field(default_factory=dict)
    """By quantity, and then by reason, how many blocks lack it."""
    advice: dict[str, int] = field(default_factory=dict)
    """How many blocks call for each piece of advice on the calibration."""
    skipped: dict[str, str] = field(default_factory=dict)
    dark: list[str] = field(default_factory=list)
    zero_bins: dict[str, str] = field(default_factory=dict)
    """Each wrong zero bin that half of the checked blocks or more show, with the start of the first."""

    def count(self, product: Product, settings: StationSettings) -> None:
        self.blocks += 1
        for name in flag_names(product.block_quality):
            self.flags[name] = self.flags.get(name, 0) + 1
        for sentence in calibration_advice(product):
            self.advice[sentence] = self.advice.get(sentence, 0) + 1
        for quantity, reason in why_missing(product, settings).items():
            reasons = self.missing.setdefault(quantity, {})
            reasons[reason] = reasons.get(reason, 0) + 1

    @classmethod
    def read(cls, stem: Path) -> Self | None:
        path = stem.with_suffix(".json")
        return cls(**json.loads(path.read_bytes())) if path.exists() else None


def process_chunk(chunk: Chunk, on_block: Callable[[], None] = lambda: None) -> ChunkResult:
    task = _Task(chunk, on_block)
    with threadpool_limits(1):
        task.write(task.live() if chunk.live else task.looking_ahead())
    task.note_zero_bins()
    write_atomically(chunk.stem.with_suffix(".json"), json.dumps(asdict(task.result)).encode())
    return task.result


class _Task:
    def __init__(self, chunk: Chunk, on_block: Callable[[], None]) -> None:
        self._chunk, self._on_block = chunk, on_block
        self._stations = Stations(chunk.config)
        self._loader = Loader(chunk.config)
        self.result = ChunkResult(skipped=self._loader.skipped, dark=self._loader.dark)
        self._zero_bins: dict[str, list[datetime]] = defaultdict(list)
        self._sky_blocks = self._checked_blocks = 0

    def live(self) -> Iterator[Product]:
        chunk = self._chunk
        state = chunk.follows.with_suffix(".state").read_bytes() if chunk.follows else None
        pipeline = Pipeline(chunk.config.processing, state)
        for _, block in self._loader.blocks(chunk.entries):
            station = self._stations.at(block.centre)
            self._check_zero_bins(block)
            try:
                product = pipeline.step(block, station)
            except Exception as error:
                self._note_failure(block.start, error)
                product = empty_product(block, station, BlockQuality.PROCESSING_FAILED)
            if self._wanted(block.start):
                yield product
        write_atomically(chunk.stem.with_suffix(".state"), pipeline.state())

    def looking_ahead(self) -> Iterator[Product]:
        """Each track is retrieved on its own, so blocks of doubtful time are not pooled with others."""
        tracks = [(False, 0)]

        def blocks(wanted: Track) -> Iterator[tuple[Block, Station]]:
            for track, block in self._loader.blocks(self._chunk.entries):
                if track == wanted:
                    self._check_zero_bins(block)
                    yield block, self._stations.at(block.centre)
                elif track not in tracks:
                    tracks.append(track)

        chunk = self._chunk
        start, stop, context_from = (
            datetime.fromtimestamp(s, UTC) for s in (chunk.first_s, chunk.last_s, chunk.context_from_s)
        )
        for track in tracks:
            yield from look_ahead(
                blocks(track),
                chunk.config.processing,
                start=start,
                stop=stop,
                calibrate_until=context_from,
                on_error=self._note_failure,
            )

    def write(self, products: Iterable[Product]) -> None:
        """A new file begins wherever the grid changes or time does not rise."""
        remaining = iter(products)
        product = next(remaining, None)
        while product:
            path = self._chunk.stem.with_suffix(f".{len(self.result.files)}")
            with writing_products(path, Layout.of(self._chunk.config.site, product)) as writer:
                while product and writer.accepts(product):
                    writer.append(product)
                    self.result.count(product, self._chunk.config)
                    self._on_block()
                    product = next(remaining, None)
            self.result.files.append(path.name)

    def note_zero_bins(self) -> None:
        for mistake, starts in self._zero_bins.items():
            if 2 * len(starts) >= self._checked_blocks:
                self.result.zero_bins[mistake] = f"{starts[0]:%Y-%m-%dT%H:%M:%SZ}"

    def _check_zero_bins(self, block: Block) -> None:
        if not self._wanted(block.start) or all(profile.condition for profile in block.profiles):
            return
        self._sky_blocks += 1
        if self._sky_blocks < _ZERO_BIN_STRIDE or self._sky_blocks % _ZERO_BIN_STRIDE == 0:
            self._checked_blocks += 1
            for mistake in zero_bin_mistakes(block.profiles, self._chunk.config.channels):
                self._zero_bins[mistake].append(block.start)

    def _wanted(self, start: datetime) -> bool:
        return self._chunk.first_s <= start.timestamp() < self._chunk.last_s

    def _note_failure(self, start: datetime, error: Exception) -> None:
        if self._wanted(start):
            cause = str(error) if isinstance(error, HsrlError) else f"{type(error).__name__}: {error}"
            self.result.failures.append((f"{start:%Y-%m-%dT%H:%M:%SZ}", cause))
