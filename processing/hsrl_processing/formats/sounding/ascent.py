"""One profile of a radiosonde or a weather model, from its file to a sounding for the site."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.notes import warn_once
from hsrl_processing.formats.sounding.levels import Levels, Place, checked
from hsrl_processing.formats.sounding.siting import fitted_to_site
from hsrl_processing.physics.atmosphere import geometric_altitude
from hsrl_processing.station import Sounding


@dataclass(frozen=True, eq=False)
class Ascent:
    """Its levels are parsed only on demand, because a file may hold decades of ascents."""

    path: Path
    time: datetime | None
    parse: Callable[[], Levels]

    def levels(self, site: Place | None = None) -> Levels:
        """Rising levels in m, hPa and K. Heights count from sea level or, without a site, as in the file."""
        try:
            return fitted_to_site(checked(self.parse()), site)
        except ValueError as error:
            which = f"the ascent of {self.time:%Y-%m-%d %H:%M} UTC: " if self.time else ""
            raise FormatError(self.path, f"{which}{error}") from None

    def sounding(self, site: Place) -> Sounding:
        """With geometric heights above sea level. What was changed or is in doubt is logged."""
        levels = self.levels(site)
        for note in levels.notes:
            warn_once(self.path, note)
        altitude = geometric_altitude(levels.altitude_m) if levels.geopotential else levels.altitude_m
        source = self.path.name + (f" (heights raised by {levels.raised_m:g} m)" if levels.raised_m else "")
        return Sounding(altitude, 100 * levels.pressure_hpa, levels.temperature_k, source, self.time)
