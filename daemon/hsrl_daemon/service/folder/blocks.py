"""Sorts profiles that come in any order, and perhaps twice, into blocks."""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from hsrl_daemon.archive.archive import Archive
from hsrl_daemon.service.buffer import next_centre
from hsrl_drivers.clock import Clock
from hsrl_processing.batch.loader import is_repeat, overlap_in_time
from hsrl_processing.profile import Block, Condition, Profile, block_start

_LATENESS_S = 10.0
"""How long a block waits for a further file, beyond the time that it takes to record one."""
_OLD = timedelta(days=1)
"""Older files are being copied and not recorded. No mistake in a time zone is as large."""


@dataclass
class _OpenBlock:
    archived: list[Profile]
    """What the archive already had of this block, if its files come late."""
    new: list[Profile] = field(default_factory=list)
    last_added: float = 0.0


class OpenBlocks:
    """Its calls block on the archive. A block that it has closed must be archived before the next call."""

    def __init__(self, archive: Archive, clock: Clock, block_seconds: int) -> None:
        self._archive, self._clock, self._seconds = archive, clock, block_seconds
        self._length = timedelta(seconds=block_seconds)
        self._open: dict[datetime, _OpenBlock] = {}

    def resume(self, journalled: list[Profile]) -> None:
        for profile in journalled:
            self._append(profile)

    def add(self, profile: Profile) -> Profile | None:
        """Journal the profile and return it as it was filed, or None if it is a repeat.

        One that claims the time of another is flagged, and so filed under `undated/`.
        """
        block = self._block_of(profile)
        others = [*block.archived, *block.new]
        if any(is_repeat(profile, other) for other in others):
            return None
        if any(overlap_in_time(profile, other) for other in others if _well_dated(other)):
            profile = replace(profile, condition=profile.condition | Condition.CLOCK_SUSPECT)
        self._archive.journal(profile)
        self._append(profile)
        return profile

    def close_before(self, profile: Profile) -> list[Block]:
        """The blocks that no profile after this one can belong to."""
        until = next_centre(profile)
        return self._close([start for start in self._open if start + self._length <= until])

    def close_quiet(self) -> list[Block]:
        """The blocks that have waited long enough for a further file."""
        return self._close([start for start, block in self._open.items() if self._is_over(start, block)])

    def _is_over(self, start: datetime, block: _OpenBlock) -> bool:
        quiet_s, age = self._clock.monotonic() - block.last_added, self._clock.now() - start
        if not block.new or age > _OLD:
            return quiet_s >= _LATENESS_S
        recording_s = (block.new[-1].stop - block.new[-1].start).total_seconds()
        return quiet_s >= recording_s + _LATENESS_S and (age >= self._length or quiet_s >= self._seconds)

    def _append(self, profile: Profile) -> None:
        block = self._block_of(profile)
        block.new.append(profile)
        block.last_added = self._clock.monotonic()

    def _block_of(self, profile: Profile) -> _OpenBlock:
        start = block_start(profile.centre, self._seconds)
        if start not in self._open:
            archived = [*self._archive.stored(start), *self._archive.stored(start, well_dated=False)]
            # The archive's block may be a longer one, from before a change of the site file.
            self._open[start] = _OpenBlock([each for each in archived if each.centre < start + self._length])
        return self._open[start]

    def _close(self, starts: list[datetime]) -> list[Block]:
        """A block that has grown comes whole, with its archived profiles. One without news does not come."""
        closed = []
        for start in sorted(starts):
            block = self._open.pop(start)
            dated = [profile for profile in block.new if _well_dated(profile)]
            if dated:
                dated += [profile for profile in block.archived if _well_dated(profile)]
            for profiles in (dated, [profile for profile in block.new if not _well_dated(profile)]):
                if by_id := {profile.id: profile for profile in profiles}:
                    closed.append(Block(start, self._seconds, tuple(by_id[key] for key in sorted(by_id))))
        return closed


def _well_dated(profile: Profile) -> bool:
    return Condition.CLOCK_SUSPECT not in profile.condition
