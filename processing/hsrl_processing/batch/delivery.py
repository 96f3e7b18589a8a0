"""Joining finished chunks into the files that were asked for."""

import fcntl
import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path

from hsrl_processing.batch.catalogue import file_stamp
from hsrl_processing.batch.plan import PlannedChunk
from hsrl_processing.errors import FormatError, HsrlError
from hsrl_processing.formats.atomic import TEMPORARY_FILES, make_folder, move, write_atomically
from hsrl_processing.formats.product.file import ProductFile
from hsrl_processing.formats.product.merge import Part, distribute, existing_parts, part_path


@dataclass(frozen=True)
class Period:
    """The blocks whose centres lie from `start` up to `end`. None leaves that side open."""

    start: datetime | None = None
    end: datetime | None = None

    def holds(self, moment: datetime) -> bool:
        return (self.start is None or self.start <= moment) and (self.end is None or moment < self.end)

    def covers(self, day: date) -> bool:
        midnight = datetime.combine(day, time(), UTC)
        return self.holds(midnight) and self.holds(midnight + timedelta(days=1) - timedelta.resolution)


class Delivery:
    """One output file, with its further parts if any.

    The files are finished in the work folder and listed in a note before they are moved, so that a resumed
    run knows its own output from a product that it must not overwrite.
    """

    def __init__(
        self, target: Path, planned: list[PlannedChunk], work: Path, overwrite: bool, replaced: Period
    ) -> None:
        """With `overwrite`, the existing blocks in `replaced` go, and those outside it are kept."""
        self.planned, self._replaced = planned, replaced
        self._target, self._work, self._overwrite = target, work, overwrite
        digest = hashlib.blake2b(
            "".join(chunk.digest for chunk in planned).encode(), digest_size=16
        ).hexdigest()
        self._note = work / f"{digest}.joined"

    @property
    def joined(self) -> bool:
        """By an earlier run with the same settings and input, and untouched since."""
        return self._note.exists() and all(
            any(path.exists() and file_stamp(path) == stamp for path in (source, target))
            for source, target, stamp in self._moves()
        )

    def refuse_to_overwrite(self) -> None:
        if not self._overwrite and (existing := self._existing()):
            raise HsrlError(f"{existing[0]} exists; choose another --output, or replace it with --overwrite")

    def join(self, files: list[str]) -> None:
        sources = [self._work / name for name in files]
        kept = self._kept_parts()
        finished = sources if len(sources) == 1 and not kept else list(self._merge(sources, kept))
        write_atomically(self._note, json.dumps({path.name: file_stamp(path) for path in finished}).encode())
        for path in set(sources) - set(finished):
            path.unlink()

    def hand_over(self) -> list[Path]:
        targets = []
        for source, target, _ in self._moves():
            targets.append(target)
            if source.exists():
                if target.exists():
                    self.refuse_to_overwrite()
                move(source, target)
        for outdated in set(self._existing()) - set(targets) if self._overwrite else ():
            outdated.unlink()
        return targets

    def _kept_parts(self) -> list[Part]:
        if not self._overwrite or self._replaced.covers(self.planned[-1].day):
            return []
        parts: list[Part] = []
        for path in self._existing():
            try:
                with ProductFile(path) as file:
                    part = Part(file.layout)
                    for row, time_s in enumerate(file.time_s):
                        if not self._replaced.holds(datetime.fromtimestamp(time_s, UTC)):
                            part.take(file, row)
            except FormatError as error:
                advice = "its other blocks cannot be kept, so process the whole day or move the file away"
                raise HsrlError(f"{error}; {advice}") from None
            parts += [part] if part.blocks else []
        return parts

    def _merge(self, sources: list[Path], parts: list[Part]) -> Iterator[Path]:
        for source in sources:
            with ProductFile(source) as file:
                distribute(file, parts)
        for number, part in enumerate(parts):
            part.write(path := self._note.with_suffix(f".joined{number}"))
            yield path

    def _moves(self) -> Iterator[tuple[Path, Path, str]]:
        for number, (name, stamp) in enumerate(json.loads(self._note.read_bytes()).items(), 1):
            yield self._work / name, part_path(self._target, number), stamp

    def _existing(self) -> list[Path]:
        return existing_parts(self._target, self._target.parent.iterdir())


@contextmanager
def work_folder(first_target: Path) -> Iterator[Path]:
    """Hidden beside the output. It outlasts an interruption if it holds anything to resume from."""
    folder = first_target.with_name(f".{first_target.name}.partial")
    make_folder(folder)
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HsrlError(f"{first_target}: another `hsrl process` is writing it") from None
        for leftover in folder.glob(TEMPORARY_FILES):
            leftover.unlink()
        try:
            yield folder
        except BaseException:
            if not any(folder.glob("*.json")):
                shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder)
