"""Keeps the PMT voltages up or down. The digitizer's link belongs to the acquisition loop."""

from collections.abc import Mapping
from contextlib import suppress

from hsrl_daemon.control.supervisor import Context, DeviceSupervisor
from hsrl_drivers.device import DeviceError
from hsrl_drivers.digitizer import Digitizer

_SAME_VOLTAGE_V = 5.0
_LOW_V = 20.0


def are_low(voltages: Mapping[str, float]) -> bool:
    return all(abs(volts) <= _LOW_V for volts in voltages.values())


def _same(voltages: Mapping[str, float], others: Mapping[str, float] | None) -> bool:
    if others is None or voltages.keys() != others.keys():
        return False
    return all(abs(volts - others[name]) <= _SAME_VOLTAGE_V for name, volts in voltages.items())


class PmtSupervisor(DeviceSupervisor):
    longest_retry_s = 4.0

    def __init__(self, digitizer: Digitizer, context: Context) -> None:
        super().__init__("pmt", None, context)
        self._digitizer = digitizer
        self._raised: bool | None = None
        self._working: dict[str, float] | None = None

    def want(self, *, raised: bool | None) -> None:
        """None leaves the voltages as they are."""
        if raised is not self._raised:
            self._raised = raised
            self._change_course("the PMT voltages")

    def forget_working_voltages(self) -> None:
        """After a trial, whose voltages must not pass for the working ones."""
        self._working = None

    async def _read_and_correct(self) -> str:
        wanted = self._raised
        there = wanted is None or await (self._unless_overruled(self._raise()) if wanted else self._lower())
        return "" if there and wanted is self._raised else "the PMT voltages"

    async def _raise(self) -> bool:
        """The working voltages are those that a ramp leaves unchanged. Only the driver knows their values."""
        before = await self._digitizer.voltages()
        if _same(before, self._working):
            return True
        self.good.cut()
        self._context.changes.announce()
        await self._digitizer.raise_voltages()
        after = await self._digitizer.voltages()
        self._working = after if _same(before, after) else None
        return self._working is not None

    async def _lower(self) -> bool:
        with suppress(DeviceError):  # one module that cannot be read must not keep the others up
            if are_low(await self._digitizer.voltages()):
                return True
        await self._digitizer.lower_voltages()
        return are_low(await self._digitizer.voltages())
