"""From the controller's millisecond counter to the host's monotonic time."""

import math
from typing import NamedTuple

_WRAP_S = 2**32 / 1000
_DRIFT = 2e-4
"""The most by which two quartz clocks are taken to differ in rate."""


class Span(NamedTuple):
    began: float
    ended: float
    duty_cycle: float


class Timeline:
    """Times frames by their stamps, so that they stay right however late they are read.

    A stamp cannot be later than its arrival, so the earliest arrival ties the two clocks together. The tie
    is loosened at the rate at which they might drift apart.
    """

    def __init__(self, started: float, counter: tuple[int, float] | None, repetition_hz: float) -> None:
        """Summing `started` at this host time. `counter` is a reading and the host time of its arrival."""
        self._stamp_ms, self._stamp_time = counter or (0, -math.inf)
        self._repetition_hz = repetition_hz
        self._ended = started
        self._first = True

    def place(self, stamp_ms: int, arrival: float, shots: int) -> Span:
        """When a sum began and ended, and its duty cycle."""
        duration = shots / self._repetition_hz
        elapsed = (stamp_ms - self._stamp_ms) % 2**32 / 1000
        if math.isfinite(self._stamp_time):
            elapsed += _WRAP_S * round((arrival - self._stamp_time - elapsed) / _WRAP_S)
        ended = min(self._stamp_time + elapsed * (1 + _DRIFT), arrival)
        if ended <= self._ended + (duration / 2 if self._first else 0.0):
            ended = arrival  # the stamp is not of the counter that was read, or the counter jumped
        fired = 0 if self._first else round(elapsed * self._repetition_hz)
        duty_cycle = shots / fired if fired else math.nan
        began = max(ended - duration, self._ended)
        self._stamp_ms, self._stamp_time, self._ended, self._first = stamp_ms, ended, ended, False
        return Span(began, ended, duty_cycle)
