"""From catalogue entries to blocks: repeats dropped, and profiles that claim the same time kept apart."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import groupby
from pathlib import Path

from hsrl_processing.batch.catalogue import Entry, describe_damage
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.dark import looks_dark
from hsrl_processing.formats.raw import require_raw_format
from hsrl_processing.formats.stray_times import EARLIEST_TRUE_TIME
from hsrl_processing.profile import Block, Condition, Profile, block_start
from hsrl_processing.settings import ScienceSettings

_HEADER_RESOLUTION = timedelta(seconds=1)
"""A Licel header gives its times in whole seconds."""

Track = tuple[bool, int]
"""Whether the clock was suspect, and the block's rank among those of its kind with the same time."""


class Loader:
    def __init__(self, settings: ScienceSettings) -> None:
        self.skipped: dict[str, str] = {}
        """By path, the message for each file that turned out to be unreadable."""
        self.dark: list[str] = []
        """Licel files in which no channel shows a return. The archive's own flags say when that is so."""
        self._seconds, self._timezone = settings.processing.block_seconds, settings.site.timezone
        self._open: dict[Path, list[Profile]] = {}

    def blocks(self, entries: Iterable[Entry]) -> Iterator[tuple[Track, Block]]:
        """In order of time. There is one track, unless the clock was suspect or stepped back."""
        for start_s, group in groupby(entries, lambda entry: entry.start_s):
            start = datetime.fromtimestamp(start_s, UTC)
            paths = [entry.path for entry in group]
            self._open = {
                path: self._open.get(path) or list(map(_flagged_if_misdated, self._read(path)))
                for path in paths
            }
            for suspect in (False, True):
                files = [self._select(profiles, start, suspect) for profiles in self._open.values()]
                for rank, profiles in enumerate(_untangle(files)):
                    yield (suspect, rank), Block(start, self._seconds, tuple(profiles))

    def _select(self, profiles: list[Profile], start: datetime, suspect: bool) -> list[Profile]:
        return [
            profile
            for profile in profiles
            if block_start(profile.centre, self._seconds) == start
            and (Condition.CLOCK_SUSPECT in profile.condition) == suspect
        ]

    def _read(self, path: Path) -> list[Profile]:
        try:
            raw = require_raw_format(path)
            profiles = raw.read(path, self._timezone)
        except (FormatError, OSError) as error:
            self.skipped[str(path)] = describe_damage(path, error)
            return []
        if raw.records_condition:
            return profiles
        lit = [profile for profile in profiles if profile.condition or not looks_dark(profile)]
        if not lit:
            self.dark.append(str(path))
        return lit


def _flagged_if_misdated(profile: Profile) -> Profile:
    if profile.start >= EARLIEST_TRUE_TIME:
        return profile
    return replace(profile, condition=profile.condition | Condition.CLOCK_SUSPECT)


def _untangle(files: list[list[Profile]]) -> list[list[Profile]]:
    """Sequences without overlap in time. The profiles of one file stay together."""
    seen: dict[str, list[Profile]] = {}
    sequences: list[list[Profile]] = []
    # Of two copies, the archive's is met first: it has the housekeeping and the flags that an export lacks.
    for profiles in sorted(filter(None, files), key=lambda p: (not p[0].housekeeping, p[0].start)):
        new = [profile for profile in profiles if _is_new(profile, seen)]
        if not new:
            continue
        home = next((s for s in sequences if not any(overlap_in_time(a, b) for a in new for b in s)), None)
        if home is None:
            sequences.append(new)
        else:
            home += new
    return [sorted(sequence, key=lambda profile: profile.start) for sequence in sequences]


def _is_new(profile: Profile, seen: dict[str, list[Profile]]) -> bool:
    twins = seen.setdefault(profile.id.rpartition("-")[2], [])
    if any(is_repeat(profile, twin) for twin in twins):
        return False
    twins.append(profile)
    return True


def is_repeat(one: Profile, other: Profile) -> bool:
    """A repeat has the same signals and, as far as a Licel header can tell, the same time."""
    same_time = abs(one.start - other.start) < _HEADER_RESOLUTION
    return same_time and one.id.rpartition("-")[2] == other.id.rpartition("-")[2]


def overlap_in_time(one: Profile, other: Profile) -> bool:
    """By more than the rounding of a header's times explains."""
    if one.start >= other.stop or other.start >= one.stop:
        return False
    shared = min(one.stop, other.stop) - max(one.start, other.start)
    return shared > max(_HEADER_RESOLUTION, min(one.stop - one.start, other.stop - other.start) / 4)
