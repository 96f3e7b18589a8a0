"""From a method's optical properties to the variables of a product, each missing value with its reason."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.flags import BlockQuality, FeatureClass, Quality
from hsrl_processing.retrieval import column
from hsrl_processing.retrieval.analysis import Inversion
from hsrl_processing.retrieval.classification import AEROSOLS, CLOUDS, Classes, among, classify
from hsrl_processing.retrieval.features import dense_cloud, overrun_by_cloud
from hsrl_processing.retrieval.inversion import OverlapTransmission
from hsrl_processing.retrieval.particles import ParticleProperties
from hsrl_processing.settings.processing import Processing
from hsrl_processing.signals import Signals
from hsrl_processing.windows import midpoint_sum, runs

Values = dict[str, NDArray[Any]]

_WEAK_BELOW_M = 2000.0
_WORST_LIDAR_RATIO_SIGMA = 20.0
_HIGHEST_LIDAR_RATIO = 130.0
_WORST_CALIBRATION_SIGMA = 0.03


def clipped_bins(signals: Signals) -> Mask:
    channels = (signals.parallel, signals.perpendicular, signals.molecular)
    return np.asarray(np.any([channel.clipped for channel in channels if channel], axis=0))


def describe(
    signals: Signals,
    block: Inversion,
    particles: ParticleProperties,
    overlap_transmission: OverlapTransmission,
    feature: Mask,
    settings: Processing,
) -> tuple[Values, float, float]:
    """The block's variables; and for a later fallback its system constant and aerosol lidar ratio, or NaN."""
    normalized, correction, clipped = block.normalized, block.correction, clipped_bins(signals)
    temperature_k, limits = signals.air.temperature_k, settings.features
    unmeasured = np.isnan(correction.divisor) & np.isfinite(correction.overlap) & feature
    assumed = unmeasured & np.isfinite(correction.lidar_ratio)
    assumed &= ~dense_cloud(particles.scattering_ratio, particles.backscatter, temperature_k, limits)
    typed = _with_lidar_ratio(particles, assumed, correction.lidar_ratio, correction.lidar_ratio_sigma)
    overrun = overrun_by_cloud(signals, settings.lowest_range_m)
    classes = classify(
        _extended_down(typed, feature), feature, overrun, temperature_k, normalized.grid.bin_width_m, limits
    )
    cloud = among(classes, CLOUDS)
    assumed &= ~cloud
    particles = _with_lidar_ratio(particles, assumed, correction.lidar_ratio, correction.lidar_ratio_sigma)

    sound = _fit_for_sums(particles, feature & ~assumed & np.isfinite(particles.extinction))
    depth, depth_sigma, extension = column.aerosol_optical_depth(signals, sound, classes, assumed, settings)
    constant, attenuated = _attenuated(signals, block, particles, overlap_transmission, feature, settings)
    parallel = normalized.parallel
    volume = np.where(
        parallel > 3 * np.sqrt(normalized.parallel_variance), normalized.perpendicular / parallel, np.nan
    )
    values: dict[str, Any] = {
        "backscatter": particles.backscatter,
        "backscatter_uncertainty": particles.backscatter_sigma,
        "extinction": particles.extinction,
        "extinction_uncertainty": particles.extinction_sigma,
        "lidar_ratio": particles.lidar_ratio,
        "lidar_ratio_uncertainty": particles.lidar_ratio_sigma,
        "particle_depolarization": particles.depolarization,
        "particle_depolarization_uncertainty": particles.depolarization_sigma,
        "scattering_ratio": particles.scattering_ratio,
        "volume_depolarization": volume if normalized.polarized else volume * np.nan,
        "attenuated_backscatter": attenuated,
        "overlap": correction.overlap,
        "overlap_uncertainty": correction.overlap_sigma,
        "overlap_disagreement": correction.disagreement,
        "feature_class": classes,
        "quality": _quality(block, particles, classes, feature, clipped, assumed),
        "aerosol_optical_depth": depth,
        "aerosol_optical_depth_uncertainty": depth_sigma,
        "aerosol_optical_depth_extension": extension,
        "cloud_base_altitude": column.cloud_base_altitude(signals, cloud),
        "boundary_layer_height": column.boundary_layer_height(
            signals, particles, classes, settings.lowest_range_m
        ),
        "block_quality": _block_quality(signals, block, cloud),
        **column.layers(signals, sound, classes),
    }
    measured = (
        among(classes, AEROSOLS) & ~assumed & (particles.lidar_ratio_sigma < 0.3 * particles.lidar_ratio)
    )
    return (
        values,
        constant,
        float(particles.extinction[measured].sum() / particles.backscatter[measured].sum()),
    )


def _with_lidar_ratio(
    particles: ParticleProperties, where: Mask, ratio: float, sigma: float
) -> ParticleProperties:
    if not where.any():
        return particles
    extinction_sigma = np.hypot(sigma * particles.backscatter, ratio * particles.backscatter_sigma)
    return replace(
        particles,
        lidar_ratio=np.where(where, ratio, particles.lidar_ratio),
        lidar_ratio_sigma=np.where(where, sigma, particles.lidar_ratio_sigma),
        extinction=np.where(where, ratio * particles.backscatter, particles.extinction),
        extinction_sigma=np.where(where, extinction_sigma, particles.extinction_sigma),
    )


def _extended_down(particles: ParticleProperties, feature: Mask) -> ParticleProperties:
    """For typing only: the aerosol below the first lidar ratio is of the same kind if it touches it."""
    first = int(np.argmax(np.isfinite(particles.lidar_ratio)))
    touching = np.zeros(feature.size, bool)
    touching[:first] = np.logical_and.accumulate(feature[:first][::-1])[::-1]
    touching &= particles.backscatter < 3 * particles.backscatter[first]
    return _with_lidar_ratio(
        particles, touching, particles.lidar_ratio[first], particles.lidar_ratio_sigma[first]
    )


def _attenuated(
    signals: Signals,
    block: Inversion,
    particles: ParticleProperties,
    overlap_transmission: OverlapTransmission,
    feature: Mask,
    settings: Processing,
) -> tuple[float, Floats]:
    """The system constant C, and (b_m + b_a) exp(-2 tau) = signal r^2 / (C O).

    C comes from the lowest bin with a known overlap, and the transmission of the short path up to it.
    """
    normalized, overlap = block.normalized, block.correction.overlap
    level = np.where(signals.range_m >= settings.lowest_range_m, overlap_transmission.value / overlap, np.nan)
    first = int(np.argmax(np.isfinite(level)))
    near = slice(first, first + normalized.grid.odd_bins(50))
    lidar_ratio = np.nan_to_num(particles.lidar_ratio[first], nan=settings.assumed_lidar_ratio)
    extinction = lidar_ratio * np.where(feature, particles.backscatter, 0.0)[: near.stop]
    extinction[~block.seen[: near.stop]] = extinction[first]
    transmission = np.exp(-2 * normalized.grid.bin_width_m * midpoint_sum(extinction))
    foggy = (particles.backscatter[: near.stop] > settings.features.cloud_backscatter).any()
    constant = np.nan if foggy else float(np.mean(level[near] / transmission[near]))
    unit = signals.molecular_return * signals.range_m**2
    attenuated = normalized.total * unit / (constant * overlap)
    if not foggy:
        attenuated[:first] = particles.scattering_ratio[:first] * unit[:first] * transmission[:first]
    return constant, attenuated


def _supported(particles: ParticleProperties) -> Mask:
    physical = (particles.lidar_ratio > 0) & (particles.lidar_ratio < _HIGHEST_LIDAR_RATIO)
    return physical & (particles.lidar_ratio_sigma < _WORST_LIDAR_RATIO_SIGMA)


def _fit_for_sums(particles: ParticleProperties, measured: Mask) -> ParticleProperties:
    """Sums carry no flags, so they get no extinction from a layer in which most of it is unsupported."""
    extinction, supported = particles.extinction.copy(), _supported(particles)
    for run in runs(measured):
        if particles.backscatter[run] @ supported[run] < particles.backscatter[run].sum() / 2:
            extinction[run] = np.nan
    return replace(particles, extinction=extinction)


def _quality(
    block: Inversion,
    particles: ParticleProperties,
    classes: Classes,
    feature: Mask,
    clipped: Mask,
    assumed: Mask,
) -> NDArray[np.int16]:
    lost = np.isnan(particles.backscatter) & ~clipped
    behind_cloud = np.logical_or.accumulate(among(classes, CLOUDS))
    reasons = {
        Quality.CLIPPED: clipped,
        Quality.LOW_SIGNAL: lost & ~behind_cloud,
        Quality.ATTENUATED: lost & behind_cloud,
        Quality.INCOMPLETE_OVERLAP: np.isnan(block.correction.divisor),
        Quality.ASSUMED_LIDAR_RATIO: assumed,
        Quality.NO_PARTICLES: classes == FeatureClass.CLEAR,
        Quality.NO_DEPOLARIZATION: (feature & np.isnan(particles.depolarization))
        | (not block.normalized.polarized),
        Quality.EXTINCTION_UNSUPPORTED: feature & ~_supported(particles),
    }
    return np.asarray(np.array(list(reasons), np.int16) @ np.array(list(reasons.values())), np.int16)


def _block_quality(signals: Signals, block: Inversion, cloud: Mask) -> BlockQuality:
    flags = signals.block_quality
    if not block.correction.known:
        flags |= BlockQuality.OVERLAP_UNKNOWN
    if block.normalized.calibration_sigma > _WORST_CALIBRATION_SIGMA:
        flags |= BlockQuality.CALIBRATION_SUSPECT
    reach_m = signals.range_m[block.seen].max(initial=0)
    if reach_m < min(_WEAK_BELOW_M, signals.range_m[-1] / 2) and not cloud.any():
        flags |= BlockQuality.WEAK_SIGNAL
    return flags
