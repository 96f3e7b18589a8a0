"""The pipeline for recorded data, which also uses the blocks after a block."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

from hsrl_processing.flags import BlockQuality
from hsrl_processing.pipeline import steps
from hsrl_processing.pipeline.empty import blank_product, empty_product, outage_product
from hsrl_processing.pipeline.state import PipelineState
from hsrl_processing.preprocessing import prepare
from hsrl_processing.product import Product
from hsrl_processing.profile import Block
from hsrl_processing.retrieval.clear_air import POOLED_BLOCKS
from hsrl_processing.retrieval.extinction.method import Neighbour, extinction_method
from hsrl_processing.retrieval.overlap.correction import overlap_method
from hsrl_processing.settings.processing import Processing
from hsrl_processing.signals import Signals
from hsrl_processing.station import Station

_BATCH = 24
"""Blocks solved at a time when looking ahead."""


def context(processing: Processing) -> timedelta:
    """How much to give `look_ahead` before `start` and after `stop`."""
    return timedelta(
        seconds=max(extinction_method(processing).reach(processing).earlier, POOLED_BLOCKS // 2)
        * processing.block_seconds
    )


def look_ahead(
    blocks: Iterable[tuple[Block, Station]],
    processing: Processing,
    *,
    start: datetime | None = None,
    stop: datetime | None = None,
    on_error: Callable[[datetime, Exception], object] | None = None,
) -> Iterator[Product]:
    """A product for each block that starts in [start, stop), from blocks on both sides, in constant state.

    A block whose processing raises gets an empty product, and `on_error` its start and the exception.
    """
    run = _LookAhead(processing, on_error or (lambda _start, _error: None))
    entries = (
        run.prepare(
            block, station, (start is None or start <= block.start) and (stop is None or block.start < stop)
        )
        for block, station in blocks
    )
    return run.finish(map(run.begin, _delayed(entries, POOLED_BLOCKS // 2)))


@dataclass(eq=False)
class _Entry:
    """A block on its way, without its raw data. It has a `product` early if it cannot go all the way."""

    start: datetime
    wanted: bool
    method: str = ""
    signals: Signals | None = None
    pending: steps.Pending | None = None
    product: Product | None = None


def _delayed(entries: Iterable[_Entry], count: int) -> Iterator[_Entry]:
    """Hold blocks back until later ones have added to their clear-air calibration."""
    waiting: deque[_Entry] = deque()
    for entry in entries:
        waiting.append(entry)
        while len(waiting) > (count if not entry.signals or entry.signals.clear_air_range_m else 0):
            yield waiting.popleft()
    yield from waiting


class _LookAhead:
    def __init__(self, settings: Processing, on_error: Callable[[datetime, Exception], object]) -> None:
        self._settings, self._on_error = settings, on_error
        self._state = PipelineState()
        self._reach = extinction_method(settings).reach(settings)
        self._earlier: deque[Neighbour] = deque(maxlen=self._reach.earlier)

    def prepare(self, block: Block, station: Station, wanted: bool) -> _Entry:
        entry = _Entry(block.start, wanted)
        try:
            signals = prepare(block, station)
            entry.method = overlap_method(self._settings, station)
            self._state = steps.calibrate(self._state, signals)
        except Exception as error:
            self._on_error(block.start, error)
            entry.product = empty_product(block, station, BlockQuality.PROCESSING_FAILED)
            return entry
        if block.profiles:
            entry.signals = signals
        else:
            entry.product = outage_product(block, signals, self._state)
        return entry

    def begin(self, entry: _Entry) -> _Entry:
        if entry.signals:
            try:
                self._state, entry.pending = steps.begin(
                    self._state, entry.signals, entry.method, self._settings
                )
            except Exception as error:
                self._fail(entry, entry.signals, error)
        return entry

    def finish(self, entries: Iterable[_Entry]) -> Iterator[Product]:
        waiting: list[_Entry] = []
        for entry in entries:
            if waiting and entry.start <= waiting[-1].start:  # the clock stepped back: start afresh
                yield from self._batch(waiting, [])
                self._earlier.clear()
                waiting = []
            waiting.append(entry)
            if len(waiting) == _BATCH + self._reach.later:
                yield from self._batch(waiting[:_BATCH], waiting[_BATCH:])
                del waiting[:_BATCH]
        yield from self._batch(waiting, [])

    def _batch(self, entries: list[_Entry], later: list[_Entry]) -> Iterator[Product]:
        around = [*self._earlier, *(entry.pending.neighbour for entry in entries + later if entry.pending)]
        self._earlier.extend(entry.pending.neighbour for entry in entries if entry.pending)
        # Of the context, only the last good block before a fallback matters: for its lidar ratio.
        good = [bool(entry.pending and entry.pending.analysis) for entry in entries + later] + [True]
        due = [
            (entry, entry.pending)
            for index, entry in enumerate(entries)
            if entry.pending and (entry.wanted or (good[index] and not good[index + 1]))
        ]
        self._solve(due, around)
        yield from (entry.product for entry in entries if entry.wanted and entry.product)

    def _solve(self, due: list[tuple[_Entry, steps.Pending]], around: list[Neighbour]) -> None:
        """All together; if that raises, one by one, so that the fault costs its own block only."""
        try:
            state, blocks = self._state, [pending for _, pending in due]
            solutions = steps.solve(blocks, around, self._settings) if due else []
            for (entry, pending), solution in zip(due, solutions, strict=True):
                state, entry.product = steps.finish(state, pending, solution, self._settings)
            self._state = state
        except Exception as error:
            if len(due) == 1:
                self._fail(due[0][0], due[0][1].signals, error)
            else:
                for one in due:
                    self._solve([one], around)

    def _fail(self, entry: _Entry, signals: Signals, error: Exception) -> None:
        self._on_error(entry.start, error)
        block, flags = (
            Block(entry.start, signals.seconds, ()),
            signals.block_quality | BlockQuality.PROCESSING_FAILED,
        )
        entry.product = blank_product(
            signals.block_id, block, signals.range_m, signals.grid.zenith_deg, signals.provenance, flags
        )
