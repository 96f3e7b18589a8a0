"""The controller's TCP ports."""

import asyncio
import os
import re
from typing import Self, cast

from hsrl_drivers.device import DeviceError

_BUFFER_BYTES = 16 << 20
_REFUSAL = re.compile(r"unknown|fail|illegal|ignored|\bnot\b|out of range", re.IGNORECASE)


class RefusedError(DeviceError):
    """The controller declined a command. The link is still in step."""


class UnreachableError(DeviceError):
    """Nothing listens at the address."""


class Stream(asyncio.Protocol):
    """A connection that keeps what it has received, also when it breaks, which a StreamReader does not."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self.received = bytearray()
        self.lost = False
        self._news = asyncio.Event()

    @classmethod
    async def open(cls, name: str, host: str, port: int, timeout: float) -> Self:
        try:
            async with asyncio.timeout(timeout):
                return (await asyncio.get_running_loop().create_connection(cls, host, port))[1]
        except TimeoutError:
            raise DeviceError(f"{name}: no connection to port {port} within {timeout:g} s") from None
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else error
            raise UnreachableError(f"{name}: cannot connect to port {port}: {cause}") from None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.received += data
        self._news.set()
        if len(self.received) > _BUFFER_BYTES:
            self.transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        self._news.set()

    async def wait(self, timeout: float) -> bool:
        """Whether bytes arrived or the link broke since the last call, or within `timeout`."""
        self.transport.resume_reading()
        try:
            async with asyncio.timeout(timeout):
                await self._news.wait()
        except TimeoutError:
            pass
        news = self._news.is_set()
        self._news.clear()
        return news

    def close(self) -> None:
        self.connection_lost(None)
        self.transport.abort()


class CommandLink:
    """One line out, and one line or one block of data back.

    Replies do not say which request they answer. So after a timeout or an unintelligible reply the link is
    closed for good, and the reply to a request whose caller was cancelled is awaited and dropped.
    """

    def __init__(self, name: str, stream: Stream, timeout_s: float) -> None:
        self.name = name
        self._stream = stream
        self._timeout_s = timeout_s
        self._lock = asyncio.Lock()
        self._pending: tuple[str, int | None] | None = None

    @property
    def is_open(self) -> bool:
        return not self._stream.lost

    def require_open(self) -> None:
        if self._stream.lost:
            raise DeviceError(f"{self.name}: the command link was lost or closed")

    async def ask(self, command: str, expected: str) -> re.Match[str]:
        """Send `command`, and find the pattern `expected` in the reply, which may carry other text too."""
        line = await self._line(command)
        if match := re.search(expected, line):
            return match
        if _REFUSAL.search(line):
            raise RefusedError(f"{self.name}: {command[:40]} was refused: {line!r}")
        raise self._unexpected(command, line)

    async def offer(self, command: str, expected: str) -> re.Match[str] | None:
        """Like `ask`, for a command that some units lack. Any other line of text counts as a refusal."""
        return re.search(expected, await self._line(command))

    async def read(self, command: str, size: int) -> bytes:
        """Send `command`, whose answer is `size` bytes of data."""
        data = await self._exchange(command, size)
        if len(data) != size:
            raise self._broken(f"{command} gave {len(data)} bytes, not {size}")
        return data

    def close(self) -> None:
        self._stream.close()

    async def _line(self, command: str) -> str:
        line = (await self._exchange(command, None)).partition(b"\n")[0].decode("latin-1").strip()
        if not line.isascii():
            raise self._unexpected(command, line)
        return line

    async def _exchange(self, command: str, size: int | None) -> bytes:
        async with self._lock:
            if self._pending:
                await self._reply(*self._pending)
            self.require_open()
            self._stream.received.clear()
            self._pending = command, size
            self._stream.transport.write(f"{command}\r\n".encode())
            return await self._reply(command, size)

    async def _reply(self, command: str, size: int | None) -> bytes:
        """What has arrived, once that is a whole line or `size` bytes."""
        loop, received = asyncio.get_running_loop(), self._stream.received
        deadline = loop.time() + self._timeout_s
        while b"\n" not in received if size is None else len(received) < size:
            if self._stream.lost:
                raise self._broken(f"the link was lost during {command[:40]}")
            if loop.time() > deadline:
                part = f", but for {bytes(received[:60])!r}" if received else ""
                raise self._broken(f"no answer to {command[:40]} within {self._timeout_s:g} s{part}")
            await self._stream.wait(deadline - loop.time())
        self._pending = None
        return bytes(received)

    def _unexpected(self, command: str, line: str) -> DeviceError:
        return self._broken(f"unexpected answer to {command[:40]}: {line[:60]!a}")

    def _broken(self, cause: str) -> DeviceError:
        self._pending = None
        self.close()
        return DeviceError(f"{self.name}: {cause}")
