"""Which calibrations this station can run, when they are due, and keeping what they find."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from datetime import timedelta

from hsrl_daemon.calibration.attempt import Attempt, UndatedError
from hsrl_daemon.calibration.covers import cover_marker, uncover
from hsrl_daemon.calibration.dark import dark
from hsrl_daemon.calibration.depolarization import depolarization, rotator_marker, turn_back
from hsrl_daemon.calibration.iodine_scan import iodine_scan
from hsrl_daemon.calibration.off_line import off_line
from hsrl_daemon.calibration.rayleigh import rayleigh
from hsrl_daemon.calibration.telecover import telecover
from hsrl_daemon.config import SiteConfig
from hsrl_daemon.control.session import Session
from hsrl_daemon.timekeeper import EARLIEST
from hsrl_drivers.clock import Clock
from hsrl_processing.calibration.history import CalibrationHistory, Record
from hsrl_processing.calibration.procedures.findings import Findings, obstacle
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.errors import ConfigError, FormatError, HsrlError
from hsrl_processing.profile import Profile

_PROCEDURES: dict[str, Callable[[Attempt], Awaitable[str]]] = {
    "iodine_scan": iodine_scan,
    "dark": dark,
    "depolarization": depolarization,
    "rayleigh": rayleigh,
    "telecover": telecover,
    "off_line": off_line,
}
_GAINS = {"iodine_scan": "molecular", "rayleigh": "molecular", "depolarization": "perpendicular"}
"""The channel whose gain each procedure finds."""
_SAME_VOLTAGE_V = 2.0
_ROTATOR_CHECK, _COVER_CHECK = "rotator_check", "cover_check"
_RETRY_SHARE = 0.25
"""Of its interval, after which a scheduled procedure that failed is tried again."""


class Calibrator:
    def __init__(self, config: SiteConfig, stations: Stations, clock: Clock) -> None:
        self._config = config
        self._stations = stations
        self._clock = clock
        self._history = CalibrationHistory(config.require_storage().directory)
        self._tried: dict[str, float] = {}
        self._judged: tuple[dict[str, float], str] | None = None
        self._intervals = {
            procedure: timedelta(hours=hours)
            for procedure in _PROCEDURES
            if (hours := getattr(config.schedule, f"{procedure}_every_h", None))
        }
        for procedure in self._intervals:
            by_hand = procedure == "dark" and not config.laser
            if cause := "without a [laser] it needs the operator" if by_hand else self._obstacle(procedure):
                raise ConfigError(f"schedule.{procedure}_every_h: {cause}")

    def check(self, procedure: str) -> None:
        if procedure not in _PROCEDURES:
            raise HsrlError(f"unknown calibration {procedure!r}; expected one of {', '.join(_PROCEDURES)}")
        if cause := self._obstacle(procedure):
            raise HsrlError(f"{procedure} cannot run here: {cause}")

    def due(self) -> str | None:
        """By the history, so that a restart neither repeats a calibration nor puts it off."""
        if cover_marker(self._config).exists():
            return _COVER_CHECK
        if self._config.channels.perpendicular and rotator_marker(self._config).exists():
            return _ROTATOR_CHECK
        now = self._clock.now()
        if not self._intervals or now < EARLIEST:
            return None
        past = [entry for entry in self._history.entries() if entry.time <= now]
        for procedure, interval in self._intervals.items():
            retry = interval * _RETRY_SHARE
            tried = self._tried.get(procedure)
            if tried is not None and self._clock.monotonic() - tried < retry.total_seconds():
                continue
            own = (entry for entry in past if entry.procedure == procedure)
            if all(now - entry.time >= (interval if entry.accepted else retry) for entry in own):
                return procedure
        return None

    def outdated(self, profile: Profile) -> str:
        """A PMT's gain goes with about the seventh power of its voltage. The history is read on a change."""
        voltages = {trace.id: trace.pmt_voltage_v for trace in profile.traces}
        if not self._judged or self._judged[0] != voltages:
            try:
                self._judged = voltages, self._measured_at_other_voltages(voltages)
            except (FormatError, OSError):  # processing meets the same file, and says so
                return ""
        return self._judged[1]

    async def run(self, procedure: str, session: Session) -> str:
        try:
            findings = await asyncio.to_thread(
                Findings, procedure, self._config, self._stations, self._clock.now()
            )
            attempt = Attempt(self._config, session, findings)
            if procedure == _COVER_CHECK:
                await uncover(attempt)
                return "the telescopes are uncovered"
            if procedure == _ROTATOR_CHECK:
                await turn_back(attempt)
                return "the plane of polarization is at 0 degrees"
            return await self._run(procedure, attempt)
        except OSError as error:
            raise HsrlError(f"nothing could be stored, so the calibration in force stays: {error}") from None
        finally:
            self._tried[procedure] = self._clock.monotonic()
            self._judged = None

    def _measured_at_other_voltages(self, voltages: Mapping[str, float]) -> str:
        latest: dict[str, Record] = {}
        for entry in self._stations.in_force(self._clock.now()):
            if gain := _GAINS.get(entry.procedure):
                latest[gain] = entry.read()
        channels = self._config.channels
        for gain, record in latest.items():
            for channel in filter(None, (channels.parallel, getattr(channels, gain))):
                then, now = record.pmt_voltages_v.get(channel.dataset), voltages.get(channel.dataset)
                if then and now and abs(now - then) > _SAME_VOLTAGE_V:
                    return (
                        f"the {gain} gain was measured with the PMT of {channel.dataset} at {then:g} V, "
                        f"and it is now at {now:g} V; repeat {record.procedure}"
                    )
        return ""

    async def _run(self, procedure: str, attempt: Attempt) -> str:
        try:
            message = await _PROCEDURES[procedure](attempt)
        except UndatedError:
            raise
        except HsrlError as error:
            refused = attempt.findings.record(self._clock.now(), str(error), accepted=False)
            path = await asyncio.to_thread(self._history.add, refused)
            raise HsrlError(attempt.findings.refusal(error, path)) from None
        record = attempt.findings.record(self._clock.now(), message, accepted=True)
        await asyncio.to_thread(self._history.add, record, attempt.findings.profiles)
        return message

    def _obstacle(self, procedure: str) -> str | None:
        if procedure in ("iodine_scan", "off_line") and not self._config.seeder:
            return "without a [seeder] the laser cannot be tuned; record files, and use `hsrl calibrate`"
        return obstacle(procedure, self._config)
