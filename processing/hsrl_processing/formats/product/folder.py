"""Where a station's products lie, and reading them from any process while the service writes."""

import logging
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.product.series import ProductSeries, read_products
from hsrl_processing.product import Product

log = logging.getLogger("hsrl")


_DAILY = re.compile(r"[^.].*_(\d{8})(?:_part\d+)?\.nc")
_PENDING = re.compile(r"(\d{8}T\d{6}Z)_.*\.nc")
_ATTEMPTS = 5
"""A file may be merged into another while it is read. The folder is then listed again, this many times."""


def daily_path(folder: Path, site_name: str, day: date) -> Path:
    return folder / f"{site_name}_{day:%Y%m%d}.nc"


def pending_path(folder: Path, product: Product) -> Path:
    """Where a block waits, as a product file of its own, until it is merged into its day."""
    return folder / "pending" / f"{product.time:%Y%m%dT%H%M%SZ}_{product.block_id}.nc"


def daily_files(folder: Path) -> dict[Path, date]:
    return {path: time.date() for path, time in _dated(folder, _DAILY).items()}


def pending_files(folder: Path) -> dict[Path, datetime]:
    """With the centres of their blocks to the second, oldest first."""
    return _dated(folder / "pending", _PENDING)


def product_days(directory: Path) -> list[date]:
    """The days for which the data folder has products."""
    pending = {time.date() for time in pending_files(directory / "products").values()}
    return sorted(pending | set(daily_files(directory / "products").values()))


def read_span(
    directory: Path, start: datetime, end: datetime, names: Iterable[str] | None = None
) -> ProductSeries:
    """The well-dated products of the data folder from `start` up to `end`. Damaged files are left out."""
    chosen = None if names is None else list(names)
    days = start.astimezone(UTC).date(), end.astimezone(UTC).date()
    # A pending file may vanish between listing and reading; its block is then in the daily file.
    for _ in range(_ATTEMPTS):
        with suppress(FileNotFoundError):
            return read_products(_files(directory, *days), start, end, chosen, _log_damage)
    return read_products(_files(directory, *days), start, end, chosen, _log_damage)


def _files(directory: Path, first: date, last: date) -> list[Path]:
    """Pending blocks are listed first: one that is merged in between is then in a file listed after it."""
    folder = directory / "products"
    pending = [path for path, time in pending_files(folder).items() if first <= time.date() <= last]
    return [path for path, day in daily_files(folder).items() if first <= day <= last] + pending


def _dated(folder: Path, pattern: re.Pattern[str]) -> dict[Path, datetime]:
    found = {}
    for path in sorted(folder.glob("*.nc")):
        if match := pattern.fullmatch(path.name):
            try:
                found[path] = datetime.fromisoformat(match[1]).replace(tzinfo=UTC)
            except ValueError:
                continue
    return found


def _log_damage(error: FormatError) -> None:
    log.warning("left out %s", error)
