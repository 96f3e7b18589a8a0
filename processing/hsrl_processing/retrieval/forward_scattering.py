"""Multiple scattering in a block: the particles' size, and the factor by which every channel is raised.

The factor F raises the channels alike, so it leaves the backscatter alone. It hides part of the extinction.
"""

import math
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats, in_quadrature, nan_as
from hsrl_processing.averaging import segment_means
from hsrl_processing.calibration.estimate import Estimate
from hsrl_processing.flags import FeatureClass
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.physics.iodine import WAVELENGTH_NM
from hsrl_processing.physics.multiple_scattering import factors_by_view, multiple_scattering_factor
from hsrl_processing.retrieval.classification import CLOUDS, DROPLET_LIDAR_RATIO, Classes, among
from hsrl_processing.retrieval.particles import ParticleProperties
from hsrl_processing.settings.instrument import Optics
from hsrl_processing.signals import Signals
from hsrl_processing.windows import extent, window_mean


class _Population(NamedTuple):
    radius_m: float
    """The prior of the equivalent-area radius."""
    lidar_ratio: float
    """In sr, for a first guess of the extinction."""


_POPULATIONS = {
    FeatureClass.ICE_CLOUD: _Population(35e-6, 25.0),  # The middle of the 15 to 80 um of cirrus.
    FeatureClass.WATER_CLOUD: _Population(
        7e-6, DROPLET_LIDAR_RATIO
    ),  # Between continental and marine stratus.
    FeatureClass.DUST: _Population(1.5e-6, 45.0),  # The coarse mode.
}
_RADIUS_PRIOR_SIGMA = 0.4
"""Of the logarithm of each of these radii."""
_BEST_RADIUS_SIGMA = 0.12
"""Of its logarithm. One radius for a whole cloud is never better than this."""
_TRIAL_RADII = np.linspace(-3, 3, 5) * _RADIUS_PRIOR_SIGMA
"""The logarithm of the factors on the prior that are tried."""
_FINE_TRIALS = np.linspace(_TRIAL_RADII[0], _TRIAL_RADII[-1], 61)
"""The trials are interpolated to these, a tenth of the prior's sigma apart."""
_TO_FINE_TRIALS = np.vander(_FINE_TRIALS, _TRIAL_RADII.size) @ np.linalg.inv(np.vander(_TRIAL_RADII))
"""The matrix that does so, by the polynomial through the trials."""
_CELL_M = 90.0
"""The two receivers are compared in cells of this length."""
_RATIO_SIGMA = 0.01
"""The relative error of the modelled ratio of the receivers in each cell."""
_EXTINCTION_SIGMA = 0.1
"""The relative error of the cloud's extinction in that model."""
_LEAST_DEPTH = 0.02
"""Thinner ice tells nothing of its size."""
_LOBE_SIGMA = 0.03
"""Relative, of a cloud's extinction. The lobe is not quite Gaussian, nor quite half of the light."""
_UNCORRECTED_SIGMA = 0.25
"""Relative, of a cloud's extinction, if the site file has no `[optics]`."""
_SMOOTHING_M = 300.0
"""A lidar ratio is smooth over about this range."""
_SMALLEST_RADIUS_M = 3e-6
"""Smaller particles change F by under 1 %, so its response to the lidar ratio is left out."""
_KERNEL_ROWS = 64
"""That response is smooth. It is computed at no more than this many ranges, and interpolated."""


@dataclass(frozen=True, eq=False)
class ForwardScattering:
    """F for a guess of the extinction. Profiles are by bin."""

    grid: RangeGrid
    optics: Optics
    extinction: Floats
    radius_m: Floats
    """Zero for particles that are too small to have a lobe."""
    ice_radius: Estimate
    """In m."""

    @cached_property
    def factor(self) -> Floats:
        return self._factor(self.radius_m, self.optics.field_of_view_mrad)

    def wide_factor(self, bins: int) -> Floats:
        """F of the wide receiver in the first `bins`."""
        view = self.optics.wide_field_of_view_mrad
        if view is None or not self.radius_m[:bins].any():
            return self.factor[:bins]
        return self._factor(self.radius_m[:bins], view)

    def response(self, bins: slice, stop: int, extinctions: Floats) -> Floats | None:
        """The first-order change of ln F from each bin to the next, for each row of `extinctions` in `bins`.

        It reaches to `stop`, and is None if it is negligible. In bin j, ln F is the sum over the bins i
        before it of alpha_i dr g(x0 + y_ij^2) / g(x0), with g, x0 and y as in
        `multiple_scattering_factor`.
        """
        large = (self.radius_m[bins] > _SMALLEST_RADIUS_M).nonzero()[0]
        if not large.size:
            return None
        size, width_m = stop - bins.start, self.grid.bin_width_m
        step = math.ceil(size / _KERNEL_ROWS)
        targets = np.arange(0, size - 1 + step, step)
        lobe_mrad = 1e-6 * WAVELENGTH_NM / (np.pi * self.radius_m[bins][large])
        distance = targets - (1.0 * large)[:, None]
        view_radius = self.optics.field_of_view_mrad / 2 * (bins.start + 0.5 + targets)  # in mrad times bins
        y = distance * lobe_mrad[:, None] * (1 / view_radius)
        x0 = (self.optics.divergence_mrad / self.optics.field_of_view_mrad) ** 2 + sys.float_info.epsilon
        # Half of a bin lies before its own centre.
        kernel = (1 - np.exp(-1 / (x0 + y * y))) * (distance + 0.5).clip(0, 1)
        coarse = extinctions[:, large] @ kernel * (width_m / -math.expm1(-1 / x0))
        steps = ((coarse[:, 1:] - coarse[:, :-1]) / step).repeat(step, axis=1)
        return np.concatenate([coarse[:, :1], steps[:, : size - 1]], axis=1)

    def relative_sigma(self, classes: Classes) -> Floats:
        """What the uncertainty of the radius and of the lobe does to the extinction in cloud."""
        cloud, sigma = among(classes, CLOUDS), np.zeros(classes.size)
        if not cloud.any():
            return sigma
        span = extent(cloud, 1)
        ice = classes[: span.stop] == FeatureClass.ICE_CLOUD.value
        larger = np.where(ice, math.exp(self.ice_radius.relative_uncertainty), math.exp(_RADIUS_PRIOR_SIGMA))
        factor = self._factor(self.radius_m[: span.stop] * larger, self.optics.field_of_view_mrad)
        change = self.grid.slope(np.log(factor[span] / self.factor[span]))
        # Half of the slope of ln F passes for extinction, and F hides up to half of any change of that.
        slope, extinction = window_mean(
            np.where(cloud[span], [change, self.extinction[span]], np.nan), self.grid.odd_bins(_SMOOTHING_M)
        )
        sigma[span] = cloud[span] * in_quadrature(
            _LOBE_SIGMA, np.fmin(abs(slope / extinction), _UNCORRECTED_SIGMA)
        )
        return sigma

    def _factor(self, radius_m: Floats, view_mrad: float) -> Floats:
        """In as many bins as `radius_m` has."""
        bins, divergence = radius_m.size, self.optics.divergence_mrad
        return multiple_scattering_factor(
            self.grid.range_m[:bins], self.extinction[:bins], radius_m, view_mrad, divergence
        )


def forward_scattering(
    signals: Signals, particles: ParticleProperties, classes: Classes, optics: Optics, *, measure_size: bool
) -> ForwardScattering | None:
    """From a first retrieval of the block. None if it holds no particles that are large enough."""
    radius_m, extinction = np.zeros((2, classes.size))
    measured = np.isfinite(particles.backscatter.value)
    for kind, population in _POPULATIONS.items():
        where = (measured & (classes == kind.value)).nonzero()[0]
        if where.size:
            lidar_ratio = nan_as(particles.lidar_ratio.value[where], population.lidar_ratio)
            lidar_ratio = lidar_ratio.clip(population.lidar_ratio / 2, population.lidar_ratio * 2)
            radius_m[where] = population.radius_m
            extinction[where] = lidar_ratio * particles.backscatter.value[where]
    if not radius_m.any():
        return None
    ice, prior_m = classes == FeatureClass.ICE_CLOUD.value, _POPULATIONS[FeatureClass.ICE_CLOUD].radius_m
    found = _ice_size(signals, ice * extinction, prior_m, optics) if measure_size else None
    found = found or Estimate(prior_m, prior_m * _RADIUS_PRIOR_SIGMA)
    radius_m[ice] = found.value
    return ForwardScattering(signals.grid, optics, extinction, radius_m, found)


def multiple_scattering_sigma(forward: ForwardScattering | None, classes: Classes) -> Floats:
    """Relative, of extinction and lidar ratio."""
    return (
        forward.relative_sigma(classes)
        if forward
        else np.where(among(classes, CLOUDS), _UNCORRECTED_SIGMA, 0.0)
    )


def _ice_size(signals: Signals, extinction: Floats, prior_m: float, optics: Optics) -> Estimate | None:
    """The radius of the ice. The wide receiver keeps more of the forward lobe, and so gains in cloud.

    ln(W / P) = c + ln F_wide - ln F_narrow is fitted for each trial radius. The level c is free, so the
    receivers need neither a common gain nor a common polarization.
    """
    grid, wide, narrow = signals.grid, signals.wide_fov, signals.parallel
    if (
        not (wide and narrow and optics.wide_field_of_view_mrad)
        or extinction.sum() * grid.bin_width_m < _LEAST_DEPTH
    ):
        return None
    bins, inside = grid.odd_bins(_CELL_M), extent(extinction != 0)
    rows = wide.value, narrow.value, wide.variance, narrow.variance, grid.range_m, extinction
    *signal, cell_range_m, cell_extinction = segment_means(np.array([row[inside] for row in rows]), bins)
    ratio = np.log(signal[0] / signal[1])
    noise = sum(
        (variance * each.correlation_bins / bins + each.background_variance) / value**2
        for each, value, variance in zip((wide, narrow), signal[:2], signal[2:], strict=True)
    )
    used = np.isfinite(ratio + noise) & (cell_extinction > 0) & (noise < _EXTINCTION_SIGMA**2)
    if np.count_nonzero(used) < 3:
        return None

    # A larger radius has the same effect as a wider view and a wider beam.
    scales = np.exp(_TRIAL_RADII)
    views = np.concatenate([scales * optics.wide_field_of_view_mrad, scales * optics.field_of_view_mrad])
    divergences = np.concatenate([scales, scales]) * optics.divergence_mrad
    logarithms = np.log(factors_by_view(cell_range_m, cell_extinction, prior_m, views, divergences)[:, used])
    trials = _FINE_TRIALS
    models = _TO_FINE_TRIALS @ (logarithms[: scales.size] - logarithms[scales.size :])
    weight = 1 / (np.asarray(noise)[used] + _RATIO_SIGMA**2)
    models, ratio = (each - (each @ weight / weight.sum())[..., None] for each in (models, ratio[used]))
    residual = ratio - models
    # A common factor on the extinction is integrated out.
    misfit = residual**2 @ weight - ((residual * models) @ weight) ** 2 / (
        models**2 @ weight + _EXTINCTION_SIGMA**-2
    )
    cost = misfit / max(misfit.min() / used.sum(), 1.0) + (trials / _RADIUS_PRIOR_SIGMA) ** 2
    posterior = np.exp((cost.min() - cost) / 2)
    posterior /= posterior.sum()
    mean = posterior @ trials
    sigma = math.sqrt(posterior @ (trials - mean) ** 2 + _BEST_RADIUS_SIGMA**2)
    radius_m = prior_m * math.exp(mean)
    return Estimate(radius_m, radius_m * min(sigma, _RADIUS_PRIOR_SIGMA))
