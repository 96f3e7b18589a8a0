"""The station at any moment: its site file, under the calibrations that were in force then."""

import logging
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from hsrl_processing.calibration.history import CalibrationHistory, Entry, NewerFormatError, Record
from hsrl_processing.calibration.sky.differential_overlap import off_line_calibration
from hsrl_processing.errors import ConfigError, FormatError
from hsrl_processing.formats.raw_archive import read_raw
from hsrl_processing.formats.station_files import StationFiles
from hsrl_processing.settings import StationSettings
from hsrl_processing.settings.instrument import Calibration
from hsrl_processing.station import IodineScan, Station

log = logging.getLogger("hsrl")

_FILTER_KEYS = ("molecular_gain", "iodine_scan", "molecular_transmittance", "aerosol_transmittance")
_KEYS = {
    "iodine_scan": _FILTER_KEYS,
    "rayleigh": _FILTER_KEYS,
    "depolarization": ("perpendicular_gain",),
    "dark": ("dark",),
    "off_line": ("off_line", "differential_overlap"),
}
"""The keys of `[calibration]` that each procedure's result replaces or rests on. The telecover test
puts nothing in force."""


def site_file_values(calibration: Calibration, procedure: str) -> dict[str, float | str | None]:
    """A file counts by its name alone, so that a station's folder can be moved."""
    values = {key: getattr(calibration, key) for key in _KEYS.get(procedure, ())}
    return {key: value.name if isinstance(value, Path) else value for key, value in values.items()}


class Stations:
    """The `Station` at any time, under the calibration and with the sounding then in force.

    The latest accepted result of each procedure is in force while the site file says what it said when that
    result was measured. So an edit to the site file always takes effect.
    """

    def __init__(self, config: StationSettings, on_damage: Callable[[str], None] = log.warning) -> None:
        """`on_damage` is told of each damaged record once, in the thread that meets it."""
        self._on_damage = on_damage
        self._calibration = config.calibration
        self._files = StationFiles(config.science)
        self._history = CalibrationHistory(config.storage.directory) if config.storage else None
        self._applies: dict[Entry, bool] = {}
        self._last: tuple[Station, list[Entry], Station] | None = None
        for entry in self._history.entries()[-1:] if self._history else ():
            self._is_applicable(entry)  # a newer format stops the start
        if self._files.latest.off_line:
            off_line_calibration(self._files.latest)  # and so do off-line files that are of no use

    def at(self, time: datetime) -> Station:
        """The same object for as long as nothing changes. Calibrations made since the last call count."""
        base, entries = self.as_configured(time), self.in_force(time)
        last = self._last
        if last and last[0] is base and last[1] == entries:
            return last[2]
        station = base
        for entry in entries:
            try:
                station = _overlaid(station, entry, entry.read())
            except FormatError as error:
                self._pass_over(entry, error)
                return self.at(time)
        self._last = base, entries, station
        return station

    def as_configured(self, time: datetime) -> Station:
        """By the site file alone."""
        return self._files.at(time)

    def in_force(self, time: datetime) -> list[Entry]:
        """At most one for each procedure, oldest first."""
        latest: dict[str, Entry] = {}
        for entry in reversed(self._history.entries() if self._history else []):
            wanted = entry.accepted and entry.time <= time and entry.procedure not in latest
            if wanted and entry.procedure in _KEYS and self._is_applicable(entry):
                latest[entry.procedure] = entry
        return sorted(latest.values())

    def _is_applicable(self, entry: Entry) -> bool:
        if entry not in self._applies:
            try:
                record = entry.read()
                self._applies[entry] = record.site_file == site_file_values(
                    self._calibration, record.procedure
                )
            except FormatError as error:
                self._pass_over(entry, error)
        return self._applies[entry]

    def _pass_over(self, entry: Entry, error: FormatError) -> None:
        if isinstance(error, NewerFormatError):
            raise error
        self._on_damage(f"{error}; the calibration before it stays in force")
        self._applies[entry] = False


def _overlaid(station: Station, entry: Entry, record: Record) -> Station:
    keys: dict[str, Any]
    if record.procedure == "dark":
        station = replace(station, dark=tuple(read_raw(entry.profiles_path)))
        keys = {"dark": Path(entry.profiles_path.name)}
    elif record.procedure == "off_line":
        station = replace(station, off_line=tuple(read_raw(entry.profiles_path)), differential_overlap=None)
        try:  # the site file's channels may have changed since
            off_line_calibration(station)
        except ConfigError as error:
            raise FormatError(entry.profiles_path, str(error)) from None
        keys = {"off_line": Path(entry.profiles_path.name)}
    else:
        gain = "perpendicular_gain" if record.procedure == "depolarization" else "molecular_gain"
        if not record.values.get(gain, 0.0) > 0:
            raise FormatError(entry.path, f"expected a positive {gain}")
        keys = {gain: record.values[gain]}
    if record.procedure == "rayleigh" and "molecular_transmittance" in record.values:
        if station.iodine_scan:
            return station  # the fit was made without knowing the filter, which a scan has measured since
        keys["molecular_transmittance"] = record.values["molecular_transmittance"]
    if record.procedure == "iodine_scan":
        station = replace(station, iodine_scan=_scan(entry, record))
        keys["iodine_scan"] = Path(entry.path.name)
    calibration = station.settings.calibration
    keys["dates"] = calibration.dates | dict.fromkeys(keys, f"{record.time:%Y-%m-%dT%H:%M:%SZ}")
    if record.procedure == "iodine_scan":
        keys |= dict.fromkeys(("molecular_transmittance", "aerosol_transmittance"))
    if record.procedure == "off_line":
        keys["differential_overlap"] = None
    settings = station.settings.model_copy(update={"calibration": calibration.model_copy(update=keys)})
    return replace(station, settings=settings)


def _scan(entry: Entry, record: Record) -> IodineScan:
    ghz, transmission = (
        np.array(record.curves.get(name, []), float) for name in ("frequency_ghz", "transmission")
    )
    if not (ghz.size == transmission.size > 1 and (np.diff(ghz) > 0).all() and (transmission >= 0).all()):
        raise FormatError(entry.path, "expected a transmission for each of the rising frequency_ghz")
    return IodineScan(ghz * 1e9, transmission)
