"""Has damaged or missing products rebuilt from the raw archive, beside the measurement."""

import asyncio
import pickle
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from hsrl_daemon.archive.archive import Archive
from hsrl_daemon.events import Events
from hsrl_daemon.service.child import run_module
from hsrl_daemon.service.upkeep import Upkeep
from hsrl_drivers.clock import Clock
from hsrl_processing.settings import StationSettings

_EVERY_S = 60.0
_DAY_LIMIT_REAL_S = 3 * 3600.0
"""A day takes a few minutes. This leaves room for a small, busy computer."""


@dataclass
class Repair:
    config: StationSettings
    clock: Clock
    events: Events
    archive: Archive
    upkeep: Upkeep

    def __post_init__(self) -> None:
        self._failed: dict[date, list[Path]] = {}
        """These gaps are not tried again before the next start."""

    async def run(self) -> None:
        while True:
            await self.once()
            await self.clock.sleep(max(_EVERY_S, self.clock.speed))

    async def once(self) -> None:
        """A failure is an alarm, never the end of the measurement."""
        try:
            gaps = await asyncio.to_thread(self.archive.audit, self.clock.now())
        except Exception as error:
            self.events.alarm("rebuild_failed", f"the archive cannot be checked: {error}", "warning", error)
            return
        self.upkeep.report_damage()
        for day, gap in gaps.items():
            if gap != self._failed.get(day):
                self._failed.pop(day, None)
                if gap:
                    await self._rebuild(day, gap)
        if not self._failed:
            self.events.clear("rebuild_failed")

    async def _rebuild(self, day: date, gap: list[Path]) -> None:
        blocks = f"{len(gap)} block{'s' * (len(gap) > 1)} of {day}"
        self.events.loss("products_missing", f"no product for {blocks}; rebuilding from the raw archive")
        try:
            task = pickle.dumps((self.config, gap))
            damage = await run_module("hsrl_daemon.archive.rebuild", stdin=task, limit_s=_DAY_LIMIT_REAL_S)
        except OSError as error:
            self._failed[day] = gap
            self.events.alarm("rebuild_failed", f"{blocks}: {error}", "warning")
            return
        self.upkeep.report_damage(damage.splitlines())
        await self.upkeep.once(flush=True)
        self.events.note("state", "products_rebuilt", blocks)
