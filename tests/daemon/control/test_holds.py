"""Holds close the shutter and clear by themselves."""

import asyncio
import os
from datetime import UTC, datetime, timedelta

import pytest
from pydantic import ValidationError

from hsrl_daemon.config import parse_config
from hsrl_daemon.control.settings import Control
from hsrl_daemon.control.sun import sun_direction
from hsrl_daemon.dashboard.health import Level, assess
from hsrl_drivers.simulated.faults import Fault
from hsrl_processing.errors import ConfigError, HsrlError
from hsrl_processing.flags import BlockQuality
from hsrl_processing.profile import Block, Condition, Profile
from tests.support.clocks import VirtualClock
from tests.support.service import anonymous, station, subscriber
from tests.support.transmitter import running
from tests.support.wired_laser import wired

HELD = Condition.NOT_MEASURING | Condition.HELD


def holds(rig):
    return rig.instrument.status()["holds"]


async def goes_dark(rig, limit_s):
    return await rig.clock.until(lambda: not rig.truth.emitting, limit_s)


def last_block(rig):
    """The condition of an empty block that ends now."""
    return rig.instrument.explained(Block(rig.clock.now() - timedelta(seconds=20), 20, ())).condition


async def test_a_brief_hold_keeps_the_lamp_warm_and_a_long_one_saves_it(tmp_path):
    async with wired(tmp_path, pmts=True, hold_lamp_s=60) as rig:
        await rig.good_frame()
        assert "shutter is closed" in await rig.instrument.command("hold", {"input": "aircraft"})
        assert await rig.frame(30) == HELD
        assert (rig.truth.lamp_firing, rig.truth.laser.shutter_open, rig.devices.digitizer.volts) == (
            True,
            False,
            800,
        )
        await rig.instrument.command("release", {"input": "aircraft"})
        assert await rig.emits() <= 1
        await rig.instrument.command("hold", {"input": "aircraft"})
        await rig.clock.sleep(65)
        assert (rig.truth.lamp_firing, rig.devices.digitizer.volts, last_block(rig)) == (False, 0, HELD)
        await rig.restart()
        assert await rig.instrument.command("measure", {}) == "still held by aircraft: held on command"
        await rig.instrument.command("release", {"input": "aircraft"})
        await rig.good_frame(40)
        assert not rig.names("alarm")


async def test_a_fault_during_a_hold_is_not_passed_off_as_the_hold(tmp_path):
    async with wired(tmp_path) as rig:
        await rig.instrument.command("hold", {"input": "rain"})
        rig.truth.laser.inject(Fault.INTERLOCK)
        await rig.clock.sleep(40)
        assert (rig.instrument.state, last_block(rig)) == ("fault", Condition.NOT_MEASURING)


async def test_operating_hours_run_over_midnight_in_their_own_zone(tmp_path):
    clock = VirtualClock(datetime(2025, 6, 1, 21, 57, tzinfo=UTC))
    async with wired(tmp_path, clock=clock, operating_hours=["23:58-00:01"], timezone="Europe/Berlin") as rig:
        assert (rig.instrument.state, holds(rig)) == ("held", "hours")
        assert 60 < await rig.emits(90) < 70
        await goes_dark(rig, 200)
        assert f"{clock.now():%H:%M:%S}" in ("22:01:01", "22:01:02")
        await clock.sleep(2)
        assert not rig.truth.lamp_firing


async def test_an_unset_clock_holds_whatever_depends_on_the_time(tmp_path):
    clock = VirtualClock(datetime(1970, 1, 1, tzinfo=UTC))
    async with wired(tmp_path, clock=clock, operating_hours=["00:00-24:00"], sun_avoidance_deg=5) as rig:
        assert holds(rig) == "hours,sun"


def test_the_sun_is_where_the_solar_position_algorithm_puts_it():
    """The example of Reda and Andreas (2004), whose 50.1116 degrees include 0.016 of refraction."""
    sun = sun_direction(datetime(2003, 10, 17, 19, 30, 30, tzinfo=UTC), 39.742476, -105.1786)
    assert sun == pytest.approx((50.128, 194.340), abs=0.02)


@pytest.mark.parametrize(
    ("zenith_deg", "azimuth_deg", "held"),
    [(50, 190, True), (50, 10, False), (50, None, True), (0, None, False)],
)
async def test_the_sun_holds_a_beam_that_points_or_may_point_near_it(tmp_path, zenith_deg, azimuth_deg, held):
    clock = VirtualClock(datetime(2003, 10, 17, 19, 30, tzinfo=UTC).replace(year=2027))
    site = {"latitude": 39.74, "longitude": -105.18, "zenith_deg": zenith_deg}
    async with wired(
        tmp_path, clock=clock, site=site, sun_avoidance_deg=5, beam_azimuth_deg=azimuth_deg
    ) as rig:
        assert holds(rig) == "sun" * held


async def test_the_pmts_are_down_while_the_sun_passes_the_zenith(tmp_path):
    clock = VirtualClock(datetime(2025, 6, 21, 11, 58, 30, tzinfo=UTC))
    site = {"latitude": 23.44, "longitude": 0}
    async with wired(tmp_path, clock=clock, pmts=True, site=site, sun_avoidance_deg=0.5) as rig:
        await rig.emits()
        await goes_dark(rig, 120)
        assert rig.devices.digitizer.volts == 0
        assert await rig.emits(400) == pytest.approx(240 / 0.917, abs=15)  # 1 degree along that parallel


async def test_an_input_holds_until_it_reports_clear_and_when_it_falls_silent(tmp_path):
    rain = {"topic": "roof/rain", "silent_after_s": 60, "resume_after_s": 20}
    async with wired(tmp_path, inputs={"rain": rain}) as rig:
        await rig.clock.sleep(30)
        assert (holds(rig), rig.truth.lamp_shots, rig.names("alarm")) == ("rain", 0, [])
        rig.instrument.hear("roof/rain", "OFF\n")
        await rig.emits(15)
        rig.instrument.hear("roof/rain", "drizzle?")
        await goes_dark(rig, 1)
        assert "still held by rain: it reports 'drizzle?'" in await rig.instrument.command(
            "release", {"input": "rain"}
        )
        rig.instrument.hear("roof/rain", "0")
        assert 20 <= await rig.emits() <= 22
        assert 38 <= await goes_dark(rig, 60) <= 42
        assert "rain: no report for over 60 s" in rig.events.alarms["input_silent"].message
        rig.instrument.hear("roof/rain", "0")
        await rig.emits(2)
        assert not rig.events.alarms


async def test_a_retained_report_can_hold_but_not_release(tmp_path):
    async with wired(tmp_path, inputs={"rain": {"topic": "roof/rain"}}) as rig:
        for text, retained, held in [("0", True, "rain"), ("0", False, ""), ("1", True, "rain")]:
            rig.instrument.hear("roof/rain", text, retained=retained)
            assert holds(rig) == held


async def test_rain_on_a_real_broker_empties_blocks_that_say_so(tmp_path, mosquitto):
    control = {"inputs": {"rain": {"topic": "roof/rain", "silent_after_s": 1e9}}, "hold_lamp_s": 0}
    async with subscriber(anonymous(mosquitto)) as sensor:
        await sensor.client.publish("roof/rain", "0", qos=1, retain=True)
        async with station(tmp_path, bins=200, mqtt=anonymous(mosquitto), control=control) as site:
            site.clock.speed = 100  # an empty block is closed three real seconds late
            await site.until(lambda: sensor.heard[f"{site.config.site.name}/availability"])
            flags = BlockQuality.NO_DATA | BlockQuality.NOT_MEASURING | BlockQuality.HELD
            assert flags in (await site.blocks(1))[0].block_quality
            assert site.bench.transmitter.lamp_shots == 0
            assert assess(site.service.status(), 0).level is Level.OK
            await sensor.client.publish("roof/rain", "0", qos=1)
            await site.until(lambda: site.bench.transmitter.emitting)
            await sensor.client.publish("roof/rain", "1", qos=1)
            await site.until(lambda: not site.bench.transmitter.lamp_firing)
    with pytest.raises(ConfigError, match=r"control\.inputs\.rain\.topic: there is no \[mqtt\]"):
        parse_config({name: keys for name, keys in site.sections.items() if name != "mqtt"}, tmp_path)


async def test_an_input_that_reports_by_command_does_not_fill_the_log(tmp_path):
    async with wired(tmp_path, inputs={"radar": {"silent_after_s": 15}}) as rig:
        for _ in range(3):
            await rig.instrument.command("release", {"input": "radar"})
            await rig.clock.sleep(10)
        assert rig.truth.emitting
        assert not rig.names("command")
        await goes_dark(rig, 8)


async def test_an_input_file_holds_when_it_is_old_missing_or_says_so(tmp_path):
    file = tmp_path / "hatch"
    file.write_text("open\n")
    os.utime(file, (0, file.stat().st_mtime - 100))
    hatch = {"file": file, "clear_values": ["Open"], "silent_after_s": 30}
    async with wired(tmp_path, inputs={"hatch": hatch}) as rig:
        await rig.clock.sleep(2)
        assert "input_silent" in rig.events.alarms
        for spoil, detail in [
            (lambda: file.write_text("closed"), "'closed'"),
            (file.unlink, "cannot be read"),
        ]:
            file.write_text("open\r\n", "utf-16")
            await rig.emits(15)
            file.write_text("")
            await rig.clock.sleep(3)
            assert rig.truth.emitting
            spoil()
            await goes_dark(rig, 2)
            await rig.clock.sleep(1)
            assert detail in rig.instrument.status()["state_detail"]


@pytest.mark.parametrize(
    ("command", "name", "cause"),
    [
        ("release", "rian", "not held on command"),
        ("release", "sun", "not held"),
        ("hold", "operator", "built-in"),
    ],
)
async def test_a_wrong_name_is_refused(tmp_path, command, name, cause):
    async with wired(tmp_path) as rig:
        with pytest.raises(HsrlError, match=cause):
            await rig.instrument.command(command, {"input": name})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"operating_hours": ["6pm-6am"]}, "expected a period"),
        ({"operating_hours": ["06:00-06:00"]}, "ends when it starts"),
        ({"timezone": "Mars"}, "IANA"),
        ({"inputs": {"sun": {}}}, "built-in"),
        ({"inputs": {"rain": {"file": "rain", "topic": "rain"}}}, "not both"),
        ({"inputs": {"rain": {"topic": "roof/#"}}}, "pattern"),
    ],
)
def test_wrong_settings_are_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        Control.model_validate(keys)


async def test_the_laser_stops_for_a_dead_digitizer_and_resumes_with_it(tmp_path):
    async with wired(tmp_path, digitizer_wait_s=60) as rig:
        await rig.emits()
        rig.instrument.digitizer_link(connected=False)
        assert await goes_dark(rig, 70) > 58
        await rig.clock.sleep(30)
        assert (holds(rig), rig.truth.lamp_firing, last_block(rig)) == (
            "digitizer",
            False,
            Condition.NOT_MEASURING,
        )
        rig.instrument.digitizer_link(connected=True)
        await rig.emits(20)
        for _ in range(3):
            await rig.clock.sleep(40)
            rig.instrument.offer(Profile(rig.clock.now(), rig.clock.now(), ()))
        assert rig.truth.emitting


async def test_a_laser_that_is_found_firing_stops_for_a_dead_digitizer_during_the_warm_up(tmp_path):
    control = {"control": {"digitizer_wait_s": 60}}
    async with running(tmp_path, without=["seeder", "lock_signal"], keys=control) as rig:
        await rig.good_frame()
        await rig.stop()
        rig.truth.cell.inject(Fault.SENSOR)
        for command in (">P1", ">A", ">R1", ">PQ"):
            rig.truth.laser.respond(command)
            await rig.clock.sleep(5)
        rig.start()
        rig.instrument.digitizer_link(connected=False)
        await rig.clock.sleep(30)
        assert (rig.instrument.state, rig.truth.emitting) == ("warm_up", True)
        await goes_dark(rig, 40)


async def test_a_digitizer_that_answers_without_profiles_is_not_tried_again_and_again(tmp_path):
    async with wired(tmp_path, digitizer_wait_s=60) as rig:
        rig.instrument.digitizer_link(connected=True)
        await rig.clock.sleep(400)
        assert rig.truth.lamp_shots == pytest.approx(2 * 600, rel=0.1)
        await rig.instrument.command("measure", {})
        await rig.emits(15)


class Rotation:
    def check(self, procedure):
        pass

    def due(self):
        return None

    async def run(self, procedure, session):
        await session.operator("turn the rotator")
        await asyncio.Future()


async def ask_for_hands(rig):
    await rig.emits()
    await rig.instrument.command("calibrate", {"procedure": "rotation"})
    await rig.clock.until(lambda: rig.instrument.status()["operator_request"], 5, 0.01)
    assert not rig.truth.laser.shutter_open


async def test_the_shutter_is_closed_from_before_a_request_until_it_is_answered(tmp_path):
    async with wired(tmp_path, calibrations=Rotation()) as rig:
        await ask_for_hands(rig)
        shots = rig.truth.emitted_shots
        await rig.instrument.command("hold", {"input": "aircraft"})
        await rig.instrument.command("release", {"input": "aircraft"})
        await rig.clock.sleep(30)
        assert (rig.truth.emitted_shots, rig.instrument.status()["operator_request"]) == (
            shots,
            "turn the rotator",
        )
        await rig.instrument.command("calibrate", {"procedure": "continue"})
        await rig.emits(2)
        assert rig.instrument.state == "calibrating"


@pytest.mark.parametrize("restarts", [False, True])
async def test_it_stays_closed_when_the_calibration_ends_meanwhile(tmp_path, restarts):
    async with wired(tmp_path, calibrations=Rotation(), operator_wait_s=20) as rig:
        await ask_for_hands(rig)
        shots = rig.truth.emitted_shots
        if restarts:
            await rig.restart()
        await rig.clock.sleep(60)
        assert (rig.truth.emitted_shots, holds(rig)) == (shots, "operator")
        assert "operator_awaited" in rig.events.alarms
        await rig.instrument.command("calibrate", {"procedure": "continue"})
        await rig.emits()


@pytest.mark.parametrize(("installed_at", "warns"), [(0, True), (20_000_000, False)])
async def test_the_end_of_the_flashlamps_life_is_announced(tmp_path, installed_at, warns):
    async with wired(tmp_path, lamp_installed_at_shots=installed_at) as rig:
        rig.truth.laser.lamp_shots = 27_000_000 - 300
        await rig.emits()
        assert not rig.events.alarms
        await rig.clock.sleep(80)
        assert ("lamp_life" in rig.events.alarms, rig.truth.emitting) == (warns, True)
