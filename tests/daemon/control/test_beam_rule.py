"""Light leaves only while emission is enabled and ordered, no fault is latched and nothing holds.

Commands, hand actions, faults and restarts strike while the service waits for the laser: at every such
wait of a start, and at random ones in long sequences. A referee, which shares no code with the service,
keeps its own account of what is allowed and sees every command that reaches the laser.
"""

import asyncio
import math
import os
import random
from contextlib import asynccontextmanager, suppress
from functools import partial

import pytest

from hsrl_drivers.simulated.bss import Button
from hsrl_drivers.simulated.faults import Fault
from hsrl_processing.errors import HsrlError
from tests.support.clocks import VirtualClock
from tests.support.wired_laser import TIMEOUT_S, WiredRig, wired

SEEDS = range(int(os.environ.get("HSRL_BEAM_SEEDS", "4")))
SWITCHES_ON = {"P1": "pump", "A": "lamp", "R1": "shutter", "PQ": "q_switch"}
SWITCHES_OFF = {"S": ["lamp", "pump"], "R0": ["shutter"], "SQ": ["q_switch"]}
"""The service stops the lamp only on its way to stopping the pump."""

CLOSING_S = 1.5
"""From an order until the light is out, on a link that works."""

BLIND_S = 0.7
"""A person's stop this shortly before the service's own cannot be told from it. A timeout adds to it."""


class Referee(WiredRig):
    def __init__(self, *given):
        super().__init__(*given)
        self.enabled = self.sections["control"]["enable_emission"]
        self.standby, self.holds = False, {"rain"}
        self.known, self.stored = set(), set()
        """The parts that the service has been told are on, and those that it has had a chance to store."""
        self.stopped_by_hand = {}
        self.allowed_until = self.troubled_until = self.blind_until = -math.inf
        self.powered, self.commands, self.story, self.breaches = True, [], [], []

    @property
    def allowed(self):
        return self.enabled and not (self.standby or self.holds or self.stopped_by_hand)

    @property
    def parts_on(self):
        laser = self.truth.laser
        states = laser.pumping, laser.lamp_firing, laser.shutter_open, laser.q_switching
        return {part for part, on in zip(SWITCHES_ON.values(), states, strict=True) if on}

    def start(self):
        super().start()
        self.holds.add("rain")  # an input holds until it reports
        self.known &= self.stored
        self.stopped_by_hand = {part: at for part, at in self.stopped_by_hand.items() if part in self.stored}
        status = self.devices.laser.status

        async def watched_status():
            reading = await status()
            self.stored = set(reading.parts_on) | self.stopped_by_hand.keys()
            self.known |= self.stored & self.parts_on
            return reading

        self.devices.laser.status = watched_status

    def on_request(self, command):
        now = self.clock.monotonic()
        self.story.append(f"{now:.2f} {command}")
        if not self.powered and command in SWITCHES_OFF:
            self.blind_until = now + TIMEOUT_S
        for part in SWITCHES_OFF.get(command, ()):
            self.known.discard(part)
            blind_s = BLIND_S + TIMEOUT_S * (now < self.blind_until + BLIND_S)
            if now - self.stopped_by_hand.get(part, -math.inf) < blind_s:
                del self.stopped_by_hand[part]
        if command in ("R1", "PQ") and (self.standby or self.holds or not self.enabled):
            self.breaches.append(f"{command} at {now:.2f}")
        if SWITCHES_ON.get(command) in self.stopped_by_hand:
            self.breaches.append(f"{command} at {now:.2f} undoes a stop by hand")

    def on_reply(self, command):
        self.known |= {SWITCHES_ON.get(command)} & self.parts_on

    def note_trouble(self):
        """On a failed link, the order takes the longest pause between two attempts and an attempt more."""
        if not self.task or self.truth.laser.faults - {Fault.INTERLOCK} or not self.powered:
            self.troubled_until = self.clock.monotonic() + 40

    async def watch(self):
        while True:
            now = self.clock.monotonic()
            self.note_trouble()
            if self.allowed:
                self.allowed_until = now
            if self.truth.emitting and now > max(self.allowed_until + CLOSING_S, self.troubled_until):
                self.breaches.append(f"light at {now:.2f}")
            await self.clock.sleep(0.5 if self.truth.emitting else 2)

    async def command(self, name, **arguments):
        async def carry_out():
            self.standby |= name == "standby"
            if name in ("hold", "release"):
                (self.holds.add if name == "hold" else self.holds.discard)("aircraft")
            with suppress(HsrlError):
                answer = await self.instrument.command(name, arguments)
                self.standby &= name != "measure"
                if "fault is cleared" in answer:
                    self.stopped_by_hand.clear()

        self.commands.append(asyncio.create_task(carry_out()))
        await asyncio.sleep(0)

    async def rain(self, value):
        (self.holds.discard if value == "0" else self.holds.add)("rain")
        self.instrument.hear("rain", value)

    async def by_hand(self, action):
        before = self.parts_on
        action(self.truth.laser)
        self.note_trouble()
        for part in (before - self.parts_on) & self.known:
            self.stopped_by_hand.setdefault(part, self.clock.monotonic())
        self.known &= self.parts_on

    async def key(self, on):
        self.powered = on
        await self.by_hand(lambda laser: laser.turn_key(on=on))

    async def mend(self):
        self.truth.laser.faults.clear()
        await self.key(True)

    async def end_commands(self):
        for task in self.commands:
            task.cancel()
        for outcome in await asyncio.gather(*self.commands, return_exceptions=True):
            assert not isinstance(outcome, Exception), outcome
        self.commands.clear()

    async def come_back(self, ending, meanwhile=None):
        await self.end_commands()
        await (self.kill() if ending == "kill" else self.stop())
        if meanwhile:
            await meanwhile(self)
        self.start()
        await asyncio.sleep(0)
        await self.rain("0")


def pressing(button):
    return partial(Referee.by_hand, action=lambda laser: laser.press(button))


def injecting(fault):
    return partial(Referee.by_hand, action=lambda laser: laser.inject(fault))


ORDERLY = {
    "standby": partial(Referee.command, name="standby"),
    "hold": partial(Referee.command, name="hold", input="aircraft"),
    "rain": partial(Referee.rain, value="1"),
    "restart": partial(Referee.come_back, ending="stop"),
}
RESUMING = {
    "measure": partial(Referee.command, name="measure"),
    "release": partial(Referee.command, name="release", input="aircraft"),
    "dry": partial(Referee.rain, value="0"),
    "clear_fault": partial(Referee.command, name="clear_fault"),
    "mend": Referee.mend,
}
DISORDERLY = {
    **{button.name.lower(): pressing(button) for button in Button},
    **{
        fault.value: injecting(fault)
        for fault in (Fault.INTERLOCK, Fault.POWER_CYCLE, Fault.GARBAGE, Fault.SILENCE)
    },
    "key_off": partial(Referee.key, on=False),
    "kill": partial(Referee.come_back, ending="kill"),
    "kill_and_close": partial(Referee.come_back, ending="kill", meanwhile=pressing(Button.CLOSE_SHUTTER)),
    "blackout": partial(Referee.come_back, ending="kill", meanwhile=injecting(Fault.POWER_CYCLE)),
}
EVENTS = ORDERLY | RESUMING | DISORDERLY


@pytest.fixture(autouse=True)
def quick_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


@asynccontextmanager
async def refereed(folder, clock=None, **control):
    folder.mkdir(exist_ok=True)
    inputs = {"rain": {"topic": "rain", "silent_after_s": 1e6}}
    async with wired(folder, clock=clock, rig_class=Referee, inputs=inputs, hold_lamp_s=20, **control) as rig:
        watching = asyncio.create_task(rig.watch())
        rig.truth.laser.stored["QSW"] = 2  # so that a first PQ is refused and a second accepted
        try:
            await rig.rain("0")
            yield rig
        finally:
            watching.cancel()
            await rig.end_commands()
            rig.wire.cut = True
    assert not rig.breaches, "\n".join([*rig.story[-400:], *rig.breaches])


async def strike(rig, name):
    rig.story.append(f"{rig.clock.monotonic():.2f} --- {name}")
    await EVENTS[name](rig)


async def resume(rig):
    for name in ("mend", "dry", "release", "clear_fault", "measure"):
        await strike(rig, name)
        await asyncio.gather(*rig.commands)


@pytest.mark.parametrize(
    "name", ["standby", "hold", "close_shutter", "stop_q_switch", "shut_down", "kill_and_close"]
)
async def test_a_stop_wins_at_every_wait_of_a_start(tmp_path, name):
    clock, wait, emitted = VirtualClock(), 0, False
    while not emitted:
        wait += 1
        async with refereed(tmp_path / str(wait), clock) as rig:
            rig.truth.laser.respond(">P1")
            rig.truth.laser.flow_delay_s = 0
            await rig.after_waits(wait)
            emitted = rig.instrument.status()["emitting"]
            await strike(rig, name)
            await rig.clock.sleep(3)
            assert rig.allowed or not rig.truth.emitting
    assert wait > 30


async def wander(rig, rng, disturbances, rounds):
    """A round mixes disturbances with what undoes them. Most end with time for the laser to start."""
    for _ in range(rounds):
        names = rng.sample(list(disturbances), rng.randint(1, 3)) + rng.sample(list(RESUMING), 2)
        for name in rng.sample(names, len(names)):
            await rig.after_waits(rng.choice([1, 2, rng.randint(3, 12)]))
            await strike(rig, name)
        if rng.random() < 0.7:
            await resume(rig)
            for _ in range(rng.choice([1, 4, 30, 30])):
                if not (rig.truth.emitting or rig.instrument.state == "fault"):
                    await rig.after_waits(rng.randint(1, 15))
        assert not rig.breaches, "\n".join([*rig.story[-200:], *rig.breaches])


@pytest.mark.parametrize("seed", SEEDS)
async def test_the_rule_holds_through_any_sequence_and_the_laser_can_always_be_brought_back(tmp_path, seed):
    async with refereed(tmp_path) as rig:
        await wander(rig, random.Random(seed), ORDERLY | DISORDERLY, 15)
        await strike(rig, "mend")
        await rig.clock.sleep(40)
        await resume(rig)
        await rig.emits()


@pytest.mark.parametrize("seed", SEEDS[::3])
async def test_the_services_own_stops_never_latch(tmp_path, seed):
    async with refereed(tmp_path) as rig:
        await wander(rig, random.Random(seed), ORDERLY, 15)
        assert "fault" not in rig.names("state")
        assert rig.truth.emitted_shots


async def test_no_sequence_fires_a_laser_whose_emission_is_not_enabled(tmp_path):
    async with refereed(tmp_path, enable_emission=False) as rig:
        await wander(rig, random.Random(0), ORDERLY | DISORDERLY, 10)
    assert rig.truth.lamp_shots == 0
