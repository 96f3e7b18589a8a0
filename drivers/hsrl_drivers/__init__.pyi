from .cell import Cell, CellSettings, ZoneStatus
from .clock import Clock
from .device import Device, DeviceError, DeviceSettings
from .digitizer import Adjustable, Digitizer, Frame, Readout, Rehearsable
from .laser import Laser, LaserStatus
from .lock_signal import LockSignal
from .seeder import Seeder, SeederSettings, SeederStatus

__all__ = [
    "Adjustable",
    "Cell",
    "CellSettings",
    "Clock",
    "Device",
    "DeviceError",
    "DeviceSettings",
    "Digitizer",
    "Frame",
    "Laser",
    "LaserStatus",
    "LockSignal",
    "Readout",
    "Rehearsable",
    "Seeder",
    "SeederSettings",
    "SeederStatus",
    "ZoneStatus",
]
