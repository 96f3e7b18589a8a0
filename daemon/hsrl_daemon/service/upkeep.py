"""The chores, off the event loop: daily files, retention, free space and free memory."""

import asyncio
import ctypes
from collections.abc import Iterable
from dataclasses import dataclass

from hsrl_daemon.archive.archive import Archive
from hsrl_daemon.events import Events, Flat
from hsrl_drivers.clock import Clock

_EVERY_S = 60.0
_LIBC = ctypes.CDLL(None)


@dataclass
class Upkeep:
    clock: Clock
    events: Events
    archive: Archive

    def __post_init__(self) -> None:
        self.disk: Flat = {"disk_free_bytes": None, "disk_free_fraction": None}

    async def run(self) -> None:
        while True:
            await self.once()
            await asyncio.to_thread(_return_free_memory)
            await self.clock.sleep(max(_EVERY_S, self.clock.speed))

    async def once(self, *, flush: bool = False) -> None:
        """A failure is an alarm, never the end of the measurement."""
        work = asyncio.ensure_future(asyncio.to_thread(self.archive.upkeep, self.clock.now(), flush=flush))
        try:
            await self._watch_disk()
            await asyncio.shield(work)
        except Exception as error:
            self.events.alarm("upkeep_failed", f"daily files are not refreshed: {error}", "warning", error)
        else:
            self.events.clear("upkeep_failed")
        finally:
            # A thread cannot be cancelled, and what it has found is reported however it ends.
            (reports,) = await asyncio.gather(work, return_exceptions=True)
            self.report_damage(reports if isinstance(reports, list) else ())

    def report_damage(self, messages: Iterable[str] = ()) -> None:
        """These, and whatever else the archive has found."""
        for message in (*messages, *self.archive.reports()):
            self.events.loss("file_set_aside", message)

    async def _watch_disk(self) -> None:
        space = await asyncio.to_thread(self.archive.disk_space)
        self.disk = {"disk_free_bytes": space.free_bytes, "disk_free_fraction": round(space.free_fraction, 4)}
        if space.low:
            self.events.alarm("disk_low", f"{space.free_bytes / 1e9:.1f} GB are free", "warning")
        else:
            self.events.clear("disk_low")


def _return_free_memory() -> None:
    """glibc keeps each thread's heap at its largest size ever, so the process would seem to leak."""
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(0)
