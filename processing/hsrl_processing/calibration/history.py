"""The calibrations of a station, one JSON file each. Files are added, never changed."""

import json
import os
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import AwareDatetime, BaseModel, ConfigDict, ValidationError

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.atomic import write_atomically
from hsrl_processing.formats.raw_archive import write_raw
from hsrl_processing.profile import Profile

FORMAT_VERSION = 1

Procedure = Literal["iodine_scan", "dark", "depolarization", "rayleigh", "telecover", "off_line"]

_NAME = re.compile(r"(\d{6,})_(\d{8}T\d{6}Z)_([a-z_]+?)(_refused)?\.json")


class NewerFormatError(FormatError):
    """A later version of the software wrote the file."""


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    format_version: int = FORMAT_VERSION
    software_version: str
    procedure: Procedure
    time: AwareDatetime
    """When it was finished, in whole seconds. If accepted, it is in force from then on."""
    measured: AwareDatetime | None = None
    """When it was finished, if a person has put it in force from another `time`."""
    accepted: bool
    message: str
    site_file: dict[str, float | str | None]
    """What the site file said of the keys that this calibration replaces."""
    pmt_voltages_v: dict[str, float] = {}
    """Of each dataset, while it was measured."""
    values: dict[str, float] = {}
    uncertainties: dict[str, float] = {}
    curves: dict[str, list[float | None]] = {}


class Entry(NamedTuple):
    """What a file's name says. Entries sort by time."""

    time: datetime
    number: int
    procedure: str
    accepted: bool
    path: Path

    @property
    def profiles_path(self) -> Path:
        """Of the raw data of a dark or an off-line measurement."""
        return self.path.with_suffix(".h5")

    def read(self) -> Record:
        return read_record(self.path)


def read_record(path: Path) -> Record:
    try:
        content = json.loads(path.read_bytes())
        version = content.get("format_version") if isinstance(content, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            cause = f"calibration format {version} is newer than this software's {FORMAT_VERSION}; upgrade"
            raise NewerFormatError(path, cause)
        return Record.model_validate(content)
    except ValidationError as error:
        mistake = error.errors()[0]
        cause = f"{'.'.join(map(str, mistake['loc']))}: {mistake['msg']}"
        raise FormatError(path, f"not a calibration record: {cause}") from None
    except (OSError, ValueError) as error:
        raise FormatError(path, f"not a calibration record: {error}") from None


class CalibrationHistory:
    def __init__(self, data_directory: Path) -> None:
        self.folder = data_directory / "calibration"
        self._known: dict[str, Entry | None] = {}

    def entries(self) -> list[Entry]:
        """As the folder is now, oldest first."""
        names = os.listdir(self.folder) if self.folder.is_dir() else []  # noqa: PTH208
        known = {name: self._known.get(name) or self._entry(name) for name in names}
        self._known = known
        return sorted(entry for entry in known.values() if entry)

    def add(self, record: Record, profiles: Sequence[Profile] = ()) -> Path:
        """The JSON file comes last, so a record is never without its profiles."""
        number = max((entry.number for entry in self.entries()), default=0) + 1
        outcome = "" if record.accepted else "_refused"
        stem = f"{number:06}_{record.time.astimezone(UTC):%Y%m%dT%H%M%SZ}_{record.procedure}{outcome}"
        if profiles:
            write_raw(self.folder / f"{stem}.h5", profiles)
        write_atomically(path := self.folder / f"{stem}.json", record.model_dump_json(indent=1).encode())
        return path

    def _entry(self, name: str) -> Entry | None:
        if not (match := _NAME.fullmatch(name)):
            return None
        try:
            return Entry(
                datetime.fromisoformat(match[2]), int(match[1]), match[3], not match[4], self.folder / name
            )
        except ValueError:
            return None
