"""Alignment mode: short profiles, and detector settings on trial, all kept out of science blocks.

It commands the digitizer only. The laser and the shutter stay with the state machine, so whatever keeps the
beam off does so in this mode too.
"""

import asyncio
import math
from collections.abc import Callable, Mapping

from hsrl_daemon.control.pmts import PmtSupervisor
from hsrl_daemon.control.supervisor import Context
from hsrl_drivers.device import DeviceError
from hsrl_drivers.digitizer import Adjustable, Digitizer
from hsrl_processing.errors import HsrlError

_PROFILE_S = 1.0
"""Short enough to follow a hand on a mirror."""
_LIMIT_S = 3600.0
"""The mode ends this long after its last command, so that a forgotten one costs no night of data."""
_RETRY_S = 5.0
_RAMP_REAL_S = 10.0
"""How long a reply waits for a voltage ramp. A slower ramp goes on after the reply."""


class Alignment:
    def __init__(
        self,
        digitizer: Digitizer | None,
        pmts: PmtSupervisor | None,
        context: Context,
        firing: Callable[[], bool],
    ) -> None:
        """`firing` tells whether the instrument is in a state in which the PMT voltages are raised."""
        self._digitizer, self._pmts, self._firing = digitizer, pmts, firing
        self._clock, self._events = context.clock, context.events
        self._ends_at: float | None = None
        self._restored_at = -math.inf
        """Infinite from the start of the mode until the site file's settings are back."""
        self._change: asyncio.Task[None] | None = None
        self._tried: dict[str, str] = {}
        self._woken = asyncio.Event()

    @property
    def active(self) -> bool:
        return self._ends_at is not None

    @property
    def busy(self) -> bool:
        """Also after the mode, until the site file's settings are back."""
        return self._restored_at == math.inf

    def spoilt(self, began: float) -> bool:
        """Whether a frame that began then may have been taken with other than the site file's settings."""
        return began <= self._restored_at

    def start(self) -> str:
        """If the mode is on already, its time limit begins anew."""
        digitizer = self._adjustable()
        self._refuse_while_restoring()
        digitizer.set_frame_seconds(_PROFILE_S)
        self._ends_at, self._restored_at = self._clock.monotonic() + _LIMIT_S, math.inf
        tried = ", ".join(f"{setting} {value}" for setting, value in self._tried.items())
        self._warn("profiles are kept out of science blocks" + (f"; trying {tried}" if tried else ""))
        self._woken.set()
        return f"aligning, for up to {_LIMIT_S / 60:g} min; `hsrl command measure` ends it"

    async def adjust(self, arguments: Mapping[str, object]) -> str:
        """Try one PMT voltage or discriminator level. Unless the value is refused, the mode starts."""
        digitizer = self._adjustable()
        dataset, key, value = _parse(arguments)
        self._refuse_while_restoring()
        if self._change and not self._change.done():
            raise HsrlError("the last voltage has not been reached yet")
        if key == "voltage_v":
            work, what, text = digitizer.set_voltage(dataset, value), "PMT voltage", f"{value:g} V"
        else:
            work, what, text = digitizer.set_discriminator(dataset, int(value)), "discriminator", f"{value:g}"
        self._change = change = asyncio.create_task(work)
        await asyncio.sleep(0)  # a driver checks its limits first, and a refused value must change nothing
        if change.cancelled() or not self._firing():
            change.cancel()
            raise HsrlError("the instrument has stopped meanwhile")
        if change.done() and change.exception():
            raise HsrlError(str(change.exception()))
        self._tried[f"{dataset} {what}"] = text
        self.start()
        change.add_done_callback(self._report_failure)
        await asyncio.wait([change], timeout=_RAMP_REAL_S)
        if not self.active:
            raise HsrlError("the alignment mode has ended meanwhile")
        if change.done() and change.exception():
            raise HsrlError(str(change.exception()))
        outcome = "is" if change.done() else "is on its way to"
        return (
            f"the {what} of {dataset} {outcome} {text} until the alignment ends; the site file is unchanged"
        )

    def end(self) -> None:
        """`run` puts the site file's settings back."""
        self._ends_at = None
        if self._change:
            self._change.cancel()
        self._woken.set()

    async def run(self) -> None:
        try:
            while True:
                await self._woken.wait()
                self._woken.clear()
                if self._ends_at is not None and self._clock.monotonic() >= self._ends_at:
                    self._events.note(
                        "command", "align", f"ended after {_LIMIT_S / 60:g} min without a command"
                    )
                    self.end()
                if self.busy and not self.active:
                    await self._restore()
                if self.busy:
                    await self._clock.sleep(_RETRY_S if not self.active else _PROFILE_S)
                    self._woken.set()
        finally:
            if self._change:
                self._change.cancel()
                await asyncio.gather(self._change, return_exceptions=True)

    async def _restore(self) -> None:
        digitizer = self._adjustable()
        digitizer.set_frame_seconds(None)
        try:
            if self._digitizer and not self._firing():
                # A PMT that was tried at 0 V passes for lowered, and must not be ramped back up now.
                await self._digitizer.lower_voltages()
            await digitizer.restore_settings()
        except DeviceError as error:
            self._warn(f"the site file's settings are not back yet, so no profile counts: {error}")
        else:
            if self._pmts:
                self._pmts.forget_working_voltages()
            self._restored_at, self._tried = self._clock.monotonic(), {}
            self._events.clear("aligning")

    def _warn(self, message: str) -> None:
        """A warning lasts as long as the mode, because the station makes no products meanwhile."""
        known = self._events.alarms.get("aligning")
        self._events.alarm("aligning", message, "warning", again=not known or known.message != message)

    def _report_failure(self, change: asyncio.Task[None]) -> None:
        if not change.cancelled() and (error := change.exception()):
            self._events.note("command", "adjust", f"failed: {error}")

    def _adjustable(self) -> Adjustable:
        if not isinstance(self._digitizer, Adjustable):
            raise HsrlError("this digitizer cannot be adjusted from here; use the software that records")
        return self._digitizer

    def _refuse_while_restoring(self) -> None:
        if self.busy and not self.active:
            raise HsrlError("the last alignment is still ending; try again in a few seconds")


def _parse(arguments: Mapping[str, object]) -> tuple[str, str, float]:
    """The dataset, the name of the setting, and its value."""
    dataset, keys = arguments.get("dataset"), sorted(arguments.keys() - {"dataset"})
    if not isinstance(dataset, str) or keys not in (["voltage_v"], ["discriminator"]):
        raise HsrlError("adjust takes a dataset, such as BT0, and either a voltage or a discriminator level")
    try:
        value = float(str(arguments[keys[0]]))
    except ValueError:
        value = math.nan
    if not value.is_integer():
        raise HsrlError(f"{keys[0]}: expected a whole number, not {arguments[keys[0]]}")
    return dataset, keys[0], value
