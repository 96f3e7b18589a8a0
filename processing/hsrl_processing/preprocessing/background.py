"""The background, fitted beneath what is left of the molecular return in the far range."""

import math
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import segment_means
from hsrl_processing.errors import ConfigError, RetrievalError

_SEGMENTS = 24
"""The window is cut into this many parts. More would fit closer around a cloud, and cost time."""
_FIRST, _STOP = np.triu_indices(_SEGMENTS + 1, _SEGMENTS // 4)
"""Every run of at least a quarter of the window. A shorter one could fit a cloud by chance."""
_RUNS = 1.0 * ((np.arange(_SEGMENTS)[:, None] >= _FIRST) & (np.arange(_SEGMENTS)[:, None] < _STOP))
"""By [segment, run]: 1 if the run holds the segment."""
_FREEDOM = _STOP - _FIRST - 2
_GREATEST_CHI_SQUARE = _FREEDOM + 3.5 * np.sqrt(2 * _FREEDOM)
"""3.5 sigmas above its mean, which noise alone seldom reaches in any of the runs."""
_LEAST_BINS = _SEGMENTS
_PRIOR_SIGMAS, _PRIOR_FACTOR = 3, 3
"""The prior sigma of A is this factor times an upper bound of the return, which is these sigmas above it."""

_HAZE_CHANGE = (0.04, 0.4)
"""By how much the scattering ratio changes within the far range: between eruptions, and after one."""
_CONTRADICTION_SIGMAS = 4.0
"""Noise alone seldom sets any run's B this far from that of the best run."""


class Background(NamedTuple):
    value: float
    variance: float
    """From noise."""
    bias: float
    """The sigma of what haze in the far range does to the fit. It is negligible if the record is long."""


def fit_background(
    value: Floats,
    variance: Floats,
    range_m: Floats,
    clear_sky: Floats,
    window_m: tuple[float, float] | None,
) -> Background:
    """B in value = B + A clear_sky; NaN if the window is clipped throughout.

    The window, by default the far half, is cut into segments, and every run of them is fitted. A run that
    holds a cloud, or spans one, fits badly. Of the others, the one that fixes B best is taken.
    `variance` is that of a long mean times its number of bins.
    """
    inside = _window(range_m, window_m)
    known = np.isfinite(value + clear_sky)
    usable = inside.start + known[inside].nonzero()[0]
    if usable.size < _LEAST_BINS:
        return Background(np.nan, np.nan, np.nan)
    bins = usable.size // _SEGMENTS
    usable = usable[-bins * _SEGMENTS :]
    y, x, noise = segment_means(np.array([value[usable], clear_sky[usable], variance[usable]]), bins)
    rough, unit = float(np.sort(y)[_SEGMENTS // 2]), x.max()
    y, x, weight = y - rough, x / unit, bins / noise

    # A is of the order of what the air just before the window returns, or less. Without that prior, a short
    # or dark window could not tell A from B.
    before = slice(usable[0] // 2, usable[0] + 1)
    light, air, spread = (each[before][known[before]] for each in (value, clear_sky, variance))
    returned = abs(light.sum() - rough * light.size) + _PRIOR_SIGMAS * math.sqrt(spread.sum())
    largest = returned * unit / air.sum()
    prior = (_PRIOR_FACTOR * largest) ** -2

    w, wx, wy, wxx, wxy, wyy = weight * np.array([np.ones(_SEGMENTS), x, y, x * x, x * y, y * y]) @ _RUNS
    spread, covariance = np.maximum(wxx - wx**2 / w, 0.0) + prior, wxy - wx * wy / w
    amplitude = covariance / spread
    misfit = np.maximum((wyy - wy**2 / w - amplitude * covariance) / _GREATEST_CHI_SQUARE, 1.0)
    error = (1 / w + (wx / w) ** 2 / spread) * misfit
    best = (error * misfit**2).argmin()
    levels = rough + (wy - amplitude * wx) / w
    # Runs on either side of a cloud agree on B. On the flanks of a smooth haze layer they fit, but disagree.
    contradiction = (abs(levels - levels[best]) - _CONTRADICTION_SIGMAS * np.sqrt(error))[misfit == 1]
    left = min(abs(amplitude[best]), largest) * wx[best] / w[best]
    bias = min(contradiction.max(initial=_HAZE_CHANGE[0] * left), _HAZE_CHANGE[1] * left)
    return Background(float(levels[best]), float(error[best]), float(bias))


def _window(range_m: Floats, window_m: tuple[float, float] | None) -> slice:
    if window_m is None:
        if range_m.size < 2 * _LEAST_BINS:
            raise RetrievalError(
                f"{range_m.size} bins are too few to find the background; expected at least {2 * _LEAST_BINS}"
            )
        return slice(range_m.size // 2, range_m.size)
    first, stop = np.searchsorted(range_m, window_m)
    if stop - first < _LEAST_BINS:
        raise ConfigError(
            f"background_range_m: {window_m[0]:g} to {window_m[1]:g} m holds {stop - first} bins of data that"
            f" end at {range_m[-1]:.0f} m; expected at least {_LEAST_BINS}"
        )
    return slice(first, stop)
