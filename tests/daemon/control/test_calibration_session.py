"""How the state machine lends the instrument to a calibration, and takes it back."""

from datetime import timedelta

import pytest

from hsrl_drivers.simulated.faults import Fault
from hsrl_processing.errors import HsrlError
from hsrl_processing.profile import Condition, Profile
from tests.support.transmitter import running


class OneProcedure:
    def __init__(self, procedure):
        self.procedure, self.scheduled = procedure, []

    def check(self, procedure):
        if procedure != "trial":
            raise HsrlError("expected trial")

    def due(self):
        return self.scheduled.pop() if self.scheduled else None

    def outdated(self, profile):
        return ""

    async def run(self, procedure, session):
        await self.procedure(session)
        return "done"


async def start(rig):
    await rig.good_frame()
    await rig.instrument.command("calibrate", {"procedure": "trial"})


async def acquire_while_calibrating(rig):
    while rig.instrument.state == "calibrating":
        began, emitted = rig.clock.now(), rig.truth.emitted_shots
        condition = await rig.frame()
        assert Condition.CALIBRATION in condition
        truth = {"ghz": rig.truth.frequency_ghz, "shots": rig.truth.emitted_shots - emitted}
        rig.instrument.offer(Profile(began, began + timedelta(seconds=10), (), 0, condition, truth))
        await rig.clock.sleep(0)


async def test_a_procedure_gets_the_profiles_that_it_asked_for_and_the_lock_returns(tmp_path):
    seen = {}

    async def procedure(session):
        seen["locked"] = await session.profiles(2)
        await session.detune(3)
        seen["detuned"] = await session.profiles(1)
        await session.shutter(open=False)
        seen["dark"] = await session.profiles(2)

    async with running(tmp_path, without=["cell"], calibrations=OneProcedure(procedure)) as rig:
        await start(rig)
        await acquire_while_calibrating(rig)
        assert [profile.condition for profile in seen["locked"]] == [Condition.CALIBRATION] * 2
        assert seen["detuned"][0].housekeeping["ghz"] == pytest.approx(3, abs=0.015)
        assert [profile.housekeeping["shots"] for profile in seen["dark"]] == [0, 0]
        await rig.good_frame(90)
        assert abs(rig.truth.frequency_ghz) < 0.06
        assert rig.names("state")[-3:] == ["calibrating", "lock", "measuring"]
        assert not rig.names("alarm")


async def test_a_scan_during_which_the_seeder_failed_is_not_trusted(tmp_path):
    async def procedure(session):
        await session.detune(3)
        rig.truth.seeder.inject(Fault.POWER_CYCLE)
        await session.profiles(3)

    keys = {"control": {"restart_after_power_loss": True}}
    async with running(
        tmp_path, without=["cell"], keys=keys, calibrations=OneProcedure(procedure), timeout_s=0.5
    ) as rig:
        await start(rig)
        await acquire_while_calibrating(rig)
        assert "seeder" in rig.events.alarms["calibration_failed"].message


async def test_a_scheduled_procedure_waits_for_the_operator(tmp_path):
    calibrations = OneProcedure(lambda session: session.operator("turn the polarizer"))
    calibrations.scheduled.append("trial")
    async with running(tmp_path, without=["cell"], calibrations=calibrations) as rig:
        await rig.reach("calibrating")
        assert Condition.CALIBRATION | Condition.HELD in await rig.frame(200)
        assert rig.instrument.status()["state_detail"] == "turn the polarizer"
        await rig.instrument.command("calibrate", {"procedure": "continue"})
        await rig.good_frame(60)
        assert rig.names("calibration") == ["operator", "trial"]


@pytest.mark.parametrize(
    ("procedure", "cause"),
    [
        (lambda session: session.detune(500), "outside its limits"),
        (lambda session: session.profiles(1), "no usable profiles"),
        (lambda session: 1 / 0, "division by zero"),
    ],
)
async def test_a_procedure_that_fails_raises_an_alarm_and_measuring_goes_on(tmp_path, procedure, cause):
    async with running(
        tmp_path, calibrations=OneProcedure(procedure), without=["cell", "lock_signal"]
    ) as rig:
        await start(rig)
        await rig.good_frame(400)
        assert cause in rig.events.alarms["calibration_failed"].message


async def test_commands_refuse_what_cannot_be_and_abort_a_calibration(tmp_path):
    async def procedure(session):
        await session.detune(-4)
        await session.operator("come")

    async with running(tmp_path, without=["cell"], calibrations=OneProcedure(procedure)) as rig:
        await start(rig)
        for name, arguments, cause in [
            ("calibrate", {"procedure": "trial"}, "state is calibrating"),
            ("calibrate", {"procedure": "other"}, "expected trial"),
            ("calibrate", {"procedure": "continue"}, "no calibration is waiting"),
            ("calibrate", {"procedure": "trial", "temperature_c": 99}, "one argument"),
            ("standby", {"procedure": "trial"}, "no arguments"),
            ("fire", {}, "unknown command"),
        ]:
            with pytest.raises(HsrlError, match=cause):
                await rig.instrument.command(name, arguments)
        await rig.clock.sleep(60)
        await rig.instrument.command("measure", {})
        await rig.good_frame(90)
        assert abs(rig.truth.frequency_ghz) < 0.06
