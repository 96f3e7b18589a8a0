"""The lock signal from two Thorlabs PM100 power meters, one on either side of the reference cell."""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Self, TypeVar

from pydantic import Field, model_validator

from hsrl_drivers.clock import Clock
from hsrl_drivers.device import DeviceError, DeviceSettings
from hsrl_drivers.link import Timeout, together
from hsrl_drivers.scpi import OVER_RANGE, RefusedError, Scpi, VisaLibrary

T = TypeVar("T")

_TRIAL_SAMPLES = 30
"""A tenth of a second on the slowest meter known."""
_RANGE_STEP, _HIGHEST_RANGE_W = 10, 100.0
_DARKEST_RATIO = 1e-4


class Pm100Settings(DeviceSettings):
    incident_resource: str = Field(min_length=1, description="VISA name of the meter before the cell.")
    transmitted_resource: str = Field(min_length=1, description="VISA name of the meter behind the cell.")
    visa_library: VisaLibrary = "@py"
    min_power_w: float = Field(1e-5, gt=0, description="Less than this before the cell is no light.")
    range_w: float = Field(
        0.01, gt=0, description="The fixed range, which must hold the pulses' peaks. An overflow raises it."
    )
    reading_s: float = Field(
        0.3, gt=0, description="How long a reading lasts: whole pulses, and at most a third of `confirm_s`."
    )
    averages: int = Field(1000, ge=1, le=10000, description="The most samples that a reading may have.")
    timeout_s: Timeout = 5.0

    @model_validator(mode="after")
    def _two_meters(self) -> Self:
        if self.incident_resource == self.transmitted_resource:
            raise ValueError("incident_resource and transmitted_resource must name two meters")
        return self


class _Meter:
    def __init__(self, resource: str, settings: Pm100Settings, clock: Clock) -> None:
        self.scpi = Scpi(
            "PM100",
            resource,
            clock,
            identity=r"THORLABS,\s*PM10\d",
            library=settings.visa_library,
            timeout_s=settings.timeout_s,
        )
        self._settings = settings
        self._clock = clock
        self._range_w = settings.range_w

    async def prepare(self) -> None:
        """For pulsed light, Thorlabs' manual asks for a fixed range and the low bandwidth."""
        await self.scpi.ask("SENS:CORR:WAV 532", "SENS:POW:UNIT W", "SENS:POW:RANG:AUTO 0")
        if not await self._set_range(self._settings.range_w):
            await self.scpi.ask("SENS:POW:RANG:UPP MAX")
        with suppress(DeviceError):  # only photodiode heads have the filter; a dead link shows next
            await self.scpi.ask("INP:PDI:FILT:LPAS:STAT 1")
        await self._set_averages()

    async def power_w(self) -> float:
        """Infinite if it was out of range. The next reading then has a higher range."""
        [power] = await self.scpi.ask("MEAS:POW?")
        if abs(power) < OVER_RANGE:
            return power
        if self._range_w > _HIGHEST_RANGE_W or not await self._set_range(_RANGE_STEP * self._range_w):
            raise self.scpi.link.error("the power is out of range")
        return math.inf

    async def _set_range(self, watts: float) -> bool:
        self._range_w = watts
        try:
            await self.scpi.ask(f"SENS:POW:RANG:UPP {watts:.3g}")
        except RefusedError:
            return False
        return True

    async def _set_averages(self) -> None:
        """Accounts of a sample's length run from 0.33 to 3 ms, so it is measured.

        The first estimate includes the time on the link. The second, from a longer reading, corrects that.
        """
        most = self._settings.averages
        samples = min(_TRIAL_SAMPLES, most)
        for _ in range(2):
            await self.scpi.ask(f"SENS:AVER {samples}")
            seconds = min(await self._time_a_reading(), await self._time_a_reading())
            samples = (
                min(max(int(samples * self._settings.reading_s / seconds), 1), most) if seconds else most
            )
        await self.scpi.ask(f"SENS:AVER {samples}")

    async def _time_a_reading(self) -> float:
        began = self._clock.monotonic()
        await self.scpi.ask("MEAS:POW?")
        return self._clock.monotonic() - began


class Pm100Pair:
    Settings = Pm100Settings

    def __init__(self, settings: Pm100Settings, clock: Clock) -> None:
        self._settings = settings
        resources = settings.incident_resource, settings.transmitted_resource
        self._meters = [_Meter(resource, settings, clock) for resource in resources]

    async def connect(self) -> str:
        return " and ".join(await self._both(lambda meter: meter.scpi.connect()))

    async def close(self) -> None:
        await self._both(lambda meter: meter.scpi.link.close())

    async def prepare(self) -> None:
        await self._both(_Meter.prepare)

    async def ratio(self) -> float | None:
        incident = transmitted = math.inf
        while math.inf in (incident, transmitted):
            incident, transmitted = await self._both(_Meter.power_w)
        if incident < self._settings.min_power_w:
            return None
        return max(transmitted / incident, _DARKEST_RATIO)

    async def _both(self, job: Callable[[_Meter], Awaitable[T]]) -> list[T]:
        """At the same moment, so that both meters see the same pulses."""
        return await together(*map(job, self._meters))
