"""Divides the input into chunks, and names each by a digest of all that its result depends on."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

from pydantic import BaseModel

from hsrl_processing.batch.catalogue import Catalogue, Entry, file_stamp
from hsrl_processing.batch.chunk import Chunk
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.hdf5 import software_version
from hsrl_processing.pipeline import context
from hsrl_processing.settings import StationSettings

_CHUNK_HOURS = (1, 2, 3, 6, 12, 24)
"""Each divides the day. Chunks start on its UTC multiples, so results do not depend on the worker count."""
_CHUNK_OVER_CONTEXT = 12
"""A chunk is at least this much longer than the context on either side, which is processed twice."""
_EARLIER_HOURS = 24
"""A chunk also reads one block from each of these hours before it. They calibrate it if it lies under
cloud."""


@dataclass(frozen=True)
class PlannedChunk:
    """A chunk before its files are looked up."""

    number: int
    day: date
    blocks: int
    """How many products are expected: 0 where a live run only catches up with the span."""
    digest: str
    follows: str | None


class Plan:
    """Covers the blocks whose centres lie from `start` up to `end`."""

    def __init__(
        self, config: StationSettings, start: datetime | None, end: datetime | None, live: bool
    ) -> None:
        self._config, self._live = config, live
        self._half_block_s = config.processing.block_seconds / 2
        context_s = context(config.processing).total_seconds()
        self._chunk_s = 3600 * next(
            (h for h in _CHUNK_HOURS if 3600 * h >= _CHUNK_OVER_CONTEXT * context_s), 24
        )
        self._context_s = 0 if live else context_s
        self._first_s = start.timestamp() - self._half_block_s if start else -math.inf
        self._last_s = end.timestamp() - self._half_block_s if end else math.inf
        # A chunk that the span only touches still sees all its blocks, as it would in a run without a span.
        margin_s = 0 if live else self._chunk_s + context_s
        self.catalogue = Catalogue(
            config,
            -math.inf if live else self._first_s - margin_s - 3600 * _EARLIER_HOURS,
            self._last_s + margin_s,
        )

    def chunks(self) -> list[PlannedChunk]:
        """Call once the catalogue is filled. Empty if the span holds no block."""
        wanted: Counter[int] = Counter()
        for start_s in self.catalogue.starts():
            wanted[int((start_s + self._half_block_s) // self._chunk_s)] += (
                self._first_s <= start_s < self._last_s
            )
        settings = _digest(software_version(), self._live, self._config.science.model_dump_json())
        settings = _digest(settings, [(str(path), file_stamp(path)) for path in _station_files(self._config)])
        planned: list[PlannedChunk] = []
        for number, blocks in wanted.items():
            if blocks or self._live:
                day = datetime.fromtimestamp(number * self._chunk_s, UTC).date()
                follows = planned[-1].digest if planned and self._live else None
                files = [(entry.start_s, str(entry.path), entry.stamp) for entry in self._entries(number)]
                planned.append(
                    PlannedChunk(
                        number, day, blocks, _digest(settings, self._span(number), files, follows), follows
                    )
                )
        return planned if wanted.total() else []

    def with_files(self, planned: PlannedChunk, folder: Path) -> Chunk:
        follows = folder / planned.follows if planned.follows else None
        entries, (first_s, last_s) = self._entries(planned.number), self._span(planned.number)
        context_from_s = planned.number * self._chunk_s - self._half_block_s - self._context_s
        return Chunk(
            self._config,
            entries,
            first_s,
            last_s,
            context_from_s,
            folder / planned.digest,
            self._live,
            follows,
        )

    def _span(self, number: int) -> tuple[float, float]:
        first_s = number * self._chunk_s - self._half_block_s
        return max(first_s, self._first_s), min(first_s + self._chunk_s, self._last_s)

    def _entries(self, number: int) -> tuple[Entry, ...]:
        first_s = number * self._chunk_s - self._half_block_s
        hours = range(0 if self._live else _EARLIER_HOURS, 0, -1)
        starts_s = (first_s - self._context_s - 3600 * hour for hour in hours)
        earlier = (
            entry for start_s in starts_s for entry in self.catalogue.first_block(start_s, start_s + 3600)
        )
        return (
            *earlier,
            *self.catalogue.entries(first_s - self._context_s, first_s + self._chunk_s + self._context_s),
        )


def _station_files(config: StationSettings) -> list[Path]:
    """The soundings, tables and calibration history that the products may draw on."""
    named = [*_paths(config.science), *([config.storage.directory / "calibration"] if config.storage else [])]
    return sorted(file.path for file in find_files(filter(Path.exists, named)))


def _paths(section: BaseModel) -> Iterator[Path]:
    for _, value in section:
        if isinstance(value, BaseModel):
            yield from _paths(value)
        elif isinstance(value, Path):
            yield value


def _digest(*things: object) -> str:
    return hashlib.blake2b(ascii(things).encode(), digest_size=16).hexdigest()
