"""The state machine: from cold to measuring, through every fault, and safe on every way out."""

import asyncio
import errno
import shutil

import pytest

from hsrl_daemon.control import orders
from hsrl_drivers.device import DeviceError
from hsrl_drivers.simulated.faults import Fault
from hsrl_processing.errors import HsrlError
from hsrl_processing.profile import Condition
from tests.support.paths import SAMPLES
from tests.support.transmitter import running
from tests.support.wired_laser import wired

HAND_TUNED = ["seeder", "cell", "lock_signal"]


def is_safe(rig):
    return not (rig.truth.lamp_firing or rig.truth.laser.shutter_open or rig.devices.digitizer.volts)


async def test_from_cold_the_body_leads_the_finger_and_the_tec_the_diode(tmp_path):
    async with running(tmp_path, warm=False, seed=5) as rig:
        truth = rig.truth

        def warm():
            if truth.cell.finger.stored["RANGE"] != [0]:
                assert truth.cell.body.temperature_c > 31 + 1
            if truth.seeder.diode_on:
                assert truth.seeder.tec_on
                assert rig.instrument.state != "warm_up" or abs(truth.dbr.temperature_c - 25) < 0.06
            return rig.instrument.state != "warm_up"

        assert Condition.NOT_MEASURING | Condition.CELL_OFF_TEMPERATURE in await rig.frame()
        assert "cell's body" in rig.instrument.status()["state_detail"]
        await rig.clock.until(warm, 3000)
        assert truth.lamp_shots == 0
        await rig.good_frame()
        assert rig.names("state") == ["warm_up", "line_search", "lock", "measuring"]
        assert not rig.names("alarm")
        assert truth.laser_transmission() < 2e-4
        readings = rig.instrument.housekeeping()
        assert readings["cell_finger_temperature_c"] == pytest.approx(31, abs=0.1)
        assert None not in readings.values()
    assert is_safe(rig)


async def test_after_a_restart_a_warm_instrument_measures_within_a_block(tmp_path):
    async with running(tmp_path) as rig:
        rig.truth.dbr.hop(-20)
        await rig.good_frame()
        await rig.restart()
        assert rig.truth.seeded
        assert await rig.good_frame() < 120


async def test_a_digitizer_alone_measures_and_gets_its_voltages_back_after_a_power_cycle(tmp_path):
    async with running(tmp_path, without=["laser", *HAND_TUNED, "control"]) as rig:
        assert await rig.frame() == Condition.NOT_MEASURING
        assert await rig.frame() == Condition.NORMAL
        assert rig.instrument.status()["locked"] is None
        digitizer = rig.devices.digitizer
        digitizer.volts = 0.0
        assert await rig.frame() == Condition.NOT_MEASURING
        await rig.good_frame(30)
        digitizer.volts, digitizer.down = 0.0, True
        assert await rig.frame(700) == Condition.NOT_MEASURING
        assert rig.instrument.progressing
        assert "pmt_not_ready" in rig.events.alarms
        digitizer.down = False
        await rig.good_frame(30)
        assert digitizer.volts == 800
        assert not rig.events.alarms


async def test_a_hand_tuned_laser_is_judged_by_its_lock_ratio(tmp_path):
    async with running(tmp_path, without=["seeder"], keys={"control": {"max_lock_ratio": 0.6}}) as rig:
        rig.truth.dbr.hop(-rig.truth.frequency_ghz)
        await rig.good_frame()
        rig.truth.dbr.hop(3)
        assert await rig.frame() == Condition.UNLOCKED
        assert "unlocked" in rig.events.alarms


async def test_a_seeder_without_a_lock_signal_is_held_at_its_setpoint(tmp_path):
    async with running(tmp_path, without=["lock_signal"], keys={"seeder": {"temperature_c": 25.5}}) as rig:
        await rig.good_frame()
        assert rig.truth.dbr.temperature_c == pytest.approx(25.5, abs=0.002)
        assert rig.instrument.status()["locked"] is None
        rig.truth.seeder.respond("SOUR2:TEMP 25.6")  # at its panel
        assert await rig.frame() == Condition.UNLOCKED
        await rig.good_frame()
        assert rig.truth.dbr.temperature_c == pytest.approx(25.5, abs=0.002)


async def test_nothing_emits_unless_the_site_file_enables_it(tmp_path):
    async with running(tmp_path, without=["control"], warm=False) as rig:
        assert Condition.NOT_MEASURING in await rig.frame(200)
        with pytest.raises(HsrlError, match="enable_emission"):
            await rig.instrument.command("measure", {})
        assert rig.instrument.state == "standby"
        assert "emission_disabled" in rig.events.alarms
        assert rig.truth.seeder.tec_on
        assert not (rig.truth.lamp_shots or rig.truth.seeder.diode_on)


@pytest.mark.parametrize("name", ["laser", "seeder", "cell", "lock_signal"])
async def test_link_faults_and_power_cycles_mend_themselves(tmp_path, name):
    keys = {"control": {"restart_after_power_loss": True}}
    async with running(tmp_path, timeout_s=0.3, keys=keys) as rig:
        emulator = rig.truth.emulators[name]
        for fault in (Fault.GARBAGE, Fault.LATE_REPLY, Fault.POWER_CYCLE):
            await rig.good_frame(1000)
            emulator.inject(fault)
            await rig.frame(30)
        await rig.good_frame(1000)
        emulator.inject(Fault.SILENCE)
        await rig.clock.until(lambda: f"{name}_offline" in rig.events.alarms, 100)
        assert rig.instrument.status()[f"{name}_state"] == "offline"
        assert None in [value for key, value in rig.instrument.housekeeping().items() if name[:4] in key]
        assert await rig.frame(2)
        emulator.clear(Fault.SILENCE)
        await rig.good_frame(1000)
        assert rig.truth.laser_transmission() < 2e-4
        assert rig.instrument.status()[f"{name}_state"] == "ok"
        assert f"{name}_offline" not in rig.events.alarms


@pytest.mark.parametrize(("zone", "fault"), [("finger", Fault.SENSOR), ("body", Fault.HEATER)])
async def test_a_failing_cell_flags_the_profiles_and_its_finger_never_outlasts_its_body(
    tmp_path, zone, fault
):
    async with running(tmp_path, without=["seeder", "lock_signal"]) as rig:
        await rig.good_frame()
        cell = rig.truth.cell
        cell.failing = getattr(cell, zone)
        cell.inject(fault)
        await rig.clock.sleep(1500)
        assert await rig.frame() == Condition.CELL_OFF_TEMPERATURE
        assert cell.finger.stored["RANGE"] == [0]
        assert rig.events.alarms.keys() == {"cell_fault", "cell_not_ready"}
        cell.clear(fault)
        await rig.good_frame(2000)
        assert not rig.events.alarms


async def test_a_cell_that_never_warms_does_not_keep_the_laser_off_for_ever(tmp_path):
    keys = {"control": {"warm_up_limit_s": 100}}
    async with running(tmp_path, without=["seeder", "lock_signal"], keys=keys) as rig:
        rig.truth.cell.inject(Fault.SENSOR)
        assert await rig.reach("measuring") > 100
        await rig.clock.sleep(30)
        assert await rig.frame() == Condition.CELL_OFF_TEMPERATURE


@pytest.mark.parametrize("name", ["laser", "seeder"])
async def test_an_interlock_latches_across_a_restart_until_it_is_cleared(tmp_path, name):
    async with running(tmp_path, without=["cell", "lock_signal"]) as rig:
        await rig.good_frame()
        rig.truth.emulators[name].inject(Fault.INTERLOCK)
        await rig.reach("fault", 20)
        with pytest.raises(HsrlError, match="still there"):
            await rig.instrument.command("clear_fault", {})
        rig.truth.emulators[name].clear(Fault.INTERLOCK)
        await rig.clock.sleep(5)
        assert is_safe(rig)
        shots = rig.truth.lamp_shots
        await rig.restart()
        assert Condition.NOT_MEASURING in await rig.frame(100)
        with pytest.raises(HsrlError, match="latched"):
            await rig.instrument.command("measure", {})
        assert name in rig.events.alarms["interlock"].message
        assert (rig.truth.lamp_shots, rig.truth.seeded) == (shots, name == "laser")
        await rig.instrument.command("clear_fault", {})
        await rig.good_frame()
        assert not rig.events.alarms


@pytest.mark.parametrize("name", ["laser", "seeder"])
async def test_an_interlock_that_closes_again_between_two_looks_latches_too(tmp_path, name):
    async with running(tmp_path, without=["cell", "lock_signal"]) as rig:
        await rig.good_frame()
        rig.truth.emulators[name].inject(Fault.INTERLOCK)
        rig.truth.emulators[name].clear(Fault.INTERLOCK)
        await rig.reach("fault", 20)
        assert rig.instrument.state == "fault"


async def test_a_seeder_that_a_person_shuts_down_stays_off(tmp_path):
    async with running(tmp_path, without=["laser", "cell", "lock_signal"]) as rig:
        await rig.good_frame()
        rig.truth.seeder.respond("OUTP1 0")
        rig.truth.seeder.respond("OUTP2 0")
        await rig.clock.sleep(60)
        assert (rig.instrument.state, rig.truth.seeder.diode_on) == ("fault", False)


async def test_a_seeder_that_loses_power_stays_off_until_the_fault_is_cleared(tmp_path):
    async with running(tmp_path, without=["laser", "cell", "lock_signal"], timeout_s=0.5) as rig:
        await rig.good_frame()
        rig.truth.seeder.inject(Fault.POWER_CYCLE)
        await rig.clock.sleep(300)
        assert not rig.truth.seeder.diode_on
        assert "seeder: it lost power" in rig.events.alarms["interlock"].message
        await rig.instrument.command("clear_fault", {})
        await rig.good_frame()


async def test_standby_is_confirmed_and_survives_a_restart(tmp_path):
    async with running(tmp_path, without=HAND_TUNED) as rig:
        await rig.good_frame()
        assert "laser is stopped" in await rig.instrument.command("standby", {})
        assert is_safe(rig)
        await rig.restart()
        assert await rig.frame(100) == Condition.NOT_MEASURING
        assert is_safe(rig)
        await rig.instrument.command("measure", {})
        await rig.good_frame(40)
        assert rig.names("command") == ["standby", "measure"]


async def test_standby_stops_a_laser_whose_status_cannot_be_read(tmp_path):
    async def unreadable():
        raise DeviceError("unexpected reply")

    async with running(tmp_path, without=HAND_TUNED) as rig:
        await rig.good_frame()
        rig.devices.laser.status = unreadable
        standby = asyncio.create_task(rig.instrument.command("standby", {}))
        await rig.clock.until(lambda: is_safe(rig), 30)
        del rig.devices.laser.status
        assert "laser is stopped" in await standby


async def test_a_fault_is_not_cleared_while_another_interlock_is_open(tmp_path):
    async with running(tmp_path, without=["cell", "lock_signal"]) as rig:
        rig.truth.laser.inject(Fault.INTERLOCK)
        await rig.reach("fault")
        rig.truth.laser.clear(Fault.INTERLOCK)
        rig.truth.seeder.inject(Fault.INTERLOCK)
        with pytest.raises(HsrlError, match=r"still there .seeder"):
            await rig.instrument.command("clear_fault", {})


@pytest.mark.parametrize("stays_open", [True, False])
async def test_an_interlock_in_the_last_moment_before_a_restart_latches(tmp_path, stays_open):
    async with running(tmp_path, without=HAND_TUNED) as rig:
        await rig.good_frame()
        rig.truth.laser.inject(Fault.INTERLOCK)
        if not stays_open:
            rig.truth.laser.clear(Fault.INTERLOCK)
    assert "laser" in orders.load_orders(tmp_path).fault


@pytest.mark.parametrize(("version", "holds"), [(1, {}), (2, {"aircraft": "held on command"})])
async def test_stored_orders_of_every_version_are_read(tmp_path, version, holds):
    shutil.copy(SAMPLES / f"control_v{version}.json", tmp_path / "control.json")
    stored = orders.load_orders(tmp_path)
    assert (stored.standby, stored.fault, stored.holds) == (True, "laser: external interlock open", holds)


@pytest.mark.parametrize(
    ("content", "cause"),
    [("", "damaged"), ('{"format_version": 1}', "damaged"), ('{"format_version": 3}', "newer")],
)
async def test_a_latch_that_cannot_be_read_counts_as_a_fault(tmp_path, content, cause):
    (tmp_path / "control.json").write_text(content)
    async with running(tmp_path, without=["laser", *HAND_TUNED]) as rig:
        await rig.reach("fault")
        assert cause in rig.events.alarms["interlock"].message
        assert "standby" in await rig.instrument.command("clear_fault", {})


async def test_a_full_disk_does_not_lose_the_latch(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    async with running(tmp_path, without=HAND_TUNED) as rig:
        await rig.good_frame()
        monkeypatch.setattr(orders, "write_atomically", full)
        rig.truth.laser.inject(Fault.INTERLOCK)
        await rig.reach("fault")
        assert "interlock" in orders.load_orders(tmp_path).fault
        (tmp_path / "control.json").unlink()
        await rig.instrument.command("standby", {})
        assert "orders_not_saved" in rig.events.alarms
        assert orders.load_orders(tmp_path).fault
        monkeypatch.undo()
        await rig.clock.until(lambda: "orders_not_saved" not in rig.events.alarms, 70)
        assert "interlock" in orders.load_orders(tmp_path).fault
        assert orders.load_orders(tmp_path).standby


async def test_an_exception_stops_the_laser_even_if_the_digitizer_is_broken_too(tmp_path):
    async def bug():
        raise ZeroDivisionError

    with pytest.raises(ExceptionGroup) as raised:
        async with running(tmp_path, without=HAND_TUNED) as rig:
            await rig.good_frame()
            rig.devices.digitizer.voltages = bug
            await asyncio.wait([rig.task])
    assert raised.group_contains(ZeroDivisionError)
    assert not rig.truth.lamp_firing
    assert "digitizer" in rig.events.alarms["unsafe_stop"].message


async def test_the_pmts_are_lowered_even_if_the_laser_is_dead(tmp_path):
    async with running(tmp_path, without=HAND_TUNED, timeout_s=0.1) as rig:
        await rig.good_frame(1000)
        rig.truth.laser.inject(Fault.SILENCE)
    assert rig.devices.digitizer.volts == 0
    assert "laser" in rig.events.alarms["unsafe_stop"].message


async def test_a_frame_during_the_stop_blames_neither_cell_nor_lock(tmp_path):
    async with running(tmp_path) as rig:
        await rig.good_frame()
        began = rig.clock.monotonic()
        await rig.clock.sleep(10)
        await rig.stop()
        assert await rig.instrument.condition(began, rig.clock.monotonic()) == Condition.NOT_MEASURING


async def test_cancelling_again_and_again_does_not_cut_the_stop_short(tmp_path):
    async with running(tmp_path, without=HAND_TUNED) as rig:
        await rig.good_frame()
        rig.truth.laser.inject(Fault.DROPPED_LINK)
        while rig.task.cancel():
            await asyncio.sleep(0.01)
        assert rig.task.cancelled()
        assert is_safe(rig)


async def test_a_driver_that_hangs_is_no_progress_and_its_readings_go_missing(tmp_path):
    async with running(tmp_path, without=HAND_TUNED) as rig:
        await rig.good_frame()
        status, rig.devices.laser.status = rig.devices.laser.status, asyncio.Future
        await rig.clock.sleep(700)
        assert not rig.instrument.progressing
        assert rig.instrument.housekeeping()["laser_lamp_shots"] is None
        rig.devices.laser.status = status


async def test_a_device_that_is_too_slow_to_confirm_profiles_raises_an_alarm(tmp_path):
    async with wired(tmp_path, confirm_s=1e-9) as rig:
        await rig.emits()
        while "laser_slow" not in rig.events.alarms:
            assert await rig.frame() == Condition.NOT_MEASURING
            assert rig.clock.monotonic() < 70
