"""Alarms and changes of state: logged once, and passed on to whoever listens."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal, NamedTuple

from hsrl_drivers.clock import Clock
from hsrl_processing.errors import HsrlError

log = logging.getLogger("hsrl")

Severity = Literal["info", "warning", "error"]
Flat = dict[str, str | float | int | bool | None]
"""Values that Grafana and Telegraf take without a mapping."""

_REPEAT_SECONDS = 600.0


def timestamp(time: datetime) -> str:
    return time.isoformat(timespec="milliseconds" if time.microsecond else "seconds").replace("+00:00", "Z")


@dataclass(frozen=True)
class Event:
    time: datetime
    kind: Literal["alarm", "cleared", "state", "command", "calibration"]
    name: str
    severity: Severity
    message: str


class _Unlogged(NamedTuple):
    latest: Event
    times: int
    bug: Exception | None


class Events:
    """An alarm speaks when it is raised and when it clears, not while it lasts.

    One that keeps coming back is held for ten minutes, or until there is other news, and then logged with a
    count: it cannot flood the log, which still ends on how things stand. Listeners hear every change.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._listeners: list[Callable[[Event], None]] = []
        self._alarms: dict[str, Event] = {}
        self._quiet_until: dict[tuple[str, str], float] = {}
        self._unlogged: dict[tuple[str, str], _Unlogged] = {}
        """By kind and name, in order of time."""

    @property
    def alarms(self) -> Mapping[str, Event]:
        """Those in force, by name."""
        return self._alarms

    def listen(self, listener: Callable[[Event], None]) -> None:
        self._listeners.append(listener)

    def alarm(
        self,
        name: str,
        message: str,
        severity: Severity = "error",
        cause: Exception | None = None,
        *,
        again: bool = False,
    ) -> None:
        """An alarm that is in force takes the new message, and is announced only if `again` is set.

        A `cause` that points to a bug, not to bad input or a bad disk, is logged with its traceback.
        """
        if name in self._alarms and not again:
            self._alarms[name] = replace(self._alarms[name], message=message)
        else:
            self._alarms[name] = Event(self._clock.now(), "alarm", name, severity, message)
            self._emit(self._alarms[name], None if isinstance(cause, HsrlError | OSError) else cause)

    def clear(self, name: str) -> None:
        if self._alarms.pop(name, None):
            self._emit(Event(self._clock.now(), "cleared", name, "info", "cleared"))

    def note(self, kind: Literal["state", "command", "calibration"], name: str, message: str) -> None:
        self._emit(Event(self._clock.now(), kind, name, "info", message))

    def loss(self, name: str, message: str) -> None:
        """Data were lost or found damaged. Unlike an alarm this has no end, and it is never held back."""
        self._quiet_until.pop(("state", name), None)
        self._emit(Event(self._clock.now(), "state", name, "error", message))

    def catch_up(self, *, final: bool = False) -> None:
        """Log what was held back, once the ten minutes of any of it are over or the service ends."""
        if final or not all(map(self._quiet, self._unlogged)):
            self._log_held()

    def _emit(self, event: Event, bug: Exception | None = None) -> None:
        key = event.kind, event.name
        earlier = self._unlogged.pop(key, None)
        self._unlogged[key] = _Unlogged(event, earlier.times + 1 if earlier else 1, bug)
        if event.kind in ("command", "calibration") or not self._quiet(key):
            self._log_held()
        if event.kind == "command":  # whoever gave it is watching for what follows
            self._quiet_until.clear()
        for listener in self._listeners:
            listener(event)

    def _quiet(self, key: tuple[str, str]) -> bool:
        return self._clock.monotonic() < self._quiet_until.get(key, -math.inf)

    def _log_held(self) -> None:
        """All of it, so that the log keeps the order of events."""
        for key, (event, count, bug) in self._unlogged.items():
            self._quiet_until[key] = self._clock.monotonic() + _REPEAT_SECONDS
            level = logging.getLevelNamesMapping()[event.severity.upper()]
            remark = f" ({count} times since last logged)" if count > 1 else ""
            log.log(level, "%s: %s%s", event.name, event.message, remark, exc_info=bug)
        self._unlogged.clear()
