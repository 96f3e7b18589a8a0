"""`hsrl command`: give the running service an order."""

from enum import StrEnum
from typing import Annotated

import typer

from hsrl_daemon.cli.options import SiteFile
from hsrl_daemon.control.command_socket import send_command
from hsrl_daemon.control.rescue import read_sections, state_directory

app = typer.Typer(add_completion=False)

_PROCEDURE = (
    "After `calibrate`: iodine_scan, dark, depolarization, rayleigh, off_line or telecover;"
    " or `continue` when one waits for you."
)


class Order(StrEnum):
    STANDBY = "standby"
    MEASURE = "measure"
    CLEAR_FAULT = "clear-fault"
    CALIBRATE = "calibrate"


@app.command()
def command(
    order: Order,
    config: SiteFile,
    procedure: Annotated[str | None, typer.Argument(help=_PROCEDURE)] = None,
) -> None:
    """Tell the running service to stand by, measure, clear a fault or calibrate."""
    state_dir = state_directory(read_sections(config), config)
    print(send_command(state_dir, order.name.lower(), {"procedure": procedure} if procedure else {}))
