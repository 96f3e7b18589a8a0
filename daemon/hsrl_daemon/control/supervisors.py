"""The supervisors of whichever devices a station has."""

from hsrl_daemon.control.cell import CellSupervisor
from hsrl_daemon.control.emission import EmissionWatch
from hsrl_daemon.control.laser import LaserSupervisor
from hsrl_daemon.control.lock import FrequencyLock, SignalSupervisor
from hsrl_daemon.control.pmts import PmtSupervisor
from hsrl_daemon.control.seeder import SeederSupervisor
from hsrl_daemon.control.settings import Control
from hsrl_daemon.control.supervisor import Context, DeviceSupervisor
from hsrl_daemon.devices import Devices
from hsrl_drivers.digitizer import Adjustable
from hsrl_processing.profile import Condition


class Supervisors:
    def __init__(self, devices: Devices, settings: Control, context: Context, watch: EmissionWatch) -> None:
        self.context = context
        self.adjustable = devices.digitizer if isinstance(devices.digitizer, Adjustable) else None
        self.pmts = PmtSupervisor(devices.digitizer, context) if devices.digitizer else None
        self.laser = LaserSupervisor(devices.laser, context, settings, watch) if devices.laser else None
        self.cell = CellSupervisor(devices.cell, context, settings) if devices.cell else None
        locks = devices.lock_signal is not None
        self.seeder = (
            SeederSupervisor(devices.seeder, context, settings, locks=locks) if devices.seeder else None
        )
        self.lock: FrequencyLock | None = None
        self.signal: SignalSupervisor | None = None
        if devices.lock_signal and self.seeder:
            self.signal = self.lock = FrequencyLock(devices.lock_signal, self.seeder, context, settings)
        elif devices.lock_signal:
            self.signal = SignalSupervisor(devices.lock_signal, context, settings)

    @property
    def linked(self) -> list[DeviceSupervisor]:
        """Those that own their device's link."""
        return present(self.laser, self.seeder, self.cell, self.signal)

    @property
    def every(self) -> list[DeviceSupervisor]:
        return present(self.pmts, *self.linked)

    @property
    def lock_monitor(self) -> SignalSupervisor | None:
        return self.signal if self.signal and self.signal.detects_lock else None

    @property
    def profile_checks(self) -> list[tuple[DeviceSupervisor, Condition]]:
        """The devices that must confirm each profile, and the flag that it gets if one does not."""
        flags = (
            (self.pmts, Condition.NOT_MEASURING),
            (self.laser, Condition.NOT_MEASURING),
            (self.cell, Condition.CELL_OFF_TEMPERATURE),
            (self.lock_monitor or self.seeder, Condition.UNLOCKED),
        )
        return [(supervisor, flag) for supervisor, flag in flags if supervisor]


def present(*supervisors: DeviceSupervisor | None) -> list[DeviceSupervisor]:
    return [supervisor for supervisor in supervisors if supervisor]
