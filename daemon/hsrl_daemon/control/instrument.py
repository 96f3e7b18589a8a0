"""The instrument as the service sees it: it runs, takes commands, and says what each profile is worth."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from hsrl_daemon.control.alignment import Alignment
from hsrl_daemon.control.emission import EmissionWatch
from hsrl_daemon.control.holds import Holds
from hsrl_daemon.control.laser import LaserMode
from hsrl_daemon.control.orders import OrderFile, StoredOrders
from hsrl_daemon.control.safe_stop import make_safe
from hsrl_daemon.control.session import Calibrations
from hsrl_daemon.control.settings import OPERATOR, Control, check_hold_name
from hsrl_daemon.control.states import FIRING, STOPPED, State, StateMachine
from hsrl_daemon.control.supervisor import Changes, Context
from hsrl_daemon.control.supervisors import Supervisors, present
from hsrl_daemon.devices import Devices
from hsrl_daemon.events import Events, Flat
from hsrl_daemon.logbook import LineSearch
from hsrl_drivers.clock import Clock
from hsrl_processing.errors import HsrlError
from hsrl_processing.profile import Block, Condition, Profile
from hsrl_processing.settings.instrument import Site

_COMMAND_LIMIT_S = 15.0
"""Real seconds for the devices to confirm a command."""

_REVIEW_S, _REVIEW_REAL_S = 1.0, 0.02
"""How often the holds and the files of inputs and orders are checked. The second limits a fast clock."""

_MOST_ORDERED_HOLDS = 32
"""So many fit into the stored orders."""

REPORTS = ("hold", "release")
"""Commands that a sensor may repeat every few seconds. They are logged only if they change something."""

_SAVE_AGAIN_S = 60.0
_HANDS_CLEAR = "a calibration ended while it waited for you; continue once nobody is near the beam"
_EMISSION_DISABLED = "the site file does not set control.enable_emission"


class HasControl(Protocol):
    @property
    def control(self) -> Control: ...

    @property
    def site(self) -> Site: ...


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
        self._clock = clock
        self._calibrations = calibrations
        self._changes = Changes()
        self._orders = StoredOrders(state_dir, events)
        self._watch = EmissionWatch(state_dir)
        context = Context(clock, events, self._changes, self._latch_fault, self._review)
        self._supervisors = Supervisors(devices, self._settings, context, self._watch)
        self._alignment = Alignment(
            devices.digitizer, self._supervisors.pmts, context, lambda: self.state in FIRING
        )
        self._machine = StateMachine(
            self._supervisors, self._settings, self._orders, calibrations, self._alignment
        )
        frame_s = devices.digitizer.frame_seconds if devices.digitizer else 0.0
        self._holds = Holds(self._settings, config.site, clock, events, frame_s)
        self._forbidden = bool(devices.laser or devices.seeder) and not self._settings.enable_emission
        self._running = self._stopped_from_outside = False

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
            self._review()
            interval_s = max(_REVIEW_S, _REVIEW_REAL_S * self._clock.speed)
            async with asyncio.TaskGroup() as group:
                for supervisor in self._supervisors.every:
                    group.create_task(supervisor.run())
                for each in self._holds.inputs.values():
                    if each.settings.file:
                        group.create_task(each.follow_file(each.settings.file, interval_s, self._review))
                group.create_task(self._keep_reviewing(interval_s))
                group.create_task(self._keep_orders_saved())
                group.create_task(self._alignment.run())
                await self._machine.run()
        finally:
            self._running = False
            await _uninterrupted(self._shut_down())

    async def condition(self, began: float, ended: float) -> Condition:
        """What was amiss at any moment of a frame that has just ended. Unknown counts as amiss.

        The devices are asked once more first: a mode hop may have come since they were last read.
        """
        if self._alignment.spoilt(began):  # useless for science already, and too frequent to ask the devices
            return self._machine.condition_during(began, ended) | Condition.CALIBRATION
        profile_checks = self._supervisors.profile_checks
        answers = await asyncio.gather(
            *(supervisor.confirm(began, ended, self._settings.confirm_s) for supervisor, _ in profile_checks)
        )
        if not self._running:  # nobody has looked at the cell or the lock, so nothing is said of them
            return Condition.NOT_MEASURING
        condition = self._machine.condition_during(began, ended)
        if Condition.HELD in condition:  # without light, a lost lock is no news
            return condition & ~Condition.UNLOCKED
        for (_, flag), confirmed in zip(profile_checks, answers, strict=True):
            if not confirmed:
                condition |= flag
        return condition

    def explained(self, block: Block) -> Block:
        """A block without one usable profile gets the reason: a stopped laser triggers none that say it."""
        if not all(Condition.NOT_MEASURING in profile.condition for profile in block.profiles):
            return block
        began = self._clock.monotonic() + (block.start - self._clock.now()).total_seconds()
        during = self._machine.condition_during(began, began + block.seconds)
        return replace(block, condition=during & (Condition.NOT_MEASURING | Condition.HELD))

    def digitizer_link(self, *, connected: bool) -> None:
        """The acquisition loop reports here, so that the laser does not fire for a dead digitizer."""
        self._holds.digitizer.link(connected=connected)

    @property
    def input_topics(self) -> set[str]:
        return {each.topic for each in self._settings.inputs.values() if each.topic}

    def hear(self, topic: str, text: str) -> None:
        """A live MQTT message on one of `input_topics`."""
        for each in self._holds.inputs.values():
            if each.settings.topic == topic:
                each.hear(text)
        self._review()

    def offer(self, profile: Profile) -> None:
        """Every profile comes by here, for a calibration that waits for it or that it no longer fits."""
        self._holds.digitizer.profile_arrived()
        if self._machine.session:
            self._machine.session.offer(profile)
        elif self._calibrations and not profile.condition:
            if cause := self._calibrations.outdated(profile):
                self._events.alarm("calibration_outdated", cause, "warning")
            else:
                self._events.clear("calibration_outdated")

    def listen_to_line_searches(self, listener: Callable[[LineSearch], None]) -> None:
        if self._supervisors.lock:
            self._supervisors.lock.on_search = listener

    def status(self) -> Flat:
        supervisors = self._supervisors
        return {
            "state": self.state.value,
            "state_detail": self._detail(),
            "holds": ",".join(self._machine.holds),
            "operator_request": self._operator_request(),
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
        ordered = self._orders.now.holds
        try:
            outcome = await self._carry_out(name, arguments)
        except HsrlError as error:
            self._events.note("command", name, f"refused: {error}")
            raise
        if name not in REPORTS or self._orders.now.holds != ordered:
            self._events.note("command", name, outcome)
        return outcome

    async def _carry_out(self, name: str, arguments: Mapping[str, object]) -> str:
        if not self._running:
            raise HsrlError("the instrument is not running")
        self._review()
        if name == "calibrate":
            return self._calibrate(_only_argument(name, "procedure", arguments))
        if name == "hold":
            return await self._hold(_only_argument(name, "input", arguments))
        if name == "release":
            return self._release(_only_argument(name, "input", arguments))
        if name == "adjust":
            self._require_beam_for_alignment()
            return await self._alignment.adjust(arguments)
        plain = {
            "standby": self._standby,
            "measure": self._measure,
            "clear_fault": self._clear_fault,
            "align": self._align,
        }
        if name not in plain:
            raise HsrlError(
                f"unknown command; expected {', '.join(plain)}, adjust, calibrate, hold or release"
            )
        if arguments:
            raise HsrlError(f"{name} takes no arguments")
        return await plain[name]()

    async def _standby(self) -> str:
        self._give_orders("on command", standby=True)
        laser, pmts = self._supervisors.laser, self._supervisors.pmts
        outputs = present(laser, pmts)
        await self._changes.until(
            lambda: self.state not in STOPPED or all(supervisor.ready for supervisor in outputs),
            _COMMAND_LIMIT_S,
        )
        if self.state not in STOPPED:
            raise HsrlError("a later command has ended the standby")
        if unconfirmed := [supervisor.waiting_for for supervisor in outputs if not supervisor.ready]:
            raise HsrlError(f"standby is ordered, but NOT confirmed; waiting for {'; '.join(unconfirmed)}")
        stopped = "the laser is stopped" if laser else "the laser is not ours to stop"
        return f"in standby: {stopped}" + (", and the PMT voltages are down" if pmts else "")

    async def _align(self) -> str:
        self._require_beam_for_alignment()
        return self._alignment.start()

    def _require_beam_for_alignment(self) -> None:
        """Aligning never turns the beam on."""
        if self.state not in FIRING or self.state is State.CALIBRATING:
            raise HsrlError(
                f"aligning needs the beam on and no calibration running; the state is {self.state}"
            )

    async def _measure(self) -> str:
        if self._alignment.active:
            self._alignment.end()
            if self.state in FIRING:
                return "the alignment has ended, and the site file's settings return"
        if fault := self._orders.now.fault:
            raise HsrlError(f"a fault is latched ({fault}); clear it first")
        if self._forbidden:
            raise HsrlError(_EMISSION_DISABLED)
        if self.state not in (State.STANDBY, State.CALIBRATING, State.HELD):
            return f"nothing to do: the state is {self.state}"
        _withdraw(self._orders.standby_file)
        self._orders.release(OPERATOR)
        self._holds.digitizer.try_again()
        self._give_orders("on command", standby=False)
        self._review()
        return f"still held by {self._machine.why_held}" if self._machine.holds else "on the way to measuring"

    async def _hold(self, name: str) -> str:
        try:
            check_hold_name(name)
        except ValueError as error:
            raise HsrlError(str(error)) from None
        if len(self._orders.now.holds.keys() | {name}) > _MOST_ORDERED_HOLDS:
            raise HsrlError(f"{_MOST_ORDERED_HOLDS} holds are in force already; release some first")
        self._orders.hold(name, "held on command")
        self._report(name, objection="held on command")
        if not (laser := self._supervisors.laser):
            return f"held by {name}, but the laser is not ours to stop"
        await self._changes.until(
            lambda: laser.shutter_closed or name not in self._machine.holds, _COMMAND_LIMIT_S
        )
        if name not in self._machine.holds:
            raise HsrlError("a later command has released the hold")
        if not laser.shutter_closed:
            raise HsrlError(f"the hold is ordered, but NOT confirmed; waiting for {laser.waiting_for}")
        return f"held by {name}: the shutter is closed"

    def _release(self, name: str) -> str:
        """It undoes `hold`. It never overrides a sensor, the hours, the sun or the operator."""
        if name == OPERATOR or not (name in self._orders.now.holds or name in self._holds.inputs):
            held = [other for other in self._orders.now.holds if other != OPERATOR]
            raise HsrlError(f"{name} is not held on command; these are: {', '.join(held) or 'none'}")
        self._orders.release(name)
        self._report(name, objection="")
        return f"still held by {self._machine.why_held}" if self._machine.holds else f"{name} is released"

    def _report(self, name: str, *, objection: str) -> None:
        """For an input that has neither a file nor a topic, the commands are its reports."""
        if (each := self._holds.inputs.get(name)) and not (each.settings.file or each.settings.topic):
            each.report(objection=objection)
        self._review()

    async def _clear_fault(self) -> str:
        if not self._orders.now.fault:
            return "no fault is latched"
        for supervisor in present(self._supervisors.laser, self._supervisors.seeder):
            tripped = self._orders.now.fault.startswith(supervisor.name)
            if not tripped and supervisor.health == "offline":
                continue
            if not await supervisor.read_again(_COMMAND_LIMIT_S) and tripped:
                raise HsrlError(f"the {supervisor.name} does not answer, so its interlock cannot be checked")
            if supervisor.interlock:
                raise HsrlError(f"the cause is still there ({supervisor.name}: {supervisor.interlock})")
        _withdraw(self._orders.fault_file)
        self._give_orders("the fault was cleared", fault="")
        return f"the fault is cleared; the state is {self.state}"

    def _calibrate(self, procedure: str) -> str:
        if procedure == "continue":
            if not self._operator_request():
                raise HsrlError("no calibration is waiting for the operator")
            self._orders.release(OPERATOR)
            self._review()
            if self.state is State.CALIBRATING:
                return f"{self._machine.procedure} continues"
            return f"no calibration is running; the state is {self.state}"
        if not self._calibrations:
            raise HsrlError("this station has no calibration procedures")
        self._calibrations.check(procedure)
        if self.state is not State.MEASURING:
            raise HsrlError(f"a calibration starts from measuring, and the state is {self.state}")
        if self._alignment.busy:
            raise HsrlError("a calibration needs the site file's settings; end the alignment with `measure`")
        self._machine.procedure = procedure
        self._machine.interrupt(State.CALIBRATING, f"{procedure}, on command")
        return f"{procedure} has started"

    def _latch_fault(self, cause: str) -> None:
        if not self._orders.now.fault:
            self._give_orders(cause, fault=cause)

    def _give_orders(self, reason: str, **changes: object) -> None:
        """The only way into and out of standby and fault."""
        self._orders.change(**changes)
        if fault := self._orders.now.fault:
            self._events.alarm("interlock", fault)
            self._machine.interrupt(State.FAULT, fault)
        else:
            self._events.clear("interlock")
            state = State.STANDBY if self._orders.now.standby or self._forbidden else State.WARM_UP
            self._machine.interrupt(state, _EMISSION_DISABLED if self._forbidden else reason)

    def _review(self) -> None:
        """Obey what other processes have ordered, and the holds that are in force now."""
        if not self._running:
            return
        standby = self._orders.standby_file.read()
        if standby and not self._stopped_from_outside:
            self._watch.reload()  # the other process may have stopped the laser, and that is no fault
        self._stopped_from_outside = bool(standby)
        if standby and not self._orders.now.standby:
            self._give_orders(standby, standby=True)
        if fault := self._orders.fault_file.read():
            self._latch_fault(fault)
        laser = self._supervisors.laser
        emitting = bool(laser and laser.lamp_firing and laser.wanted is LaserMode.ON)
        self._machine.follow(self._holds.in_force(self._orders.now.holds, emitting=emitting))
        if self.state is State.HELD and OPERATOR in self._machine.holds:
            self._events.alarm(
                "operator_awaited", f"{_HANDS_CLEAR}: hsrl command calibrate continue", "warning"
            )
        else:
            self._events.clear("operator_awaited")

    async def _keep_reviewing(self, interval_s: float) -> None:
        while True:
            await self._clock.sleep(interval_s)
            self._review()

    async def _keep_orders_saved(self) -> None:
        while True:
            await self._clock.sleep(_SAVE_AGAIN_S)
            self._orders.save()

    def _operator_request(self) -> str:
        """Nobody is asked to touch the optics before the laser has confirmed that its shutter is closed."""
        laser, request = self._supervisors.laser, self._orders.now.holds.get(OPERATOR)
        if not request or (laser and not laser.shutter_closed):
            return ""
        return request if self.state is State.CALIBRATING else _HANDS_CLEAR

    def _detail(self) -> str:
        supervisors = self._supervisors
        if self.state is State.CALIBRATING and (request := self._operator_request()):
            return request
        if self.state is State.HELD and (not supervisors.laser or supervisors.laser.shutter_closed):
            return self._machine.why_held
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
        laser = self._supervisors.laser
        findings = await make_safe(self._devices, self._watch, laser.judge if laser else lambda _: None)
        if failures := [f"{finding.name}: {finding.message}" for finding in findings if not finding.ok]:
            self._events.alarm("unsafe_stop", f"not confirmed safe: {'; '.join(failures)}")
        elif done := "; ".join(finding.message for finding in findings):
            by_hand = f"{done}; the laser is run by hand, and may still be firing"
            self._events.note("state", "stopped", f"the instrument is safe: {done}" if laser else by_hand)
        own = (device for name, device in self._devices.present.items() if name != "digitizer")
        await asyncio.gather(*(device.close() for device in own), return_exceptions=True)


def _only_argument(command: str, key: str, arguments: Mapping[str, object]) -> str:
    if arguments.keys() != {key} or not isinstance(value := arguments[key], str):
        raise HsrlError(f"{command} takes one argument, {key}, which is a name")
    return value


def _withdraw(order: OrderFile) -> None:
    try:
        order.remove()
    except OSError as error:
        raise HsrlError(f"the stored order cannot be removed: {error}") from None


async def _uninterrupted(work: Coroutine[Any, Any, None]) -> None:
    """A second Ctrl-C or cancellation waits until the work is done."""
    task = asyncio.create_task(work)
    while not task.done():
        with suppress(asyncio.CancelledError):
            await asyncio.shield(task)
    task.result()
