"""Counts the attempts at one block across restarts, so that a block cannot crash the service for ever."""

from contextlib import suppress
from pathlib import Path

from hsrl_processing.profile import Block


class Attempts:
    """Each attempt leaves an empty file until it ends. Making one needs no free space on the disk."""

    def __init__(self, state_directory: Path) -> None:
        self._folder = state_directory / "attempts"

    def begin(self, block: Block) -> int:
        """Note an attempt, and return how many earlier ones at this block ended with the process."""
        name = f"{block.start:%Y%m%dT%H%M%SZ}"
        earlier = len(list(self._folder.glob(f"{name}.*")))
        with suppress(OSError):  # a disk that takes no writes must not stop the publishing
            self._folder.mkdir(parents=True, exist_ok=True)
            (self._folder / f"{name}.{earlier + 1}").touch()
        return earlier

    def end(self, block: Block) -> None:
        with suppress(OSError):
            for path in self._folder.glob(f"{block.start:%Y%m%dT%H%M%SZ}.*"):
                path.unlink()
