"""The alarm for estimates from the sky that are far from the site file."""

import math

from hsrl_daemon.events import Events
from hsrl_daemon.service.estimates import ESTIMATES, EstimateWatch
from hsrl_drivers.clock import SystemClock
from hsrl_processing.flags import Departure
from tests.support.made_up import block, product

GAIN, LEAK = Departure.MOLECULAR_GAIN, Departure.FILTER_LEAKAGE
OUTAGE = None


def heard_after(*departures):
    """The watch, and each event with the number of the block that caused it."""
    events, heard = Events(SystemClock()), []
    watch = EstimateWatch(events)
    events.listen(lambda event: heard.append((len(judged), event)))
    judged = []
    for departure in departures:
        judged.append(departure)
        values = dict.fromkeys(ESTIMATES, math.nan if departure is OUTAGE else 1.25)
        watch.judge(product(block(), calibration_departure=departure or 0, **values))
    return watch, heard


def test_a_lasting_departure_raises_the_alarm_and_says_what_to_check():
    _, heard = heard_after(0, GAIN, GAIN, OUTAGE, GAIN, 0, GAIN, 0, OUTAGE, OUTAGE, 0, 0)
    assert [(number, event.kind) for number, event in heard] == [(5, "alarm"), (12, "cleared")]
    assert heard[0][1].message.startswith("molecular_gain is 1.25. ")
    assert "PMT voltages" in heard[0][1].message


def test_an_estimate_that_hovers_at_its_limit_raises_nothing():
    assert not heard_after(*[GAIN, GAIN, 0] * 3)[1]


def test_a_second_departure_is_announced_too():
    _, heard = heard_after(*[GAIN] * 3, *[GAIN | LEAK] * 4)
    assert [number for number, _ in heard] == [3, 6]
    assert "filter_leakage" in heard[1][1].message


def test_the_readings_are_the_latest_blocks():
    assert heard_after(0)[0].readings == dict.fromkeys(ESTIMATES, 1.25)
    assert heard_after(0, OUTAGE)[0].readings == {}
