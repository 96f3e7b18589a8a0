"""Warnings about a file that was read, but not quite as it stands."""

import logging
from functools import lru_cache
from pathlib import Path

_log = logging.getLogger(__name__)


@lru_cache(maxsize=1024)
def warn_once(path: Path, note: str) -> None:
    """One run reads a station's files many times, and says each thing about them once."""
    _log.warning("%s: %s", path, note)
