"""Outside inputs, such as a rain sensor. Each holds the beam unless it has lately reported all clear."""

import asyncio
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from hsrl_daemon.control.settings import Input
from hsrl_drivers.clock import Clock, SystemClock
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.text import read_text

_LONGEST_REPORT_BYTES = 4096
_QUOTED_CHARACTERS = 40


class _Written(NamedTuple):
    modified: float
    """Unix time."""
    text: str


class OutsideInput:
    def __init__(self, settings: Input, clock: Clock) -> None:
        self.settings = settings
        self._clock = clock
        self._clear_values = {value.strip().casefold() for value in settings.clear_values}
        self._heard_at = clock.monotonic()
        self._objection = "it has not reported yet"
        self._clear_from = -math.inf
        self._has_objected = False

    @property
    def silent(self) -> bool:
        return self._clock.monotonic() - self._heard_at > self.settings.silent_after_s

    @property
    def reason(self) -> str:
        """Why it holds the beam; empty if it does not."""
        if self.silent:
            last = f" ({self._objection})" if self._objection else ""
            return f"no report for over {self.settings.silent_after_s:g} s{last}"
        if not self._objection and self._clock.monotonic() < self._clear_from:
            return f"it is clear, and must stay so for {self.settings.resume_after_s:g} s"
        return self._objection

    def report(self, *, objection: str, age_s: float = 0.0) -> None:
        """An empty `objection` is all clear."""
        now = self._clock.monotonic()
        if self._has_objected and not objection:
            self._clear_from = now + self.settings.resume_after_s
        self._heard_at, self._objection, self._has_objected = now - age_s, objection, bool(objection)

    def means_clear(self, text: str) -> bool:
        return text.strip().casefold() in self._clear_values

    def hear(self, text: str, age_s: float = 0.0) -> None:
        """A value that is not known to mean all clear holds."""
        objection = "" if self.means_clear(text) else f"it reports {text.strip()[:_QUOTED_CHARACTERS]!r}"
        self.report(objection=objection, age_s=age_s)

    async def follow_file(self, path: Path, interval_s: float, on_change: Callable[[], None]) -> None:
        """For ever. Each rewrite of the file is a report. A read that hangs is silence."""
        last: _Written | None = None
        while True:
            try:
                written = await asyncio.to_thread(_read, path)
            except FormatError as error:
                self._objection, last = str(error), None
            else:
                if written and written != last:
                    # A file's time is real time. It is trusted only for a file not seen to change.
                    age_s = 0.0 if last else abs(SystemClock().now().timestamp() - written.modified)
                    self.hear(written.text, age_s)
                    last = written
            on_change()
            await self._clock.sleep(interval_s)


def _read(path: Path) -> _Written | None:
    """None for an empty file: `echo 0 > file` leaves it so for a moment."""
    try:
        modified = path.stat().st_mtime
        return _Written(modified, read_text(path, _LONGEST_REPORT_BYTES))
    except OSError as error:
        raise FormatError(path, f"cannot be read: {error.strerror}") from None
    except FormatError as error:
        if "the file is empty" in str(error):
            return None
        raise
