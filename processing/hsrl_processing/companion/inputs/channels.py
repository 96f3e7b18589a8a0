"""A lidar channel from any kind of file, as averaged range-corrected profiles."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import segment_means
from hsrl_processing.companion.elastic_profile import ElasticProfile
from hsrl_processing.companion.formats.profile_files import read_series
from hsrl_processing.companion.formats.profile_series import SAME_WAVELENGTH_NM, Geometry, ProfileSeries
from hsrl_processing.companion.inputs.files import input_files
from hsrl_processing.companion.inputs.intervals import Interval, soundings
from hsrl_processing.companion.inputs.options import ChannelChoice, InputOptions
from hsrl_processing.companion.inputs.sources import ProfileFiles, RawFiles
from hsrl_processing.companion.measured import mean_of_measured
from hsrl_processing.errors import FormatError, HsrlError
from hsrl_processing.formats.calibration_tables import read_overlap
from hsrl_processing.formats.raw import raw_format
from hsrl_processing.formats.skipped import warn
from hsrl_processing.physics.atmosphere import STANDARD_ATMOSPHERE, Air, molecular_air, molecular_return
from hsrl_processing.station import Sounding

_USUAL_FULL_OVERLAP_M = 300.0
"""Of a small biaxial lidar, as in EARLINET's test signals. It stands until the user gives their own."""
_MIN_OVERLAP = 0.2
"""Dividing by a smaller overlap magnifies its error more than five times."""
_MAX_MOLECULAR_FACTOR = 2.0
"""A file's scattering of air that is further than this from the model is in another unit."""
_MIN_BINS = 10
"""Fewer bins cannot hold a reference and a layer."""
_SHORTEST_NM, _LONGEST_NM = 250.0, 2100.0
"""The wavelengths for which the molecular model holds."""
_MAX_GAP_BINS = 2
"""A solution is carried across so many fill values. Clipped bins may hide a cloud, and end it at once."""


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


def signal_files(options: InputOptions) -> list[Path]:
    """The input files, without those that another option names: a sounding often lies beside the signals."""
    others = [options.raw.dark, options.sounding, options.molecular, options.overlap]
    named = [path.resolve() for path in others if path]
    dark = {path.resolve() for path in input_files([options.raw.dark] if options.raw.dark else [])}
    paths = [
        path
        for path in input_files(options.files)
        if path.resolve() not in dark and (path in options.files or path.resolve() not in named)
    ]
    if not paths:
        raise HsrlError("no file is left besides those of --dark and the other options")
    return paths


def _is_raw(path: Path) -> bool:
    with suppress(FormatError):
        return raw_format(path) is not None
    return False


class LidarChannel:
    """One channel of the input files. Iterating gives its mean profile for each of `intervals`."""

    def __init__(self, options: InputOptions, paths: list[Path], choice: ChannelChoice) -> None:
        self._options, self._name = options, choice.name
        kind = RawFiles if any(map(_is_raw, paths)) else ProfileFiles
        self._source = source = kind(options, paths, choice)
        self.paths = source.paths
        """Those of the files that are used."""
        self.is_product, self.geometry, self.intervals = source.is_product, source.geometry, source.intervals
        self.wavelength_nm = choice.wavelength_nm or source.wavelength_nm or 0.0
        if not _SHORTEST_NM <= self.wavelength_nm <= _LONGEST_NM:
            cause = f"does not say at which wavelength it was measured; give {choice.wavelength_flag}"
            raise HsrlError(f"{self.paths[0]} {cause}")
        if abs(self.wavelength_nm - (source.wavelength_nm or self.wavelength_nm)) > SAME_WAVELENGTH_NM:
            stated = (
                f"{source.wavelength_nm:g} nm, but {choice.wavelength_flag} {self.wavelength_nm:g} is used"
            )
            warn(f"{self.paths[0]} says {stated}")
        self.is_shifted = (
            abs(self.wavelength_nm - (source.laser_nm or self.wavelength_nm)) > SAME_WAVELENGTH_NM
        )
        """Whether the file says that the laser's wavelength is another one."""
        own_air = source.sounding(self.intervals[0].rows)
        self.atmosphere = (
            options.sounding.name if options.sounding else own_air.source if own_air else STANDARD_ATMOSPHERE
        )
        self._molecular = _MolecularFile(options.molecular, self.geometry) if options.molecular else None
        if options.average_s and self.intervals[0].span_s is None:
            raise HsrlError(f"{self.paths[0]} gives no times, so --average cannot be used")

    def __str__(self) -> str:
        return f"{self._name} ({self.wavelength_nm:g} nm)"

    def __iter__(self) -> Iterator[ElasticProfile]:
        ascents = soundings(self._options.sounding, self._source.site, self.intervals)
        return map(self._profile, self.intervals, ascents)

    def _profile(self, interval: Interval, sounding: Sounding | None) -> ElasticProfile:
        options = self._options
        sounding = sounding or self._source.sounding(interval.rows)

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
            max_gap_bins=0 if self._source.gaps_are_clipped else _MAX_GAP_BINS,
        )
