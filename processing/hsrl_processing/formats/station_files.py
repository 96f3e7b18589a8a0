"""Loads the files that a site file names."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TypeVar, cast

from hsrl_processing.errors import ConfigError, FormatError
from hsrl_processing.formats.calibration_tables import (
    read_afterpulse,
    read_differential_overlap,
    read_iodine_scan,
    read_overlap,
)
from hsrl_processing.formats.dark import read_dark
from hsrl_processing.formats.measurement import read_measurement
from hsrl_processing.formats.sounding import Place, SoundingCatalogue
from hsrl_processing.settings import ScienceSettings
from hsrl_processing.settings.instrument import ChannelName
from hsrl_processing.station import Station

_Content = TypeVar("_Content")


class StationFiles:
    """Reads and checks every file at once, so that a mistake stops the start and not the night."""

    def __init__(self, settings: ScienceSettings) -> None:
        self._mistakes: list[str] = []
        calibration, zero_bin = settings.calibration, settings.channels.parallel.zero_bin
        afterpulse = {
            name: self._load(
                f"channels.{name}.afterpulse",
                channel.afterpulse,
                partial(read_afterpulse, channel=cast(ChannelName, name), zero_bin=channel.zero_bin),
            )
            for name, channel in settings.channels
            if channel is not None
        }
        self._station = Station(
            settings,
            iodine_scan=self._load("calibration.iodine_scan", calibration.iodine_scan, read_iodine_scan),
            overlap=self._load(
                "calibration.overlap", calibration.overlap, partial(read_overlap, zero_bin=zero_bin)
            ),
            differential_overlap=self._load(
                "calibration.differential_overlap",
                calibration.differential_overlap,
                partial(read_differential_overlap, zero_bin=zero_bin),
            ),
            afterpulse={name: table for name, table in afterpulse.items() if table},
            dark=self._load("calibration.dark", calibration.dark, read_dark) or (),
            off_line=self._load("calibration.off_line", calibration.off_line, read_measurement) or (),
        )
        site = Place(settings.site.latitude, settings.site.longitude, settings.site.altitude_m)
        self._soundings = self._load(
            "atmosphere.sounding", settings.atmosphere.sounding, partial(SoundingCatalogue, site=site)
        )
        if self._mistakes:
            raise ConfigError("\n  ".join(self._mistakes))

    @property
    def latest(self) -> Station:
        """With the sounding that was asked for last, if any."""
        return self._station

    def at(self, time: datetime) -> Station:
        """The station with the sounding nearest to `time`: the same object for as long as that is."""
        sounding = self._soundings.nearest(time) if self._soundings else None
        if sounding is not self._station.sounding:
            self._station = replace(self._station, sounding=sounding)
        return self._station

    def _load(self, key: str, path: Path | None, read: Callable[[Path], _Content]) -> _Content | None:
        try:
            return None if path is None else read(path)
        except (FormatError, OSError) as error:
            self._mistakes.append(f"{key}: {error}")
            return None
