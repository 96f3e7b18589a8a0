"""The instrument as the service sees it: it runs, takes commands, and says what each profile is worth."""

import asyncio
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from hsrl_daemon.control.orders import load_orders, save_orders
from hsrl_daemon.control.safe_stop import make_safe
from hsrl_daemon.control.session import Calibrations
from hsrl_daemon.control.settings import Control
from hsrl_daemon.control.states import FIRING, STOPPED, State, StateMachine
from hsrl_daemon.control.supervisor import Changes, Context
from hsrl_daemon.control.supervisors import Supervisors, present
from hsrl_daemon.devices import Devices
from hsrl_daemon.events import Events, Flat
from hsrl_drivers.clock import Clock
from hsrl_processing.errors import HsrlError
from hsrl_processing.profile import Condition, Profile

_COMMAND_LIMIT_S = 15.0
"""Real seconds for the devices to confirm a command."""

_SAVE_AGAIN_S = 60.0
_EMISSION_DISABLED = "the site file does not set control.enable_emission"


class HasControl(Protocol):
    @property
    def control(self) -> Control: ...


class Instrument:
    def __init__(
        self,
        config: HasControl,
        devices: Devices,
        clock: Clock,
        events: Events,
        state_dir: Path,
        calibrations: Calibrations | None = None,
    ) -> None:
        self._settings = config.control
        self._devices = devices
        self._events = events
        self._state_dir = state_dir
        self._calibrations = calibrations
        self._changes = Changes()
        self._supervisors = Supervisors(
            devices, self._settings, Context(clock, events, self._changes, self._latch_fault)
        )
        self._machine = StateMachine(self._supervisors, self._settings, calibrations)
        self._orders = load_orders(state_dir)
        self._forbidden = bool(devices.laser or devices.seeder) and not self._settings.enable_emission
        self._running = self._saved = False

    @property
    def state(self) -> State:
        return self._machine.state

    @property
    def progressing(self) -> bool:
        """For a watchdog: no device's loop is stuck. One that keeps retrying a dead device is not."""
        return all(supervisor.progressing for supervisor in self._supervisors.every)

    async def run(self) -> None:
        """For ever. On every way out the shutter is closed, the laser stopped and the PMTs lowered."""
        try:
            self._running = True
            if self._forbidden:
                self._events.alarm("emission_disabled", _EMISSION_DISABLED, "warning")
            self._give_orders("the service has started")
            async with asyncio.TaskGroup() as group:
                for supervisor in self._supervisors.every:
                    group.create_task(supervisor.run())
                group.create_task(self._keep_orders_saved())
                await self._machine.run()
        finally:
            self._running = False
            await _uninterrupted(self._shut_down())

    async def condition(self, began: float, ended: float) -> Condition:
        """What was amiss at any moment of a frame that has just ended. Unknown counts as amiss.

        The devices are asked once more first: a mode hop may have come since they were last read.
        """
        profile_checks = self._supervisors.profile_checks
        answers = await asyncio.gather(
            *(supervisor.confirm(began, ended, self._settings.confirm_s) for supervisor, _ in profile_checks)
        )
        if not self._running:  # nobody has looked at the cell or the lock, so nothing is said of them
            return Condition.NOT_MEASURING
        condition = Condition.NORMAL
        for (_, flag), confirmed in zip(profile_checks, answers, strict=True):
            if not confirmed:
                condition |= flag
        states = self._machine.states_during(began, ended)
        if not states <= FIRING:
            condition |= Condition.NOT_MEASURING
        if states & {State.LINE_SEARCH, State.LOCK}:
            condition |= Condition.UNLOCKED
        if State.CALIBRATING in states:
            condition |= Condition.CALIBRATION
        return condition

    def offer(self, profile: Profile) -> None:
        """Every profile comes by here, for a calibration that waits for it or that it no longer fits."""
        if self._machine.session:
            self._machine.session.offer(profile)
        elif self._calibrations and not profile.condition:
            if cause := self._calibrations.outdated(profile):
                self._events.alarm("calibration_outdated", cause, "warning")
            else:
                self._events.clear("calibration_outdated")

    def status(self) -> Flat:
        supervisors = self._supervisors
        return {
            "state": self.state.value,
            "state_detail": self._detail(),
            **{f"{supervisor.name}_state": supervisor.health for supervisor in supervisors.linked},
            "locked": supervisors.lock_monitor.ready if supervisors.lock_monitor else None,
            "emitting": supervisors.laser.readings["emitting"] if supervisors.laser else None,
            "cell_at_temperature": supervisors.cell.ready if supervisors.cell else None,
        }

    def housekeeping(self) -> Flat:
        monitor = self._supervisors.lock_monitor
        readings: Flat = {"locked": monitor.ready if monitor else None}
        for supervisor in self._supervisors.linked:
            readings |= supervisor.readings
        return readings

    async def command(self, name: str, arguments: Mapping[str, object]) -> str:
        """Carry out an operator's command and say what came of it, or raise HsrlError."""
        try:
            outcome = await self._carry_out(name, arguments)
        except HsrlError as error:
            self._events.note("command", name, f"refused: {error}")
            raise
        self._events.note("command", name, outcome)
        return outcome

    async def _carry_out(self, name: str, arguments: Mapping[str, object]) -> str:
        if not self._running:
            raise HsrlError("the instrument is not running")
        if name == "calibrate":
            if arguments.keys() != {"procedure"} or not isinstance(procedure := arguments["procedure"], str):
                raise HsrlError("calibrate takes one argument, procedure, which is a name")
            return self._calibrate(procedure)
        plain = {"standby": self._standby, "measure": self._measure, "clear_fault": self._clear_fault}
        if name not in plain:
            raise HsrlError(f"unknown command; expected {', '.join(plain)} or calibrate")
        if arguments:
            raise HsrlError(f"{name} takes no arguments")
        return await plain[name]()

    async def _standby(self) -> str:
        self._give_orders("on command", standby=True)
        outputs = present(self._supervisors.laser, self._supervisors.pmts)
        await self._changes.until(
            lambda: self.state not in STOPPED or all(supervisor.ready for supervisor in outputs),
            _COMMAND_LIMIT_S,
        )
        if self.state not in STOPPED:
            raise HsrlError("a later command has ended the standby")
        if unconfirmed := [supervisor.waiting_for for supervisor in outputs if not supervisor.ready]:
            raise HsrlError(f"standby is ordered, but NOT confirmed; waiting for {'; '.join(unconfirmed)}")
        laser = "the laser is stopped" if self._supervisors.laser else "the laser is not ours to stop"
        return f"in standby: {laser}, and the PMT voltages are down"

    async def _measure(self) -> str:
        if self._orders.fault:
            raise HsrlError(f"a fault is latched ({self._orders.fault}); clear it first")
        if self._forbidden:
            raise HsrlError(_EMISSION_DISABLED)
        if self.state not in (State.STANDBY, State.CALIBRATING):
            return f"nothing to do: the state is {self.state}"
        self._give_orders("on command", standby=False)
        return "on the way to measuring"

    async def _clear_fault(self) -> str:
        if not self._orders.fault:
            return "no fault is latched"
        for supervisor in present(self._supervisors.laser, self._supervisors.seeder):
            tripped = self._orders.fault.startswith(supervisor.name)
            if not tripped and supervisor.health == "offline":
                continue
            if not await supervisor.read_again(_COMMAND_LIMIT_S) and tripped:
                raise HsrlError(f"the {supervisor.name} does not answer, so its interlock cannot be checked")
            if supervisor.interlock:
                raise HsrlError(f"the cause is still there ({supervisor.name}: {supervisor.interlock})")
        self._give_orders("the fault was cleared", fault="")
        return f"the fault is cleared; the state is {self.state}"

    def _calibrate(self, procedure: str) -> str:
        session = self._machine.session
        if procedure == "continue":
            if not (session and session.request):
                raise HsrlError("no calibration is waiting for the operator")
            session.proceed()
            return f"{self._machine.procedure} continues"
        if not self._calibrations:
            raise HsrlError("this station has no calibration procedures")
        self._calibrations.check(procedure)
        if self.state is not State.MEASURING:
            raise HsrlError(f"a calibration starts from measuring, and the state is {self.state}")
        self._machine.procedure = procedure
        self._machine.interrupt(State.CALIBRATING, f"{procedure}, on command")
        return f"{procedure} has started"

    def _latch_fault(self, cause: str) -> None:
        if not self._orders.fault:
            self._give_orders(cause, fault=cause)

    def _give_orders(self, reason: str, **changes: object) -> None:
        """The only way into and out of standby and fault."""
        self._orders = orders = self._orders.model_copy(update=changes)
        if orders.fault:
            self._events.alarm("interlock", orders.fault)
            self._machine.interrupt(State.FAULT, orders.fault)
        else:
            self._events.clear("interlock")
            state = State.STANDBY if orders.standby or self._forbidden else State.WARM_UP
            self._machine.interrupt(state, _EMISSION_DISABLED if self._forbidden else reason)
        self._save_orders()

    def _save_orders(self) -> None:
        try:
            save_orders(self._orders, self._state_dir)
            self._saved = True
        except OSError as error:
            self._saved = False
            if load_orders(self._state_dir) != self._orders:
                self._events.alarm("orders_not_saved", f"a restart would not know the last order: {error}")
                return
        self._events.clear("orders_not_saved")

    async def _keep_orders_saved(self) -> None:
        while True:
            await self._supervisors.context.clock.sleep(_SAVE_AGAIN_S)
            if not self._saved:
                self._save_orders()

    def _detail(self) -> str:
        supervisors, session = self._supervisors, self._machine.session
        if session and session.request:
            return session.request
        awaited = {
            State.WARM_UP: present(supervisors.cell, supervisors.seeder),
            State.FAULT: [],
        }.get(self.state, present(supervisors.laser, supervisors.seeder, supervisors.pmts))
        if supervisors.signal and supervisors.signal.health != "ok" and self.state in FIRING:
            awaited.append(supervisors.signal)
        waits = [supervisor.waiting_for for supervisor in awaited if not supervisor.ready]
        return f"waiting for {waits[0]}" if waits else self._machine.reason

    async def _shut_down(self) -> None:
        for supervisor in self._supervisors.every:
            supervisor.good.cut()
        self._changes.announce()
        if self._supervisors.laser:
            await self._supervisors.laser.read_before_stop()
        findings = await make_safe(self._devices)
        if failures := [f"{finding.name}: {finding.message}" for finding in findings if not finding.ok]:
            self._events.alarm("unsafe_stop", f"not confirmed safe: {'; '.join(failures)}")
        own = (device for name, device in self._devices.present.items() if name != "digitizer")
        await asyncio.gather(*(device.close() for device in own), return_exceptions=True)


async def _uninterrupted(work: Coroutine[Any, Any, None]) -> None:
    """A second Ctrl-C or cancellation waits until the work is done."""
    task = asyncio.create_task(work)
    while not task.done():
        with suppress(asyncio.CancelledError):
            await asyncio.shield(task)
    task.result()
