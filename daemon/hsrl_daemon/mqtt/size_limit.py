"""Keeps messages that the broker finds too large, and hangs up on, from holding up the rest."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from hsrl_daemon.events import Events

ADVICE = {
    "profile": "thin it with mqtt.profile_step, or set mqtt.profile = false",
    "signals": "set mqtt.signals = false",
}
"""The topics with large messages, and what helps besides raising the broker's limit."""

_TRIES = 3
"""A link may break once or twice at the same message by chance."""
_RETRY_REAL_S = 86400.0


class SizeLimit:
    """MQTT 3.1.1 gives no reason for hanging up, so the limit is inferred from where connections end.

    A topic that is skipped is tried again each day, and after any other loss of the connection, since a
    broker is restarted when its limit is raised.
    """

    def __init__(self, events: Events) -> None:
        self._events = events
        self._failures = Counter[str]()
        self._retry_at: dict[str, float] = {}
        self._in_flight: tuple[str, int] | None = None

    def skips(self, name: str) -> bool:
        return name in self._retry_at and asyncio.get_running_loop().time() < self._retry_at[name]

    @contextmanager
    def sending(self, name: str, size: int) -> Iterator[None]:
        self._in_flight = (name, size) if name in ADVICE else None
        yield
        self._in_flight = None
        if self._failures.pop(name, 0) and max(self._failures.values(), default=0) < _TRIES:
            self._events.clear("message_too_large")

    def connection_lost(self) -> None:
        in_flight, self._in_flight = self._in_flight, None
        if in_flight is None:
            self._retry_at.clear()
            return
        name, size = in_flight
        self._failures[name] += 1
        if self._failures[name] >= _TRIES:
            self._retry_at[name] = asyncio.get_running_loop().time() + _RETRY_REAL_S
            message = (
                f"the broker does not take `{name}` messages of {size / 1000:.0f} kB, so they are left out. "
                f"Raise its size limit, or {ADVICE[name]}"
            )
            self._events.alarm("message_too_large", message, "warning")
