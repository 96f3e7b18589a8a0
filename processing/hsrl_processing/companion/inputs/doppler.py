"""Halo files or spectra as averaged, corrected profiles."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.companion.doppler_profile import DopplerProfile
from hsrl_processing.companion.formats.doppler_spectra import Spectra, read_spectra
from hsrl_processing.companion.formats.halo import HaloRays, is_halo, read_halo
from hsrl_processing.companion.formats.profile_files import read_series
from hsrl_processing.companion.formats.profile_series import SAME_DIRECTION_DEG, Geometry
from hsrl_processing.companion.inputs.files import input_files
from hsrl_processing.companion.inputs.intervals import Interval, into_intervals
from hsrl_processing.companion.measured import mean_of_measured
from hsrl_processing.companion.methods.spectra import (
    corrected_power,
    doppler_peaks,
    gate_noise,
    heterodyne_efficiency,
)
from hsrl_processing.errors import FormatError, HsrlError
from hsrl_processing.formats.skipped import largest_group, read_each, skip_file, skip_parts, warn

_OTHER_HALO_FILE = re.compile(r"(?i)(^|[-_])(background|processed_wind_profile|system_parameters|time_sync)")
"""The names of what the instrument writes beside its rays."""
_CROSS_FOLDER = "cross"
"""Where an instrument with depolarization keeps its cross-polarized rays, under the same names."""


@dataclass(frozen=True)
class Receiver:
    wavelength_nm: float
    beam_radius_mm: float | None
    focus_m: float | None
    efficiency_table: Path | None
    intermediate_frequency_mhz: float | None

    def efficiency(self, range_m: Floats, own_focus_m: float = np.inf) -> Floats | None:
        if self.efficiency_table:
            table = read_series([self.efficiency_table])
            if not np.all(table.values[:, table.range_m > 0] > 0):
                raise FormatError(self.efficiency_table, "the efficiency must be positive at every range")
            return np.asarray(np.interp(range_m, table.range_m, table.values[0], left=np.nan, right=np.nan))
        if self.beam_radius_mm is None:
            return None
        radius_m, focus_m = self.beam_radius_mm / 1000, self.focus_m or own_focus_m
        return heterodyne_efficiency(range_m, radius_m, self.wavelength_nm, focus_m)


@dataclass(frozen=True, eq=False)
class DopplerSeries:
    intervals: list[Interval]
    profiles: list[DopplerProfile]
    geometry: Geometry
    """As the files give it; otherwise vertical, from sea level."""


def read_doppler_series(files: list[Path], receiver: Receiver, average: int) -> DopplerSeries:
    paths = input_files(files)
    if not any(path.suffix.lower() == ".hpl" or is_halo(path) for path in paths):
        return _from_spectra(paths, receiver, average)
    others = [path for path in paths if _OTHER_HALO_FILE.search(path.name) and not is_halo(path)]
    if others and others != paths:
        names = ", ".join({path.name[:4]: path.name for path in others}.values())
        warn(f"passed over the instrument's files without rays ({len(others)}, such as {names})")
        paths = [path for path in paths if path not in others]
    crossed = [path for path in paths if path.parent.name.lower() == _CROSS_FOLDER]
    if crossed != paths:
        for path in crossed:
            skip_file(FormatError(path, "it is filed as cross-polarized"))
        paths = [path for path in paths if path not in crossed]
    return _from_halo(paths, receiver, average)


def _halo_difference(first: HaloRays, second: HaloRays) -> str | None:
    differences = {
        "instrument": first.system_id != second.system_id,
        "focus": first.focus_m != second.focus_m,
        "gates": not np.array_equal(first.range_m, second.range_m),
    }
    return next((what for what, differs in differences.items() if differs), None)


def _from_halo(paths: list[Path], receiver: Receiver, average: int) -> DopplerSeries:
    """Of a scan in elevation, the steepest rays are used. Velocity is missing if their directions differ."""
    read = read_each(paths, read_halo)
    least_deg = np.fmin.reduce(np.abs(90 - np.concatenate([file.elevation_deg for file in read.values()])))
    if np.isnan(least_deg):
        raise FormatError(next(iter(read)), "no ray has an elevation")

    def steep(file: HaloRays) -> Mask:
        return np.abs(90 - file.elevation_deg) <= float(least_deg) + SAME_DIRECTION_DEG

    files = largest_group(read, _halo_difference, lambda file: steep(file).sum())
    for path, file in files.items():
        cause = f"the beam is not at the steepest elevation, {90 - least_deg:g} degrees"
        skip_parts(path, int(np.sum(~steep(file))), "ray", cause)
    paths, first = list(files), next(iter(files.values()))
    range_m, sources = first.range_m, [path for path, file in files.items() for _ in range(steep(file).sum())]
    independent_gates = max(round(first.gate_length_m / (range_m[1] - range_m[0])), 1)

    def joined(name: str) -> Floats:
        return np.concatenate([getattr(file, name)[steep(file)] for file in files.values()])

    time_s, snr, velocity = joined("time_s"), joined("signal_to_noise"), joined("velocity")
    zenith_deg = 90 - joined("elevation_deg")
    tilt = np.exp(1j * np.radians(joined("azimuth_deg"))) * zenith_deg
    efficiency = receiver.efficiency(range_m, first.focus_m)
    if efficiency is None and np.isfinite(first.focus_m):
        note = f"focused at {first.focus_m:g} m, which Halo's own correction may ignore; give --beam-radius"
        warn(f"{paths[0]}: {note}")
    power = (
        joined("attenuated_backscatter") if efficiency is None else corrected_power(range_m, snr, efficiency)
    )
    intervals, profiles = into_intervals(sources, time_s, time_s, average), []
    for interval in intervals:
        mean_power, mean_snr = mean_of_measured(power[interval.rows]), mean_of_measured(snr[interval.rows])
        # A ray's velocity is noise unless that ray itself stands clear of the noise.
        clear = np.array([ray > 3 * gate_noise(ray, independent_gates) for ray in snr[interval.rows]])
        steady = np.abs(tilt[interval.rows] - tilt[interval.rows[0]]).max() <= SAME_DIRECTION_DEG
        mean_velocity = mean_of_measured(np.where(clear & steady, velocity[interval.rows], np.nan))
        noise = gate_noise(mean_snr, independent_gates)
        profiles.append(DopplerProfile(range_m, mean_power, mean_snr, noise, mean_velocity))
    return DopplerSeries(intervals, profiles, Geometry(0.0, float(np.abs(zenith_deg).mean())))


def _from_spectra(paths: list[Path], receiver: Receiver, average: int) -> DopplerSeries:
    """Spectra are averaged before the peak is sought, which lowers the noise that it is sought in."""
    files = largest_group(read_each(paths, read_spectra), Spectra.difference, lambda file: len(file.power))
    paths, first = list(files), next(iter(files.values()))
    range_m = first.range_m
    efficiency = receiver.efficiency(range_m)
    if efficiency is None:
        raise HsrlError(
            "spectra need --beam-radius or --efficiency, to correct for the heterodyne efficiency"
        )
    velocity = first.axis
    if first.is_frequency:
        if receiver.intermediate_frequency_mhz is None:
            raise HsrlError(f"{paths[0]} is by frequency: give --intermediate-frequency, that of still air")
        velocity = (
            (receiver.intermediate_frequency_mhz * 1e6 - first.axis) * receiver.wavelength_nm * 1e-9 / 2
        )

    def joined(name: str) -> Floats | None:
        return (
            None
            if getattr(first, name) is None
            else np.concatenate([getattr(f, name) for f in files.values()])
        )

    power = np.concatenate([file.power for file in files.values()])
    sources = [path for path, file in files.items() for _ in file.power]
    time_s, noise, energy = joined("time_s"), joined("noise"), joined("pulse_energy")
    intervals, profiles = into_intervals(sources, time_s, time_s, average), []
    for interval in intervals:
        floor = None if noise is None else mean_of_measured(noise[interval.rows])
        peaks = doppler_peaks(velocity, mean_of_measured(power[interval.rows]), floor)
        corrected = corrected_power(
            range_m, peaks.power, efficiency, 1.0 if energy is None else energy[interval.rows].mean()
        )
        snr = peaks.signal_to_noise
        profiles.append(DopplerProfile(range_m, corrected, snr.value, snr.uncertainty, peaks.velocity))
    return DopplerSeries(intervals, profiles, first.geometry)
