import numpy as np
import pytest

from hsrl_daemon.events import Events
from hsrl_daemon.service.usability import Usability
from hsrl_processing.flags import BlockQuality as Flag
from tests.support.clocks import HandClock
from tests.support.made_up import NOON, block, product

GOOD = product(block())


def spoilt(flags, cloud_m=np.nan):
    values = {"cloud_base_altitude": np.nan, "elastic_cloud_base_altitude": cloud_m}
    return product(block(), block_quality=int(flags), backscatter=np.full(20, np.nan), **values)


def alarms_after(products, paused=False):
    """The message in force after each block, and all that was announced."""
    events, messages, heard = Events(HandClock(NOON)), [], []
    events.listen(heard.append)
    usability = Usability(events)
    if paused:
        usability.excuse(block())
    for each in products:
        usability.judge(each)
        alarm = events.alarms.get("products_unusable")
        messages.append(alarm and alarm.message)
    return messages, [event.kind for event in heard]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (spoilt(Flag.FILTER_LEAK | Flag.ELASTIC_FALLBACK, cloud_m=900), "filter_leak"),
        (spoilt(Flag.UNLOCKED | Flag.ELASTIC_FALLBACK), "unlocked"),
        (spoilt(Flag.NO_DATA), "no_data"),
        (spoilt(Flag.WEAK_SIGNAL | Flag.ELASTIC_FALLBACK), "weak_signal"),
        (spoilt(Flag.UNCALIBRATED | Flag.ELASTIC_FALLBACK), "uncalibrated"),
        (spoilt(0), "no backscatter"),
        (product(block(), block_quality=int(Flag.DEAD_CHANNEL)), "dead_channel"),
    ],
)
def test_the_third_bad_block_in_a_row_names_the_cause(bad, cause):
    messages, heard = alarms_after([bad, bad, GOOD, bad, bad, bad, bad, GOOD])
    assert [bool(message) for message in messages] == [False] * 5 + [True, True, False]
    assert cause in messages[5] and messages[6].startswith("4 blocks")
    assert heard == ["alarm", "cleared"]


@pytest.mark.parametrize(
    "excused",
    [
        spoilt(Flag.UNCALIBRATED | Flag.ELASTIC_FALLBACK, cloud_m=300),
        spoilt(0, cloud_m=50),
        spoilt(Flag.HELD | Flag.NO_DATA | Flag.NOT_MEASURING),
        spoilt(Flag.CALIBRATING | Flag.NO_DATA),
    ],
)
def test_weather_holds_and_calibrations_neither_raise_nor_clear_it(excused):
    leak = spoilt(Flag.FILTER_LEAK)
    messages, _ = alarms_after([excused] * 4 + [leak, leak, excused, leak, excused])
    assert [bool(message) for message in messages] == [False] * 7 + [True, True]


def test_an_instrument_in_standby_owes_no_products():
    assert alarms_after([spoilt(Flag.NO_DATA)] * 4, paused=True)[1] == []


def test_a_new_cause_is_announced():
    messages, heard = alarms_after([spoilt(Flag.FILTER_LEAK)] * 3 + [spoilt(Flag.DEAD_CHANNEL)])
    assert heard == ["alarm", "alarm"] and "dead_channel" in messages[-1]
