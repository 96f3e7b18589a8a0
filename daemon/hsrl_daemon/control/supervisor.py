"""The loop that supervises a device: connect, read, correct, and record since when it is as wanted."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from hsrl_daemon.events import Events, Flat
from hsrl_drivers.clock import Clock
from hsrl_drivers.device import Device, DeviceError

T = TypeVar("T")

_FIRST_RETRY_S = 1.0
_LATE_ANSWERS = 3
"""So many in a row raise an alarm. Fewer come from a busy computer."""
_STRAGGLE_S = 60.0
"""A station's own driver may go on with a cancelled step in a thread. It is watched for this long."""
_STALE_S, _STALE_REAL_S = 90.0, 5.0
_STUCK_S, _STUCK_REAL_S = 600.0, 120.0


class Changes:
    """Lets a task wait until something is true. Whoever may have made it so calls `announce`."""

    def __init__(self) -> None:
        self._next = asyncio.Event()

    def announce(self) -> None:
        self._next.set()
        self._next = asyncio.Event()

    async def until(self, predicate: Callable[[], object], real_limit_s: float | None = None) -> bool:
        try:
            async with asyncio.timeout(real_limit_s):
                while not predicate():
                    await self._next.wait()
        except TimeoutError:
            return bool(predicate())
        return True


@dataclass(frozen=True)
class Context:
    """What a supervisor shares with the instrument."""

    clock: Clock
    events: Events
    changes: Changes
    latch_fault: Callable[[str], None]
    """Takes the cause."""
    review: Callable[[], None]
    """Brings what is wanted of each device up to date with the orders and the holds."""


class GoodSpans:
    """The recent stretches of time that lie between readings which all found the device as wanted."""

    def __init__(self) -> None:
        self._spans: deque[tuple[float, float]] = deque(maxlen=16)
        self.unbroken = False

    def extend(self, read_began: float, read_ended: float) -> None:
        start = self._spans.pop()[0] if self.unbroken else read_ended
        self._spans.append((start, read_began))
        self.unbroken = True

    def cut(self) -> None:
        self.unbroken = False

    def cover(self, began: float, ended: float) -> bool:
        return any(start <= began and ended <= end for start, end in self._spans)

    def may_yet_cover(self, began: float, ended: float) -> bool:
        return self.unbroken and self._spans[-1][0] <= began and self._spans[-1][1] < ended


class DeviceSupervisor(ABC):
    """Keeps one device as it is wanted, whatever happened to it meanwhile.

    Each poll reads the device and corrects what differs. So a cold start, a restart of the service, a power
    cycle and a lost link are all the same case.
    """

    poll_s = 15.0
    busy_poll_s = 2.0
    longest_retry_s = 30.0
    not_ready_limit_s = 600.0
    """How long the device may differ from what is wanted before an alarm is raised."""

    def __init__(self, name: str, link: Device | None, context: Context) -> None:
        """`link` is the device to connect and close, unless someone else does that."""
        self.name = name
        self.health: Literal["ok", "degraded", "offline"] = "offline"
        self.waiting_for = f"the {name}"
        self.interlock = ""
        self.good = GoodSpans()
        self._link = link
        self._context = context
        self._connected = False
        self._failures = self._late_answers = 0
        self._readings: Flat = {}
        self._read_at = self._overruled_at = -math.inf
        self._polled_at = self._ready_at = context.clock.monotonic()
        self._sleep: asyncio.Task[None] | None = None
        self._step: asyncio.Task[Any] | None = None
        self._woken = False

    @abstractmethod
    async def _read_and_correct(self) -> str:
        """Read the device and correct it. Returns what is still waited for, or "" if all is as wanted."""

    async def _prepare(self) -> None:  # noqa: B027
        """Set up a device that has just been connected."""

    @property
    def ready(self) -> bool:
        return self.good.unbroken

    @property
    def readings(self) -> Flat:
        fresh = not self._failures and self._age(self._read_at, _STALE_S, _STALE_REAL_S) < 1
        return self._readings if fresh else dict.fromkeys(self._readings)

    @property
    def progressing(self) -> bool:
        return self._age(self._polled_at, _STUCK_S, _STUCK_REAL_S) < 1

    def wake(self) -> None:
        """Start the next poll at once."""
        self._woken = True
        if self._sleep:
            self._sleep.cancel()

    def mark_not_ready(self, cause: str) -> None:
        """It is not as wanted, or no longer known to be."""
        self.good.cut()
        self.waiting_for = cause
        self.wake()

    async def read_again(self, real_limit_s: float) -> bool:
        """Whether the device answered a reading that began after this call."""
        asked = self._context.clock.monotonic()
        self.wake()
        return await self._context.changes.until(lambda: self._read_at >= asked, real_limit_s)

    async def confirm(self, began: float, ended: float, real_limit_s: float) -> bool:
        """Whether the device was as wanted throughout a span. It is read again if the span needs that."""
        ended = min(ended, self._context.clock.monotonic())
        if self.good.may_yet_cover(began, ended):
            self.wake()
            in_time = await self._context.changes.until(
                lambda: not self.good.may_yet_cover(began, ended), real_limit_s
            )
            self._late_answers = 0 if in_time else self._late_answers + 1
            if self._late_answers >= _LATE_ANSWERS:
                message = (
                    f"no reading within control.confirm_s ({real_limit_s:g} s), so each profile is flagged"
                )
                self._context.events.alarm(f"{self.name}_slow", message, "warning")
            elif in_time:
                self._context.events.clear(f"{self.name}_slow")
        return self.good.cover(began, ended)

    async def run(self) -> None:
        while True:
            self._woken = False
            try:
                await self._poll()
                settled = self._context.clock.monotonic() - self._overruled_at > _STRAGGLE_S
                pause_s = self.poll_s if self.ready and settled else self.busy_poll_s
            except DeviceError as error:
                await self._fail(error)
                pause_s = min(_FIRST_RETRY_S * 2 ** min(self._failures - 1, 10), self.longest_retry_s)
            self._polled_at = self._context.clock.monotonic()
            self._context.changes.announce()
            if not self._woken:
                await self._pause(pause_s)

    def _change_course(self, cause: str) -> None:
        """Something else is wanted now. A step towards what was wanted before is cancelled."""
        self._ready_at = self._context.clock.monotonic()
        self.mark_not_ready(cause)
        if self._step:
            self._overruled_at = self._ready_at
            self._step.cancel()

    async def _unless_overruled(self, step: Coroutine[Any, Any, T]) -> T | None:
        """Run a step that switches something on. None if `_change_course` cut it short."""
        self._step = task = asyncio.create_task(step)
        try:
            await asyncio.gather(task, return_exceptions=True)
        finally:
            self._step = None
        return None if task.cancelled() else task.result()

    async def _poll(self) -> None:
        clock, events = self._context.clock, self._context.events
        if not self._connected:
            if self._link:
                await self._link.connect()
            self._connected = True
            await self._prepare()
        began = clock.monotonic()
        self.waiting_for = await self._read_and_correct()
        self._read_at, self._failures = began, 0
        events.clear(f"{self.name}_offline")
        self.health = "degraded" if self.interlock or f"{self.name}_fault" in events.alarms else "ok"
        if self.waiting_for:
            self.good.cut()
        else:
            self.good.extend(began, clock.monotonic())
            self._ready_at = began
            events.clear(f"{self.name}_not_ready")
        self._alarm_if_overdue(began)

    def _alarm_if_overdue(self, now: float) -> None:
        if now - self._ready_at > self.not_ready_limit_s:
            self._context.events.alarm(f"{self.name}_not_ready", f"waiting for {self.waiting_for}", "warning")

    async def _fail(self, error: DeviceError) -> None:
        """One failure is retried in silence. Two in a row raise the alarm."""
        self._failures += 1
        self.good.cut()
        self.waiting_for = f"the {self.name} ({error})"
        self.health = "degraded" if self._connected else "offline"
        self._connected = False
        if self._link:
            if self._failures > 1:
                self._context.events.alarm(f"{self.name}_offline", str(error))
            self._context.changes.announce()
            await self._link.close()
        else:
            self._alarm_if_overdue(self._context.clock.monotonic())

    async def _pause(self, seconds: float) -> None:
        self._sleep = asyncio.create_task(self._context.clock.sleep(seconds))
        try:
            await asyncio.gather(self._sleep, return_exceptions=True)
        finally:
            self._sleep = None

    def _report_fault(self, fault: str) -> None:
        if fault:
            self._context.events.alarm(f"{self.name}_fault", fault)
        else:
            self._context.events.clear(f"{self.name}_fault")

    def _age(self, then: float, limit_s: float, real_limit_s: float) -> float:
        """As a fraction of the longer limit, since a fast clock does not make the links any faster."""
        clock = self._context.clock
        return (clock.monotonic() - then) / max(limit_s, real_limit_s * clock.speed)
