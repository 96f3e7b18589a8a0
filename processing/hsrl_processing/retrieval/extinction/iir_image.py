"""Iterative image reconstruction of the lidar ratio (Xiao et al. 2020, equations 11 to 15).

Arrays are [time, range], NaN where not measured. `numbers` gives each row's block number, so a gap in
time stays a gap. The last row lies in one window only, which holds earlier rows alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.retrieval.extinction.iir_window import Observations, Window

_REGULARIZATIONS = np.geomspace(10.0, 0.01, 10)
"""Per sr: the paper's range."""
_TIE = 1.0
"""In -ln L. Losses closer than this do not tell two regularizations apart."""
_VALIDATION_BINS = 8000
"""Feature bins that are enough to choose the regularization. One faint window is not."""
_CALIBRATION_M = 1000.0
"""Of clear air on either side of a layer, which stands in for the system constant."""
_UNDETECTED_EXTINCTION = 2e-6
"""In 1/m: what air that is called clear may still hold."""
_FAINTEST_BACKSCATTER = 1e-8
"""In 1/(m sr). Fainter bins would make the lidar ratio singular."""
_LEAST_FLOOR = 0.01
"""Of a row's least variance. The part that is not shot noise is kept above this, and so positive."""


@dataclass(frozen=True, eq=False)
class IirFit:
    lidar_ratio: Floats
    """In sr; NaN outside the features."""
    uncertainty: Floats
    regularization: float | None
    """None if it had to be chosen and there was no feature to choose it on."""


def iir_lidar_ratio(
    molecular: Floats,
    variance: Floats,
    clear_sky: Floats,
    backscatter: Floats,
    feature: Mask,
    numbers: ArrayLike,
    bin_width_m: float,
    *,
    profiles: int = 9,
    regularization: float | None = None,
    shot_noise: ArrayLike | None = None,
) -> IirFit:
    """The S in 0 to 100 sr that minimises -ln L(molecular | g) + regularization TV(S) over the features.

    g = C clear_sky exp(-2 integral of backscatter S dr), where `clear_sky` is the molecular signal if
    particles did not attenuate. TV sums |differences| between neighbouring feature bins in range and time.
    Every window of `profiles` blocks is solved, and each bin gets the mean of the windows that hold it.
    The likelihood is Gaussian, or Poisson given each row's `shot_noise`, the variance per unit of signal.
    Left out, the regularization is cross-validated on the windows with the most features.
    """
    numbers = np.asarray(numbers)
    image = _Image.of(molecular, variance, clear_sky, backscatter, feature, shot_noise)
    spans = [rows for rows in _spans(numbers, profiles) if image.feature[rows].any()]
    total, spread, count = np.zeros((3, *molecular.shape))
    if spans and regularization is None:
        samples = _samples(spans, image.feature)
        regularization = _cross_validate([image.window(rows, numbers, bin_width_m)[0] for rows in samples])
    for rows in spans:
        window, columns = image.window(rows, numbers, bin_width_m)
        solution = window.solve(regularization or 0.0)
        ratio = window.lidar_ratio(solution)[:, 1:]
        total[rows, columns] += ratio
        spread[rows, columns] += window.variance(solution, regularization or 0.0)[:, 1:]
        spread[rows, columns] += _scatter_in_time(ratio, image.feature[rows, columns])
        count[rows, columns] += 1
    count[~image.feature] = np.nan
    return IirFit(total / count, np.sqrt(spread / count), regularization)


def _scatter_in_time(ratio: Floats, feature: Mask) -> Floats:
    """By bin. The lidar ratio absorbs the error of the smoothed backscatter, which noise does not explain."""
    count = np.maximum(feature.sum(axis=0), 1)
    mean = np.sum(ratio * feature, axis=0) / count
    return np.asarray(np.sum((ratio - mean) ** 2 * feature, axis=0) / count)


def _spans(numbers: Floats, profiles: int) -> Iterator[slice]:
    """The rows of each window that no earlier window holds in full."""
    reached = 0
    for first, stop in enumerate(np.searchsorted(numbers, numbers + profiles)):
        if stop > reached:
            reached = stop
            yield slice(first, stop)


def _samples(spans: list[slice], feature: Mask) -> list[slice]:
    """Windows that share no row, those with the most features first."""
    taken = np.zeros(len(feature), dtype=bool)
    samples = []
    for rows in sorted(spans, key=lambda rows: -feature[rows].sum()):
        if not taken[rows].any() and feature[taken].sum() < _VALIDATION_BINS:
            taken[rows] = True
            samples.append(rows)
    return samples


def _cross_validate(windows: list[Window]) -> float:
    """Hold-out: noise that is added to one copy and taken from the other makes the two independent.

    Each copy is fitted and judged by the other. A copy has twice the variance, and the best weight for
    total variation goes as 1 / sigma, whence the root of two. A tie goes to the weaker weight: all strong
    ones give the same flat image, and so tie whenever the data say little.
    """
    random = np.random.default_rng(0)
    losses = np.zeros(_REGULARIZATIONS.size)
    for window in windows:
        observed = window.observed
        split = np.sqrt(observed.variance(observed.signal)) * random.normal(size=observed.signal.size)
        copies = [
            replace(
                observed,
                signal=observed.signal + sign * split,
                floor=2 * observed.floor,
                shot=2 * observed.shot,
            )
            for sign in (1, -1)
        ]
        for training, validation in (copies, copies[::-1]):
            trial, solution = replace(window, observed=training), None
            for n, regularization in enumerate(_REGULARIZATIONS):
                solution = trial.solve(regularization, solution)
                losses[n] += validation.loss(trial.model(solution))
    return float(np.sqrt(2) * _REGULARIZATIONS[losses <= losses.min() + _TIE].min())


@dataclass(frozen=True, eq=False)
class _Image:
    """All rows, with zeros in place of what is missing."""

    signal: Floats
    floor: Floats
    shot: Floats
    clear_sky: Floats
    backscatter: Floats
    feature: Mask
    clear: Mask

    @classmethod
    def of(
        cls,
        molecular: Floats,
        variance: Floats,
        clear_sky: Floats,
        backscatter: Floats,
        feature: Mask,
        shot_noise: ArrayLike | None,
    ) -> "_Image":
        known = np.isfinite(molecular + variance + clear_sky + backscatter) & (clear_sky > 0) & (variance > 0)
        feature = feature & known & (backscatter > _FAINTEST_BACKSCATTER)
        floor, shot = np.where(known, variance, 0.0), np.zeros(molecular.shape)
        if shot_noise is not None:
            shot += np.reshape(shot_noise, (-1, 1))
            for row in np.flatnonzero(known.any(axis=1)):
                bins = known[row]
                dark = np.median(floor[row, bins] - shot[row, bins] * molecular[row, bins])
                floor[row, bins] = max(dark, _LEAST_FLOOR * floor[row, bins].min())
        signal, clear_sky = np.where(known, molecular, 0.0), np.where(known, clear_sky, 0.0)
        return cls(
            signal, floor, shot, clear_sky, np.where(feature, backscatter, 0.0), feature, known & ~feature
        )

    def window(self, rows: slice, numbers: Floats, bin_width_m: float) -> tuple[Window, NDArray[np.intp]]:
        """The problem for `rows`, and the bins of its columns but the first, which holds no data.

        The bins that hold a feature in some row become columns. So does, as one, the clear air on each side
        of a run of them.
        """
        calibration_bins = max(round(_CALIBRATION_M / bin_width_m), 1)
        columns = _columns(self.feature[rows], calibration_bins)
        reach = np.diff(columns, prepend=-1)
        pooled = np.minimum(reach, calibration_bins)

        def total(series: Floats | Mask, bins: NDArray[np.intp]) -> Floats:
            result = series[rows][:, columns].astype(np.float64)
            for n in np.flatnonzero(bins > 1):
                result[:, n] = series[rows, columns[n] + 1 - bins[n] : columns[n] + 1].sum(axis=1)
            return result

        signal = total(self.signal, pooled)
        haze = _UNDETECTED_EXTINCTION * bin_width_m * (pooled - 1) * signal
        linked = total(self.clear, reach) == reach
        observed = Observations(
            signal=_flat(signal),
            floor=_flat(total(self.floor, pooled) + haze**2),
            shot=_flat(self.shot[rows][:, columns]),
            clear_sky=_flat(total(self.clear_sky, pooled)),
        )
        window = Window(
            observed=observed,
            depth_per_sr=_flat(2 * bin_width_m * self.backscatter[rows][:, columns]),
            clear_weight=_flat(linked / (2 * _UNDETECTED_EXTINCTION * bin_width_m * reach) ** 2),
            time_steps=np.diff(numbers[rows]),
        )
        return window, columns


def _columns(feature: Mask, calibration_bins: int) -> NDArray[np.intp]:
    """The last bin of each column."""
    bins = np.flatnonzero(feature.any(axis=0))
    clear_above = np.diff(bins, append=2 * feature.shape[1] - bins[-1] - 1) - 1
    above = bins + np.minimum(clear_above // 2, calibration_bins)
    return np.unique(np.concatenate([np.maximum(bins - 1, 0), bins, above]))


def _flat(image: Floats) -> Floats:
    """Column by column, after an empty one that gives a feature in the first bin its lower edge."""
    return np.pad(image, ((0, 0), (1, 0))).T.ravel()
