"""The instrument as the service sees it: it runs, takes commands, and says what each profile is worth."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from hsrl_daemon.control.actions import Actions
from hsrl_daemon.control.alignment import Alignment
from hsrl_daemon.control.emission import EmissionWatch
from hsrl_daemon.control.holds import Holds
from hsrl_daemon.control.orders import StoredOrders
from hsrl_daemon.control.permit import Permit
from hsrl_daemon.control.safe_stop import make_safe
from hsrl_daemon.control.session import Calibrations
from hsrl_daemon.control.settings import Control
from hsrl_daemon.control.states import FIRING, State, StateMachine
from hsrl_daemon.control.supervisor import Changes, Context
from hsrl_daemon.control.supervisors import Supervisors, present
from hsrl_daemon.devices import Devices
from hsrl_daemon.events import Events, Flat
from hsrl_daemon.logbook import LineSearch
from hsrl_drivers.clock import Clock
from hsrl_processing.profile import Block, Condition, Profile
from hsrl_processing.settings.instrument import Site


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
        orders = StoredOrders(state_dir, events)
        self._watch = EmissionWatch(state_dir)
        context = Context(
            clock,
            events,
            self._changes,
            lambda cause: self._permit.latch_fault(cause),
            lambda: self._permit.review(),
        )
        self._supervisors = Supervisors(devices, self._settings, context, self._watch)
        self._alignment = Alignment(
            devices.digitizer, self._supervisors.pmts, context, lambda: self.state in FIRING
        )
        self._machine = StateMachine(self._supervisors, self._settings, orders, calibrations, self._alignment)
        frame_s = devices.digitizer.frame_seconds if devices.digitizer else 0.0
        holds = Holds(self._settings, config.site, clock, events, frame_s)
        self._permit: Permit = Permit(
            self._machine,
            self._supervisors,
            orders,
            holds,
            self._watch,
            enabled=self._settings.enable_emission,
        )
        self._actions = Actions(self._permit, self._machine, self._supervisors, self._alignment, calibrations)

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
            self._permit.start()
            async with asyncio.TaskGroup() as group:
                for supervisor in self._supervisors.every:
                    group.create_task(supervisor.run())
                group.create_task(self._permit.run())
                group.create_task(self._alignment.run())
                await self._machine.run()
        finally:
            self._permit.running = False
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
        if not self._permit.running:  # nobody has looked at the cell or the lock, so nothing is said of them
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
        self._permit.holds.digitizer.link(connected=connected)

    def digitizer_delivered(self) -> None:
        """For a profile that comes too late to be offered."""
        self._permit.holds.digitizer.profile_arrived()

    @property
    def input_topics(self) -> set[str]:
        return {each.topic for each in self._settings.inputs.values() if each.topic}

    def hear(self, topic: str, text: str, *, retained: bool = False) -> None:
        """An MQTT message on one of `input_topics`. A retained one may be of any age, so it can only hold."""
        for each in self._permit.holds.inputs.values():
            if each.settings.topic == topic and not (retained and each.means_clear(text)):
                each.hear(text)
        self._permit.review()

    def offer(self, profile: Profile) -> None:
        """Every profile comes by here, for a calibration that waits for it or that it no longer fits."""
        self.digitizer_delivered()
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
            "operator_request": self._permit.operator_request(),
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
        return await self._actions.carry_out(name, arguments)

    def _detail(self) -> str:
        supervisors = self._supervisors
        if self.state is State.CALIBRATING and (request := self._permit.operator_request()):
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


async def _uninterrupted(work: Coroutine[Any, Any, None]) -> None:
    """A second Ctrl-C or cancellation waits until the work is done."""
    task = asyncio.create_task(work)
    while not task.done():
        with suppress(asyncio.CancelledError):
            await asyncio.shield(task)
    task.result()
