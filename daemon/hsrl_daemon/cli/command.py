"""`hsrl command`: give the running service an order."""

from contextlib import suppress
from enum import StrEnum
from typing import Annotated

import typer

from hsrl_daemon.cli.options import SiteFile
from hsrl_daemon.control.command_socket import (
    HUNG_AFTER_S,
    STOPS,
    HungServiceError,
    NoServiceError,
    send_command,
)
from hsrl_daemon.control.orders import OrderFile
from hsrl_daemon.control.rescue import read_sections, state_directory
from hsrl_processing.errors import HsrlError

app = typer.Typer(add_completion=False)

_PROCEDURE = (
    "After `calibrate`: iodine_scan, dark, depolarization, rayleigh, off_line or telecover;"
    " or `continue` when one waits for you."
    " After `hold` or `release`: the name of the hold, such as aircraft."
    " After `adjust`: the dataset, such as BT0."
)
_STORED = "The standby is stored for it, but the laser is NOT confirmed off: run `hsrl safe-stop`."


class Order(StrEnum):
    STANDBY = "standby"
    MEASURE = "measure"
    CLEAR_FAULT = "clear-fault"
    CALIBRATE = "calibrate"
    HOLD = "hold"
    RELEASE = "release"
    ALIGN = "align"
    ADJUST = "adjust"


@app.command()
def command(
    order: Order,
    config: SiteFile,
    procedure: Annotated[str | None, typer.Argument(help=_PROCEDURE, metavar="[NAME]")] = None,
    voltage: Annotated[int | None, typer.Option(help="For `adjust`: the PMT voltage to try, in V.")] = None,
    discriminator: Annotated[
        int | None, typer.Option(help="For `adjust`: the level to try, 0 to 63.")
    ] = None,
) -> None:
    """Tell the running service to stand by, measure, clear a fault, calibrate, hold the beam, or align."""
    state_dir = state_directory(read_sections(config), config)
    key = {Order.HOLD: "input", Order.RELEASE: "input", Order.ADJUST: "dataset"}.get(order, "procedure")
    given = {key: procedure or None, "voltage_v": voltage, "discriminator": discriminator}
    arguments = {name: str(value) for name, value in given.items() if value is not None}
    hung_after_s = HUNG_AFTER_S if order.value in STOPS else None
    try:
        print(send_command(state_dir, order.name.lower(), arguments, hung_after_s=hung_after_s))
    except (NoServiceError, HungServiceError) as error:
        if order is Order.STANDBY:
            with suppress(OSError):
                OrderFile(state_dir, "standby").leave("on command")
                raise HsrlError(f"{error}. {_STORED}") from None
        raise
