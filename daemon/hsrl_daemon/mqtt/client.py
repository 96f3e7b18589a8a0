"""One connection to a broker, for the service and for everything that subscribes to it."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiomqtt

from hsrl_daemon.mqtt.settings import Mqtt
from hsrl_processing.errors import ConfigError

_TIMEOUT_S = 10.0
_KEEPALIVE_S = 30
_SLOWEST_BYTES_PER_S = 10_000


def topic(site: str, name: str) -> str:
    return f"hsrl/{site}/{name}"


def publish_timeout_s(payload: bytes) -> float:
    return _TIMEOUT_S + len(payload) / _SLOWEST_BYTES_PER_S


def parse_broker(address: str) -> Mqtt:
    """The settings for a plain, anonymous broker given as HOST:PORT on the command line."""
    host, _, port = address.rpartition(":")
    try:
        return Mqtt(host=host.strip("[]"), port=int(port))
    except ValueError:
        raise ConfigError(f"--broker: expected HOST:PORT, not {address!r}") from None


def read_password(settings: Mqtt) -> str | None:
    if settings.password_file is None:
        return None
    try:
        return settings.password_file.read_text("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ConfigError(f"mqtt.password_file: {settings.password_file}: {error.strerror}") from None
    except UnicodeError:
        raise ConfigError(f"mqtt.password_file: {settings.password_file}: expected UTF-8 text") from None


class _ClosingSocket(ssl.SSLSocket):
    """paho leaves the socket of a failed handshake to the garbage collector."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


def tls_context(settings: Mqtt) -> ssl.SSLContext | None:
    """Always verifies the broker's certificate and name."""
    if not settings.tls:
        return None
    key, path = "ca_file", settings.ca_file
    try:
        context = ssl.create_default_context(cafile=path)
        key, path = "certificate_file or key_file", settings.certificate_file
        if path:
            # Without a password, OpenSSL would stop at the terminal to ask for an encrypted key's.
            context.load_cert_chain(path, settings.key_file, password="")
    except OSError as error:
        raise ConfigError(f"mqtt.{key}: {path}: expected an unencrypted PEM file: {error.strerror}") from None
    context.sslsocket_class = _ClosingSocket
    return context


@asynccontextmanager
async def connect(
    settings: Mqtt, *, identifier: str | None = None, will: aiomqtt.Will | None = None, mqtt5: bool = False
) -> AsyncIterator[aiomqtt.Client]:
    """Raises aiomqtt.MqttError if the broker cannot be reached, refuses us, or is lost.

    Leaving by an exception drops the connection without a goodbye, so that the broker sends the will.
    """
    client = aiomqtt.Client(
        settings.host,
        settings.port or (8883 if settings.tls else 1883),
        username=settings.username,
        password=read_password(settings),
        tls_context=tls_context(settings),
        identifier=identifier,
        will=will,
        protocol=aiomqtt.ProtocolVersion.V5 if mqtt5 else aiomqtt.ProtocolVersion.V311,
        timeout=_TIMEOUT_S,
        keepalive=_KEEPALIVE_S,
        max_queued_incoming_messages=256,
    )
    _write_only_while_open(client)
    # The socket is opened in a thread, which cannot be cancelled: see it through, so it can be closed.
    opening = asyncio.create_task(client.__aenter__())
    try:
        yield await asyncio.shield(opening)
        await client.__aexit__(None, None, None)
    finally:
        await _discard(client, opening)


async def delivers(settings: Mqtt, name: str, payload: bytes) -> bool:
    """Whether the broker takes this message, and neither hangs up on it nor drops it.

    Only MQTT 5 reports a dropped message. With an older broker, an acknowledgement has to do.
    """
    for mqtt5 in (True, False):
        connected = False
        with suppress(aiomqtt.MqttError):
            async with connect(settings, mqtt5=mqtt5) as client:
                connected = True
                return await _acknowledged(client, name, payload)
        if connected:
            break
    return False


async def _acknowledged(client: aiomqtt.Client, name: str, payload: bytes) -> bool:
    refusals = []

    def on_publish(paho: Any, data: Any, number: int, reason: Any, properties: Any) -> None:
        refusals.append(reason.is_failure)  # aiomqtt ignores the acknowledgement's reason code
        client._on_publish(paho, data, number, reason, properties)

    client._client.on_publish = on_publish
    sending = asyncio.create_task(client.publish(name, payload, qos=1, timeout=publish_timeout_s(payload)))
    try:
        await asyncio.wait([sending, client._disconnected], return_when=asyncio.FIRST_COMPLETED)
    finally:
        sending.cancel()
        await asyncio.gather(sending, return_exceptions=True)
    return refusals == [False]


def _write_only_while_open(client: aiomqtt.Client) -> None:
    """aiomqtt hands a socket to the loop one turn late, even if the broker has hung up meanwhile."""
    loop, paho = asyncio.get_running_loop(), client._client

    def write() -> None:
        try:
            paho.loop_write()
        except Exception as error:
            if not client._disconnected.done():
                client._disconnected.set_exception(error)

    def hand_over(socket: Any) -> None:
        if socket.fileno() >= 0:
            loop.add_writer(socket.fileno(), write)

    def wants_to_write(_paho: Any, _data: Any, socket: Any) -> None:
        loop.call_soon_threadsafe(hand_over, socket)

    paho.on_socket_register_write = wants_to_write


async def _discard(client: aiomqtt.Client, opening: asyncio.Task[aiomqtt.Client]) -> None:
    """aiomqtt leaves a socket and a task behind when a broker accepts the connection and says nothing."""
    paho = client._client
    while not opening.done() and paho.socket() is None:
        await asyncio.wait([opening], timeout=0.05)
    opening.cancel()
    with suppress(asyncio.CancelledError, aiomqtt.MqttError):
        await opening
    await asyncio.sleep(0)
    paho._sock_close()
    if client._disconnected.done():
        client._disconnected.exception()
    if client._misc_task is not None:
        client._misc_task.cancel()
        await asyncio.wait([client._misc_task])
