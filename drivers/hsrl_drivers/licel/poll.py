"""Polling: the host starts the recorders, stops them, and asks for each memory with `DATA?`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsrl_drivers.clock import Clock
from hsrl_drivers.device import DeviceError
from hsrl_drivers.licel.link import CommandLink
from hsrl_drivers.licel.recorder import SHOT_OFFSET, Layout, Memories, select
from hsrl_drivers.licel.settings import LicelSettings
from hsrl_drivers.licel.timeline import Span, Timeline

_SHORTEST_PAUSE_REAL_S = 0.005


@dataclass
class Poll:
    """The shots that are fired while the memories are read are lost."""

    link: CommandLink
    layouts: Sequence[Layout]
    settings: LicelSettings
    clock: Clock

    async def start(self) -> None:
        now = self.clock.monotonic()
        self._timeline = Timeline(now, (_milliseconds(now), now), self.settings.repetition_hz)
        await self._to_all("MSTART")

    async def next_sum(self) -> tuple[Span, list[Memories]]:
        """A sum is dropped if it is empty, or was stopped so late that it may have overflowed."""
        while True:
            await self._await_shots()
            await self._to_all("MSTOP")
            shots = [await self._final_shots(layout) for layout in self.layouts]
            ended = self.clock.monotonic()
            memories = [await self.read(*each) for each in zip(self.layouts, shots, strict=True)]
            await self._to_all("MSTART")
            if any(shots) and all(n <= each.most_shots for n, each in zip(shots, self.layouts, strict=True)):
                return self._timeline.place(_milliseconds(ended), ended, max(shots)), memories
            await self._pause(1)

    async def read(self, layout: Layout, shots: int) -> Memories:
        address, count, words = layout.recorder.address, self.settings.bins + 1, {}
        for memory in layout.memories(shots):
            data = await self.link.read(f"DATA? {address} {count} {memory} A", 2 * count)
            words[memory] = np.frombuffer(data, "<u2")[1:].astype(np.uint32)
        read = Memories(shots, words)
        if shots and not layout.within_full_scale(read):
            raise DeviceError(
                f"{self.link.name}: recorder {address} gave sums beyond the full scale of "
                f"{layout.kind.adc_bits} bits; check its adc_bits"
            )
        return read

    async def _to_all(self, command: str) -> None:
        await select(self.link, *(layout.recorder.address for layout in self.layouts))
        await self.link.ask(command, f"{command} executed")

    async def _await_shots(self) -> None:
        """Until one shot is missing, since a recorder stops only after the next trigger."""
        await select(self.link, self.layouts[0].recorder.address)
        while True:
            shots, armed = await self._status()
            missing = self.settings.shots - 1 - shots
            if missing <= 0 or not armed:
                return
            await self._pause(missing / 2)

    async def _final_shots(self, layout: Layout) -> int:
        await select(self.link, layout.recorder.address)
        while True:
            shots, armed = await self._status()
            if not armed:
                return max(shots, 0)
            await self._pause(0.25)

    async def _status(self) -> tuple[int, bool]:
        """The shots so far, which start at -2, and whether the recorder still sums."""
        reply = await self.link.ask("STAT?", r"Shots +(\d+)(.*)")
        return int(reply[1]) - SHOT_OFFSET, "Armed" in reply[2]

    async def _pause(self, shots: float) -> None:
        seconds = shots / self.settings.repetition_hz
        await self.clock.sleep(max(seconds, _SHORTEST_PAUSE_REAL_S * self.clock.speed))


def _milliseconds(seconds: float) -> int:
    return round(seconds * 1000) % 2**32
