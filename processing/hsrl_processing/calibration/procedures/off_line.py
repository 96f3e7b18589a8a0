"""The off-line measurement: with the laser off the iodine line, both channels see the same light.

Their ratio, relative to its value far away, is then the differential overlap. The profiles are kept, and
pre-processing derives the correction from them as it does from `calibration.off_line`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsrl_processing.calibration.estimate import Estimate, weighted_sum
from hsrl_processing.calibration.procedures.findings import Findings
from hsrl_processing.calibration.procedures.iodine_scan import product_in_force
from hsrl_processing.calibration.sky.differential_overlap import off_line_calibration
from hsrl_processing.errors import ConfigError, RetrievalError
from hsrl_processing.profile import Profile
from hsrl_processing.signals import Signals

_STEP_M = 150.0
"""The ratio of the channels is recorded in means over this length."""
_NEEDED_M = (450.0, 3000.0)
"""Nearer than this a channel may clip or see nothing. By the far end the two overlaps are equal."""
_REFERENCE_M = (2400.0, 3600.0)
"""The ratio is taken as 1 here, where both overlaps are complete and the signal is still strong."""
_WORST_PRECISION = 0.02
"""Of the ratio in one step. A differential overlap of several percent must stand out from the noise."""
_FLAT_FROM_M, _WORST_STRUCTURE = 1800.0, 0.04
"""From here on the overlaps of an aligned lidar differ by less than this, so more is a layer of particles."""
_LEAST_RISE = 1.5
"""Of the ratio over that on the line, where an iodine filter passes under half of the air's return."""


def evaluate_off_line(findings: Findings, profiles: Sequence[Profile], locked: Sequence[Profile] = ()) -> str:
    """`locked` are profiles on the line to compare with. Without them, the calibration in force serves."""
    findings.station = replace(findings.station, differential_overlap=None, off_line=())
    signals = findings.signals(profiles)
    far = _ratio(signals, *_REFERENCE_M)
    bases_m = np.arange(0.0, _REFERENCE_M[1], _STEP_M)
    steps = [_ratio(signals, base_m, base_m + _STEP_M) for base_m in bases_m]
    curve = np.array([step.value for step in steps]) / far.value
    findings.draw(range_m=bases_m + _STEP_M / 2, differential_overlap=curve)

    needed = np.flatnonzero((bases_m >= _NEEDED_M[0]) & (bases_m < _NEEDED_M[1]))
    for index in needed:
        if not steps[index].uncertainty < _WORST_PRECISION * steps[index].value:
            raise RetrievalError(
                f"the signals at {bases_m[index]:g} m are clipped, too weak or not recorded; repeat the"
                f" measurement with no cloud below {_NEEDED_M[1]:g} m, and with a wide enough input range"
            )
    findings.note(off_line_ratio=far)
    on_line = product_in_force(findings.station)
    if locked:
        on_line = _ratio(findings.signals(locked), *_REFERENCE_M).value
    if on_line is not None and not far.value > _LEAST_RISE * on_line:
        raise RetrievalError(
            f"molecular over parallel is {far.value:.3g}, against {on_line:.3g} on the iodine line, so the"
            " filter still absorbs; tune the laser to a frequency between the lines"
        )
    for index in needed[bases_m[needed] >= _FLAT_FROM_M]:
        if abs(curve[index] - 1) > _WORST_STRUCTURE + 3 * steps[index].uncertainty / far.value:
            raise RetrievalError(
                f"molecular over parallel is {curve[index] - 1:+.0%} from its far value at"
                f" {bases_m[index]:g} m, as if the filter removed a layer's return; check that the laser is"
                " off the iodine line, and check the alignment"
            )
    try:  # every block will ask the same of them
        off_line_calibration(replace(findings.station, off_line=tuple(profiles)))
    except ConfigError as error:
        raise RetrievalError(str(error).removeprefix("calibration.off_line: ")) from None
    findings.profiles = profiles
    nearest = needed[0]
    message = f"differential overlap {curve[nearest] - 1:+.1%} at {bases_m[nearest] + _STEP_M / 2:g} m"
    if on_line is None:
        message += "; without a molecular gain it could not be checked that the laser was off the line"
    return message


def _ratio(signals: Signals, base_m: float, top_m: float) -> Estimate:
    """Molecular over parallel, from the bins in which neither clips. NaN if there is no signal."""
    assert signals.parallel and signals.molecular
    bins = (signals.range_m >= base_m) & (signals.range_m < top_m)
    bins &= np.isfinite(signals.parallel.value + signals.molecular.value)
    molecular, parallel = (
        weighted_sum(signal, bins, np.ones(bins.sum())) for signal in (signals.molecular, signals.parallel)
    )
    if not parallel.value > 0:
        return Estimate(math.nan, math.nan)
    ratio = molecular.value / parallel.value
    return Estimate(ratio, math.hypot(molecular.uncertainty, ratio * parallel.uncertainty) / parallel.value)
