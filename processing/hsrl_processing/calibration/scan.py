"""The iodine filter's transmission and the molecular channel's gain, from a scan of the laser."""

from dataclasses import dataclass

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.calibration.estimate import MEDIAN_STEP, Estimate
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics import iodine
from hsrl_processing.physics.atmosphere import standard_atmosphere
from hsrl_processing.station import IodineScan

_LEAST_STEPS = 15
"""Fewer frequencies do not show the line's bottom, both flanks and the level beside it."""
_SHALLOWEST_LINE = 0.2
"""Of the transmission off the line."""
_AT_THE_LASER_HZ = 15e6
"""Steps this close to the lock point measure the leakage."""
_WORST_NOISE = 0.1
"""Relative, of one step off the line. In more noise, that level cannot be told from the line's wings."""
_PLATEAU_QUANTILE, _NEAR_PLATEAU = 0.85, 0.7
"""The first guess of that level is this quantile of the scan. Steps above this share of it give the noise."""
_PLATEAU_STEPS, _PLATEAU_SIGMAS = 5, 3
"""The level is refined this many times, from the steps within this many sigmas of it."""
_CLIPPED_SCATTER_FACTOR = 1.5
"""The scatter of those steps is too small, since they were chosen. The sigma may be this many times it."""
_BOTTOM_RISE = 0.02
"""The line's bottom ends where the transmission has risen by this."""
_LEAST_TRANSMISSION = 1e-4
"""A step that noise has made zero or negative is raised to this before its logarithm is taken."""


@dataclass(frozen=True, eq=False)
class ScanCalibration:
    molecular_gain: Estimate
    aerosol_transmittance: Estimate
    molecular_transmittance: Estimate
    """At sea level in the standard atmosphere."""
    line_centre_hz: float
    """The middle of the line's bottom, from the lock point."""
    scan: IodineScan


def fit_iodine_scan(
    frequency_hz: Floats, parallel: Floats, molecular: Floats, *, off_line_transmission: float = 1.0
) -> ScanCalibration:
    """Split molecular / parallel = gain T(f), measured in narrow-band light, into gain and transmission.

    Frequencies count from where the laser is locked, which on a lopsided line is not midway between its
    flanks. The signals are free of background, one number a step, in any order. Only the product is
    observable, so `off_line_transmission` says what the cell passes between its lines; no retrieval depends
    on that choice.
    """
    lit = np.isfinite(frequency_hz + parallel + molecular) & (parallel > 0)
    order = np.flatnonzero(lit)[np.argsort(frequency_hz[lit], kind="stable")]
    frequency, ratio = frequency_hz[order], molecular[order] / parallel[order]
    steps, step_of, repeats = np.unique(frequency, return_inverse=True, return_counts=True)
    if steps.size < _LEAST_STEPS:
        raise RetrievalError(
            f"the scan has light at {steps.size} frequencies; expected at least {_LEAST_STEPS}"
        )
    if min(-steps[0], steps[-1]) < iodine.LEAST_REACH_HZ:
        raise RetrievalError(
            f"the scan runs from {steps[0] / 1e9:.3g} to {steps[-1] / 1e9:.3g} GHz;"
            f" expected at least {iodine.LEAST_REACH_HZ / 1e9:g} GHz on either side of the lock point"
        )
    plateau, noise = _plateau(ratio)
    gain = Estimate(plateau.value / off_line_transmission, plateau.uncertainty / off_line_transmission)
    transmission = np.bincount(step_of, ratio) / repeats / gain.value
    centre_hz = _line_centre_hz(steps, transmission / off_line_transmission)
    scan = IodineScan(steps, np.clip(transmission, 0.0, None))
    air = standard_atmosphere(np.zeros(1))
    passed = float(iodine.molecular_transmittance(scan, *air)[0])
    shares = iodine.cabannes_line(steps, *air)[0] * np.gradient(steps)
    # Shot noise: the variance of a step is in proportion to the light that it passes.
    variance = noise**2 * off_line_transmission * np.sum(shares**2 * scan.transmission / repeats)
    return ScanCalibration(
        molecular_gain=gain,
        aerosol_transmittance=_leakage(frequency, ratio / gain.value),
        molecular_transmittance=Estimate(
            passed, float(np.hypot(variance**0.5, passed * gain.relative_uncertainty))
        ),
        line_centre_hz=centre_hz,
        scan=scan,
    )


def _plateau(ratio: Floats) -> tuple[Estimate, float]:
    """The ratio between the lines, and the relative noise of one step there."""
    level = float(np.quantile(ratio, _PLATEAU_QUANTILE))
    high = ratio > _NEAR_PLATEAU * level
    jumps = abs(np.diff(ratio))[high[1:] & high[:-1]]
    sigma = float(np.median(jumps)) / MEDIAN_STEP if jumps.size else np.inf
    if not sigma < _WORST_NOISE * level:
        raise RetrievalError(
            "the scan is too noisy: the molecular channel shows no steady level off the line"
        )
    for _ in range(_PLATEAU_STEPS):
        # A step beside one in a line's wing is left out too: it may be in the wing by less than the noise.
        near = np.pad(abs(ratio - level) <= _PLATEAU_SIGMAS * sigma + 1e-9 * level, 1, mode="edge")
        flat = ratio[near[:-2] & near[1:-1] & near[2:]]
        if flat.size < 3:
            raise RetrievalError("the scan never leaves the absorption lines, so it does not give the gain")
        level = float(flat.mean())
        sigma = min(sigma, _CLIPPED_SCATTER_FACTOR * float(flat.std(ddof=1)))
    scatter = float(flat.std(ddof=1))
    return Estimate(level, scatter / flat.size**0.5), scatter / level


def _line_centre_hz(frequency_hz: Floats, transmission: Floats) -> float:
    """Midway between the points where the line at the laser passes 2 % more than at its bottom."""
    laser = int(np.argmin(abs(frequency_hz)))
    if transmission[laser] > _SHALLOWEST_LINE:
        raise RetrievalError(
            f"the scan shows no absorption line at the lock point: the filter passes"
            f" {transmission[laser]:.0%} there; check the lock and the cell's temperature"
        )
    level = max(transmission[laser], 0.0) + _BOTTOM_RISE
    bright = np.flatnonzero(transmission > level)
    if not bright[0] < laser < bright[-1]:
        raise RetrievalError("the scan ends inside the absorption line; expected both of its flanks")
    left, right = bright[bright < laser][-1], bright[bright > laser][0]
    logarithm = np.log(np.maximum(transmission, _LEAST_TRANSMISSION))
    flanks = ([left + 1, left], [right - 1, right])
    return float(
        np.mean([np.interp(np.log(level), logarithm[flank], frequency_hz[flank]) for flank in flanks])
    )


def _leakage(frequency_hz: Floats, transmission: Floats) -> Estimate:
    """The mean of the steps at the lock point, or else the nearest. At least three give the scatter."""
    nearest = transmission[np.argsort(abs(frequency_hz), kind="stable")]
    count = max(int(np.sum(abs(frequency_hz) <= _AT_THE_LASER_HZ)), 1)
    return Estimate(float(nearest[:count].mean()), float(nearest[: max(count, 3)].std(ddof=1) / count**0.5))
