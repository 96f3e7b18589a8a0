"""One run of `hsrl process`."""

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from itertools import groupby, islice
from pathlib import Path

from hsrl_processing.batch.capacity import default_workers
from hsrl_processing.batch.catalogue import Catalogue
from hsrl_processing.batch.chunk import Chunk, ChunkResult, process_chunk
from hsrl_processing.batch.delivery import Delivery, Period, work_folder
from hsrl_processing.batch.loader import Loader
from hsrl_processing.batch.plan import Plan, PlannedChunk
from hsrl_processing.batch.workers import on_cluster, on_cores
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.errors import ConfigError, HsrlError
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.product.folder import daily_path
from hsrl_processing.formats.raw import raw_format
from hsrl_processing.pipeline.missing import EVERYTHING
from hsrl_processing.preprocessing import prepare
from hsrl_processing.settings import StationSettings

log = logging.getLogger("hsrl")

_PROFILES_WORTH_A_POOL = 400
"""Fewer are processed sooner than the worker processes would start."""
_PROBES = 32
"""At most about this many blocks, spread over the input, are tried against the site file before a run."""
_TIME_IN_MESSAGE = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+")

Progress = Callable[[str, int, int | None], None]
"""Hears what is being counted (`files`, then `blocks`), how many are done, and the total if it is known."""


@dataclass
class Summary:
    files: list[Path] = field(default_factory=list)
    blocks: int = 0
    resumed: int = 0
    """Blocks that an interrupted run had finished."""
    failures: dict[str, list[str]] = field(default_factory=dict)
    """By cause, the start of each block that failed."""
    flags: Counter[str] = field(default_factory=Counter)
    """How many blocks have each flag of `block_quality`."""
    missing: dict[str, Counter[str]] = field(default_factory=dict)
    """By quantity, and then by reason, how many blocks lack it."""
    advice: Counter[str] = field(default_factory=Counter)
    """How many blocks call for each piece of advice on the calibration."""
    ignored: Counter[str] = field(default_factory=Counter)
    """Input files that were left out, by kind: `damaged`, `dark` or `stray`."""

    def closing_advice(self) -> list[str]:
        """What most blocks call for, and then why each quantity that most of them lack is missing."""
        unusable = self.missing.get(EVERYTHING, Counter())
        if 2 * unusable.total() > self.blocks:
            missing = {"Nothing was retrieved": unusable}
        else:
            missing = {
                f"No {name}": each + unusable for name, each in self.missing.items() if name != EVERYTHING
            }
        return [sentence for sentence, count in self.advice.items() if 2 * count > self.blocks] + [
            f"{what} in {reasons.total()} of {self.blocks} blocks: {reasons.most_common(1)[0][0]}."
            for what, reasons in missing.items()
            if 2 * reasons.total() > self.blocks
        ]


def reprocess(
    config: StationSettings,
    inputs: Iterable[Path],
    output: str | Path,
    *,
    start: datetime | None = None,
    end: datetime | None = None,
    live: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    dask_scheduler: str | None = None,
    progress: Progress = lambda *_: None,
) -> Summary:
    """Process Licel files or the raw archive to one file, or to daily files if `output` is a folder."""
    if start and end and start >= end:
        raise HsrlError(f"--start ({start}) must lie before --end ({end})")
    if live and dask_scheduler:
        raise HsrlError("--live carries its state from block to block, so it cannot use --dask")
    if str(output).endswith(os.sep):  # a Path drops the slash, and would take `v1.2/` for a file
        Path(output).mkdir(parents=True, exist_ok=True)
    output = Path(output)
    if output.is_file() and overwrite and output.suffix != ".nc" and raw_format(output):
        raise HsrlError(f"{output} holds raw data, which are never overwritten")
    plan = Plan(config, start, end, live)
    with closing(plan.catalogue) as catalogue:
        for count, file in enumerate(find_files(inputs, catalogue.skipped.damaged), 1):
            catalogue.add(file)
            progress("files", count, None)
        catalogue.name_misdated_files()
        planned, summary = plan.chunks(), Summary(ignored=catalogue.skipped.counts)
        if planned:
            if len(planned) > 2:
                _probe(config, catalogue, sum(chunk.blocks for chunk in planned))
            small = catalogue.profile_count() < _PROFILES_WORTH_A_POOL
            workers = 1 if live else workers or (1 if small else default_workers())
            run = _Run(plan, summary, workers, dask_scheduler, progress)
            targets = _targets(planned, output.absolute(), config.site.name)
            # One named file is replaced whole. A daily file keeps what lies outside the period.
            run.deliver(targets, overwrite, Period() if output.absolute() in targets else Period(start, end))
    if not summary.files:
        raise HsrlError(_why_nothing(summary, bool(start or end)))
    return summary


class _Run:
    def __init__(
        self, plan: Plan, summary: Summary, workers: int, scheduler: str | None, progress: Progress
    ) -> None:
        self._plan, self._summary, self._progress = plan, summary, progress
        self._workers, self._scheduler = workers, scheduler
        self._left_out: set[str] = set()
        self._zero_bins: set[str] = set()
        self._causes: dict[str, str] = {}
        self._shown = self._total = 0

    def deliver(self, targets: dict[Path, list[PlannedChunk]], overwrite: bool, replaced: Period) -> None:
        with work_folder(next(iter(targets))) as work:
            deliveries = [
                Delivery(target, planned, work, overwrite, replaced) for target, planned in targets.items()
            ]
            unfinished = [delivery for delivery in deliveries if not delivery.joined]
            for delivery in unfinished:
                delivery.refuse_to_overwrite()
            to_do = {chunk: None for d in unfinished for chunk in d.planned if not _is_done(work, chunk)}
            self._total = sum(chunk.blocks for planned in targets.values() for chunk in planned)
            chunks = (self._plan.with_files(chunk, work) for chunk in to_do)
            with closing(self._execute(chunks, len(to_do))) as finished:
                for delivery in deliveries:
                    results = [
                        self._count(next(finished) if chunk in to_do else self._resume(work, chunk))
                        for chunk in delivery.planned
                    ]
                    if any(result.blocks > len(result.failures) for result in results):
                        if delivery in unfinished:
                            delivery.join([name for result in results for name in result.files])
                        self._summary.files += delivery.hand_over()

    def _execute(self, chunks: Iterable[Chunk], count: int) -> Generator[ChunkResult, None, None]:
        if self._scheduler:
            yield from on_cluster(chunks, self._scheduler)
        elif min(self._workers, count) > 1:
            yield from on_cores(chunks, min(self._workers, count))
        else:
            yield from (process_chunk(chunk, lambda: self._show(self._shown + 1)) for chunk in chunks)

    def _resume(self, work: Path, chunk: PlannedChunk) -> ChunkResult:
        result = ChunkResult.read(work / chunk.digest) or ChunkResult()
        self._summary.resumed += result.blocks
        return result

    def _count(self, result: ChunkResult) -> ChunkResult:
        self._summary.blocks += result.blocks
        self._summary.flags.update(result.flags)
        self._summary.advice.update(result.advice)
        for quantity, reasons in result.missing.items():
            self._summary.missing.setdefault(quantity, Counter()).update(reasons)
        for mistake, start in result.zero_bins.items():
            if mistake not in self._zero_bins:
                self._zero_bins.add(mistake)
                log.warning("%s (first in the block of %s)", mistake, start)
        for start, cause in result.failures:
            first_alike = self._causes.setdefault(_TIME_IN_MESSAGE.sub("", cause), cause)
            self._summary.failures.setdefault(first_alike, []).append(start)
        for path in sorted({*result.skipped, *result.dark} - self._left_out):
            self._left_out.add(path)
            if path in result.skipped:
                self._plan.catalogue.skipped.add("damaged", result.skipped[path])
            else:
                self._plan.catalogue.skipped.add("dark", f"{path}: dark, since no channel shows a return")
        self._show(self._summary.blocks)
        return result

    def _show(self, blocks: int) -> None:
        self._shown = blocks
        self._progress("blocks", blocks, self._total)


def _is_done(work: Path, chunk: PlannedChunk) -> bool:
    result = ChunkResult.read(work / chunk.digest)
    return result is not None and all((work / name).exists() for name in result.files)


def _targets(planned: Sequence[PlannedChunk], output: Path, site_name: str) -> dict[Path, list[PlannedChunk]]:
    if output.is_file() or (output.suffix and not output.is_dir()):
        return {output: list(planned)}
    first_day = next(chunk.day for chunk in planned if chunk.blocks)
    days = groupby(planned, lambda chunk: max(chunk.day, first_day))
    return {daily_path(output, site_name, day): list(group) for day, group in days}


def _probe(config: StationSettings, catalogue: Catalogue, blocks: int) -> None:
    """Before a long run, fail at once if the site file fits none of some blocks from all over the input."""
    stations, mistake = Stations(config), None
    for start_s in list(islice(catalogue.starts(), 0, None, max(1, blocks // _PROBES))):
        for _, block in Loader(config).blocks(catalogue.entries(start_s, start_s + 1)):
            try:
                prepare(block, stations.at(block.centre))
            except ConfigError as error:
                mistake = error
            except Exception:
                return  # the run itself reports what is wrong with one block
            else:
                return
    if mistake:
        raise mistake


def _why_nothing(summary: Summary, span: bool) -> str:
    if summary.failures:
        cause = max(summary.failures, key=lambda cause: len(summary.failures[cause]))
        return f"no block could be processed: {cause}"
    ignored = ", ".join(f"{count} {kind}" for kind, count in sorted(summary.ignored.items()))
    where = " between --start and --end" if span else ""
    return f"no usable Licel or raw archive file{where}" + (f" (left out: {ignored})" if ignored else "")
