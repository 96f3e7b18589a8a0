"""The curves of a calibration, accepted or refused, and the outgoing pulse against the zero bin."""

import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import running_mean
from hsrl_processing.calibration.history import Record
from hsrl_processing.calibration.procedures import telecover
from hsrl_processing.calibration.zero_bin import ZeroBinCheck
from hsrl_processing.errors import HsrlError
from hsrl_processing.plots import style
from hsrl_processing.plots.figure import drawing, say_missing

_SECTOR_COLOURS = dict(
    zip(telecover.SECTORS, ("#0072b2", "#009e73", "#d55e00", "#cc79a7", style.INK), strict=True)
)
_AROUND_ZERO_M = (60.0, 150.0)
"""What is shown before and after the zero bin and the pulse."""


def plot_record(record: Record, output: Path) -> None:
    if not record.curves:
        raise HsrlError(f"this {record.procedure} record has no curves. It says: {record.message}")
    plain = _Picture(record.procedure.replace("_", " ").capitalize(), _by_range)
    name, draw = _PICTURES.get(record.procedure, plain)
    verdict = "accepted" if record.accepted else "refused"
    title = f"{name} of {record.measured or record.time:%Y-%m-%d %H:%M} UTC: {verdict}"
    height_in = 5.4 if record.procedure == "telecover" else 3.9
    with drawing(output, title, textwrap.shorten(record.message, 175), (10, height_in)) as figure:
        draw(figure, record)
        for axes in figure.axes:
            axes.grid()


def plot_zero_bins(checks: Sequence[ZeroBinCheck], subtitle: str, output: Path) -> None:
    with drawing(output, "Zero bin", subtitle, (10, 3.2)) as figure:
        for axes, check in zip(figure.subplots(1, len(checks), squeeze=False)[0], checks, strict=True):
            marks = [check.zero_bin, *([check.pulse.position] if check.pulse else [])]
            before, after = (range_m / check.bin_width_m for range_m in _AROUND_ZERO_M)
            first, stop = max(0, int(min(marks) - before)), min(check.signal.size, int(max(marks) + after))
            axes.stairs(check.signal[first:stop], np.arange(first, stop + 1), color=style.LINE, baseline=None)
            axes.axvline(
                check.zero_bin, color=style.INK, linewidth=0.8, linestyle="--", label="Start of zero_bin"
            )
            if check.pulse:
                axes.axvline(
                    check.pulse.position,
                    color=style.FLAGGED,
                    linewidth=0.8,
                    label="Centre of the outgoing pulse",
                )
            title = check.key.removeprefix("channels.")
            axes.set(title=f"{title} = {check.zero_bin}", xlabel="Bin")
            axes.grid()
        figure.axes[0].set_ylabel("Signal (mV or MHz)")
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def _curve(record: Record, name: str) -> Floats:
    return np.array(record.curves.get(name, []), float)


def _shade_window(axes: Axes, record: Record) -> None:
    if "window_base_m" in record.values:
        ends_km = (record.values[name] / 1000 for name in ("window_base_m", "window_top_m"))
        axes.axvspan(*ends_km, color="#009e73", alpha=0.12, linewidth=0)


def _by_range(figure: Figure, record: Record) -> None:
    """A panel for each curve."""
    names = [name for name in record.curves if not name.endswith("range_m")]
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        range_m = _curve(record, f"{name}_range_m" if f"{name}_range_m" in record.curves else "range_m")
        axes.plot(range_m / 1000, _curve(record, name), color=style.LINE, linewidth=0.7)
        axes.set(title=name.replace("_", " ").capitalize(), xlabel="Range (km)")
        axes.ticklabel_format(axis="y", useOffset=False)
    if record.procedure == "dark":
        figure.axes[0].set_ylabel("Signal (mV or MHz)")


def _iodine_scan(figure: Figure, record: Record) -> None:
    pulse, linear, deep = figure.subplots(1, 3, width_ratios=(2, 3, 2.5))
    pulse.plot(_curve(record, "pulse_range_m"), _curve(record, "pulse"), ".-", color=style.LINE)
    pulse.set(title="(a) Outgoing pulse, parallel channel", xlabel="Range (m)", ylabel="Signal (mV or MHz)")
    fitted = "transmission" in record.curves
    ghz, passed = (
        _curve(record, name)
        for name in (("frequency_ghz", "transmission") if fitted else ("step_offset_ghz", "step_ratio"))
    )
    marker, label = (".-", "Transmission") if fitted else (".", "Molecular over parallel")
    linear.plot(ghz, passed, marker, color=style.LINE, markersize=3)
    if (passed > 0).any():
        deep.semilogy(ghz, np.where(passed > 0, passed, np.nan), marker, color=style.LINE, markersize=3)
    linear.set_title("(b) Scan")
    deep.set(title="(c) Bottom of the line", xlim=(-2, 2))
    for axes in (linear, deep):
        axes.axvline(0, color=style.INK, linewidth=0.6, linestyle="--")
        axes.set(xlabel="Frequency from the lock point (GHz)", ylabel=label)
    for axes, name in ((pulse, "pulse"), (linear, "step_ratio"), (deep, "step_ratio")):
        if name not in record.curves and (axes is pulse or not fitted):
            say_missing(axes)


def _depolarization(figure: Figure, record: Record) -> None:
    axes, km = figure.subplots(), _curve(record, "range_m") / 1000
    top_km = 2 * record.values["window_top_m"] / 1000
    plus, minus = (np.where(km <= top_km, _curve(record, name), np.nan) for name in ("plus", "minus"))
    mean = np.sqrt(np.where(plus * minus > 0, plus * minus, np.nan))
    axes.plot(km, plus, color=style.LINE, label="+45°")
    axes.plot(km, minus, color=style.FLAGGED, label="\u221245°")
    axes.plot(km, mean, color=style.INK, label="Geometric mean")
    if gain := record.values.get("perpendicular_gain"):
        axes.axhline(gain, color=style.FAINT, linestyle="--", label=f"Gain {gain:.4g}")
        if np.nanmedian(abs(plus / gain - 1)) < 0.4:
            axes.set_ylim(0.5 * gain, 1.5 * gain)
    _shade_window(axes, record)
    axes.set(xlabel="Range (km)", ylabel="Perpendicular over parallel", xlim=(0, top_km))
    axes.legend(ncols=4, loc="upper right")


def _rayleigh(figure: Figure, record: Record) -> None:
    signals, residuals = figure.subplots(1, 2, sharex=True)
    km = _curve(record, "range_m") / 1000
    top_km = min(km[-1], max(12.0, 1.3 * record.values.get("window_top_m", 0) / 1000))
    fits = []
    for name, colour in (("parallel", style.LINE), ("molecular", style.FLAGGED)):
        measured = np.where(km <= top_km, _curve(record, name), np.nan)
        signals.semilogy(
            km, np.where(measured > 0, measured * km**2, np.nan), color=colour, label=name.capitalize()
        )
        if (fitted := _curve(record, f"{name}_fit")).size:
            fits.append(np.where((km > 0.2) & (km <= top_km), fitted * km**2, np.nan))
            signals.semilogy(km, fits[-1], "--", color=style.INK, linewidth=0.7)
            residuals.plot(
                km, 100 * running_mean(measured / fitted - 1, np.ones(3)), color=colour, linewidth=0.8
            )
    signals.set(title="(a) Signals, and clear air (dashed)", ylabel="Range-corrected signal (km² mV or MHz)")
    signals.legend()
    if fits:
        signals.set_ylim(np.nanmin(fits) / 3, 20 * np.nanmax(fits))
    residuals.axhline(0, color=style.INK, linewidth=0.7, linestyle="--")
    residuals.set(title="(b) Deviation from clear air", ylabel="Deviation (%)", ylim=(-25, 25))
    for axes in (signals, residuals):
        _shade_window(axes, record)
        axes.set(xlabel="Range (km)", xlim=(0, top_km))


def _telecover(figure: Figure, record: Record) -> None:
    channels = [name for name in telecover.CHANNELS if f"{name}_north" in record.curves]
    km = _curve(record, "range_m") / 1000
    panels = figure.subplots(2, len(channels), sharex=True, squeeze=False)
    for channel, (signals, deviations) in zip(channels, panels.T, strict=True):
        normalized = np.array([_curve(record, f"{channel}_{name}") for name in telecover.SECTORS])
        by_quadrant, change = telecover.deviations(normalized)
        for (name, colour), signal, deviation in zip(
            _SECTOR_COLOURS.items(), normalized, [*by_quadrant, change], strict=True
        ):
            dashes = ":" if name == "north2" else "-"
            signals.plot(
                km,
                signal,
                dashes,
                color=colour,
                linewidth=0.9,
                label="North again, and its change" if name == "north2" else name.capitalize(),
            )
            deviations.plot(km, 100 * deviation, dashes, color=colour, linewidth=0.9)
        deviations.axhspan(
            -100 * telecover.AGREEMENT, 100 * telecover.AGREEMENT, color=style.NO_SIGNAL, alpha=0.5, lw=0
        )
        if full_m := record.values.get(f"{channel}_full_overlap_m"):
            deviations.axvline(full_m / 1000, color=style.INK, linewidth=0.8, linestyle="--")
        _shade_window(signals, record)
        signals.set_title(f"{channel.capitalize()} channel")
        deviations.set(xlabel="Range (km)", ylim=(-30, 30), xlim=(0, km[-1]))
    panels[0, 0].set_ylabel("Normalized signal")
    panels[1, 0].set_ylabel("Deviation (%)")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)


class _Picture(NamedTuple):
    title: str
    draw: Callable[[Figure, Record], None]


_PICTURES = {
    "dark": _Picture("Dark measurement", _by_range),
    "iodine_scan": _Picture("Iodine scan", _iodine_scan),
    "depolarization": _Picture("Depolarization calibration", _depolarization),
    "off_line": _Picture("Off-line measurement", _by_range),
    "rayleigh": _Picture("Rayleigh fit", _rayleigh),
    "telecover": _Picture("Telecover test", _telecover),
}
