"""The running service's answer to `hsrl status`. It needs neither a broker nor room on the disk."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hsrl_processing.formats.atomic import make_folder

log = logging.getLogger("hsrl")

STATUS_SOCKET = "status.sock"
MONITOR_SOCKET = "monitor.sock"
"""Answers with the latest housekeeping and raw traces, for a dashboard without a broker."""
_ANSWER_REAL_S = 3.0
"""A service that takes longer is hung. Its event loop never blocks for more than a fraction of this."""


@contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """A socket's path holds only 107 bytes, so it is reached through a descriptor of its folder."""
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


async def serve_status(answer: Callable[[], bytes], state_directory: Path, name: str = STATUS_SOCKET) -> None:
    """For ever. Whoever connects is sent the answer, and nothing is read from them."""
    path, loop = state_directory / name, asyncio.get_running_loop()
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            make_folder(state_directory)
            path.unlink(missing_ok=True)
            with socket_address(path) as address:
                listener.bind(address)
            path.chmod(0o666)  # the folder's permissions decide, as they do for the status file
        except OSError as error:
            log.warning("%s: %s; without a broker, only the status file can be read", path, error)
            await asyncio.Future()
        listener.listen()
        listener.setblocking(False)
        try:
            while True:
                connection, _ = await loop.sock_accept(listener)
                with connection, suppress(OSError):
                    async with asyncio.timeout(_ANSWER_REAL_S):
                        await loop.sock_sendall(connection, answer())
        finally:
            with suppress(OSError):
                path.unlink()


def ask_status(state_directory: Path, name: str = STATUS_SOCKET) -> bytes:
    """The service's answer, or nothing if no service on this computer gives one."""
    try:
        with socket.socket(socket.AF_UNIX) as connection, socket_address(state_directory / name) as address:
            connection.settimeout(_ANSWER_REAL_S)
            connection.connect(address)
            with connection.makefile("rb") as stream:
                return stream.read()
    except OSError:
        return b""
