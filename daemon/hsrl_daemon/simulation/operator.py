"""The operator's manual work on the bench of `hsrl simulate`: turning the rotator, and putting on covers."""

import json
from pathlib import Path

from hsrl_daemon.config import SiteConfig
from hsrl_daemon.control.command_socket import NoServiceError, send_command, serve_commands
from hsrl_daemon.events import Flat
from hsrl_drivers.simulated.bench import Bench
from hsrl_processing.errors import HsrlError


def _folder(config: SiteConfig) -> Path:
    return config.state_directory / "bench"


async def serve_operator(config: SiteConfig, bench: Bench) -> None:
    """For ever. Like the service, the bench takes commands on a Unix socket in the data folder."""
    _folder(config).mkdir(parents=True, exist_ok=True)
    await serve_commands(_Optics(bench), _folder(config))


def operate(config: SiteConfig, rotator_deg: float | None, cover: str | None) -> str:
    """Changes what is given on the running bench, and says how it is now."""
    changes = {"rotator_deg": rotator_deg, "cover": cover}
    try:
        return send_command(_folder(config), "set", {k: str(v) for k, v in changes.items() if v is not None})
    except NoServiceError:
        raise HsrlError("the bench is not running; start `hsrl simulate` with this site file first") from None


class _Optics:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench

    async def answer(self, payload: bytes, *, source: str, max_age_s: float | None) -> Flat:
        lidar = self._bench.lidar
        try:
            changes = json.loads(payload)["arguments"]
            rotator_deg = float(changes.get("rotator_deg", lidar.rotator_deg))
        except (ValueError, LookupError, TypeError, AttributeError):
            return {"ok": False, "message": "not a request of `hsrl simulate`"}
        self._bench.licel.advance()  # frames that are due were summed before the change
        lidar.rotator_deg, lidar.cover = rotator_deg, changes.get("cover", lidar.cover)
        covers = {"none": "the telescopes are open", "all": "the telescopes are covered"}
        state = covers.get(lidar.cover, f"only the {lidar.cover} quadrant of the main telescope is open")
        return {"ok": True, "message": f"The rotator is at {rotator_deg:g} degrees, and {state}"}
