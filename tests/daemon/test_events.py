import logging
from datetime import UTC, datetime

from hsrl_daemon.events import Events
from tests.support.clocks import HandClock

NOON = datetime(2025, 6, 1, 12, tzinfo=UTC)


def test_a_flapping_alarm_is_heard_each_time_and_logged_rarely(caplog):
    clock, heard = HandClock(NOON), []
    events = Events(clock)
    events.listen(heard.append)
    with caplog.at_level(logging.INFO, "hsrl"):
        for clock.seconds in range(0, 700, 10):
            events.alarm("link", "lost")
            events.alarm("link", "still lost")
            events.clear("link")
    assert len(heard) == 140
    assert len(caplog.messages) == 4
    assert "60 times" in caplog.messages[3]


def test_the_log_ends_on_how_things_stand(caplog):
    clock = HandClock(NOON)
    events = Events(clock)
    with caplog.at_level(logging.INFO, "hsrl"):
        events.alarm("link", "lost")
        events.clear("link")
        events.alarm("link", "lost for good")
        events.catch_up()
        assert caplog.messages[-1] == "link: cleared"
        clock.seconds = 601
        events.catch_up()
        events.note("command", "measure", "done")
        events.clear("link")
        events.alarm("link", "lost anew")
    assert caplog.messages[2:] == ["link: lost for good", "measure: done", "link: cleared", "link: lost anew"]


def test_every_loss_is_logged_as_an_error_and_an_alarm_keeps_its_latest_message(caplog):
    events = Events(HandClock(NOON))
    for name in ("a.h5", "b.h5"):
        events.loss("file_set_aside", name)
        events.alarm("disk_low", name, "warning")
    errors = [record.message for record in caplog.records if record.levelname == "ERROR"]
    assert errors == ["file_set_aside: a.h5", "file_set_aside: b.h5"]
    assert events.alarms["disk_low"].message == "b.h5"
