"""`hsrl retrieve fernald` and `hsrl retrieve raman`."""

from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from hsrl_daemon.cli.retrieve import options
from hsrl_daemon.cli.retrieve.output import refuse_to_overwrite, save
from hsrl_processing.companion.elastic_profiles import (
    ElasticProfile,
    fernald_profile,
    raman_profile,
    reference_backscatter_profile,
)
from hsrl_processing.companion.inputs.channels import LidarChannel, Reading
from hsrl_processing.companion.inputs.references import (
    assumed_lidar_ratio,
    lidar_ratio_profile,
    measured_backscatter,
)
from hsrl_processing.companion.inputs.series import Group
from hsrl_processing.companion.variables import RetrievalQuality, Values, quality
from hsrl_processing.errors import HsrlError, RetrievalError

_ELASTIC_FLAGS = ("--channel", "--wavelength")
_RAMAN_FLAGS = ("--raman-channel", "--raman-wavelength")


def fernald(
    context: typer.Context,
    files: options.Files,
    output: options.Output,
    lidar_ratio: Annotated[str, typer.Option(help="Of particles: a number in sr, or a file with a profile.")],
    channel: options.Channel = None,
    wavelength: options.Wavelength = None,
    reference: options.Reference = None,
    reference_backscatter: options.ReferenceBackscatter = 0.0,
    resolution: options.Resolution = 0.0,
    average: options.Average = None,
    sounding: options.SoundingFile = None,
    molecular: options.MolecularFile = None,
    altitude: options.Altitude = None,
    zenith: options.Zenith = None,
    full_overlap: options.FullOverlap = None,
    overlap: options.OverlapFile = None,
    background: options.Background = None,
    range_corrected: options.RangeCorrected = False,
    cabannes: options.Cabannes = False,
    dead_time: options.DeadTime = 0.0,
    zero_bin: options.ZeroBin = 0,
    photon_zero_bin: options.PhotonZeroBin = None,
    dark: options.Dark = None,
    timezone: options.Timezone = "UTC",
    overwrite: options.Overwrite = False,
) -> None:
    """Backscatter and extinction from an elastic channel: backward below the reference, forward above it."""
    reading = _reading(locals())
    refuse_to_overwrite([output], overwrite, context)
    elastic = LidarChannel(reading, channel, wavelength, _ELASTIC_FLAGS)
    assumed = assumed_lidar_ratio(lidar_ratio, channel, elastic.beam)

    def solve(profile: ElasticProfile, when: Group) -> Values:
        ratio = assumed if isinstance(assumed, float) else lidar_ratio_profile(assumed, when, profile.range_m)
        return fernald_profile(profile, ratio, reference, reference_backscatter)

    _run(context, elastic, solve)


def raman(
    context: typer.Context,
    files: options.Files,
    output: options.Output,
    channel: options.Channel = None,
    raman_channel: Annotated[str | None, typer.Option(help="Named as --channel is.")] = None,
    wavelength: options.Wavelength = None,
    raman_wavelength: Annotated[
        float | None, options.number("In nm, if the file does not say. Rotational: the laser's.", 250, 2100)
    ] = None,
    backscatter: Annotated[
        Path | None, typer.Option(help="A file with HSRL backscatter, to use in place of a Raman channel.")
    ] = None,
    angstrom: Annotated[float, options.number("Of extinction, between the two wavelengths.", -1, 4)] = 1.0,
    window: Annotated[float, options.number("The resolution of the lidar ratios, in m.", 30, 5000)] = 600.0,
    reference: options.Reference = None,
    reference_backscatter: options.ReferenceBackscatter = 0.0,
    resolution: options.Resolution = 60.0,
    average: options.Average = None,
    sounding: options.SoundingFile = None,
    molecular: options.MolecularFile = None,
    altitude: options.Altitude = None,
    zenith: options.Zenith = None,
    full_overlap: options.FullOverlap = None,
    overlap: options.OverlapFile = None,
    background: options.Background = None,
    range_corrected: options.RangeCorrected = False,
    cabannes: options.Cabannes = False,
    dead_time: options.DeadTime = 0.0,
    zero_bin: options.ZeroBin = 0,
    photon_zero_bin: options.PhotonZeroBin = None,
    dark: options.Dark = None,
    timezone: options.Timezone = "UTC",
    overwrite: options.Overwrite = False,
) -> None:
    """Raman-Mie backscatter, and the lidar ratio by the derivative and by iteration.

    A product file needs no further option: its own HSRL backscatter is the reference.
    """
    reading = _reading(locals())
    refuse_to_overwrite([output], overwrite, context)
    elastic = LidarChannel(reading, channel, wavelength, _ELASTIC_FLAGS)
    if (raman_channel is not None) == (backscatter is not None or elastic.is_product):
        raise HsrlError("give either --raman-channel or HSRL backscatter (--backscatter, or a product file)")
    if raman_channel is None:
        measured = measured_backscatter([backscatter] if backscatter else elastic.paths, elastic)
        _run(
            context,
            elastic,
            lambda one, when: reference_backscatter_profile(one, measured(one, when), window),
        )
        return
    shifted = LidarChannel(replace(reading, molecular=None), raman_channel, raman_wavelength, _RAMAN_FLAGS)
    if raman_channel == channel or not 0.95 < shifted.wavelength_nm / elastic.wavelength_nm < 1.4:
        pair = f"{raman_channel} ({shifted.wavelength_nm:g} nm)", f"{channel} ({elastic.wavelength_nm:g} nm)"
        raise HsrlError(f"{pair[0]} cannot be the Raman channel of {pair[1]}")
    partners = iter(shifted)

    def solve(profile: ElasticProfile, _: Group) -> Values:
        partner = next(partners)
        if not np.array_equal(partner.range_m, profile.range_m):
            raise HsrlError("the elastic and the Raman channel differ in their bins")
        assumptions = (reference, reference_backscatter, angstrom)
        return raman_profile(profile, partner.signal, partner.wavelength_nm, window, *assumptions)

    _run(context, elastic, solve, {"raman_wavelength_nm": shifted.wavelength_nm})


def _reading(arguments: dict[str, Any]) -> Reading:
    return Reading(**{field.name: arguments[field.name] for field in fields(Reading)})


def _run(
    context: typer.Context,
    channel: LidarChannel,
    solve: Callable[[ElasticProfile, Group], Values],
    attributes: dict[str, float] | None = None,
) -> None:
    """A profile without a solution is missing and flagged. It is an error only if none has one."""
    profiles: list[Values] = []
    failures, grids = [], []
    for when, profile in zip(channel.groups, channel, strict=True):
        try:
            values = solve(profile, when)
        except RetrievalError as error:
            failures.append(f"{when.time:%Y-%m-%d %H:%M:%S}: {error}" if when.time else str(error))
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
        typer.echo(failure, err=True)
    geometry = (channel.wavelength_nm, *channel.beam)
    save(context, geometry, grids[0], channel.groups, profiles, attributes)
