"""A lidar channel from any kind of file, as averaged range-corrected profiles."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import segment_means
from hsrl_processing.companion.elastic_profile import ElasticProfile
from hsrl_processing.companion.formats.profile_series import Geometry, ProfileSeries, read_series
from hsrl_processing.companion.inputs.files import input_files
from hsrl_processing.companion.inputs.intervals import Interval, into_intervals, soundings
from hsrl_processing.companion.measured import Measured, mean_of_measured, noise_from_scatter
from hsrl_processing.errors import FormatError, HsrlError
from hsrl_processing.formats.calibration_tables import read_overlap
from hsrl_processing.formats.dark import read_dark
from hsrl_processing.formats.hdf5 import stored_format
from hsrl_processing.formats.raw import raw_format, read_headers, read_profiles
from hsrl_processing.physics.atmosphere import STANDARD_ATMOSPHERE, Air, molecular_air, molecular_return
from hsrl_processing.preprocessing import correct_channel, subtract_background
from hsrl_processing.preprocessing.datasets import find_trace
from hsrl_processing.profile import Condition, Profile
from hsrl_processing.settings.instrument import Channel
from hsrl_processing.signals import Signal
from hsrl_processing.station import Sounding

log = logging.getLogger("hsrl")

_USUAL_FULL_OVERLAP_M = 300.0
"""Of a small biaxial lidar, as in EARLINET's test signals. It stands until the user gives their own."""
_NEAR_THE_GROUND_M = 100.0
"""A column called altitude that starts below this may well be height above the lidar."""
_MAX_ROUNDING_BINS = 0.2
"""How far printed ranges may lie from an even grid: 7.5 m bins in whole metres are off by 0.07."""
_MIN_OVERLAP = 0.2
"""Dividing by a smaller overlap magnifies its error more than five times."""
_MAX_MOLECULAR_FACTOR = 2.0
"""A file's scattering of air that is further than this from the model is in another unit."""
_MIN_BINS = 10
"""Fewer bins cannot hold a reference and a layer."""
_SHORTEST_NM, _LONGEST_NM = 250.0, 2100.0
"""The wavelengths for which the molecular model holds."""
_NO_SKY = Condition.CALIBRATION | Condition.NOT_MEASURING

ClearSky = Callable[[Floats], Floats]
"""The signal of air without particles at the given ranges, but for a constant."""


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


@dataclass(frozen=True, eq=False)
class _MeanSignal:
    range_m: Floats
    signal: Measured
    """Free of background, and range-corrected."""
    background_uncertainty: float = 0.0


class _RawFiles:
    """Licel files or the raw archive, through the HSRL's own pre-processing."""

    def __init__(self, options: InputOptions, paths: list[Path], name: str | None, flag: str) -> None:
        self._options, self._flag = options, flag
        measuring = (profile for profile in self._read(paths) if not profile.condition & _NO_SKY)
        self._profiles = sorted(measuring, key=lambda profile: profile.start)
        if not self._profiles:
            raise FormatError(paths[0], "holds no profile that was taken while measuring")
        self._dark = read_dark(options.raw.dark) if options.raw.dark else []
        first = self._profiles[0]
        analog, _, photon = (name or "").partition("+")
        if not analog or analog == photon:
            listed = ", ".join(f"{trace.id} ({trace.wavelength_nm:g} nm)" for trace in first.traces)
            raise HsrlError(f"{flag} must name a dataset, or two to glue; {paths[0]} has {listed}")
        self._channel = Channel(
            dataset=analog,
            photon_dataset=photon or None,
            dead_time_ns=options.raw.dead_time_ns,
            zero_bin=options.raw.zero_bin,
            photon_zero_bin=options.raw.photon_zero_bin if photon else None,
        )
        self.wavelength_nm: float | None = find_trace(first, analog, flag).wavelength_nm
        headers = read_headers(paths[0], options.raw.timezone)
        self.altitude_m = headers[0].altitude_m if headers else None
        self.zenith_deg: float | None = abs(first.zenith_deg)
        times = np.array(
            [(profile.start.timestamp(), profile.stop.timestamp()) for profile in self._profiles]
        )
        self.intervals = into_intervals(len(times), times[:, 0], times[:, 1], options.average_s)

    def _read(self, paths: list[Path]) -> list[Profile]:
        return [profile for path in paths for profile in read_profiles(path, self._options.raw.timezone)]

    def mean(self, rows: list[int], clear_sky: ClearSky) -> _MeanSignal:
        range_m, signal = correct_channel(
            [self._profiles[row] for row in rows],
            self._channel,
            dark=self._dark,
            background_range_m=self._options.background_range_m,
            clear_sky=clear_sky,
            name=self._flag,
        )
        return _range_corrected(range_m, signal)


class _ProfileFiles:
    def __init__(self, options: InputOptions, paths: list[Path], name: str | None) -> None:
        series = read_series(paths, name)
        if series.by_altitude and options.altitude_m is None and series.range_m[0] > _NEAR_THE_GROUND_M:
            note = f"the altitudes start at {series.range_m[0]:g} m; if above sea level, give --altitude"
            log.warning("%s: %s", paths[0], note)
        series = series.in_beam(Geometry(options.altitude_m or 0.0, options.zenith_deg or 0.0))
        range_m = _evenly_spaced(paths[0], series.range_m)
        self._range_m, self._values = range_m[range_m > 0], series.values[:, range_m > 0]
        self._background = options.background_range_m
        per_steradian = "sr" in re.findall("[a-z]+", series.units.lower())
        self._corrected = options.range_corrected or per_steradian or series.wavelength_nm is not None
        self.wavelength_nm = series.wavelength_nm
        self.altitude_m, self.zenith_deg = series.altitude_m, series.zenith_deg
        seconds = options.average_s or (1 if series.wavelength_nm and series.start_s is not None else None)
        self.intervals = into_intervals(len(series.values), series.start_s, series.stop_s, seconds)

    def mean(self, rows: list[int], clear_sky: ClearSky) -> _MeanSignal:
        range_m, value = self._range_m, mean_of_measured(self._values[rows])
        if self._corrected or np.isnan(value).all():
            return _MeanSignal(range_m, Measured(value, noise_from_scatter(value)))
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


def _range_corrected(range_m: Floats, signal: Signal) -> _MeanSignal:
    measured = Measured(signal.value, np.sqrt(signal.variance * signal.correlation_bins))
    return _MeanSignal(range_m, measured.times(range_m**2), float(np.sqrt(signal.background_variance)))


class _MolecularFile:
    """The user's own scattering of air. Beyond the file's ends, its ratio to the model is held."""

    def __init__(self, path: Path, geometry: Geometry) -> None:
        self._path = path
        self._backscatter = read_series([path], "molecular_backscatter").in_beam(geometry)
        self._extinction = read_series([path], "molecular_extinction").in_beam(geometry)

    def air(self, model: Callable[[Floats], Air], range_m: Floats) -> Air:
        air, there = model(range_m), model(self._backscatter.range_m)
        return replace(
            air,
            backscatter=air.backscatter * self._factor(self._backscatter, there.backscatter, range_m),
            extinction=air.extinction * self._factor(self._extinction, there.extinction, range_m),
        )

    def _factor(self, given: ProfileSeries, modelled: Floats, range_m: Floats) -> Floats:
        factor = mean_of_measured(given.values) / modelled
        known = factor > 0
        usual = np.median(factor[known]) if known.any() else 0.0
        if not 1 / _MAX_MOLECULAR_FACTOR < usual < _MAX_MOLECULAR_FACTOR:
            cause = f"gives {usual:.3g} times the scattering of air at this wavelength"
            raise FormatError(self._path, f"{cause}; expected 1/(m sr) and 1/m")
        return np.asarray(np.interp(range_m, given.range_m[known], factor[known]))


class LidarChannel:
    """One channel of the input files. Iterating gives its mean profile for each of `intervals`."""

    def __init__(self, options: InputOptions, choice: ChannelChoice) -> None:
        self._options, self._name = options, choice.name
        dark = {path.resolve() for path in input_files([options.raw.dark] if options.raw.dark else [])}
        paths = [path for path in input_files(options.files) if path.resolve() not in dark]
        if not paths:
            raise HsrlError("every file that was given is a --dark file")
        raw = [path for path in paths if raw_format(path)]
        # A folder of raw files often holds a sounding or a note as well. A file that was named must be read.
        self.paths = [path for path in paths if path in raw or path in options.files] if raw else paths
        self._source = (
            _RawFiles(options, self.paths, choice.name, choice.flag)
            if raw
            else _ProfileFiles(options, paths, choice.name)
        )
        self.is_product = not raw and stored_format(paths[0]) == "hsrl_product"
        self.wavelength_nm = choice.wavelength_nm or self._source.wavelength_nm or 0.0
        if not _SHORTEST_NM <= self.wavelength_nm <= _LONGEST_NM:
            raise HsrlError(
                f"{paths[0]} does not say at which wavelength it was measured; give {choice.wavelength_flag}"
            )
        self.geometry = Geometry(
            (self._source.altitude_m or 0.0) if options.altitude_m is None else options.altitude_m,
            (self._source.zenith_deg or 0.0) if options.zenith_deg is None else options.zenith_deg,
        )
        self.atmosphere = options.sounding.name if options.sounding else STANDARD_ATMOSPHERE
        self._molecular = _MolecularFile(options.molecular, self.geometry) if options.molecular else None
        self.intervals = self._source.intervals
        if options.average_s and self.intervals[0].span_s is None:
            raise HsrlError(f"{paths[0]} gives no times, so --average cannot be used")

    def __str__(self) -> str:
        return f"{self._name} ({self.wavelength_nm:g} nm)"

    def __iter__(self) -> Iterator[ElasticProfile]:
        return map(self._profile, self.intervals, soundings(self._options.sounding, self.intervals))

    def _profile(self, interval: Interval, sounding: Sounding | None) -> ElasticProfile:
        options = self._options

        def model(range_m: Floats) -> Air:
            altitude_m = self.geometry.altitudes_m(range_m)
            narrow = options.cabannes or self.is_product
            return molecular_air(altitude_m, sounding, self.wavelength_nm, "cabannes" if narrow else "total")

        def air(range_m: Floats) -> Air:
            return self._molecular.air(model, range_m) if self._molecular else model(range_m)

        mean = self._source.mean(interval.rows, lambda r: molecular_return(r, air(r)))
        range_m, signal = mean.range_m, mean.signal
        full_overlap_m = 0.0 if self.is_product else _USUAL_FULL_OVERLAP_M
        if options.overlap:
            table = read_overlap(options.overlap, options.raw.zero_bin)
            overlap = np.interp(range_m, table.range_m, table.value)
            signal = signal.times(1 / np.maximum(overlap, _MIN_OVERLAP))
            full_overlap_m = range_m[overlap < _MIN_OVERLAP].max(initial=0.0) + range_m[1] - range_m[0]
        if options.full_overlap_m is not None:
            full_overlap_m = options.full_overlap_m
        bins = max(round(options.resolution_m / (range_m[1] - range_m[0])), 1)
        if range_m.size < _MIN_BINS * bins:
            raise HsrlError(f"{self.paths[0]} holds fewer than {_MIN_BINS} bins at this --resolution")
        range_m = segment_means(range_m, bins)
        return ElasticProfile(
            range_m,
            signal.coarsened(bins),
            air(range_m),
            self.wavelength_nm,
            full_overlap_m,
            self.geometry.zenith_deg,
            mean.background_uncertainty,
        )
