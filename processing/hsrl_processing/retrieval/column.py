"""What a profile amounts to: its layers, cloud base, boundary layer and aerosol optical depth."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.flags import FeatureClass
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.retrieval.classification import AEROSOLS, CLOUDS, Classes, among
from hsrl_processing.retrieval.particles import ParticleProperties
from hsrl_processing.settings.processing import Processing
from hsrl_processing.signals import Signals
from hsrl_processing.variables import MAX_LAYERS
from hsrl_processing.windows import runs, window_sum

_THINNEST_AEROSOL_M = 45.0
_COLUMN_M = 5000.0
"""An optical depth needs a signal up to this height."""
_NEGLIGIBLE_DEPTH = 0.005
_GROUND_BACKSCATTER_M, _GROUND_LIDAR_RATIO_M = 50.0, 300.0
_LIDAR_RATIO_SLOPE = 0.02
"""In sr/m: how fast a boundary layer's lidar ratio may change with height."""
_HIGHEST_BOUNDARY_LAYER_M = 5000.0
_WAVELET_M = 150.0
_BOUNDARY_DROP = 0.6


def layers(signals: Signals, particles: ParticleProperties, classes: Classes) -> dict[str, NDArray[Any]]:
    """Each stretch of one class, lowest first. Of too many, those with the most backscatter are kept."""
    half_m = signals.grid.bin_height_m / 2
    found = [
        run
        for kind in set(classes.tolist()) & {*CLOUDS, *AEROSOLS}
        for run in runs(classes == kind)
        if kind in CLOUDS or (run.stop - run.start) * signals.grid.bin_width_m >= _THINNEST_AEROSOL_M
    ]
    found.sort(key=lambda run: (-np.nansum(particles.backscatter[run]), run.start))
    table = np.full((7, MAX_LAYERS), np.nan)
    blind = (classes == FeatureClass.NO_SIGNAL).all()
    kinds = np.full(MAX_LAYERS, FeatureClass.NO_SIGNAL if blind else FeatureClass.CLEAR, np.int8)
    for row, run in enumerate(sorted(found[:MAX_LAYERS], key=lambda run: run.start)):
        backscatter, crossed = particles.backscatter[run], particles.depolarization[run]
        base, top = signals.altitude_m[run.start] - half_m, signals.altitude_m[run.stop - 1] + half_m
        mean = _mean(backscatter, np.ones(backscatter.size))
        lidar_ratio = _mean(particles.extinction[run] / backscatter, backscatter)
        depolarization = _mean(crossed, backscatter / (1 + crossed))
        depth = mean * lidar_ratio * (top - base) if np.isfinite(backscatter).all() else np.nan
        table[:, row] = base, top, mean, mean * lidar_ratio, lidar_ratio, depolarization, depth
        kinds[row] = classes[run.start]
    names = (
        "base_altitude top_altitude backscatter extinction lidar_ratio particle_depolarization optical_depth"
    )
    return {f"layer_{name}": row for name, row in zip(names.split(), table, strict=True)} | {
        "layer_class": kinds
    }


def cloud_base_altitude(signals: Signals, cloud: Mask) -> float:
    half_m = signals.grid.bin_height_m / 2
    return float(signals.altitude_m[cloud][0] - half_m) if cloud.any() else np.nan


def boundary_layer_height(
    signals: Signals, particles: ParticleProperties, classes: Classes, lowest_m: float
) -> float:
    """The lowest marked drop of the aerosol that touches the ground, or the base of a cloud that caps it.

    A drop is a peak of the Haar wavelet transform of the backscatter (Brooks 2003) across which that falls
    to 60 % or less.
    """
    first = int(np.searchsorted(signals.range_m, lowest_m))
    height_m = signals.range_m[first:] * signals.grid.cos_zenith
    classes = classes[first:][height_m < _HIGHEST_BOUNDARY_LAYER_M]
    aerosol, cloud = among(classes, AEROSOLS), among(classes, CLOUDS)
    if not aerosol.size or not aerosol[0] or aerosol.all():
        return np.nan
    top, bins = int(np.argmin(aerosol)), signals.grid.odd_bins(_WAVELET_M)
    end = int(np.argmax(cloud)) if cloud.any() else classes.size
    span = slice(first, first + min(end, top + 2 * bins))
    sums, variances = window_sum(
        np.array([particles.backscatter[span], particles.backscatter_sigma[span] ** 2]), bins
    )
    half = bins // 2
    below, above = sums[half : -bins - half], sums[bins + half : sums.size - half]
    drop, noise = below - above, np.sqrt(2 * variances[half : -bins - half])
    for run in runs((above < _BOUNDARY_DROP * below) & (drop > 4 * noise)):
        peak = run.start + int(np.argmax(drop[run]))
        if 0 < peak <= top - bins:
            return float(height_m[peak + bins])
    return float(height_m[top]) if classes[top] != FeatureClass.NO_SIGNAL else np.nan


def aerosol_optical_depth(
    signals: Signals, particles: ParticleProperties, classes: Classes, assumed: Mask, settings: Processing
) -> tuple[float, float, float]:
    """The vertical integral of the extinction in aerosol bins, its sigma, and the part that is an extension.

    The extension is what was not measured: the extinction just above `lowest_range_m` held constant down to
    the ground, and aerosol whose lidar ratio is assumed. The sigma also covers particles too faint to detect.
    All are NaN if most of the aerosol has no extinction.
    """
    range_m, cos_zenith = signals.range_m, signals.grid.cos_zenith
    step_m = signals.grid.bin_height_m
    above = range_m >= settings.lowest_range_m
    column = above & (range_m * cos_zenith < _COLUMN_M)
    hidden = classes == FeatureClass.NO_SIGNAL
    if not column.any() or hidden[column].mean() > 0.02 or among(classes[~above], CLOUDS).any():
        return np.nan, np.nan, np.nan
    aerosol, missing = above & among(classes, AEROSOLS), np.isnan(particles.extinction)
    guess = settings.assumed_lidar_ratio * particles.backscatter
    if guess[aerosol & missing].sum() > guess[aerosol].sum() / 2 > _NEGLIGIBLE_DEPTH / step_m:
        return np.nan, np.nan, np.nan
    extinction = np.where(aerosol, np.where(missing, guess, particles.extinction), 0.0)
    coherent = np.where(missing, guess / 2, np.fmax(particles.lidar_ratio_sigma, 0) * particles.backscatter)
    ground = _lowest_extinction(particles, aerosol, above, signals.grid, settings) * step_m * np.sum(~above)
    faint = np.sum(guess[column & (classes == FeatureClass.CLEAR)]) * step_m
    sigma = np.sqrt((coherent[aerosol].sum() * step_m) ** 2 + (0.15 * ground) ** 2 + faint**2)
    extension = ground + extinction[missing | assumed].sum() * step_m
    return float(ground + extinction.sum() * step_m), float(sigma), float(extension)


def _lowest_extinction(
    particles: ParticleProperties, aerosol: Mask, above: Mask, grid: RangeGrid, settings: Processing
) -> float:
    """The lowest backscatter, times the lidar ratio of the aerosol around it.

    The lowest bins' own lidar ratio is the loose end of a fit, and the one that recorder ringing harms most.
    So the bins above it count too, by their uncertainty plus what the ratio may have changed on the way.
    """
    backscatter = np.where(aerosol, particles.backscatter, 0.0)[above]
    lowest = slice(grid.odd_bins(_GROUND_BACKSCATTER_M))
    # The published methods have smoothed their lidar ratio already.
    joint = settings.extinction_method == "joint"
    near = slice(grid.odd_bins(_GROUND_LIDAR_RATIO_M)) if joint else lowest
    ratio = (particles.extinction / particles.backscatter)[above][near]
    remoteness = _LIDAR_RATIO_SLOPE * grid.bin_width_m * np.arange(ratio.size)
    weights = aerosol[above][near] / (particles.lidar_ratio_sigma[above][near] ** 2 + remoteness**2)
    lidar_ratio = np.nan_to_num(_mean(ratio, weights), nan=settings.assumed_lidar_ratio)
    return float(lidar_ratio * backscatter[lowest].mean())


def _mean(values: Floats, weights: Floats) -> float:
    """The weighted mean, or NaN if the values are missing for most of the weight."""
    known = np.isfinite(values * weights)
    total = weights[known].sum()
    return float(values[known] @ weights[known] / total) if total > abs(np.nansum(weights)) / 2 else np.nan
