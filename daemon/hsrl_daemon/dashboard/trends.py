"""A day of housekeeping, as the lowest, mean and highest value in each few minutes, and the latest events."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from hsrl_daemon.events import Flat
from hsrl_daemon.logbook import SUMMARY_S, EventEntry, HousekeepingEntry, LogbookEntry, Spread, add_readings

MAX_EVENTS = 100

_STEP_MS = 1000 * SUMMARY_S
_STEPS = 86_400_000 // _STEP_MS
_EVENT_TEXTS = ("kind", "name", "severity", "message")


@dataclass(frozen=True)
class Trend:
    label: str
    unit: str
    decimals: int
    device: str | None
    """Whose `<device>_state` in the status speaks for this value."""
    factor: float = 1.0


TRENDS = {
    "lock_error_mhz": Trend("Lock error", "MHz", 1, "lock_signal"),
    "cell_finger_temperature_c": Trend("Iodine cell finger", "°C", 2, "cell"),
    "cell_body_temperature_c": Trend("Iodine cell body", "°C", 2, "cell"),
    "seeder_temperature_c": Trend("Seed laser", "°C", 3, "seeder"),
    "laser_coolant_temperature_c": Trend("Laser coolant", "°C", 1, "laser"),
    "laser_lamp_shots": Trend("Flashlamp", "million shots", 2, "laser", 1e-6),
    "duty_cycle": Trend("Shots recorded", "%", 1, "digitizer", 100),
    "disk_free_bytes": Trend("Disk free", "GB", 1, None, 1e-9),
    "molecular_gain": Trend("Molecular gain", "", 3, None),
    "filter_leakage": Trend("Filter leakage", "%", 2, None, 100),
    "cross_talk": Trend("Cross-talk", "%", 2, None, 100),
    "molecular_delay": Trend("Molecular delay", "bins", 2, None),
    "perpendicular_delay": Trend("Perpendicular delay", "bins", 2, None),
    "wide_fov_delay": Trend("Wide channel delay", "bins", 2, None),
    # A channel is recorded in one of the two units, and the page shows only the trends that have values.
    **{
        f"{channel}_{quantity}_{unit.lower()}": Trend(f"{channel.capitalize()} {label}", unit, 3, None)
        for quantity, label in (("level", "signal, 2 to 3 km"), ("background", "background"))
        for channel in ("parallel", "molecular")
        for unit in ("mV", "MHz")
    },
}


class Trends:
    def __init__(self) -> None:
        self._steps: dict[int, dict[str, Spread]] = {}

    def add(self, time_ms: int, housekeeping: Flat) -> None:
        add_readings(self._step(time_ms), {name: housekeeping.get(name) for name in TRENDS})

    def restore(self, entry: HousekeepingEntry) -> None:
        """The same readings may have come over the broker, so the mean of more of them counts."""
        step = self._step(_milliseconds(entry.time))
        for name in TRENDS.keys() & entry.values.keys():
            both = [entry.values[name], step.get(name, entry.values[name])]
            step[name] = max(both, key=lambda spread: spread.readings)._replace(
                lowest=min(spread.lowest for spread in both), highest=max(spread.highest for spread in both)
            )

    def entries(self) -> Iterator[HousekeepingEntry]:
        for index, step in self._steps.items():
            yield HousekeepingEntry(time=_time(index * _STEP_MS), values=step)

    def as_json(self) -> dict[str, Any]:
        """Each series is a list of [time in ms, lowest, mean, highest]."""
        series: dict[str, list[list[float]]] = {name: [] for name in TRENDS}
        for index, step in sorted(self._steps.items()):
            for name, spread in step.items():
                trend = TRENDS[name]
                values = (round(value * trend.factor, trend.decimals + 1) for value in spread[:3])
                series[name].append([index * _STEP_MS + _STEP_MS // 2, *values])
        return {"step_ms": _STEP_MS, "series": series}

    def _step(self, time_ms: int) -> dict[str, Spread]:
        """A new step displaces the one furthest from it in time, which also copes with a clock set back."""
        index = time_ms // _STEP_MS
        if index not in self._steps and len(self._steps) >= _STEPS:
            del self._steps[max(self._steps, key=lambda other: abs(other - index))]
        return self._steps.setdefault(index, {})


class RecentEvents:
    """Newest first, and each only once, though the broker and the logbook both bring it."""

    def __init__(self, most: int = MAX_EVENTS) -> None:
        self._most = most
        self._events: list[dict[str, Any]] = []

    def add(self, time_ms: int, event: Flat) -> None:
        """One that has just happened, whatever the station's clock says."""
        if (row := _row(time_ms, event)) not in self._events:
            self._events = [row, *self._events[: self._most - 1]]

    def restore(self, entries: Iterable[EventEntry]) -> None:
        """`entries` are in the order in which they happened."""
        rows = [_row(_milliseconds(entry.time), entry.model_dump()) for entry in list(entries)[-self._most :]]
        if rows:
            others = [row for row in self._events if row not in rows]
            self._events = sorted(others + rows[::-1], key=lambda row: -row["time"])[: self._most]

    def entries(self) -> Iterator[EventEntry]:
        for row in reversed(self._events):
            yield EventEntry(**row | {"time": _time(row["time"])})

    def as_json(self) -> list[dict[str, Any]]:
        return self._events


def restore(entries: Iterable[LogbookEntry], trends: Trends, events: RecentEvents) -> None:
    """Take in entries of a logbook, in the order in which they were written."""
    happened = []
    for entry in entries:
        if isinstance(entry, EventEntry):
            happened.append(entry)
        else:
            trends.restore(entry)
    events.restore(happened)


def _row(time_ms: int, event: Flat) -> dict[str, Any]:
    return {"time": time_ms, **{key: str(event.get(key, ""))[:1000] for key in _EVENT_TEXTS}}


def _milliseconds(time: datetime) -> int:
    """Cut, as the times in messages are."""
    return round(time.replace(microsecond=0).timestamp()) * 1000 + time.microsecond // 1000


def _time(time_ms: int) -> datetime:
    return datetime.fromtimestamp(time_ms // 1000, UTC).replace(microsecond=time_ms % 1000 * 1000)
