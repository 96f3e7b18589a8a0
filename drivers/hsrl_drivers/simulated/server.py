"""Puts an emulator on a loopback socket or a pseudo-terminal, with the faults that any link can have."""

import asyncio
import math
import os
import tty
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import cast

from hsrl_drivers.simulated.faults import LINK_FAULTS, Fault

_NOISE = b"\xfe\x00~\x93#\xff?\x1b\xc4%\x07\xe2@\x81!\r\n"
_LONGEST_REQUEST = 4096
_SHORTEST_DELAY_REAL_S = 0.001
"""The event loop cannot wait for less. On a fast clock it would make a quick device a slow one."""


class Emulator(ABC):
    """A device that answers requests. Its state outlives any connection to it."""

    terminator = b"\n"
    supported = LINK_FAULTS
    late_s = 3.0
    """Real seconds by which a late reply is late."""
    speed = math.inf
    """Simulated seconds in one real second. Until it is set, replies take no time."""
    latency_s = 0.002
    bytes_per_s = 1e6
    """With `latency_s`, a guess for USB and Ethernet. A serial device states its own."""

    def __init__(self) -> None:
        self.faults: set[Fault] = set()
        self.lines: set[Line] = set()

    @abstractmethod
    def respond(self, request: str) -> bytes:
        """Obey one request, given without its terminator. No bytes means no reply."""

    @abstractmethod
    def power_cycle(self) -> None:
        """Take on the state that the device has when it is switched on."""

    def seconds_taken(self, request: str, reply: bytes) -> float:
        """From the request to the end of the reply that `respond` has just given."""
        return self.latency_s + (len(request) + len(reply)) / self.bytes_per_s

    def inject(self, fault: Fault) -> None:
        if fault not in self.supported:
            raise ValueError(f"{type(self).__name__} has no fault {fault}")
        if fault is Fault.POWER_CYCLE:
            self.power_cycle()
        if fault in (Fault.POWER_CYCLE, Fault.DROPPED_LINK):
            for line in list(self.lines):
                line.drop()
        else:
            self.faults.add(fault)

    def clear(self, fault: Fault) -> None:
        self.faults.discard(fault)


class Line:
    """One conversation with an emulator. Replies leave in the order of their requests."""

    def __init__(self, emulator: Emulator, send: Callable[[bytes], None], hang_up: Callable[[], None]):
        self._emulator = emulator
        self._send = send
        self._hang_up = hang_up
        self._received = b""
        self._replies: deque[bytes] = deque()
        self._delay: asyncio.TimerHandle | None = None
        emulator.lines.add(self)

    def receive(self, data: bytes) -> None:
        *requests, rest = (self._received + data).split(self._emulator.terminator)
        self._received = rest[-_LONGEST_REQUEST:]
        for request in requests:
            if Fault.SILENCE not in self._emulator.faults:
                self._answer(request.decode("latin-1").strip())

    def drop(self) -> None:
        self._forget()
        self._hang_up()

    def close(self) -> None:
        self._forget()
        self._emulator.lines.discard(self)

    def _answer(self, request: str) -> None:
        emulator, faults = self._emulator, self._emulator.faults
        if not (reply := emulator.respond(request)):
            return
        self._replies.append(_NOISE if Fault.GARBAGE in faults else reply)
        delay_s = emulator.seconds_taken(request, reply) / emulator.speed
        if Fault.LATE_REPLY in faults:
            delay_s = emulator.late_s
        if delay_s >= _SHORTEST_DELAY_REAL_S and not self._delay:
            self._delay = asyncio.get_running_loop().call_later(delay_s, self._flush)
        faults -= {Fault.GARBAGE, Fault.LATE_REPLY}
        if not self._delay:
            self._flush()

    def _flush(self) -> None:
        self._delay = None
        while self._replies:
            self._send(self._replies.popleft())

    def _forget(self) -> None:
        if self._delay:
            self._delay.cancel()
        self._delay, self._received = None, b""
        self._replies.clear()


class _Connection(asyncio.Protocol):
    def __init__(self, emulator: Emulator, open_lines: set[Line]) -> None:
        self._emulator = emulator
        self._open_lines = open_lines

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        stream = cast("asyncio.Transport", transport)
        self._line = Line(self._emulator, stream.write, stream.abort)
        self._open_lines.add(self._line)

    def data_received(self, data: bytes) -> None:
        self._line.receive(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._line.close()
        self._open_lines.discard(self._line)


@asynccontextmanager
async def serve_tcp(emulator: Emulator, port: int = 0) -> AsyncIterator[int]:
    """Listen on loopback and give the port."""
    lines: set[Line] = set()
    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: _Connection(emulator, lines), "127.0.0.1", port)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for line in list(lines):
            line.drop()
        await asyncio.sleep(0)  # an aborted transport closes its socket in the loop's next turn


class _Terminal:
    """A pseudo-terminal behind a link. Dropping it is like replugging a USB adapter: a new one appears."""

    def __init__(self, emulator: Emulator, link: Path) -> None:
        self._link = link
        self._line = Line(emulator, self._write, self._replug)
        self._plug()

    def close(self) -> None:
        self._line.close()
        self._descriptors.close()

    def _plug(self) -> None:
        loop = asyncio.get_running_loop()
        self._master, slave = os.openpty()
        self._descriptors = undo = ExitStack()
        undo.callback(os.close, self._master)
        undo.callback(os.close, slave)  # held open, or the master would fail between two hosts
        tty.setraw(slave)
        os.set_blocking(self._master, False)
        self._link.unlink(missing_ok=True)
        self._link.symlink_to(os.ttyname(slave))
        undo.callback(self._link.unlink, missing_ok=True)
        loop.add_reader(self._master, self._read)
        undo.callback(loop.remove_reader, self._master)

    def _replug(self) -> None:
        self._descriptors.close()
        self._plug()

    def _read(self) -> None:
        with suppress(BlockingIOError):
            self._line.receive(os.read(self._master, _LONGEST_REQUEST))

    def _write(self, data: bytes) -> None:
        with suppress(BlockingIOError):  # a serial line does not wait for its listener
            os.write(self._master, data)


@asynccontextmanager
async def serve_pty(emulator: Emulator, link: Path) -> AsyncIterator[Path]:
    """Offer a pseudo-terminal under the stable name `link`, as a udev rule would."""
    terminal = _Terminal(emulator, link)
    try:
        yield link
    finally:
        terminal.close()
