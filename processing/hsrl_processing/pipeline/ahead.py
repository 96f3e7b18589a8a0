"""The pipeline for recorded data, which also uses the blocks after a block."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from hsrl_processing.calibration.sky.learning import SkyState
from hsrl_processing.flags import BlockQuality
from hsrl_processing.pipeline import steps
from hsrl_processing.pipeline.empty import blank_product, empty_product, outage_product
from hsrl_processing.pipeline.state import PipelineState
from hsrl_processing.product import Product
from hsrl_processing.profile import Block
from hsrl_processing.retrieval.extinction.method import Neighbour, extinction_method
from hsrl_processing.settings.processing import Processing
from hsrl_processing.signals import Signals
from hsrl_processing.station import Station

_HINDSIGHT_S = 1800.0
"""Later evidence about the instrument counts for this long."""
_MOST_HINDSIGHT_BLOCKS = 30
"""With short blocks, this limits the memory that waiting for it takes."""

_log = logging.getLogger(__name__)

OnError = Callable[[datetime, Exception], object]


def context(processing: Processing) -> timedelta:
    """How much to give `look_ahead` before `start` and after `stop`."""
    blocks = max(extinction_method(processing).reach(processing).earlier, _hindsight_blocks(processing))
    return timedelta(seconds=blocks * processing.block_seconds)


def look_ahead(
    blocks: Iterable[tuple[Block, Station]],
    processing: Processing,
    *,
    start: datetime | None = None,
    stop: datetime | None = None,
    calibrate_until: datetime | None = None,
    on_error: OnError | None = None,
) -> Iterator[Product]:
    """A product for each block that starts in [start, stop), from blocks on both sides, in constant memory.

    A block whose processing raises gets an empty product. `on_error` then gets its start and the exception;
    without it, the error is logged. Blocks that start before `calibrate_until` only calibrate the instrument.
    """
    run = _LookAhead(processing, on_error or _log_error, start, stop, calibrate_until)
    corrected = (run.correct(block, station) for block, station in blocks)
    return run.finish(
        run.invert(entry, later) for entry, later in _with_later(corrected, _hindsight_blocks(processing))
    )


def _hindsight_blocks(processing: Processing) -> int:
    return min(int(_HINDSIGHT_S / processing.block_seconds), _MOST_HINDSIGHT_BLOCKS)


def _log_error(start: datetime, error: Exception) -> None:
    _log.error("the block of %s could not be processed: %s", f"{start:%Y-%m-%d %H:%M:%S} UTC", error)


@dataclass(eq=False)
class _Entry:
    """A block on its way, without its raw data. It has a `product` early if it cannot go all the way."""

    start: datetime
    wanted: bool
    corrected: steps.Corrected | None = None
    inverted: steps.Inverted | None = None
    product: Product | None = None


def _with_later(entries: Iterable[_Entry], count: int) -> Iterator[tuple[_Entry, list[_Entry]]]:
    """Each entry with up to `count` that follow it."""
    waiting: deque[_Entry] = deque()
    for entry in entries:
        waiting.append(entry)
        if len(waiting) > count:
            yield waiting.popleft(), list(waiting)
    while waiting:
        yield waiting.popleft(), list(waiting)


class _LookAhead:
    def __init__(
        self,
        settings: Processing,
        on_error: OnError,
        start: datetime | None,
        stop: datetime | None,
        calibrate_until: datetime | None,
    ) -> None:
        self._settings, self._on_error, self._start, self._stop = settings, on_error, start, stop
        self._calibrate_until = calibrate_until
        self._state, self._sky = PipelineState(), SkyState()
        self._reach = extinction_method(settings).reach(settings)
        self._earlier: deque[Neighbour] = deque(maxlen=self._reach.earlier)

    def correct(self, block: Block, station: Station) -> _Entry:
        wanted = (self._start is None or self._start <= block.start) and (
            self._stop is None or block.start < self._stop
        )
        entry = _Entry(block.start, wanted)
        try:
            corrected = steps.correct(block, station, self._sky)
            if block.profiles:
                entry.corrected, self._sky = corrected, corrected.sky
                self._state = replace(
                    self._state,
                    grid=corrected.signals.shortened(station.settings.processing.max_range_m).grid,
                )
            else:
                entry.product = outage_product(block, corrected.signals, self._state, station)
        except Exception as error:
            self._on_error(block.start, error)
            entry.corrected = None
            entry.product = empty_product(block, station, BlockQuality.PROCESSING_FAILED)
        return entry

    def invert(self, entry: _Entry, later: list[_Entry]) -> _Entry:
        corrected, entry.corrected = entry.corrected, None
        if corrected is None or (self._calibrate_until and entry.start < self._calibrate_until):
            return entry
        # Evidence from before a step of the clock, or from after a new calibration, is of another instrument.
        evidence = [
            other.corrected.evidence
            for other in later
            if other.corrected
            and other.start > entry.start
            and other.corrected.sky.settings == corrected.sky.settings
        ]
        try:
            state, entry.inverted = steps.invert(self._state, corrected, evidence, self._settings)
            self._state = replace(state, grid=self._state.grid)
        except Exception as error:
            self._fail(
                entry, corrected.signals.shortened(corrected.station.settings.processing.max_range_m), error
            )
        return entry

    def finish(self, entries: Iterable[_Entry]) -> Iterator[Product]:
        waiting: list[_Entry] = []
        size = extinction_method(self._settings).batch
        for entry in entries:
            if waiting and entry.start <= waiting[-1].start:  # The clock stepped back: start afresh.
                yield from self._batch(waiting, [])
                self._earlier.clear()
                waiting = []
            waiting.append(entry)
            if len(waiting) == size + self._reach.later:
                yield from self._batch(waiting[:size], waiting[size:])
                del waiting[:size]
        yield from self._batch(waiting, [])

    def _batch(self, entries: list[_Entry], later: list[_Entry]) -> Iterator[Product]:
        around = [*self._earlier, *(entry.inverted.neighbour for entry in entries + later if entry.inverted)]
        self._earlier.extend(entry.inverted.neighbour for entry in entries if entry.inverted)
        # Of the context, only the last good block before a fallback matters: for its lidar ratio.
        good = [bool(entry.inverted and entry.inverted.inversion) for entry in entries + later] + [True]
        due = [
            (entry, entry.inverted)
            for index, entry in enumerate(entries)
            if entry.inverted and (entry.wanted or (good[index] and not good[index + 1]))
        ]
        self._solve(due, around)
        yield from (entry.product for entry in entries if entry.wanted and entry.product)

    def _solve(self, due: list[tuple[_Entry, steps.Inverted]], around: list[Neighbour]) -> None:
        """All together; if that raises, one by one, so that the fault costs its own block only."""
        try:
            state = self._state
            solutions = steps.solve([inverted for _, inverted in due], around, self._settings)
            for (entry, inverted), solution in zip(due, solutions, strict=True):
                state, entry.product = steps.finish(state, inverted, solution, self._settings)
            self._state = state
        except Exception as error:
            if len(due) == 1:
                self._fail(due[0][0], due[0][1].signals, error)
            else:
                for one in due:
                    self._solve([one], around)

    def _fail(self, entry: _Entry, signals: Signals, error: Exception) -> None:
        self._on_error(entry.start, error)
        block = Block(entry.start, signals.seconds, ())
        flags = signals.block_quality | BlockQuality.PROCESSING_FAILED
        entry.product = blank_product(
            signals.block_id, block, signals.range_m, signals.grid.zenith_deg, signals.provenance, flags
        )
