"""Push mode: the controller sums, and sends each sum to the push port without being asked."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hsrl_drivers.clock import Clock
from hsrl_drivers.device import DeviceError
from hsrl_drivers.licel.link import CommandLink, Stream
from hsrl_drivers.licel.recorder import SHOT_OFFSET, Layout, Memories, Words
from hsrl_drivers.licel.settings import LicelSettings
from hsrl_drivers.licel.timeline import Span, Timeline

_MARKER = b"\xff\xff"
_HEADER_BYTES = 6
_QUIET_S = 0.2
"""A pause that ends a frame. It is far longer than the gaps between a frame's packets on a local network."""
_GARBLED_FRAMES = 5
"""After this many frames' worth of bytes with no good frame among them, the link counts as lost."""


class GarbledError(DeviceError):
    """Data arrive, but they are not the frames that were asked for."""


@dataclass(frozen=True)
class _Group:
    address: int
    memory: str
    start: int
    """Where its shot count lies in the frame. A junk word follows, and then the bins."""


class PushStream:
    """Cuts frames from the bytes of the push port.

    A frame has neither length nor checksum, and its marker also occurs in data. So it is cut by length, and
    accepted if each memory is preceded by a fitting shot count, no sum is beyond full scale, and it ends
    where it should: at the start of the next frame, or at a pause in the stream. Licel's client always waits
    for the next frame, which would delay each profile by its own length.
    """

    def __init__(
        self, settings: LicelSettings, layouts: Sequence[Layout], byte_order: Literal["little", "big"]
    ) -> None:
        self._settings = settings
        self._layouts = layouts
        self._byte_order = byte_order
        wanted = [(each.recorder.address, name) for each in layouts for name in each.memories(settings.shots)]
        group_bytes = 4 + 2 * settings.bins
        self._groups = [_Group(*group, _HEADER_BYTES + n * group_bytes) for n, group in enumerate(wanted)]
        self.frame_bytes = _HEADER_BYTES + len(wanted) * group_bytes
        self.skipped_bytes = 0
        """Since the last good frame."""

    @property
    def command(self) -> str:
        groups = (f"{group.address} {self._settings.bins + 1} {group.memory} A" for group in self._groups)
        return f"MPUSH {self._settings.shots} {' '.join(groups)}"

    def cut(self, received: bytearray, *, quiet: bool) -> tuple[int, list[Memories]] | None:
        """Remove the next whole frame, and whatever precedes it. Returns its timestamp and its memories.

        `quiet` says that the stream has paused after the last of these bytes.
        """
        start, frame = 0, None
        while frame is None and (start := received.find(_MARKER, start)) >= 0:
            stop = start + self.frame_bytes
            sequel = received[stop : stop + _HEADER_BYTES + 2]
            if len(received) < stop or (len(sequel) < _HEADER_BYTES + 2 and not quiet):
                break
            if not sequel or self._begins_frame(sequel):
                frame = self._decode(received, start)
            start = stop if frame else start + 1
        if start < 0:
            start = max(len(received) - 1, 0)
        self.skipped_bytes = 0 if frame else self.skipped_bytes + start
        del received[:start]
        return frame

    def _begins_frame(self, data: bytearray) -> bool:
        count = data[_HEADER_BYTES:]
        return data.startswith(_MARKER) and len(count) == 2 and self._shots(count) is not None

    def _shots(self, count: bytearray) -> int | None:
        """A recorder stops only after the next trigger, so it may sum a little more than was asked."""
        shots = max(int.from_bytes(count, "little") - SHOT_OFFSET, 0)
        return shots if shots <= self._settings.shots + SHOT_OFFSET else None

    def _decode(self, received: bytearray, start: int) -> tuple[int, list[Memories]] | None:
        shots: dict[int, int] = {}
        for group in self._groups:
            own = self._shots(received[start + group.start : start + group.start + 2])
            if own is None or shots.setdefault(group.address, own) != own:
                return None
        if not any(shots.values()):
            return None
        frame = bytes(received[start : start + self.frame_bytes])
        words: dict[int, dict[str, Words]] = {address: {} for address in shots}
        for group in self._groups:
            bins = np.frombuffer(frame, "<u2", self._settings.bins, group.start + 4)
            words[group.address][group.memory] = bins.astype(np.uint32)
        memories = [Memories(shots[address], words[address]) for address in shots]
        if not all(map(Layout.within_full_scale, self._layouts, memories)):
            return None
        return int.from_bytes(frame[2:_HEADER_BYTES], self._byte_order), memories


@dataclass
class Push:
    link: CommandLink
    port: Stream
    stream: PushStream
    settings: LicelSettings
    clock: Clock

    async def start(self) -> None:
        counter = await self._read_counter()
        self.port.received.clear()
        self._timeline = Timeline(self.clock.monotonic(), counter, self.settings.repetition_hz)
        await self.link.ask(self.stream.command, "MPUSH executed")

    async def next_sum(self) -> tuple[Span, list[Memories]]:
        port, stream, quiet = self.port, self.stream, False
        arrival = self.clock.monotonic()
        while not (cut := stream.cut(port.received, quiet=quiet or port.lost)):
            if port.lost:
                raise DeviceError(f"{self.link.name}: the data link was lost")
            if stream.skipped_bytes > _GARBLED_FRAMES * stream.frame_bytes:
                raise GarbledError(
                    f"{self.link.name}: no valid frame in {stream.skipped_bytes} bytes of data"
                )
            if len(port.received) >= stream.frame_bytes:
                quiet = not await port.wait(_QUIET_S / self.clock.speed)
            else:
                await self._await_data()
                quiet = False
            if not quiet:
                arrival = self.clock.monotonic()
        stamp_ms, memories = cut
        return self._timeline.place(stamp_ms, arrival, max(each.shots for each in memories)), memories

    async def _read_counter(self) -> tuple[int, float] | None:
        """The controller's milliseconds and our time, from the quickest of a few exchanges."""
        readings = []
        for _ in range(3):
            if reply := await self.link.offer("MILLISEC?", r" (\d+)\b"):
                readings.append((int(reply[1]), self.clock.monotonic()))
        return min(readings, key=lambda reading: reading[1] - reading[0] / 1000, default=None)

    async def _await_data(self) -> None:
        """Wait for as long as the laser is off. Like Licel's client, test an idle link with `*IDN?`."""
        loop, timeout_s = asyncio.get_running_loop(), self.settings.timeout_s
        frame_s = self.settings.shots / self.settings.repetition_hz / self.clock.speed
        interval_s, overdue = min(timeout_s, max(frame_s / 3, 0.1)), loop.time() + 1.2 * frame_s
        while not await self.port.wait(interval_s):
            self.link.require_open()
            if loop.time() > overdue:
                try:
                    await self.link.ask("*IDN?", ".")
                except DeviceError:
                    if await self.port.wait(0):
                        return  # what arrived meanwhile is handed over first
                    raise
