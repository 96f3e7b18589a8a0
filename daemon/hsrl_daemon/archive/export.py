"""The raw archive as Licel files."""

from collections import Counter
from datetime import datetime
from itertools import count
from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.licel import encode_licel, licel_name, write_licel
from hsrl_processing.formats.raw import has_raw_name, raw_format
from hsrl_processing.formats.raw_archive import read_raw, read_raw_headers
from hsrl_processing.formats.skipped import Skipped
from hsrl_processing.profile import Profile
from hsrl_processing.settings.instrument import Site


def export_licel(
    inputs: list[Path], folder: Path, site: Site, start: datetime | None, end: datetime | None
) -> Counter[str]:
    """Counts the profiles that were `written`, `present` already or `flagged`, and the files `skipped`."""
    tally: Counter[str] = Counter()
    skipped, files = Skipped(), list(find_files(inputs))
    if len(files) == 1 and files[0].named and not _is_archive(files[0].path):
        raise FormatError(files[0].path, "not a raw archive file")
    for path in (file.path for file in files):
        try:
            if not _is_archive(path):
                lost = has_raw_name(path) and not raw_format(path)
                skipped.add("damaged" if lost else "stray", f"{path}: not a raw archive file")
                continue
            profiles = _profiles(path, start, end)
        except (FormatError, OSError) as error:
            skipped.damaged(error)
            continue
        for profile in profiles:
            tally["written" if _write_once(folder, profile, site) else "present"] += 1
            tally["flagged"] += bool(profile.condition)
    tally["skipped"] = skipped.counts.total()
    return tally


def _is_archive(path: Path) -> bool:
    raw = raw_format(path)
    return raw is not None and raw.name == "raw_archive"


def _profiles(path: Path, start: datetime | None, end: datetime | None) -> list[Profile]:
    def wanted(time: datetime) -> bool:
        return (start is None or time >= start) and (end is None or time < end)

    if not any(wanted(header.start) for header in read_raw_headers(path)):
        return []
    return [profile for profile in read_raw(path) if wanted(profile.start) and profile.traces]


def _write_once(folder: Path, profile: Profile, site: Site) -> bool:
    """False if the folder has the profile already. A name that something else has gets a number."""
    folder.mkdir(parents=True, exist_ok=True)
    name, number = licel_name(profile), count(2)
    path, content = folder / name, _after_first_line(encode_licel(profile, site))
    while path.exists() or path.is_symlink():
        if path.is_file() and _after_first_line(path.read_bytes()) == content:
            return False
        path = folder / f"{name}_{next(number)}"
    write_licel(path, profile, site)
    return True


def _after_first_line(licel: bytes) -> bytes:
    """Releases differ in what they note after the name."""
    return licel.partition(b"\n")[2]
