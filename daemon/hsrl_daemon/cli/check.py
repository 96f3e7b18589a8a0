"""`hsrl check`: is the station ready to run?"""

import asyncio
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hsrl_daemon.cli.options import SiteFile
from hsrl_daemon.config import load_config
from hsrl_daemon.service.checkup import check_station
from hsrl_daemon.simulation_settings import clock_for

app = typer.Typer(add_completion=False)


@app.command()
def check(
    config: SiteFile,
    user: Annotated[
        str | None, typer.Option(help="The user that the service runs as.", show_default="hsrl")
    ] = None,
) -> None:
    """Test the site file, devices, broker, disk and clock, and say what to fix. Nothing emits."""
    site = load_config(config)
    findings = asyncio.run(check_station(site, clock_for(site.simulation), user))
    table = Table.grid(padding=(0, 2))
    for finding in findings:
        verdict = Text("ok", "green") if finding.ok else Text("FIX", "bold red")
        table.add_row(verdict, finding.name, Text(finding.message, overflow="fold"))
    Console().print(table)
    raise typer.Exit(0 if all(finding.ok for finding in findings) else 1)
