"""Request and reply over a blocking port, on a thread of its own."""

import asyncio
import errno
import hashlib
import math
import socket
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Annotated, Protocol, TypeVar

from pydantic import Field

from hsrl_drivers.clock import Clock
from hsrl_drivers.device import DeviceError

T = TypeVar("T")

Timeout = Annotated[float, Field(gt=0, le=30, description="Real seconds to wait for each reply.")]


class Port(Protocol):
    """Blocking. Every method raises OSError on failure, and `read` TimeoutError when nothing comes."""

    address: str

    def open(self) -> None: ...

    def close(self) -> None: ...

    def discard_input(self) -> None: ...

    def write(self, message: str) -> None: ...

    def read(self, timeout_s: float) -> str:
        """One reply."""


class Link:
    """One exchange at a time, each with a time limit, and never the answer to an earlier question.

    A device answers in order. So after anything went wrong the link asks who is there, and throws away all
    that comes before the identity. Whatever can still be on its way then is another identity, which no other
    request has for an answer.
    """

    def __init__(
        self,
        name: str,
        port: Port,
        clock: Clock,
        *,
        identify: str,
        is_identity: Callable[[str], bool],
        timeout_s: float,
        gap_s: float = 0.0,
    ) -> None:
        self.name = f"{name} at {port.address}"
        self.exclusive = True
        """Whether the port is refused while another hsrl process has it."""
        self._port = port
        self._clock = clock
        self._identify = identify
        self._is_identity = is_identity
        self._timeout_s = timeout_s
        self._gap_s = gap_s
        self._turn = asyncio.Lock()
        self._quiet_until = -math.inf
        self._thread: ThreadPoolExecutor | None = None
        self._held: ExitStack | None = None
        self._in_step = False

    def error(self, cause: str) -> DeviceError:
        return DeviceError(f"{self.name}: {cause}")

    async def open(self) -> None:
        """Take the port, unless that is done already."""
        self._thread = self._thread or ThreadPoolExecutor(1, thread_name_prefix=self.name)
        await self._run(self._open)

    async def identity(self) -> str:
        return await self._run(self._find_step)

    async def ask(self, request: str, parse: Callable[[str], T]) -> T:
        """`parse` raises ValueError for a reply that cannot be the answer."""
        if self._held and not self._in_step:
            await self.identity()
        return await self._run(lambda: self._exchange(request, parse))

    async def send_regardless(self, request: str) -> None:
        """For requests that make the device safe: sent even if it has stopped answering. No reply is read."""
        await self._run(lambda: self._write(request))

    async def close(self) -> None:
        thread, self._thread = self._thread, None
        if thread:
            closed = asyncio.get_running_loop().run_in_executor(thread, self._close)
            thread.shutdown(wait=False)
            await asyncio.shield(closed)

    async def _run(self, job: Callable[[], T]) -> T:
        """A cancelled caller leaves the job to finish on the thread, so the next finds the link in order."""
        async with self._turn:
            if (pause := self._quiet_until - self._clock.monotonic()) > 0:
                await self._clock.sleep(pause)
            if self._thread is None:
                raise self.error("not connected")
            try:
                return await asyncio.get_running_loop().run_in_executor(self._thread, job)
            except OSError as error:
                raise self.error(error.strerror or str(error)) from None
            finally:
                self._quiet_until = self._clock.monotonic() + self._gap_s

    def _open(self) -> None:
        if self._held:
            return
        with ExitStack() as held:
            if self.exclusive:
                _claim(held.enter_context(socket.socket(socket.AF_UNIX)), self._port.address)
            self._port.open()
            held.callback(self._port.close)
            self._held, self._in_step = held.pop_all(), False

    def _close(self) -> None:
        held, self._held = self._held, None
        if held:
            with suppress(OSError):
                held.close()

    def _write(self, request: str) -> None:
        if not self._held:
            raise OSError("not connected")
        self._in_step = False
        self._port.discard_input()
        self._port.write(request)

    def _read(self, request: str, wanted: Callable[[str], bool]) -> str:
        deadline, heard = time.monotonic() + self._timeout_s, None
        with suppress(TimeoutError):
            while (left := deadline - time.monotonic()) > 0:
                if wanted(heard := self._port.read(left)):
                    return heard
        if heard is None:
            raise OSError(f"no reply to {request!r} within {self._timeout_s:g} s")
        raise OSError(f"not the expected device: it answered {request!r} with {heard[:80]!r}")

    def _find_step(self) -> str:
        self._write(self._identify)
        identity = self._read(self._identify, self._is_identity)
        self._in_step = True
        return identity

    def _exchange(self, request: str, parse: Callable[[str], T]) -> T:
        if self._held and not self._in_step:  # another caller's exchange failed while this one waited
            self._find_step()
        self._write(request)
        reply = self._read(request, lambda reply: not self._is_identity(reply))
        try:
            answer = parse(reply)
        except ValueError:
            raise OSError(f"unexpected reply to {request!r}: {reply[:80]!r}") from None
        self._in_step = True
        return answer


def _claim(token: socket.socket, address: str) -> None:
    """Exclusive use, for ports without a lock of their own: the kernel frees the name when its owner dies."""
    try:
        token.bind(b"\0hsrl-" + hashlib.sha256(address.encode()).hexdigest().encode())
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise OSError("in use by another hsrl process") from None
        raise


async def together(*exchanges: Awaitable[T]) -> list[T]:
    """Exchanges on several links at once. If one fails, the others still end before its error is raised."""
    results = []
    for result in await asyncio.gather(*exchanges, return_exceptions=True):
        if isinstance(result, BaseException):
            raise result
        results.append(result)
    return results


def number(text: str) -> float:
    """A finite number from a reply."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value
