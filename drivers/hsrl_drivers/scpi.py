"""SCPI instruments through pyvisa, which is imported only when one is opened."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, cast

from pydantic import Field

from hsrl_drivers.clock import Clock
from hsrl_drivers.device import DeviceError
from hsrl_drivers.link import Link, number

if TYPE_CHECKING:
    from pyvisa.resources import MessageBasedResource

VisaLibrary = Annotated[str, Field(description="`@py` for pyvisa-py, or the path of a vendor's library.")]

_ERROR = re.compile(r'(?:(.*);)?([+-]?\d+), ?"(.*)"')
_QUEUE_LENGTH = 30
_LONGEST_MESSAGE = 52
"""Bytes, with the line feed. With its 12-byte USBTMC header, such a message is one 64-byte USB packet.

pyvisa-py 0.7.2 and 0.8.1 both break a message of more than 64 bytes.
"""
OVER_RANGE = 1e30
"""SCPI spells a missing or infinite reading as 9.9E37."""


class RefusedError(DeviceError):
    """The instrument put an entry in its error queue."""


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except OSError:
        raise
    except Exception as error:  # pyvisa's backends raise anything, down to a bare Exception
        if getattr(error, "abbreviation", "") == "VI_ERROR_TMO":
            raise TimeoutError from None
        raise OSError(" ".join(str(error).split())) from None


class VisaPort:
    def __init__(self, address: str, library: str, timeout_s: float) -> None:
        self.address = address
        self._library = library
        self._timeout_ms = round(timeout_s * 1000)

    def open(self) -> None:
        import pyvisa

        with _as_os_error():
            resource = pyvisa.ResourceManager(self._library).open_resource(
                self.address,
                open_timeout=self._timeout_ms,
                timeout=self._timeout_ms,
                read_termination="\n",
                write_termination="\n",
                encoding="latin-1",
            )
        self._resource = cast("MessageBasedResource", resource)

    def close(self) -> None:
        with _as_os_error():
            self._resource.close()

    def discard_input(self) -> None:
        """A USBTMC instrument drops an unread reply by itself when the next message arrives."""

    def write(self, message: str) -> None:
        with _as_os_error():
            self._resource.write(message)

    def read(self, timeout_s: float) -> str:
        with _as_os_error():
            return self._resource.read_raw().decode("latin-1").strip()


class Scpi:
    """Every message ends with a look at the error queue, so each has one reply and no refusal goes unseen."""

    def __init__(
        self, name: str, resource: str, clock: Clock, *, identity: str, library: str, timeout_s: float
    ) -> None:
        self.link = Link(
            name,
            VisaPort(resource, library, timeout_s),
            clock,
            identify="*IDN?",
            is_identity=lambda reply: bool(re.match(identity, reply, re.IGNORECASE)),
            timeout_s=timeout_s,
        )

    async def connect(self) -> str:
        await self.link.open()
        identity = await self.link.identity()
        await self._drain_errors()
        return identity

    async def ask(self, *commands: str) -> list[float]:
        """Send settings and numerical queries in few messages, and give the queries' answers."""
        messages: list[list[str]] = []
        for command in commands:
            if messages and len(_join([*messages[-1], command])) < _LONGEST_MESSAGE:
                messages[-1].append(command)
            else:
                messages.append([command])
        return [answer for message in messages for answer in await self._exchange(message)]

    async def _exchange(self, commands: list[str]) -> list[float]:
        expected = sum("?" in command for command in commands)

        def parse(reply: str) -> tuple[list[float], str]:
            answers, complaint = _split(reply)
            if not complaint and len(answers) != expected:
                raise ValueError(reply)
            return answers, complaint

        answers, complaint = await self.link.ask(_join(commands), parse)
        if complaint:
            complaints = ", ".join([complaint, *await self._drain_errors()])
            raise RefusedError(f"{self.link.name}: {'; '.join(commands)} was refused: {complaints}")
        return answers

    async def _drain_errors(self) -> list[str]:
        complaints = []
        for _ in range(_QUEUE_LENGTH):
            _, complaint = await self.link.ask("SYST:ERR?", _split)
            if not complaint:
                break
            complaints.append(complaint)
        return complaints


def _join(commands: list[str]) -> str:
    return ";:".join([*commands, "SYST:ERR?"])


def _split(reply: str) -> tuple[list[float], str]:
    if not (parts := _ERROR.fullmatch(reply)):
        raise ValueError(reply)
    answers, code, text = parts.groups()
    numbers = [number(answer) for answer in answers.split(";")] if answers else []
    return numbers, f"{text} (error {int(code)})" if int(code) else ""
