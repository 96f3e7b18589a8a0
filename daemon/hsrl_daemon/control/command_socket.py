"""Commands from the station's own command line: one line of JSON each way, on a Unix socket."""

import asyncio
import json
import socket
import struct
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from hsrl_daemon.status_socket import socket_address
from hsrl_drivers.clock import SystemClock
from hsrl_processing.errors import HsrlError

STOPS = ("standby", "hold")
"""Commands that can only keep light in. They are carried out however late they come."""
HUNG_AFTER_S = 5.0
"""How long an order to stop waits for the service to take it."""

_NAME = "command.sock"
_LONGEST_LINE = 4096
_REQUEST_LIMIT_S = 5.0
_TAKEN = b" "
"""Sent as soon as a request is read, ahead of the reply."""


class Handler(Protocol):
    async def answer(self, payload: bytes, *, source: str, max_age_s: float | None) -> Mapping[str, object]:
        """The reply, with `ok` and `message`."""


class NoServiceError(HsrlError):
    """Nothing listens on the socket."""


class HungServiceError(HsrlError):
    """A process listens on the socket, and does not take the request."""

    def __init__(self, pid: int) -> None:
        super().__init__("the service did not answer; `hsrl status` shows its state")
        self.pid = pid


async def serve_commands(handler: Handler, state_dir: Path) -> None:
    """For ever. Only the service's user and group may connect. The caller holds the state folder's lock."""
    path = state_dir / _NAME
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        with socket_address(path) as address:
            listener.bind(address)
        try:
            path.chmod(0o660)
            listener.listen()
            listener.setblocking(False)
            async with asyncio.TaskGroup() as group:
                while True:
                    connection, _ = await asyncio.get_running_loop().sock_accept(listener)
                    conversation = group.create_task(_converse(handler, connection))
                    conversation.add_done_callback(lambda _, ended=connection: ended.close())  # type: ignore[misc]
        finally:
            path.unlink(missing_ok=True)


async def _converse(handler: Handler, connection: socket.socket) -> None:
    loop, request = asyncio.get_running_loop(), b""
    with suppress(OSError):
        async with asyncio.timeout(_REQUEST_LIMIT_S):
            while b"\n" not in request and len(request) < _LONGEST_LINE:
                if not (received := await loop.sock_recv(connection, _LONGEST_LINE)):
                    return
                request += received
        try:
            await loop.sock_sendall(connection, _TAKEN)
        except OSError:  # the sender has given up waiting, so the command is stale
            if not _orders_stop(request):
                return
        reply = await handler.answer(request, source="the command line", max_age_s=None)
        await loop.sock_sendall(connection, json.dumps(reply).encode() + b"\n")


def _orders_stop(request: bytes) -> bool:
    try:
        return json.loads(request)["command"] in STOPS
    except (ValueError, LookupError, TypeError, RecursionError):
        return False


def send_command(
    state_dir: Path,
    command: str,
    arguments: Mapping[str, str],
    limit_s: float = 45.0,
    hung_after_s: float | None = None,
) -> str:
    """The service's answer. Raises HsrlError if it refuses.

    It has `hung_after_s` to take the request, and then `limit_s` to carry it out.
    """
    now = SystemClock().now().isoformat()
    request = {"id": uuid.uuid4().hex, "time": now, "command": command, "arguments": dict(arguments)}
    try:
        with socket.socket(socket.AF_UNIX) as connection, socket_address(state_dir / _NAME) as address:
            connection.settimeout(hung_after_s or limit_s)
            connection.connect(address)
            connection.sendall(json.dumps(request).encode() + b"\n")
            try:
                connection.recv(len(_TAKEN))
            except TimeoutError:
                raise HungServiceError(_listener_pid(connection)) from None
            connection.settimeout(limit_s)
            with connection.makefile("rb") as replies:
                reply = json.loads(replies.readline())
    except (FileNotFoundError, ConnectionRefusedError):
        raise NoServiceError(f"the service is not running: nothing listens on {state_dir / _NAME}") from None
    except PermissionError:
        raise HsrlError(f"{state_dir / _NAME}: only the service's user and group may give commands") from None
    except (OSError, ValueError):
        raise HsrlError("the service did not answer; `hsrl status` shows its state") from None
    if not reply["ok"]:
        raise HsrlError(reply["message"])
    return str(reply["message"])


def _listener_pid(connection: socket.socket) -> int:
    """Zero if it runs in another PID namespace."""
    credentials = struct.Struct("3i")
    pid, _, _ = credentials.unpack(
        connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, credentials.size)
    )
    return int(pid)
