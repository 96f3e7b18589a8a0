"""The dashboard's process."""

import asyncio
import signal
from pathlib import Path

from aiohttp import web

from hsrl_daemon.dashboard.follow import follow_archive, follow_broker, follow_logbook, follow_state_folder
from hsrl_daemon.dashboard.memory import DashboardMemory, default_state_folder
from hsrl_daemon.dashboard.products import ProductFolder
from hsrl_daemon.dashboard.sites import WatchedSites
from hsrl_daemon.dashboard.sources import Sources
from hsrl_daemon.dashboard.web import make_app
from hsrl_daemon.mqtt.settings import Mqtt
from hsrl_drivers.clock import SystemClock
from hsrl_processing.errors import ConfigError


async def serve(sources: Sources, bind: str, port: int, state_folder: Path | None = None) -> None:
    """Print the page's address, and serve it until SIGTERM or SIGINT."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    stations = WatchedSites(SystemClock())
    folder = ProductFolder(sources.directory) if sources.directory else None
    runner = web.AppRunner(make_app(stations, sources.site, folder), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        print(await _listen(runner, bind, port), flush=True)
        await _follow(stations, sources.broker, folder, state_folder, stop)
    finally:
        await runner.cleanup()


async def _listen(runner: web.AppRunner, bind: str, port: int) -> str:
    try:
        await web.TCPSite(runner, bind, port).start()
    except OSError as error:
        raise ConfigError(f"--bind {bind} --http-port {port}: cannot listen: {error.strerror}") from None
    host, port = runner.addresses[0][:2]
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


async def _follow(
    stations: WatchedSites,
    broker: Mqtt | None,
    folder: ProductFolder | None,
    state_folder: Path | None,
    stop: asyncio.Event,
) -> None:
    followers = []
    if broker:
        memory = DashboardMemory(stations, state_folder or default_state_folder(broker))
        memory.load()
        followers += [follow_broker(stations, broker), memory.run()]
    elif folder:
        followers.append(follow_state_folder(stations, folder))
    if folder:
        followers.append(follow_archive(stations, folder, every_s=120 if broker else 10))
        followers.append(follow_logbook(stations, folder.path))
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(follower) for follower in followers]
        await stop.wait()
        for task in tasks:
            task.cancel()
