"""A first site file from Licel files: from their headers, and from what their signals show."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.dark import looks_dark
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.licel import LicelDataset, LicelHeader, read_licel, scan_licel
from hsrl_processing.formats.licel.header import dataset_names
from hsrl_processing.formats.raw import raw_format
from hsrl_processing.inspection.survey import Stretch, Survey
from hsrl_processing.profile import Profile
from hsrl_processing.settings.processing import Processing

log = logging.getLogger("hsrl")

_WAVELENGTHS = (532, 53200)  # Operators pad the wavelength to tell one 532 nm dataset from another.
_MOLECULAR_LABEL = re.compile(r"mol|iod|i2|hsrl|rayleigh", re.IGNORECASE)
_WIDE_LABEL = re.compile(r"wide|wfov|near", re.IGNORECASE)
_CALIBRATION_FOLDER = re.compile(r"dark|off.?line|telecover|depol|scan|calib", re.IGNORECASE)
_CLEAR_AIR_M = (6000, 7000)
"""The guess where the signals show none: above most aerosol and below most cirrus."""
_STRETCHES, _STRETCH_FILES, _STRETCH_S = 8, 12, 120.0
"""The sample of a folder. A stretch is as long as a block, and the stretches are spread over all files."""
_ROLES = ("parallel", "molecular", "perpendicular", "wide_fov")


@dataclass(frozen=True)
class _Role:
    dataset: LicelDataset
    name: str
    """The dataset's, in a site file."""
    remark: str


def draft_site_file(path: Path, timezone: str = "UTC") -> str:
    """TOML for a Licel file or a folder of them. It loads as it is, and every guess is marked CHECK."""
    header, stretches = _sample(path, timezone)
    names = dataset_names([d for d in header.datasets if d.active and d.mode in ("analog", "photon")])
    candidates = {dataset: names[dataset] for dataset in _candidates(list(names))}
    altitude_m = header.altitude_m if -500 <= header.altitude_m <= 9000 else 0.0
    survey = Survey(stretches, list(candidates.values()), altitude_m)
    roles = _roles(candidates, survey)
    lead = roles["parallel"].name if "parallel" in roles else None
    zero_bins = {role.name: survey.zero_bin(role.name, lead) for role in roles.values()}
    lines = [
        f"# Drafted from the Licel files of {header.start:%Y-%m-%d}. Settle each CHECK before you use it.",
        *_site(header, timezone),
        *_channels(names, roles, zero_bins),
        *_calibration(roles, survey),
        *_processing(survey.blind_range_m({name: bin_ or 0 for name, bin_ in zero_bins.items()})),
        "",
        "[atmosphere]",
        "# CHECK: without a sounding, or a folder of them, the 1976 standard atmosphere is used.",
        '# sounding = "soundings"',
    ]
    return "\n".join(lines) + "\n"


def _sample(path: Path, timezone: str) -> tuple[LicelHeader, list[Stretch]]:
    """A header of the commonest recorder setup, and stretches of the sky that were recorded with it."""
    files = list(find_files([path]))
    ordinary = [f.path for f in files if not any(map(_CALIBRATION_FOLDER.search, f.subfolders))]
    paths = ordinary or [file.path for file in files]
    step = max(math.ceil(len(paths) / _STRETCHES), 1)
    groups = [
        dict(_read(paths[first : first + step], path, timezone)) for first in range(0, len(paths), step)
    ]
    sources = {profile: source for group in groups for profile, source in group.items()}
    if not sources:
        raise FormatError(path, "a site file is drafted from Licel files, and there is none")
    lit = {profile for profile in sources if not (profile.condition or looks_dark(profile))}
    ((usual, _),) = Counter(_setup(profile) for profile in sources if profile in lit or not lit).most_common(
        1
    )
    stretches = [[p for p in group if p in lit and _setup(p) == usual] for group in groups]
    example = next(source for profile, source in sources.items() if _setup(profile) == usual)
    return scan_licel(example, timezone)[0], [stretch for stretch in stretches if stretch]


def _read(paths: Sequence[Path], given: Path, timezone: str) -> Iterator[tuple[Profile, Path]]:
    """The first Licel profiles in these files, until they make a stretch."""
    count, seconds = 0, 0.0
    for path in paths:
        try:
            profiles = read_licel(path, timezone) if (raw := raw_format(path)) and raw.name == "licel" else []
        except FormatError as error:
            if path == given:
                raise
            log.warning("skipped %s", error)
            continue
        for profile in profiles:
            yield profile, path
            count, seconds = count + 1, seconds + (profile.stop - profile.start).total_seconds()
            if count >= _STRETCH_FILES or seconds >= _STRETCH_S:
                return


def _setup(profile: Profile) -> tuple[str, ...]:
    return tuple(f"{trace.id} {trace.sums.size} {trace.bin_width_m}" for trace in profile.traces)


def _candidates(datasets: Sequence[LicelDataset]) -> list[LicelDataset]:
    """Those at 532 nm. A recorder's photon counts are taken only if it has no analog dataset."""
    green = [dataset for dataset in datasets if dataset.wavelength_nm in _WAVELENGTHS]
    analog = [dataset for dataset in green if dataset.mode == "analog"]
    return analog + [d for d in green if d.mode == "photon" and d.id[2:] not in {a.id[2:] for a in analog}]


def _roles(candidates: dict[LicelDataset, str], survey: Survey) -> dict[str, _Role]:
    """The signals decide where they can. Then labels and polarization do, and last the order in the file."""
    roles: dict[str, _Role] = {}
    free = dict(candidates)

    def assign(role: str, choices: Sequence[LicelDataset], remark: str) -> None:
        if role not in roles and choices:
            roles[role] = _Role(choices[0], free.pop(choices[0]), remark)

    def named(name: str | None) -> list[LicelDataset]:
        return [dataset for dataset in free if free[dataset] == name]

    assign("perpendicular", [d for d in free if d.polarization == "s"], "the header says so")
    if len(free) > 2:
        assign("wide_fov", named(survey.wide_channel()), "its overlap is complete first")
        assign("wide_fov", [d for d in free if _WIDE_LABEL.search(d.label)], "CHECK: by its label")
    smoothest = survey.smoothest(list(free.values()))
    if smoothest and not survey.passes_the_pulse(smoothest, list(free.values())):
        assign("molecular", named(smoothest), "it shows no layers")
    labelled = [d for d in free if _MOLECULAR_LABEL.search(d.label) or d.wavelength_nm != 532]
    assign("molecular", labelled, "CHECK: by its label, since the signals do not show the filter")
    assign("molecular", named(smoothest), "CHECK: it shows the fewest layers, but also the outgoing pulse")
    if len(free) > (1 if "molecular" in roles else 2):
        assign(
            "perpendicular", named(survey.roughest(list(free.values()))), "CHECK: its layers stand out most"
        )
    guess = "CHECK: a guess, since the signals do not show it"
    by_polarization = sorted(free, key=lambda dataset: dataset.polarization != "p")
    assign("parallel", by_polarization, "it is the one left" if len(free) == 1 else guess)
    assign("molecular", list(free), guess)
    assign("wide_fov", list(free), guess)
    return roles


def _site(header: LicelHeader, timezone: str) -> Iterator[str]:
    name = re.sub(r"\W+", "_", header.site.lower()).strip("_")[:64] or "station"
    yield from ("", "[site]", f'name = "{name}"')
    yield "# CHECK: headers often hold a rounded position, or the one that the recorder came with."
    for key, value, low, high in (
        ("latitude", header.latitude, -90, 90),
        ("longitude", header.longitude, -180, 360),
        ("altitude_m", header.altitude_m, -500, 9000),
    ):
        yield f"{key} = {value}" if low <= value <= high else f"{key} = 0  # CHECK: the header says {value}"
    yield f'timezone = "{timezone}"  # CHECK: the zone of the clock that wrote the headers'


def _channels(
    names: dict[LicelDataset, str], roles: dict[str, _Role], zero_bins: dict[str, int | None]
) -> Iterator[str]:
    yield from ("", "[channels]", "# The files hold:")
    yield from (f"#   {name:6} {_describe(dataset)}" for dataset, name in names.items())
    if roles and None not in zero_bins.values():
        yield "# zero_bin is the bin in which the laser fires, as the outgoing pulse shows it."
    else:
        yield "# CHECK: zero_bin is the bin in which the laser fires. No outgoing pulse shows it here."
    for key in _ROLES:
        if role := roles.get(key):
            found = zero_bins[role.name]
            zero_bin = max(0, round(role.dataset.bin_shift)) if found is None else found
            yield f'{key} = {{ dataset = "{role.name}", zero_bin = {zero_bin} }}  # {role.remark}'
        elif key in ("parallel", "molecular"):
            yield f'{key} = {{ dataset = "no_{key}_found" }}  # CHECK: no 532 nm dataset is left for it'
    if len({role.dataset.bin_width_m for role in roles.values()}) > 1:
        yield "# CHECK: these datasets differ in bin width, so the products get the widest bins."
    if any(role.dataset.mode == "photon" for role in roles.values()):
        yield "# CHECK: give each photon-counting channel its dead_time_ns."


def _describe(dataset: LicelDataset) -> str:
    light = f"{dataset.wavelength_nm:g}.{dataset.polarization}"
    label = "".join(filter(str.isprintable, dataset.label))
    grid = f"{dataset.bins} bins of {dataset.bin_width_m:g} m"
    return f"{light:8} {dataset.mode}, laser {dataset.laser}, {grid} {label}".rstrip()


def _calibration(roles: dict[str, _Role], survey: Survey) -> Iterator[str]:
    yield from ("", "[calibration]")
    filtered = {"parallel", "molecular"} <= roles.keys() and "CHECK" not in roles["molecular"].remark
    if filtered and (found := survey.clear_air_range_m(roles["parallel"].name, roles["molecular"].name)):
        yield "# CHECK: the air was cleanest here in these files. It must be clean in all that you process."
        low, high = found
    else:
        yield "# CHECK: a guess, since the signals show no clear air. It must be free of cloud and aerosol."
        reach_m = min(
            (role.dataset.bins * role.dataset.bin_width_m for role in roles.values()), default=30000
        )
        low, high = (round(edge * min(1, reach_m / 10000), 2) for edge in _CLEAR_AIR_M)
    yield f"clear_air_range_m = [{low:g}, {high:g}]"
    yield "# Measured constants are better. After `hsrl calibrate iodine_scan`, remove clear_air_range_m."
    if "perpendicular" in roles:
        yield "# Depolarization is missing until `hsrl calibrate depolarization` has found its gain."


def _processing(blind_range_m: float | None) -> Iterator[str]:
    if blind_range_m is not None:
        shortest_m = Processing().blind_range_m
        yield from ("", "[processing]")
        rounded_m = max(shortest_m, 10 * math.ceil(blind_range_m / 10))
        yield f"blind_range_m = {rounded_m:g}  # the pulse and its ringing end at {blind_range_m:.0f} m"
