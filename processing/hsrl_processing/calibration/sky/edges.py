"""Evidence from the edges of layers: the delay of a channel, and what the filter leaks.

Over a few hundred metres, a channel Y follows the edges of the parallel channel X:

    Y = a (X - d dX/dbin) + smooth terms

Here d is the delay in bins. In the molecular channel, a is what the filter leaks.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.calibration.channels import advanced
from hsrl_processing.calibration.sky.tracking import Observation
from hsrl_processing.signals import Signal, Signals
from hsrl_processing.windows import midpoint_sum

Light = Literal["same", "crossed", "filtered"]
"""What a channel sees: the parallel channel's light, the other polarization, or the filtered light."""

_WINDOW_M, _LEAST_BINS = 450.0, 21
"""A window holds an edge and some level signal on both sides."""
_NEAREST_M = 300.0
"""Nearer, the channels' overlaps change too fast."""
_OVERLAP_ZONE_M = 2000.0
"""Within this range the overlap shapes X and the filtered channel alike, which would pass for a leak."""
_CLOUD_CONTRAST = 4.0
"""There, only a window in which the ratio of the two changes by this factor counts: the edge of a cloud."""
_LEAST_STRUCTURE = 10.0
"""What the other terms leave of X, or of its slope, must have this many times the variance of the noise."""
_MOST_WINDOWS = 12
"""Only those with the most structure are fitted."""
_LOWEST_ICE_M = 5000.0
"""Lower down, two kinds of aerosol meet at an edge, and their change of depolarization passes for a delay of
the crossed channel."""
_WATER_CLOUD_CONTRAST = 10.0
"""A window in which X varies this much may hold droplets, whose multiple scattering differs by channel."""
_SLOPE = np.array([-2.0, -1, 0, 1, 2]) / 10
"""The least-squares slope over five bins. It has a fifth of the variance of a central difference."""
_DELAY_BIAS_BINS, _RATIO_BIAS = 0.04, 0.02
"""What the fit's simplicity leaves in one window: of the delay, and as a share of the ratio a."""
_EXTINCTION_BIAS = 0.1
"""A change of lidar ratio within a window can pass off this share of the light lost there as the term a X."""
_GREATEST_MISFIT = 1.3
"""Noise alone seldom gives a larger reduced chi-square."""
_MISFIT_BINS = 15.0
"""Any excess over it is taken to be correlated over this many bins."""
_OUTLIER_SIGMA = 3.0
"""A window this far from the others holds more than two kinds of air."""
_LINEAR_BINS = 0.2
"""The linear fit is exact enough for a delay below this."""
_LONGEST_STEP_BINS = 4.0
"""The fit means nothing for a delay beyond this."""
_MOST_STEPS = 4
"""A delay that has not settled after this many fits is not used."""


class EdgeFit(NamedTuple):
    ratio: Observation | None = None
    delay_bins: Observation | None = None


class Edges:
    """The windows in which a block's parallel channel has structure. Arrays are [window, bin]."""

    def __init__(self, signals: Signals, parallel: Signal) -> None:
        size = max(signals.grid.odd_bins(_WINDOW_M), _LEAST_BINS)
        first = max(int(np.searchsorted(signals.range_m, _NEAREST_M)), _SLOPE.size)
        bins = np.arange(first, signals.grid.bins - size - _SLOPE.size, size // 2)[:, None] + np.arange(size)
        self._z = np.linspace(-1, 1, size)
        x, variance = (
            each[bins] / signals.molecular_return[bins] ** n
            for n, each in ((1, parallel.value), (2, parallel.variance))
        )
        filled = np.where(parallel.clipped[bins], np.fmax.reduce(x, axis=1, keepdims=True), x)
        parabolas = np.linalg.qr(np.vander(self._z, 3))[0]
        structure = np.sum((filled - filled @ parabolas @ parabolas.T) ** 2, axis=1) / np.nansum(
            variance, axis=1
        )
        usable = structure > _LEAST_STRUCTURE
        best = np.argsort(-np.where(usable, structure, 0.0))[: min(usable.sum(), _MOST_WINDOWS)]

        self._bins, self._x, self._variance = bins[best], x[best], variance[best] * parallel.correlation_bins
        self._unit = signals.molecular_return[self._bins]
        slope = np.correlate(parallel.value, _SLOPE, "same")
        self._slope = np.where(np.isnan(slope), np.gradient(parallel.value), slope)[self._bins] / self._unit
        self._near = signals.range_m[self._bins[:, 0]] < _OVERLAP_ZONE_M
        contrast = filled[best].max(axis=1) / np.maximum(filled[best].min(axis=1), 0.0)
        self._ice = (signals.altitude_m[self._bins[:, 0]] > _LOWEST_ICE_M) & (contrast > _CLOUD_CONTRAST / 2)
        self._water = parallel.clipped[self._bins].any(axis=1) | (contrast > _WATER_CLOUD_CONTRAST)

    def delay(self, channel: Signal, light: Light, guess_bins: float) -> Observation | None:
        """The delay of `channel`. The fit is linear in it, so it is repeated if `guess_bins` was far off."""
        for _ in range(_MOST_STEPS):
            rest = self.fit(advanced(channel, guess_bins), light).delay_bins
            if rest is None or abs(rest.value) > _LONGEST_STEP_BINS:
                return None
            guess_bins += rest.value
            if abs(rest.value) < max(_LINEAR_BINS, rest.noise):
                return rest._replace(value=guess_bins)
        return None

    def fit(self, channel: Signal, light: Light) -> EdgeFit:
        """The ratio a and the delay d, from all windows that suit this `light`."""
        if not self._bins.size:
            return EdgeFit()
        y = channel.value[self._bins] / self._unit
        known = np.isfinite(self._x + y + self._slope)
        if light == "filtered":
            ratio = np.where(known & (y > 0), self._x / y, np.nan)
            suited = ~self._near | (
                np.fmax.reduce(ratio, axis=1) > _CLOUD_CONTRAST * np.fmin.reduce(ratio, axis=1)
            )
        else:
            suited = ~self._water & (self._ice | (light == "same"))
        x, y, slope = (np.where(known, each, 0.0) for each in (self._x, y, self._slope))
        # Noise of X enters the residual times a, which is at most about the ratio of the channels' means.
        rough = y.sum(axis=1, keepdims=True) / x.sum(axis=1, keepdims=True)
        variance = (
            channel.variance[self._bins] * channel.correlation_bins / self._unit**2
            + rough**2 * self._variance
        )
        weight = np.where(known & np.isfinite(variance), 1 / variance, 0.0)
        values, variances, misfit = _least_squares(
            [x, slope, *self._smooth_terms(x, known, light)], y, weight
        )
        noise = np.nansum(self._variance * weight, axis=1)
        sharp = suited & np.isfinite(misfit) & (variances[0] * noise * _LEAST_STRUCTURE < 1)

        ratio, (ratio_sigma, shifted_sigma) = values[0], np.sqrt(variances[:2])
        # What the model misses is smooth and comes again in the next block, so it counts as a bias.
        missed = np.sqrt(_MISFIT_BINS * np.maximum(misfit - _GREATEST_MISFIT, 0.0))
        ratio_bias = np.hypot(_RATIO_BIAS * ratio, missed * ratio_sigma)
        if light == "filtered":
            lost = np.abs(values[-1]) * x.sum(axis=1)
            ratio_bias = np.hypot(ratio_bias, _EXTINCTION_BIAS * lost / np.ptp(x, axis=1))
        delay = -values[1] / ratio
        timed = sharp & (variances[1] * noise * (_SLOPE @ _SLOPE) * _LEAST_STRUCTURE < 1)
        timed &= ratio > _OUTLIER_SIGMA * np.hypot(ratio_sigma, ratio_bias)
        delay_sigma = np.hypot(shifted_sigma, delay * ratio_sigma) / ratio
        delay_bias = np.hypot(_DELAY_BIAS_BINS, missed * np.hypot(shifted_sigma, delay * ratio_sigma) / ratio)
        return EdgeFit(
            _mean(ratio[sharp], ratio_sigma[sharp], ratio_bias[sharp]),
            _mean(delay[timed], delay_sigma[timed], delay_bias[timed]),
        )

    def _smooth_terms(self, x: Floats, known: Mask, light: Light) -> list[Floats]:
        z = self._z + np.zeros(x.shape)
        if light == "same":
            return [z * x, z**2 * x, z**3 * x]  # The ratio of the overlaps.
        terms = [z * x, z**0, z, z**2]  # The air's own return.
        if light == "crossed":
            return terms
        # The air's return falls with the integral of X, and by an unknown amount within clipped bins.
        return [*terms, 1.0 * np.logical_or.accumulate(~known, axis=1), midpoint_sum(x.T).T]


class _LeastSquares(NamedTuple):
    coefficients: Floats
    """By [term, window]."""
    variances: Floats
    misfit: Floats
    """The reduced chi-square of each window. NaN if too few of its bins are known."""


def _least_squares(terms: list[Floats], y: Floats, weight: Floats) -> _LeastSquares:
    """The weighted fit of y to the terms, in each window."""
    root_weight = np.sqrt(weight)
    columns = np.stack(terms, axis=1) * root_weight[:, None]
    scale = np.maximum(np.linalg.norm(columns, axis=2), np.finfo(float).tiny)
    columns /= scale[..., None]
    covariance = np.linalg.inv(columns @ columns.transpose(0, 2, 1) + 1e-12 * np.eye(len(terms)))
    solution = covariance @ (columns @ (y * root_weight)[..., None])
    residual = y * root_weight - np.sum(solution * columns, axis=1)
    freedom = np.count_nonzero(weight, axis=1) - len(terms)
    misfit = np.where(freedom > y.shape[1] / 3, np.sum(residual**2, axis=1) / freedom, np.nan)
    return _LeastSquares(
        (solution[..., 0] / scale).T, (np.einsum("wii->wi", covariance) / scale**2).T, misfit
    )


def _mean(values: Floats, noise: Floats, bias: Floats) -> Observation | None:
    """Of the windows that agree with the weighted median. Their scatter counts as noise if it is larger."""
    sigma = np.hypot(noise, bias)
    known = np.isfinite(values + sigma) & (sigma > 0)
    if not known.any():
        return None
    rising = known.nonzero()[0][values[known].argsort()]
    below = (sigma[rising] ** -2).cumsum()
    median = values[rising[below.searchsorted(below[-1] / 2)]]
    kept = known & (np.abs(values - median) <= _OUTLIER_SIGMA * np.hypot(sigma, sigma[known].min()))
    weight = sigma[kept] ** -2 / np.sum(sigma[kept] ** -2)
    mean = weight @ values[kept]
    scatter = weight**2 @ (values[kept] - mean) ** 2
    # Every bin is in two windows, which doubles the variance.
    return Observation(
        float(mean), math.sqrt(2 * max(weight**2 @ noise[kept] ** 2, scatter)), float(weight @ bias[kept])
    )
