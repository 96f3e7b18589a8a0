"""`hsrl safe-stop`: make the instrument safe, whether the service is running, hung or gone."""

import asyncio
import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from hsrl_daemon.cli.options import SiteFile
from hsrl_daemon.control.command_socket import HUNG_AFTER_S, HungServiceError, NoServiceError, send_command
from hsrl_daemon.control.orders import OrderFile
from hsrl_daemon.control.rescue import read_sections, state_directory, stop_devices
from hsrl_processing.errors import ConfigError, HsrlError

app = typer.Typer(add_completion=False)

_SERVICE_LIMIT_S = 20.0
_PORT_RELEASE_S = 1.0
"""For the kernel and a serial server to free the port of a killed process."""

_STAYS = "The station stays in standby until `hsrl command measure`."
_RESUMES = "The service measures again when it starts. `hsrl command standby` prevents that."
_AFTER_SERVICE = (
    "Clean up after a service that has ended, and store no standby. Implied in systemd's ExecStopPost."
)


@app.command()
def safe_stop(
    config: SiteFile,
    after_service: Annotated[bool, typer.Option("--after-service", help=_AFTER_SERVICE)] = False,
) -> None:
    """Close the shutter, stop the laser and lower the PMT voltages. Fails unless the devices confirm."""
    sections, hung_pid, outlook = read_sections(config), 0, ""
    with suppress(ConfigError):  # without a state folder there is no service, but there may be devices
        state_dir = state_directory(sections, config)
        try:
            print(send_command(state_dir, "standby", {}, _SERVICE_LIMIT_S, HUNG_AFTER_S))
            print(_STAYS)
            return
        except NoServiceError:
            cleaning_up = after_service or "SERVICE_RESULT" in os.environ
            outlook = _RESUMES if cleaning_up else _store_standby(state_dir)
        except HsrlError as error:
            outlook = _store_standby(state_dir)
            print(f"hsrl: {error}; trying the devices directly", file=sys.stderr)
            hung_pid = error.pid if isinstance(error, HungServiceError) else 0

    findings = asyncio.run(stop_devices(sections, config))
    if any(finding.name == "laser" and not finding.ok for finding in findings) and _kill(hung_pid):
        findings = asyncio.run(stop_devices(sections, config))
    for finding in findings:
        if finding.ok:
            print(f"{finding.name}: {finding.message}")
    if outlook:
        print(outlook)
    if failures := [f"{finding.name}: {finding.message}" for finding in findings if not finding.ok]:
        raise HsrlError("\n  ".join(["NOT CONFIRMED SAFE", *failures]))


def _store_standby(state_dir: Path) -> str:
    try:
        OrderFile(state_dir, "standby").leave("ordered by hsrl safe-stop")
    except FileNotFoundError:  # no service has ever run here
        return ""
    except OSError as error:
        return f"The standby could NOT be stored, so the service may start the laser again: {error}"
    return _STAYS


def _kill(pid: int) -> bool:
    """The last resort, for a port that cannot be shared. The profiles are on disk already."""
    if pid <= 0:
        return False
    try:
        os.kill(pid, signal.SIGKILL)
    except OSError:
        return False
    print(f"hsrl: killed the hung service (process {pid}) to free the laser's port", file=sys.stderr)
    time.sleep(_PORT_RELEASE_S)
    return True
