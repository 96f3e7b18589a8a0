"""The recorders and the PMT supply behind the controller, and the light that reaches them."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hsrl_drivers.clock import Clock
from hsrl_drivers.simulated.licel.recorder import (
    ANALOG_MEMORIES,
    MEMORY_BINS,
    PHOTON_MEMORIES,
    Recorder,
    Sums,
)
from hsrl_drivers.simulated.lidar import Beam, Lidar
from hsrl_drivers.simulated.receiver import DETECTORS
from hsrl_drivers.simulated.transmitter import Transmitter

_BACKLOG_FRAMES, _BACKLOG_REAL_S = 30, 0.5
"""A host too slow to compute the frames loses the shots beyond either. So it catches up, and the other
emulators in its process still answer in time."""


class Group(NamedTuple):
    address: int
    words: int
    memory: str


@dataclass(frozen=True, slots=True)
class Delivery:
    """A frame as the ledger knows it."""

    ended: datetime
    digest: str
    link: int = 0
    """Counts the connections to the push port."""


@dataclass
class Push:
    shots: int
    groups: Sequence[Group]
    summed: int = 0
    lit: int = 0
    """How many of the `summed` shots sent light into the sky."""


def digest(sums: Iterable[NDArray[np.uint32]]) -> str:
    """Of a frame's datasets in the order BT0, BC0, BT1, ..., leaving out those that were not asked for."""
    return hashlib.blake2b(b"".join(dataset.tobytes() for dataset in sums), digest_size=8).hexdigest()


class Rack:
    """Evaluated lazily: `advance` catches up with the laser's triggers."""

    def __init__(self, clock: Clock, transmitter: Transmitter, lidar: Lidar, adc_bits: Sequence[int]) -> None:
        self.clock = clock
        self.transmitter = transmitter
        self.lidar = lidar
        self.dead_shots = 0
        """Lost between two pushed frames."""
        self._adc_bits = adc_bits
        self._rng = np.random.default_rng(lidar.seed)
        self._lamp, self._emitted = transmitter.lamp_shots, transmitter.emitted_shots
        self.power_up()

    def power_up(self) -> None:
        self.recorders = {n: Recorder(self.lidar.detectors[n], bits) for n, bits in enumerate(self._adc_bits)}
        self.voltages = dict.fromkeys(range(len(DETECTORS)), 0)
        self.push: Push | None = None
        self.booted = self.clock.monotonic()
        """When the millisecond counter read zero."""

    def milliseconds(self) -> int:
        return round((self.clock.monotonic() - self.booted) * 1000) % 2**32

    def advance(self) -> Iterator[tuple[int, bytes, Delivery]]:
        """Take in the shots since the last call. Yields the stamp, groups and record of each pushed frame."""
        lamp, emitted, stamp_ms, now = self._snapshot()
        fired = math.floor(lamp) - math.floor(self._lamp)
        if not fired:
            return
        lit_share = min((emitted - self._emitted) / (lamp - self._lamp), 1.0)
        self._lamp, self._emitted = lamp, emitted
        if (push := self.push) is None:
            for recorder in self.recorders.values():
                recorder.trigger(fired)
            return
        lit = np.arange(fired) < round(lit_share * fired)
        if self.transmitter.emitting:
            lit = lit[::-1]  # the light came on meanwhile, and did not go off
        fired = min(fired, _BACKLOG_FRAMES * push.shots)
        deadline = self.clock.monotonic() + _BACKLOG_REAL_S * self.clock.speed
        while fired:
            taken = min(fired, push.shots - push.summed)
            push.lit += int(lit[-fired:][max(-push.summed, 0) : taken].sum())
            push.summed += taken
            fired -= taken
            if push.summed == push.shots:
                age_s = (fired + lamp % 1) / self.repetition_hz
                data, record = self._frame(push, now - timedelta(seconds=age_s))
                push.summed, push.lit = -self.dead_shots, 0
                yield (stamp_ms - round(age_s * 1000)) % 2**32, data, record
                if self.clock.monotonic() > deadline:
                    fired %= push.shots
        for recorder in self.recorders.values():
            recorder.count = max(push.summed, 0) + 2

    @property
    def repetition_hz(self) -> float:
        return self.transmitter.repetition_hz

    def read(self, group: Group) -> bytes:
        """What `DATA?` gets of a polled sum."""
        recorder = self.recorders[group.address]
        recorder.armed = False
        if recorder.memory is None:
            shots, share = max(recorder.count - 2, 0), float(self.transmitter.emitting)
            light = self._light(self.clock.now(), shots, share)
            recorder.memory = self._sum(group.address, light, MEMORY_BINS, shots, photon=True)
        return recorder.memory.words(group.memory, group.words)

    def _snapshot(self) -> tuple[float, float, int, datetime]:
        """Shots and times of one moment. On a fast clock, being descheduled between them would be seconds."""
        while True:
            before, laser = self.clock.monotonic(), self.transmitter
            readings = laser.lamp_shots, laser.emitted_shots, self.milliseconds(), self.clock.now()
            if self.clock.monotonic() - before < 0.001 * self.clock.speed:
                return readings

    def _frame(self, push: Push, ended: datetime) -> tuple[bytes, Delivery]:
        light = self._light(ended, push.shots, push.lit / push.shots)
        sums: dict[int, Sums] = {}
        shots: dict[int, int] = {}
        datasets = []
        for address in sorted({group.address for group in push.groups}):
            own = [group for group in push.groups if group.address == address]
            analog, photon = (
                any(g.memory in kind for g in own) for kind in (ANALOG_MEMORIES, PHOTON_MEMORIES)
            )
            if not self.recorders[address].adc_bits:
                analog, photon = False, True
            shots[address] = min(push.shots, self.recorders[address].count_limit - 2)
            bins = max(max(group.words for group in own) - 1, 1)
            sums[address] = self._sum(address, light, bins, shots[address], photon=photon)
            datasets += [sums[address].analog] * analog + [sums[address].counts] * photon
        data = b"".join(
            (shots[address] + 2).to_bytes(2, "little") + sums[address].words(memory, words)
            for address, words, memory in push.groups
        )
        return data, Delivery(ended, digest(datasets))

    def _light(self, ended: datetime, shots: int, lit_share: float) -> NDArray[np.float64]:
        laser, seconds = self.transmitter, shots / self.repetition_hz
        beam = Beam(lit_share, laser.frequency_ghz, laser.filter_transmission, laser.laser_transmission())
        return self.lidar.photoelectrons(ended.timestamp() - seconds, seconds, beam)

    def _sum(self, address: int, light: NDArray[np.float64], bins: int, shots: int, *, photon: bool) -> Sums:
        return self.recorders[address].sum(
            light[address],
            self.lidar.bin_width_m,
            bins,
            shots,
            self.voltages[address],
            self._rng,
            photon=photon,
        )
