"""The `.hpl` text files of Halo Photonics Doppler lidars."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.skipped import skip_parts, warn
from hsrl_processing.formats.text import HEAD_BYTES, decode, open_input, text_lines

MAX_FILE_BYTES = 256 * 2**20
"""Twice an hour of rays every second, with 1000 gates each."""

_MAX_GATES = 100_000
"""Gates that overlap at every sample come to a tenth of this."""
_MAX_HEADER_LINES = 100
"""A header has 17."""
_HEADER_BYTES = 512
"""Enough for the first four lines, in any encoding."""
_COLLIMATED_M = 65535
"""The focus range that stands for infinity."""
_FARTHEST_GATE_M = 30_000.0
"""Twice the range from which an echo returns before the next pulse, at the usual 10 kHz."""
_DAY_S = 86400
_FILL_VALUE = -999.0
"""At and below this, a number is missing."""
_RAY_NUMBERS, _GATE_NUMBERS = 3, 4
"""Those that every firmware writes: hour, azimuth, elevation; and gate, velocity, intensity, backscatter."""


@dataclass(frozen=True, eq=False)
class HaloRays:
    """Arrays are by ray, or by ray and gate."""

    system_id: str
    scan_type: str
    focus_m: float
    """Infinite for a collimated beam."""
    gate_length_m: float
    """More than the step of `range_m` if the gates overlap."""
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


class _Line(NamedTuple):
    number: int
    text: str


class _Setup(NamedTuple):
    """What rays must share to be read as one series."""

    system_id: str
    focus_m: float
    gates: int
    gate_length_m: float
    gate_spacing_m: float


class _Ray(NamedTuple):
    time_s: float
    azimuth_deg: float
    elevation_deg: float
    gates: Floats
    """By gate: velocity, intensity and backscatter."""


def is_halo(path: Path) -> bool:
    """Whether the file starts as a file of rays does, whatever its name."""
    with suppress(FormatError), open_input(path, max_bytes=2**63) as file:
        head = (decode(file.read(_HEADER_BYTES)) or "").lower()
        return "number of gates" in head and "range gate length" in head
    return False


def read_halo(path: Path) -> HaloRays:
    """Every whole ray of the file. The header's count of rays is unreliable, and is not used.

    Files that were joined end to end are read as one. Rays that are cut or garbled are reported and skipped.
    """
    rays: list[_Ray] = []
    faults: list[str] = []
    with open_input(path, MAX_FILE_BYTES) as file:
        head = file.read(HEAD_BYTES)
        file.seek(0)
        # Windows' regional settings give decimal commas, and a power cut leaves zero bytes.
        texts = (
            text.replace(",", ".").replace("\0", "").strip(" \t\n\x1a") for text in text_lines(file, head)
        )
        lines = (_Line(number, text) for number, text in enumerate(texts, 1) if text)
        first = header = _Header(path, lines)
        while True:
            for block in header.ray_blocks(lines):
                try:
                    if header.setup != first.setup:
                        raise ValueError("it follows a header with another instrument, focus or gates")
                    rays.append(_read_ray(block, header, rays[-1].time_s if rays else -np.inf))
                except ValueError as fault:
                    faults.append(f"line {block[0].number}: {fault}")
            if not header.is_followed:
                break
            try:
                header = _Header(path, lines)
            except FormatError as error:
                warn(f"{path}: a later header is damaged, and what follows it is left out ({error.cause})")
                break
    if not rays:
        raise FormatError(path, f"holds no whole ray; {faults[0]}" if faults else "holds a header but no ray")
    if faults:
        skip_parts(path, len(faults), "ray", faults[0] + ", and more" * (len(faults) > 1))
    velocity, intensity, backscatter = np.moveaxis(np.array([ray.gates for ray in rays]), -1, 0)
    return HaloRays(
        system_id=first.setup.system_id,
        scan_type=first.text("Scan type"),
        focus_m=first.setup.focus_m,
        gate_length_m=first.setup.gate_length_m,
        range_m=first.setup.gate_length_m / 2 + np.arange(first.setup.gates) * first.setup.gate_spacing_m,
        time_s=np.array([ray.time_s for ray in rays]),
        azimuth_deg=np.array([ray.azimuth_deg for ray in rays]),
        elevation_deg=np.array([ray.elevation_deg for ray in rays]),
        velocity=velocity,
        signal_to_noise=intensity - 1,
        attenuated_backscatter=backscatter,
    )


class _Header:
    def __init__(self, path: Path, lines: Iterator[_Line]) -> None:
        self._path = path
        self._lines: list[str] = []
        self.is_followed = False
        """Whether `ray_blocks` ended at the header of another file."""
        while not (self._lines and self._lines[-1].startswith("****")):
            line = next(lines, None)
            if line is None or len(self._lines) > _MAX_HEADER_LINES:
                raise FormatError(path, "not a Halo file: no line of asterisks ends a header")
            self._lines.append(line.text)
        pairs = (line.partition(":") for line in self._lines)
        self._values = {" ".join(key.lower().split()): value.strip() for key, _, value in pairs}
        gates, length_m = self._positive("Number of gates"), self._positive("Range gate length (m)")
        if gates % 1 or not 2 <= gates <= _MAX_GATES:
            raise FormatError(
                path, f"Number of gates is {gates:g}, not a whole number from 2 to {_MAX_GATES}"
            )
        focus_m = self._positive("Focus range", zero_too=True)
        self.setup = _Setup(
            system_id=self.text("System ID"),
            focus_m=focus_m if 0 < focus_m < _COLLIMATED_M else np.inf,
            gates=int(gates),
            gate_length_m=length_m,
            gate_spacing_m=self._gate_spacing_m(gates, length_m),
        )
        self.start_s = self._start_s()

    def text(self, key: str) -> str:
        if key.lower() not in self._values:
            raise FormatError(self._path, f"the header has no {key!r}")
        return self._values[key.lower()]

    def ray_blocks(self, lines: Iterable[_Line]) -> Iterator[list[_Line]]:
        """The lines of each ray, up to the next header. A ray starts on the line before that of gate 0."""
        block: list[_Line] = []
        for line in lines:
            if ":" in line.text and "filename:" in line.text.lower():
                self.is_followed = True
                break
            if line.text.startswith(("0 ", "0\t")) and len(block) > 1:
                yield block[:-1]
                block = block[-1:]
            elif len(block) > self.setup.gates + 1:  # a ray without its gate 0, which must not fill memory
                yield block[: self.setup.gates + 1]
                block = block[self.setup.gates + 1 :]
            block.append(line)
        if len(block) > self.setup.gates + 1:
            yield block[:-1]
            block = block[-1:]
        if block:
            yield block

    def _positive(self, key: str, zero_too: bool = False) -> float:
        text = self.text(key)
        if not re.fullmatch(r"[0-9]{1,12}(\.[0-9]*)?", text) or not (float(text) or zero_too):
            raise FormatError(self._path, f"{key} is {text[:40]!r}, not a positive number")
        return float(text)

    def _start_s(self) -> float:
        text = self.text("Start time")
        try:
            start = datetime.strptime(text.partition(".")[0], "%Y%m%d %H:%M:%S").replace(tzinfo=UTC)
        except ValueError:
            raise FormatError(self._path, f"Start time is {text[:40]!r}, not YYYYMMDD hh:mm:ss") from None
        return start.timestamp()

    def _gate_spacing_m(self, gates: float, length_m: float) -> float:
        """Overlapping gates lie one sample apart. Some firmware prints the plain formula even for them."""
        formula = "".join("".join(self._lines).split()).lower()
        if stated := re.search(r"gatelength/2\+\(?rangegate[x*]([1-9][0-9]{0,3}(\.[0-9]+)?)", formula):
            return float(stated[1])
        if not re.search(r"(?<!non-)(?<!non)(?<!non )overlap", self.text("Scan type").lower()):
            if gates * length_m <= _FARTHEST_GATE_M:
                return length_m
            reach = f"{gates:g} gates of {length_m:g} m would reach {gates * length_m / 1000:g} km"
            warn(f"{self._path}: {reach}, so they are taken to overlap")
        return length_m / self._positive("Gate length (pts)")


def _read_ray(block: list[_Line], header: _Header, previous_s: float) -> _Ray:
    """Raises ValueError with the fault. A gate whose numbers cannot be read is missing."""
    texts, gates = [line.text for line in block[1:]], header.setup.gates
    if len(texts) < gates or _is_cut(texts[-1], texts[0]):
        raise ValueError(f"the ray is incomplete, and ends in gate {len(texts)} of {gates}")
    hours, azimuth_deg, elevation_deg = _numbers(block[0].text, _RAY_NUMBERS)
    if not 0 <= hours < 48:
        raise ValueError("the ray does not start with an hour of the day")
    try:
        cells = np.loadtxt(texts, usecols=range(_GATE_NUMBERS), comments=None)
    except ValueError:
        cells = np.array([_numbers(text, _GATE_NUMBERS) for text in texts])
    cells[~np.isfinite(cells) | (cells <= _FILL_VALUE)] = np.nan
    if len(cells) != gates or np.any(np.abs(cells[:, 0] - np.arange(gates)) > 0):
        raise ValueError("the gates are out of sequence")
    cells[~(cells[:, 2] > 0)] = np.nan  # a power over the noise's cannot be zero
    # Decimal hours start again at midnight, and the first ray may lie just before the header's time.
    near_s = max(header.start_s, previous_s) if previous_s - header.start_s < _DAY_S else header.start_s
    time_s = near_s + (hours * 3600 - near_s + _DAY_S / 2) % _DAY_S - _DAY_S / 2
    return _Ray(time_s, azimuth_deg, elevation_deg, cells[:, 1:])


def _is_cut(last: str, first: str) -> bool:
    """Whether a ray's last line lacks numbers, or the exponent, that its first line has."""
    cells, model = last.split()[:_GATE_NUMBERS], first.split()[:_GATE_NUMBERS]
    has_exponent = [re.search(r"[Ee][-+]?\d", row[-1]) for row in (cells, model)]
    is_placeholder = re.fullmatch(r"(?i)-?[0.]+|\*+|nan|-?inf|-9{3,}\.?\d*", cells[-1])
    return len(cells) < len(model) or bool(has_exponent[1] and not has_exponent[0] and not is_placeholder)


def _numbers(text: str, count: int) -> list[float]:
    """The first numbers of a line, with NaN for any that is absent or overflowed into asterisks."""
    values = [np.nan] * count
    for index, cell in enumerate(text.split()[:count]):
        with suppress(ValueError):
            values[index] = float(cell) if _FILL_VALUE < float(cell) < np.inf else np.nan
    return values
