"""The service's writes to the data folder.

A profile is journalled when it arrives. When its block closes, the block goes to one raw file and its product
to a pending file, and only then is the journal released. Every step can be repeated, so after a kill the
service simply does them all again for what the journal still holds.
"""

import shutil
import threading
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from itertools import count
from pathlib import Path

from hsrl_daemon.archive.audit import Audit
from hsrl_daemon.archive.daily import REPLACING, merge_due
from hsrl_daemon.archive.retention import prune_logbook, prune_products, prune_raw
from hsrl_processing.errors import FormatError
from hsrl_processing.flags import BlockQuality
from hsrl_processing.formats.atomic import TEMPORARY_FILES, make_folder, move, write_atomically
from hsrl_processing.formats.product.file import write_products
from hsrl_processing.formats.product.folder import pending_path
from hsrl_processing.formats.raw_archive import read_raw, read_raw_headers, write_raw
from hsrl_processing.product import Product
from hsrl_processing.profile import Block, Profile
from hsrl_processing.settings.instrument import Site
from hsrl_processing.settings.storage import Storage

_UNDATED = "undated"
_OTHER_FOLDERS = ("products", "state", "calibration", "quicklooks")


@dataclass(frozen=True)
class DiskSpace:
    free_bytes: int
    free_fraction: float
    low: bool


class Archive:
    """Blocking calls for worker threads: one may journal, another store blocks, others do the upkeep.

    On a full disk each call raises `OSError` and leaves every file whole.
    """

    def __init__(self, storage: Storage, site: Site) -> None:
        self._storage, self._site = storage, site
        self._raw = storage.directory / "raw"
        self._journal = self._raw / "journal"
        self._products = storage.directory / "products"
        self._reports: deque[str] = deque()
        self._audit = Audit(storage, self._journal, self._set_aside)
        self._daily_files_lock = threading.Lock()
        make_folder(storage.directory)
        folders = [self._journal, *(storage.directory / name for name in _OTHER_FOLDERS)]
        self._leftovers = [path for folder in folders for path in folder.rglob(TEMPORARY_FILES)]

    def journal(self, profile: Profile) -> None:
        """Durable on return."""
        write_raw(self._journal / f"{profile.id}.h5", [profile], self._site)

    def secure(self, block: Block) -> list[Profile]:
        """Journal those of the block's profiles that are not on disk, and return the ones that it refuses."""
        stored, refused = set[str](), []
        for path in self._raw_files(block.start, block.well_dated):
            with suppress(OSError, FormatError):
                stored.update(header.id for header in read_raw_headers(path))
        for profile in block.profiles:
            try:
                if profile.id not in stored and not (self._journal / f"{profile.id}.h5").exists():
                    self.journal(profile)
            except OSError:
                refused.append(profile)
        return refused

    def unfinished(self) -> list[Profile]:
        """The profiles that were journalled and not released, in order of time.

        A full or failing disk does not stop it, since the service must start and publish all the same.
        """
        released: set[str] = set()
        for note in self._journal.glob("*.released"):
            with suppress(OSError):
                released |= (ids := set(note.read_text(errors="replace").split()))
                self._finish_release(note, ids)
        profiles = []
        for path in self._journal.glob("*.h5"):
            try:
                profiles += [] if path.stem in released else self._read(path)
            except OSError as error:
                self._reports.append(f"{path}: unreadable, and left where it is ({error})")
        return sorted(profiles, key=lambda profile: profile.id)

    def store_raw(self, block: Block) -> None:
        """Store those of the block's profiles that are not stored yet.

        Some are, if the block was stored in part before a restart and has grown since.
        """
        if not block.profiles:
            return
        folder = self._raw_folder(block.start, block.well_dated)
        for leftover in folder.glob(f".{_same_start(block.start)}.*.tmp"):
            leftover.unlink()
        stored = {profile.id for profile in self.stored(block.start, well_dated=block.well_dated)}
        if new := tuple(profile for profile in block.profiles if profile.id not in stored):
            write_raw(folder / f"{self._site.name}_{replace(block, profiles=new).id}.h5", new, self._site)

    def stored(self, start: datetime, *, well_dated: bool = True) -> list[Profile]:
        """The archived profiles of the blocks that have this start."""
        return [profile for path in self._raw_files(start, well_dated) for profile in self._read(path)]

    def store_product(self, product: Product, *, replacing: bool = False) -> None:
        """With `replacing`, only the fullest of the blocks that have its time is kept in the daily file."""
        suspect = BlockQuality.CLOCK_SUSPECT in product.block_quality
        path = pending_path(self._products / (_UNDATED if suspect else ""), product)
        if replacing and not suspect:
            path = path.with_suffix(REPLACING)
        write_products(path, self._site, [product])

    def release(self, block: Block) -> None:
        """Drop the block's journal entries, all or none, after reading them back from its raw file."""
        if block.profiles:
            self.store_raw(block)
            note = self._journal / f"{block.id}.released"
            ids = {profile.id for profile in block.profiles}
            write_atomically(note, "\n".join(ids).encode())
            self._finish_release(note, ids)

    def upkeep(self, now: datetime, *, flush: bool = False) -> list[str]:
        """Clean up, apply the retention rules, and refresh the daily files that are due, or with `flush` all.

        Returns the `reports`.
        """
        with self._daily_files_lock:
            while self._leftovers:
                self._leftovers.pop().unlink(missing_ok=True)
            if self._storage.keep_raw_days:
                prune_raw(self._raw, self._storage.keep_raw_days, now.date())
            if self._storage.keep_product_days:
                prune_products(self._products, self._storage.keep_product_days, now.date())
                prune_logbook(self._storage.directory, self._storage.keep_product_days, now.date())
            wait = timedelta(minutes=0 if flush else self._storage.refresh_minutes)
            for folder in (self._products, self._products / _UNDATED):
                merge_due(folder, self._site.name, now, wait, self._set_aside)
        return self.reports()

    def audit(self, now: datetime) -> dict[date, list[Path]]:
        """For the next few days, the raw files that lack a product. It waits while the disk is low."""
        with self._daily_files_lock:
            return {} if self.disk_space().low else self._audit.look(now.date())

    def reports(self) -> list[str]:
        """A message for each file that was found unreadable since the last call."""
        return [self._reports.popleft() for _ in range(len(self._reports))]

    def disk_space(self) -> DiskSpace:
        usage = shutil.disk_usage(self._storage.directory)
        return DiskSpace(usage.free, usage.free / usage.total, usage.free < self._storage.low_space_gb * 1e9)

    def _raw_folder(self, start: datetime, well_dated: bool) -> Path:
        return self._raw / ("" if well_dated else _UNDATED) / f"{start:%Y/%m/%d}"

    def _raw_files(self, start: datetime, well_dated: bool) -> Iterable[Path]:
        return self._raw_folder(start, well_dated).glob(_same_start(start))

    def _finish_release(self, note: Path, released: set[str]) -> None:
        for entry in self._journal.glob("*.h5"):
            if entry.stem in released:
                entry.unlink()
        note.unlink()

    def _read(self, path: Path) -> list[Profile]:
        try:
            return read_raw(path)
        except FormatError as error:
            self._set_aside(error)
            return []

    def _set_aside(self, error: FormatError) -> None:
        """The new name ends in a number, so nothing takes the file for data or overwrites it."""
        names = (self._storage.directory / "damaged" / f"{error.path.name}.{number}" for number in count(1))
        target = next(name for name in names if not name.exists())
        move(error.path, target)
        self._reports.append(f"{error}; moved to {target}")


def _same_start(start: datetime) -> str:
    """Matches the names of raw files, whatever the site was called when they were written."""
    return f"*_{start:%Y%m%dT%H%M%S}Z-*.h5"
