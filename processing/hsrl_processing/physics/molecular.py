"""Rayleigh scattering by dry air, from the ultraviolet to the near infrared."""

from typing import Literal

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import HsrlError

Spectrum = Literal["cabannes", "total"]
"""What the receiver passes: the central line alone (a filter of about 0.3 nm), or its Raman wings too."""

BOLTZMANN = 1.380649e-23
WAVELENGTH_LIMITS_NM = (250.0, 2100.0)

_STANDARD_DENSITY = 101325.0 / (BOLTZMANN * 288.15)
_ANISOTROPIC_SHARE = {"cabannes": 0.25, "total": 1.0}


def number_density(pressure_pa: Floats, temperature_k: Floats) -> Floats:
    """Molecules per cubic metre of an ideal gas: N = p / (k T)."""
    return pressure_pa / (BOLTZMANN * temperature_k)


def extinction(wavelength_nm: float, pressure_pa: Floats, temperature_k: Floats) -> Floats:
    """alpha = N 24 pi^3 F ((n^2 - 1) / (n^2 + 2))^2 / (lambda^4 Ns^2), in 1/m (Bucholtz 1995).

    n is the refractive index at the standard density Ns, and F the King factor. Gases do not absorb.
    """
    n_squared = _refractive_index(wavelength_nm) ** 2
    polarizability = (n_squared - 1) / (n_squared + 2) / _STANDARD_DENSITY
    cross_section = 24 * np.pi**3 * polarizability**2 / (wavelength_nm * 1e-9) ** 4
    return cross_section * _king_factor(wavelength_nm) * number_density(pressure_pa, temperature_k)


def backscatter(
    wavelength_nm: float, pressure_pa: Floats, temperature_k: Floats, spectrum: Spectrum = "cabannes"
) -> Floats:
    """Extinction over the lidar ratio, in 1/(m sr): both polarizations."""
    return extinction(wavelength_nm, pressure_pa, temperature_k) / lidar_ratio(wavelength_nm, spectrum)


def lidar_ratio(wavelength_nm: float, spectrum: Spectrum = "cabannes") -> float:
    """S = (8 pi / 3) F / (1 + 7 e / 45), in sr, with e the anisotropy that is received (She 2001)."""
    return 8 * np.pi / 3 * _king_factor(wavelength_nm) / (1 + 7 * _anisotropy(wavelength_nm, spectrum) / 45)


def depolarization(wavelength_nm: float, spectrum: Spectrum = "cabannes") -> float:
    """The linear depolarization ratio 3 e / (45 + 4 e), with e the anisotropy that is received (She 2001)."""
    anisotropy = _anisotropy(wavelength_nm, spectrum)
    return 3 * anisotropy / (45 + 4 * anisotropy)


def optical_depth(extinction: Floats, range_m: Floats) -> Floats:
    """The integral from the lidar to each bin's centre, along the last axis, by the trapezoid rule."""
    nearer = np.concatenate([extinction[..., :1], extinction[..., :-1]], axis=-1)
    return np.cumsum((extinction + nearer) / 2 * np.diff(range_m, prepend=0.0), axis=-1)


def _anisotropy(wavelength_nm: float, spectrum: Spectrum) -> float:
    """9 (F - 1) / 2, of which three quarters go into the rotational Raman wings."""
    return 4.5 * (_king_factor(wavelength_nm) - 1) * _ANISOTROPIC_SHARE[spectrum]


def _refractive_index(wavelength_nm: float) -> float:
    """Of dry air at 1013.25 hPa and 288.15 K (Ciddor 1996)."""
    k2 = _inverse_square_um(wavelength_nm)
    return 1 + 1e-8 * (5792105 / (238.0185 - k2) + 167917 / (57.362 - k2))


def _king_factor(wavelength_nm: float) -> float:
    """Of nitrogen, oxygen, argon and carbon dioxide (Bates 1984), weighted by volume."""
    k2 = _inverse_square_um(wavelength_nm)
    nitrogen = 1.034 + 3.17e-4 * k2
    oxygen = 1.096 + 1.385e-3 * k2 + 1.448e-4 * k2**2
    return 0.78082 * nitrogen + 0.20942 * oxygen + 0.00934 * 1.0 + 0.00042 * 1.15


def _inverse_square_um(wavelength_nm: float) -> float:
    shortest, longest = WAVELENGTH_LIMITS_NM
    if not shortest <= wavelength_nm <= longest:
        raise HsrlError(
            f"the molecular model holds from {shortest:g} to {longest:g} nm, not at {wavelength_nm:g} nm"
        )
    return (1000 / wavelength_nm) ** 2
