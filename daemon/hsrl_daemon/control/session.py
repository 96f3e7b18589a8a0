"""What a calibration procedure may do with the instrument while it has it."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

from hsrl_daemon.control.orders import StoredOrders
from hsrl_daemon.control.settings import OPERATOR, Control
from hsrl_daemon.control.supervisors import Supervisors
from hsrl_drivers.device import DeviceError
from hsrl_processing.errors import HsrlError
from hsrl_processing.profile import Condition, Profile

_SETTLED_GHZ = 0.01
_WAIT_LIMIT_S, _WAIT_LIMIT_REAL_S = 300.0, 20.0


class Calibrations(Protocol):
    def check(self, procedure: str) -> None:
        """Raise HsrlError if there is no such procedure, or if this station cannot run it."""

    def due(self) -> str | None:
        """The procedure that the schedule asks for now. One that has been tried is no longer due."""

    def outdated(self, profile: Profile) -> str:
        """Why the calibration in force does not fit a profile of the measurement; empty if it does."""

    async def run(self, procedure: str, session: "Session") -> str:
        """Store the result and describe it, or raise HsrlError. May be cancelled at any point."""


class Session:
    """It begins locked and emitting. The lock goes on until the laser is detuned or its shutter closed.

    However the procedure ends, the instrument finds its own way back to measuring.
    """

    def __init__(self, supervisors: Supervisors, settings: Control, orders: StoredOrders) -> None:
        self.shutter_open = True
        """As the procedure wants it. A hold closes it all the same."""
        self._orders = orders
        self._supervisors = supervisors
        self._context = supervisors.context
        self._settings = settings
        self._detuned_at: float | None = None
        self._since = self._context.clock.now()
        self._collected: list[Profile] | None = None
        self._tracking = asyncio.create_task(self._track())

    async def detune(self, offset_ghz: float) -> None:
        """Move the laser this far from the lock point, by the seeder's nominal tuning, and let it settle."""
        if not (seeder := self._supervisors.seeder):
            raise HsrlError("the laser cannot be tuned: the site file has no [seeder]")
        # The lock point lies midway between the dither's two currents, and we stay on the lower.
        half_dither_ghz = seeder.dither_ghz / 2 if self._supervisors.lock else 0.0
        celsius = seeder.shifted(seeder.home_c, offset_ghz + half_dither_ghz)
        if celsius != seeder.clamp(celsius):
            raise HsrlError(f"{offset_ghz:+g} GHz needs the seeder at {celsius:.3f} C, outside its limits")
        await self.release_lock()
        self._detuned_at = self._context.clock.monotonic()
        await seeder.dither(raised=False)
        await seeder.settle(celsius, _SETTLED_GHZ)

    async def find_lock_point(self) -> float | None:
        """By how many GHz the laser has moved by itself since the lock let go; None without a lock."""
        if not ((seeder := self._supervisors.seeder) and (lock := self._supervisors.lock)):
            return None
        before_c = seeder.home_c
        if not await lock.capture():
            raise HsrlError("the line is no longer where the lock left it, as after a mode hop")
        return (before_c - seeder.home_c) * seeder.settings.tuning_ghz_per_k

    async def shutter(self, *, open: bool) -> None:
        """With the shutter closed the lamp still triggers the recorders."""
        if not (laser := self._supervisors.laser):
            raise HsrlError("the shutter cannot be moved: the site file has no [laser]")
        if not open:
            await self.release_lock()
        self.shutter_open = open
        self._context.review()
        await self._wait(lambda: laser.ready, self._wait_limit_s, "the shutter did not move")

    async def profiles(self, count: int) -> list[Profile]:
        """The next ones that began after this call, with the laser and the PMTs as they should be."""
        self._since = self._context.clock.now()
        self._collected = collected = list[Profile]()
        try:
            while (have := len(collected)) < count:
                await self._wait(lambda: len(collected) > have, self._wait_limit_s, "no usable profiles came")
        finally:
            self._collected = None
        if (seeder := self._supervisors.seeder) and self._detuned_at is not None:
            now = self._context.clock.monotonic()
            if not await seeder.confirm(self._detuned_at, now, self._settings.confirm_s):
                raise HsrlError("the seeder failed while it was detuned, so its frequency is not known")
        return collected[:count]

    async def operator(self, request: str) -> None:
        """Close the shutter, ask for manual work, and wait until the operator says that it is done.

        The request is a stored hold. The shutter stays closed until the operator answers, even if this
        wait times out or the service restarts.
        """
        laser, lock = self._supervisors.laser, self._supervisors.lock
        was_tracking = not self._tracking.done()
        await self.release_lock()
        self._orders.hold(OPERATOR, request)
        self._context.review()
        if laser:
            await self._wait(lambda: laser.shutter_closed, self._wait_limit_s, "the shutter did not close")
        self._context.events.note(
            "calibration", "operator", f"{request} (then: hsrl command calibrate continue)"
        )
        await self._wait(
            lambda: OPERATOR not in self._orders.now.holds,
            self._settings.operator_wait_s,
            "the operator did not continue",
        )
        if laser:
            await self._wait(lambda: laser.ready, self._wait_limit_s, "the laser did not start again")
        if lock and was_tracking:
            with suppress(DeviceError):  # without the lock, the profiles say so
                if await lock.capture():
                    self._tracking = asyncio.create_task(self._track())

    def offer(self, profile: Profile) -> None:
        usable = profile.start >= self._since and Condition.NOT_MEASURING not in profile.condition
        if usable and self._collected is not None:
            self._collected.append(profile)
            self._context.changes.announce()

    @contextmanager
    def widest_range(self, dataset: str) -> Iterator[None]:
        """Record this dataset with the widest input range, if the digitizer can change it."""
        digitizer = self._supervisors.adjustable
        if digitizer:
            digitizer.set_widest_range(dataset, widest=True)
        try:
            yield
        finally:
            if digitizer:
                digitizer.set_widest_range(dataset, widest=False)

    async def release_lock(self) -> None:
        self._tracking.cancel()
        await asyncio.wait([self._tracking])

    @property
    def _wait_limit_s(self) -> float:
        return max(_WAIT_LIMIT_S, _WAIT_LIMIT_REAL_S * self._context.clock.speed)

    async def _track(self) -> None:
        """If the lock is lost, the profiles say so."""
        if lock := self._supervisors.lock:
            with suppress(DeviceError):
                await lock.track()

    async def _wait(self, predicate: Callable[[], bool], limit_s: float, failure: str) -> None:
        clock = self._context.clock
        deadline = clock.monotonic() + limit_s
        await self._context.changes.until(lambda: predicate() or clock.monotonic() > deadline)
        if not predicate():
            raise HsrlError(f"{failure} within {limit_s:.0f} s")
