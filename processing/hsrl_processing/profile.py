"""Raw data as the recorders deliver it: traces, profiles and blocks."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from enum import IntFlag
from functools import cached_property
from itertools import groupby
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_HALF_LIGHT_SPEED_M_PER_US = 150.0  # rounded as Licel rounds it: a 7.5 m bin lasts 50 ns


class Condition(IntFlag):
    """What was amiss with the instrument at any moment of a profile. The values are stored in files."""

    NORMAL = 0
    UNLOCKED = 1
    CELL_OFF_TEMPERATURE = 2
    CALIBRATION = 4
    NOT_MEASURING = 8
    """No emission, or PMT voltages away from their working values."""
    CLOCK_SUSPECT = 16
    HELD = 32
    """A hold kept the shutter closed: operating hours, the sun, or an outside input such as rain."""


@dataclass(frozen=True, eq=False)
class Trace:
    """One dataset of one recorder: integer sums over `shots`, uncorrected."""

    id: str
    """Licel identifier: `BT0` is recorder 0 analog, `BC0` its photon counter."""
    mode: Literal["analog", "photon"]
    sums: NDArray[np.uint32]
    shots: int
    bin_width_m: float
    adc_bits: int = 0
    input_range_mv: float = 0.0
    discriminator: float = 0.0
    """As a Licel file states it: the level times 25/63."""
    pmt_voltage_v: float = 0.0
    wavelength_nm: float = 532.0
    polarization: str = "o"
    laser: int = 1
    label: str = ""
    clipped: Mask | None = None
    """Bins that were over range in at least one shot; None where the source does not say."""

    @property
    def scale(self) -> float:
        """Millivolts (analog) or megahertz (photon counting) for one count in one shot."""
        if self.mode == "photon":
            return _HALF_LIGHT_SPEED_M_PER_US / self.bin_width_m
        return self.input_range_mv / (1 << self.adc_bits)

    def physical(self) -> Floats:
        """The mean signal of one shot in mV or MHz; missing if there were no shots."""
        return self.sums.astype(np.float64) * (self.scale / self.shots if self.shots else np.nan)


@dataclass(frozen=True, eq=False)
class Profile:
    """The traces that were summed between `start` and `stop`, both UTC."""

    start: datetime
    stop: datetime
    traces: tuple[Trace, ...]
    zenith_deg: float = 0.0
    condition: Condition = Condition.NORMAL
    housekeeping: Mapping[str, float] = field(default_factory=dict)

    @property
    def centre(self) -> datetime:
        return self.start + (self.stop - self.start) / 2

    @cached_property
    def id(self) -> str:
        """Sorts by time, and tells apart profiles that a stepping clock gave the same time."""
        digest = hashlib.blake2b(digest_size=4)
        for trace in self.traces:
            digest.update(trace.sums.tobytes())
        return f"{self.start:%Y%m%dT%H%M%S.%f}Z-{digest.hexdigest()}"


@dataclass(frozen=True, eq=False)
class Block:
    """The profiles whose centres lie in the `seconds` after `start`. An outage has none."""

    start: datetime
    seconds: int
    profiles: tuple[Profile, ...]
    condition: Condition = Condition.NORMAL
    """Why profiles are missing, if the service knows: a stopped laser triggers none that could say so."""

    @property
    def centre(self) -> datetime:
        return self.start + timedelta(seconds=self.seconds / 2)

    @property
    def stop(self) -> datetime:
        return self.start + timedelta(seconds=self.seconds)

    @property
    def well_dated(self) -> bool:
        return not any(profile.condition & Condition.CLOCK_SUSPECT for profile in self.profiles)

    @property
    def id(self) -> str:
        """The same whenever the same profiles are processed, so a subscriber can drop a duplicate."""
        members = "".join(profile.id for profile in self.profiles).encode()
        return f"{self.start:%Y%m%dT%H%M%S}Z-{hashlib.blake2b(members, digest_size=4).hexdigest()}"


def block_start(time: datetime, seconds: int) -> datetime:
    """The last UTC multiple of `seconds` at or before `time`."""
    return time - (time - _EPOCH) % timedelta(seconds=seconds)


def into_blocks(profiles: Iterable[Profile], seconds: int) -> Iterator[Block]:
    """Group profiles, given in order of time, into blocks. Spans without profiles yield nothing."""
    for start, members in groupby(profiles, lambda profile: block_start(profile.centre, seconds)):
        yield Block(start, seconds, tuple(members))
