"""Every calibration from recorded files, for a station that is run by hand."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.calibration.history import CalibrationHistory
from hsrl_processing.calibration.procedures.dark import evaluate_dark
from hsrl_processing.calibration.procedures.depolarization import evaluate_depolarization
from hsrl_processing.calibration.procedures.findings import Findings, obstacle
from hsrl_processing.calibration.procedures.iodine_scan import (
    OFF_LINE_QUANTILE,
    evaluate_iodine_scan,
    frequency_scale,
    stray_light,
)
from hsrl_processing.calibration.procedures.off_line import evaluate_off_line
from hsrl_processing.calibration.procedures.rayleigh import evaluate_rayleigh
from hsrl_processing.calibration.procedures.telecover import SECTORS, evaluate_telecover
from hsrl_processing.calibration.scan import fit_iodine_scan
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.errors import ConfigError, FormatError, HsrlError, RetrievalError
from hsrl_processing.formats.dark import looks_lit
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.raw import has_raw_name, raw_format, read_profiles
from hsrl_processing.physics.iodine import NEIGHBOUR_GHZ
from hsrl_processing.profile import Profile
from hsrl_processing.settings import StationSettings

_MOST_PROFILES = 2000
"""All are held in memory. That is over five hours of 10 s profiles, and no calibration takes as long."""
_FOLDER_NAMES = {
    "+45": r"(\+|p|plus)?45(deg)?|plus",
    "-45": r"(-|m|minus)45(deg)?|minus",
    **{name: rf"{name}1?|{name[0]}1?" for name in SECTORS[:4]},
    "north2": "north2|n2",
}
"""How people name the subfolder of each part, in lower case and without spaces and underscores."""
_WEAK_LINE_GHZ = 0.5
"""Half the width of the weak line at its foot."""
_BOTTOM_SHARE = 0.01
"""Steps within this share of the scan's span above its darkest lie on the bottom of the line."""
_STEP_FOLDER = re.compile(r"([-+]?\d+(?:[.,]\d+)?)(ghz)?")


def calibrate_from_files(
    settings: StationSettings,
    procedure: str,
    inputs: Sequence[Path],
    *,
    sweep_ghz: tuple[float, float] | None = None,
    valid_from: datetime | None = None,
) -> str:
    """Evaluates the files, adds the result to the station's history, and describes it.

    The result is in force from the end of the last profile, or from `valid_from`. A refused one is kept too,
    and raises HsrlError. `sweep_ghz` are the first and the last frequency of an iodine scan in equal steps.
    """
    if settings.storage is None:
        raise ConfigError("storage.directory: missing; expected a folder in which to keep the calibrations")
    if cause := obstacle(procedure, settings):
        raise HsrlError(f"{procedure} cannot be made here: {cause}")
    if sweep_ghz and procedure != "iodine_scan":
        raise HsrlError("--sweep belongs to an iodine scan")
    parts, evaluate = _plan(procedure, inputs, sweep_ghz)
    groups = [read_recording(paths, settings.site.timezone) for paths in parts]
    last = max((profile for group in groups for profile in group), key=lambda profile: profile.stop)
    findings = Findings(procedure, settings, Stations(settings), last.stop)
    findings.note_voltages(last)
    history = CalibrationHistory(settings.storage.directory)
    try:
        message = evaluate(findings, groups)
    except RetrievalError as error:
        path = history.add(findings.record(last.stop, str(error), accepted=False))
        raise HsrlError(f"{procedure} refused: {findings.refusal(error, path)}") from None
    record = findings.record(last.stop, message, accepted=True, valid_from=valid_from)
    path = history.add(record, findings.profiles)
    since = "" if procedure == "telecover" else f"In force from {record.time:%Y-%m-%d %H:%M:%S} UTC. "
    return f"{procedure}: {message}\n{since}Kept as {path}"


def read_recording(paths: Iterable[Path], timezone: str) -> list[Profile]:
    """In order of time, and each once. A damaged file is an error, since a calibration has few to spare."""
    paths, profiles = list(paths), dict[str, Profile]()
    for file in find_files(paths):
        if file.named or raw_format(file.path) or has_raw_name(file.path):
            profiles |= {profile.id: profile for profile in read_profiles(file.path, timezone)}
        if len(profiles) > _MOST_PROFILES:
            raise FormatError(paths[0], f"holds over {_MOST_PROFILES} profiles; name only the calibration's")
    if not profiles:
        raise FormatError(paths[0], "holds no raw lidar file")
    return sorted(profiles.values(), key=lambda profile: profile.start)


_Evaluation = Callable[[Findings, Sequence[Sequence[Profile]]], str]


def _plan(
    procedure: str, inputs: Sequence[Path], sweep_ghz: tuple[float, float] | None
) -> tuple[list[Sequence[Path]], _Evaluation]:
    """The files of each part of the measurement, and the function that evaluates their profiles."""
    match procedure:
        case "dark":
            return [inputs], lambda findings, groups: evaluate_dark(findings, groups[0])
        case "off_line":
            return [inputs], lambda findings, groups: evaluate_off_line(findings, groups[0])
        case "rayleigh":
            return [inputs], _rayleigh
        case "depolarization":
            return _named_parts(inputs, ("+45", "-45")), _depolarization
        case "telecover":
            return _named_parts(inputs, SECTORS), _telecover
        case "iodine_scan" if sweep_ghz:
            return [inputs], lambda findings, groups: _sweep(findings, groups[0], sweep_ghz)
        case "iodine_scan":
            steps = _step_folders(inputs)
            frequency_ghz = np.array(list(steps.values()))
            return [[path] for path in steps], lambda findings, groups: _steps(
                findings, groups, frequency_ghz
            )
    raise HsrlError(f"unknown calibration {procedure!r}")


def _entries(inputs: Sequence[Path]) -> dict[Path, str]:
    """Several inputs, or what a single folder holds, each with its name in a plain spelling."""
    if len(inputs) == 1 and not inputs[0].exists():
        raise FormatError(inputs[0], "no such file or folder")
    paths = sorted(inputs[0].iterdir()) if len(inputs) == 1 and inputs[0].is_dir() else inputs
    return {path: re.sub(r"[\s_°]", "", path.name.lower()).replace("\u2212", "-") for path in paths}


def _named_parts(inputs: Sequence[Path], parts: Sequence[str]) -> list[Sequence[Path]]:
    """By their names. Inputs whose names say nothing count in the order of `parts`."""
    entries = _entries(inputs)
    found: list[Sequence[Path]] = [
        [path for path, name in entries.items() if re.fullmatch(_FOLDER_NAMES[part], name)] for part in parts
    ]
    if all(found):
        return found
    if len(inputs) == len(parts):
        return [[path] for path in inputs]
    missing = next(part for part, paths in zip(parts, found, strict=True) if not paths)
    raise FormatError(
        inputs[0],
        f"the files of {missing} are missing; expected a folder with the subfolders {', '.join(parts)},"
        f" or {len(parts)} files or folders in that order",
    )


def _step_folders(inputs: Sequence[Path]) -> dict[Path, float]:
    matches = {path: _STEP_FOLDER.fullmatch(name) for path, name in _entries(inputs).items()}
    steps = {path: float(match[1].replace(",", ".")) for path, match in matches.items() if match}
    if not steps:
        raise FormatError(
            inputs[0],
            "expected a subfolder for each step, named by its frequency in GHz from the lock point, such as"
            " -1.25; or give --sweep if the laser was tuned evenly",
        )
    return steps


def _rayleigh(findings: Findings, groups: Sequence[Sequence[Profile]]) -> str:
    if not (sky := [profile for profile in groups[0] if not profile.condition and looks_lit(profile)]):
        raise RetrievalError("the files hold no profile of the sky that is locked and on temperature")
    return evaluate_rayleigh(findings, sky)


def _depolarization(findings: Findings, groups: Sequence[Sequence[Profile]]) -> str:
    return evaluate_depolarization(findings, *map(findings.signals, groups))


def _telecover(findings: Findings, groups: Sequence[Sequence[Profile]]) -> str:
    return evaluate_telecover(findings, dict(zip(SECTORS, map(findings.signals, groups), strict=True)))


def _steps(findings: Findings, groups: Sequence[Sequence[Profile]], frequency_ghz: Floats) -> str:
    """Each profile counts on its own, so that the scatter at the lock point gives the leakage's error."""
    frequency_ghz = np.repeat(frequency_ghz, [len(group) for group in groups])
    parallel, molecular = _pulses(findings, [p for group in groups for p in group], frequency_ghz)
    return _scaled_scan(findings, frequency_ghz, parallel, molecular)


def _sweep(findings: Findings, profiles: Sequence[Profile], sweep_ghz: tuple[float, float]) -> str:
    """The laser is taken to be locked to the middle of the line's bottom, wherever the sweep puts that."""
    time_s = np.array([profile.centre.timestamp() for profile in profiles])
    frequency_ghz = np.interp(time_s, time_s[[0, -1]], sweep_ghz)
    parallel, molecular = _pulses(findings, profiles, frequency_ghz)
    ratio = molecular / parallel
    darkest_ghz = float(np.median(frequency_ghz[ratio <= ratio.min() + _BOTTOM_SHARE * np.ptp(ratio)]))
    centre_hz = fit_iodine_scan((frequency_ghz - darkest_ghz) * 1e9, parallel, molecular).line_centre_hz
    return _scaled_scan(findings, frequency_ghz - darkest_ghz - centre_hz / 1e9, parallel, molecular)


def _pulses(findings: Findings, profiles: Sequence[Profile], frequency_ghz: Floats) -> tuple[Floats, Floats]:
    parallel, molecular = stray_light(findings, [[profile] for profile in profiles], findings.station.dark)
    findings.draw(step_offset_ghz=frequency_ghz, step_ratio=molecular / parallel)
    return parallel, molecular


def _scaled_scan(findings: Findings, frequency_ghz: Floats, parallel: Floats, molecular: Floats) -> str:
    """If the scan resolves the weak line, that gives the frequency scale. Otherwise it is taken as stated."""
    scale, ratio = 1.0, molecular / parallel
    if np.unique(frequency_ghz[abs(frequency_ghz - NEIGHBOUR_GHZ) < _WEAK_LINE_GHZ]).size >= 4:
        scale = frequency_scale(frequency_ghz, ratio / np.quantile(ratio, OFF_LINE_QUANTILE))
    findings.values["frequency_scale"] = scale
    return evaluate_iodine_scan(findings, frequency_ghz * scale, parallel, molecular)
