"""Keeps the trends and events that the dashboard has heard from a broker across its own restarts.

A station's logbook serves that purpose where the dashboard can read the data folder. For the others, the
dashboard has a state folder of its own, with one file for each station in the logbook's format.
"""

import asyncio
import hashlib
import logging
import os
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from hsrl_daemon.dashboard.messages import parse_object
from hsrl_daemon.dashboard.sites import MAX_SITES, WatchedSites
from hsrl_daemon.logbook import encode_entry
from hsrl_daemon.mqtt import payloads
from hsrl_daemon.mqtt.settings import Mqtt
from hsrl_processing.formats.atomic import write_atomically

log = logging.getLogger("hsrl")

_SAVE_EVERY_S = 30.0
"""This much is lost if the dashboard is killed. A normal stop loses nothing."""


def default_state_folder(broker: Mqtt) -> Path:
    """Under systemd's StateDirectory=, or else where the XDG specification puts a user's state."""
    if not (folder := os.environ.get("STATE_DIRECTORY", "").partition(":")[0]):
        folder = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        folder += "/hsrl"
    return Path(folder, "dashboard", quote(f"{broker.host}_{broker.port or 'default'}", safe=""))


class DashboardMemory:
    def __init__(self, sites: WatchedSites, folder: Path) -> None:
        self._sites, self._folder = sites, folder
        self._saved: dict[str, bytes] = {}

    def load(self) -> None:
        try:
            for path in sorted(self._folder.glob("*.jsonl"), key=lambda path: path.stat().st_mtime):
                heading, _, lines = path.read_bytes().partition(b"\n")
                with suppress(ValueError):
                    name = str(parse_object(heading).get("site"))
                    self._saved[name] = self._sites.remembered[name] = lines
        except OSError as error:
            self._complain(error)

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_SAVE_EVERY_S)
                await asyncio.to_thread(self._save, self._snapshot())
        finally:
            self._save(self._snapshot())

    def _snapshot(self) -> dict[str, bytes]:
        return {
            name: b"".join(
                [*map(encode_entry, site.trends.entries()), *map(encode_entry, site.events.entries())]
            )
            for name, site in self._sites.by_name.items()
            if not site.has_logbook
        }

    def _save(self, snapshot: dict[str, bytes]) -> None:
        try:
            for name, lines in snapshot.items():
                if lines != self._saved.get(name, b""):
                    write_atomically(self._path(name), payloads.encode({"site": name}) + b"\n" + lines)
                    self._saved.pop(name, None)
                    self._saved[name] = lines
            # Anyone on the broker may invent names, so the files of those not heard for longest go.
            for name in list(self._saved)[: -2 * MAX_SITES]:
                self._path(name).unlink(missing_ok=True)
                del self._saved[name]
            self._sites.memory_problem = None
        except OSError as error:
            self._complain(error)

    def _path(self, name: str) -> Path:
        """A site's name may hold any characters, so it stands in the first line of the file."""
        return self._folder / f"{hashlib.blake2b(name.encode(), digest_size=8).hexdigest()}.jsonl"

    def _complain(self, error: OSError) -> None:
        problem = f"trends and events will not survive a restart: {error}; choose a folder with --state-dir"
        if problem != self._sites.memory_problem:
            log.warning("%s", problem)
        self._sites.memory_problem = problem
