"""What a folder holds: its files by kind, and those that a command would skip or warn of."""

from collections import Counter
from collections.abc import Callable
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.raw import RawHeader, raw_format
from hsrl_processing.formats.stray_times import stray_times
from hsrl_processing.inspection.kinds import identify


def summarise_folder(folder: Path, timezone: str, check: Callable[[Path, str], object]) -> dict[str, Any]:
    """Of raw files only the headers are read. `check` reads any other file of a given kind."""
    kinds: Counter[str] = Counter()
    errors: list[FormatError] = []
    spans: dict[Path, RawHeader] = {}
    for path in (file.path for file in find_files([folder], errors.append)):
        try:
            kind = identify(path)
            if raw := raw_format(path):
                if headers := raw.headers(path, timezone):
                    spans[path] = RawHeader(min(h.start for h in headers), max(h.stop for h in headers))
            elif kind != "site":
                check(path, kind)
        except FormatError as error:
            errors.append(error)
        else:
            kinds[kind] += 1
    stray = stray_times(np.array([span.centre.timestamp() for span in spans.values()]))
    sound = list(compress(spans.values(), ~stray))
    return {
        "start": min((span.start for span in sound), default=None),
        "stop": max((span.stop for span in sound), default=None),
        "files": [{"kind": kind, "count": count} for kind, count in kinds.most_common()],
        "unusable": [{"file": str(error.path), "cause": error.cause} for error in errors],
        "misdated": [{"file": str(path), "start": spans[path].start} for path in compress(spans, stray)],
    }
