"""A lidar channel from any kind of file, as averaged range-corrected profiles."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import segment_means
from hsrl_processing.companion.elastic_profiles import ElasticProfile
from hsrl_processing.companion.formats.columns import Columns, read_columns
from hsrl_processing.companion.inputs.series import Group, expand, group, soundings
from hsrl_processing.companion.measured import Measured, mean_of_measured, scatter
from hsrl_processing.errors import FormatError, HsrlError
from hsrl_processing.formats.calibration_tables import read_overlap
from hsrl_processing.formats.dark import read_dark
from hsrl_processing.formats.hdf5 import stored_format
from hsrl_processing.formats.raw import raw_format, read_headers, read_profiles
from hsrl_processing.physics.atmosphere import molecular_air
from hsrl_processing.preprocessing import correct_channel, subtract_background
from hsrl_processing.preprocessing.channel import molecular_return
from hsrl_processing.preprocessing.datasets import find_trace
from hsrl_processing.profile import Condition, Profile
from hsrl_processing.settings.instrument import Channel
from hsrl_processing.signals import Air, Signal
from hsrl_processing.station import Sounding

log = logging.getLogger("hsrl")

_USUAL_FULL_OVERLAP_M = 300.0
_NEAR_THE_GROUND_M = 100.0
_MAX_ROUNDING_BINS = 0.2
_MIN_OVERLAP = 0.2
_MAX_MOLECULAR_FACTOR = 2.0
_NO_SKY = Condition.CALIBRATION | Condition.NOT_MEASURING

ClearSky = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Reading:
    """How the command line says that the files are to be read."""

    files: list[Path]
    average: int | None
    resolution: float
    sounding: Path | None
    molecular: Path | None
    altitude: float | None
    zenith: float | None
    full_overlap: float | None
    overlap: Path | None
    background: tuple[float, float] | None
    range_corrected: bool
    cabannes: bool
    dead_time: float
    zero_bin: int
    photon_zero_bin: int | None
    dark: Path | None
    timezone: str


class _RawFiles:
    """Licel files or the raw archive, through the HSRL's own pre-processing."""

    def __init__(self, reading: Reading, paths: list[Path], name: str | None, flag: str) -> None:
        self._reading, self._flag = reading, flag
        measuring = (profile for profile in self._read(paths) if not profile.condition & _NO_SKY)
        self._profiles = sorted(measuring, key=lambda profile: profile.start)
        if not self._profiles:
            raise FormatError(paths[0], "holds no profile that was taken while measuring")
        self._dark = read_dark(reading.dark) if reading.dark else []
        first = self._profiles[0]
        analog, _, photon = (name or "").partition("+")
        if not analog or analog == photon:
            listed = ", ".join(f"{trace.id} ({trace.wavelength_nm:g} nm)" for trace in first.traces)
            raise HsrlError(f"{flag} must name a dataset, or two to glue; {paths[0]} has {listed}")
        self._channel = Channel(
            dataset=analog,
            photon_dataset=photon or None,
            dead_time_ns=reading.dead_time,
            zero_bin=reading.zero_bin,
            photon_zero_bin=reading.photon_zero_bin if photon else None,
        )
        self.wavelength_nm: float | None = find_trace(first, analog, flag).wavelength_nm
        headers = read_headers(paths[0], reading.timezone)
        self.altitude_m = headers[0].altitude_m if headers else None
        self.zenith_deg: float | None = abs(first.zenith_deg)
        times = np.array(
            [(profile.start.timestamp(), profile.stop.timestamp()) for profile in self._profiles]
        )
        self.groups = group(len(times), times[:, 0], times[:, 1], reading.average)

    def _read(self, paths: list[Path]) -> list[Profile]:
        return [profile for path in paths for profile in read_profiles(path, self._reading.timezone)]

    def mean(self, rows: list[int], clear_sky: ClearSky) -> tuple[Floats, Measured, float]:
        range_m, signal = correct_channel(
            [self._profiles[row] for row in rows],
            self._channel,
            dark=self._dark,
            background_range_m=self._reading.background,
            clear_sky=clear_sky,
            name=self._flag,
        )
        return _range_corrected(range_m, signal)


class _ColumnFiles:
    def __init__(self, reading: Reading, paths: list[Path], name: str | None) -> None:
        columns = read_columns(paths, name)
        if columns.by_altitude and reading.altitude is None and columns.range_m[0] > _NEAR_THE_GROUND_M:
            note = f"the altitudes start at {columns.range_m[0]:g} m; if above sea level, give --altitude"
            log.warning("%s: %s", paths[0], note)
        columns = columns.in_beam(reading.altitude or 0.0, reading.zenith or 0.0)
        range_m = _evenly_spaced(paths[0], columns.range_m)
        self._range_m, self._values = range_m[range_m > 0], columns.values[:, range_m > 0]
        self._background = reading.background
        per_steradian = "sr" in re.findall("[a-z]+", columns.units.lower())
        self._corrected = reading.range_corrected or per_steradian or columns.wavelength_nm is not None
        self.wavelength_nm = columns.wavelength_nm
        self.altitude_m, self.zenith_deg = columns.altitude_m, columns.zenith_deg
        seconds = reading.average or (1 if columns.wavelength_nm and columns.start_s is not None else None)
        self.groups = group(len(columns.values), columns.start_s, columns.stop_s, seconds)

    def mean(self, rows: list[int], clear_sky: ClearSky) -> tuple[Floats, Measured, float]:
        range_m, value = self._range_m, mean_of_measured(self._values[rows])
        if self._corrected or np.isnan(value).all():
            return range_m, Measured(value, scatter(value)), 0.0
        return _range_corrected(
            range_m, subtract_background(value, range_m, clear_sky(range_m), self._background)
        )


def _evenly_spaced(path: Path, range_m: Floats) -> Floats:
    """Ranges are often printed with too few digits for their step: those are put back on their line."""
    bins = np.arange(range_m.size)
    step, first = np.polyfit(bins, range_m, 1)
    line = np.asarray(first + step * bins)
    departure = np.abs(range_m - line).max() / step
    if departure > _MAX_ROUNDING_BINS:
        raise FormatError(path, "the ranges are not evenly spaced")
    return range_m if departure < 1e-6 else np.where(range_m > 0, line, 0.0)


def _range_corrected(range_m: Floats, signal: Signal) -> tuple[Floats, Measured, float]:
    measured = Measured(signal.value, np.sqrt(signal.variance * signal.correlation_bins))
    return range_m, measured.times(range_m**2), float(np.sqrt(signal.background_variance))


class _MolecularFile:
    """The user's own scattering of air. Beyond the file's ends, its ratio to the model is held."""

    def __init__(self, path: Path, beam: tuple[float, float]) -> None:
        self._path = path
        self._backscatter = read_columns([path], "molecular_backscatter").in_beam(*beam)
        self._extinction = read_columns([path], "molecular_extinction").in_beam(*beam)

    def air(self, model: Callable[[Floats], Air], range_m: Floats) -> Air:
        air, there = model(range_m), model(self._backscatter.range_m)
        return replace(
            air,
            backscatter=air.backscatter * self._factor(self._backscatter, there.backscatter, range_m),
            extinction=air.extinction * self._factor(self._extinction, there.extinction, range_m),
        )

    def _factor(self, given: Columns, modelled: Floats, range_m: Floats) -> Floats:
        factor = mean_of_measured(given.values) / modelled
        known = factor > 0
        usual = np.median(factor[known]) if known.any() else 0.0
        if not 1 / _MAX_MOLECULAR_FACTOR < usual < _MAX_MOLECULAR_FACTOR:
            cause = f"gives {usual:.3g} times the scattering of air at this wavelength"
            raise FormatError(self._path, f"{cause}; expected 1/(m sr) and 1/m")
        return np.asarray(np.interp(range_m, given.range_m[known], factor[known]))


class LidarChannel:
    """`flags` are the options that name the channel and its wavelength, for messages."""

    def __init__(
        self, reading: Reading, name: str | None, wavelength_nm: float | None, flags: tuple[str, str]
    ) -> None:
        self._reading = reading
        dark = {path.resolve() for path in expand([reading.dark] if reading.dark else [])}
        paths = [path for path in expand(reading.files) if path.resolve() not in dark]
        if not paths:
            raise HsrlError("every file that was given is a --dark file")
        raw = [path for path in paths if raw_format(path)]
        # A folder of raw files often holds a sounding or a note as well. A file that was named must be read.
        self.paths = [path for path in paths if path in raw or path in reading.files] if raw else paths
        self._source = (
            _RawFiles(reading, self.paths, name, flags[0]) if raw else _ColumnFiles(reading, paths, name)
        )
        self.is_product = not raw and stored_format(paths[0]) == "hsrl_product"
        self.wavelength_nm = wavelength_nm or self._source.wavelength_nm or 0.0
        if not 250 <= self.wavelength_nm <= 2100:
            raise HsrlError(f"{paths[0]} does not say at which wavelength it was measured; give {flags[1]}")
        self.altitude_m = (self._source.altitude_m or 0.0) if reading.altitude is None else reading.altitude
        self.zenith_deg = (self._source.zenith_deg or 0.0) if reading.zenith is None else reading.zenith
        self.beam = (self.altitude_m, self.zenith_deg)
        self._molecular = _MolecularFile(reading.molecular, self.beam) if reading.molecular else None
        self.groups = self._source.groups
        if reading.average and self.groups[0].span_s is None:
            raise HsrlError(f"{paths[0]} gives no times, so --average cannot be used")

    def __iter__(self) -> Iterator[ElasticProfile]:
        return map(self._profile, self.groups, soundings(self._reading.sounding, self.groups))

    def _profile(self, when: Group, sounding: Sounding | None) -> ElasticProfile:
        reading = self._reading

        def model(range_m: Floats) -> Air:
            altitude_m = self.altitude_m + range_m * np.cos(np.radians(self.zenith_deg))
            narrow = reading.cabannes or self.is_product
            return molecular_air(altitude_m, sounding, self.wavelength_nm, "cabannes" if narrow else "total")

        def air(range_m: Floats) -> Air:
            return self._molecular.air(model, range_m) if self._molecular else model(range_m)

        range_m, signal, background = self._source.mean(when.rows, lambda r: molecular_return(r, air(r)))
        full_overlap_m = 0.0 if self.is_product else _USUAL_FULL_OVERLAP_M
        if reading.overlap:
            table = read_overlap(reading.overlap, reading.zero_bin)
            overlap = np.interp(range_m, table.range_m, table.value)
            signal = signal.times(1 / np.maximum(overlap, _MIN_OVERLAP))
            full_overlap_m = range_m[overlap < _MIN_OVERLAP].max(initial=0.0) + range_m[1] - range_m[0]
        if reading.full_overlap is not None:
            full_overlap_m = reading.full_overlap
        bins = max(round(reading.resolution / (range_m[1] - range_m[0])), 1)
        if range_m.size < 10 * bins:
            raise HsrlError(f"{self.paths[0]} holds fewer than 10 bins at this --resolution")
        range_m = segment_means(range_m, bins)
        return ElasticProfile(
            range_m,
            signal.coarsened(bins),
            air(range_m),
            self.wavelength_nm,
            full_overlap_m,
            self.zenith_deg,
            background,
        )
