"""The `.hpl` text files of Halo Photonics Doppler lidars."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.text import read_text

MAX_FILE_BYTES = 256 * 2**20

_COLLIMATED_M = 65535
_DAY_S = 86400


@dataclass(frozen=True, eq=False)
class HaloRays:
    """Arrays are by ray, or by ray and gate."""

    system_id: str
    scan_type: str
    focus_m: float
    """Infinite for a collimated beam."""
    range_m: Floats
    time_s: Floats
    """Since 1970, taking the instrument's clock as UTC."""
    azimuth_deg: Floats
    elevation_deg: Floats
    velocity: Floats
    """In m/s, away from the lidar."""
    signal_to_noise: Floats
    """A plain ratio: the file's intensity less one."""
    attenuated_backscatter: Floats
    """In 1/(m sr), as the instrument corrects it, which can be for a collimated beam whatever the focus."""


def read_halo(path: Path) -> HaloRays:
    """Every ray that the file holds. The header's count of rays is unreliable, and is not used."""
    lines = read_text(path, MAX_FILE_BYTES).split("\n")
    end = next((n for n, line in enumerate(lines) if line.lstrip().startswith("****")), None)
    if end is None:
        raise FormatError(path, "not a Halo file: no line of asterisks ends a header")
    header = _Header(path, lines[:end])
    gates = header.positive("Number of gates")
    rows = [n for n in range(end + 1, len(lines)) if lines[n].strip()]
    if gates % 1 or gates < 2 or not rows or len(rows) % (gates + 1):
        cause = f"{len(rows)} lines of data are no whole number of rays of {gates:g} gates"
        raise FormatError(path, f"{cause}; the file may be cut short")
    places = np.reshape(rows, (-1, int(gates) + 1))
    hours, azimuth, elevation = _numbers(path, lines, places[:, 0].tolist(), 3).T
    cells = _numbers(path, lines, places[:, 1:].ravel().tolist(), 4).reshape(len(places), -1, 4)
    gate, velocity, intensity, backscatter = np.moveaxis(cells, -1, 0)
    _require(path, places[:, 1:], gate == np.arange(gates), "the gates are out of sequence")
    _require(path, places[:, 0], (hours >= 0) & (hours < 48), "the time is not an hour of the day")
    last = lines[rows[-1]].split()
    if len(last) < len(lines[places[0, 1]].split()) or not re.search(r"[Ee][-+]?\d|^-?[0.]+$", last[3]):
        raise FormatError(path, f"line {rows[-1] + 1} is cut short")
    focus_m = header.positive("Focus range", zero_too=True)
    return HaloRays(
        system_id=header.text("System ID"),
        scan_type=header.text("Scan type"),
        focus_m=focus_m if 0 < focus_m < _COLLIMATED_M else np.inf,
        range_m=header.range_m(int(gates)),
        time_s=_times(header.start_s(), hours),
        azimuth_deg=azimuth,
        elevation_deg=elevation,
        velocity=velocity,
        signal_to_noise=intensity - 1,
        attenuated_backscatter=backscatter,
    )


class _Header:
    def __init__(self, path: Path, lines: list[str]) -> None:
        self._path = path
        self._lines = lines
        pairs = (line.partition(":") for line in lines)
        self._values = {" ".join(key.lower().split()): value.strip() for key, _, value in pairs}

    def text(self, key: str) -> str:
        if key.lower() not in self._values:
            raise FormatError(self._path, f"the header has no {key!r}")
        return self._values[key.lower()]

    def positive(self, key: str, zero_too: bool = False) -> float:
        text = self.text(key)
        if not re.fullmatch(r"[0-9]{1,12}(\.[0-9]*)?", text) or not (float(text) or zero_too):
            raise FormatError(self._path, f"{key} is {text[:40]!r}, not a positive number")
        return float(text)

    def start_s(self) -> float:
        text = self.text("Start time")
        try:
            return (
                datetime.strptime(text.partition(".")[0], "%Y%m%d %H:%M:%S").replace(tzinfo=UTC).timestamp()
            )
        except ValueError:
            raise FormatError(self._path, f"Start time is {text[:40]!r}, not YYYYMMDD hh:mm:ss") from None

    def range_m(self, gates: int) -> Floats:
        """Overlapping gates lie one sample apart, which the header's own formula for the range shows."""
        length_m = self.positive("Range gate length (m)")
        formula = "".join(self._lines).replace(" ", "").lower()
        overlapping = re.search(r"gatelength/2\+\(?rangegate[x*]([0-9]+(\.[0-9]+)?)", formula)
        return length_m / 2 + np.arange(gates) * (float(overlapping[1]) if overlapping else length_m)


def _numbers(path: Path, lines: list[str], rows: list[int], count: int) -> Floats:
    """The first `count` numbers of these lines."""
    values = np.empty((len(rows), count))
    for index, row in enumerate(rows):
        try:
            cells = lines[row].split()
            values[index] = [float(cells[column]) for column in range(count)]
        except (ValueError, IndexError):
            raise FormatError(path, f"line {row + 1}: {lines[row][:60]!r} is not {count} numbers") from None
    return np.where(np.isfinite(values), values, np.nan)


def _require(path: Path, rows: np.ndarray, sound: np.ndarray, cause: str) -> None:
    if not sound.all():
        raise FormatError(path, f"line {rows[~sound][0] + 1}: {cause}")


def _times(start_s: float, hours: Floats) -> Floats:
    """Decimal hours start again at midnight, and the first ray may lie just before the header's time."""
    of_day = np.unwrap(np.append(start_s % _DAY_S, hours * 3600), period=_DAY_S)
    return np.asarray(start_s + of_day[1:] - of_day[0])
