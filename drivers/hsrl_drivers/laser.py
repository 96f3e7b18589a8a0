"""What the service needs of the pulsed laser."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from hsrl_drivers.device import Device


class Part(StrEnum):
    """What is switched on, in this order, for the laser to emit."""

    PUMP = "pump"
    LAMP = "lamp"
    SHUTTER = "shutter"
    Q_SWITCH = "q_switch"


@dataclass(frozen=True)
class LaserStatus:
    cooling: bool
    """Coolant circulates. A laser that lost power comes back without it; one that tripped does not."""
    lamp_firing: bool
    q_switching: bool
    shutter_open: bool
    interlock: str = ""
    """What has tripped, in words; empty if nothing has."""
    coolant_temperature_c: float | None = None
    lamp_shots: int | None = None
    switched_on: frozenset[Part] = frozenset()
    """What `start` has switched on since the last reading. If one is off again, somebody stopped it."""

    @property
    def parts_on(self) -> frozenset[Part]:
        states = self.cooling, self.lamp_firing, self.shutter_open, self.q_switching
        return frozenset(part for part, on in zip(Part, states, strict=True) if on)

    @property
    def emitting(self) -> bool:
        return self.lamp_firing and self.q_switching and self.shutter_open

    @property
    def stopped(self) -> bool:
        return not (self.lamp_firing or self.q_switching or self.shutter_open)


class Laser(Device, Protocol):
    async def status(self) -> LaserStatus: ...

    async def start(self, *, emit: bool) -> str:
        """Take the steps that are possible now towards firing, with light or with the lamp alone.

        Returns what the laser still waits for, or "" once it is there. The caller repeats the call.
        An order to stop cancels it, and no further step may then be sent. It must not switch on again
        what the last `status` showed as on: a person may have switched that off since.
        """

    async def stop(self) -> None:
        """Close the shutter and stop firing, trying every step even if one fails or `connect` did.

        Raises DeviceError unless the laser confirms.
        """
