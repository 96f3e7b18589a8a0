"""Merging the products of single blocks into daily files."""

import errno
import os
import shutil
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from itertools import count, groupby
from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.product.file import ProductFile
from hsrl_processing.formats.product.folder import daily_path, pending_files
from hsrl_processing.formats.product.merge import Part, distribute, existing_parts, part_path

SetAside = Callable[[FormatError], None]


def merge_due(folder: Path, site_name: str, now: datetime, wait: timedelta, set_aside: SetAside) -> None:
    """Merge each day that is over, has no file yet, or has a block that has waited for `wait`."""
    for day, group in groupby(pending_files(folder).items(), lambda entry: entry[1].date()):
        pending, daily = dict(group), daily_path(folder, site_name, day)
        if day != now.date() or abs(now - min(pending.values())) >= wait or not daily.exists():
            try:
                _merge(daily, list(pending), set_aside)
            except FormatError as error:
                set_aside(error)
                _merge(daily, [path for path in pending if path.exists()], set_aside)


def _merge(daily: Path, pending: list[Path], set_aside: SetAside) -> None:
    """The day is written anew and renamed, and only then do the pending files go.

    After a kill in between, their ids are found in the daily file.
    """
    paths, parts, merged = [], [], set()
    for file in _readable(existing_parts(daily, daily.parent.iterdir()), set_aside):
        paths.append(file.path)
        parts.append(Part(file.layout))
        distribute(file, parts[-1:])
        merged.update(file.block_ids)
    for file in _readable(pending, set_aside):
        if merged.isdisjoint(file.block_ids):
            distribute(file, parts)
    unused = (path for number in count(1) if not (path := part_path(daily, number)).exists())
    for number, part in enumerate(parts):
        path = paths[number] if number < len(paths) else next(unused)
        if part.sources != {path}:
            _require_room(path, sum(source.stat().st_size for source in part.sources))
            part.write(path)
    for path in pending:
        path.unlink(missing_ok=True)


def _readable(paths: list[Path], set_aside: SetAside) -> Iterator[ProductFile]:
    """Each file open in turn. Its last block is unpacked as a check: of a pending file, that is all."""
    for path in paths:
        try:
            file = ProductFile(path)
        except FormatError as error:
            set_aside(error)
            continue
        with file:
            try:
                file.product(len(file) - 1)
            except FormatError as error:
                set_aside(error)
            else:
                yield file


def _require_room(path: Path, size: int) -> None:
    """A merge can wait. It must not take the last space from the journal, even for a moment."""
    if shutil.disk_usage(path.parent).free < 2 * size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
