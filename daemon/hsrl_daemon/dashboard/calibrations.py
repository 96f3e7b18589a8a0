"""The calibration history and the last line search, as the page reads them from the data folder."""

from pathlib import Path
from typing import Any

from hsrl_daemon.logbook import FOLDER, LINE_SEARCH_FILE, LineSearch
from hsrl_processing.calibration.history import CalibrationHistory, Entry
from hsrl_processing.errors import FormatError

_MOST_RECORDS = 2000
"""Years of daily calibrations."""


class CalibrationRecords:
    """The methods read the disk. A record never changes, so its summary is read only once."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._history = CalibrationHistory(directory)
        self._summaries: dict[Entry, dict[str, Any]] = {}

    def summaries(self) -> list[dict[str, Any]]:
        """Oldest first, and without their curves."""
        entries = self._history.entries()[-_MOST_RECORDS:]
        self._summaries = {entry: self._summaries.get(entry) or _summary(entry) for entry in entries}
        return list(self._summaries.values())

    def curves(self, number: int) -> dict[str, list[float | None]] | None:
        entry = next((entry for entry in self._history.entries() if entry.number == number), None)
        return entry.read().curves if entry else None

    def line_search(self) -> dict[str, Any] | None:
        try:
            search = LineSearch.model_validate_json(
                (self._directory / FOLDER / LINE_SEARCH_FILE).read_bytes()
            )
        except (OSError, ValueError):
            return None
        return search.model_dump() | {"time": round(1000 * search.time.timestamp())}


def _summary(entry: Entry) -> dict[str, Any]:
    named = {"number": entry.number, "time": 1000 * entry.time.timestamp(), "procedure": entry.procedure}
    try:
        return named | entry.read().model_dump(include={"accepted", "message", "values", "uncertainties"})
    except FormatError as error:
        return named | {"accepted": False, "message": str(error), "values": {}, "uncertainties": {}}
