"""Tells a stop of the laser that the service ordered from one that it did not.

The parts that were last known to be on are kept in a file. So a stop is noticed even if it happens while
the service is down, as in a power cut that takes the computer too.
"""

from collections.abc import Set
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hsrl_drivers.laser import LaserStatus, Part
from hsrl_processing.formats.atomic import write_atomically

_FILE = "laser_on"

LOST_POWER = "it stopped while it did not answer, as after a power cut, the key switch or the emergency stop"


@dataclass(frozen=True)
class UnorderedStop:
    cause: str
    lost_power: bool = False
    """It looks like a power cut, after which a station may choose to restart."""


class EmissionWatch:
    def __init__(self, state_dir: Path | None) -> None:
        """Without a folder nothing is stored."""
        self._path = state_dir and state_dir / _FILE
        self._on: frozenset[Part] = frozenset()
        self._stored = self._ordered_off = self._on
        self._stopped_blind = False
        self.reload()

    def reload(self) -> None:
        """Take over what another process has stored. A file that cannot be understood means every part."""
        try:
            lines = (self._path.read_text("ascii").splitlines() or [""]) if self._path else []
            self._on = frozenset(map(Part, lines))
        except FileNotFoundError:
            self._on = frozenset()
        except (OSError, ValueError):
            self._on = frozenset(Part)
        self._stored = self._on

    def switching_off(self, parts: Set[Part]) -> None:
        """Call this just after a reading, so that it hides no stop that came before."""
        self._ordered_off = frozenset(parts)

    def order_unconfirmed(self) -> None:
        """The order to switch off may not have arrived, so it explains no stop."""
        self._ordered_off = frozenset()

    def stopping_blind(self) -> None:
        """The order to switch off goes out with no reading before it, so it may hide a stop by hand."""
        self._stopped_blind = True

    def stop_confirmed(self) -> None:
        self._on = frozenset()

    def switched_on(self, parts: Set[Part]) -> None:
        self._on |= parts

    def compare(self, status: LaserStatus, *, after_silence: bool) -> UnorderedStop | None:
        """What has stopped by itself since the last reading. `after_silence`: the laser was out of reach."""
        lost = (self._on | status.switched_on) - status.parts_on - self._ordered_off
        self._on, self._ordered_off = status.parts_on, frozenset()
        blind, self._stopped_blind = self._stopped_blind, False
        if status.interlock:
            return UnorderedStop(status.interlock)
        if not lost:
            return None
        if not status.parts_on and after_silence:
            return UnorderedStop(LOST_POWER, lost_power=True)
        if blind:
            return UnorderedStop("it did not answer when it had to stop, so a stop by hand is not ruled out")
        if Part.PUMP in lost:
            return UnorderedStop("it was shut down at the supply, or lost power for a moment")
        if Part.LAMP in lost:
            return UnorderedStop("stopped by its panel, or by an interlock that has closed again")
        if Part.SHUTTER in lost:
            return UnorderedStop("the shutter was closed, and not by the service")
        return UnorderedStop("the Q-switch was stopped, and not by the service")

    def save(self) -> None:
        """Never raises. If the disk fails, the next start errs towards a fault."""
        if not self._path or self._on == self._stored:
            return
        with suppress(OSError):
            if not self._on:
                self._path.unlink(missing_ok=True)
            else:
                try:
                    write_atomically(self._path, "".join(f"{part}\n" for part in sorted(self._on)).encode())
                except OSError:
                    self._path.write_bytes(b"")  # takes no space
                    return
            self._stored = self._on
