"""Single profiles against height, side by side, each with its one-sigma band."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hsrl_processing.arrays import Floats
from hsrl_processing.flags import BlockQuality, flag_names
from hsrl_processing.plots import style
from hsrl_processing.plots.figure import drawing, say_missing
from hsrl_processing.plots.recording import Recording, Row, period

_COLOURS = (style.LINE, "#e69f00", "#009e73", "#cc79a7")
MOST_PROFILES = len(_COLOURS)

_FOR_COMPARISON = {
    "backscatter": ("molecular_backscatter", "Molecules"),
    "extinction": ("defining_extinction", "By the derivative"),
    "lidar_ratio": ("defining_lidar_ratio", "By the derivative"),
}


def plot_profiles(
    recording: Recording, numbers: Sequence[int], names: Sequence[str], top_km: float, output: Path
) -> None:
    """Of up to `MOST_PROFILES` profiles, in order of time."""
    others = [other for other, _ in _FOR_COMPARISON.values()]
    rows = list(recording.rows(numbers, [*names, *others, *(f"{name}_uncertainty" for name in names)]))
    title = f"{recording.name}, {period(recording.start_s[numbers[0]], recording.stop_s[numbers[-1]])}"
    qualities = recording.by_time.get("block_quality", np.zeros(len(recording), int))[list(numbers)]
    flags = ", ".join(flag_names(BlockQuality(int(np.bitwise_or.reduce(qualities))))).replace("_", " ")
    shaded = any(
        np.isfinite(row[2].get(f"{name}_uncertainty", np.nan)).any() for row in rows for name in names
    )
    note = "Shaded: ±1 sigma. " * shaded + (f"Block flags: {flags}." if flags else "")
    with drawing(output, title, recording.subtitle, (max(7.2, 2.2 * len(names)), 5.4)) as figure:
        panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
        for axes, name in zip(panels, names, strict=True):
            drawn = [
                _draw(axes, name, row, top_km, colour) for row, colour in zip(rows, _COLOURS, strict=False)
            ]
            _frame(axes, style.SCALES[name], np.concatenate([np.empty(0), *drawn]))
        panels[0].set(ylim=(0, top_km), ylabel="Height (km)")
        times = [
            Line2D([], [], color=colour, label=period(recording.start_s[number], recording.stop_s[number]))
            for (number, _, _), colour in zip(rows if len(rows) > 1 else (), _COLOURS, strict=False)
        ]
        figure.legend(
            handles=[*times, Line2D([], [], linestyle="none", label=note)],
            loc="outside lower center",
            ncols=2,
        )


def _draw(axes: Axes, name: str, row: Row, top_km: float, colour: str) -> Floats:
    """Gives the values that it drew."""
    _, height_km, profiles = row
    shown = height_km <= top_km
    values = {key: profile[shown] * style.SCALES[name].factor for key, profile in profiles.items()}
    if name not in values:
        return np.empty(0)
    value, sigma = values[name], values.get(f"{name}_uncertainty", np.nan)
    axes.fill_betweenx(height_km[shown], value - sigma, value + sigma, color=colour, alpha=0.25, linewidth=0)
    axes.plot(value, height_km[shown], color=colour, linewidth=0.9, marker=".", markersize=1.2, mew=0)
    other, label = _FOR_COMPARISON.get(name, ("", ""))
    if other in values:
        (line,) = axes.plot(values[other], height_km[shown], color=style.FAINT, linewidth=0.7, zorder=1)
        axes.legend([line], [label], loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return np.asarray(value[np.isfinite(value)])


def _frame(axes: Axes, scale: style.Scale, value: Floats) -> None:
    axes.set_xlabel(scale.title)
    axes.grid()
    if not value.size:
        say_missing(axes)
        axes.set_xticks([])
        return
    low, high = float(value.min()), float(value.max())
    typical = np.percentile(value, 90)
    if scale.log and high > 20 * max(typical, scale.low):  # A cloud would flatten the aerosol.
        axes.set(xscale="log", xlim=(scale.low / 2, 2 * high))
        axes.xaxis.set_major_formatter("{x:g}")
    elif scale.log:
        high = max(high, scale.low)
        axes.set_xlim(max(min(low, 0), -high) - 0.04 * high, 1.1 * high)
    else:
        least, most = np.percentile(value, [2, 98])
        axes.set_xlim(min(0, scale.low, least) - 0.04 * scale.high, 1.1 * max(scale.high, most))
