"""The standard method: smooth the signals, then differentiate the optical depth (Xiao et al. 2020).

Arrays are [time, range], NaN where not measured. `numbers` gives each row's block number, so a gap in
time stays a gap. Windows shift inward at the ends: the last row depends on earlier rows alone.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from hsrl_processing.arrays import Floats

_BLUR_BINS = 41
"""The window in which the blur is estimated. A mean square needs some tens of bins."""
_GREATEST_LIDAR_RATIO_SR = 100.0
"""It bounds the noisy ratio that scales the blur."""


def smooth(
    value: Floats, variance: Floats, numbers: ArrayLike, *, profiles: int = 9, bins: int = 9
) -> tuple[Floats, Floats]:
    """First-order Savitzky-Golay filters in time and in range, and the variance that is left."""
    return _local_line(*_smooth_in_time(value, variance, numbers, profiles), bins)


def standard_extinction(
    molecular: Floats,
    variance: Floats,
    clear_sky: Floats,
    numbers: ArrayLike,
    bin_width_m: float,
    *,
    profiles: int = 9,
    bins: int = 9,
    derivative_bins: int = 71,
) -> tuple[Floats, Floats]:
    """The particles' extinction in 1/m and its noise: the slope of tau = -ln(molecular / clear_sky) / 2.

    `clear_sky` is the molecular signal if particles did not attenuate, to any constant. The uncertainty
    leaves out the blur of the windows, which is often the larger error: see `extinction_blur_variance`.
    """
    clear_sky = np.where(clear_sky > 0, clear_sky, np.nan)
    transmission, noise = _smooth_in_time(molecular / clear_sky, variance / clear_sky**2, numbers, profiles)
    transmission, _ = _local_line(transmission, noise, bins)
    transmission = np.where(transmission > 0, transmission, np.nan)
    # `noise` is that of independent bins. Smoothing in range hardly lessens what reaches the slope.
    slope, slope_variance = _local_line(
        -np.log(transmission) / 2, noise / (2 * transmission) ** 2, derivative_bins, slope=True
    )
    return slope / bin_width_m, np.sqrt(slope_variance) / bin_width_m


def blur_variance(raw: Floats, raw_variance: Floats, smoothed: Floats) -> Floats:
    """The squared error that smoothing makes: the local mean of (raw - smoothed)^2 beyond the noise."""
    excess = (raw - smoothed) ** 2 - raw_variance
    present = np.isfinite(excess)
    width = min(_BLUR_BINS, excess.shape[-1])
    total, count = (_window_sums(np.where(present, series, 0.0), np.ones(width)) for series in (excess, 1.0))
    return np.maximum(total / np.maximum(count, 1), 0.0)


def extinction_blur_variance(
    extinction: Floats, raw: Floats, raw_variance: Floats, smoothed: Floats, derivative_bins: int = 71
) -> Floats:
    """The same for `standard_extinction`, given the particles' backscatter, raw and smoothed.

    The extinction has about the structure of the backscatter, and has lost what that would lose in the
    slope's window.
    """
    path = np.nancumsum(smoothed, axis=-1)
    blurred, _ = _local_line(path, np.zeros(path.shape), derivative_bins, slope=True)
    lidar_ratio = np.divide(extinction, blurred, out=np.zeros(path.shape), where=blurred != 0)
    lidar_ratio = lidar_ratio.clip(0.0, _GREATEST_LIDAR_RATIO_SR)
    return np.asarray(lidar_ratio**2 * blur_variance(raw, raw_variance, blurred))


def _smooth_in_time(
    value: Floats, variance: Floats, numbers: ArrayLike, profiles: int
) -> tuple[Floats, Floats]:
    """Missing blocks become missing rows; a gap needs no more of them than a window has."""
    rows = np.concatenate([[0], np.cumsum(np.clip(np.diff(numbers), 1, profiles))])
    spread = np.full((2, value.shape[1], rows[-1] + 1), np.nan)
    spread[0][:, rows], spread[1][:, rows] = value.T, np.broadcast_to(variance, value.shape).T
    value, variance = _local_line(spread[0], spread[1], profiles)
    return value[:, rows].T, variance[:, rows].T


def _local_line(value: Floats, variance: Floats, width: int, *, slope: bool = False) -> tuple[Floats, Floats]:
    """The least-squares line through each window along the last axis: its value or slope, and the variance.

    The result is missing where the input is, and a slope also where less than half its window is there.
    """
    size = value.shape[-1]
    width = min(width, size)
    powers = (np.arange(width) - (width - 1) / 2) ** np.arange(3)[:, None]
    present = np.isfinite(value + variance)

    def moments(series: Floats | float, count: int) -> list[Floats]:
        filled = np.where(present, series, 0.0)
        return [_window_sums(filled, powers[n]) for n in range(count)]

    (n, nx, nxx), (y, yx), (v, vx, vxx) = moments(1.0, 3), moments(value, 2), moments(variance, 3)
    n = np.where(present & (n >= (max(width / 2, 2) if slope else 1)), n, np.nan)
    centre = nx / n
    spread = np.where(n > 1, nxx - nx * centre, np.inf)
    # The result is the sum of (a + b x) y over the window.
    b = (1.0 if slope else np.arange(size) - _window_starts(size, width) - (width - 1) / 2 - centre) / spread
    a = (0.0 if slope else 1 / n) - b * centre
    return a * y + b * yx, a**2 * v + 2 * a * b * vx + b**2 * vxx


def _window_sums(series: Floats, weights: Floats) -> Floats:
    sums = np.einsum("...w,w->...", sliding_window_view(series, weights.size, axis=-1), weights)
    return np.asarray(sums[..., _window_starts(series.shape[-1], weights.size)])


def _window_starts(size: int, width: int) -> NDArray[np.intp]:
    return np.clip(np.arange(size) - width // 2, 0, size - width)
