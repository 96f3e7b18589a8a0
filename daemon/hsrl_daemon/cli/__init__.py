"""The `hsrl` command. Each subcommand is a module here with a Typer `app`, imported only when it is used."""

import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from hsrl_processing.errors import HsrlError

_COMMANDS = {
    "demo": "Run the service on a simulated lidar, with a broker and the dashboard.",
    "run": "Run the station.",
    "check": "Test the site file, devices, broker, disk and clock.",
    "status": "Show the state of the station.",
    "command": "Give the running service an order.",
    "safe-stop": "Close the shutter, stop the laser and lower the PMT voltages.",
    "simulate": "Serve simulated devices at the site file's addresses.",
    "dashboard": "Serve a read-only web page of the sky and the instrument.",
    "process": "Process raw files into CF netCDF products.",
    "inspect": "Say what a file holds, or draft a site file from raw files.",
    "calibrate": "Make a calibration from recorded files.",
    "report": "Write a quality report, with a picture and a verdict for each test.",
    "plot": "Draw products, signals or calibrations.",
    "export": "Write the raw archive as Licel files.",
    "retrieve": "Retrieve profiles from elastic, Raman and Doppler lidars.",
    "compare": "Compare optical depths with those of a sun photometer.",
}
"""With the line that `hsrl --help` shows, which thus needs none of their modules."""


class _LazyGroup(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        lines = [TyperCommand(name, help=line) for name, line in _COMMANDS.items()]
        listing = TyperGroup(name=self.name, commands=lines, params=self.params, help=self.help)
        listing.format_help(ctx, formatter)

    def list_commands(self, ctx: Any) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in _COMMANDS:
            return None
        command = typer.main.get_command(import_module(f"{__name__}.{cmd_name.replace('-', '_')}").app)
        command.name = cmd_name
        return command


app = typer.Typer(cls=_LazyGroup, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("hsrl"))
        raise typer.Exit


@app.callback()
def _hsrl(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Run a 532 nm iodine-filter high-spectral-resolution lidar, and process its data."""


def main() -> None:
    try:
        app()
    except Exception as error:
        from hsrl_drivers.device import DeviceError  # it loads pydantic, which the help does without

        if not isinstance(error, HsrlError | DeviceError | OSError):
            raise
        sys.exit(f"hsrl: {error}")
