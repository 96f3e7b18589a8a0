"""Tells iodine line 1109 from its neighbours in a sweep of the reference cell.

It is the only strong line near 532.26 nm with two weak ones 5.0 and 6.8 GHz below it and nothing else
nearby. Positions and relative depths are from the University of Wisconsin's table (Forkey's model, 1997).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.physics.iodine import NEIGHBOUR_GHZ, SECOND_NEIGHBOUR_GHZ

BELOW_GHZ, ABOVE_GHZ = 9.0, 4.8
"""How far a sweep must reach on either side: past the pair, and past where 1110 has 1111 beside it."""

CURVATURE_PER_GHZ2 = 5.1
"""Minus the second derivative of the line's absorbance at its peak, over that absorbance."""


class _Gaussian(NamedTuple):
    depth: float
    """Relative to the peak of line 1109."""
    centre_ghz: float
    sigma_ghz: float


_LINE_1109 = [
    _Gaussian(0.346, 0.318, 0.187),
    _Gaussian(0.567, 0.018, 0.249),
    _Gaussian(0.533, -0.324, 0.354),
    _Gaussian(0.021, -1.420, 0.332),
]
_LINES = (_LINE_1109, [_Gaussian(0.058, SECOND_NEIGHBOUR_GHZ, 0.38)], [_Gaussian(0.067, NEIGHBOUR_GHZ, 0.38)])

_SHIFTS_GHZ = np.linspace(-0.5, 0.5, 26)
_SCALES = np.linspace(0.775, 1.275, 21)
_LEAST_ABSORBANCE = 0.1
_WIDEST_GAP_GHZ = 1.2
_PAIR_STRENGTH = (0.5, 2.0)
_WORST_MISFIT, _WORST_WING_MISFIT = 0.15, 0.012
_CORE_GHZ = 1.5


@dataclass(frozen=True)
class Match:
    centre_ghz: float
    absorbance: float
    """-ln(transmission) at the peak, against the level between the lines."""
    floor: float
    """ln(ratio) at the peak."""
    scale: float
    """True gigahertz for each nominal one."""


def find_line(frequency_ghz: Floats, ratio: Floats) -> Match | None:
    """Line 1109 on the sweep's own nominal frequency axis, if the sweep shows it beyond doubt."""
    order = np.argsort(frequency_ghz)
    frequency, absorbance = frequency_ghz[order], -np.log(ratio[order])
    inner = absorbance[1:-1]
    peaks = (inner >= absorbance[:-2]) & (inner >= absorbance[2:])
    strong = inner - absorbance.min() > _LEAST_ABSORBANCE
    for peak in frequency[1:-1][peaks & strong]:
        near = (frequency > peak - BELOW_GHZ) & (frequency < peak + ABOVE_GHZ)
        gaps = np.diff([peak - BELOW_GHZ, *frequency[near], peak + ABOVE_GHZ])
        if gaps.max() <= _WIDEST_GAP_GHZ and (match := _fit(frequency[near], absorbance[near], peak)):
            return match
    return None


def _shape(offset_ghz: Floats, gaussians: list[_Gaussian]) -> Floats:
    depth, centre, sigma = np.array(gaussians).T
    return np.asarray(np.exp(-0.5 * ((offset_ghz[..., None] - centre) / sigma) ** 2) @ depth)


def _fit(frequency: Floats, absorbance: Floats, peak: float) -> Match | None:
    """Least squares of absorbance = a level plus the three lines, over a grid of centres and scales."""
    centres, scales = (grid.ravel() for grid in np.meshgrid(peak + _SHIFTS_GHZ, _SCALES))
    offsets = (frequency - centres[:, None]) * scales[:, None]
    terms = np.stack([np.ones_like(offsets), *(_shape(offsets, line) for line in _LINES)], axis=1)
    # On the strong line's steep flanks a small error of frequency would outweigh the weak lines.
    core = np.abs(frequency - peak) < _CORE_GHZ
    weights = np.where(core, (_WORST_WING_MISFIT / _WORST_MISFIT) ** 2, 1.0)
    depths = np.linalg.solve(terms * weights @ terms.mT, (terms * weights @ absorbance)[..., None])
    misfits = absorbance - (depths.mT @ terms)[:, 0]
    best = np.argmin(misfits**2 @ weights)
    between, line, *pair = depths[best, :, 0]
    if (
        line > _LEAST_ABSORBANCE
        and all(_PAIR_STRENGTH[0] < weak / line < _PAIR_STRENGTH[1] for weak in pair)
        and _SCALES[0] < scales[best] < _SCALES[-1]
        and np.sqrt(np.mean(misfits[best, core] ** 2)) < _WORST_MISFIT * line
        and np.sqrt(np.mean(misfits[best, ~core] ** 2)) < _WORST_WING_MISFIT * line
    ):
        return Match(float(centres[best]), float(line), float(-between - line), float(scales[best]))
    return None
