"""The +/-45 degree calibration of the perpendicular channel's gain."""

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import segment_means
from hsrl_processing.calibration.depolarization import depolarization_gain
from hsrl_processing.calibration.procedures.findings import Findings
from hsrl_processing.errors import RetrievalError
from hsrl_processing.signals import Signals

_BINS_PER_POINT = 8
"""The record's curves are means over this many bins, which keeps it small."""
_WORST_SLOPE = 0.05
"""By how much the gain may differ between the halves of the range. With the rotator at 45 degrees it does
not depend on the air, so a larger difference means that the rotator was elsewhere or a channel saturates."""


def evaluate_depolarization(findings: Findings, plus: Signals, minus: Signals) -> str:
    """The signals are those of `Findings.signals`."""
    low, high = window_m = findings.settings.schedule.depolarization_range_m
    findings.values |= {"window_base_m": low, "window_top_m": high}
    findings.draw(
        range_m=segment_means(plus.range_m, _BINS_PER_POINT), plus=_ratios(plus), minus=_ratios(minus)
    )
    try:
        gain = depolarization_gain(plus, minus, window_m)
    except RetrievalError as error:
        raise RetrievalError(f"{error}; the range is schedule.depolarization_range_m") from None
    findings.note(perpendicular_gain=gain)
    ratios = [channel_ratio(signals, window_m) for signals in (plus, minus)]
    findings.values["rotator_error_deg"] = _rotator_error_deg(*ratios)
    _require_flat(plus, minus, window_m)
    in_force = findings.station.settings.calibration.perpendicular_gain
    findings.require_plausible("perpendicular gain", gain, in_force, "perpendicular_gain")
    return f"perpendicular gain {gain.value:.4g}"


def channel_ratio(signals: Signals, window_m: tuple[float, float]) -> float:
    """The perpendicular over the parallel signal, each summed over the window."""
    assert signals.parallel and signals.perpendicular
    low, high = window_m
    parallel, perpendicular = signals.parallel.value, signals.perpendicular.value
    bins = (signals.range_m >= low) & (signals.range_m <= high) & np.isfinite(parallel + perpendicular)
    if not parallel[bins].sum() > 0:
        raise RetrievalError(
            f"there is no unclipped signal from {low:g} to {high:g} m; check schedule.depolarization_range_m"
        )
    return float(perpendicular[bins].sum() / parallel[bins].sum())


def _require_flat(plus: Signals, minus: Signals, window_m: tuple[float, float]) -> None:
    middle_m = sum(window_m) / 2
    try:
        lower, upper = (
            depolarization_gain(plus, minus, half)
            for half in ((window_m[0], middle_m), (middle_m, window_m[1]))
        )
    except RetrievalError:
        return  # one half is clipped or empty, and the other has given the gain
    noise = float(np.hypot(lower.relative_uncertainty, upper.relative_uncertainty))
    if abs(change := upper.value / lower.value - 1) > _WORST_SLOPE + 3 * noise:
        raise RetrievalError(
            f"the channels' ratio changes by {change:+.0%} within schedule.depolarization_range_m;"
            " check that the rotator was at 45 degrees, or choose a range where no channel saturates"
        )


def _rotator_error_deg(plus: float, minus: float) -> float:
    """In air that hardly depolarizes, the ratios at an error e are the gain times tan^2(45 +/- e)."""
    return float(np.degrees(np.arctan((plus / minus) ** 0.25)) - 45)


def _ratios(signals: Signals) -> Floats:
    assert signals.parallel and signals.perpendicular
    parallel, perpendicular = (
        segment_means(signal.value, _BINS_PER_POINT) for signal in (signals.parallel, signals.perpendicular)
    )
    return perpendicular / np.where(parallel > 0, parallel, np.nan)
