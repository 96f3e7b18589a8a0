"""Deleting old data, where a rule asks for it."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path

from hsrl_daemon.logbook import day_files
from hsrl_processing.formats.product.folder import daily_files


def prune_raw(folder: Path, keep_days: int, today: date) -> None:
    for day_folder in expired(day_folders(folder), keep_days, today):
        for path in day_folder.glob("*.h5"):
            path.unlink()
        with suppress(OSError):  # a folder that holds anything else stays
            for emptied in (day_folder, day_folder.parent, day_folder.parent.parent):
                emptied.rmdir()


def prune_products(folder: Path, keep_days: int, today: date) -> None:
    for path in expired(daily_files(folder), keep_days, today):
        path.unlink()


def prune_logbook(directory: Path, keep_days: int, today: date) -> None:
    days = {}
    for path in day_files(directory):
        with suppress(ValueError):
            days[path] = date.fromisoformat(path.stem[-8:])
    for path in expired(days, keep_days, today):
        path.unlink()


def expired(days: Mapping[Path, date], keep_days: int, today: date) -> list[Path]:
    """Age is counted in later days that hold data, never read off the clock.

    A clock that leaps ahead by years thus adds one day. Besides today, one spare day is kept to absorb that.
    """
    past = sorted({day for day in days.values() if day <= today})
    old = set(past[: -(keep_days + 2)])
    return [path for path, day in days.items() if day in old]


def day_folders(folder: Path) -> dict[Path, date]:
    found = {}
    for path in folder.glob("[0-9][0-9][0-9][0-9]/[0-9][0-9]/[0-9][0-9]"):
        with suppress(ValueError):
            found[path] = date(*map(int, path.parts[-3:]))
    return found
