"""The rolling buffer: profiles in, blocks out, closed on UTC multiples of the block length."""

from datetime import datetime, timedelta

from hsrl_processing.profile import Block, Profile, block_start


def next_centre(profile: Profile) -> datetime:
    """The next profile's centre lies half a duration on. A little less leaves room for jitter."""
    return profile.stop + 0.45 * (profile.stop - profile.start)


class RollingBuffer:
    """Holds the profiles of the one open block. Blocks that pass without a profile come out empty."""

    def __init__(self, block_seconds: int) -> None:
        self._seconds = block_seconds
        self._length = timedelta(seconds=block_seconds)
        self._start: datetime | None = None
        self._profiles: list[Profile] = []

    def add(self, profile: Profile) -> list[Block]:
        """The blocks that this profile closes: its own too, if no further profile can belong to it."""
        start = block_start(profile.centre, self._seconds)
        closed = self.flush() if self._start is not None and start < self._start else self.close_until(start)
        self._start = start
        self._profiles.append(profile)
        return closed + self.close_until(next_centre(profile))

    def close_until(self, time: datetime) -> list[Block]:
        """Close every block that ends by `time`."""
        if self._start is None:
            return []
        closed = []
        while self._start + self._length <= time:
            closed.append(Block(self._start, self._seconds, tuple(self._profiles)))
            self._start, self._profiles = self._start + self._length, []
        return closed

    def expect_from(self, time: datetime) -> None:
        """Count blocks without profiles as an outage from `time` on, unless a block is open already."""
        if self._start is None:
            self._start = block_start(time, self._seconds)

    def flush(self) -> list[Block]:
        """Close the open block early and forget the time, because the clock has stepped."""
        start, profiles = self._start, tuple(self._profiles)
        self._start, self._profiles = None, []
        return [Block(start, self._seconds, profiles)] if start and profiles else []
