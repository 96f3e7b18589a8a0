"""How the user says that the files of an elastic or Raman lidar are to be read."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class RawOptions:
    """What only Licel files and the raw archive need."""

    dead_time_ns: float
    zero_bin: int
    photon_zero_bin: int | None
    dark: Path | None
    timezone: str


@dataclass(frozen=True)
class InputOptions:
    """How the files are to be read. Where an option is None, the files or a default decide."""

    files: list[Path]
    average_s: int | None
    resolution_m: float
    sounding: Path | None
    molecular: Path | None
    altitude_m: float | None
    zenith_deg: float | None
    full_overlap_m: float | None
    overlap: Path | None
    background_range_m: tuple[float, float] | None
    range_corrected: bool
    cabannes: bool
    raw: RawOptions


@dataclass(frozen=True)
class ChannelChoice:
    """A channel as the user named it. Messages quote the two flags."""

    name: str | None
    wavelength_nm: float | None
    flag: str = "--channel"
    wavelength_flag: str = "--wavelength"
