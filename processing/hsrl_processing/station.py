"""A station as the pipeline sees it: its settings, and the contents of the files that they name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from hsrl_processing.arrays import Floats
from hsrl_processing.profile import Profile
from hsrl_processing.settings import ScienceSettings


@dataclass(frozen=True, eq=False)
class Sounding:
    """Levels in order of rising altitude above sea level."""

    altitude_m: Floats
    pressure_pa: Floats
    temperature_k: Floats
    source: str
    time: datetime | None = None


@dataclass(frozen=True, eq=False)
class IodineScan:
    """The filter's transmission against rising frequency, measured from the laser's."""

    frequency_hz: Floats
    transmission: Floats


@dataclass(frozen=True, eq=False)
class RangeTable:
    """A quantity against rising range."""

    range_m: Floats
    value: Floats


@dataclass(frozen=True, eq=False)
class Station:
    settings: ScienceSettings
    sounding: Sounding | None = None
    iodine_scan: IodineScan | None = None
    overlap: RangeTable | None = None
    """From 0 to 1: the fraction that is seen, not a correction."""
    differential_overlap: RangeTable | None = None
    """The molecular channel's overlap over the parallel channel's."""
    afterpulse: Mapping[str, RangeTable] = field(default_factory=dict)
    """By channel name, in the mV or MHz of the channel's dataset."""
    dark: tuple[Profile, ...] = ()
    off_line: tuple[Profile, ...] = ()
    """Taken with the laser off the iodine line, so that the filter passes all light."""
