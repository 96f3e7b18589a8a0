"""Halo files or spectra as averaged, corrected profiles."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.doppler_profile import DopplerProfile
from hsrl_processing.companion.formats.doppler_spectra import read_spectra
from hsrl_processing.companion.formats.halo import read_halo
from hsrl_processing.companion.formats.profile_series import read_series
from hsrl_processing.companion.inputs.files import input_files
from hsrl_processing.companion.inputs.intervals import (
    Interval,
    into_intervals,
)
from hsrl_processing.companion.measured import mean_of_measured
from hsrl_processing.companion.methods.spectra import (
    corrected_power,
    doppler_peaks,
    gate_noise,
    heterodyne_efficiency,
)
from hsrl_processing.errors import FormatError, HsrlError

log = logging.getLogger("hsrl")

_SAME_DIRECTION_DEG = 2.0
"""Rays within this angle are averaged. Near the zenith, their heights differ by under 0.1 %."""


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
    zenith_deg: float


def read_doppler_series(files: list[Path], receiver: Receiver, average: int) -> DopplerSeries:
    paths = input_files(files)
    halo = [path for path in paths if path.suffix.lower() == ".hpl"]
    if not halo:
        return _from_spectra(paths, receiver, average)
    # A Halo folder holds background and housekeeping files as well.
    return _from_halo([p for p in paths if p in halo or p in files], receiver, average)


def _from_halo(paths: list[Path], receiver: Receiver, average: int) -> DopplerSeries:
    """Of a scan in elevation, the steepest rays are used. Velocity is missing if their directions differ."""
    files = [read_halo(path) for path in paths]
    first, range_m = files[0], files[0].range_m
    for path, file in zip(paths, files, strict=True):
        if (file.system_id, file.focus_m) != (first.system_id, first.focus_m) or not np.array_equal(
            file.range_m, range_m
        ):
            raise FormatError(path, f"its instrument, focus or gates differ from those of {paths[0]}")

    def joined(name: str) -> Floats:
        return np.concatenate([getattr(file, name) for file in files])

    zenith = np.abs(90 - joined("elevation_deg"))
    used = zenith <= np.fmin.reduce(zenith) + _SAME_DIRECTION_DEG
    if not used.any():
        raise FormatError(paths[0], "no ray has an elevation")
    if not used.all():
        log.warning("left out %d rays that are less steep than the other %d", np.sum(~used), used.sum())
    time_s, snr, velocity = (joined(name)[used] for name in ("time_s", "signal_to_noise", "velocity"))
    tilt = np.exp(1j * np.radians(joined("azimuth_deg")[used])) * (90 - joined("elevation_deg")[used])
    efficiency = receiver.efficiency(range_m, first.focus_m)
    if efficiency is None and np.isfinite(first.focus_m):
        note = f"focused at {first.focus_m:g} m, which Halo's own correction may ignore; give --beam-radius"
        log.warning("%s: %s", paths[0], note)
    power = (
        joined("attenuated_backscatter")[used]
        if efficiency is None
        else corrected_power(range_m, snr, efficiency)
    )
    intervals, profiles = into_intervals(time_s.size, time_s, time_s, average), []
    for interval in intervals:
        mean_power, mean_snr = mean_of_measured(power[interval.rows]), mean_of_measured(snr[interval.rows])
        # A ray's velocity is noise unless that ray itself stands clear of the noise.
        clear = np.array([ray > 3 * gate_noise(ray) for ray in snr[interval.rows]])
        steady = np.abs(tilt[interval.rows] - tilt[interval.rows[0]]).max() <= _SAME_DIRECTION_DEG
        mean_velocity = mean_of_measured(np.where(clear & steady, velocity[interval.rows], np.nan))
        profiles.append(DopplerProfile(range_m, mean_power, mean_snr, gate_noise(mean_snr), mean_velocity))
    return DopplerSeries(intervals, profiles, float(zenith[used].mean()))


def _from_spectra(paths: list[Path], receiver: Receiver, average: int) -> DopplerSeries:
    """Spectra are averaged before the peak is sought, which lowers the noise that it is sought in."""
    files = [read_spectra(path) for path in paths]
    first, range_m = files[0], files[0].range_m
    for path, file in zip(paths, files, strict=True):
        if not first.matches(file):
            raise FormatError(path, f"its gates, spectral bins or variables differ from those of {paths[0]}")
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
        return None if getattr(first, name) is None else np.concatenate([getattr(f, name) for f in files])

    power = np.concatenate([file.power for file in files])
    time_s, noise, energy = joined("time_s"), joined("noise"), joined("pulse_energy")
    intervals, profiles = into_intervals(len(power), time_s, time_s, average), []
    for interval in intervals:
        floor = None if noise is None else mean_of_measured(noise[interval.rows])
        peaks = doppler_peaks(velocity, mean_of_measured(power[interval.rows]), floor)
        corrected = corrected_power(
            range_m, peaks.power, efficiency, 1.0 if energy is None else energy[interval.rows].mean()
        )
        snr = peaks.signal_to_noise
        profiles.append(DopplerProfile(range_m, corrected, snr.value, snr.uncertainty, peaks.velocity))
    return DopplerSeries(intervals, profiles, 0.0)
