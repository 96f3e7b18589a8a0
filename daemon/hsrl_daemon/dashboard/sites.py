"""What is known of each station: its last day of blocks, trends, events and status. All of it is bounded."""

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from itertools import count
from typing import Any

from hsrl_daemon.dashboard.health import Level, Verdict, assess, unknown
from hsrl_daemon.dashboard.messages import parse_flat, parse_object, time_ms
from hsrl_daemon.dashboard.thinning import ThinnedBlock, thin_block
from hsrl_daemon.dashboard.trends import RecentEvents, Trends, restore
from hsrl_daemon.events import Flat
from hsrl_daemon.logbook import parse_entries
from hsrl_daemon.mqtt.signals import SignalsMessage
from hsrl_drivers.clock import Clock

log = logging.getLogger("hsrl")

HISTORY_MS = 86_400_000
MAX_BLOCKS = 1500
MAX_SITES = 16

TOPICS = ("availability", "status", "housekeeping", "profile", "summary", "event", "signals")


class RecentBlocks:
    """The last day of blocks, numbered as they arrive, so that a page can ask for what it lacks."""

    def __init__(self, serials: Iterator[int]) -> None:
        self._serials = serials
        self._blocks: dict[int, tuple[int, ThinnedBlock]] = {}
        self._arrivals: deque[int] = deque(maxlen=2)
        self.serial = 0
        self.latest_ms: int | None = None

    def add(self, block: ThinnedBlock) -> None:
        self.serial = next(self._serials)
        self._blocks[block.time_ms] = (self.serial, block)
        if self.latest_ms is None or not self.latest_ms - HISTORY_MS < block.time_ms < self.latest_ms:
            self.latest_ms = block.time_ms
            self._arrivals.append(block.time_ms)
        # It takes two blocks to move the day, so that one with a wrong date cannot wipe the others.
        start_ms = min(self._arrivals) - HISTORY_MS
        kept = sorted(time for time in self._blocks if start_ms < time <= max(self._arrivals))
        self._blocks = {time: self._blocks[time] for time in kept[-MAX_BLOCKS:]}

    def after(self, serial: int) -> list[ThinnedBlock]:
        return [block for arrived, block in self._blocks.values() if arrived > serial]

    def at(self, time_ms: int) -> ThinnedBlock | None:
        return self._blocks[time_ms][1] if time_ms in self._blocks else None

    def lacks(self, time_ms: int, shots: int) -> bool:
        """Whether a block of this time and this many shots would be kept, and would bring news."""
        if self.latest_ms is None:
            return True
        full = len(self._blocks) == MAX_BLOCKS
        start_ms = next(iter(self._blocks)) if full else self.latest_ms - HISTORY_MS
        held = self.at(time_ms)
        return time_ms > start_ms and (held is None or held.summary_only or held.shots < shots)

    def span(self) -> dict[str, int | None]:
        times = self._blocks
        return {
            "oldest": min(times, default=None),
            "newest": max(times, default=None),
            "latest": self.latest_ms,
        }


class WatchedSite:
    def __init__(self, serials: Iterator[int]) -> None:
        self.blocks = RecentBlocks(serials)
        self.trends = Trends()
        self.events = RecentEvents()
        self.signals: SignalsMessage | None = None
        self.housekeeping: Flat = {}
        self.status: Flat = {}
        self.status_at = 0.0
        """On our monotonic clock."""
        self.online = True
        self.unreadable = 0
        self.days: list[date] = []
        """Those of which the dashboard's folder has products."""
        self.has_logbook = False

    @property
    def now_ms(self) -> int | None:
        """The station's own clock, when it last reported."""
        try:
            return time_ms(self.status.get("time"))
        except ValueError:
            return None


class WatchedSites:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.by_name: dict[str, WatchedSite] = {}
        self.broker_problem: str | None = None
        self.archive_problem: str | None = None
        self.memory_problem: str | None = None
        self.files_only = False
        """There is neither a broker nor a service's folder, so no service is expected to report."""
        self.remembered: dict[str, bytes] = {}
        """By site, logbook lines from an earlier run. They are taken in when the site is heard again."""
        self._serials = count(1)

    def named(self, site: str) -> WatchedSite | None:
        """A name that is new gets a station while there is room, or in place of one that has gone offline."""
        if site not in self.by_name:
            if len(self.by_name) >= MAX_SITES:
                gone = [name for name, known in self.by_name.items() if not (known.online and known.status)]
                if not gone:
                    return None
                del self.by_name[gone[0]]
            self.by_name[site] = new = WatchedSite(self._serials)
            restore(parse_entries(self.remembered.pop(site, b"")), new.trends, new.events)
        return self.by_name[site]

    def receive(self, site: str, kind: str, payload: bytes) -> None:
        """An empty payload erases a retained message, and `hsrl check` sends `{}`. Neither is news."""
        if payload in (b"", b"{}") or not 0 < len(site) <= 64 or (station := self.named(site)) is None:
            return
        try:
            self._apply(station, kind, payload)
        except (ValueError, TypeError) as error:
            station.unreadable += 1
            if station.unreadable.bit_count() == 1:
                log.warning("%r: unreadable %s (%d so far): %.200r", site, kind, station.unreadable, error)

    def verdict(self, station: WatchedSite) -> Verdict:
        if self.files_only:
            return Verdict(Level.OK, "archive")
        if self.broker_problem:
            return unknown(self.broker_problem)
        return assess(station.status, self.clock.monotonic() - station.status_at, online=station.online)

    def describe(self, site: str) -> dict[str, Any]:
        """Everything small about a station, for the page."""
        station = self.by_name[site]
        return {
            "name": site,
            "verdict": self.verdict(station).as_json(),
            "status": station.status,
            "now": station.now_ms,
            "housekeeping": station.housekeeping,
            "events": station.events.as_json(),
            "archived_days": len(station.days),
            "last_day": station.days[-1].isoformat() if station.days else None,
            "serial": station.blocks.serial,
            "unreadable": station.unreadable,
        }

    def _apply(self, station: WatchedSite, kind: str, payload: bytes) -> None:
        match kind:
            case "availability":
                station.online = payload == b"online"
            case "status":
                station.status, station.status_at = parse_flat(payload), self.clock.monotonic()
            case "housekeeping":
                values = parse_flat(payload)
                station.trends.add(time_ms(values.get("time")), values)
                station.housekeeping = values
            case "profile":
                block = parse_object(payload)
                station.blocks.add(thin_block(time_ms(block.get("time")), block))
            case "summary":  # on a slow link, a station may send no profiles
                summary = parse_flat(payload)
                block = {**summary, "range": [], "altitude_m": station.status.get("altitude_m")}
                stand_in = replace(thin_block(time_ms(summary.get("time")), block), summary_only=True)
                held = station.blocks.at(stand_in.time_ms)
                if held is None or held.shots < stand_in.shots:
                    station.blocks.add(stand_in)
            case "event":
                event = parse_flat(payload)
                station.events.add(time_ms(event.get("time")), event)
            case "signals":
                station.signals = SignalsMessage.model_validate(parse_object(payload))
