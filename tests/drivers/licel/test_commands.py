import asyncio

import pytest
from pydantic import ValidationError

from hsrl_drivers.device import DeviceError
from hsrl_drivers.licel.driver import LicelDigitizer
from hsrl_drivers.licel.settings import LicelSettings
from hsrl_drivers.simulated.faults import Fault
from tests.support.broker import free_port


def settings_of(heard, pmt):
    return [int(line.split()[2]) for line in heard if line.startswith(f"PMTG {pmt} ")]


async def test_voltages_rise_in_steps_and_fall_at_once(rig):
    bench = await rig(ramp_v_per_s=200)
    await bench.driver.raise_voltages()
    assert await bench.driver.voltages() == {"pmt_0_voltage_v": 800, "pmt_1_voltage_v": 780}
    await bench.driver.lower_voltages()
    assert settings_of(bench.heard, 1) == [100, 200, 300, 400, 500, 600, 700, 780, 0]
    assert not any(bench.rack.voltages.values())


async def test_reconnecting_leaves_the_voltages_alone(rig):
    bench = await rig()
    await bench.driver.raise_voltages()
    bench.heard.clear()
    bench.controller.inject(Fault.DROPPED_LINK)
    await bench.driver.connect()
    await bench.driver.raise_voltages()
    assert bench.rack.voltages[0] == 800
    assert not [line for line in bench.heard if line.startswith(("PMTG", "TRTYPE"))]


async def test_a_voltage_found_above_the_limit_is_brought_straight_down(rig):
    bench = await rig()
    bench.rack.voltages[0] = 1200
    await bench.driver.raise_voltages()
    assert settings_of(bench.heard, 0) == [800]


async def test_lowering_ends_a_ramp(rig):
    bench = await rig(ramp_v_per_s=2)
    ramp = asyncio.create_task(bench.driver.raise_voltages())
    while not bench.rack.voltages[1]:
        await asyncio.sleep(0)
    await bench.driver.lower_voltages()
    await ramp
    assert not any(bench.rack.voltages.values())


async def test_an_empty_voltage_slot_is_named(rig):
    bench = await rig(recorders=[{"address": 0, "pmt": 9, "voltage_v": 700}])
    with pytest.raises(DeviceError, match="PMT 9 reads 356 V, not 700 V"):
        await bench.driver.raise_voltages()


async def test_the_reply_to_a_cancelled_request_is_not_the_next_answer(rig):
    bench = await rig()
    bench.rack.voltages.update({0: 111, 1: 222})
    bench.controller.late_s = 0.1
    bench.controller.inject(Fault.LATE_REPLY)
    cancelled = asyncio.create_task(bench.driver.voltages())
    while Fault.LATE_REPLY in bench.controller.faults:
        await asyncio.sleep(0)
    cancelled.cancel()
    assert await bench.driver.voltages() == {"pmt_0_voltage_v": 111, "pmt_1_voltage_v": 222}


@pytest.mark.parametrize(
    ("fault", "message"), [(Fault.LATE_REPLY, "no answer"), (Fault.GARBAGE, "unexpected")]
)
async def test_after_a_bad_reply_nothing_is_believed_until_reconnected(rig, fault, message):
    bench = await rig(timeout_s=1)
    bench.rack.voltages.update({0: 111, 1: 222})
    bench.controller.inject(fault)
    with pytest.raises(DeviceError, match=message):
        await bench.driver.voltages()
    with pytest.raises(DeviceError, match="closed"):
        await bench.driver.voltages()
    await bench.driver.connect()
    assert await bench.driver.voltages() == {"pmt_0_voltage_v": 111, "pmt_1_voltage_v": 222}


async def test_requests_from_many_tasks_do_not_mix(rig):
    bench = await rig()
    bench.rack.voltages.update({0: 111, 1: 222})
    answers = await asyncio.gather(*(bench.driver.voltages() for _ in range(20)))
    assert answers == [{"pmt_0_voltage_v": 111, "pmt_1_voltage_v": 222}] * 20


async def test_debug_text_after_a_reply_is_ignored(rig):
    bench = await rig(connect=False)
    respond = bench.controller.respond
    bench.controller.respond = lambda request: respond(request).replace(b"\r\n", b" dbg 0x17\r\n")
    await bench.driver.connect()
    await bench.driver.raise_voltages()
    _, first = await bench.summing()
    bench.laser.fire(100)
    assert (await first).readouts[0].pmt_voltage_v == 800


async def test_the_link_of_a_crashed_host_is_killed(rig, tmp_path):
    (tmp_path / "password").write_text("sesame\n")
    bench = await rig(timeout_s=0.7)
    await bench.driver.raise_voltages()
    await bench.summing()
    bench.controller.password = "sesame"
    settings = bench.settings.model_copy(update={"password_file": tmp_path / "password"})
    restarted = LicelDigitizer(settings, bench.laser)
    assert "Licel" in await restarted.connect()
    assert (await restarted.voltages())["pmt_0_voltage_v"] == 800
    await restarted.close()


async def test_another_rack_is_refused_and_left_alone(rig):
    bench = await rig(identity="rack 7", connect=False)
    for attempt in (bench.driver.connect, bench.driver.lower_voltages):
        with pytest.raises(DeviceError, match="expected 'rack 7'"):
            await attempt()
    assert set(bench.heard) == {"*IDN?"}


async def test_push_mode_is_ended_on_taking_over_and_on_leaving(rig):
    bench = await rig()
    await bench.summing()
    bench.controller.inject(Fault.DROPPED_LINK)
    assert bench.rack.push
    await bench.driver.connect()
    assert not bench.rack.push
    await bench.summing()
    await bench.driver.close()
    assert not bench.rack.push


@pytest.mark.parametrize("connected", [False, True])
@pytest.mark.parametrize(
    "odd_replies",
    [
        {"STAT?": "", "SELECT": "", "PMT?": ""},
        {"PMTG 0": "PMT 0 is not available", "PMT? 0": "PMT 0 is not available"},
        {"PMTG 0": "", "PMT? 0": ""},
        {"PMTG 0": "E17"},
    ],
)
async def test_each_voltage_is_lowered_whatever_else_is_broken(rig, odd_replies, connected):
    silent = odd_replies.get("PMTG 0") == ""
    bench = await rig(connect=False, timeout_s=0.7 if silent else 20)
    bench.rack.voltages.update({0: 800, 1: 780})
    bench.controller.odd_replies = odd_replies
    if connected:
        await bench.driver.connect()
    if "PMTG 0" in odd_replies:
        with pytest.raises(DeviceError, match=r"PMT 0 was not lowered.*the other PMTs were set to 0 V"):
            await bench.driver.lower_voltages()
    else:
        await bench.driver.lower_voltages()
    assert (bench.rack.voltages[0], bench.rack.voltages[1]) == (800 * ("PMTG 0" in odd_replies), 0)


async def test_a_controller_that_ignores_voltages_while_it_pushes_is_polled(rig):
    bench = await rig(shots=5)
    bench.controller.ignored_while_pushing |= {"PMTG", "PMT?"}
    await bench.driver.raise_voltages()
    _, first = await bench.summing()
    await bench.driver.lower_voltages()
    assert not any(bench.rack.voltages.values())
    assert (await bench.shoot(first)).readouts[0].shots == 5


async def test_a_voltage_and_a_discriminator_can_be_tried_and_undone(rig):
    bench = await rig(shots=5)
    await bench.driver.set_voltage("BT1", 700)
    assert not any(bench.rack.voltages.values())
    await bench.driver.raise_voltages()
    frames, first = await bench.summing()
    await bench.driver.set_voltage("BC0", 900)
    await bench.driver.set_discriminator("BC0", 21)
    _, counts, other = (await bench.shoot(first)).readouts
    assert (counts.pmt_voltage_v, counts.discriminator, other.pmt_voltage_v) == (900, 21 * 25 / 63, 700)
    assert settings_of(bench.heard, 0) == [850, 900]
    assert bench.rack.recorders[0].discriminator == 21
    await bench.driver.restore_settings()
    await bench.shoot(anext(frames))
    assert (bench.rack.voltages[0], bench.rack.voltages[1], bench.rack.recorders[0].discriminator) == (
        800,
        780,
        8,
    )


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("set_voltage", ("BT0", 901), "max_voltage_v = 900"),
        ("set_voltage", ("BT0", float("nan")), "max_voltage_v"),
        ("set_voltage", ("BT7", 500), "expected one of BT0, BC0, BT1"),
        ("set_discriminator", ("BC0", 64), "from 0 to 63"),
        ("set_discriminator", ("BT1", 5), "counts no photons"),
    ],
)
async def test_a_trial_beyond_the_limits_is_refused(rig, method, arguments, message):
    bench = await rig()
    with pytest.raises(DeviceError, match=message):
        await getattr(bench.driver, method)(*arguments)
    await bench.driver.raise_voltages()
    assert bench.rack.voltages[0] == 800


async def test_another_kind_of_device_is_refused(rig):
    bench = await rig(connect=False)
    bench.controller.respond = lambda _: b"ACME power supply\r\n"
    with pytest.raises(DeviceError, match=r"unexpected answer to CAP\?"):
        await bench.driver.connect()


async def test_an_absent_controller_is_named(rig):
    bench = await rig(connect=False)
    absent = LicelDigitizer(bench.settings.model_copy(update={"port": free_port()}), bench.laser)
    with pytest.raises(DeviceError, match=r"127\.0\.0\.1.*Connection refused"):
        await absent.connect()
    with pytest.raises(DeviceError, match="Connection refused"):
        await absent.lower_voltages()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"host": None}, "host"),
        ({"recorders": [{"address": 0, "pmt": 0, "voltage_v": 950}]}, "at most max_voltage_v"),
        (
            {"recorders": [{"address": 0, "pmt": 0, "voltage_v": 9}], "max_voltage_v": None},
            "max_voltage_v: miss",
        ),
        ({"recorders": [{"address": 0, "pmt": 0}]}, "both pmt and voltage_v"),
        ({"recorders": [{"address": 0, "analog": False}]}, "records nothing"),
        ({"recorders": [{"address": 0, "counting_only": True}]}, "needs analog = false"),
        ({"recorders": [{"address": 0}, {"address": 0}]}, "listed twice"),
    ],
)
def test_mistakes_in_the_settings_are_named(keys, message):
    keys = {"host": "127.0.0.1", "max_voltage_v": 900, "recorders": [{"address": 0}]} | keys
    with pytest.raises(ValidationError, match=message):
        LicelSettings(**{key: value for key, value in keys.items() if value is not None})
