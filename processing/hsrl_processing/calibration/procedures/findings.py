"""What one run of a calibration procedure starts from, and what it has found so far."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.calibration.estimate import Estimate
from hsrl_processing.calibration.history import Record
from hsrl_processing.calibration.stations import Stations, site_file_values
from hsrl_processing.errors import RetrievalError
from hsrl_processing.formats.hdf5 import software_version
from hsrl_processing.preprocessing import prepare_calibration
from hsrl_processing.profile import Profile
from hsrl_processing.settings import StationSettings
from hsrl_processing.signals import Signals

_WORST_PRECISION = 0.01
"""A gain that is 1 % off makes the backscatter of thin aerosol wrong by several percent."""


class Findings:
    """A procedure notes its values and curves before it judges them, so that a refused one can be plotted."""

    def __init__(self, procedure: str, settings: StationSettings, stations: Stations, time: datetime) -> None:
        self.procedure, self.settings = procedure, settings
        self.station = stations.at(time)
        """With the calibration in force."""
        self.as_configured = stations.as_configured(time)
        scans = (entry.read() for entry in stations.in_force(time) if entry.procedure == "iodine_scan")
        self.scanned_gain = next((scan.values["molecular_gain"] for scan in scans), None)
        """The molecular gain by the iodine scan that is in force, if there is one."""
        self.pmt_voltages_v: dict[str, float] = {}
        self.values: dict[str, float] = {}
        self.uncertainties: dict[str, float] = {}
        self.curves: dict[str, list[float | None]] = {}
        self.profiles: Sequence[Profile] = ()
        """To be kept with the result."""

    def signals(self, profiles: Sequence[Profile]) -> Signals:
        """Corrected, but not divided by any gain, so that no result depends on the one before it."""
        settings = self.station.settings
        calibration = settings.calibration.model_copy(
            update={"molecular_gain": 1.0, "perpendicular_gain": 1.0}
        )
        station = replace(self.station, settings=settings.model_copy(update={"calibration": calibration}))
        return prepare_calibration(profiles, station)

    def note_voltages(self, profile: Profile) -> None:
        self.pmt_voltages_v = {trace.id: trace.pmt_voltage_v for trace in profile.traces}

    def note(self, **estimates: Estimate) -> None:
        for name, estimate in estimates.items():
            if not math.isfinite(estimate.value + estimate.uncertainty):
                raise RetrievalError(f"the data do not give {name}")
            self.values[name], self.uncertainties[name] = estimate.value, estimate.uncertainty

    def draw(self, **curves: Floats) -> None:
        for name, curve in curves.items():
            self.curves[name] = [float(f"{y:.7g}") if np.isfinite(y) else None for y in curve]

    def require_plausible(self, name: str, found: Estimate, in_force: float | None, key: str) -> None:
        """`key` is the gain's in `[calibration]`. With nothing in force, any precise value is accepted."""
        if not found.uncertainty <= _WORST_PRECISION * found.value:
            raise RetrievalError(
                f"the {name} is {found.value:.4g} +/- {found.uncertainty:.2g}, and is needed to"
                f" {_WORST_PRECISION:.0%}; repeat the measurement with more signal"
            )
        limit = self.settings.schedule.max_change
        if not in_force or abs(change := found.value / in_force - 1) <= limit:
            return
        remedy = "if the instrument was changed, raise schedule.max_change and repeat"
        if getattr(self.station.settings.calibration, key) == getattr(self.settings.calibration, key):
            remedy = (
                f"if calibration.{key} is a guess or out of date, remove it from the site file and repeat"
            )
        raise RetrievalError(
            f"the {name} is {found.value:.4g}, which is {change:+.0%} from the {in_force:.4g} in force and"
            f" beyond schedule.max_change ({limit:.0%}); {remedy}"
        )

    def record(
        self, time: datetime, message: str, *, accepted: bool, valid_from: datetime | None = None
    ) -> Record:
        """`time` is the end of the measurement."""
        return Record.model_validate(
            {
                "software_version": software_version(),
                "procedure": self.procedure,
                "time": (valid_from or time).replace(microsecond=0),
                "measured": time.replace(microsecond=0) if valid_from else None,
                "accepted": accepted,
                "message": message,
                "site_file": site_file_values(self.settings.calibration, self.procedure),
                "pmt_voltages_v": self.pmt_voltages_v,
                "values": self.values,
                "uncertainties": self.uncertainties,
                "curves": self.curves,
            }
        )

    def refusal(self, cause: Exception, path: Path) -> str:
        """The message for a refused result that was kept at `path`."""
        picture = f". To see its curves: hsrl plot {path} --output refused.png" if self.curves else ""
        return f"{cause}; the calibration in force is unchanged{picture}"


def obstacle(procedure: str, settings: StationSettings) -> str | None:
    """Why the station's site file rules this procedure out, if it does."""
    if procedure == "depolarization" and not settings.channels.perpendicular:
        return "there is no perpendicular channel; add channels.perpendicular"
    if procedure == "rayleigh" and settings.calibration.clear_air_range_m:
        return "calibration.clear_air_range_m already calibrates every block that way"
    return None
