"""Follows the calibration that the retrieval estimates from the sky, and raises an alarm when it strays."""

import math
from collections import deque

from hsrl_daemon.events import Events, Flat
from hsrl_processing.calibration.sky.parameters import departure_advice
from hsrl_processing.flags import Departure, flag_names
from hsrl_processing.product import Product

ESTIMATES = tuple(flag_names(~Departure(0)))
"""The variables of a product that are also published as housekeeping, so that they have trends."""

_ALARM = "calibration_departure"
_BLOCKS_IN_A_ROW = 3
"""An estimate near its limit may cross it back and forth, and should not raise the alarm each time."""


class EstimateWatch:
    def __init__(self, events: Events) -> None:
        self.readings: Flat = {}
        """Of the latest block. An estimate that it lacks is left out."""
        self._events = events
        self._recent: deque[Departure] = deque(maxlen=_BLOCKS_IN_A_ROW)
        self._alarmed = Departure(0)

    def judge(self, product: Product) -> None:
        """A block without estimates, as in an outage, neither raises the alarm nor clears it."""
        values = {name: float(product.values[name]) for name in ESTIMATES}
        self.readings = {
            name: float(f"{value:.5g}") for name, value in values.items() if math.isfinite(value)
        }
        if not self.readings:
            return
        self._recent.append(Departure(int(product.values["calibration_departure"])))
        before = self._alarmed
        for flag in Departure:
            count = sum(flag in departures for departures in self._recent)
            if count == _BLOCKS_IN_A_ROW:
                self._alarmed |= flag
            elif not count:
                self._alarmed &= ~flag
        if not self._alarmed:
            self._events.clear(_ALARM)
            return
        message = " ".join(
            f"{name} is {values[name]:.3g}. {advice}"
            for name, advice in departure_advice(self._alarmed).items()
        )
        self._events.alarm(_ALARM, message, "warning", again=bool(self._alarmed & ~before))
