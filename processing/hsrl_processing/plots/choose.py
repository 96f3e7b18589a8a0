"""From the files and options of `hsrl plot` to the figure that they ask for."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from hsrl_processing.calibration.history import read_record
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.errors import FormatError, HsrlError, RetrievalError
from hsrl_processing.flags import flag_names
from hsrl_processing.formats.calibration_tables import read_iodine_scan, read_overlap
from hsrl_processing.formats.raw import RawHeader, read_profiles
from hsrl_processing.formats.skipped import Skipped
from hsrl_processing.inspection.traces import REFERENCE_RANGE_M, raw_signals
from hsrl_processing.plots import diagnostics
from hsrl_processing.plots.calibration import plot_record
from hsrl_processing.plots.inputs import OpenRecording, gather, raw_files_by_time, without_stray_times
from hsrl_processing.plots.profiles import MOST_PROFILES, plot_profiles
from hsrl_processing.plots.quicklook import plot_quicklook
from hsrl_processing.plots.recording import Recording, open_products, open_retrieval, period
from hsrl_processing.plots.signals import latest_profiles, plot_signals
from hsrl_processing.plots.style import FALLBACK, HEADLINE, SCALES
from hsrl_processing.preprocessing import prepare_calibration
from hsrl_processing.profile import Profile
from hsrl_processing.retrieval.fernald import find_reference
from hsrl_processing.settings import StationSettings
from hsrl_processing.signals import Signals

_OVERLAP_TOP_KM = 2.5
_RAYLEIGH_TOP_KM = 20.0
_RAYLEIGH_PROFILES = 720

_SORTS = {
    "product": ("product", "quicklook", "profile", "overlap"),
    "retrieval": ("retrieval", "quicklook", "profile"),
    "overlap": ("overlap", "overlap"),
    "iodine_scan": ("iodine_scan", "iodine-scan"),
    "calibration": ("calibration", "calibration"),
    "raw": ("raw", "rayleigh", "signals"),
}
"""By kind of file: what it can be mixed with, and then the plots that it gives."""


@dataclass(frozen=True)
class Request:
    output: Path
    kind: str | None
    variables: Sequence[str]
    start: datetime | None
    end: datetime | None
    time: datetime | None
    top_km: float | None
    config: StationSettings | None
    reference_m: tuple[float, float] | None
    now: datetime


def plot(given: Sequence[Path], request: Request) -> None:
    if not given:
        _plot_scan_in_force(request)
        return
    skipped = Skipped()
    _plot_files(gather(given, _SORTS, skipped, raw_only=request.kind == "signals"), request, skipped)
    skipped.sum_up()


def _plot_files(files: dict[Path, str], request: Request, skipped: Skipped) -> None:
    first = next(iter(files))
    sort, *possible = _SORTS[files[first]]
    for path, kind in files.items():
        if _SORTS[kind][0] != sort or (path != first and sort not in ("product", "raw")):
            raise HsrlError(f"{path}: cannot share a plot with {first}")
    if request.kind and request.kind not in possible:
        raise HsrlError(f"{first}: gives no {request.kind} plot, only {' or '.join(possible)}")
    match sort:
        case "product":
            _plot_recording(
                partial(open_products, list(files), skipped=skipped if len(files) > 1 else None), request
            )
        case "retrieval":
            _plot_recording(partial(open_retrieval, first), request)
        case "overlap":
            top_km = request.top_km or _OVERLAP_TOP_KM
            diagnostics.plot_overlap_table(read_overlap(first), first.name, top_km, request.output)
        case "calibration":
            plot_record(read_record(first), request.output)
        case "iodine_scan":
            diagnostics.plot_iodine_scan(read_iodine_scan(first), first.name, request.output)
        case "raw" if request.kind == "signals" or not (request.kind or request.config):
            _plot_signals(files, request, skipped)
        case "raw":
            _plot_rayleigh(files, request, skipped)


def _plot_recording(open_recording: OpenRecording, request: Request) -> None:
    if request.time:
        recording = open_recording(request.start, request.end)
    else:
        recording = without_stray_times(open_recording, request.start, request.end)
    few_retrieved = len(recording) <= MOST_PROFILES and "block_quality" not in recording.by_time
    kind = request.kind or ("profile" if request.time or few_retrieved else "quicklook")
    if kind == "overlap":
        diagnostics.plot_overlap(recording, request.top_km or _OVERLAP_TOP_KM, request.output)
        return
    drawable = [*SCALES, "feature_class"] if kind == "quicklook" else list(SCALES)
    available = [name for name in drawable if name in recording.along_range]
    if unknown := [name for name in request.variables if name not in available]:
        raise HsrlError(f"--variable: cannot draw {unknown[0]}; choose from {', '.join(available)}")
    usual = [
        name for name in (*HEADLINE, "signal_to_noise", "velocity", "feature_class") if name in available
    ]
    names = list(dict.fromkeys(request.variables)) or usual
    top_km = request.top_km or recording.top_km
    if kind == "profile":
        numbers = _profiles_at(recording, request.time)
        if not request.variables and recording.fallback[numbers].any():
            names.insert(1, FALLBACK["backscatter"])
        plot_profiles(recording, numbers, names, top_km, request.output)
    elif np.isnan(recording.start_s).any():
        raise HsrlError(f"{recording.name}: has no times, so it gives a profile plot only")
    else:
        plot_quicklook(recording, names, top_km, request.output)


def _profiles_at(recording: Recording, time: datetime | None) -> list[int]:
    """Without a time: all if they are few, and else the last."""
    if time is None:
        return list(range(len(recording))) if len(recording) <= MOST_PROFILES else [len(recording) - 1]
    holding = np.flatnonzero((recording.start_s <= time.timestamp()) & (time.timestamp() < recording.stop_s))
    if not holding.size:
        raise HsrlError(f"--time: there is no profile at {time:%Y-%m-%d %H:%M:%S} UTC in {recording.title}")
    return [int(holding[0])]


def _plot_scan_in_force(request: Request) -> None:
    if request.kind != "iodine-scan" or request.config is None:
        raise HsrlError("name the files to draw, or give --kind iodine-scan with --config")
    config, time = request.config, request.time or request.now
    if (scan := Stations(config).at(time).iodine_scan) is None:
        raise HsrlError(f"{config.site.name} has no iodine scan, only constants")
    diagnostics.plot_iodine_scan(scan, f"{config.site.name}, as of {time:%Y-%m-%d %H:%M} UTC", request.output)


def _plot_signals(files: dict[Path, str], request: Request, skipped: Skipped) -> None:
    config = request.config
    timezone = config.site.timezone if config else "UTC"
    latest = latest_profiles(files, timezone, request.start, request.end, request.time, skipped)
    profiles, last = latest.profiles, latest.profiles[-1]
    recorded = raw_signals(profiles, config, latest.header.altitude_m or 0.0)
    if not recorded:
        raise HsrlError(f"the profile of {last.start:%Y-%m-%d %H:%M:%S} has no dataset with any shots")
    by_name = {name: signal for signal in recorded for name in (signal.dataset, signal.channel) if name}
    if unknown := [name for name in request.variables if name not in by_name]:
        raise HsrlError(f"--variable: there is no dataset {unknown[0]}; choose from {', '.join(by_name)}")
    chosen = [by_name[name] for name in request.variables] or [each for each in recorded if each.channel]
    clear_air_m = config.calibration.clear_air_range_m if config else None
    when = period(profiles[0].start.timestamp(), last.stop.timestamp())
    remarks = [
        f"Mean of {len(profiles)} profiles, uncorrected" if len(profiles) > 1 else "One profile, uncorrected",
        "molecular return of the 1976 standard atmosphere",
        *(name.replace("_", " ") for name in flag_names(last.condition)),
        *([] if config else ["without a site file, range starts at bin 0 and times are taken as UTC"]),
    ]
    site = config.site.name if config else latest.header.site
    plot_signals(
        chosen or recorded,
        f"Raw signals: {site}, {when}" if site else f"Raw signals, {when}",
        " · ".join(remarks),
        request.reference_m or clear_air_m or REFERENCE_RANGE_M,
        request.top_km,
        request.output,
    )


def _plot_rayleigh(files: dict[Path, str], request: Request, skipped: Skipped) -> None:
    if request.config is None:
        raise HsrlError("a Rayleigh fit of raw files needs the site file: give --config")
    config = request.config

    def wanted(each: RawHeader | Profile) -> bool:
        early = request.start and each.centre < request.start
        return not (early or (request.end and each.centre >= request.end))

    profiles: list[Profile] = []
    for path in reversed(raw_files_by_time(files, config.site.timezone, wanted, skipped)):
        try:
            profiles[:0] = [
                p for p in read_profiles(path, config.site.timezone) if wanted(p) and not p.condition
            ]
        except FormatError as error:
            skipped.damaged(error)
        if len(profiles) >= _RAYLEIGH_PROFILES:
            break
    if not profiles:
        raise HsrlError(
            "the files hold no profile of the sky, locked and on temperature, in the time asked for"
        )
    signals = prepare_calibration(profiles[-_RAYLEIGH_PROFILES:], Stations(config).at(profiles[-1].centre))
    window_m = request.reference_m or config.calibration.clear_air_range_m or _clear_window_m(signals)
    top_km = request.top_km or min(_RAYLEIGH_TOP_KM, float(signals.range_m[-1]) / 1000)
    diagnostics.plot_rayleigh_fit(signals, config.site.name, window_m, top_km, request.output)


def _clear_window_m(signals: Signals) -> tuple[float, float]:
    assert signals.parallel
    corrected = signals.parallel.value * signals.range_m**2
    try:
        return find_reference(signals.range_m, corrected, signals.air.backscatter, signals.air.extinction)
    except RetrievalError as error:
        raise RetrievalError(f"{error}; choose a window with --reference") from None
