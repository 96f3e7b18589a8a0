"""Each real driver on its emulator."""

import time

import pytest

from hsrl_drivers.device import DeviceError
from hsrl_drivers.simulated.faults import Fault


@pytest.fixture
def connected(driver):
    async def make(name, **keys):
        device = await driver(name, **keys)
        await device.connect()
        return device

    return make


async def fire(laser, clock, emit=True):
    waits = []
    while wait := await laser.start(emit=emit):
        assert not (await laser.status()).interlock
        waits.append(wait)
        await clock.sleep(1)
    return waits


async def test_the_laser_waits_for_flow_and_hold_off_then_emits_and_stops(connected, truth, clock):
    laser = await connected("laser", serial_number=62)
    waits = " ".join(await fire(laser, clock))
    assert "water flow" in waits
    assert "wait for QS" in waits
    assert truth.emitting
    assert (await laser.status()).emitting
    await laser.stop()
    status = await laser.status()
    assert status.stopped
    assert not (status.cooling or status.interlock or truth.lamp_firing)


async def test_cold_coolant_is_waited_for_and_is_no_interlock(connected, truth, clock):
    truth.laser.coolant_c = 26
    assert "tp CG" in " ".join(await fire(await connected("laser"), clock))


async def test_the_lamp_alone_sends_no_light_even_with_emission_at_run_stored(connected, truth, clock):
    truth.laser.stored |= {"QOF": 1, "ROF": 1}
    await fire(await connected("laser"), clock, emit=False)
    await clock.sleep(30)
    assert truth.lamp_shots > 0
    assert truth.emitted_shots == 0


async def test_the_interlock_is_named_although_its_flags_lag(connected, truth, clock):
    laser = await connected("laser")
    await fire(laser, clock)
    truth.laser.inject(Fault.INTERLOCK)
    assert (await laser.status()).interlock == "external interlock open"
    truth.laser.clear(Fault.INTERLOCK)
    assert (await laser.status()).interlock == ""


async def test_a_laser_that_does_not_answer_is_still_told_to_stop(driver, connected, truth, clock):
    first = await connected("laser")
    await fire(first, clock)
    await first.close()
    truth.laser.respond(">ECH0")
    with pytest.raises(DeviceError, match="no reply"):
        await (await driver("laser", timeout_s=0.3)).stop()
    assert not (truth.lamp_firing or truth.laser.shutter_open)


async def test_a_supply_of_another_dialect_is_never_told_to_fire(driver, truth):
    truth.laser.firmware = "ULTRA 1.0"
    laser = await driver("laser", timeout_s=0.3)
    for action in (laser.connect, lambda: laser.start(emit=True)):
        with pytest.raises(DeviceError):
            await action()
    assert truth.laser.respond(">P") == b"\r\nCG pump       0"


async def test_the_seeder_is_put_in_celsius_and_inside_its_limits(connected, truth):
    truth.seeder.respond("SOUR2:TEMP 40;:SOUR2:TEMP:LIM:LOW 35;:SOUR:CURR 0.19;:UNIT:TEMP F;:NOSUCH")
    seeder = await connected("seeder")
    await seeder.prepare()
    status = await seeder.status()
    assert (status.setpoint_c, status.current_ma) == (25, 120)
    assert [truth.seeder.numbers[name] for name in ("low", "high", "current_limit")] == [22, 28, 0.15]


async def test_setpoints_outside_the_limits_are_never_sent(connected, truth):
    seeder, cell = await connected("seeder"), await connected("cell")
    for action in (seeder.set_temperature, seeder.set_current, lambda value: cell.heat("body", value)):
        with pytest.raises(DeviceError, match="outside the configured limits"):
            await action(160)
    assert truth.seeder.numbers["current"] == 0.12


async def test_a_refusal_in_the_seeders_error_queue_is_raised(connected, truth):
    seeder = await connected("seeder")
    truth.seeder.inject(Fault.INTERLOCK)
    with pytest.raises(DeviceError, match=r"Interlock circuit is open \(error 22\)"):
        await seeder.switch_diode(on=True)
    status = await seeder.status()
    assert (status.interlock, status.lasing) == ("the interlock is open", False)


async def test_a_failed_sensor_gives_no_temperature(connected, truth):
    seeder, cell = await connected("seeder"), await connected("cell")
    truth.seeder.inject(Fault.SENSOR)
    truth.cell.inject(Fault.SENSOR)
    for status in (await seeder.status(), await cell.status("finger")):
        assert status.temperature_c is None
        assert "sensor" in status.fault
    with pytest.raises(DeviceError, match="sensor"):
        await seeder.temperature_c()


@pytest.mark.parametrize(("units", "stored"), [(1, b"+306.150\r\n"), (2, b"+33.000\r\n")])
async def test_the_cells_setpoint_follows_the_inputs_preferred_units(connected, truth, clock, units, stored):
    truth.cell.respond(f"INTYPE B,,,,,{units}")
    cell = await connected("cell")
    await cell.heat("finger", 33)
    assert truth.cell.respond("SETP? 2") == stored
    await clock.sleep(1000)
    status = await cell.status("finger")
    assert (status.setpoint_c, status.temperature_c) == pytest.approx((33, 33), abs=0.02)


async def test_the_cell_reports_sensor_units_an_open_heater_and_a_refusal(connected, truth):
    cell = await connected("cell", max_temperature_c=5000)
    truth.cell.inject(Fault.HEATER)
    status = await cell.status("finger")
    assert (status.fault, status.heating) == ("the heater is open", False)
    with pytest.raises(DeviceError, match="out of range"):
        await cell.prepare()
    truth.cell.respond("INTYPE A,,,,,3")
    with pytest.raises(DeviceError, match="preferred units of input A"):
        await cell.heat("body", 45)


async def test_the_lock_signal_is_missing_in_the_dark_and_about_a_half_on_the_line(connected, truth, clock):
    truth.meters[1].respond("SENS:POW:UNIT DBM")
    signal = await connected("lock_signal")
    await signal.prepare()
    assert await signal.ratio() is None
    await fire(await connected("laser"), clock)
    truth.dbr.hop(-truth.frequency_ghz)
    assert await signal.ratio() == pytest.approx(0.55, abs=0.01)
    truth.meters[1].inject(Fault.SENSOR)
    with pytest.raises(DeviceError, match="out of range"):
        await signal.ratio()


@pytest.mark.parametrize(
    ("off", "bits", "interlock", "fault"),
    [
        ("", 8, "", "current is held at its limit"),
        ("", 32, "", "power is held at its limit"),
        ("OUTP OFF", 16, "LD-ENABLE input is low", ""),
        ("OUTP OFF", 256, "", "temperature protection keeps the diode off"),
        ("OUTP OFF", 512 | 2048, "", "outside the controller's window, the TEC's voltage is at its limit"),
        ("", 2048, "", ""),
        ("OUTP OFF;:OUTP2 OFF", 256 | 512, "", ""),  # a cold start, which a fault would bar
    ],
)
async def test_the_seeders_status_bits_are_named(connected, truth, off, bits, interlock, fault):
    truth.seeder.respond(off)
    truth.seeder.other_conditions = bits
    status = await (await connected("seeder")).status()
    for said, expected in ((status.interlock, interlock), (status.fault, fault)):
        assert said.endswith(expected) and bool(said) == bool(expected)


@pytest.mark.parametrize(
    ("sample_s", "keys", "seconds"),
    [(3e-3, {}, 0.3), (3.3e-4, {}, 0.3), (3.3e-4, {"reading_s": 1}, 0.33), (3e-3, {"reading_s": 0.5}, 0.5)],
)
async def test_a_meters_reading_lasts_half_a_second_however_slow_its_samples(
    connected, truth, clock, sample_s, keys, seconds
):
    meter = truth.meters[0]
    meter.sample_s, seconds_taken = sample_s, meter.seconds_taken

    def pass_on_the_clock(*exchange):
        clock._seconds += seconds_taken(*exchange)
        return 0.0

    meter.seconds_taken = pass_on_the_clock
    signal = await connected("lock_signal", **keys)
    await signal.prepare()
    began = clock.monotonic()
    await signal.ratio()
    assert clock.monotonic() - began == pytest.approx(seconds, abs=0.01)


async def test_an_emulators_reply_takes_its_time(connected, truth):
    signal = await connected("lock_signal")
    truth.meters[0].respond("SENS:AVER 1000")
    truth.meters[0].speed = 30
    began = time.monotonic()
    await signal.ratio()
    assert time.monotonic() - began >= 3 / 30


@pytest.mark.parametrize(("range_w", "ends_at_w"), [(0.01, 0.01), (2e-5, 2e-3), (20, 0.5)])
async def test_the_meters_are_set_for_pulses_and_outgrow_too_low_a_range(
    connected, truth, range_w, ends_at_w
):
    meter = truth.meters[0]
    meter._power_w = lambda: 1e-3
    signal = await connected("lock_signal", range_w=range_w)
    await signal.prepare()
    assert await signal.ratio() is not None
    assert (meter.stored["auto_range"], meter.stored["low_bandwidth"]) == (False, True)
    assert meter.stored["range"] == pytest.approx(ends_at_w)
