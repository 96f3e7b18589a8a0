"""From the channels to backscatter, depolarization and classes."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hsrl_processing.arrays import Floats
from hsrl_processing.calibration.channels import mixing_matrix
from hsrl_processing.physics import iodine
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.retrieval.classification import classify
from hsrl_processing.retrieval.inversion import air_part
from hsrl_processing.retrieval.particles import ParticleProperties, Retrieved
from hsrl_processing.settings.instrument import CrossTalk
from hsrl_processing.settings.processing import Features
from hsrl_processing.station import IodineScan


def filter_transmission(
    frequency_ghz: ArrayLike, transmission: ArrayLike, pressure_pa: ArrayLike, temperature_k: ArrayLike
) -> tuple[Floats, float]:
    """What an iodine filter passes of the air's return at each level, T_m, and of the particles' return, T_a.

    The scan gives `transmission` against the rising `frequency_ghz` from the laser's, at 532 nm. With the
    Cabannes-Brillouin line L of Witschas (2011),

        T_m = int transmission(f) L(f; pressure, temperature) df        T_a = transmission(0)

    >>> frequency_ghz = np.linspace(-6, 6, 1201)
    >>> notch = np.where(abs(frequency_ghz) < 0.9, 1e-4, 0.8)
    >>> molecular, aerosol = filter_transmission(frequency_ghz, notch, [101325, 26500], [288, 223])
    >>> print(molecular.round(2), aerosol)
    [0.35 0.28] 0.0001
    """
    scan = IodineScan(1e9 * np.asarray(frequency_ghz, float), np.asarray(transmission, float))
    levels = np.broadcast_arrays(np.asarray(pressure_pa, float), np.asarray(temperature_k, float))
    return iodine.molecular_transmittance(scan, *levels), iodine.aerosol_transmittance(scan)


def hsrl_backscatter(
    parallel: Floats,
    molecular: Floats,
    air_backscatter: Floats | float,
    molecular_transmittance: Floats | float,
    aerosol_transmittance: float = 0.0,
    *,
    perpendicular: Floats | None = None,
    air_depolarization: float = 0.0036,
) -> tuple[Floats, Floats]:
    """The particles' backscatter b_a in 1/(m sr), and the part A of the signal that the air returned.

    The channels P, P_perp and M are free of background and divided by their gains, in any one unit. With the
    air's backscatter b_m in 1/(m sr) and its depolarization d_m (Wang et al. 2020),

        A = (1 + d_m) (M - T_a P) / (T_m - T_a)        b_a = b_m ((P + P_perp) / A - 1)

    Without `perpendicular`, P is the whole return. A, divided by the return of clear air and by the overlap,
    is the `transmission` that the extinction methods take.

    >>> backscatter, air = hsrl_backscatter(np.array([3.0]), np.array([0.302]), 1.5e-6, 0.3, 0.001)
    >>> print(backscatter.round(9), air.round(3))
    [3.e-06] [1.]
    """
    air = air_part(parallel, molecular, molecular_transmittance, aerosol_transmittance)
    if perpendicular is not None:
        air, parallel = air * (1 + air_depolarization), parallel + perpendicular
    return air_backscatter * (parallel / air - 1), air


def depolarization_ratios(
    parallel: Floats,
    perpendicular: Floats,
    scattering_ratio: Floats,
    air_depolarization: float = 0.0036,
    *,
    gt: float = 1.0,
    ht: float = 1.0,
    gr: float = 1.0,
    hr: float = -1.0,
) -> tuple[Floats, Floats]:
    """The linear depolarization ratios of the volume, d_v, and of the particles, d_a.

    The channels are divided by their gains, and d* is their ratio. G and H describe the cross-talk of the
    parallel (T) and the perpendicular (R) channel (Freudenthaler 2016). With the scattering ratio R,

        d_v = (d* (GT + HT) - (GR + HR)) / ((GR - HR) - d* (GT - HT))
        d_a = ((1 + d_m) d_v R - (1 + d_v) d_m) / ((1 + d_m) R - (1 + d_v))

    >>> channels = np.array([1.0, 1.0]), np.array([0.0066, 0.2])
    >>> volume, particles = depolarization_ratios(*channels, np.array([1.5, 3.0]), ht=0.99499, hr=-0.9949)
    >>> print(volume.round(3), particles.round(3))
    [0.004 0.198] [0.005 0.326]
    """
    mixing = mixing_matrix(CrossTalk(gt=gt, ht=ht, gr=gr, hr=hr), 0.0)
    along, across = np.tensordot(np.linalg.inv(mixing), np.array([parallel, perpendicular]), 1)
    air = (along + across) / scattering_ratio / (1 + air_depolarization)
    return across / along, (across - air_depolarization * air) / (along - air)


def classify_particles(
    range_m: Floats,
    backscatter: Floats,
    scattering_ratio: Floats,
    lidar_ratio: Floats,
    depolarization: Floats,
    temperature_k: Floats,
    **thresholds: float,
) -> NDArray[np.int8]:
    """The `FeatureClass` of each bin of one profile, with the values taken as exact (Wang et al. 2020).

    Backscatter is in 1/(m sr) and the lidar ratio in sr, both of the particles. NaN is unknown. A bin is

        cloud        if backscatter > cloud_backscatter, or if it is cold and has the lidar ratio of ice
        ice          if it is cloud and depolarization > ice_depolarization, and else water
        dust         if it is no cloud and depolarization > dust_depolarization
        marine       if it is neither and lidar_ratio < marine_lidar_ratio, and else urban or smoke

    `thresholds` are keys of `[processing.features]`. The manual's page on methods has the rules in full.

    >>> ones = np.ones(50)
    >>> layer = 2e-6 * ones, 2.5 * ones, 50 * ones, 0.3 * ones
    >>> classes = classify_particles(7.5 * np.arange(0.5, 50), *layer, temperature_k=285 * ones)
    >>> from hsrl_processing import FeatureClass
    >>> FeatureClass(classes[25]).name
    'DUST'
    """
    limits, none = Features.model_validate(thresholds), np.zeros(len(range_m))
    exact = (
        Retrieved.with_noise(each, none)
        for each in (backscatter, lidar_ratio * backscatter, lidar_ratio, depolarization)
    )
    particles = ParticleProperties(scattering_ratio, *exact)
    feature = scattering_ratio > limits.min_scattering_ratio
    return classify(particles, feature, none > 0, temperature_k, RangeGrid.of(range_m).bin_width_m, limits)
