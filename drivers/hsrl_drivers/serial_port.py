"""A serial line, or the same bytes on a socket, through pyserial."""

import re
import select
import termios
import time
from typing import Annotated

import serial
from pydantic import AfterValidator, Field


def _device_or_socket(address: str) -> str:
    if not re.fullmatch(r"/.+|socket://[^/]+:\d+", address):
        raise ValueError(f"expected a device such as /dev/ttyUSB0, or socket://HOST:PORT, not {address!r}")
    return address


SerialAddress = Annotated[
    str, AfterValidator(_device_or_socket), Field(description="A serial device, or `socket://HOST:PORT`.")
]


class SerialPort:
    """`reply` matches one whole reply in the bytes received; its first group is the text."""

    def __init__(
        self, address: str, *, baud: int, framing: str, terminator: str, reply: bytes, timeout_s: float
    ) -> None:
        self.address = address
        self.exclusive = True
        self._baud = baud
        self._framing = framing
        self._terminator = terminator
        self._reply = re.compile(reply)
        self._timeout_s = timeout_s
        self._received = b""

    def open(self) -> None:
        bits, parity, stop_bits = list(self._framing)
        try:
            # Reads never block: a pseudo-terminal refuses a later change of the timeout.
            self._serial = serial.serial_for_url(
                self.address,
                baudrate=self._baud,
                bytesize=int(bits),
                parity=parity,
                stopbits=int(stop_bits),
                timeout=0,
                write_timeout=self._timeout_s,
                exclusive=self.exclusive,
            )
        except (termios.error, ValueError) as error:
            raise OSError(f"the port does not take {self._baud} baud, {self._framing}: {error}") from None
        try:
            self.write("")  # ends whatever half of a message the device may be holding
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        connection = getattr(self._serial, "_socket", None)
        self._serial.close()
        if connection:  # pyserial leaves a socket open if the other end has reset it
            connection.close()

    def discard_input(self) -> None:
        self._received = b""
        self._serial.read(65536)

    def write(self, message: str) -> None:
        self._serial.write((message + self._terminator).encode("ascii"))

    def read(self, timeout_s: float) -> str:
        deadline = time.monotonic() + timeout_s
        while not (found := self._reply.search(self._received)):
            left = deadline - time.monotonic()
            if left <= 0 or not select.select([self._serial], [], [], left)[0]:
                raise TimeoutError
            self._received = self._received[-1024:] + self._serial.read(1024)
        self._received = self._received[found.end() :]
        return found[1].decode("latin-1")
