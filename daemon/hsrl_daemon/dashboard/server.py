"""The dashboard's process."""

import asyncio
import signal

from aiohttp import web

from hsrl_daemon.dashboard.follow import follow_archive, follow_broker, follow_status_file
from hsrl_daemon.dashboard.sites import WatchedSites
from hsrl_daemon.dashboard.sources import Sources
from hsrl_daemon.dashboard.web import make_app
from hsrl_drivers.clock import SystemClock
from hsrl_processing.errors import ConfigError


async def serve(sources: Sources, bind: str, port: int) -> None:
    """Print the page's address, and serve it until SIGTERM or SIGINT."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    stations = WatchedSites(SystemClock())
    runner = web.AppRunner(make_app(stations, sources.site), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        print(await _listen(runner, bind, port), flush=True)
        await _follow(stations, sources, stop)
    finally:
        await runner.cleanup()


async def _listen(runner: web.AppRunner, bind: str, port: int) -> str:
    try:
        await web.TCPSite(runner, bind, port).start()
    except OSError as error:
        raise ConfigError(f"--bind {bind} --http-port {port}: cannot listen: {error.strerror}") from None
    host, port = runner.addresses[0][:2]
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


async def _follow(stations: WatchedSites, sources: Sources, stop: asyncio.Event) -> None:
    followers = []
    if sources.broker:
        followers.append(follow_broker(stations, sources.broker))
    elif sources.directory:
        followers.append(follow_status_file(stations, sources.directory))
    if sources.directory:
        followers.append(follow_archive(stations, sources.directory, every_s=120 if sources.broker else 10))
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(follower) for follower in followers]
        await stop.wait()
        for task in tasks:
            task.cancel()
