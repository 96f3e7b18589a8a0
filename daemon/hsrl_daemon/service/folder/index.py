"""What became of each file of the watched folder. It is a database, so years of files need no memory."""

import os
import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum, auto
from pathlib import Path

INDEX_FILE = "folder.v1.sqlite"
"""In the state directory."""

_SCHEMA = """
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS files (name PRIMARY KEY, stamp, state, start_s, seen) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS backlog ON files (start_s, name) WHERE state = 'waiting';
"""


class FileState(StrEnum):
    WAITING = auto()
    TAKEN = auto()
    STRAY = auto()
    DAMAGED = auto()


@dataclass(frozen=True)
class IndexedFile:
    name: Path
    """Relative to the watched folder, which may be mounted elsewhere one day."""
    stamp: str
    """Changes when the file does."""
    state: FileState
    start_s: float = 0.0
    """Of its first profile, in seconds since 1970."""
    seen: str = ""
    """Names the look at the folder that first found it waiting."""


class FileIndex:
    """It only saves reading files again. The archive is what keeps a profile from being taken twice."""

    def __init__(self, path: Path, on_damage: Callable[[str], None]) -> None:
        self._path, self._on_damage = path, on_damage
        self._connection: sqlite3.Connection | None = None

    def get(self, name: Path) -> IndexedFile | None:
        return self._one("SELECT * FROM files WHERE name = ?", os.fsencode(name))

    def oldest_waiting(self) -> IndexedFile | None:
        return self._one("SELECT * FROM files WHERE state = 'waiting' ORDER BY start_s, name LIMIT 1")

    def put(self, file: IndexedFile) -> None:
        row = (os.fsencode(file.name), file.stamp, file.state.value, file.start_s, file.seen)
        self._one("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?)", *row)

    def forget(self, name: Path) -> None:
        self._one("DELETE FROM files WHERE name = ?", os.fsencode(name))

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()

    def _one(self, statement: str, *values: object) -> IndexedFile | None:
        """A failure raises OSError. A damaged index is deleted first, and the next call starts a new one."""
        try:
            row = self._connected().execute(statement, values).fetchone()
        except sqlite3.DatabaseError as error:
            self.close()
            if not isinstance(error, sqlite3.OperationalError):
                for path in self._path.parent.glob(f"{self._path.name}*"):
                    path.unlink()
                self._on_damage(f"{self._path}: {error}; the whole folder is read again")
            raise OSError(f"{self._path}: {error}") from None
        if row is None:
            return None
        name, stamp, state, start_s, seen = row
        return IndexedFile(Path(os.fsdecode(name)), stamp, FileState(state), start_s, seen)

    def _connected(self) -> sqlite3.Connection:
        if self._connection is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(self._path, isolation_level=None)
            self._connection.executescript(_SCHEMA)
        return self._connection
