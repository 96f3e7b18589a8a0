"""Keeps the iodine cell at temperature, and its body warmer than its cold finger."""

from hsrl_daemon.control.settings import Control
from hsrl_daemon.control.supervisor import Context, DeviceSupervisor
from hsrl_drivers.cell import BODY_MARGIN_K, Cell, Zone, ZoneStatus

_SAME_SETPOINT_K = 0.02


class CellSupervisor(DeviceSupervisor):
    busy_poll_s = DeviceSupervisor.poll_s

    def __init__(self, cell: Cell, context: Context, control: Control) -> None:
        super().__init__("cell", cell, context)
        self.not_ready_limit_s = control.warm_up_limit_s
        self._cell = cell
        self._settings = cell.settings
        self._readings = {
            f"cell_{zone}_{quantity}": None
            for zone in ("body", "finger")
            for quantity in ("temperature_c", "heater_percent")
        }

    async def confirm(self, began: float, ended: float, real_limit_s: float) -> bool:
        """The cell changes slowly, so the last reading serves until the next is due."""
        recently = ended - self.poll_s if self.ready else ended
        return await super().confirm(began, max(began, recently), real_limit_s)

    async def _prepare(self) -> None:
        await self._cell.prepare()

    async def _read_and_correct(self) -> str:
        settings = self._settings
        body, finger = await self._read("body"), await self._read("finger")
        faults = (body.fault and f"body: {body.fault}", finger.fault and f"finger: {finger.fault}")
        self._report_fault("; ".join(filter(None, faults)))
        await self._regulate("body", body, settings.body_c)
        margin_k = BODY_MARGIN_K / 2 if finger.heating else BODY_MARGIN_K
        if body.temperature_c is not None and body.temperature_c >= settings.finger_c + margin_k:
            await self._regulate("finger", finger, settings.finger_c)
        elif finger.heating:
            await self._cell.heat("finger", None)
        departure = _departure("body", body, settings.body_c, settings.body_tolerance_k)
        departure = departure or _departure("finger", finger, settings.finger_c, settings.finger_tolerance_k)
        if not departure:
            self.not_ready_limit_s = 0  # once it has been warm, any departure is news
        return departure

    async def _read(self, zone: Zone) -> ZoneStatus:
        status = await self._cell.status(zone)
        self._readings[f"cell_{zone}_temperature_c"] = status.temperature_c
        self._readings[f"cell_{zone}_heater_percent"] = status.heater_percent
        return status

    async def _regulate(self, zone: Zone, status: ZoneStatus, celsius: float) -> None:
        if status.fault or status.temperature_c is None:
            return
        if status.heating:
            needed = abs(status.setpoint_c - celsius) > _SAME_SETPOINT_K
        else:  # a heater that its limit switched off stays off until it has cooled
            needed = status.temperature_c <= celsius + _SAME_SETPOINT_K
        if needed:
            await self._cell.heat(zone, celsius)


def _departure(zone: Zone, status: ZoneStatus, celsius: float, tolerance_k: float) -> str:
    if status.temperature_c is None:
        return f"a reading of the cell's {zone}"
    return (
        f"the cell's {zone} to reach {celsius:g} C"
        if abs(status.temperature_c - celsius) > tolerance_k
        else ""
    )
