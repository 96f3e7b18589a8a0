"""What each operator command does."""

from collections.abc import Mapping

from hsrl_daemon.control.alignment import Alignment
from hsrl_daemon.control.orders import OrderFile
from hsrl_daemon.control.permit import EMISSION_DISABLED, Permit
from hsrl_daemon.control.session import Calibrations
from hsrl_daemon.control.settings import OPERATOR, check_hold_name
from hsrl_daemon.control.states import FIRING, STOPPED, State, StateMachine
from hsrl_daemon.control.supervisors import Supervisors, present
from hsrl_processing.errors import HsrlError

_COMMAND_LIMIT_S = 15.0
"""Real seconds for the devices to confirm a command."""

_MOST_ORDERED_HOLDS = 32
"""So many fit into the stored orders."""

REPORTS = ("hold", "release")
"""Commands that a sensor may repeat every few seconds. They are logged only if they change something."""


class Actions:
    def __init__(
        self,
        permit: Permit,
        machine: StateMachine,
        supervisors: Supervisors,
        alignment: Alignment,
        calibrations: Calibrations | None,
    ) -> None:
        self._permit = permit
        self._orders, self._holds = permit.orders, permit.holds
        self._machine = machine
        self._supervisors = supervisors
        self._alignment = alignment
        self._calibrations = calibrations
        self._events, self._changes = supervisors.context.events, supervisors.context.changes

    async def carry_out(self, name: str, arguments: Mapping[str, object]) -> str:
        """Says what came of the command, or raises HsrlError."""
        ordered = self._orders.now.holds
        try:
            outcome = await self._dispatch(name, arguments)
        except HsrlError as error:
            self._events.note("command", name, f"refused: {error}")
            raise
        if name not in REPORTS or self._orders.now.holds != ordered:
            self._events.note("command", name, outcome)
        return outcome

    async def _dispatch(self, name: str, arguments: Mapping[str, object]) -> str:
        if not self._permit.running:
            raise HsrlError("the instrument is not running")
        self._permit.review()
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
        self._permit.give_orders("on command", standby=True)
        laser, pmts = self._supervisors.laser, self._supervisors.pmts
        outputs = present(laser, pmts)
        await self._changes.until(
            lambda: self._machine.state not in STOPPED or all(supervisor.ready for supervisor in outputs),
            _COMMAND_LIMIT_S,
        )
        if self._machine.state not in STOPPED:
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
        if self._machine.state not in FIRING or self._machine.state is State.CALIBRATING:
            raise HsrlError(
                f"aligning needs the beam on and no calibration running; the state is {self._machine.state}"
            )

    async def _measure(self) -> str:
        if self._alignment.active:
            self._alignment.end()
            if self._machine.state in FIRING:
                return "the alignment has ended, and the site file's settings return"
        if fault := self._orders.now.fault:
            raise HsrlError(f"a fault is latched ({fault}); clear it first")
        if self._permit.forbidden:
            raise HsrlError(EMISSION_DISABLED)
        if self._machine.state not in (State.STANDBY, State.CALIBRATING, State.HELD):
            return f"nothing to do: the state is {self._machine.state}"
        _withdraw(self._orders.standby_file)
        self._orders.release(OPERATOR)
        self._holds.digitizer.try_again()
        self._permit.give_orders("on command", standby=False)
        self._permit.review()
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
        self._permit.review()

    async def _clear_fault(self) -> str:
        if not self._orders.now.fault:
            return "no fault is latched"
        latches = self._permit.latches
        for supervisor in present(self._supervisors.laser, self._supervisors.seeder):
            tripped = self._orders.now.fault.startswith(supervisor.name)
            if not tripped and supervisor.health == "offline":
                continue
            if not await supervisor.read_again(_COMMAND_LIMIT_S) and tripped:
                raise HsrlError(f"the {supervisor.name} does not answer, so its interlock cannot be checked")
            if supervisor.interlock:
                raise HsrlError(f"the cause is still there ({supervisor.name}: {supervisor.interlock})")
        if self._permit.latches != latches:
            raise HsrlError(f"a new fault has latched meanwhile ({self._orders.now.fault})")
        _withdraw(self._orders.fault_file)
        self._permit.give_orders("the fault was cleared", fault="")
        return f"the fault is cleared; the state is {self._machine.state}"

    def _calibrate(self, procedure: str) -> str:
        if procedure == "continue":
            if not self._permit.operator_request():
                raise HsrlError("no calibration is waiting for the operator")
            self._orders.release(OPERATOR)
            self._permit.review()
            if self._machine.state is State.CALIBRATING:
                return f"{self._machine.procedure} continues"
            return f"no calibration is running; the state is {self._machine.state}"
        if not self._calibrations:
            raise HsrlError("this station has no calibration procedures")
        self._calibrations.check(procedure)
        if self._machine.state is not State.MEASURING:
            raise HsrlError(f"a calibration starts from measuring, and the state is {self._machine.state}")
        if self._alignment.busy:
            raise HsrlError("a calibration needs the site file's settings; end the alignment with `measure`")
        self._machine.procedure = procedure
        self._machine.interrupt(State.CALIBRATING, f"{procedure}, on command")
        return f"{procedure} has started"


def _only_argument(command: str, key: str, arguments: Mapping[str, object]) -> str:
    if arguments.keys() != {key} or not isinstance(value := arguments[key], str):
        raise HsrlError(f"{command} takes one argument, {key}, which is a name")
    return value


def _withdraw(order: OrderFile) -> None:
    try:
        order.remove()
    except OSError as error:
        raise HsrlError(f"the stored order cannot be removed: {error}") from None
