"""A picture of each day, drawn by `hsrl plot` in a child process, so that a failure there ends there."""

import asyncio
import os
from pathlib import Path

from hsrl_daemon.events import Events
from hsrl_daemon.service.child import run_module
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
            try:
                await _plot(product, self._picture(product))
            except ChildProcessError as error:
                raise ChildProcessError(f"{product.name}: {error}") from None
            os.utime(self._picture(product), ns=(changed, changed))
        except OSError as error:
            self._events.alarm("quicklook_failed", str(error), "warning")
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
    await run_module("hsrl_daemon", "plot", product, "--output", picture, limit_s=_TIME_LIMIT_REAL_S)
