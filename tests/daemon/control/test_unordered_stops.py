"""The service never undoes a stop that it did not order."""

import asyncio

import pytest

from hsrl_drivers.device import DeviceError
from hsrl_drivers.simulated.bss import Button
from hsrl_drivers.simulated.faults import Fault
from tests.support.wired_laser import wired


async def stays_dark_until_cleared(rig, cause):
    shots = rig.truth.emitted_shots
    await rig.clock.sleep(60)
    assert (rig.instrument.state, rig.truth.emitted_shots) == ("fault", shots)
    assert cause in rig.events.alarms["interlock"].message
    await rig.instrument.command("clear_fault", {})
    await rig.emits()


async def key_off_and_on(rig):
    rig.truth.laser.turn_key(on=False)
    await rig.clock.sleep(40)
    rig.truth.laser.turn_key(on=True)


@pytest.mark.parametrize(
    ("button", "cause"),
    [
        (Button.CLOSE_SHUTTER, "the shutter was closed"),
        (Button.STOP_Q_SWITCH, "the Q-switch was stopped"),
        (Button.STOP_LAMP, "stopped by its panel"),
        (Button.SHUT_DOWN, "shut down at the supply"),
    ],
)
async def test_a_stop_at_the_panel_latches_even_where_a_power_cut_does_not(tmp_path, button, cause):
    async with wired(tmp_path, restart_after_power_loss=True) as rig:
        await rig.emits()
        rig.truth.laser.press(button)
        await stays_dark_until_cleared(rig, cause)


async def test_a_power_cut_latches_by_default(tmp_path):
    async with wired(tmp_path) as rig:
        await rig.emits()
        await key_off_and_on(rig)
        await stays_dark_until_cleared(rig, "key switch")


async def test_a_station_may_choose_to_restart_after_a_power_cut(tmp_path):
    async with wired(tmp_path, restart_after_power_loss=True) as rig:
        await rig.emits()
        await key_off_and_on(rig)
        await rig.emits()
        assert "laser_power_loss" in rig.names("state")


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_power_cut_that_takes_the_computer_too_is_treated_alike(tmp_path, restarts):
    async with wired(tmp_path, restart_after_power_loss=restarts) as rig:
        await rig.emits()
        await rig.kill()
        rig.truth.laser.inject(Fault.POWER_CYCLE)
        rig.start()
        await (rig.emits() if restarts else stays_dark_until_cleared(rig, "power cut"))


async def test_a_key_that_is_turned_during_a_hold_latches_and_in_standby_does_not(tmp_path):
    async with wired(tmp_path, hold_lamp_s=0) as rig:
        await rig.emits()
        await rig.instrument.command("standby", {})
        await key_off_and_on(rig)
        await rig.instrument.command("measure", {})
        await rig.emits()
        await rig.instrument.command("hold", {"input": "rain"})
        await rig.clock.sleep(5)
        await key_off_and_on(rig)
        await rig.instrument.command("release", {"input": "rain"})
        await stays_dark_until_cleared(rig, "its key")


async def test_a_laser_that_fired_on_through_a_dead_link_or_a_kill_is_no_fault(tmp_path):
    async with wired(tmp_path) as rig:
        await rig.emits()
        rig.truth.laser.inject(Fault.SILENCE)
        await rig.clock.sleep(60)
        rig.truth.laser.clear(Fault.SILENCE)
        await rig.emits()
        await rig.kill()
        rig.start()
        await rig.emits()
        assert "fault" not in rig.names("state")


async def test_one_garbled_reply_at_the_start_of_a_hold_is_no_fault(tmp_path):
    async with wired(tmp_path) as rig:
        await rig.emits()
        rig.truth.laser.inject(Fault.GARBAGE)
        assert "shutter is closed" in await rig.instrument.command("hold", {"input": "aircraft"})
        await rig.instrument.command("release", {"input": "aircraft"})
        await rig.emits()


@pytest.mark.parametrize("content", [b"", b"\xff\xfe", b"lamp\nlaser"])
async def test_a_damaged_record_of_the_laser_errs_towards_a_fault(tmp_path, content):
    (tmp_path / "laser_on").write_bytes(content)
    async with wired(tmp_path) as rig:
        await stays_dark_until_cleared(rig, "laser")


async def test_a_clean_stop_says_that_the_instrument_is_safe(tmp_path, caplog):
    caplog.set_level("INFO")
    async with wired(tmp_path, pmts=True) as rig:
        await rig.emits()
    assert "the instrument is safe: shutter closed, laser stopped; PMT voltages lowered" in caplog.text


async def test_a_start_that_goes_on_after_it_is_cancelled_is_stopped_again(tmp_path):
    async def whole_sequence():
        for command in (">P1", ">A", ">R1", ">PQ"):
            await rig.clock.sleep(3)
            rig.truth.laser.respond(command)

    async def start_as_in_a_thread(*, emit):
        threads.append(asyncio.create_task(whole_sequence()))
        await asyncio.shield(threads[-1])
        return ""

    async with wired(tmp_path) as rig:
        threads, rig.devices.laser.start = [], start_as_in_a_thread
        await rig.clock.until(lambda: threads, 5, 0.1)
        await rig.instrument.command("standby", {})
        await rig.clock.sleep(30)
        assert (threads[0].done(), rig.truth.emitted_shots) == (True, 0)


async def test_a_stop_without_a_reading_latches_and_blames_nobody(tmp_path):
    async def no_reply():
        raise DeviceError("no reply")

    async with wired(tmp_path, inputs={"rain": {"topic": "rain"}}) as rig:
        rig.instrument.hear("rain", "0")
        await rig.emits()
        rig.devices.laser.status = no_reply
        rig.instrument.hear("rain", "1")
        await rig.clock.until(lambda: not rig.truth.lamp_firing, 10)
        del rig.devices.laser.status
        await rig.reach("fault")
        assert "did not answer when it had to stop" in rig.events.alarms["interlock"].message
