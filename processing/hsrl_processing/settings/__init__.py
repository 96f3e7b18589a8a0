"""The sections of the site file that decide what the numbers are."""

from typing import Self

from pydantic import model_validator

from hsrl_processing.settings.base import Section
from hsrl_processing.settings.instrument import Atmosphere, Calibration, Channels, Optics, Site
from hsrl_processing.settings.processing import Processing
from hsrl_processing.settings.schedule import Schedule
from hsrl_processing.settings.storage import Storage


class ScienceSettings(Section):
    site: Site
    channels: Channels
    calibration: Calibration = Calibration()
    optics: Optics | None = None
    atmosphere: Atmosphere = Atmosphere()
    processing: Processing = Processing()

    @model_validator(mode="after")
    def _overlap_method_has_its_input(self) -> Self:
        if self.processing.overlap_method == "dual_fov" and self.channels.wide_fov is None:
            raise ValueError("processing.overlap_method 'dual_fov' needs channels.wide_fov")
        if self.processing.overlap_method == "file" and self.calibration.overlap is None:
            raise ValueError("processing.overlap_method 'file' needs calibration.overlap")
        return self

    @model_validator(mode="after")
    def _clear_air_is_within_reach(self) -> Self:
        clear_air, reach = self.calibration.clear_air_range_m, self.processing.max_range_m
        if clear_air and reach and clear_air[0] >= reach:
            raise ValueError("calibration.clear_air_range_m lies beyond processing.max_range_m")
        return self


class StationSettings(ScienceSettings):
    """The science sections, the data folder that holds the station's calibrations, and how they are made."""

    storage: Storage | None = None
    schedule: Schedule = Schedule()

    @property
    def science(self) -> ScienceSettings:
        """The sections that products record."""
        return ScienceSettings(**{name: getattr(self, name) for name in ScienceSettings.model_fields})
