"""Closes the shutter, stops the laser and lowers the PMT voltages: on every way out, and after a kill."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from hsrl_daemon.control.emission import EmissionWatch
from hsrl_daemon.control.pmts import are_low
from hsrl_daemon.devices import Devices, Finding
from hsrl_drivers.device import Device, DeviceError
from hsrl_drivers.digitizer import Digitizer
from hsrl_drivers.laser import Laser, LaserStatus

LIMIT_S = 25.0
"""Real seconds."""

_LAST_READING_S = 4.0
"""Real seconds by which a laser that does not answer delays its own stop."""

_ATTEMPTS = 3
_DISCHARGE_READINGS, _DISCHARGE_PAUSE_S = 10, 0.5


async def make_safe(
    devices: Devices, watch: EmissionWatch, judge: Callable[[LaserStatus], None], limit_s: float = LIMIT_S
) -> list[Finding]:
    """Each device is tried whatever the other does, connected or not. A finding is `ok` once confirmed.

    `judge` gets a last reading of the laser. Stopping erases the traces of an interlock or of a person's
    stop, and the next start would then fire.
    """

    async def read_and_stop(laser: Laser) -> Finding:
        was_read = await _last_reading(laser, judge)
        finding = await _retry("laser", laser, lambda: _stop(laser), limit_s)
        if was_read and finding.ok:
            watch.stop_confirmed()
        watch.save()
        return finding

    jobs = [read_and_stop(devices.laser)] if devices.laser else []
    if digitizer := devices.digitizer:
        jobs.append(_retry("digitizer", digitizer, lambda: _lower(digitizer), limit_s))
    return await asyncio.gather(*jobs)


async def _last_reading(laser: Laser, judge: Callable[[LaserStatus], None]) -> bool:
    with suppress(Exception):  # nothing may stand in the way of the stop
        async with asyncio.timeout(_LAST_READING_S):
            try:
                status = await laser.status()
            except Exception:
                await _failure(laser.close)
                await laser.connect()
                status = await laser.status()
        judge(status)
        return True
    return False


async def _stop(laser: Laser) -> str:
    await laser.stop()
    return "shutter closed, laser stopped"


async def _lower(digitizer: Digitizer) -> str:
    await digitizer.lower_voltages()
    for _ in range(_DISCHARGE_READINGS):
        if are_low(voltages := await digitizer.voltages()):
            return "PMT voltages lowered"
        await asyncio.sleep(_DISCHARGE_PAUSE_S)
    raise DeviceError(f"the PMTs are still at {max(voltages.values(), key=abs):g} V")


async def _retry(name: str, device: Device, act: Callable[[], Awaitable[str]], limit_s: float) -> Finding:
    """First on the link as it is, then on fresh ones. A link that was opened here is closed here."""
    cause, reconnected = f"no answer within {limit_s:g} s", False
    try:
        async with asyncio.timeout(limit_s):
            for attempt in range(_ATTEMPTS):
                unreachable = ""
                if attempt:
                    reconnected = True
                    unreachable = await _failure(device.close) or await _failure(device.connect)
                try:
                    return Finding(name, True, await act())
                except Exception as error:  # even a driver's bug must not keep us from trying again
                    cause = unreachable or str(error) or repr(error)
    except TimeoutError:
        pass
    finally:
        if reconnected:
            await _failure(device.close)
    return Finding(name, False, cause)


async def _failure(step: Callable[[], Awaitable[object]]) -> str:
    try:
        await step()
    except Exception as error:
        return str(error) or repr(error)
    return ""
