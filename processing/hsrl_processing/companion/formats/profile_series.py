"""One quantity by time and range, with what its file says about the measurement."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.skipped import skip_parts

RANGE_NAMES = ("range", "rangebin", "distance", "height", "altitude", "alt", "z", "r")
"""In order of preference."""
SAME_DIRECTION_DEG = 2.0
"""Profiles within this angle are averaged. Near the zenith, their heights differ by under 0.1 %."""
SAME_WAVELENGTH_NM = 2.0
"""Files round a laser's wavelength differently, as 354.7 and 355 nm."""
METRES = dict.fromkeys(("", "m", "meter", "meters", "metre", "metres", "masl"), 1.0) | dict.fromkeys(
    ("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1e3
)
BY_PROFILE = ("values", "uncertainty", "pressure_pa", "temperature_k", "start_s", "stop_s", "sources")
"""The fields of `ProfileSeries` that have one entry for each profile."""

_FILL_VALUES = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
"""What instruments write for a missing value, often without declaring it."""
_BY_RANGE = BY_PROFILE[:4]
_SHORTEST_PROFILE_M = 100.0
"""Ranges that end before this, in steps of under 1 m, are kilometres without their unit."""


class NoSuchQuantityError(FormatError):
    """A sound file without the quantity that was asked for."""

    @classmethod
    def among(cls, path: Path, name: str | None, choices: Sequence[str]) -> "NoSuchQuantityError":
        listed = ", ".join(choices[:20]) or "nothing along range"
        cause = "name the quantity to read" if name is None else f"{name!r} does not name one quantity"
        return cls(path, f"{cause}; the file has {listed}")


@dataclass(frozen=True)
class Geometry:
    """Where a lidar stands and where it points."""

    altitude_m: float
    """Above sea level."""
    zenith_deg: float

    def altitudes_m(self, range_m: Floats) -> Floats:
        return self.altitude_m + range_m * float(np.cos(np.radians(self.zenith_deg)))


@dataclass(frozen=True, eq=False)
class ProfileSeries:
    """None stands for what the file does not say."""

    range_m: Floats
    """Rising."""
    values: Floats
    """By profile and range, as are the next three. NaN is missing."""
    uncertainty: Floats | None = None
    pressure_pa: Floats | None = None
    temperature_k: Floats | None = None
    start_s: Floats | None = None
    """Of each profile, since 1970."""
    stop_s: Floats | None = None
    sources: NDArray[Any] | None = None
    """The path of each profile's file."""
    units: str = ""
    wavelength_nm: float | None = None
    """At which the light was detected."""
    laser_nm: float | None = None
    latitude: float | None = None
    longitude: float | None = None
    altitude_m: float | None = None
    zenith_deg: float | None = None
    by_altitude: bool = False
    """Whether the file calls `range_m` an altitude."""
    range_corrected: bool = False
    averaged: bool = False
    """Whether a processing chain has already cut the time into intervals that are each worth retrieving."""

    @property
    def paths(self) -> list[Path]:
        return [] if self.sources is None else list(dict.fromkeys(self.sources))

    def of_profiles(self, kept: Mask) -> "ProfileSeries":
        return replace(self, **{name: field[kept] for name, field in self._present(BY_PROFILE).items()})

    def of_bins(self, kept: list[int]) -> "ProfileSeries":
        fields = {name: field[:, kept] for name, field in self._present(_BY_RANGE).items()}
        return replace(self, range_m=self.range_m[kept], **fields)

    def in_beam(self, geometry: Geometry) -> "ProfileSeries":
        """By range from a lidar. Altitudes are above sea level, unless the values start below that lidar."""
        if not self.by_altitude:
            return self
        lowest_m = self.range_m[np.argmax(np.isfinite(self.values).any(axis=0))]
        height_m = self.range_m - (geometry.altitude_m if lowest_m >= geometry.altitude_m else 0.0)
        range_m = height_m / float(np.cos(np.radians(geometry.zenith_deg)))
        return replace(self, range_m=range_m, zenith_deg=geometry.zenith_deg, by_altitude=False)

    def along(self, zenith_deg: float) -> Floats:
        """The ranges at which a beam at another angle reaches the same heights."""
        return self.range_m * float(np.cos(np.radians(self.zenith_deg or 0)) / np.cos(np.radians(zenith_deg)))

    def _present(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


def without_fill_values(values: Floats) -> Floats:
    """Single precision is enough to tell them, and is all that many files keep."""
    with np.errstate(over="ignore"):
        return np.where(
            np.isin(values.astype(np.float32), np.array(_FILL_VALUES, np.float32)), np.nan, values
        )


def in_metres(path: Path, lengths: Floats, unit: str) -> Floats:
    word = re.split(r"[ _(]", unit.lower())[0]  # as of "m AGL"
    if word not in METRES:
        raise FormatError(path, f"the range is in {unit!r}, not in m or km")
    return without_fill_values(lengths) * METRES[word]


def rising_ranges(path: Path, range_m: Floats, wanted: Mask) -> list[int]:
    """The indices of the wanted ranges, lowest first."""
    order = [int(index) for index in np.argsort(range_m) if wanted[index]]
    if len(order) < 2 or not np.diff(range_m[order]).all():
        raise FormatError(path, "the ranges must be two or more positive numbers that all differ")
    if range_m[order[-1]] < _SHORTEST_PROFILE_M and np.diff(range_m[order]).min() < 1:
        cause = f"the ranges end at {range_m[order[-1]]:g} m; if they are in km, give that unit"
        raise FormatError(path, cause)
    skip_parts(path, int(np.isnan(range_m).sum()), "bin", "the range is missing")
    return order


def is_altitude(description: str) -> bool:
    """Whether these words say that a length counts from sea level."""
    words = set(re.findall("[a-z]+", description.lower().replace(".", "")))
    above_sea = words & {"altitude", "alt", "asl", "masl", "msl", "amsl", "sea"}
    return bool(above_sea) and not words & {"agl", "ground", "surface"}


def is_range_corrected(name: str, units: str, long_name: str = "") -> bool:
    """By a unit per steradian, or by name. ARM calls raw counts attenuated backscatter in its long names."""
    description = " ".join(re.findall("[a-z]+", f"{name} {long_name}".lower()))
    per_steradian = {"sr", "steradian", "srad"} & set(re.findall("[a-z]+", units.lower()))
    named = re.search(r"(?<!not )(?<!non )\brange ?corrected\b|\brcs\b|\bbeta att\b", description)
    return bool(per_steradian or named or re.match(r"(nr_)?attenuated_backscatter", name.lower()))


def is_logarithmic(units: str) -> bool:
    return bool(re.search(r"(?i)(?<![a-z])(db[a-z]?|log|ln)(?![a-z])", units))
