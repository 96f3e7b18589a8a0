"""A first site file from the header of a Licel file."""

import re
from collections.abc import Iterator, Sequence

from hsrl_processing.formats.licel import LicelDataset, LicelHeader
from hsrl_processing.formats.licel.header import dataset_names

_WAVELENGTHS = (532, 53200)  # Operators pad the wavelength to tell one 532 nm dataset from another.
_MOLECULAR_LABEL = re.compile(r"mol|iod|i2|hsrl|rayleigh", re.IGNORECASE)
_WIDE_LABEL = re.compile(r"wide|wfov|near", re.IGNORECASE)
_CLEAR_AIR_M = (6000, 7000)


def draft_site_file(header: LicelHeader, timezone: str = "UTC") -> str:
    """TOML that loads as it is. Every guess carries a comment that starts with CHECK."""
    signals = [d for d in header.datasets if d.active and d.mode in ("analog", "photon")]
    roles = _roles(signals)
    lines = [
        "# Drafted from a Licel header, which cannot say everything. Settle each CHECK before you use it.",
        *_site(header, timezone),
        *_channels(signals, roles),
        *_calibration(roles),
        "",
        "[atmosphere]",
        "# CHECK: without a sounding, or a folder of them, the 1976 standard atmosphere is used.",
        '# sounding = "soundings"',
    ]
    return "\n".join(lines) + "\n"


def _roles(signals: Sequence[LicelDataset]) -> dict[str, LicelDataset]:
    """Labels decide where they can; then polarization, and last the order in the file."""
    green = [dataset for dataset in signals if dataset.wavelength_nm in _WAVELENGTHS]
    analog = [dataset for dataset in green if dataset.mode == "analog"]
    free = analog + [d for d in green if d.mode == "photon" and d.id[2:] not in {a.id[2:] for a in analog}]
    wishes = (
        ("molecular", [d for d in free if _MOLECULAR_LABEL.search(d.label) or d.wavelength_nm != 532]),
        ("wide_fov", [d for d in free if _WIDE_LABEL.search(d.label)]),
        ("perpendicular", [d for d in free if d.polarization == "s"]),
        ("parallel", sorted(free, key=lambda dataset: dataset.polarization != "p")),
        ("molecular", free),
        ("wide_fov", free),
    )
    roles: dict[str, LicelDataset] = {}
    for role, candidates in wishes:
        if role not in roles and (untaken := [d for d in candidates if d not in roles.values()]):
            roles[role] = untaken[0]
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


def _channels(signals: Sequence[LicelDataset], roles: dict[str, LicelDataset]) -> Iterator[str]:
    names = dataset_names(signals)
    yield from ("", "[channels]", "# The file holds:")
    yield from (f"#   {names[dataset]:6} {_describe(dataset)}" for dataset in signals)
    yield "# CHECK: the roles are guesses, as no header marks the iodine filter or the wide field of view."
    yield "# CHECK: zero_bin is the bin in which the laser fires; it depends on your trigger."
    yield "#   If it is too low, the outgoing pulse passes for a low cloud in every block."
    for role in ("parallel", "molecular", "perpendicular", "wide_fov"):
        if dataset := roles.get(role):
            line = (
                f'{role} = {{ dataset = "{names[dataset]}", zero_bin = {max(0, round(dataset.bin_shift))} }}'
            )
            yield f"# {line}  # CHECK: needs perpendicular_gain" if role == "perpendicular" else line
        elif role in ("parallel", "molecular"):
            yield f'{role} = {{ dataset = "no_{role}_found" }}  # CHECK: no 532 nm dataset is left for it'
    if len({dataset.bin_width_m for dataset in roles.values()}) > 1:
        yield "# CHECK: these datasets differ in bin width, so the products get the widest bins."
    if any(dataset.mode == "photon" for dataset in roles.values()):
        yield "# CHECK: give each photon-counting channel its dead_time_ns."


def _describe(dataset: LicelDataset) -> str:
    light = f"{dataset.wavelength_nm:g}.{dataset.polarization}"
    label = "".join(filter(str.isprintable, dataset.label))
    grid = f"{dataset.bins} bins of {dataset.bin_width_m:g} m"
    return f"{light:8} {dataset.mode}, laser {dataset.laser}, {grid} {label}".rstrip()


def _calibration(roles: dict[str, LicelDataset]) -> Iterator[str]:
    reach_m = min((dataset.bins * dataset.bin_width_m for dataset in roles.values()), default=30000)
    low, high = (round(edge * min(1, reach_m / 10000), 2) for edge in _CLEAR_AIR_M)
    yield from ("", "[calibration]", "# CHECK: this range must be free of cloud and aerosol.")
    yield f"clear_air_range_m = [{low:g}, {high:g}]"
    yield "# Measured constants are better. With them, remove clear_air_range_m."
    yield from ("# molecular_gain = 1.0", '# iodine_scan = "iodine_scan.csv"')
    if "perpendicular" in roles:
        yield "# perpendicular_gain = 1.0"
