"""The text header of a Licel record. A fault raises ValueError, and the reader adds the file's name."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

from hsrl_processing.formats.text import decode
from hsrl_processing.profile import Condition

MAX_DATASETS = 256
MAX_BINS = 2**20
MAX_DURATION = timedelta(days=1)
"""These three are far beyond any recorder. A header that claims more is damaged."""
UTC_MARK = " timezone=UTC"
"""Ends the first line of a file that was exported at a station whose other files are in local time."""

Mode = Literal["analog", "photon", "analog_squared", "photon_squared", "power", "overflow"]
MODES: tuple[Mode, ...] = ("analog", "photon", "analog_squared", "photon_squared", "power", "overflow")

_TIME = r"(\d\d?)[/.](\d\d?)[/.](\d{4})\s+(\d\d?):(\d\d):(\d\d)"
_LOCATION = re.compile(rf"(.*?){_TIME}\s+{_TIME}(.*)")
_NAME = re.compile(r"\s*[a-z]{1,2}\d\d[1-9a-c]\d{4}\.\d{3,7}\s*", re.IGNORECASE)
_CONDITION = re.compile(r"\s*x\S+ condition=(\d{1,9})\s*")
_FLAGGED_BY_FIRST_RELEASE = re.compile(
    r" x\d\d[1-9A-C]\d{4}\.\d{6} +\n"
    r" \w[\w ]{7} [\d/ :]{39} [-\d]\d{3}(?: [-\d]\d{3}\.\d{6}){2} \d+\.\d 00\.0 *\n"
)
"""The first two lines exactly as hsrl 0.1.0 wrote them, since other stations' names may start with x too."""
_DESCRIPTOR = re.compile(
    r"""\s*(?P<active>[01])\s+(?P<mode>\d+)\s+(?P<laser>\d)\s+(?P<bins>\d+)\s+\d\s+(?P<voltage>-?\d{1,5})
    \s+(?P<width>\d{1,6}(?:[.,]\d+)?)\s+(?P<wavelength>\d{1,6})[.,](?P<polarization>\w)\s+\d+\s+\d+
    \s+(?P<shift>-?\d{1,6})\s+(?P<thousandths>\d{1,3})\s+(?P<bits>\d+)\s+(?P<shots>\d{1,10})
    \s+(?P<level>\d{1,6}(?:[.,]\d+)?)\s+(?P<id>[A-Z][A-Z0-9]+)(?:\s+"(?P<label>.*)")?\s*""",
    re.VERBOSE | re.ASCII | re.IGNORECASE,
)
_MODE_OF_PREFIX = {"BT": "analog", "BC": "photon"}
_POWER_PREFIXES = ("PD", "PM")


@dataclass(frozen=True, eq=False)
class LicelDataset:
    """One descriptor line. Two may be alike in every field, and are still two datasets."""

    id: str
    mode: Mode
    active: bool
    laser: int
    bins: int
    pmt_voltage_v: float
    bin_width_m: float
    wavelength_nm: float
    polarization: str
    bin_shift: float
    adc_bits: int
    shots: int
    level: float
    """The input range in volts, or for photon counting the discriminator level times 25/63."""
    label: str


@dataclass(frozen=True)
class LicelHeader:
    site: str
    start: datetime
    stop: datetime
    altitude_m: float
    longitude: float
    latitude: float
    zenith_deg: float
    datasets: tuple[LicelDataset, ...]
    condition: Condition | None = Condition.NORMAL
    """As `hsrl export` recorded it. None if it flagged the profile and did not say why."""

    @property
    def centre(self) -> datetime:
        return self.start + (self.stop - self.start) / 2


def is_licel(head: bytes) -> bool:
    """Whether a file that starts with these bytes is meant to be a Licel file, sound or not."""
    start = head[:1024]
    lines = (decode(start) or start.decode("latin-1")).split("\n")
    top = [line for line in lines if line.strip()][:5]
    if 0 < len(top) < 3 and _NAME.fullmatch(top[0]):
        return True
    return any(map(_DESCRIPTOR.fullmatch, top)) or any(map(_LOCATION.fullmatch, top[1:2]))


def dataset_names(datasets: Sequence[LicelDataset]) -> dict[LicelDataset, str]:
    """What a site file calls each: `BT0`, or `BT0#1` and `BT0#2` where two have that identifier."""
    names = {}
    for dataset in datasets:
        namesakes = [other for other in datasets if other.id == dataset.id]
        names[dataset] = f"{dataset.id}#{namesakes.index(dataset) + 1}" if namesakes[1:] else dataset.id
    return names


def parse_header(lines: Iterator[str], zone: ZoneInfo) -> LicelHeader:
    """Consume the lines of one header, up to its last descriptor."""
    try:
        name, place = next(lines), next(lines)
        location = _LOCATION.fullmatch(place.strip())
        if location is None:
            raise ValueError("not a Licel file: line 2 does not hold a site, a start and a stop time")
        lasers, descriptor = next(lines), next(lines)
        if len(lasers.split()) == 7 and len(descriptor.split()) <= 10:
            lasers, descriptor = descriptor, next(lines)  # Raymetrics scanners put their pattern first.
        descriptors = [descriptor] + [next(lines) for _ in range(_dataset_count(lasers) - 1)]
    except StopIteration:
        raise ValueError("the file is cut short within its header") from None
    if name.rstrip().endswith(UTC_MARK):
        name, zone = name.rstrip().removesuffix(UTC_MARK), ZoneInfo("UTC")
    fields = location.groups()
    start, stop = _to_utc(_time(fields[1:7]), _time(fields[7:13]), zone)
    position, datasets = _position(fields[13]), _datasets(tuple(descriptors))
    return LicelHeader(fields[0].strip(), start, stop, *position, datasets, _condition(name, place))


def _condition(name: str, place: str) -> Condition | None:
    if stated := _CONDITION.fullmatch(name):
        return Condition(int(stated[1]))
    return None if _FLAGGED_BY_FIRST_RELEASE.fullmatch(name + place) else Condition.NORMAL


def _dataset_count(line: str) -> int:
    fields = line.split()
    if len(fields) < 5 or not fields[4].isdecimal():
        raise ValueError(f"the header line {line.strip()[:60]!r} does not give the number of datasets")
    if not 1 <= int(fields[4]) <= MAX_DATASETS:
        raise ValueError(f"the header claims {int(fields[4])} datasets; 1 to {MAX_DATASETS} are possible")
    return int(fields[4])


def _position(text: str) -> tuple[float, float, float, float]:
    numbers = re.match(r"(?:\s+[-+]?\d{1,9}(?:[.,]\d*)?(?!\S)){4,}", text)
    if numbers is None:
        raise ValueError("line 2 does not give altitude, longitude, latitude and zenith angle")
    altitude, longitude, latitude, zenith, *rest = map(float, numbers[0].replace(",", ".").split())
    # Raymetrics, known by the temperature and pressure at the end of the line, may write -90 for vertical.
    if zenith == -90 or (zenith < 0 and len(rest) >= 3):
        zenith += 90
    return altitude, longitude, latitude, abs(zenith)


def _time(fields: tuple[str, ...]) -> datetime:
    day, month, year, hour, minute, second = map(int, fields)
    try:
        if not 1970 <= year <= 2200:
            raise ValueError("the year is out of range")
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError as error:
        raise ValueError(f"{'/'.join(fields[:3])} {':'.join(fields[3:])} is no time: {error}") from None


def _to_utc(start: datetime, stop: datetime, zone: ZoneInfo) -> tuple[datetime, datetime]:
    """Take two readings of the wall clock as times in `zone`, and as close together as they can be."""
    spans = sorted((b - a, a, b) for a in _instants(start, zone) for b in _instants(stop, zone) if a <= b)
    if not spans:
        raise ValueError(f"it stops ({stop:%d/%m/%Y %H:%M:%S}) before it starts ({start:%d/%m/%Y %H:%M:%S})")
    if len(spans) > 1 and spans[0][0] == spans[1][0]:
        raise ValueError(
            f"{start:%d/%m/%Y %H:%M:%S} came twice in {zone.key}, as the clocks went back; "
            "process this file with a site.timezone of fixed offset, such as Etc/GMT-2 for UTC+2"
        )
    if spans[0][0] > MAX_DURATION:
        raise ValueError(f"start and stop are {spans[0][0]} apart, more than the limit of a day")
    return spans[0][1:]


def _instants(wall: datetime, zone: ZoneInfo) -> set[datetime]:
    early, late = (wall.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    if early > late:
        raise ValueError(
            f"{wall:%d/%m/%Y %H:%M:%S} never came in {zone.key}, as the clocks went forward; "
            "the recorder's clock does not follow that zone, so check site.timezone"
        )
    return {early, late}


@lru_cache(maxsize=64)  # A station's thousands of files share a few sets of descriptors.
def _datasets(lines: tuple[str, ...]) -> tuple[LicelDataset, ...]:
    datasets = []
    for position, line in enumerate(lines, 1):
        fields = _DESCRIPTOR.fullmatch(line)
        if fields is None:
            raise ValueError(f"descriptor {position} of {len(lines)} is damaged: {line.strip()[:80]!r}")
        dataset = _dataset(fields)
        _check(dataset)
        datasets.append(dataset)
    return tuple(datasets)


def _dataset(fields: re.Match[str]) -> LicelDataset:
    identifier = fields["id"].upper()
    if int(fields["mode"]) >= len(MODES):
        raise ValueError(f"dataset {identifier} has the unknown type {fields['mode']}")
    return LicelDataset(
        id=identifier,
        mode="power" if identifier.startswith(_POWER_PREFIXES) else MODES[int(fields["mode"])],
        active=fields["active"] == "1",
        laser=int(fields["laser"]),
        bins=int(fields["bins"]),
        pmt_voltage_v=float(fields["voltage"]),
        bin_width_m=float(fields["width"].replace(",", ".")),
        wavelength_nm=float(fields["wavelength"]),
        polarization=fields["polarization"].lower() if fields["polarization"].isalpha() else "o",
        bin_shift=int(fields["shift"]) + int(fields["thousandths"]) / 1000,
        adc_bits=int(fields["bits"]),
        shots=int(fields["shots"]),
        level=float(fields["level"].replace(",", ".")),
        label=(fields["label"] or "").strip(),
    )


def _check(dataset: LicelDataset) -> None:
    if dataset.bins > MAX_BINS:
        raise ValueError(f"dataset {dataset.id} claims {dataset.bins} bins; the limit is {MAX_BINS}")
    if not dataset.active or dataset.mode in ("power", "overflow"):
        return
    if not dataset.mode.startswith(_MODE_OF_PREFIX.get(dataset.id[:2], "")):
        raise ValueError(f"dataset {dataset.id} has the type {dataset.mode}, against its identifier")
    if not dataset.bins or not dataset.bin_width_m:
        raise ValueError(f"dataset {dataset.id} has {dataset.bins} bins of {dataset.bin_width_m:g} m")
    if dataset.mode.startswith("analog") and not (1 <= dataset.adc_bits <= 32 and dataset.level > 0):
        raise ValueError(f"analog dataset {dataset.id} has {dataset.adc_bits} bits for {dataset.level:g} V")
