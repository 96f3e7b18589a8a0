"""Raw traces: a row for each dataset, with the four views that the live page has."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import takewhile
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import segment_means
from hsrl_processing.errors import FormatError, HsrlError
from hsrl_processing.formats.raw import RawHeader, read_profiles
from hsrl_processing.formats.skipped import Skipped
from hsrl_processing.inspection.traces import CLOSE_UP_BINS, RawSignal, recorder_setup
from hsrl_processing.plots import style
from hsrl_processing.plots.figure import drawing
from hsrl_processing.plots.inputs import raw_files_by_time
from hsrl_processing.profile import Profile

_MOST_PROFILES = 60
"""Ten minutes at the usual ten seconds: enough to see the far range, and short enough for one sky."""
_SMOOTHING_M = 60.0
"""Of the two logarithmic views, in which single bins of the far range would be a band of noise."""
_DECADES = {"Logarithmic": 6, "Range-corrected": 4}


@dataclass(frozen=True)
class LatestProfiles:
    profiles: list[Profile]
    header: RawHeader
    """Of the last profile."""


def latest_profiles(
    paths: Collection[Path],
    timezone: str,
    start: datetime | None,
    end: datetime | None,
    time: datetime | None,
    skipped: Skipped,
) -> LatestProfiles:
    """The profile at `time`, or else the last profiles of the period that were recorded alike.

    Profiles taken in a calibration or with the instrument not ready count only if there are no others.
    """

    def wanted(each: RawHeader | Profile) -> bool:
        if time:
            return each.start <= time <= each.stop
        return (start is None or each.centre >= start) and (end is None or each.centre < end)

    last_headers = raw_files_by_time(paths, timezone, wanted, skipped)
    newest_first = list(reversed(last_headers))
    found: list[Profile] = []
    for path in newest_first:
        try:
            found += filter(wanted, read_profiles(path, timezone))
        except FormatError as error:
            skipped.damaged(error)
        if len(found) >= _MOST_PROFILES:
            break
    if not found:
        raise HsrlError(
            "the files hold no profile" + (" at the time asked for" if start or end or time else "")
        )
    found.sort(key=lambda profile: profile.centre, reverse=True)
    found = [profile for profile in found if not profile.condition] or found
    setup = recorder_setup(found[0])
    alike = takewhile(
        lambda profile: recorder_setup(profile) == setup, found[: 1 if time else _MOST_PROFILES]
    )
    return LatestProfiles(list(alike)[::-1], last_headers[newest_first[0]])


def plot_signals(
    signals: Sequence[RawSignal],
    title: str,
    subtitle: str,
    reference_m: tuple[float, float],
    top_km: float | None,
    output: Path,
) -> None:
    height_in = 1.1 + 1.9 * len(signals)
    with drawing(output, title, subtitle, (13, height_in)) as figure:
        figure.set_layout_engine("none")  # to fit the layout to dozens of axes takes longer than to draw them
        margins = {"left": 0.055, "right": 0.99, "top": 1 - 0.8 / height_in, "bottom": 0.75 / height_in}
        rows = figure.subplots(
            len(signals), 4, squeeze=False, gridspec_kw=margins | {"wspace": 0.27, "hspace": 0.34}
        )
        for signal, (linear, logarithmic, corrected, close_up) in zip(signals, rows, strict=True):
            range_km = signal.range_m / 1000
            _draw_recorded(linear, signal, range_km, range_km <= (top_km or np.inf))
            bins = np.arange(signal.value.size, dtype=np.float64)
            _draw_recorded(close_up, signal, bins, bins < signal.zero_bin + CLOSE_UP_BINS, steps=True)
            close_up.set_title("First bins", loc="right", size=8)
            if signal.channel:
                close_up.axvline(signal.zero_bin, color=style.INK, linewidth=0.7, linestyle="--")
            _draw_above_background(logarithmic, signal, reference_m, "Logarithmic", np.ones(range_km.size))
            _draw_above_background(corrected, signal, reference_m, "Range-corrected", range_km**2)
            for axes in (linear, logarithmic, corrected):
                axes.set_xlim(min(range_km[0], 0), top_km or max(range_km[-1], 0.1))
            linear.set_title(_name(signal), parse_math=False, weight="bold", size=8.5)
            logarithmic.set_title(_settings(signal), size=8)
            corrected.set_title(_findings(signal), size=8)
            linear.set_ylabel(f"As recorded ({signal.unit})")
            logarithmic.set_ylabel(f"Less background ({signal.unit})")
            corrected.set_ylabel(f"Range-corrected ({signal.unit} km²)")
            close_up.set_ylabel(f"As recorded ({signal.unit})")
        for axes, label in zip(rows[-1], (*3 * ["Range (km)"], "Bin"), strict=True):
            axes.set_xlabel(label)
        near_km, far_km = (each / 1000 for each in reference_m)
        key = {
            "Signal": Line2D([], [], color=style.LINE),
            "Clipped": Line2D([], [], color=style.FLAGGED, marker=".", linestyle=""),
            "Background": Line2D([], [], color=style.FAINT, linestyle=":"),
            f"Molecular return, matched from {near_km:g} to {far_km:g} km": Line2D([], [], color=style.INK),
        }
        if any(signal.channel for signal in signals):
            key["Zero bin"] = Line2D([], [], color=style.INK, linestyle="--", linewidth=0.7)
        figure.legend(key.values(), key.keys(), loc="lower center", ncols=len(key))


def _draw_recorded(axes: Axes, signal: RawSignal, x: Floats, shown: np.ndarray, steps: bool = False) -> None:
    axes.plot(
        x[shown], signal.value[shown], color=style.LINE, lw=0.8, drawstyle="steps-mid" if steps else "default"
    )
    clipped = shown & signal.clipped
    axes.plot(x[clipped], signal.value[clipped], ".", color=style.FLAGGED, markersize=3)
    if np.isfinite(signal.background):
        axes.axhline(signal.background, color=style.FAINT, linestyle=":")
    axes.grid()


def _draw_above_background(
    axes: Axes, signal: RawSignal, reference_m: tuple[float, float], view: str, factor: Floats
) -> None:
    bins = max(1, round(_SMOOTHING_M / signal.trace.bin_width_m))

    def smoothed(series: Floats) -> Floats:
        return segment_means(series[signal.zero_bin :], bins)

    range_km = smoothed(signal.range_m) / 1000
    value = smoothed((signal.value - signal.background) * factor)
    value[~(value > 0)] = np.nan
    clipped = smoothed(signal.clipped.astype(np.float64)) > 0
    axes.plot(range_km, value, color=style.LINE, lw=0.8)
    axes.plot(range_km[clipped], value[clipped], ".", color=style.FLAGGED, markersize=3)
    axes.plot(range_km, smoothed(signal.matched_molecular(reference_m) * factor), color=style.INK, lw=0.8)
    if np.isfinite(value).any():
        highest = 2 * np.nanmax(value)
        axes.set_ylim(max(highest / 10 ** _DECADES[view], np.nanmin(value) / 2), highest)
        axes.set_yscale("log")
        axes.yaxis.set_minor_locator(NullLocator())
    axes.grid()


def _name(signal: RawSignal) -> str:
    trace = signal.trace
    role = (signal.channel or f"{trace.wavelength_nm:g} nm {trace.polarization}").replace("_", " ")
    return f"{signal.dataset}: {role}"


def _settings(signal: RawSignal) -> str:
    recorder = (
        f"{signal.trace.input_range_mv:g} mV range"
        if signal.discriminator is None
        else f"discriminator {signal.discriminator}"
    )
    voltage = f", PMT {signal.voltage_v:g} V" if signal.voltage_v else ""
    return f"{recorder}{voltage}, {signal.shots} shots"


def _findings(signal: RawSignal) -> str:
    background = f"{signal.background:.4g} {signal.unit}" if np.isfinite(signal.background) else "unknown"
    return f"Background {background}, {signal.clipped.sum()} bins clipped"
