"""A picture of each day, drawn by `hsrl plot` in a child process, so that a failure there ends there."""

import asyncio
import os
import sys
from contextlib import suppress
from pathlib import Path

from hsrl_daemon.events import Events
from hsrl_processing.formats.product.folder import daily_files

_TIME_LIMIT_REAL_S = 300.0


class Quicklooks:
    def __init__(self, directory: Path, events: Events) -> None:
        self._directory = directory
        self._events = events
        self._failed: dict[Path, int] = {}

    async def draw_next(self) -> Path | None:
        """Draw the latest day whose product file has changed since its picture, if there is one.

        A picture is given its product file's time, and equal times are asked for: a clock may step.
        """
        try:
            if not (outdated := await asyncio.to_thread(self._outdated)):
                return None
            product, changed = outdated
            self._failed[product] = changed
            await _plot(product, self._picture(product))
            os.utime(self._picture(product), ns=(changed, changed))
        except OSError as error:
            self._events.alarm("quicklook_failed", str(error) or "it took too long", "warning")
            return None
        del self._failed[product]
        self._events.clear("quicklook_failed")
        return self._picture(product)

    def _outdated(self) -> tuple[Path, int] | None:
        for product in reversed(daily_files(self._directory / "products")):
            changed, picture = product.stat().st_mtime_ns, self._picture(product)
            current = picture.exists() and picture.stat().st_mtime_ns == changed
            if not current and self._failed.get(product) != changed:
                return product, changed
        return None

    def _picture(self, product: Path) -> Path:
        return self._directory / "quicklooks" / f"{product.stem}.png"


async def _plot(product: Path, picture: Path) -> None:
    command = (sys.executable, "-m", "hsrl_daemon", "plot", product, "--output", picture)
    # In a group of its own, so that a Ctrl-C meant for the service does not pass for a failed plot.
    child = await asyncio.create_subprocess_exec(
        *command, stdout=asyncio.subprocess.DEVNULL, stderr=asyncio.subprocess.PIPE, process_group=0
    )
    try:
        async with asyncio.timeout(_TIME_LIMIT_REAL_S):
            _, complaint = await child.communicate()
    finally:
        if child.returncode is None:
            with suppress(ProcessLookupError):
                child.kill()
            await child.communicate()
    if child.returncode:
        reason = complaint.decode(errors="replace").strip().rpartition("\n")[2]
        raise ChildProcessError(f"{product.name}: {reason or f'exit status {child.returncode}'}")
