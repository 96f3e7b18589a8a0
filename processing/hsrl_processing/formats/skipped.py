"""The files that a command leaves out: it names them, counts them, and goes on."""

import logging
from collections import Counter

_log = logging.getLogger("hsrl")

HARMLESS_NAMED = 5
"""Every damaged file is named, and this many of each other kind."""


class SkippedFiles:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        """By kind, such as `damaged`, `dark` or `stray`."""
        self._damage: set[str] = set()

    def add(self, kind: str, message: object) -> None:
        """The message starts with the file's path."""
        self.counts[kind] += 1
        if kind == "damaged" or self.counts[kind] <= HARMLESS_NAMED:
            _log.warning("skipped %s", message)

    def damaged(self, error: Exception) -> None:
        """A file that is read twice counts once."""
        if str(error) not in self._damage:
            self._damage.add(str(error))
            self.add("damaged", error)

    def sum_up(self) -> None:
        for kind, count in sorted(self.counts.items()):
            _log.warning("Skipped %d %s file%s", count, kind, "s" * (count > 1))
