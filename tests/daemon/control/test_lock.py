"""The line search and the lock, through the real drivers, judged by the bench's true frequency."""

import numpy as np
import pytest

from hsrl_daemon.control.fingerprint import find_line
from hsrl_drivers.simulated.faults import Fault
from hsrl_drivers.simulated.iodine import cell_transmission
from hsrl_processing.profile import Condition
from tests.support.transmitter import frequency_errors_mhz, running

TWO_BLOCKS_S = 240


def sweep(low_ghz, high_ghz, rng, scale=1.0, length_cm=4):
    nominal = np.arange(low_ghz, high_ghz, 0.45) + rng.uniform(0, 0.45)
    ratio = cell_transmission(nominal * scale, 20, 20, length_cm)
    return nominal, 3.7 * ratio * rng.normal(1, 0.002, nominal.size)


@pytest.mark.parametrize("scale", [0.85, 1.0, 1.2])
@pytest.mark.parametrize("length_cm", [2, 4, 10])
def test_line_1109_is_told_from_all_its_neighbours(scale, length_cm):
    rng = np.random.default_rng(1)
    match = find_line(*sweep(-55, 35, rng, scale, length_cm))
    assert match.centre_ghz == pytest.approx(0, abs=0.06)
    assert match.scale == pytest.approx(scale, abs=0.04)
    assert find_line(*sweep(-55, -3, rng, scale, length_cm)) is None
    assert find_line(*sweep(3, 35, rng, scale, length_cm)) is None


def test_neither_noise_nor_a_sweep_with_a_gap_nor_a_mirrored_one_shows_the_line():
    rng = np.random.default_rng(2)
    frequency, ratio = sweep(-55, 35, rng)
    assert find_line(frequency, rng.normal(1, 0.1, frequency.size)) is None
    assert find_line(-frequency, ratio) is None
    seen = np.abs(frequency + 5) > 1
    assert find_line(frequency[seen], ratio[seen]) is None


def test_no_neighbour_passes_for_the_line_in_ragged_sweeps():
    rng = np.random.default_rng(3)
    for _ in range(60):
        nominal = 3 + np.cumsum(rng.uniform(0.1, 0.9, 50))
        true = (nominal + rng.normal(0, rng.uniform(0, 0.5), nominal.size)) * rng.uniform(0.85, 1.2)
        assert (
            find_line(nominal, cell_transmission(true, 20, 20, 4) * rng.normal(1, 0.002, true.size)) is None
        )


@pytest.mark.parametrize("delays_s", [[0, 0, 0, 0, 1, 2, 15], [1]], ids=["stalling host", "lagging detector"])
async def test_late_readings_still_give_the_right_line_in_one_search(tmp_path, delays_s):
    rng = np.random.default_rng(4)
    async with running(tmp_path, without=["cell"]) as rig:
        ratio = rig.devices.lock_signal.ratio

        async def stalling():
            await rig.clock.sleep(rng.choice(delays_s))
            return await ratio()

        rig.devices.lock_signal.ratio = stalling
        rig.truth.dbr.hop(20)
        await rig.reach("measuring", 2000)
        assert abs(rig.truth.frequency_ghz) < 0.06
        assert rig.names("state") == ["warm_up", "line_search", "lock", "measuring"]


async def test_the_lock_holds_20_mhz_rms_against_drift_while_the_room_warms(tmp_path):
    async with running(tmp_path, without=["cell"], seed=3) as rig:
        errors, flagged = await frequency_errors_mhz(rig, hours=1, room_swing_k=5)
    assert np.sqrt(np.mean(errors**2)) < 20
    assert flagged == 0


@pytest.mark.parametrize("hop_ghz", [-20, 0.4, 24, -15.72, 16, -31.14])
async def test_a_mode_hop_is_flagged_at_once_and_recovered_even_if_it_lands_on_another_line(
    tmp_path, hop_ghz
):
    async with running(tmp_path, without=["cell"]) as rig:
        rig.time_the_meters()
        await rig.good_frame()
        began = rig.clock.monotonic()
        await rig.clock.sleep(9.99)
        rig.truth.dbr.hop(hop_ghz)
        await rig.clock.sleep(0.01)
        assert await rig.instrument.condition(began, rig.clock.monotonic()) == Condition.UNLOCKED
        assert rig.instrument.housekeeping()["lock_error_mhz"] is None
        await rig.reach("line_search" if abs(hop_ghz) > 1 else "lock")
        assert rig.truth.emitting
        assert await rig.frame() == Condition.UNLOCKED
        await rig.good_frame(900)
        assert abs(rig.truth.frequency_ghz) < 0.06
        assert not rig.events.alarms
        assert abs(hop_ghz) > 25 or rig.clock.monotonic() - began - 20 < TWO_BLOCKS_S


async def test_a_line_out_of_reach_raises_an_alarm_and_the_limits_hold(tmp_path):
    limits = {"min_temperature_c": 24.7, "max_temperature_c": 25.3}
    async with running(tmp_path, without=["cell"], keys={"seeder": limits}) as rig:
        rig.truth.dbr.hop(-22)
        setpoints = set()

        def gave_up():
            setpoints.add(rig.truth.seeder.numbers["setpoint"])
            return "line_not_found" in rig.events.alarms

        await rig.clock.until(gave_up, 600, step_s=0.5)
        assert (min(setpoints), max(setpoints)) == (24.7, 25.3)
        assert await rig.frame() == Condition.UNLOCKED
        rig.truth.dbr.hop(22)
        await rig.good_frame()
        assert not rig.events.alarms


async def test_a_seeder_that_tunes_less_than_the_site_file_says_still_locks(tmp_path):
    async with running(tmp_path, without=["cell"], keys={"seeder": {"tuning_ghz_per_ma": -3}}) as rig:
        rig.truth.dbr.ghz_per_k = -34
        errors, flagged = await frequency_errors_mhz(rig, hours=0.15)
    assert np.sqrt(np.mean(errors[errors.size // 2 :] ** 2)) < 20
    assert flagged == 0


async def test_a_lock_whose_dither_is_dead_does_not_follow_the_laser_off_the_line(tmp_path):
    async with running(tmp_path, without=["cell"]) as rig:
        await rig.good_frame()
        rig.devices.seeder.set_current = lambda _: rig.clock.sleep(0)
        while not await rig.frame():
            rig.truth.dbr.hop(0.005)
            assert rig.truth.frequency_ghz < 0.45


async def test_while_the_seeder_is_down_the_laser_fires_on_unlocked(tmp_path):
    async with running(tmp_path, without=["cell"]) as rig:
        await rig.good_frame()
        rig.truth.seeder.inject(Fault.SENSOR)
        assert [await rig.frame() for _ in range(5)] == [Condition.UNLOCKED] * 5
        assert rig.events.alarms.keys() == {"seeder_fault", "unlocked"}
        assert rig.instrument.status()["seeder_state"] == "degraded"
        rig.truth.seeder.clear(Fault.SENSOR)
        await rig.good_frame()
        assert abs(rig.truth.frequency_ghz) < 0.06
        assert not rig.events.alarms
