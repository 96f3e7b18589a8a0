"""Multiple scattering in a block: the particles' size, and the factor by which every channel is raised.

The factor F raises the channels alike, so it leaves the backscatter alone. It hides part of the extinction.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import running_mean, segment_means
from hsrl_processing.calibration.estimate import Estimate
from hsrl_processing.flags import FeatureClass
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.physics.iodine import WAVELENGTH_NM
from hsrl_processing.physics.multiple_scattering import multiple_scattering_factor
from hsrl_processing.retrieval.classification import CLOUDS, DROPLET_LIDAR_RATIO, Classes, among
from hsrl_processing.retrieval.particles import ParticleProperties
from hsrl_processing.settings.instrument import Optics
from hsrl_processing.signals import Signals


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
"""That response is smooth. It is computed at this many ranges, and interpolated."""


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
        return self._factor(self.radius_m)

    def wide_factor(self, bins: int) -> Floats:
        """F of the wide receiver in the first `bins`."""
        view = self.optics.wide_field_of_view_mrad
        if view is None or not self.radius_m[:bins].any():
            return self.factor[:bins]
        near = self.grid.range_m[:bins], self.extinction[:bins], self.radius_m[:bins]
        return multiple_scattering_factor(*near, view, self.optics.divergence_mrad)

    def response(self, bins: slice, stop: int, extinctions: Floats) -> Floats | None:
        """The first-order change of ln F up to `stop`, for each column of `extinctions` in `bins`.

        None if it is negligible. Row j is the sum over the bins i before it of alpha_i dr g(x0 + y_ij^2) /
        g(x0), with g, x0 and y as in `multiple_scattering_factor`.
        """
        large = np.flatnonzero(self.radius_m[bins] > _SMALLEST_RADIUS_M)
        if not large.size:
            return None
        source_m, target_m = self.grid.range_m[bins][large], self.grid.range_m[bins.start : stop]
        rows = np.unique(np.linspace(0, target_m.size - 1, _KERNEL_ROWS).round().astype(np.intp))
        lobe = WAVELENGTH_NM * 1e-9 / (np.pi * self.radius_m[bins][large])
        distance = target_m[rows, None] - source_m
        y = lobe * distance / (target_m[rows, None] * self.optics.field_of_view_mrad / 2e3)
        x0 = (self.optics.divergence_mrad / self.optics.field_of_view_mrad) ** 2 + np.finfo(float).eps
        kernel = np.expm1(-1 / (x0 + y * y)) / np.expm1(-1 / x0) * np.heaviside(distance, 0.5)
        coarse = kernel @ extinctions[large] * self.grid.bin_width_m
        position = np.interp(target_m, target_m[rows], np.arange(rows.size))
        row = position.astype(np.intp)
        return np.asarray(coarse[row] + (position - row)[:, None] * np.diff(coarse, axis=0, append=0.0)[row])

    def relative_sigma(self, classes: Classes) -> Floats:
        """What the uncertainty of the radius and of the lobe does to the extinction in cloud."""
        cloud = among(classes, CLOUDS)
        if not cloud.any():
            return np.zeros(cloud.size)
        spread = np.where(
            classes == FeatureClass.ICE_CLOUD, self.ice_radius.relative_uncertainty, _RADIUS_PRIOR_SIGMA
        )
        change = np.log(self._factor(self.radius_m * np.exp(spread)) / self.factor)
        window = np.ones(self.grid.odd_bins(_SMOOTHING_M))
        # Half of the slope of ln F passes for extinction, and F hides up to half of any change of that.
        slope, extinction = (
            running_mean(np.where(cloud, each, np.nan), window)
            for each in (self.grid.slope(change), self.extinction)
        )
        return np.where(
            cloud, np.hypot(_LOBE_SIGMA, np.fmin(np.abs(slope / extinction), _UNCORRECTED_SIGMA)), 0.0
        )

    def _factor(self, radius_m: Floats) -> Floats:
        angles = self.optics.field_of_view_mrad, self.optics.divergence_mrad
        return multiple_scattering_factor(self.grid.range_m, self.extinction, radius_m, *angles)


def forward_scattering(
    signals: Signals, particles: ParticleProperties, classes: Classes, optics: Optics, *, measure_size: bool
) -> ForwardScattering | None:
    """From a first retrieval of the block. None if it holds no particles that are large enough."""
    radius_m, extinction = np.zeros((2, classes.size))
    for kind, population in _POPULATIONS.items():
        where = (classes == kind) & np.isfinite(particles.backscatter.value)
        lidar_ratio = np.nan_to_num(particles.lidar_ratio.value[where], nan=population.lidar_ratio)
        lidar_ratio = np.clip(lidar_ratio, population.lidar_ratio / 2, population.lidar_ratio * 2)
        radius_m[where] = population.radius_m
        extinction[where] = lidar_ratio * particles.backscatter.value[where]
    if not radius_m.any():
        return None
    ice, prior_m = classes == FeatureClass.ICE_CLOUD, _POPULATIONS[FeatureClass.ICE_CLOUD].radius_m
    found = _ice_size(signals, np.where(ice, extinction, 0.0), prior_m, optics) if measure_size else None
    found = found or Estimate(prior_m, prior_m * _RADIUS_PRIOR_SIGMA)
    return ForwardScattering(signals.grid, optics, extinction, np.where(ice, found.value, radius_m), found)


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
    bins, inside = grid.odd_bins(_CELL_M), np.flatnonzero(extinction)

    def cells(values: Floats) -> Floats:
        return segment_means(values[inside[0] : inside[-1] + 1], bins)

    ratio = np.log(cells(wide.value) / cells(narrow.value))
    noise = sum(
        (cells(each.variance) * each.correlation_bins / bins + each.background_variance)
        / cells(each.value) ** 2
        for each in (wide, narrow)
    )
    cell_range_m, cell_extinction = cells(grid.range_m), cells(extinction)
    used = np.isfinite(ratio + noise) & (cell_extinction > 0) & (noise < _EXTINCTION_SIGMA**2)
    if used.sum() < 3:
        return None

    def gain(radius_m: float) -> Floats:
        wider, narrower = (
            multiple_scattering_factor(cell_range_m, cell_extinction, radius_m, view, optics.divergence_mrad)
            for view in (optics.wide_field_of_view_mrad or 0.0, optics.field_of_view_mrad)
        )
        return np.asarray(np.log(wider / narrower)[used])

    trials = _FINE_TRIALS
    models = _TO_FINE_TRIALS @ [gain(prior_m * np.exp(step)) for step in _TRIAL_RADII]
    weight = 1 / (np.asarray(noise)[used] + _RATIO_SIGMA**2)
    models, ratio = (each - (each @ weight / weight.sum())[..., None] for each in (models, ratio[used]))
    residual = ratio - models
    # A common factor on the extinction is integrated out.
    misfit = residual**2 @ weight - ((residual * models) @ weight) ** 2 / (
        models**2 @ weight + _EXTINCTION_SIGMA**-2
    )
    cost = misfit / max(misfit.min() / used.sum(), 1.0) + (trials / _RADIUS_PRIOR_SIGMA) ** 2
    posterior = np.exp((cost.min() - cost) / 2)
    mean = np.average(trials, weights=posterior)
    sigma = np.hypot(np.sqrt(np.average((trials - mean) ** 2, weights=posterior)), _BEST_RADIUS_SIGMA)
    radius_m = prior_m * float(np.exp(mean))
    return Estimate(radius_m, radius_m * min(float(sigma), _RADIUS_PRIOR_SIGMA))
