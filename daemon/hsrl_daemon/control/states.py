"""The state machine. Each state is a coroutine that returns the next, unless an order or a hold ends it."""

import asyncio
import logging
import math
from collections import deque
from enum import StrEnum, auto

from hsrl_daemon.control.alignment import Alignment
from hsrl_daemon.control.holds import Hold
from hsrl_daemon.control.laser import LaserMode
from hsrl_daemon.control.orders import StoredOrders
from hsrl_daemon.control.seeder import SETTLED_GHZ
from hsrl_daemon.control.session import Calibrations, Session
from hsrl_daemon.control.settings import DIGITIZER, OPERATOR, Control
from hsrl_daemon.control.supervisor import DeviceSupervisor
from hsrl_daemon.control.supervisors import Supervisors, present
from hsrl_drivers.device import DeviceError
from hsrl_processing.errors import HsrlError
from hsrl_processing.profile import Condition

log = logging.getLogger("hsrl")

_RETRY_S = 2.0
_SEARCH_AGAIN_S = 60.0
_SCHEDULE_POLL_S = 10.0


class State(StrEnum):
    WARM_UP = auto()
    LINE_SEARCH = auto()
    LOCK = auto()
    MEASURING = auto()
    CALIBRATING = auto()
    HELD = auto()
    STANDBY = auto()
    FAULT = auto()


STOPPED = frozenset({State.STANDBY, State.FAULT})
FIRING = frozenset({State.LINE_SEARCH, State.LOCK, State.MEASURING, State.CALIBRATING})

_CONDITION_OF_STATE = {
    State.LINE_SEARCH: Condition.UNLOCKED,
    State.LOCK: Condition.UNLOCKED,
    State.MEASURING: Condition.NORMAL,
    State.CALIBRATING: Condition.CALIBRATION,
}


class StateMachine:
    def __init__(
        self,
        supervisors: Supervisors,
        settings: Control,
        orders: StoredOrders,
        calibrations: Calibrations | None,
        alignment: Alignment,
    ) -> None:
        self.state = State.WARM_UP
        self.reason = ""
        self.procedure = ""
        self.session: Session | None = None
        self.holds: dict[str, Hold] = {}
        self._supervisors = supervisors
        self._settings = settings
        self._orders = orders
        self._calibrations = calibrations
        self._alignment = alignment
        self._clock, self._events = supervisors.context.clock, supervisors.context.events
        self._changes = supervisors.context.changes
        self._history = deque([(-math.inf, Condition.NOT_MEASURING)], maxlen=256)
        self._held_since = self._started = self._clock.monotonic()
        self._step: asyncio.Task[None] | None = None

    @property
    def why_held(self) -> str:
        return "; ".join(f"{name}: {hold.reason}" for name, hold in self.holds.items())

    def condition_during(self, began: float, ended: float) -> Condition:
        """All that the states and the holds say of a span of time."""
        during = Condition.NORMAL
        for since, condition in reversed(self._history):
            if since < ended:
                during |= condition
            if since <= began:
                return during
        return during | Condition.NOT_MEASURING

    def follow(self, holds: dict[str, Hold]) -> None:
        """Take the holds that are now in force."""
        before, self.holds = self.holds, holds
        if holds and not before:
            self._held_since = self._clock.monotonic()
        if holds.keys() != before.keys():
            awaits_operator = self.state is State.CALIBRATING and OPERATOR in holds
            if holds and not (self.state in STOPPED or awaits_operator):
                self.interrupt(State.HELD, self.why_held)
            elif not holds and self.state is State.HELD:
                self.interrupt(State.WARM_UP, f"no longer held by {', '.join(before)}")
            self._changes.announce()
        self._set_outputs()

    def interrupt(self, state: State, reason: str) -> None:
        self._enter(state, reason)
        if self._step:
            self._step.cancel()
            self._step = None

    async def run(self) -> None:
        while True:
            async with asyncio.TaskGroup() as group:
                self._step = group.create_task(self._take_step())

    def _enter(self, state: State, reason: str) -> None:
        if self.holds and state not in STOPPED:
            state, reason = State.HELD, self.why_held
        if self.state in STOPPED:
            self._started = self._clock.monotonic()
        self.state, self.reason = state, reason
        if state in STOPPED:
            self._alignment.end()
        self._set_outputs()
        if state in STOPPED or state is State.HELD:
            self._events.clear("unlocked")
            self._events.clear("line_not_found")
        self._events.note("state", state, reason)
        self._changes.announce()

    def _set_outputs(self) -> None:
        """The only place that decides whether light may leave. None leaves a device as it is."""
        supervisors, stopped = self._supervisors, self.state in STOPPED
        mode: LaserMode | None
        if stopped or (self.holds and not self._keeps_lamp_on()):
            mode, pmts_raised = LaserMode.OFF, False
        elif self.holds:
            mode, pmts_raised = LaserMode.DARK, None
        elif self.state not in FIRING:
            mode, pmts_raised = None, None
        elif self.state is State.CALIBRATING and self.session and not self.session.shutter_open:
            mode, pmts_raised = LaserMode.DARK, True
        else:
            mode, pmts_raised = LaserMode.ON, True
        if supervisors.laser:
            supervisors.laser.starts_by_itself = not stopped
            supervisors.laser.want(mode)
        if supervisors.pmts:
            supervisors.pmts.want(raised=pmts_raised)
        if supervisors.seeder:
            supervisors.seeder.allow_start(not stopped)
        if (condition := self._condition()) != self._history[-1][1]:
            self._history.append((self._clock.monotonic(), condition))

    def _keeps_lamp_on(self) -> bool:
        """A hold never starts the lamp."""
        laser = self._supervisors.laser
        return (
            all(hold.may_be_brief for hold in self.holds.values())
            and self._clock.monotonic() - self._held_since < self._settings.hold_lamp_s
            and (not laser or (laser.lamp_firing and laser.wanted is not LaserMode.OFF))
        )

    def _condition(self) -> Condition:
        """A dead digitizer is a failure, and must not pass for a hold in the products."""
        condition = _CONDITION_OF_STATE.get(self.state, Condition.NOT_MEASURING)
        if self.holds:
            condition |= Condition.NOT_MEASURING
        if self.holds.keys() - {DIGITIZER} and self.state not in STOPPED:
            condition |= Condition.HELD
        return condition

    async def _take_step(self) -> None:
        steps = {
            State.WARM_UP: self._warm_up,
            State.LINE_SEARCH: self._line_search,
            State.LOCK: self._lock,
            State.MEASURING: self._measuring,
            State.CALIBRATING: self._calibrating,
        }
        if self.state not in steps:
            await asyncio.Future()
        try:
            state, reason = await steps[self.state]()
        except DeviceError as error:
            state, reason = self._lose_lock(str(error))
            for supervisor in self._supervisors.linked:
                supervisor.wake()
        if self._step is asyncio.current_task():  # or else it was interrupted, and has no say
            if state is not self.state:
                self._enter(state, reason)
            else:
                self.reason = reason
                await self._clock.sleep(_RETRY_S)

    async def _warm_up(self) -> tuple[State, str]:
        deadline = self._started + self._settings.warm_up_limit_s  # a hold does not begin the wait anew
        warming = present(self._supervisors.cell, self._supervisors.seeder)
        await self._changes.until(lambda: _all_ready(warming) or self._clock.monotonic() > deadline)
        return self._towards_line("warm" if _all_ready(warming) else "not warm in time, but starting anyway")

    async def _line_search(self) -> tuple[State, str]:
        assert self._supervisors.lock
        await self._until_lock_can_see()
        if found := await self._supervisors.lock.search():
            self._events.clear("line_not_found")
            return State.LOCK, found
        self._events.alarm("line_not_found", "no sweep inside the seeder's limits shows line 1109")
        await self._clock.sleep(_SEARCH_AGAIN_S)
        return State.LINE_SEARCH, "line 1109 was not found; searching again"

    async def _lock(self) -> tuple[State, str]:
        supervisors = self._supervisors
        await self._until_lock_can_see()
        if supervisors.lock and not await supervisors.lock.capture():
            return State.LINE_SEARCH, "the line is not where it was"
        if supervisors.seeder and not supervisors.lock:
            await supervisors.seeder.settle(supervisors.seeder.home_c, SETTLED_GHZ)
        self._events.clear("unlocked")
        return State.MEASURING, "locked to line 1109" if supervisors.lock else "the seeder is at its setpoint"

    async def _measuring(self) -> tuple[State, str]:
        async with asyncio.TaskGroup() as group:
            schedule = group.create_task(self._follow_schedule())
            try:
                cause = await (
                    self._supervisors.lock.track() if self._supervisors.lock else asyncio.Future[str]()
                )
            except DeviceError as error:
                cause = str(error)
            schedule.cancel()
        return self._lose_lock(cause)

    async def _follow_schedule(self) -> None:
        """The first check comes before any profile can be good, in case the rotator was left turned."""
        profile_checks = [supervisor for supervisor, _ in self._supervisors.profile_checks]
        while self._calibrations:
            await self._changes.until(lambda: _all_ready(profile_checks))
            if not self._alignment.busy and (due := self._calibrations.due()):
                self.procedure = due
                self.interrupt(State.CALIBRATING, f"{due}, on schedule")
            await self._clock.sleep(_SCHEDULE_POLL_S)

    async def _calibrating(self) -> tuple[State, str]:
        assert self._calibrations
        procedure = self.procedure
        self.session = session = Session(self._supervisors, self._settings, self._orders)
        try:
            self._events.note("calibration", procedure, await self._calibrations.run(procedure, session))
            self._events.clear("calibration_failed")
        except Exception as error:  # a calibration is never worth the measurement
            if not isinstance(error, HsrlError | DeviceError | OSError):
                log.exception("calibration %s", procedure)
            self._events.clear("calibration_failed")
            self._events.alarm("calibration_failed", f"{procedure}: {error}", "warning")
            await self._clock.sleep(_RETRY_S)
        finally:
            self.session = None
            await session.release_lock()
        return self._towards_line(f"{procedure} is over")

    def _towards_line(self, reason: str) -> tuple[State, str]:
        supervisors = self._supervisors
        if supervisors.lock and not supervisors.lock.knows_line:
            return State.LINE_SEARCH, reason
        return State.LOCK if supervisors.seeder else State.MEASURING, reason

    def _lose_lock(self, cause: str) -> tuple[State, str]:
        """The laser goes on firing, so that the elastic channels still give data."""
        self._events.alarm("unlocked", cause, "warning")
        return self._towards_line(cause)

    async def _until_lock_can_see(self) -> None:
        needed, lock = present(self._supervisors.seeder, self._supervisors.laser), self._supervisors.lock
        await self._changes.until(lambda: _all_ready(needed) and (not lock or lock.health == "ok"))


def _all_ready(supervisors: list[DeviceSupervisor]) -> bool:
    return all(supervisor.ready for supervisor in supervisors)
