"""Checks of the instrument: the overlap function, the iodine filter and the Rayleigh fit."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import segment_means
from hsrl_processing.calibration import rayleigh_fit
from hsrl_processing.physics import iodine
from hsrl_processing.physics.atmosphere import molecular_return, standard_atmosphere
from hsrl_processing.plots import style
from hsrl_processing.plots.figure import drawing, mark_times, say_missing, time_axis
from hsrl_processing.plots.recording import Recording, period
from hsrl_processing.signals import Signals
from hsrl_processing.station import IodineScan, RangeTable

_OVERLAP_CURVES = 48
"""At most this many blocks are drawn. More lines would merge."""
_RAYLEIGH_SMOOTHING_M = 150.0
"""The signals are averaged over this length, so that the far range shows through the noise."""


def plot_overlap(recording: Recording, top_km: float, output: Path) -> None:
    """The functions that were applied, coloured by time; and their drift, which shows the alignment's."""
    numbers = np.unique(np.linspace(0, len(recording) - 1, _OVERLAP_CURVES).round()).astype(int)
    days = recording.centre_s / 86400
    by_time = ScalarMappable(Normalize(recording.start_s[0] / 86400, recording.stop_s[-1] / 86400), "viridis")
    heights_km = top_km * np.array([0.1, 0.2, 0.4])
    drift = np.full((len(recording), len(heights_km)), np.nan)
    with drawing(output, f"Overlap function: {recording.title}", recording.subtitle, (9.5, 4.2)) as figure:
        shapes, series = figure.subplots(1, 2)
        for number, height_km, values in recording.rows(range(len(recording)), ["overlap"]):
            drift[number] = np.interp(heights_km, height_km, values["overlap"])
            if number in numbers:
                near = height_km <= top_km
                shapes.plot(
                    height_km[near], values["overlap"][near], color=by_time.to_rgba(days[number]), lw=0.7
                )
        _overlap_axes(shapes, "Height (km)", top_km)
        shapes.set_title("(a) As applied")
        mark_times(figure.colorbar(by_time, ax=shapes, label="Time (UTC)", aspect=30).ax.yaxis, ticks=7)
        for height, column, colour in zip(
            heights_km, drift.T, (style.LINE, style.FLAGGED, style.INK), strict=True
        ):
            series.plot(days, column, ".", markersize=2.5, color=colour, label=f"{height:.2g} km")
        series.set(title="(b) Drift at three heights", ylabel="Overlap", ylim=(0, 1.15))
        series.legend(ncols=3, loc="upper right", markerscale=3)
        series.grid()
        time_axis(series, recording.start_s[0], recording.stop_s[-1], ticks=7)
        if not np.isfinite(drift).any():
            say_missing(shapes)


def plot_overlap_table(table: RangeTable, source: str, top_km: float, output: Path) -> None:
    with drawing(output, "Overlap function", source, (6, 4)) as figure:
        axes = figure.subplots()
        axes.plot(table.range_m / 1000, table.value, color=style.LINE)
        _overlap_axes(axes, "Range (km)", top_km)


def _overlap_axes(axes: Axes, label: str, top_km: float) -> None:
    axes.axhline(1, color=style.FAINT, linewidth=0.6, linestyle="--")
    axes.set(xlabel=label, ylabel="Overlap", xlim=(0, top_km), ylim=(0, max(1.15, axes.get_ylim()[1])))
    axes.grid()


def plot_iodine_scan(scan: IodineScan, source: str, output: Path) -> None:
    """The filter against the line that air scatters, and what it passes of that line at each altitude."""
    ghz = scan.frequency_hz / 1e9
    altitude_m = np.linspace(0, 20000, 81)
    pressure_pa, temperature_k = standard_atmosphere(altitude_m)
    molecular = iodine.molecular_transmittance(scan, pressure_pa, temperature_k)
    aerosol = iodine.aerosol_transmittance(scan)
    with drawing(
        output, "Iodine filter", f"{source} · air of the 1976 standard atmosphere", (10, 3.9)
    ) as figure:
        linear, deep, profile = figure.subplots(1, 3, width_ratios=(3, 2.2, 1.8))
        frequency_hz = np.linspace(scan.frequency_hz[0], scan.frequency_hz[-1], 600)
        line = iodine.cabannes_line(frequency_hz, pressure_pa[:1], temperature_k[:1])[0]
        line /= line.max()
        passed = line * np.interp(frequency_hz, scan.frequency_hz, scan.transmission)
        linear.plot(ghz, scan.transmission, color=style.LINE, label="Filter")
        linear.plot(frequency_hz / 1e9, line, color=style.FLAGGED, linewidth=0.8, label="Air at sea level")
        linear.fill_between(frequency_hz / 1e9, passed, color=style.FLAGGED, alpha=0.3, lw=0, label="Passed")
        linear.set(title="(a) Scan and molecular line", ylim=(0, 1.17 * max(1, scan.transmission.max())))
        linear.legend(loc="upper center", ncols=3, columnspacing=1)
        deep.semilogy(
            ghz, np.where(scan.transmission > 0, scan.transmission, np.nan), ".-", color=style.LINE, ms=2
        )
        deep.axvline(0, color=style.INK, linewidth=0.6, linestyle="--")
        deep.set(title=f"(b) Particles: {aerosol:.2g} is passed", xlim=(-2, 2))
        for axes in (linear, deep):
            axes.set(xlabel="Frequency from the laser's (GHz)", ylabel="Transmission")
        profile.plot(molecular, altitude_m / 1000, color=style.LINE)
        profile.set(title="(c) Molecules", xlabel="Transmission", ylabel="Altitude (km)", ylim=(0, 20))
        profile.set_yticks(range(0, 21, 5))
        for axes in figure.axes:
            axes.grid()


def plot_rayleigh_fit(
    signals: Signals, site: str, window_m: tuple[float, float], top_km: float, output: Path
) -> None:
    """Each channel against clear air, scaled to it in the window (Freudenthaler et al. 2018)."""
    clear_sky = molecular_return(signals.range_m, signals.air)
    channels = {
        "Parallel": (signals.parallel, clear_sky),
        "Molecular": (signals.molecular, clear_sky * signals.molecular_transmittance),
    }
    bins = max(1, round(_RAYLEIGH_SMOOTHING_M / (signals.range_m[1] - signals.range_m[0])))
    km = segment_means(signals.range_m, bins) / 1000
    start_s = signals.time.timestamp() - signals.seconds / 2
    title = f"Rayleigh fit: {site}, {period(start_s, start_s + signals.seconds)}"
    subtitle = f"{signals.shots} shots · means over {_RAYLEIGH_SMOOTHING_M:.0f} m"
    subtitle += f" · air: {signals.provenance.atmosphere}"
    with drawing(output, title, subtitle, (10, 5.2)) as figure:
        panels = figure.subplots(1, 4, sharey=True, width_ratios=(3, 2, 3, 2)).reshape(2, 2)
        for (name, (signal, shape)), (left, right) in zip(channels.items(), panels, strict=True):
            if signal is None:
                say_missing(left)
                continue
            fit = rayleigh_fit(signal, signals.range_m, shape, window_m)
            weight = (signals.range_m / 1000) ** 2
            measured, fitted = (segment_means(each * weight, bins) for each in (signal.value, fit.fitted))
            sigma = np.sqrt(segment_means(signal.variance * weight**2, bins) * signal.correlation_bins / bins)
            _fit_panels(left, right, km, measured, fitted, sigma, top_km)
            left.set_title(f"{name} channel")
            right.set_title(f"{'Clear' if fit.clear else 'NOT clear'}, χ²/n = {fit.reduced_chi_square:.3g}")
        for axes in panels.flat:
            axes.axhspan(
                window_m[0] / 1000, window_m[1] / 1000, color="#009e73", alpha=0.12, lw=0, label="Window"
            )
            axes.grid()
        panels[0, 0].set(ylim=(0, top_km), ylabel="Range (km)")
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _fit_panels(
    left: Axes, right: Axes, km: Floats, measured: Floats, fitted: Floats, sigma: Floats, top_km: float
) -> None:
    left.semilogx(np.where(measured > 0, measured, np.nan), km, color=style.LINE, label="Measured")
    left.semilogx(fitted, km, color=style.FLAGGED, linestyle="--", label="Clear air")
    shown = km <= top_km
    limits = (np.nanmin(fitted[shown]) / 3, 2 * np.nanmax([fitted[shown], measured[shown]]))
    left.set(xlabel="Range-corrected signal (km² mV or MHz)", xlim=limits)
    percent, error = 100 * (measured / fitted - 1), 100 * sigma / fitted
    right.fill_betweenx(km, percent - error, percent + error, color=style.LINE, alpha=0.25, linewidth=0)
    right.plot(percent, km, color=style.LINE, linewidth=0.8)
    right.axvline(0, color=style.FLAGGED, linestyle="--")
    right.set(xlabel="Deviation (%), ±1 sigma", xlim=(-12, 12))
