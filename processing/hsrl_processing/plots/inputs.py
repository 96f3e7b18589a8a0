"""Which of the given files and times a plot is drawn from. The others are named and left out."""

import logging
from collections.abc import Callable, Collection, Sequence
from datetime import UTC, datetime
from itertools import compress
from pathlib import Path

import numpy as np

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.hdf5 import stored_format
from hsrl_processing.formats.raw import RawHeader, has_raw_name, raw_format, read_headers
from hsrl_processing.formats.skipped import Skipped
from hsrl_processing.formats.stray_times import stray_times
from hsrl_processing.inspection.kinds import identify
from hsrl_processing.plots.recording import Recording, period

log = logging.getLogger("hsrl")

_SET_ASIDE = frozenset({"damaged", "undated"})
"""The archive's folders for what would spoil a plot."""
_LEAST_FILLED = 0.01
"""With a smaller share of its time axis filled, a quicklook seems empty."""

OpenRecording = Callable[[datetime | None, datetime | None], Recording]


def gather(
    given: Sequence[Path], kinds: Collection[str], skipped: Skipped, *, raw_only: bool
) -> dict[Path, str]:
    """Each file with its kind. A folder gives its products or, if it has none, its raw files.

    Several files and no folder, as a shell's pattern gives them, are treated as a folder is.
    """
    pattern = len(given) > 1 and all(path.is_file() for path in given)
    if pattern and (found := _products_or_raw(given, skipped, raw_only=raw_only, named=True)):
        return found
    files: dict[Path, str] = {}
    for path in given:
        if not path.is_dir():
            files[path] = "raw" if raw_format(path) else identify(path)
            if files[path] not in kinds:
                raise FormatError(
                    path, "expected products, a retrieval, raw profiles, a calibration or its table"
                )
            continue
        within = [f.path for f in find_files([path], skipped.damaged) if _SET_ASIDE.isdisjoint(f.subfolders)]
        if not (found := _products_or_raw(within, skipped, raw_only=raw_only)):
            raise FormatError(
                path, f"the folder holds {'' if raw_only else 'no product file and '}no raw file"
            )
        files |= found
    return files


def _products_or_raw(
    paths: Sequence[Path], skipped: Skipped, *, raw_only: bool, named: bool = False
) -> dict[Path, str]:
    damaged: set[Path] = set()

    def those(test: Callable[[Path], object]) -> list[Path]:
        found = []
        for path in paths:
            try:
                found += [path] if path not in damaged and test(path) else []
            except (FormatError, OSError) as error:
                damaged.add(path)
                skipped.damaged(error)
        return found

    products = (
        []
        if raw_only
        else those(lambda p: (named or p.suffix == ".nc") and stored_format(p) == "hsrl_product")
    )
    files = dict.fromkeys(products, "product") or dict.fromkeys(those(raw_format), "raw")
    for path in paths if files else ():
        if path not in files and path not in damaged:
            kind = "damaged" if has_raw_name(path) and not products else "stray"
            skipped.add(kind, f"{path}: not a {'product' if products else 'raw'} file")
    return files


def raw_files_by_time(
    paths: Collection[Path], timezone: str, wanted: Callable[[RawHeader], bool], skipped: Skipped
) -> dict[Path, RawHeader]:
    """Each file's last wanted header, oldest first. Files whose date lies far from the rest are left out."""
    last: dict[Path, RawHeader] = {}
    for path in paths:
        try:
            if headers := list(filter(wanted, read_headers(path, timezone))):
                last[path] = max(headers, key=lambda header: header.centre)
        except FormatError as error:
            if len(paths) == 1:
                raise
            skipped.damaged(error)
    stray = stray_times(np.array([header.centre.timestamp() for header in last.values()]))
    for path in () if stray.all() else compress(list(last), stray):
        skipped.add("misdated", f"{path}: dated {last.pop(path).start:%Y-%m-%d}, far from the other files")
    return dict(sorted(last.items(), key=lambda item: item[1].centre))


def without_stray_times(
    open_recording: OpenRecording, start: datetime | None, end: datetime | None
) -> Recording:
    """One profile from 1970 would shrink the others to nothing. A period that is given whole is kept."""
    recording = open_recording(start, end)
    if start and end:
        return recording
    stray = stray_times(recording.centre_s)
    if stray.any() and not stray.all():
        first = period(recording.start_s[stray][0], recording.stop_s[stray][0])
        count = f"{stray.sum()} profiles" if stray.sum() > 1 else "a profile"
        log.warning(
            "Left out %s dated far from the rest (%s); --start and --end choose a period", count, first
        )
        kept_s = recording.centre_s[~stray]
        recording = open_recording(*(datetime.fromtimestamp(s, UTC) for s in (kept_s[0] - 1, kept_s[-1] + 1)))
    filled_s = np.sum(recording.stop_s - recording.start_s)
    if 0 < filled_s < _LEAST_FILLED * (recording.stop_s[-1] - recording.start_s[0]):
        log.warning("The profiles fill little of %s; --start and --end choose a period", recording.title)
    return recording
