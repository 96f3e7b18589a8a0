"""What kind of particles a feature holds (Wang et al. 2020, after Gross 2013 and Burton 2012)."""

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.flags import FeatureClass
from hsrl_processing.retrieval.features import ZERO_CELSIUS_K, dense_cloud
from hsrl_processing.retrieval.particles import ParticleProperties
from hsrl_processing.settings.processing import Features
from hsrl_processing.windows import runs, window_sum

Classes = NDArray[np.int8]
CLOUDS = (FeatureClass.WATER_CLOUD, FeatureClass.ICE_CLOUD, FeatureClass.UNTYPED_CLOUD)
AEROSOLS = (FeatureClass.DUST, FeatureClass.MARINE, FeatureClass.URBAN_SMOKE, FeatureClass.UNTYPED_AEROSOL)
_CLOUD_EDGE_M = 100.0
"""At a cloud's edge the backscatter falls by a factor e in less than this."""
_THINNEST_ICE_M = 150.0
_DENSEST_AEROSOL = 10.0
"""In units of the cloud threshold."""


def classify(
    particles: ParticleProperties,
    feature: Mask,
    overrun: Mask,
    temperature_k: Floats,
    bin_width_m: float,
    limits: Features,
) -> Classes:
    """Cloud or aerosol, then water or ice and dust, marine or urban/smoke, then the majority filter."""
    celsius, depolarization = temperature_k - ZERO_CELSIUS_K, particles.depolarization
    known = particles.lidar_ratio_sigma < 0.3 * np.maximum(particles.lidar_ratio, limits.marine_lidar_ratio)
    lidar_ratio = np.where(known, particles.lidar_ratio, np.nan)
    frozen, may_be_ice = celsius < limits.freezing_temperature_c, celsius < limits.melting_temperature_c

    hazy = (lidar_ratio > limits.cloud_lidar_ratio) & (
        particles.backscatter < _DENSEST_AEROSOL * limits.cloud_backscatter
    )
    core = (
        feature
        & dense_cloud(particles.scattering_ratio, particles.backscatter, temperature_k, limits)
        & ~hazy
    )
    cloud = _with_edges(core | overrun, feature, particles, bin_width_m)
    crystals = depolarization / limits.cirrus_depolarization
    thin_ice = np.where(
        known, lidar_ratio < limits.cloud_lidar_ratio * np.minimum(crystals, 1), frozen | (crystals > 1)
    )
    depolarizing = depolarization > limits.ice_depolarization
    thin_ice &= feature & may_be_ice & depolarizing
    for run in runs(thin_ice):
        # A sliver at the rim of a dust layer is that layer's noise.
        beside = slice(max(run.start - 1, 0), run.stop + 1)
        sliver = (run.stop - run.start) * bin_width_m < _THINNEST_ICE_M and not cloud[beside].any()
        cloud[run] |= not sliver or frozen[run.start]
    cloud |= feature & frozen & np.isnan(depolarization) & ~(lidar_ratio > limits.cloud_lidar_ratio)

    spherical = depolarization <= limits.dust_depolarization
    rules = {
        FeatureClass.ICE_CLOUD: cloud & (frozen | (may_be_ice & depolarizing)),
        FeatureClass.WATER_CLOUD: cloud & ((celsius > 0) | np.isfinite(depolarization)),
        FeatureClass.UNTYPED_CLOUD: cloud,
        FeatureClass.DUST: feature & (depolarization > limits.dust_depolarization),
        FeatureClass.MARINE: feature & spherical & (lidar_ratio < limits.marine_lidar_ratio),
        FeatureClass.URBAN_SMOKE: feature & spherical & known,
        FeatureClass.UNTYPED_AEROSOL: feature,
        FeatureClass.CLEAR: np.isfinite(particles.backscatter),
    }
    classes = np.select(list(rules.values()), list(rules), FeatureClass.NO_SIGNAL).astype(np.int8)
    return _majority(classes, feature & ~core, limits.majority_bins)


def among(classes: Classes, kinds: tuple[FeatureClass, ...]) -> Mask:
    table = np.zeros(len(FeatureClass), bool)
    table[list(kinds)] = True
    return np.asarray(table[classes])


def _with_edges(core: Mask, feature: Mask, particles: ParticleProperties, bin_width_m: float) -> Mask:
    """Add to dense cloud the flanks on which it fades."""
    cloud = core.copy()
    fall = np.exp(-bin_width_m / _CLOUD_EDGE_M)
    backscatter, sigma = particles.backscatter, particles.backscatter_sigma
    for run in runs(cloud):
        for inner, step in ((run.start, -1), (run.stop - 1, 1)):
            while 0 <= (outer := inner + step) < cloud.size and feature[outer] and not cloud[outer]:
                if backscatter[outer] > fall * backscatter[inner] + sigma[outer]:
                    break
                cloud[outer], inner = True, outer
    return cloud


def _majority(classes: Classes, changeable: Mask, bins: int) -> Classes:
    """Give each changeable bin the commonest particle class around it. A tie leaves it as it is."""
    kinds = np.unique(classes[among(classes, CLOUDS + AEROSOLS)])
    if kinds.size < 2:
        return classes
    members = classes == kinds[:, None]
    votes = window_sum(members, bins) + 0.5 * members
    return np.where(changeable, kinds[votes.argmax(axis=0)], classes)
