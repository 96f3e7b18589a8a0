import asyncio
import math

import numpy as np
import pytest

from hsrl_drivers.device import DeviceError
from hsrl_drivers.simulated.faults import Fault
from hsrl_drivers.simulated.licel.rack import digest
from hsrl_drivers.simulated.sky import Layer


def digest_of(frame):
    return digest(readout.sums for readout in frame.readouts)


def millivolts(readout):
    return readout.sums / readout.shots * readout.input_range_mv / 2**readout.adc_bits


@pytest.mark.parametrize("shots", [1, 100, 3000, 5000, 65000])
async def test_sums_arrive_as_the_recorders_made_them(rig, shots):
    bits, cloud = 12 if shots < 4095 else 16, Layer("water_cloud", 1000, 1100, 3e-4)
    bench = await rig((16, bits), shots=shots, layers=[cloud], repetition_hz=1000)
    bench.laser.repetition_hz = 1000
    await bench.driver.raise_voltages()
    _, first = await bench.summing()
    bench.laser.fire(shots)
    frame = await first
    assert digest_of(frame) == bench.controller.delivered[0].digest
    assert [(r.id, r.shots, r.adc_bits, r.pmt_voltage_v) for r in frame.readouts] == [
        ("BT0", shots, 16, 800),
        ("BC0", shots, 0, 800),
        ("BT1", shots, bits, 780),
    ]
    cloud = frame.readouts[0]
    assert cloud.clipped[138] and not cloud.clipped[:130].any()
    assert millivolts(cloud)[138] == pytest.approx(500, rel=1e-3)


@pytest.mark.parametrize("fewer", [12, 14])
async def test_fewer_bits_give_the_same_millivolts_and_clip_flags(rig, fewer):
    readouts = []
    for bits in (16, fewer):
        bench = await rig(adc_bits=(bits, 12), layers=[Layer("water_cloud", 1000, 1100, 3e-4)])
        await bench.driver.raise_voltages()
        _, first = await bench.summing()
        bench.laser.fire(100)
        readouts.append((await first).readouts[0])
    assert millivolts(readouts[0]) == pytest.approx(millivolts(readouts[1]), rel=0.03)
    assert readouts[1].clipped.sum() == pytest.approx(readouts[0].clipped.sum(), abs=1)


async def test_bins_can_be_wider_than_the_recorders_own(rig):
    bench = await rig(adc_bits=(16, 16), bin_width_m=30, bins=100)
    await bench.driver.raise_voltages()
    _, first = await bench.summing()
    bench.laser.fire(100)
    wide, narrow = (await first).readouts[0], bench.lidar.readouts(bench.laser.now())[0]
    assert wide.bin_width_m == 30
    assert millivolts(wide) == pytest.approx(millivolts(narrow).reshape(100, 4).mean(axis=1), rel=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bin_width_m": 15}, "recorder 1 has bins of 7.5 m"),
        ({"pretrigger": True}, "PRETRIG 1 was refused"),
        ({"shots": 5000}, "overflow; expected at most 4094"),
        ({"shots": 1023, "adc_bits": (14, 16)}, "overflow; expected at most 1022"),
        ({"recorders": [{"address": 5}]}, "no recorder answers at address 5"),
        ({"recorders": [{"address": 0, "adc_bits": 12}]}, "reports adc_bits = 16, but"),
        ({"recorders": [{"address": 1, "bin_width_m": 3.75}]}, "3.75 m and no frequency divider"),
    ],
)
async def test_a_setting_that_a_recorder_lacks_is_named(rig, keys, message):
    _, first = await (await rig(**keys)).summing()
    with pytest.raises(DeviceError, match=message):
        await first


@pytest.mark.parametrize("cold_fire", [False, True])
async def test_a_late_reader_gets_true_times_across_the_counters_wrap(rig, cold_fire):
    bench = await rig(cold_fire=cold_fire)
    bench.rack.booted = 25 - 2**32 / 1000
    frames, first = await bench.summing()
    bench.laser.fire(590)
    got = [await first] + [await anext(frames) for _ in range(4)]
    assert [frame.ended for frame in got] == pytest.approx([10, 20, 30, 40, 50], abs=0.02)
    assert [frame.began for frame in got] == pytest.approx([0, 10, 20, 30, 40], abs=0.02)
    assert math.isnan(got[0].duty_cycle)
    assert [frame.duty_cycle for frame in got[1:]] == pytest.approx([1] * 4)


async def test_lost_shots_show_in_the_duty_cycle(rig):
    bench = await rig()
    bench.rack.dead_shots = 25
    frames, first = await bench.summing()
    bench.laser.fire(225)
    await first
    second = await anext(frames)
    assert (second.duty_cycle, second.began, second.ended) == pytest.approx((0.8, 12.5, 22.5), abs=0.01)


async def test_the_shot_count_is_the_recorders_and_not_the_request(rig):
    bench = await rig()
    _, first = await bench.summing()
    bench.rack.recorders[1].count_limit = 62
    bench.laser.fire(100)
    assert [readout.shots for readout in (await first).readouts] == [100, 100, 60]


async def test_damaged_frames_are_dropped_and_all_others_kept(rig):
    bench = await rig()
    await bench.driver.raise_voltages()
    frames, first = await bench.summing()
    for number in range(41):
        if number % 2:
            bench.controller.damage = bench.controller._garble
        bench.laser.fire(100)
        bench.controller.advance()
    got = [await first] + [await anext(frames) for _ in range(20)]
    assert [digest_of(frame) for frame in got] == [record.digest for record in bench.controller.delivered]
    assert [frame.ended for frame in got] == pytest.approx(np.arange(10, 411, 20), rel=3e-4)


async def test_a_stream_of_nothing_but_noise_is_an_error(rig):
    bench = await rig()
    _, first = await bench.summing()
    bench.controller.push_port.write(np.random.default_rng(1).bytes(100_000))
    with pytest.raises(DeviceError, match="no valid frame"):
        await first


@pytest.mark.parametrize("fault", [Fault.DROPPED_LINK, Fault.POWER_CYCLE])
async def test_frames_sent_before_the_link_broke_are_handed_over(rig, fault):
    bench = await rig()
    frames, first = await bench.summing()
    bench.laser.fire(300)
    bench.controller.inject(fault)
    got = [await first, await anext(frames), await anext(frames)]
    assert [digest_of(frame) for frame in got] == [record.digest for record in bench.controller.delivered]
    with pytest.raises(DeviceError, match="lost"):
        await anext(frames)

    await bench.driver.connect()
    _, first = await bench.summing()
    bench.laser.fire(100)
    assert (await first).ended == pytest.approx(40, abs=0.01)


async def test_a_command_link_that_broke_alone_ends_the_frames(rig):
    bench = await rig()
    frames, first = await bench.summing()
    bench.laser.fire(200)
    await first
    bench.controller.faults.add(Fault.GARBAGE)
    with pytest.raises(DeviceError):
        await bench.driver.voltages()
    await anext(frames)
    with pytest.raises(DeviceError, match="command link"):
        await anext(frames)


async def test_a_laser_that_is_off_is_waited_for(rig):
    bench = await rig()
    _, first = await bench.summing()
    bench.laser.fire(30)
    while bench.heard.count("*IDN?") < 2:
        await asyncio.sleep(0.01)
    bench.laser.seconds += 60 * 86400  # longer than the counter's period
    assert not first.done()
    bench.laser.fire(70)
    assert (await first).ended == pytest.approx(bench.laser.seconds, abs=0.01)


async def test_a_silent_controller_is_not_taken_for_a_laser_that_is_off(rig):
    bench = await rig(timeout_s=1)
    _, first = await bench.summing()
    bench.controller.inject(Fault.SILENCE)
    with pytest.raises(DeviceError, match="no answer"):
        await first


async def first_frame(bench):
    await bench.driver.raise_voltages()
    _, first = await bench.summing()
    if not bench.rack.push:
        return await bench.shoot(first)
    bench.laser.fire(bench.settings.shots)
    return await first


async def test_only_what_licels_client_asks_for_is_pushed(rig):
    bench = await rig()
    await bench.summing()
    assert bench.heard[-1] == "MPUSH 100 0 401 LSW A 0 401 MSW A 0 401 PC A 1 401 LSW A 1 401 MSW A"


@pytest.mark.parametrize("odd_replies", [None, {"MPUSH": "MPUSH unknown command"}])
async def test_polling_gives_the_recorders_sums(rig, odd_replies):
    bench = await rig(shots=8, transfer="push" if odd_replies else "poll")
    bench.controller.odd_replies = odd_replies or {}
    sent, read = {}, bench.rack.read

    def spy(group):
        data = read(group)
        sent[group.address] = bench.rack.recorders[group.address].memory
        return data

    bench.rack.read = spy
    await bench.driver.raise_voltages()
    frames, first = await bench.summing()
    await bench.shoot(first)
    frame = await bench.shoot(anext(frames))
    assert digest_of(frame) == digest(sums[:400] for sums in (sent[0].analog, sent[0].counts, sent[1].analog))
    assert [readout.shots for readout in frame.readouts] == [8] * 3
    assert (frame.began, frame.ended, frame.duty_cycle) == pytest.approx((1.2, 2.0, 0.8), abs=0.01)


async def test_a_rack_whose_frames_never_make_sense_is_polled_next(rig):
    bench = await rig(shots=3)
    _, first = await bench.summing()
    bench.controller.push_port.write(bytes(100_000))
    with pytest.raises(DeviceError, match="no valid frame"):
        await first
    await bench.driver.connect()
    assert (await first_frame(bench)).readouts[0].shots == 3
    assert not bench.rack.push


async def test_short_frames_are_made_on_request(rig):
    bench = await rig(shots=30)
    frames, first = await bench.summing()
    bench.driver.set_frame_seconds(1.0)
    assert bench.driver.frame_seconds == 1.0
    assert (await bench.shoot(first)).readouts[0].shots == 10
    bench.driver.set_frame_seconds(None)
    assert (await bench.shoot(anext(frames))).readouts[0].shots == 30


@pytest.mark.parametrize("transfer", ["push", "poll"])
@pytest.mark.parametrize("answers_type", [True, False])
async def test_a_counting_only_recorder_gives_its_counts(rig, transfer, answers_type):
    counter = {"address": 0, "analog": False, "photon": True, "pmt": 0, "voltage_v": 800}
    usual = await first_frame(await rig(recorders=[counter]))
    recorders = [counter | {"counting_only": not answers_type}]
    bench = await rig(adc_bits=(0,), recorders=recorders, shots=4, transfer=transfer)
    bench.controller.odd_replies = {} if answers_type else {"TRTYPE?": "?"}
    [counts] = (await first_frame(bench)).readouts
    assert (counts.id, counts.mode) == ("BC0", "photon")
    assert counts.sums.sum() / 4 == pytest.approx(usual.readouts[0].sums.sum() / 100, rel=0.02)


async def test_counts_in_wide_bins_do_not_wrap(rig):
    counter = {"address": 0, "analog": False, "photon": True, "pmt": 0, "voltage_v": 800}
    bench = await rig(recorders=[counter], shots=1000, bin_width_m=60, bins=50)
    frame = await first_frame(bench)
    assert frame.readouts[0].sums.max() > 1 << 16
    assert digest_of(frame) == bench.controller.delivered[0].digest


async def test_a_divider_that_is_accepted_but_not_fitted_is_not_believed(rig):
    bench = await rig(adc_bits=(16, 16), bin_width_m=15)
    bench.rack.recorders[1].capabilities = 0x18
    with pytest.raises(DeviceError, match=r"recorder 1 has bins of 7\.5 m and no frequency divider"):
        await first_frame(bench)


@pytest.mark.parametrize(
    "reply", ["TRTYPE? unknown command", "E17", "TRTYPE ADC Bits 14 PC Bits 4 FIFOLength 16384"]
)
async def test_the_site_file_describes_a_recorder_that_cannot(rig, reply, caplog):
    recorder = {"address": 0, "adc_bits": 14, "bin_width_m": 3.75, "wavelength_nm": 607, "polarization": "s"}
    bench = await rig(adc_bits=(14,), width_m=3.75, bin_width_m=3.75, recorders=[recorder])
    bench.controller.odd_replies = {"TRTYPE?": reply}
    [readout] = (await first_frame(bench)).readouts
    assert (readout.bin_width_m, readout.wavelength_nm, readout.polarization) == (3.75, 607, "s")
    assert millivolts(readout)[-1] == pytest.approx(5.1, abs=0.02)
    assert not caplog.records


async def test_what_is_assumed_of_an_old_recorder_is_said(rig, caplog):
    troubles = await (await rig()).driver.rehearse()
    assert troubles == caplog.messages
    assert "recorder 1 does not report its adc_bits, so 12 is assumed" in troubles[0]
    assert "recorder 1 does not report its bin_width_m, so 7.5 is assumed" in troubles[1]
