"""`hsrl status`"""

import asyncio
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hsrl_daemon.cli.options import Broker, BrokerFile, DataFolder, OptionalSiteFile
from hsrl_daemon.dashboard.glance import Glance, glance_at_folder
from hsrl_daemon.dashboard.health import (
    Level,
    alarm_messages,
    device_states,
    duration,
    operator_request,
    unknown,
)
from hsrl_daemon.dashboard.messages import number
from hsrl_daemon.dashboard.sources import find_sources
from hsrl_drivers.clock import SystemClock
from hsrl_processing.errors import ConfigError, HsrlError

app = typer.Typer(add_completion=False)

_COLOURS = {Level.OK: "green", Level.WARNING: "yellow", Level.CRITICAL: "red", Level.UNKNOWN: "magenta"}


@app.command()
def status(
    config: OptionalSiteFile = None,
    broker: Broker = None,
    broker_config: BrokerFile = None,
    data_dir: DataFolder = None,
    site: Annotated[str | None, typer.Option(help="Which station, if several share the broker.")] = None,
    timeout: Annotated[float, typer.Option(min=1, help="Seconds to wait for a status from the broker.")] = 12,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show the station at a glance. Exits with 0 (ok), 1 (warning), 2 (critical) or 3 (unknown)."""
    try:
        seen = _glance(config, broker, broker_config, data_dir, site, timeout)
    except (HsrlError, OSError) as error:
        seen = Glance(site, unknown(str(error)))
    if as_json:
        print(
            json.dumps(
                {"site": seen.site, **seen.verdict.as_json(), "status": seen.status, "summary": seen.summary}
            )
        )
    else:
        _show(seen)
    raise typer.Exit(int(seen.verdict.level))


def _glance(
    config: Path | None,
    broker: str | None,
    broker_config: Path | None,
    data_dir: Path | None,
    site: str | None,
    patience_s: float,
) -> Glance:
    """The data folder needs no network, so it comes first unless a broker is asked for."""
    if site and set(site) & set("/+#"):
        raise ConfigError(f"--site: {site!r} is not the name of a station")
    sources, clock = find_sources(config, broker, broker_config, data_dir), SystemClock()
    local = sources.directory and sources.directory.is_dir() and not (broker or broker_config or site)
    if sources.broker and not local:
        from hsrl_daemon.dashboard.glance_broker import glance_at_broker  # the MQTT client is slow to load

        return asyncio.run(glance_at_broker(sources.broker, site or sources.site, clock, patience_s))
    assert sources.directory
    return glance_at_folder(sources.directory, sources.site, clock)


def _show(seen: Glance) -> None:
    """The first line stands alone, as monitoring systems expect."""
    verdict, console = seen.verdict, Console(highlight=False)
    level = (verdict.level.name, f"bold {_COLOURS[verdict.level]}")
    subject = f"{seen.site}: " if seen.site else ""
    state = [] if verdict.level == Level.UNKNOWN else [verdict.condition.replace("_", " ")]
    console.print(
        Text.assemble(level, " ", _plain(subject + "; ".join([*state, *verdict.reasons]))), soft_wrap=True
    )
    table = Table.grid(padding=(0, 2))
    for label, text in _rows(seen):
        table.add_row(Text(f"  {label}", "dim"), _plain(text))
    if seen.status:
        console.print(table)


def _rows(seen: Glance) -> Iterator[tuple[str, str]]:
    status = seen.status
    current = seen.verdict.condition not in ("offline", "stale")
    yield "Reported" if current else "Last report", f"{status.get('time')}, {status.get('state')}"
    age_s = number(status.get("block_age_s"))
    ago = f", made {duration(age_s)} ago" if current and age_s is not None else ""
    yield "Latest block", f"{status.get('last_block_time') or 'none yet'}{ago}"
    yield from _sky(seen)
    if devices := device_states(status):
        yield "Devices", ", ".join(f"{name.replace('_', ' ')} {state}" for name, state in devices.items())
    if status.get("locked") is not None:
        yield "Laser", "locked to the iodine line" if status["locked"] else "not locked"
    if request := operator_request(status):
        yield "Waiting for you", request
    for name, message in (alarms := alarm_messages(status)).items():
        yield "Alarm", f"{name}: {message}" if message else name
    if not alarms:
        yield "Alarms", "none"
    free, fraction = number(status.get("disk_free_bytes")), number(status.get("disk_free_fraction"))
    if free is not None and fraction is not None:
        yield "Disk", f"{free / 1e9:.1f} GB free ({fraction:.0%})"
    if status.get("queued_blocks"):
        yield "Unsent blocks", str(status["queued_blocks"])
    simulated = ", simulated hardware" if status.get("simulated") else ""
    yield "Service", f"{status.get('version')}, up {duration(number(status.get('uptime_s')) or 0)}{simulated}"


def _sky(seen: Glance) -> Iterator[tuple[str, str]]:
    """Heights are above the lidar, as on the page. Release 0.1.0 does not report the lidar's altitude."""
    if (depth := number(seen.summary.get("aerosol_optical_depth"))) is not None:
        yield "Optical depth", f"{depth:.3f}"
    lidar_m = number(seen.status.get("altitude_m"))
    reference = "sea level" if lidar_m is None else "the lidar"
    for name, remark in (
        ("cloud_base_altitude", ""),
        ("elastic_cloud_base_altitude", ", by the elastic fallback"),
    ):
        if (altitude_m := number(seen.summary.get(name))) is not None:
            yield "Cloud base", f"{altitude_m - (lidar_m or 0):.0f} m above {reference}{remark}"
    if (height_m := number(seen.summary.get("boundary_layer_height"))) is not None:
        yield "Boundary layer", f"{height_m:.0f} m above the lidar"
    if flags := seen.summary.get("flags"):
        yield "Block flags", str(flags).replace(",", ", ")


def _plain(text: str) -> Text:
    """Neither markup nor control characters from a message may reach the terminal."""
    return Text("".join(letter if letter.isprintable() else " " for letter in text))
