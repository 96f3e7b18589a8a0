"""From a coherent Doppler lidar's averaged spectra to corrected power (Zhang et al. 2022, appendix A)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.measured import MAD_TO_SIGMA, Measured, mean_of_measured

_FOOT = 0.05
"""The share of a peak's height at which it may end. A dip above this lies between two modes of one peak."""
_VANISHED = 1e-3
"""The share of the foot at which a peak ends in any case. Without noise, its trend would never change."""
_MAX_PEAK_SHARE = 0.5
"""Of the band. A wider peak leaves the median no noise floor to measure."""


@dataclass(frozen=True, eq=False)
class DopplerPeaks:
    """By range gate."""

    power: Floats
    """In the unit of the spectra."""
    signal_to_noise: Measured
    """Power over the noise in the whole band, as a plain ratio."""
    velocity: Floats
    """In m/s, with the sign of the spectra's axis."""


def doppler_peaks(velocity: Floats, spectra: Floats, noise: Floats | None = None) -> DopplerPeaks:
    """Sum each gate's peak above the noise floor, and take its centre of gravity.

        P = sum(K1..K2) (spectrum - floor)        v = sum(K1..K2) v (spectrum - floor) / P

    `spectra` is [gate, velocity]. The floor has the shape of `noise`, a spectrum taken before the pulse, or
    else of the farthest quarter of the gates, and is scaled to each gate. K1 and K2 are the first changes of
    trend either side of the maximum, once the spectrum is down at the foot of the peak or in the noise.
    """
    if noise is None:
        noise = mean_of_measured(spectra[-max(len(spectra) // 4, 1) :])
    gates = np.array([_peak(velocity, spectrum, noise) for spectrum in spectra])
    power, uncertainty, floor, centre = gates.T
    return DopplerPeaks(power, Measured(power / floor, uncertainty / floor), centre)


class _Peak(NamedTuple):
    power: float = np.nan
    uncertainty: float = np.nan
    floor_power: float = np.nan
    velocity: float = np.nan


def _peak(velocity: Floats, spectrum: Floats, noise: Floats) -> _Peak:
    if not np.all(np.isfinite(spectrum) & (noise > 0)) or np.median(spectrum) <= 0:
        return _Peak()
    whitened = spectrum / noise
    level = np.median(whitened)
    scatter = MAD_TO_SIGMA * np.median(np.abs(whitened - level))
    smooth = np.convolve(whitened - level, np.ones(3) / 3, "same")
    top = int(np.argmax(smooth))
    foot = max(_FOOT * smooth[top], scatter)
    peak = np.zeros(spectrum.size, dtype=bool)
    peak[top - _flank(smooth[top::-1], foot) : top + _flank(smooth[top:], foot) + 1] = True
    if peak.mean() > _MAX_PEAK_SHARE:
        return _Peak()
    level = np.median(whitened[~peak])  # the peak had raised the first estimate
    excess = (spectrum - level * noise)[peak]
    power = float(excess.sum())
    uncertainty = scatter * np.linalg.norm(noise[peak]) * np.sqrt(1 + np.pi / 2 * peak.sum() / (~peak).sum())
    centre = float(velocity[peak] @ excess) / power if power > 0 else np.nan
    return _Peak(power, float(uncertainty), float(level * noise.sum()), centre)


def _flank(from_top: Floats, foot: float) -> int:
    """How many bins the peak reaches to one side."""
    ends = (from_top[:-1] <= foot) & ((np.diff(from_top) >= 0) | (from_top[:-1] <= _VANISHED * foot))
    return int(np.argmax(ends)) if ends.any() else from_top.size - 1


def heterodyne_efficiency(
    range_m: Floats, beam_radius_m: float, wavelength_nm: float, focus_m: float = np.inf
) -> Floats:
    """Of a monostatic Gaussian beam of 1/e^2 radius p, without turbulence (equation A8, with a focus F):

    h = 1 / (1 + (pi p^2 / (wavelength r))^2 (1 - r / F)^2)
    """
    rayleigh_length_m = np.pi * beam_radius_m**2 / (wavelength_nm * 1e-9)
    return 1 / (1 + (rayleigh_length_m * (1 / range_m - 1 / focus_m)) ** 2)


def corrected_power(range_m: Floats, power: Floats, efficiency: Floats, pulse_energy: float = 1.0) -> Floats:
    """P r^2 / (E h), which is proportional to the attenuated backscatter (equation A7)."""
    return power * range_m**2 / (pulse_energy * efficiency)


def gate_noise(signal_to_noise: Floats, independent_gates: int = 1) -> float:
    """The scatter of a signal-to-noise profile, from the steps between its farther gates.

    Gates that overlap share their noise, so the steps are taken `independent_gates` apart.
    """
    far = signal_to_noise[signal_to_noise.size // 2 :]
    far = far[np.isfinite(far)]
    steps = far[independent_gates:] - far[:-independent_gates]
    return float(MAD_TO_SIGMA * np.median(np.abs(steps)) / np.sqrt(2)) if steps.size else np.nan
