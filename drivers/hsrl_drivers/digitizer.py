"""What the service needs of the PMTs and their digitizers."""

from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from hsrl_drivers.device import Device


@dataclass(frozen=True, eq=False)
class Readout:
    """One dataset of one recorder, summed over `shots`."""

    id: str
    """`BT<n>` for recorder n's analog sum, `BC<n>` for its photon counts; n is a hexadecimal digit."""
    mode: Literal["analog", "photon"]
    sums: NDArray[np.uint32]
    shots: int
    """The true number of shots in the sum."""
    bin_width_m: float
    adc_bits: int = 0
    input_range_mv: float = 0.0
    discriminator: float = 0.0
    """As a Licel file states it: the level times 25/63."""
    pmt_voltage_v: float = 0.0
    clipped: NDArray[np.bool_] | None = None
    wavelength_nm: float = 532.0
    polarization: str = "o"
    """As a Licel file states it: `p` is parallel, `s` perpendicular, `o` not selected."""


@dataclass(frozen=True, eq=False)
class Frame:
    """One sum of all recorders. `began` and `ended` are on the clock's monotonic scale."""

    began: float
    ended: float
    readouts: tuple[Readout, ...]
    duty_cycle: float
    """The fraction of the laser's shots since the previous frame that are in this one; NaN for the first."""


class Digitizer(Device, Protocol):
    @property
    def frame_seconds(self) -> float:
        """How long a frame takes while the laser fires."""

    def frames(self) -> AsyncGenerator[Frame, None]:
        """Set up the recorders and yield each frame at once. Waits while there are no triggers.

        Raises DeviceError when the link is lost; the caller then closes and connects again.
        """

    async def raise_voltages(self) -> None:
        """Ramp the PMTs to their configured voltages, from wherever they are. May run beside `frames`."""

    async def lower_voltages(self) -> None:
        """Bring every PMT to 0 V, also if another of them fails. May run beside `frames`."""

    async def voltages(self) -> dict[str, float]:
        """The PMT voltages as read back, under flat housekeeping names such as `pmt_0_voltage_v`."""


@runtime_checkable
class Adjustable(Protocol):
    """What a digitizer may offer beyond `Digitizer`, to align and calibrate. All may run beside `frames`.

    A change lasts until it is undone or the driver is built anew. `dataset` is an identifier such as `BT0`.
    A value outside the configured limits raises DeviceError and changes nothing.
    """

    def set_frame_seconds(self, seconds: float | None) -> None:
        """Make frames of about this length, but none longer than configured. None: as configured."""

    async def set_voltage(self, dataset: str, volts: float) -> None:
        """Change a PMT's working voltage. It is ramped there now only if the voltages are raised."""

    async def set_discriminator(self, dataset: str, level: int) -> None:
        """Change a photon counter's level, from the next frame on."""

    def set_widest_range(self, dataset: str, *, widest: bool) -> None:
        """Give a recorder its widest input range, or else its configured one, from the next frame on."""

    async def restore_settings(self) -> None:
        """Go back to the configured voltages, discriminator levels and input ranges."""


@runtime_checkable
class Rehearsable(Protocol):
    """What a digitizer may offer to `hsrl check` and to the status."""

    @property
    def warnings(self) -> list[str]:
        """What it has had to assume or to work around so far, and how to settle that."""

    async def rehearse(self) -> list[str]:
        """Do all that precedes the first frame, with no trigger and no high voltage. Returns what to fix."""
