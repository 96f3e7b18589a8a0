"""Sweeps the seeder's temperature until the reference cell shows line 1109."""

import math
from collections import deque
from collections.abc import Awaitable, Callable

import numpy as np

from hsrl_daemon.control.fingerprint import ABOVE_GHZ, BELOW_GHZ, Match, find_line
from hsrl_daemon.control.seeder import SeederSupervisor
from hsrl_daemon.logbook import Sweep
from hsrl_drivers.clock import Clock
from hsrl_drivers.link import together

_STEP_GHZ, _STEP_S = 0.45, 0.45
_REACH_GHZ = 25.0
_SPARE_GHZ = 1.5
_LOOK_EVERY, _LOOK_BACK = 5, 70
_WIDEST_STEPS, _TURNS_PER_STEP = 2.2, 5
_STALL_PERIODS = 1.3


async def search(
    seeder: SeederSupervisor, ratio: Callable[[], Awaitable[float]], clock: Clock, seen: list[Sweep]
) -> Match | None:
    """Where a mode hop is likeliest to have left the line first, then everywhere inside the limits.

    The match's frequency is the seeder's tuning coefficient times its temperature. The readings of each sweep
    are added to `seen`.
    """
    settings = seeder.settings
    home = seeder.home_c * settings.tuning_ghz_per_k
    highest = settings.min_temperature_c * settings.tuning_ghz_per_k
    lowest = settings.max_temperature_c * settings.tuning_ghz_per_k
    sweeps = (
        (home + ABOVE_GHZ + 2 * _SPARE_GHZ, home - _REACH_GHZ - BELOW_GHZ - _SPARE_GHZ),
        (home - BELOW_GHZ - _SPARE_GHZ, home + _REACH_GHZ + ABOVE_GHZ + _SPARE_GHZ),
        (highest, lowest),
        (lowest, highest),  # a laser's modes differ with the direction of tuning
    )
    await seeder.dither(raised=False)
    for sweep in sweeps:
        start, stop = np.clip(sweep, lowest, highest).tolist()
        seen.append(Sweep(temperature_c=[], ratio=[]))
        if match := await _sweep(seeder, ratio, clock, start, stop, seen[-1]):
            return match
    return None


async def _sweep(
    seeder: SeederSupervisor,
    ratio: Callable[[], Awaitable[float]],
    clock: Clock,
    start: float,
    stop: float,
    seen: Sweep,
) -> Match | None:
    """One step for each reading, against the measured temperature, which lags behind its setpoint.

    When the host stalls, the temperature runs on unseen. Then the sweep goes back to where it last looked.
    """
    ghz_per_k, step = seeder.settings.tuning_ghz_per_k, math.copysign(_STEP_GHZ, stop - start)
    await seeder.settle(start / ghz_per_k, within_ghz=_SPARE_GHZ)
    samples: deque[tuple[float, float]] = deque(maxlen=_LOOK_BACK)
    setpoint, asked = start, clock.monotonic()
    for turn in range(_TURNS_PER_STEP * math.ceil((stop - start) / step + 1)):
        setpoint = min(setpoint + step, stop) if step > 0 else max(setpoint + step, stop)
        await seeder.tune(setpoint / ghz_per_k)
        await clock.sleep(max(asked + _STEP_S - clock.monotonic(), 0))
        period_s, asked = clock.monotonic() - asked, clock.monotonic()
        celsius, reading = await together(seeder.temperature_c(), ratio())
        frequency = celsius * ghz_per_k
        if samples and (frequency - samples[-1][0]) / step > _WIDEST_STEPS:
            setpoint = samples[-1][0]
            await seeder.settle(setpoint / ghz_per_k, within_ghz=_STEP_GHZ / 2)
        elif clock.monotonic() - asked > _STALL_PERIODS * period_s and abs(setpoint - frequency) > _STEP_GHZ:
            setpoint -= step  # the two readings may be of different frequencies
        else:
            samples.append((frequency, reading))
            seen.temperature_c.append(celsius)
            seen.ratio.append(reading)
            arrived = abs(frequency - stop) < _SPARE_GHZ
            if (arrived or turn % _LOOK_EVERY == 0) and (match := find_line(*np.array(samples).T)):
                return match
            if arrived:
                break
    return None
