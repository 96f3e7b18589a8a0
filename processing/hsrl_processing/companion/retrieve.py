"""What `hsrl retrieve` does: from the user's files, through one method, to a series of profiles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.doppler_profile import DopplerOptions, doppler_profile
from hsrl_processing.companion.elastic_profile import (
    ElasticProfile,
    fernald_profile,
    raman_profile,
    reference_backscatter_profile,
)
from hsrl_processing.companion.formats.profile_series import Geometry
from hsrl_processing.companion.formats.retrieval_file import Retrieval
from hsrl_processing.companion.inputs import references
from hsrl_processing.companion.inputs.channels import LidarChannel, signal_files
from hsrl_processing.companion.inputs.doppler import DopplerSeries
from hsrl_processing.companion.inputs.files import input_files
from hsrl_processing.companion.inputs.intervals import Interval, soundings
from hsrl_processing.companion.inputs.options import ChannelChoice, InputOptions
from hsrl_processing.companion.methods.doppler import calibrate_near_ground_factor
from hsrl_processing.companion.variables import RETRIEVAL_VARIABLES, ProfileValues, RetrievalQuality, quality
from hsrl_processing.errors import HsrlError, RetrievalError
from hsrl_processing.formats.skipped import warn
from hsrl_processing.formats.sounding import Place
from hsrl_processing.physics.atmosphere import STANDARD_ATMOSPHERE, molecular_air

_LEAST_RAMAN_SHIFT = 0.95
"""A Raman channel's wavelength over the laser's. Rotational lines lie a little to either side of 1."""
_GREATEST_RAMAN_SHIFT = 1.4
"""Nitrogen shifts 1064 nm by a factor of 1.33, and shorter wavelengths by less."""
_OF_VISIBILITY = ("ground_extinction", "near_ground_factor")
_OF_A_DOPPLER_METHOD = ("backscatter", "extinction")


def retrieve_fernald(
    options: InputOptions,
    channel: ChannelChoice,
    lidar_ratio: str,
    reference_m: tuple[float, float] | None,
    reference_backscatter: float,
) -> Retrieval:
    """`lidar_ratio` is a number in sr, or the path of a file with a profile."""
    elastic = _elastic_channel(options, signal_files(options), channel)
    assumed = references.assumed_lidar_ratio(lidar_ratio, channel.name, elastic.geometry)

    def solve(profile: ElasticProfile, interval: Interval) -> ProfileValues:
        return fernald_profile(profile, assumed(profile, interval), reference_m, reference_backscatter)

    return _solve_each("fernald", elastic, solve)


def retrieve_raman(
    options: InputOptions,
    channel: ChannelChoice,
    raman_channel: ChannelChoice,
    *,
    backscatter_file: Path | None,
    window_m: float,
    reference_m: tuple[float, float] | None,
    reference_backscatter: float,
    angstrom_exponent: float,
) -> Retrieval:
    """Without a Raman channel, the backscatter is that of `backscatter_file` or of the input's products."""
    elastic = _elastic_channel(options, signal_files(options), channel)
    if (raman_channel.name is not None) == (backscatter_file is not None or elastic.is_product):
        raise HsrlError("give either --raman-channel or HSRL backscatter (--backscatter, or a product file)")
    if raman_channel.name is None:
        return _against_backscatter(
            elastic, [backscatter_file] if backscatter_file else elastic.paths, window_m
        )

    raman = LidarChannel(replace(options, molecular=None), elastic.paths, raman_channel)
    if raman.paths != elastic.paths:
        elastic = _elastic_channel(options, raman.paths, channel)
    if [one.span_s for one in raman.intervals] != [one.span_s for one in elastic.intervals]:
        raise HsrlError(f"{raman} and {elastic} were not measured at the same times")
    shift = raman.wavelength_nm / elastic.wavelength_nm
    if raman_channel.name == channel.name or not _LEAST_RAMAN_SHIFT < shift < _GREATEST_RAMAN_SHIFT:
        raise HsrlError(f"{raman} cannot be the Raman channel of {elastic}")
    partners = iter(raman)

    def solve(profile: ElasticProfile, _: Interval) -> ProfileValues:
        partner = next(partners)
        if not np.array_equal(partner.range_m, profile.range_m):
            raise HsrlError("the elastic and the Raman channel differ in their bins")
        return raman_profile(
            profile,
            partner.signal,
            partner.wavelength_nm,
            window_m,
            reference_m,
            reference_backscatter,
            angstrom_exponent,
        )

    return _solve_each("raman", elastic, solve, raman_wavelength_nm=raman.wavelength_nm)


def _elastic_channel(options: InputOptions, paths: list[Path], choice: ChannelChoice) -> LidarChannel:
    channel = LidarChannel(options, paths, choice)
    if channel.is_shifted:
        raise HsrlError(
            f"{channel.paths[0]}: {channel} is a Raman channel; {choice.flag} needs an elastic one"
        )
    return channel


def _against_backscatter(elastic: LidarChannel, paths: list[Path], window_m: float) -> Retrieval:
    measured = references.measured_backscatter(paths, elastic)

    def solve(profile: ElasticProfile, interval: Interval) -> ProfileValues:
        return reference_backscatter_profile(profile, measured(profile, interval), window_m)

    return _solve_each("raman", elastic, solve)


def _solve_each(
    method: str,
    channel: LidarChannel,
    solve: Callable[[ElasticProfile, Interval], ProfileValues],
    **attributes: float,
) -> Retrieval:
    """A profile without a solution is missing and flagged. It is an error only if none has one."""
    profiles: list[ProfileValues] = []
    failures, grids = [], []
    for interval, profile in zip(channel.intervals, channel, strict=True):
        try:
            values = solve(profile, interval)
        except RetrievalError as error:
            failures.append(f"{interval.time:%Y-%m-%d %H:%M:%S}: {error}" if interval.time else str(error))
            values = {"quality": quality(profile.range_m.size, {RetrievalQuality.NO_REFERENCE: True})}
        inputs = {
            "range_corrected_signal": profile.signal.value,
            "molecular_backscatter": profile.air.backscatter,
        }
        profiles.append(values | inputs)
        grids.append(profile.range_m)
    if len(failures) == len(profiles):
        advice = "; give --reference, or average more" if "no clear air" in failures[0] else ""
        raise RetrievalError(f"{channel.paths[0]}: {failures[0]}{advice}")
    if not all(np.array_equal(grid, grids[0]) for grid in grids):
        raise HsrlError("the files differ in their bins; retrieve them separately")
    for failure in failures:
        warn(failure)
    described: dict[str, str | float] = {"atmosphere": channel.atmosphere, **attributes}
    return _collect(
        method, channel.wavelength_nm, channel.geometry, grids[0], channel.intervals, profiles, described
    )


def retrieve_doppler(
    series: DopplerSeries,
    geometry: Geometry,
    options: DopplerOptions,
    *,
    backscatter_files: list[Path],
    visibility: str | None,
    sounding: Path | None,
) -> Retrieval:
    """`visibility` is a number in km, or the path of a table by time."""
    range_m, intervals = series.profiles[0].range_m, series.intervals
    others = []
    if backscatter_files:
        others = list(map(references.other_lidar(input_files(backscatter_files), geometry), intervals))
        if not any(others):
            raise HsrlError(f"{backscatter_files[0]} has no profile at the times of the Doppler lidar")
    visibilities_km = references.visibilities_km(visibility, intervals) if visibility else []
    unused = _OF_VISIBILITY * (not visibility) + _OF_A_DOPPLER_METHOD * (not (visibility or others))

    profiles: list[ProfileValues] = []
    site = Place(altitude_m=geometry.altitude_m or None)
    for index, ascent in enumerate(soundings(sounding, site, intervals)):
        values = doppler_profile(
            series.profiles[index],
            molecular_air(geometry.altitudes_m(range_m), ascent, options.wavelength_nm),
            options,
            others[index] if others else None,
            visibilities_km[index] if visibilities_km else np.nan,
        )
        profiles.append({name: value for name, value in values.items() if name not in unused})

    attributes: dict[str, str | float] = {"atmosphere": sounding.name if sounding else STANDARD_ATMOSPHERE}
    if others:
        attributes["other_wavelength_nm"] = next(filter(None, others)).wavelength_nm
    factors = np.array([profile.get("near_ground_factor", np.nan) for profile in profiles])
    if options.near_ground_factor is None and np.isfinite(factors).any():
        days = [interval.time.date() if interval.time else None for interval in intervals]
        attributes["calibrated_near_ground_factor"] = calibrate_near_ground_factor(days, factors)
    return _collect("doppler", options.wavelength_nm, geometry, range_m, intervals, profiles, attributes)


def _collect(
    method: str,
    wavelength_nm: float,
    geometry: Geometry,
    range_m: Floats,
    intervals: Sequence[Interval],
    profiles: Sequence[ProfileValues],
    attributes: Mapping[str, str | float],
) -> Retrieval:
    """Stack the profiles in time. What one of them lacks is missing there."""
    values = {}
    for name, variable in RETRIEVAL_VARIABLES.items():
        if any(name in profile for profile in profiles):
            missing = np.full(range_m.shape if variable.axis else (), np.nan)
            values[name] = np.array([profile.get(name, missing) for profile in profiles])
    spans = [interval.span_s for interval in intervals if interval.span_s]
    start_s, stop_s = np.array(spans).T if spans else (None, None)
    return Retrieval(
        method=method,
        wavelength_nm=wavelength_nm,
        altitude_m=geometry.altitude_m,
        zenith_deg=geometry.zenith_deg,
        range_m=range_m,
        start_s=start_s,
        stop_s=stop_s,
        values=values,
        attributes=attributes,
    )
