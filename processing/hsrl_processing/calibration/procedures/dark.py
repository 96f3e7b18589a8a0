"""The dark measurement: the recorders' baseline with the laser's triggers and without its light."""

from collections.abc import Sequence

import numpy as np

from hsrl_processing.averaging import segment_means
from hsrl_processing.calibration.dark import measure_dark
from hsrl_processing.calibration.procedures.findings import Findings
from hsrl_processing.errors import RetrievalError
from hsrl_processing.formats.dark import looks_lit
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.preprocessing.datasets import average, find_trace
from hsrl_processing.profile import Profile

_WORST_STRUCTURE = 0.02
"""Of what the same dataset shows with light."""
_CURVE_POINTS = 500
"""A record keeps about this many points of each curve, enough for its picture."""


def evaluate_dark(findings: Findings, unlit: Sequence[Profile], lit: Profile | None = None) -> str:
    """`lit` is a profile of the sky to compare with. Without one, only a plain return is noticed."""
    used = {name: channel.dataset for name, channel in findings.settings.channels if channel}
    for name, dataset in used.items():
        traces = [find_trace(profile, dataset, f"channels.{name}") for profile in unlit]
        mean = average(traces, 0, 0.0, f"channels.{name}").value
        bins = max(1, mean.size // _CURVE_POINTS)
        range_m = RangeGrid(mean.size, traces[0].bin_width_m).range_m
        findings.draw(**{f"{name}_range_m": segment_means(range_m, bins), name: segment_means(mean, bins)})
    levels = measure_dark(unlit)
    for dataset, level in levels.items():
        findings.note(**{f"{dataset}_offset": level.offset})
        findings.values |= {f"{dataset}_noise": level.noise, f"{dataset}_structure": level.structure}
    if lit is None and (count := sum(map(looks_lit, unlit))):
        raise RetrievalError(f"the measurement was not dark: {count} of {len(unlit)} profiles hold a return")
    for name, dataset in used.items():
        usual = float(find_trace(lit, dataset, f"channels.{name}").physical().std()) if lit else np.inf
        if dataset in levels and levels[dataset].structure > _WORST_STRUCTURE * usual:
            share = levels[dataset].structure / usual
            raise RetrievalError(f"dataset {dataset} was not dark: it holds {share:.0%} of its usual signal")
    findings.profiles = unlit
    return "offsets " + ", ".join(f"{dataset} {level.offset.value:.4g}" for dataset, level in levels.items())
