"""The two kinds of file that hold a channel: raw files, and profiles in text or netCDF."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.formats.profile_files import read_series
from hsrl_processing.companion.formats.profile_series import SAME_DIRECTION_DEG, Geometry, ProfileSeries
from hsrl_processing.companion.inputs.intervals import into_intervals
from hsrl_processing.companion.inputs.options import ChannelChoice, InputOptions
from hsrl_processing.companion.measured import Measured, mean_of_measured, noise_from_scatter
from hsrl_processing.errors import ConfigError, FormatError
from hsrl_processing.formats.dark import read_dark
from hsrl_processing.formats.hdf5 import stored_format
from hsrl_processing.formats.raw import read_headers, read_profiles
from hsrl_processing.formats.skipped import largest_group, read_each, skip_parts, warn
from hsrl_processing.formats.sounding import Place
from hsrl_processing.preprocessing import correct_channel, subtract_background
from hsrl_processing.preprocessing.datasets import find_trace
from hsrl_processing.profile import Condition, Profile
from hsrl_processing.settings.instrument import Channel
from hsrl_processing.signals import Signal
from hsrl_processing.station import Sounding

_NEAR_THE_GROUND_M = 100.0
"""A column called altitude that starts below this may well be height above the lidar."""
_MAX_ROUNDING_BINS = 0.2
"""How far printed ranges may lie from an even grid: 7.5 m bins in whole metres are off by 0.07."""
_MOST_ABSENT_BINS = 0.1
"""The share of an even grid's rows that a file may lack. With more, its grid is another one."""
_MAX_NOISE_GROWTH = 1.5
"""Noise in the last quarter of the range over that in the second. It is under 1 in a raw signal, and a
range correction multiplies it by 5."""
_BINS_TO_JUDGE_NOISE = 200
"""With fewer, chance alone can give that growth."""
_NO_SKY = Condition.CALIBRATION | Condition.NOT_MEASURING

ClearSky = Callable[[Floats], Floats]
"""The signal of air without particles at the given ranges, but for a constant."""


@dataclass(frozen=True, eq=False)
class MeanSignal:
    range_m: Floats
    signal: Measured
    """Free of background, and range-corrected."""
    background_uncertainty: float = 0.0


class RawFiles:
    """Licel files or the raw archive, through the HSRL's own pre-processing."""

    is_product = False
    gaps_are_clipped = True
    laser_nm = None

    def __init__(self, options: InputOptions, paths: list[Path], choice: ChannelChoice) -> None:
        self._options, self._flag = options, choice.flag
        self._dataset, _, self._photon_dataset = (choice.name or "").partition("+")
        files = largest_group(read_each(paths, self._read), self._difference, len)
        self.paths = list(files)
        source = {id(profile): path for path, profiles in files.items() for profile in profiles}
        self._profiles = sorted((p for profiles in files.values() for p in profiles), key=lambda p: p.start)
        self._dark = read_dark(options.raw.dark) if options.raw.dark else []
        self._channel = Channel(
            dataset=self._dataset,
            photon_dataset=self._photon_dataset or None,
            dead_time_ns=options.raw.dead_time_ns,
            zero_bin=options.raw.zero_bin,
            photon_zero_bin=options.raw.photon_zero_bin if self._photon_dataset else None,
        )
        first = self._profiles[0]
        self.wavelength_nm: float | None = find_trace(first, self._dataset, self._flag).wavelength_nm
        header = read_headers(self.paths[0], options.raw.timezone)[0]
        site = Place(header.latitude, header.longitude, header.altitude_m)
        self.site, self.geometry = _locate(options, self.paths[0], site, abs(first.zenith_deg))
        self.intervals = into_intervals(
            [source[id(profile)] for profile in self._profiles],
            np.array([profile.start.timestamp() for profile in self._profiles]),
            np.array([profile.stop.timestamp() for profile in self._profiles]),
            options.average_s,
        )

    def mean(self, rows: list[int], clear_sky: ClearSky) -> MeanSignal:
        range_m, signal, _ = correct_channel(
            [self._profiles[row] for row in rows],
            self._channel,
            dark=self._dark,
            background_range_m=self._options.background_range_m,
            clear_sky=clear_sky,
            name=self._flag,
        )
        return _range_corrected(range_m, signal)

    def sounding(self, rows: list[int]) -> Sounding | None:
        return None

    def _read(self, path: Path) -> list[Profile]:
        profiles = read_profiles(path, self._options.raw.timezone)
        measuring = [profile for profile in profiles if not profile.condition & _NO_SKY]
        if not measuring:
            raise FormatError(path, "holds no profile that was taken while measuring")
        if not self._dataset or self._dataset == self._photon_dataset:
            listed = ", ".join(f"{trace.id} ({trace.wavelength_nm:g} nm)" for trace in measuring[0].traces)
            raise FormatError(
                path, f"{self._flag} must name a dataset, or two to glue; the file has {listed}"
            )
        try:
            for profile in measuring:
                for dataset in filter(None, (self._dataset, self._photon_dataset)):
                    find_trace(profile, dataset, self._flag)
        except ConfigError as error:
            raise FormatError(path, str(error)) from None
        skip_parts(path, len(profiles) - len(measuring), "profile", "the lidar was not measuring the sky")
        return measuring

    def _difference(self, first: list[Profile], second: list[Profile]) -> str | None:
        one, other = (find_trace(profiles[0], self._dataset, self._flag) for profiles in (first, second))
        differences = {
            "bin width": one.bin_width_m != other.bin_width_m,
            "number of bins": len(one.sums) != len(other.sums),
            "wavelength": one.wavelength_nm != other.wavelength_nm,
            "zenith angle": abs(abs(first[0].zenith_deg) - abs(second[0].zenith_deg)) > SAME_DIRECTION_DEG,
        }
        return next((what for what, differs in differences.items() if differs), None)


class ProfileFiles:
    """Text columns, netCDF files, products or earlier retrievals."""

    def __init__(self, options: InputOptions, paths: list[Path], choice: ChannelChoice) -> None:
        series = read_series(paths, choice.name)
        self.paths, self._options = series.paths, options
        self.is_product = stored_format(self.paths[0]) == "hsrl_product"
        self.gaps_are_clipped = self.is_product
        self.wavelength_nm, self.laser_nm = series.wavelength_nm, series.laser_nm
        site = Place(series.latitude, series.longitude, series.altitude_m)
        self.site, self.geometry = _locate(options, self.paths[0], site, series.zenith_deg)
        if series.by_altitude and not self.geometry.altitude_m and series.range_m[0] > _NEAR_THE_GROUND_M:
            note = f"the altitudes start at {series.range_m[0]:g} m, and are taken as heights above the lidar"
            warn(f"{self.paths[0]}: {note}")
        self._series = _evenly_spaced(series.in_beam(self.geometry))
        self._corrected = options.range_corrected or series.range_corrected
        if not self._corrected:
            _warn_if_range_corrected(self._series)
        seconds = options.average_s or (1 if series.averaged else None)
        assert series.sources is not None
        self.intervals = into_intervals(list(series.sources), series.start_s, series.stop_s, seconds)

    def mean(self, rows: list[int], clear_sky: ClearSky) -> MeanSignal:
        series = self._series
        range_m, value = series.range_m, mean_of_measured(series.values[rows])
        if not self._corrected and np.isfinite(value).any():
            signal = subtract_background(value, range_m, clear_sky(range_m), self._options.background_range_m)
            return _range_corrected(range_m, signal)
        noise = noise_from_scatter(value)
        if series.uncertainty is not None:
            count = np.maximum(np.isfinite(series.values[rows]).sum(axis=0), 1)
            stated = np.sqrt(mean_of_measured(series.uncertainty[rows] ** 2) / count)
            noise = np.where(stated > 0, stated, noise)
        return MeanSignal(range_m, Measured(value, noise))

    def sounding(self, rows: list[int]) -> Sounding | None:
        """The pressure and temperature that the files give along the beam, if they do."""
        series = self._series
        if series.pressure_pa is None or series.temperature_k is None:
            return None
        pressure_pa = mean_of_measured(series.pressure_pa[rows])
        temperature_k = mean_of_measured(series.temperature_k[rows])
        altitude_m = self.geometry.altitudes_m(series.range_m)
        known = np.isfinite(pressure_pa + temperature_k)
        if known.sum() < 2:
            return None
        return Sounding(altitude_m[known], pressure_pa[known], temperature_k[known], self.paths[0].name)


def _locate(
    options: InputOptions, path: Path, site: Place, zenith_deg: float | None
) -> tuple[Place, Geometry]:
    """The options come before what the file says."""
    if options.altitude_m is not None:
        site = replace(site, altitude_m=options.altitude_m)
    elif site.altitude_m is None:
        warn(f"{path} does not give the lidar's altitude, so sea level is assumed; give --altitude")
    zenith_deg = zenith_deg if options.zenith_deg is None else options.zenith_deg
    return site, Geometry(site.altitude_m or 0.0, zenith_deg or 0.0)


def _evenly_spaced(series: ProfileSeries) -> ProfileSeries:
    """On an even grid of positive ranges, in which a row that the file lacks is missing.

    Ranges are often printed with too few digits for their step: those are put back on their line.
    """
    steps = np.diff(series.range_m)
    usual_m = steps[steps < 1.5 * np.median(steps)].mean()
    places = np.append(0, np.cumsum(np.maximum(np.round(steps / usual_m), 1)))
    step, first = np.polyfit(places, series.range_m, 1)
    departure = np.abs(series.range_m - first - step * places).max() / step
    if departure > _MAX_ROUNDING_BINS or places.size < (1 - _MOST_ABSENT_BINS) * places[-1]:
        raise FormatError(series.paths[0], "the ranges are not evenly spaced")
    grid = np.arange(places[-1] + 1)
    given_m = np.interp(grid, places, series.range_m)
    range_m = given_m if departure < 1e-6 else first + step * grid
    kept = (given_m > 0) & (range_m > 0)
    if kept.sum() < 2:
        raise FormatError(series.paths[0], "holds no profile above the lidar")
    filled = series.of_bins(np.searchsorted(places, grid[kept]).tolist())
    values = np.where(np.isin(grid[kept], places), filled.values, np.nan)
    return replace(filled, range_m=range_m[kept], values=values)


def _warn_if_range_corrected(series: ProfileSeries) -> None:
    quarters = np.array_split(noise_from_scatter(mean_of_measured(series.values)), 4)
    near, far = (mean_of_measured(quarters[index]) for index in (1, 3))
    if series.range_m.size >= _BINS_TO_JUDGE_NOISE and far > _MAX_NOISE_GROWTH * near > 0:
        cause = "the noise grows with range, as after a range correction; if so, give --range-corrected"
        warn(f"{series.paths[0]}: {cause}")


def _range_corrected(range_m: Floats, signal: Signal) -> MeanSignal:
    measured = Measured(signal.value, np.sqrt(signal.variance * signal.correlation_bins))
    return MeanSignal(range_m, measured.times(range_m**2), float(np.sqrt(signal.background_variance)))
