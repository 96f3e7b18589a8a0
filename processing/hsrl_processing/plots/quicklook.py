"""Time-height panels. Each pixel shows the bin nearest to it: nothing is smoothed, and no gap is bridged."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats
from hsrl_processing.flags import FeatureClass
from hsrl_processing.plots import style
from hsrl_processing.plots.figure import DPI, drawing, say_missing, time_axis
from hsrl_processing.plots.recording import Recording

_WIDTH_IN = 10.0
_COLUMNS = 1440
"""Pixels along time: one for each minute of a day."""
_GAP: dict[str, Any] = {"facecolor": "#f6f7f9", "edgecolor": "#aab4be", "hatch": "/////", "linewidth": 0}
_FLAGGED: dict[str, Any] = {
    "facecolor": "#d55e0018",
    "edgecolor": style.FLAGGED,
    "hatch": "\\\\\\\\\\",
    "linewidth": 0.3,
}
_CLOUD_BASE: dict[str, Any] = {"linestyle": "none", "marker": "o", "color": style.CLOUD_BASE, "mew": 0}
_EDGED = [patheffects.withStroke(linewidth=1.5, foreground=style.INK)]
_BOUNDARY_LAYER: dict[str, Any] = {"color": "white", "linewidth": 0.7, "path_effects": _EDGED}

Field = NDArray[np.float32]
Image = NDArray[np.uint8]


def plot_quicklook(recording: Recording, names: Sequence[str], top_km: float, output: Path) -> None:
    has_depth = "aerosol_optical_depth" in recording.by_time
    panel_in = 1.55 if len(names) > 2 else 2.6
    heights_in = [panel_in] * len(names) + [0.85] * has_depth
    fields = _sample(recording, names, top_km, round(panel_in * DPI))
    size_in = (_WIDTH_IN, sum(heights_in) + 0.22 * len(heights_in) + 1.3)
    with drawing(output, recording.title, recording.subtitle, size_in) as figure:
        caveats = style.caveats(recording.by_time.get("block_quality", ()))
        figure.text(0.99, 1 - 0.24 / size_in[1], caveats, size=8, color=style.FLAGGED, ha="right")
        panels = figure.subplots(len(heights_in), squeeze=False, sharex=True, height_ratios=heights_in)[:, 0]
        for letter, axes, name in zip("abcdefghijklmnop", panels, names, strict=False):
            _curtain(axes, _colours(name, fields[name], fields["feature_class"]), recording, top_km)
            if np.isnan(fields[name]).all():
                say_missing(axes)
            label = _class_key(axes) if name == "feature_class" else _colour_bar(axes, style.SCALES[name])
            axes.set_title(f"({letter}) {label}")
            if name in (names[0], "feature_class") and has_depth:
                _mark_heights(axes, recording)
        if has_depth:
            _optical_depth(panels[-1], recording)
            panels[-1].set_title(f"({chr(ord('a') + len(names))}) Aerosol optical depth, ±1 sigma")
        time_axis(panels[-1], recording.start_s[0], recording.stop_s[-1])
        figure.legend(
            handles=_key(has_depth, bool(recording.fallback.any())), loc="outside lower center", ncols=5
        )


def _sample(recording: Recording, names: Sequence[str], top_km: float, pixel_rows: int) -> dict[str, Field]:
    """Each variable, and the class, by pixel row and column."""
    pixel_km = np.linspace(0, top_km, 2 * pixel_rows + 1)[1::2]
    shown = _profile_by_column(recording)
    fields = {name: np.full((pixel_rows, _COLUMNS), np.nan, np.float32) for name in (*names, "feature_class")}
    elastic = style.FALLBACK["backscatter"]
    wanted = [*fields, elastic] if recording.fallback.any() else list(fields)
    for number, height_km, values in recording.rows(set(shown.tolist()) - {-1}, wanted):
        nearest = np.searchsorted((height_km[1:] + height_km[:-1]) / 2, pixel_km)
        beyond = np.abs(height_km[nearest] - pixel_km) > np.diff(height_km).max(initial=0)
        for name, field in fields.items():
            source = style.FALLBACK.get(name, name) if recording.fallback[number] else name
            if source in values:
                field[:, shown == number] = np.where(beyond, np.nan, values[source][nearest])[:, None]
    return fields


def _profile_by_column(recording: Recording) -> NDArray[np.intp]:
    """-1 where there is none."""
    pixel_s = np.linspace(recording.start_s[0], recording.stop_s[-1], 2 * _COLUMNS + 1)[1::2]
    shown = np.searchsorted(recording.start_s, pixel_s, "right") - 1
    return np.where(pixel_s > _drawn_until_s(recording)[shown], -1, shown)


def _drawn_until_s(recording: Recording) -> Floats:
    """A pause shorter than half a profile, as between the files of a recorder, is no gap."""
    following_s = np.append(recording.start_s[1:], np.inf)
    brief = following_s - recording.stop_s < np.maximum(recording.stop_s - recording.start_s, 2) / 2
    return np.where(brief, following_s, recording.stop_s)


_CLASS_COLOURS = (
    (255 * to_rgba_array([style.CLASSES[code][1] for code in FeatureClass])).round().astype(np.uint8)
)


def _colours(name: str, values: Field, classes: Field) -> Image:
    """RGBA. Without classes there is no telling clear air from no signal: all that is missing is grey."""
    codes = np.where(np.isin(classes, list(FeatureClass)), classes, FeatureClass.NO_SIGNAL).astype(int)
    if name == "feature_class":
        return np.asarray(_CLASS_COLOURS[codes])
    scale = style.SCALES[name]
    position = _norm(scale)(np.clip(values * scale.factor, scale.low, scale.high))
    colours = colormaps[scale.colour_map](position, bytes=True)
    ground = _CLASS_COLOURS[np.where(codes == FeatureClass.CLEAR, codes, FeatureClass.NO_SIGNAL)]
    return np.asarray(np.where(np.isfinite(values)[..., None], colours, ground))


def _norm(scale: style.Scale) -> Normalize:
    return (LogNorm if scale.log else Normalize)(scale.low, scale.high)


def _curtain(axes: Axes, image: Image, recording: Recording, top_km: float) -> None:
    days = (recording.start_s[0] / 86400, recording.stop_s[-1] / 86400)
    axes.patch.set(**_GAP)
    image[:, _profile_by_column(recording) < 0] = 0
    axes.imshow(image, extent=(*days, 0, top_km), origin="lower", aspect="auto", interpolation="none")
    spans = _flagged_spans(recording)
    axes.broken_barh(spans, (0, top_km), **_FLAGGED)
    axes.broken_barh(spans, (0.965 * top_km, top_km), color=style.FLAGGED, linewidth=0.3)
    axes.set(ylim=(0, top_km), ylabel="Height (km)")
    axes.locator_params("y", steps=[1, 2, 5], nbins=8)


def _flagged_spans(recording: Recording) -> list[tuple[float, float]]:
    """Start and length in days, with neighbours joined."""
    spans: list[list[float]] = []
    for number, quality in enumerate(recording.by_time.get("block_quality", ())):
        if style.grade(int(quality)) == "flagged":
            if not spans or spans[-1][1] < recording.start_s[number]:
                spans.append([recording.start_s[number], 0])
            spans[-1][1] = recording.stop_s[number]
    return [(start_s / 86400, (stop_s - start_s) / 86400) for start_s, stop_s in spans]


def _colour_bar(axes: Axes, scale: style.Scale) -> str:
    colours = ScalarMappable(_norm(scale), scale.colour_map)
    place = axes.inset_axes((1.012, 0, 0.013, 1))
    axes.figure.colorbar(colours, place, extend="both", label=scale.unit, format="{x:g}")
    return scale.label


def _class_key(axes: Axes) -> str:
    handles = [
        Patch(fc=colour, ec=style.FAINT, lw=0.4, label=label) for label, colour in style.CLASSES.values()
    ]
    spacing = {"borderpad": 0, "labelspacing": 0.4, "handlelength": 1.2, "handletextpad": 0.5}
    axes.legend(handles=handles, loc="center left", bbox_to_anchor=(1.004, 0.5), **spacing)
    return "Class"


def _mark_heights(axes: Axes, recording: Recording) -> None:
    layer_km = recording.by_time["boundary_layer_height"] / 1000
    jumps = np.abs(np.diff(layer_km)) > 0.3
    days, km = _broken(recording, layer_km, jumps)
    axes.plot(days, km, marker="_", ms=3, markevery=_alone(km), **_BOUNDARY_LAYER)
    size = 1.6 if len(recording) > 200 else 2.8
    axes.plot(recording.centre_s / 86400, recording.by_time["cloud_base"] / 1000, ms=size, **_CLOUD_BASE)


def _optical_depth(axes: Axes, recording: Recording) -> None:
    days, depth = _broken(recording, recording.by_time["aerosol_optical_depth"])
    _, sigma = _broken(recording, recording.by_time["aerosol_optical_depth_uncertainty"])
    axes.fill_between(days, depth - sigma, depth + sigma, color=style.LINE, alpha=0.25, linewidth=0)
    axes.plot(days, depth, color=style.LINE, linewidth=0.8, marker=".", markersize=4, markevery=_alone(depth))
    axes.broken_barh(_flagged_spans(recording), (0, 1), transform=axes.get_xaxis_transform(), **_FLAGGED)
    highest = np.nanmax(depth, initial=0.05)
    axes.set_ylim(np.nanmin(depth, initial=0) - 0.08 * highest, 1.2 * highest)
    axes.grid()
    if np.isnan(depth).all():
        say_missing(axes)


def _broken(
    recording: Recording, values: Floats, jumps: NDArray[np.bool_] | bool = False
) -> tuple[Floats, Floats]:
    """Days and values, with NaN put in to break the line at each gap or jump."""
    breaks = 1 + np.flatnonzero((recording.start_s[1:] > _drawn_until_s(recording)[:-1]) | jumps)
    return np.insert(recording.centre_s / 86400, breaks, np.nan), np.insert(values, breaks, np.nan)


def _alone(values: Floats) -> list[int]:
    """The points that no line reaches, which need a marker to be seen."""
    present = np.pad(np.isfinite(values), 1)
    return [int(at) for at in np.flatnonzero(present[1:-1] & ~present[:-2] & ~present[2:])]


def _key(of_products: bool, fallback: bool) -> list[Artist]:
    no_data = Patch(label="No data", **_GAP)
    if not of_products:
        return [Patch(label="Not retrieved", color=style.NO_SIGNAL), no_data]
    return [
        Line2D([], [], label="Cloud base", ms=3.5, **_CLOUD_BASE),
        Line2D([], [], label="Boundary layer", **_BOUNDARY_LAYER),
        Patch(label="Not measured", color=style.NO_SIGNAL),
        Patch(label="Flagged block" + " (elastic fallback, where drawn)" * fallback, **_FLAGGED),
        no_data,
    ]
