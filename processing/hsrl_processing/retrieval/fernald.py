"""The Fernald solution of the elastic lidar equation, and the search for clear air to start it from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.errors import RetrievalError

MAX_AMPLIFICATION = 20.0
"""The forward solution has diverged once it magnifies an error of its reference by this much."""

_MIN_REFERENCE_BINS = 8
"""Fewer bins say too little about their own noise."""
_REFERENCE_STEPS = 72
"""The ends of a reference are tried at this many ranges: every 250 m from 2 to 20 km."""
_MAX_REFERENCE_ERROR = 0.03
"""The largest relative noise of a reference's mean. It becomes an error of the total backscatter."""
_MAX_REFERENCE_TILT = 0.02
"""The relative change along a reference, beyond noise, that an error of the air's density can explain."""
_NOISE_PAID_FOR_HEIGHT = 1.3
"""The factor by which a reference's noise may grow as its base is raised. On simulated skies with thin
layers, this keeps most of their aerosol out of the reference and leaves its total error the same."""
_NOISE_PAID_FOR_SHORTNESS = 1.05
"""The same as its top is lowered. The farthest bins add little signal, and much of any error of the
background."""
_EQUAL_WEIGHTS_WITHIN_M = 2000.0
"""Nearer than this a reference has signal enough, and its nearest bins are the least to be trusted."""
_BOUND_SIGMAS = 5
"""The upper bound of a stretch's mean lies this far above it, since the lowest of many is chosen."""


@dataclass(frozen=True, eq=False)
class FernaldSolution:
    backscatter: Floats
    """Of particles, in 1/(m sr). NaN where the input was missing, beyond a gap, and where it diverged."""
    extinction: Floats
    """Of particles, in 1/m: the assumed lidar ratio times `backscatter`."""
    diverged: Mask
    amplification: Floats
    """Relative error of the total backscatter per relative error of the reference: under 1 going backward."""
    reference_m: tuple[float, float]


def path_integral(values: Floats, range_m: Floats, start: int = 0) -> Floats:
    """The trapezoid integral from bin `start` to every bin. A NaN spoils only what lies beyond it."""
    steps = (values[1:] + values[:-1]) / 2 * np.diff(range_m)
    return np.concatenate([-np.cumsum(steps[:start][::-1])[::-1], [0.0], np.cumsum(steps[start:])])


def fernald(
    range_m: Floats,
    range_corrected: Floats,
    molecular_backscatter: Floats,
    molecular_extinction: Floats,
    lidar_ratio: float | Floats,
    reference_m: tuple[float, float] | None = None,
    reference_backscatter: float | Floats = 0.0,
    max_gap_bins: int = 2,
) -> FernaldSolution:
    """Particle backscatter, integrated backward below the reference range and forward above it.

    With X the range-corrected signal (any unit), S the particle lidar ratio (sr) and b = b_a + b_m,

        Y = X exp(-2 int (S b_m - a_m) dr)        b = Y / (K - 2 int S Y dr)

    with both integrals from the reference (Fernald 1984, here for a profile of S). K makes the particle
    backscatter average to `reference_backscatter` over `reference_m`, with `reference_weight`. If that range
    is None, `find_reference` supplies it. The integral bridges up to `max_gap_bins` missing bins; a longer
    gap ends the solution.
    """
    if reference_m is None:
        reference_m = find_reference(range_m, range_corrected, molecular_backscatter, molecular_extinction)
    ratio = np.broadcast_to(lidar_ratio, range_m.shape)
    expected = molecular_backscatter + reference_backscatter
    inside = reference_bins(range_m, reference_m, np.isfinite(range_corrected + expected + ratio))
    weight = reference_weight(range_m)
    start = int(inside[middle_by_weight(weight[inside])])

    def integral(values: Floats) -> Floats:
        return path_integral(bridge_gaps(values, range_m, max_gap_bins), range_m, start)

    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        reduced = range_corrected * np.exp(
            -2 * integral(ratio * molecular_backscatter - molecular_extinction)
        )
        attenuation = 2 * integral(ratio * reduced)
        inside = inside[np.isfinite(attenuation[inside])]
        constant = np.sum((weight * (reduced + expected * attenuation))[inside])
        constant /= np.sum((weight * expected)[inside])
        if not constant > 0:
            raise RetrievalError(f"no signal in the reference range {_span(reference_m)}")
        denominator = constant - attenuation
        diverged = _outward(denominator < constant / MAX_AMPLIFICATION, start)
        denominator[diverged] = np.nan
        backscatter = reduced / denominator - molecular_backscatter
    return FernaldSolution(backscatter, ratio * backscatter, diverged, constant / denominator, reference_m)


def reference_bins(range_m: Floats, reference_m: tuple[float, float], measured: Mask) -> NDArray[np.intp]:
    """The indices of the measured bins inside the reference range, of which there must be one."""
    inside = np.flatnonzero((range_m >= reference_m[0]) & (range_m <= reference_m[1]) & measured)
    if not inside.size:
        raise RetrievalError(f"no measured bin lies in the reference range {_span(reference_m)}")
    return inside


def reference_weight(range_m: Floats) -> Floats:
    """The weight of a range-corrected bin in the sums over a reference.

    It undoes the range correction, so that every photon counts alike. With equal weights, the noise of the
    far bins would make a long reference worse than a short one.
    """
    return (_EQUAL_WEIGHTS_WITHIN_M / np.maximum(range_m, _EQUAL_WEIGHTS_WITHIN_M)) ** 2


def middle_by_weight(weight: Floats) -> int:
    """The index of the first bin of the upper half."""
    return int(np.searchsorted(np.cumsum(weight), weight.sum() / 2, side="right"))


def find_reference(
    range_m: Floats,
    range_corrected: Floats,
    molecular_backscatter: Floats,
    molecular_extinction: Floats,
    search_m: tuple[float, float] = (2000.0, 20000.0),
    width_m: float = 1000.0,
    background_uncertainty: float = 0.0,
) -> tuple[float, float]:
    """The highest stretch of clean air inside `search_m` that the noise allows, `width_m` or longer.

    In clear air R = X / (b_m exp(-2 int a_m dr)) is constant, and particles raise it. Among the stretches
    where R is level and its mean is known to 3 %, the one with the lowest upper bound on that mean is clean
    as far as the data can tell. Aerosol that is too thin to show lies most often at its base. The base is
    therefore raised for as long as that costs little in noise, and the top for as long as the air stays as
    clean and adds to the signal. `background_uncertainty` is that of the background which was subtracted
    before the range correction. It counts as noise, and keeps the reference from the farthest bins.
    """
    searched = (range_m >= search_m[0]) & (range_m <= search_m[1]) & np.isfinite(molecular_extinction)
    ranges = range_m[searched]
    nothing = RetrievalError(f"found no clear air with enough signal in {_span(search_m)}")
    if ranges.size < _MIN_REFERENCE_BINS:
        raise nothing
    clear = molecular_backscatter[searched] * np.exp(
        -2 * path_integral(molecular_extinction[searched], ranges)
    )
    bins = int(np.clip(width_m / np.median(np.diff(ranges)), _MIN_REFERENCE_BINS, ranges.size))
    edges = np.linspace(0, ranges.size, min(ranges.size, _REFERENCE_STEPS) + 1).astype(int)
    first, stop = (edges[index] for index in np.nonzero(edges - edges[:, None] >= bins))
    # The bins are weighted as in the sums by which a reference calibrates a profile.
    weight = clear * reference_weight(ranges)
    mean, tilt, error = _straight_lines(range_corrected[searched] / clear, weight, first, stop)
    level = np.abs(tilt) <= 2 * np.sqrt(12) * error + _MAX_REFERENCE_TILT * mean
    usable = level & (error < _MAX_REFERENCE_ERROR * mean)
    if not usable.any():
        raise nothing
    offset = _straight_lines(background_uncertainty * ranges**2 / clear, weight, first, stop).mean
    error = np.hypot(error, offset)
    # The margin grows where few bins leave the error itself uncertain.
    bound = mean + _BOUND_SIGMAS * error * (1 + 4 / np.sqrt(stop - first))
    cleanest = np.argmin(np.where(usable, bound, np.inf))
    higher = usable & (stop >= stop[cleanest]) & (first >= first[cleanest])
    higher &= (error <= _NOISE_PAID_FOR_HEIGHT * error[cleanest]) & (mean <= mean[cleanest] + 2 * error)
    highest = higher & (first == first[higher].max())
    quiet = highest & (error <= _NOISE_PAID_FOR_SHORTNESS * error[highest].min())
    best = np.argmin(np.where(quiet, stop, np.inf))
    return float(ranges[first[best]]), float(ranges[stop[best] - 1])


class _Lines(NamedTuple):
    """One entry for each stretch."""

    mean: Floats
    """NaN if the stretch has a gap."""
    rise: Floats
    """From end to end."""
    error: Floats
    """Of the mean, from the scatter about the line."""


def _straight_lines(
    values: Floats, weight: Floats, first: NDArray[np.intp], stop: NDArray[np.intp]
) -> _Lines:
    """Weighted least-squares lines through many stretches at once, by running sums."""

    def total(summed: Floats) -> Floats:
        running = np.append(0.0, np.cumsum(summed))
        return np.asarray(running[stop] - running[first])

    known, count = np.isfinite(values), stop - first
    values, place, weight = np.where(known, values, 0.0), np.arange(values.size), weight / weight.max()
    weights = total(weight)
    mean = np.where(total(known * 1.0) == count, total(weight * values) / weights, np.nan)
    centre = total(weight * place) / weights
    slope = (total(weight * place * values) / weights - centre * mean) / (
        total(weight * place**2) / weights - centre**2
    )
    start, square = mean - slope * centre, weight**2
    scatter = (
        total(square * values**2)
        - 2 * (start * total(square * values) + slope * total(square * place * values))
        + start**2 * total(square)
        + 2 * start * slope * total(square * place)
        + slope**2 * total(square * place**2)
    )
    return _Lines(mean, slope * count, np.sqrt(np.maximum(scatter, 0.0) * count / (count - 2)) / weights)


def bridge_gaps(values: Floats, range_m: Floats, max_gap_bins: int) -> Floats:
    """Interpolate across runs of up to `max_gap_bins` missing values."""
    known = np.flatnonzero(np.isfinite(values))
    if known.size in (0, values.size):
        return values
    bridged = np.interp(range_m, range_m[known], values[known], left=np.nan, right=np.nan)
    gap_after = np.diff(known, append=known[-1] + 1) - 1
    gap = gap_after[np.searchsorted(known, np.arange(values.size), side="right") - 1]
    return np.where(np.isfinite(values) | (gap <= max_gap_bins), bridged, np.nan)


def _outward(failed: Mask, start: int) -> Mask:
    """Spread each failure away from bin `start`."""
    below = np.logical_or.accumulate(failed[:start][::-1])[::-1]
    return np.concatenate([below, np.logical_or.accumulate(failed[start:])])


def _span(limits_m: tuple[float, float]) -> str:
    return f"{limits_m[0]:g} to {limits_m[1]:g} m"
