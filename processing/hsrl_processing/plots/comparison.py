"""The lidar against a reference instrument."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.plots import style
from hsrl_processing.plots.figure import drawing


def plot_comparison(
    reference: Floats,
    lidar: Floats,
    output: Path,
    *,
    reference_label: str,
    lidar_label: str,
    notes: Sequence[str] = (),
    rejected: Mask | None = None,
    fit: tuple[float, float] | None = None,
) -> None:
    """`notes` are lines of statistics, `rejected` the pairs that they omit, `fit` a slope and intercept."""
    left_out = np.zeros(len(lidar), bool) if rejected is None else rejected
    both = np.concatenate([reference, lidar])
    ends = 1.08 * np.array([np.nanmin(both, initial=0), np.nanmax(both, initial=0.01)])
    with drawing(output, "Lidar against reference", f"{len(lidar)} matched pairs", (6.8, 5)) as figure:
        axes = figure.subplots()
        axes.plot(ends, ends, color=style.INK, linewidth=0.7, linestyle="--", label="1:1")
        if fit:
            axes.plot(ends, fit[0] * ends + fit[1], color=style.FLAGGED, label="Least squares")
        axes.scatter(reference[~left_out], lidar[~left_out], 14, style.LINE, alpha=0.7, lw=0, label="Pairs")
        if left_out.any():
            axes.scatter(reference[left_out], lidar[left_out], 16, "none", ec=style.FAINT, label="Left out")
        axes.text(1.04, 1, "\n".join(notes), transform=axes.transAxes, va="top", parse_math=False)
        axes.set(xlim=ends, ylim=ends, aspect="equal")
        axes.set_xlabel(reference_label, parse_math=False)
        axes.set_ylabel(lidar_label, parse_math=False)
        axes.legend(loc="lower left", bbox_to_anchor=(1.02, 0))
        axes.grid()
