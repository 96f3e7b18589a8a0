"""`hsrl retrieve doppler`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from hsrl_daemon.cli.retrieve import options
from hsrl_daemon.cli.retrieve.output import refuse_to_overwrite, save
from hsrl_processing.companion.doppler import calibrate_near_ground_factor
from hsrl_processing.companion.doppler_profile import DopplerOptions, doppler_profile
from hsrl_processing.companion.inputs.doppler import Receiver, read_series
from hsrl_processing.companion.inputs.references import other_lidar, visibilities_km
from hsrl_processing.companion.inputs.series import expand, soundings
from hsrl_processing.companion.variables import Values
from hsrl_processing.errors import HsrlError
from hsrl_processing.physics.atmosphere import molecular_air

_USUAL = DopplerOptions()
_RECEIVER = "Receiver"
_OF_VISIBILITY = ("ground_extinction", "near_ground_factor")
_OF_A_METHOD = ("backscatter", "extinction")


def doppler(
    context: typer.Context,
    files: options.Files,
    output: options.Output,
    backscatter: Annotated[
        list[Path] | None,
        typer.Option(help="A 532 nm profile or product file, or a folder. May be repeated."),
    ] = None,
    visibility: Annotated[str | None, typer.Option(help="A number in km, or a table by time.")] = None,
    near_ground_factor: Annotated[
        float | None, options.number("Extinction at the lowest gate over that from visibility.", 1e-3, 100)
    ] = None,
    lidar_ratio: Annotated[float, options.number("Of particles, in sr.", 1, 300)] = _USUAL.lidar_ratio,
    wavelength: Annotated[float, options.number("Of the laser, in nm.", 1400, 2100)] = _USUAL.wavelength_nm,
    average: Annotated[int, options.number("Seconds in each profile.", 1, 1e7)] = 600,
    min_range: Annotated[
        float, options.number("Of the lowest sound gate, in m.", 0, 1e4)
    ] = _USUAL.min_range_m,
    shared_range: Annotated[
        options.Span, options.span("The most that the two lidars share, in m.")
    ] = _USUAL.shared_range_m,
    min_snr: Annotated[float, options.number("The screen, in dB.", -60, 20)] = _USUAL.min_signal_to_noise_db,
    molecular_return: Annotated[
        bool, typer.Option(help="Whether the power includes that of molecules.")
    ] = True,
    sounding: options.SoundingFile = None,
    altitude: Annotated[float, options.number("Of the lidar, in m.", -500, 9000)] = 0.0,
    zenith: options.Zenith = None,
    beam_radius: Annotated[
        float | None, options.number("At 1/e^2, in mm. Halo files do without.", 0.1, 500, panel=_RECEIVER)
    ] = None,
    focus: Annotated[
        float | None, options.number("In m, with --beam-radius.", 10, 1e9, panel=_RECEIVER)
    ] = None,
    efficiency: Annotated[
        Path | None, typer.Option(help="Table of heterodyne efficiency by range.", rich_help_panel=_RECEIVER)
    ] = None,
    intermediate_frequency: Annotated[
        float | None, options.number("In MHz, for spectra by frequency.", -1e4, 1e4, panel=_RECEIVER)
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Corrected power and velocity from Halo files or averaged spectra, and from them backscatter.

    With --backscatter, by the conversion factor; adding --visibility calibrates the near-ground factor.
    With --visibility and --near-ground-factor, by forward integration.
    """
    refuse_to_overwrite([output], overwrite, context)
    if visibility is None and near_ground_factor:
        raise HsrlError("--near-ground-factor needs --visibility")
    if visibility is not None and not (near_ground_factor or backscatter):
        raise HsrlError("--visibility needs --near-ground-factor, or --backscatter to calibrate that")
    if (efficiency and beam_radius) or (focus and not beam_radius):
        raise HsrlError("give either --efficiency, or --beam-radius with or without --focus")
    receiver = Receiver(wavelength, beam_radius, focus, efficiency, intermediate_frequency)
    series = read_series(files, receiver, average)
    zenith = series.zenith_deg if zenith is None else zenith
    range_m, groups = series.profiles[0].range_m, series.groups
    others = []
    if backscatter:
        others = list(map(other_lidar(expand(backscatter), altitude, zenith), groups))
        if not any(others):
            raise HsrlError(f"{backscatter[0]} has no profile at the times of the Doppler lidar")
    visibilities = visibilities_km(visibility, groups) if visibility else []
    chosen = DopplerOptions(
        wavelength, lidar_ratio, min_range, shared_range, min_snr, molecular_return, near_ground_factor
    )
    unused = _OF_VISIBILITY * (not visibility) + _OF_A_METHOD * (not (visibility or backscatter))

    profiles: list[Values] = []
    for index, (ascent, profile) in enumerate(zip(soundings(sounding, groups), series.profiles, strict=True)):
        air = molecular_air(altitude + range_m * np.cos(np.radians(zenith)), ascent, wavelength)
        other = others[index] if others else None
        values = doppler_profile(profile, air, chosen, other, visibilities[index] if visibilities else np.nan)
        profiles.append({name: value for name, value in values.items() if name not in unused})

    attributes: dict[str, float] = {}
    if others:
        attributes["other_wavelength_nm"] = next(filter(None, others)).wavelength_nm
    factors = np.array([profile.get("near_ground_factor", np.nan) for profile in profiles])
    if near_ground_factor is None and np.isfinite(factors).any():
        days = [when.time.date() if when.time else None for when in groups]
        attributes["calibrated_near_ground_factor"] = factor = calibrate_near_ground_factor(days, factors)
        typer.echo(f"near-ground factor from {np.isfinite(factors).sum()} profiles: {factor:.4g}")
    save(context, (wavelength, altitude, zenith), range_m, groups, profiles, attributes)
