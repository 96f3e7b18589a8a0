"""One look at a station's data folder, for `hsrl status`."""

from dataclasses import dataclass, field
from pathlib import Path

from hsrl_daemon.dashboard.health import Verdict, assess, offline
from hsrl_daemon.dashboard.sources import check_folder, read_report, status_path
from hsrl_daemon.events import Flat
from hsrl_drivers.clock import Clock


@dataclass(frozen=True)
class Glance:
    site: str | None
    verdict: Verdict
    status: Flat = field(default_factory=dict)
    summary: Flat = field(default_factory=dict)


def glance_at_folder(directory: Path, site: str | None, clock: Clock) -> Glance:
    check_folder(directory)
    if (report := read_report(directory, clock)) is None:
        return Glance(site, offline(f"the service is not running: there is no {status_path(directory)}"))
    status = report.status
    return Glance(str(status.get("site", site)), assess(status, report.age_s), status, report.summary)
