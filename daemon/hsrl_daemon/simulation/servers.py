"""The emulators, served at the addresses that a site file names."""

import asyncio
import re
import signal
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from pathlib import Path

from hsrl_daemon.config import SiteConfig
from hsrl_daemon.devices import MODELS
from hsrl_daemon.simulation.operator import serve_operator
from hsrl_daemon.simulation_settings import Simulation, clock_for, device_addresses
from hsrl_drivers.licel.settings import LicelSettings
from hsrl_drivers.simulated.bench import Bench
from hsrl_drivers.simulated.clock import SharedClock
from hsrl_drivers.simulated.flaws import Flaws
from hsrl_drivers.simulated.licel.ports import serve_licel
from hsrl_drivers.simulated.server import Emulator, serve_pty, serve_tcp
from hsrl_processing.errors import ConfigError


async def serve_bench(config: SiteConfig, simulation: Simulation) -> None:
    """Until SIGINT or SIGTERM."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    clock = clock_for(simulation)
    clock = clock.true if isinstance(clock, SharedClock) else clock
    flaws = Flaws(**simulation.flaws.model_dump())
    bench = Bench(clock, seed=simulation.seed, warm=simulation.warm, flaws=flaws)
    async with AsyncExitStack() as servers:
        for key, address, server in _servers(config, bench):
            try:
                await servers.enter_async_context(server)
            except OSError as error:
                raise ConfigError(f"{key}: cannot serve {address}: {error.strerror}") from None
            print(f"{key:34}{address}")
        if config.storage:
            servers.callback(asyncio.create_task(serve_operator(config, bench)).cancel)
            await asyncio.sleep(0)  # lets it begin to listen
        print(f"Ready at {clock.now():%F %T} UTC, {clock.speed:g} times real time. Ctrl-C stops.", flush=True)
        await stop.wait()


def _servers(
    config: SiteConfig, bench: Bench
) -> Iterator[tuple[str, str, AbstractAsyncContextManager[object]]]:
    chosen = {name: choice.settings for name in MODELS if (choice := getattr(config, name))}
    if not chosen:
        raise ConfigError("digitizer: missing; expected at least one device to simulate")
    for name, settings in chosen.items():
        if isinstance(settings, LicelSettings):
            _require_served_host(f"{name}.host", settings.host)
            yield f"{name}.port", f"{settings.host}:{settings.port}", serve_licel(bench.licel, settings.port)
            continue
        for key, address in device_addresses(settings).items():
            emulator = bench.emulators["lock_signal_incident" if key == "incident_resource" else name]
            yield f"{name}.{key}", address, _server(f"{name}.{key}", address, emulator)


def _server(key: str, address: str, emulator: Emulator) -> AbstractAsyncContextManager[object]:
    if socket := re.fullmatch(r"(?:socket://|TCPIP\d*::)(.+?)::?(\d+)(?:::SOCKET)?", address, re.IGNORECASE):
        _require_served_host(key, socket[1])
        return serve_tcp(emulator, int(socket[2]))
    link = Path(address).absolute()
    if link.is_relative_to("/dev") or not key.endswith("port"):
        raise ConfigError(f"{key}: cannot serve {address}; expected a socket, or a path to make a link at")
    link.parent.mkdir(parents=True, exist_ok=True)
    return serve_pty(emulator, link)


def _require_served_host(key: str, host: str) -> None:
    if host not in ("127.0.0.1", "localhost"):
        raise ConfigError(f"{key}: the emulators listen on 127.0.0.1, not on {host}")
