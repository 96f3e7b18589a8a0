"""`hsrl run`: the service."""

import asyncio

import typer
from threadpoolctl import threadpool_limits

from hsrl_daemon.cli.options import SiteFile
from hsrl_daemon.config import SiteConfig, load_config
from hsrl_daemon.service.instance import sole_instance
from hsrl_daemon.service.logs import start_logging
from hsrl_daemon.service.service import Service
from hsrl_daemon.simulation_settings import clock_for

app = typer.Typer(add_completion=False)


@app.command()
def run(config: SiteFile) -> None:
    """Run the station until SIGTERM or Ctrl-C, which leave the instrument safe."""
    site = load_config(config)
    start_logging()
    with sole_instance(site.state_directory), threadpool_limits(1):
        asyncio.run(_serve(site))


async def _serve(config: SiteConfig) -> None:
    service = Service(config, clock_for(config.simulation))
    service.stop_on_signals()
    await service.run()
