"""Whether the laser may fire: the site file, the orders and the holds, kept current in the state machine."""

import asyncio

from hsrl_daemon.control.emission import EmissionWatch
from hsrl_daemon.control.holds import Holds
from hsrl_daemon.control.laser import LaserMode
from hsrl_daemon.control.orders import StoredOrders
from hsrl_daemon.control.settings import OPERATOR
from hsrl_daemon.control.states import State, StateMachine
from hsrl_daemon.control.supervisors import Supervisors

_REVIEW_S, _REVIEW_REAL_S = 1.0, 0.02
"""How often the holds and the files of inputs and orders are checked. The second limits a fast clock."""

_SAVE_AGAIN_S = 60.0
_HANDS_CLEAR = "a calibration ended while it waited for you; continue once nobody is near the beam"
EMISSION_DISABLED = "the site file does not set control.enable_emission"


class Permit:
    def __init__(
        self,
        machine: StateMachine,
        supervisors: Supervisors,
        orders: StoredOrders,
        holds: Holds,
        watch: EmissionWatch,
        *,
        enabled: bool,
    ) -> None:
        self.orders = orders
        self.holds = holds
        self.forbidden = bool(supervisors.laser or supervisors.seeder) and not enabled
        self.running = False
        self.latches = 0
        """How many faults this run has latched."""
        self._machine = machine
        self._laser = supervisors.laser
        self._watch = watch
        self._clock, self._events = supervisors.context.clock, supervisors.context.events
        self._stopped_from_outside = False

    def start(self) -> None:
        """Call this before any device is touched."""
        self.running = True
        if self.forbidden:
            self._events.alarm("emission_disabled", EMISSION_DISABLED, "warning")
        self.give_orders("the service has started")
        self.review()

    async def run(self) -> None:
        interval_s = max(_REVIEW_S, _REVIEW_REAL_S * self._clock.speed)
        async with asyncio.TaskGroup() as group:
            for each in self.holds.inputs.values():
                if each.settings.file:
                    group.create_task(each.follow_file(each.settings.file, interval_s, self.review))
            group.create_task(self._keep_reviewing(interval_s))
            group.create_task(self._keep_orders_saved())

    def latch_fault(self, cause: str) -> None:
        if not self.orders.now.fault:
            self.latches += 1
            self.give_orders(cause, fault=cause)

    def give_orders(self, reason: str, **changes: object) -> None:
        """The only way into and out of standby and fault."""
        self.orders.change(**changes)
        if fault := self.orders.now.fault:
            self._events.alarm("interlock", fault)
            self._machine.interrupt(State.FAULT, fault)
        else:
            self._events.clear("interlock")
            state = State.STANDBY if self.orders.now.standby or self.forbidden else State.WARM_UP
            self._machine.interrupt(state, EMISSION_DISABLED if self.forbidden else reason)

    def review(self) -> None:
        """Obey what other processes have ordered, and the holds that are in force now."""
        if not self.running:
            return
        standby = self.orders.standby_file.read()
        if standby and not self._stopped_from_outside:
            self._watch.reload()  # the other process may have stopped the laser, and that is no fault
        self._stopped_from_outside = bool(standby)
        if standby and not self.orders.now.standby:
            self.give_orders(standby, standby=True)
        if fault := self.orders.fault_file.read():
            self.latch_fault(fault)
        laser = self._laser
        emitting = bool(laser and laser.lamp_firing and laser.wanted in (LaserMode.ON, None))
        self._machine.follow(self.holds.in_force(self.orders.now.holds, emitting=emitting))
        if self._machine.state is State.HELD and OPERATOR in self._machine.holds:
            self._events.alarm(
                "operator_awaited", f"{_HANDS_CLEAR}: hsrl command calibrate continue", "warning"
            )
        else:
            self._events.clear("operator_awaited")

    async def _keep_reviewing(self, interval_s: float) -> None:
        while True:
            await self._clock.sleep(interval_s)
            self.review()

    async def _keep_orders_saved(self) -> None:
        while True:
            await self._clock.sleep(_SAVE_AGAIN_S)
            self.orders.save()

    def operator_request(self) -> str:
        """Nobody is asked to touch the optics before the laser has confirmed that its shutter is closed."""
        laser, request = self._laser, self.orders.now.holds.get(OPERATOR)
        if not request or (laser and not laser.shutter_closed):
            return ""
        return request if self._machine.state is State.CALIBRATING else _HANDS_CLEAR
