"""What must outlast a restart: a latched fault, an operator's standby, and the holds that await a command."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from hsrl_daemon.events import Events
from hsrl_processing.formats.atomic import write_atomically

_FILE = "control.json"
_SIZE = 4096
"""Bytes: one block of the disk."""


class Orders(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    format_version: Literal[1, 2]
    standby: bool
    fault: str
    """Why the instrument tripped; empty unless a fault is latched."""
    holds: dict[str, str] = {}
    """The reason of each, by name. Version 1 has none."""


def load_orders(state_dir: Path) -> Orders:
    """A file that cannot be understood may have held a fault and a standby, so it counts as both."""
    path = state_dir / _FILE
    try:
        return Orders.model_validate_json(path.read_bytes()).model_copy(update={"format_version": 2})
    except FileNotFoundError:
        return Orders(format_version=2, standby=False, fault="")
    except OSError as error:
        cause = str(error.strerror)
    except ValidationError as error:
        newer = any(mistake["type"] == "literal_error" for mistake in error.errors())
        cause = "its format is newer than this version of hsrl" if newer else "it is damaged"
    return Orders(format_version=2, standby=True, fault=f"{path} cannot be read: {cause}")


def save_orders(orders: Orders, state_dir: Path) -> None:
    """Padded to a fixed size, so that on a full disk it can still be written in place."""
    path = state_dir / _FILE
    content = orders.model_dump_json().encode().ljust(_SIZE - 1) + b"\n"
    try:
        write_atomically(path, content)
    except OSError:
        try:
            _overwrite(path, content)
        except OSError:
            if (orders.fault or orders.standby or orders.holds) and load_orders(state_dir) != orders:
                path.write_bytes(b"")  # takes no space, and counts as a fault
            raise


def _overwrite(path: Path, content: bytes) -> None:
    with path.open("r+b") as file:
        file.write(content)
        file.truncate()
        os.fsync(file.fileno())


class OrderFile:
    """An order that another process leaves for a service that is hung or not running.

    The file's existence is the order. It stands until the command that undoes it removes the file.
    """

    def __init__(self, state_dir: Path, order: Literal["standby", "fault"]) -> None:
        self._path = state_dir / f"ordered_{order}"

    def leave(self, reason: str) -> None:
        self._path.touch()  # takes no space, and fails rather than create the folder under another owner
        with suppress(OSError):
            write_atomically(self._path, reason.encode())

    def read(self) -> str:
        """The reason; empty if there is no such order."""
        try:
            return self._path.read_text("utf-8", "replace").strip() or f"ordered by {self._path}"
        except (FileNotFoundError, NotADirectoryError):
            return ""
        except OSError:
            return f"ordered by {self._path}, which cannot be read"

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)


class StoredOrders:
    """The orders in force. They take effect even if the disk fails, which raises an alarm."""

    def __init__(self, state_dir: Path, events: Events) -> None:
        self.now = load_orders(state_dir)
        self.standby_file = OrderFile(state_dir, "standby")
        self.fault_file = OrderFile(state_dir, "fault")
        self._state_dir = state_dir
        self._events = events
        self._saved: Orders | None = None

    def change(self, **changes: object) -> None:
        self.now = self.now.model_copy(update=changes)
        self.save()

    def hold(self, name: str, reason: str) -> None:
        self.change(holds=self.now.holds | {name: reason})

    def release(self, name: str) -> None:
        self.change(holds={other: reason for other, reason in self.now.holds.items() if other != name})

    def save(self) -> None:
        if self.now == self._saved:
            return
        try:
            save_orders(self.now, self._state_dir)
            self._saved = self.now
        except OSError as error:
            self._saved = None
            if load_orders(self._state_dir) != self.now:
                self._events.alarm("orders_not_saved", f"a restart would not know the last order: {error}")
                return
        self._events.clear("orders_not_saved")
