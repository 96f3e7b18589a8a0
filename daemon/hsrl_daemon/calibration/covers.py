"""Covers on the telescope. The service does not go back to measuring while one may still be on."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from hsrl_daemon.calibration.attempt import Attempt
from hsrl_daemon.config import SiteConfig
from hsrl_processing.errors import HsrlError
from hsrl_processing.formats.atomic import write_atomically


def cover_marker(config: SiteConfig) -> Path:
    """An empty file that exists while a cover may be on, and outlasts an abort or a restart."""
    return config.state_directory / "telescope_covered"


@asynccontextmanager
async def covering(attempt: Attempt) -> AsyncIterator[None]:
    """The body may ask for covers. Afterwards the operator is asked to take them off."""
    await asyncio.to_thread(write_atomically, cover_marker(attempt.config), b"")
    try:
        yield
    except HsrlError:
        await uncover(attempt)
        raise
    await uncover(attempt)


async def uncover(attempt: Attempt) -> None:
    """Asks until the operator confirms."""
    while True:
        with suppress(HsrlError):
            await attempt.session.operator("uncover the telescopes")
            break
    cover_marker(attempt.config).unlink(missing_ok=True)
