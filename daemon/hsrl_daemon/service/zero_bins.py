"""The alarm for a `zero_bin` that the outgoing pulse contradicts."""

from collections import deque

from hsrl_daemon.events import Events
from hsrl_processing.calibration.zero_bin import zero_bin_mistakes
from hsrl_processing.profile import Block
from hsrl_processing.settings.instrument import Channels

_BLOCKS = 3
"""This many in a row must agree, since in one block a thin, low cloud can pass for the pulse."""


class ZeroBinWatch:
    def __init__(self, channels: Channels, events: Events) -> None:
        self._channels, self._events = channels, events
        self._recent: deque[list[str]] = deque(maxlen=_BLOCKS)

    def see(self, block: Block) -> None:
        if all(profile.condition for profile in block.profiles):
            return
        self._recent.append(zero_bin_mistakes(block.profiles, self._channels))
        if len(self._recent) < _BLOCKS:
            return
        if lasting := [text for text in self._recent[-1] if all(text in each for each in self._recent)]:
            self._events.alarm("wrong_zero_bin", "; ".join(lasting), "warning")
        elif not any(self._recent):
            self._events.clear("wrong_zero_bin")
