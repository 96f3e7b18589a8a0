"""Holds: conditions that keep the shutter closed while they last. Unlike a fault, none of them latches."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from hsrl_daemon.control.inputs import OutsideInput
from hsrl_daemon.control.settings import DIGITIZER, HOURS, SUN, Control, period
from hsrl_daemon.control.sun import Direction, separation_deg, sun_direction
from hsrl_daemon.events import Events
from hsrl_daemon.timekeeper import EARLIEST
from hsrl_drivers.clock import Clock
from hsrl_processing.settings.instrument import Site

_LATE_FRAMES, _LATE_REAL_S = 3, 10.0
"""A connected digitizer always gets this long, for stations with long frames and for sped-up clocks."""

_STEADY_LINK_S = 10.0
"""A digitizer that refuses its set-up drops the link sooner than this."""

_TRY_AGAIN_S = 1800.0
"""Between tries with a digitizer that answers and gives no profiles. Only the laser can test its trigger."""


@dataclass(frozen=True)
class Hold:
    reason: str
    may_be_brief: bool = False
    """The lamp fires on behind the closed shutter for a while, so that the laser stays warm."""


class DigitizerWatch:
    """Holds the laser when it fires for nothing, and lets it go when the digitizer is back."""

    def __init__(self, clock: Clock, limit_s: float, frame_s: float) -> None:
        self._clock = clock
        self._limit_s = limit_s
        self._connected_limit_s = max(limit_s, _LATE_FRAMES * frame_s + _LATE_REAL_S * clock.speed)
        self._acquiring = False
        self._connected_since: float | None = None
        self._waiting_since = clock.monotonic()
        self._held_until: float | None = None
        self._tried_in_vain = False

    def link(self, *, connected: bool) -> None:
        """The watch begins with the first call."""
        self._acquiring = True
        if not connected:
            self._connected_since = None
        elif self._connected_since is None:
            self._connected_since = self._clock.monotonic()

    def profile_arrived(self) -> None:
        self._waiting_since = self._clock.monotonic()
        self._tried_in_vain = False

    def try_again(self) -> None:
        """An operator may have mended the trigger."""
        if self._held_until is not None:
            self._held_until = self._clock.monotonic()

    def hold(self, *, emitting: bool) -> Hold | None:
        now, connected = self._clock.monotonic(), self._connected_since
        if self._held_until is not None:
            if now >= self._held_until and connected is not None and now - connected >= _STEADY_LINK_S:
                self._held_until, self._waiting_since, self._tried_in_vain = None, now, True
        elif not (emitting and self._acquiring):
            self._waiting_since = now
        elif now - self._waiting_since > (self._limit_s if connected is None else self._connected_limit_s):
            self._held_until = now + self._tried_in_vain * _TRY_AGAIN_S
        return None if self._held_until is None else Hold(f"no profile came for over {self._limit_s:g} s")


class Holds:
    def __init__(self, settings: Control, site: Site, clock: Clock, events: Events, frame_s: float) -> None:
        self.inputs = {name: OutsideInput(each, clock) for name, each in settings.inputs.items()}
        self.digitizer = DigitizerWatch(clock, settings.digitizer_wait_s, frame_s)
        self._settings = settings
        self._site = site
        self._clock = clock
        self._events = events
        self._periods = [period(text) for text in settings.operating_hours]
        self._silent: list[str] = []

    def in_force(self, ordered: Mapping[str, str], *, emitting: bool) -> dict[str, Hold]:
        """By name. `ordered` has the reason of each hold that only a command releases."""
        holds = {name: Hold(reason, may_be_brief=True) for name, reason in ordered.items()}
        for name, each in self.inputs.items():
            if reason := each.reason:
                holds.setdefault(name, Hold(reason, may_be_brief=True))
        holds |= {name: Hold(reason) for name, reason in self._by_the_clock()}
        if hold := self.digitizer.hold(emitting=emitting):
            holds[DIGITIZER] = hold
        self._alarm_on_silence()
        return holds

    def _by_the_clock(self) -> Iterator[tuple[str, str]]:
        settings, site, now = self._settings, self._site, self._clock.now()
        unset = "the computer's clock is not set" if now < EARLIEST else ""
        if self._periods:
            local = now.astimezone(ZoneInfo(settings.timezone)).time()
            if unset or not any(each.includes(local) for each in self._periods):
                hours = f"{', '.join(settings.operating_hours)} {settings.timezone}"
                yield HOURS, unset or f"the operating hours are {hours}"
        if (limit_deg := settings.sun_avoidance_deg) is not None:
            sun = sun_direction(now, site.latitude, site.longitude)
            azimuth_deg = sun.azimuth_deg if settings.beam_azimuth_deg is None else settings.beam_azimuth_deg
            if unset or separation_deg(sun, Direction(site.zenith_deg or 0.0, azimuth_deg)) < limit_deg:
                yield SUN, unset or f"it is within {limit_deg:g} degrees of the beam"

    def _alarm_on_silence(self) -> None:
        """Rain passes by itself, but a sensor that has failed needs a person."""
        silent = [name for name, each in self.inputs.items() if each.silent]
        if silent != self._silent:
            self._silent = silent
            self._events.clear("input_silent")
            if silent:
                causes = "; ".join(f"{name}: {self.inputs[name].reason}" for name in silent)
                self._events.alarm("input_silent", f"the beam is held by {causes}")
