"""`Stations` under its released name in this package."""

from hsrl_processing.calibration.stations import Stations

__all__ = ["Stations"]
