"""Where there are particles, and of what kind (Wang et al. 2020, after Gross 2013 and Burton 2012)."""

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.settings.processing import Features
from hsrl_processing.signals import Signals
from hsrl_processing.windows import runs, window_sum

ZERO_CELSIUS_K = 273.15
_DETECTION_WIDTHS_M = (0, 40, 150, 450)


def detect(
    ratio: Floats,
    noise: Floats,
    shared: Floats,
    grid: RangeGrid,
    correlation_bins: float,
    limits: Features,
) -> Mask:
    """Where the scattering ratio exceeds 1 + k sigma, given the variances of its `noise` and `shared` error.

    Faint layers are sought in ever wider windows. These leave out what was found before, so that a strong
    layer does not spread. The majority filter then takes out specks, but spares a thin dense layer.
    """
    measured = np.isfinite(ratio + noise + shared)
    terms = np.array([ratio - 1, noise, np.ones(ratio.size)])
    found = np.zeros(ratio.size, bool)
    for width_m in _DETECTION_WIDTHS_M:
        bins = grid.odd_bins(width_m)
        excess, variance, count = window_sum(np.where(measured & ~found, terms, 0.0), bins)
        sigma = np.sqrt(variance * min(correlation_bins, bins) / count**2 + shared)
        found |= excess / count > np.maximum(limits.threshold_sigma * sigma, limits.min_scattering_ratio - 1)
    votes = window_sum(np.array([found, measured]), limits.majority_bins)
    dense = ratio - 1 > np.maximum(3 * limits.threshold_sigma * np.sqrt(noise + shared), 1)
    found = measured & ((2 * votes[0] > votes[1]) | dense)
    # Among thousands of windows some pass by chance, so a layer as a whole must do better.
    for run in runs(found):
        excess, variance, count = terms[:, run].sum(axis=1)
        sigma = np.sqrt(variance * min(correlation_bins, count) + count**2 * shared[run].min())
        found[run] = dense[run].any() or excess > 1.4 * limits.threshold_sigma * sigma
    return np.asarray(found)


def dense_cloud(ratio: Floats, backscatter: Floats, temperature_k: Floats, limits: Features) -> Mask:
    """Where the backscatter alone speaks for cloud."""
    cold = temperature_k < ZERO_CELSIUS_K
    return (backscatter > limits.cloud_backscatter) | (cold & (ratio > limits.cloud_scattering_ratio))


def overrun_by_cloud(signals: Signals, lowest_m: float) -> Mask:
    """The clipped bins that lie in cloud: the signal jumps into them, or is being put out behind them.

    The near-range peak of a hazy sky may be clipped too. It rises steeply only below `lowest_m`, where the
    beam enters the field of view, and falls no faster than 1 / r^2.
    """
    range_m = signals.range_m
    cloud = np.zeros(range_m.size, bool)
    for channel in filter(None, (signals.parallel, signals.perpendicular)):
        for run in runs(channel.clipped):
            bins = np.clip([run.start - 4, run.start - 1, run.stop, run.stop + 3], 0, range_m.size - 1)
            around = channel.value[bins]
            leaving, after = (around * range_m[bins] ** 2)[2:]
            jumps = range_m[run.start] > lowest_m and np.fmax.reduce(around) > 1.5 * np.fmin.reduce(around)
            cloud[run] |= jumps or (range_m[bins[2]] > lowest_m / 2 and after < 0.75 * leaving)
    return cloud
