import json
import struct
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hsrl_daemon.dashboard import sites as limits
from hsrl_daemon.dashboard.health import Level, assess
from hsrl_daemon.dashboard.period_mean import mean_profile, thinned_period
from hsrl_daemon.dashboard.sites import TOPICS, WatchedSites
from hsrl_daemon.dashboard.thinning import PROFILE_BINS, PROFILE_FIELDS, pack
from hsrl_daemon.dashboard.trends import MAX_EVENTS
from hsrl_daemon.mqtt import payloads
from hsrl_processing.errors import HsrlError
from hsrl_processing.flags import BlockQuality
from tests.daemon.dashboard.station import START, product, profile, status


@pytest.fixture
def stations():
    return WatchedSites(SimpleNamespace(monotonic=lambda: 0.0))


def unpack(stations, site="alpha"):
    body = pack(stations.by_name[site].blocks.after(0), PROFILE_FIELDS, PROFILE_BINS)
    (length,) = struct.unpack_from("<I", body)
    return json.loads(body[4 : 4 + length], parse_constant=pytest.fail)["blocks"], body[4 + length :]


def send(stations, *numbers):
    for number in numbers:
        stations.receive("alpha", "profile", profile(product(number, bins=4)))


def held(stations):
    times_ms = (block.time_ms for block in stations.by_name["alpha"].blocks.after(0))
    return [round((time_ms / 1000 - START.timestamp() - 60) / 120) for time_ms in times_ms]


def test_a_slanted_block_is_thinned_to_true_values_at_true_heights(stations):
    made = product(bins=8000, bin_width_m=7.5, zenith_deg=60)
    made.values["backscatter"][:] = 1e-9 * made.range_m - 1e-6
    stations.receive("alpha", "profile", profile(made))
    (block,), words = unpack(stations)
    height_km = block["first_km"] + block["step_km"] * np.arange(block["bins"])
    assert block["bins"] <= PROFILE_BINS and 19.9 < height_km[-1] <= 20
    backscatter = np.frombuffer(words, "<f2", block["bins"])
    np.testing.assert_allclose(backscatter, 2 * height_km - 1, rtol=1e-3, atol=1e-5)
    assert (block["cloud_base_km"], block["boundary_layer_km"]) == (9, 1)


def test_an_outage_without_a_range_grid_is_a_flagged_block(stations):
    stations.receive("alpha", "profile", profile(product(flags=BlockQuality.NO_DATA, bins=0)))
    (block,), _ = unpack(stations)
    assert (block["grade"], block["bins"], block["optical_depth"]) == ("flagged", 0, None)


def test_a_summary_stands_in_for_a_profile_that_is_not_sent(stations):
    stations.receive("alpha", "status", status(altitude_m=500))
    send(stations, 0)
    for number in (0, 1):
        stations.receive("alpha", "summary", payloads.encode(payloads.summary(product(number))))
    blocks, _ = unpack(stations)
    assert [(block["bins"], block["cloud_base_km"]) for block in blocks] == [(4, 9), (0, 9)]
    assert [stations.by_name["alpha"].blocks.lacks(block["time"], 1200) for block in blocks] == [False, True]
    grown = product(1)
    grown.values["shots"][...], grown.values["aerosol_optical_depth"][...] = 1300, 0.5
    stations.receive("alpha", "summary", payloads.encode(payloads.summary(grown)))
    assert unpack(stations)[0][1]["optical_depth"] == 0.5


def test_a_mean_takes_the_blocks_whose_profiles_were_sent(stations):
    send(stations, 0, 1)
    stations.receive("alpha", "summary", payloads.encode(payloads.summary(product(2))))
    blocks = stations.by_name["alpha"].blocks.after(0)
    mean = mean_profile(thinned_period(blocks))
    assert (mean.blocks, mean.height_m.size) == (2, 4) and "summary was sent: 1." in mean.notes[-1]
    with pytest.raises(HsrlError, match="only summaries"):
        thinned_period(blocks[2:])


def test_late_and_repeated_blocks_take_their_places_and_old_ones_go(stations):
    send(stations, 0, 1, 5, 3, 5)
    assert held(stations) == [0, 1, 3, 5]
    send(stations, 721, 722)
    assert held(stations) == [3, 5, 721, 722]


@pytest.mark.parametrize("wrong", [100_000, -100_000])
def test_one_block_with_a_wrong_date_costs_no_history(stations, wrong):
    send(stations, 0, 1, wrong, 2, 3)
    assert held(stations) == [0, 1, 2, 3]


def test_memory_is_bounded(stations, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BLOCKS", 5)
    send(stations, *range(8))
    assert held(stations) == [3, 4, 5, 6, 7]
    stations.receive("alpha", "status", status())
    for hour in range(1000):
        message = json.dumps({"time": (START + timedelta(hours=hour)).isoformat(), "duty_cycle": 1}).encode()
        for site, kind in (("alpha", "event"), ("alpha", "housekeeping"), (f"site{hour}", "event")):
            stations.receive(site, kind, message)
    alpha = stations.by_name["alpha"]
    assert (len(stations.by_name), len(alpha.events.as_json())) == (limits.MAX_SITES, MAX_EVENTS)
    assert len(alpha.trends.as_json()["series"]["duty_cycle"]) == 360


def test_a_trend_keeps_a_brief_excursion(stations):
    for second, error in enumerate([0, 90, None, -30]):
        reading = {"time": f"2025-06-01T12:00:0{second}Z", "lock_error_mhz": error}
        stations.receive("alpha", "housekeeping", json.dumps(reading).encode())
    assert stations.by_name["alpha"].trends.as_json()["series"]["lock_error_mhz"][0][1:] == [-30, 20, 90]


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=6,
)


@given(value=ANYTHING, noise=st.binary(max_size=20))
def test_no_payload_breaks_what_is_served(value, noise):
    stations = WatchedSites(SimpleNamespace(monotonic=lambda: 0.0))
    block = json.loads(profile(product(bins=4)))
    block = {key: block[key] for key in block if not key.startswith(("layer_", "elastic_"))}
    for kind, sound in (("profile", block), ("status", json.loads(status()))):
        for key in sound:
            stations.receive("alpha", kind, json.dumps(sound | {key: value}).encode())
            json.dumps(stations.describe("alpha"), allow_nan=False)
            unpack(stations)
    for kind in TOPICS:
        stations.receive("alpha", kind, noise)
        stations.receive("alpha", kind, json.dumps(value).encode())
    stations.receive("alpha", "profile", profile(product(1)))
    assert 0.201 in [round(each["optical_depth"] or 0, 3) for each in unpack(stations)[0]]


def test_an_uneven_grid_is_refused_and_counted(stations):
    stations.receive("alpha", "profile", profile(replace(product(bins=3), range_m=np.array([1.0, 2, 50]))))
    stations.receive("alpha", "signals", b"{}")
    assert (held(stations), stations.describe("alpha")["unreadable"]) == ([], 1)


@pytest.mark.parametrize(
    ("changes", "level", "condition"),
    [
        ({}, Level.OK, "measuring"),
        ({"state": "calibrating", "block_age_s": 900}, Level.OK, "calibrating"),
        ({"state": "warm_up", "block_age_s": None}, Level.WARNING, "warm_up"),
        ({"alarms": "disk_low", "alarm_severity": "warning"}, Level.WARNING, "measuring"),
        ({"laser_state": "degraded"}, Level.WARNING, "measuring"),
        ({"laser_state": "offline"}, Level.CRITICAL, "measuring"),
        ({"alarms": "no_profiles", "alarm_severity": "error"}, Level.CRITICAL, "measuring"),
        ({"state": "fault"}, Level.CRITICAL, "fault"),
        ({"block_age_s": 900}, Level.CRITICAL, "stale"),
        ({"block_age_s": None}, Level.CRITICAL, "stale"),
        ({"block_age_s": 900, "clock_speed": 120}, Level.OK, "measuring"),
        ({"state": None}, Level.UNKNOWN, "unknown"),
    ],
)
def test_verdicts(changes, level, condition):
    verdict = assess(json.loads(status(**changes)), 0)
    assert (verdict.level, verdict.condition) == (level, condition)


def test_silence_and_the_last_will_outweigh_a_good_report(stations):
    stations.receive("alpha", "status", status())
    alpha = stations.by_name["alpha"]
    assert stations.verdict(alpha).condition == "measuring"
    stations.clock.monotonic = lambda: 21.0
    assert stations.verdict(alpha).condition == "stale"
    stations.receive("alpha", "availability", b"offline")
    assert stations.verdict(alpha).condition == "offline"
