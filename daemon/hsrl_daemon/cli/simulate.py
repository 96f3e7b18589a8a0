"""`hsrl simulate`: the simulated bench at the addresses that a site file names."""

import asyncio
from enum import StrEnum, auto
from typing import Annotated

import typer

from hsrl_daemon.cli.options import SiteFile
from hsrl_daemon.config import load_config
from hsrl_daemon.simulation.operator import operate
from hsrl_daemon.simulation.servers import serve_bench
from hsrl_processing.errors import ConfigError

app = typer.Typer(add_completion=False)


class Cover(StrEnum):
    NONE = auto()
    ALL = auto()
    NORTH = auto()
    EAST = auto()
    SOUTH = auto()
    WEST = auto()


@app.command()
def simulate(
    config: SiteFile,
    rotator: Annotated[
        int | None,
        typer.Option(min=-90, max=90, metavar="DEGREES", help="Turn the rotator of the running bench."),
    ] = None,
    cover: Annotated[
        Cover | None,
        typer.Option(help="Cover the running bench's telescopes. A direction is the quadrant left open."),
    ] = None,
) -> None:
    """Serve simulated devices at the site file's addresses, for `hsrl run` in another terminal."""
    site = load_config(config)
    if site.simulation is None:
        raise ConfigError(
            f"{config}: simulation: missing; expected a [simulation] section, as in simulated.toml"
        )
    if rotator is not None or cover:
        print(operate(site, rotator, cover))
        return
    if site.simulation.clock_file is None and (site.simulation.speed != 1 or site.simulation.start):
        raise ConfigError(
            f"{config}: simulation.clock_file: missing; expected a file to share the clock through"
        )
    asyncio.run(serve_bench(site, site.simulation))
