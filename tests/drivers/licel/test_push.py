"""Frames built by hand from the protocol's description, without the emulator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hsrl_drivers.licel.push import PushStream
from hsrl_drivers.licel.recorder import Layout, RecorderType, analog_sums
from hsrl_drivers.licel.settings import LicelSettings
from hsrl_drivers.licel.timeline import Timeline

BINS = 24


def push_stream(shots=100, **recorder):
    keys = LicelSettings(host="127.0.0.1", bins=BINS, shots=shots, recorders=[{"address": 10, **recorder}])
    layout = Layout(keys.recorders[0], RecorderType(adc_bits=16), 7.5)
    stream = PushStream(keys, [layout], "little")
    stream.readouts = lambda cut: layout.readouts(cut[1][0], 0.0)
    return stream


def frame(stream, stamp, count=102, **memories):
    data = b"\xff\xff" + stamp.to_bytes(4, "little")
    request = stream.command.split()[2:]
    for words, memory in zip(request[1::4], request[2::4], strict=True):
        data += np.array([count, 0xFFFF, *memories[memory][: int(words) - 1]], "<u2").tobytes()
    return data


def noisy_frame(stream, stamp):
    """Full of markers. A bin that also equals the shot count could forge a whole header."""
    rng = np.random.default_rng(stamp)
    low = rng.choice([0xFFFF, *rng.integers(0, 65536, 6)], BINS)
    return frame(stream, stamp, LSW=low, MSW=rng.integers(0, 3, BINS), PC=np.zeros(BINS))


def cut_all(stream, chunks):
    received, cuts = bytearray(), []
    for chunk in [*chunks, b""]:
        received += chunk
        while cut := stream.cut(received, quiet=not chunk):
            cuts.append((cut[0], [readout.sums.tolist() for readout in stream.readouts(cut)]))
    return cuts


@pytest.mark.parametrize(
    ("bits", "lsw", "msw", "phm", "total", "clipped"),
    [
        (16, 0xDEF1, 0xBABC, 0, 0x5ABCDEF1, True),
        (16, 0xDEF1, 0xAABC, 0x1FF, 0xDABCDEF1, False),
        (12, 0x1234, 0x0156, 0, 0x561234, True),
    ],
)
def test_analog_words(bits, lsw, msw, phm, total, clipped):
    sums, flags = analog_sums(bits, *np.array([[lsw], [msw], [phm]], np.uint32))
    assert (sums[0], flags[0]) == (total, clipped)


def test_bit_15_of_the_counts_is_a_flag_only_where_no_count_can_reach_it():
    few, many = (push_stream(shots, analog=False, photon=True) for shots in (100, 3000))
    words = {"PC": [0x8005] * BINS, "PHM": [0x100] * BINS}
    [flagged] = few.readouts(few.cut(bytearray(frame(few, 0, **words)), quiet=True))
    [counted] = many.readouts(many.cut(bytearray(frame(many, 0, 3002, **words)), quiet=True))
    assert (flagged.id, flagged.sums[0], flagged.clipped[0]) == ("BCA", 5, True)
    assert (counted.sums[0], counted.shots) == (0x8005, 3000)


def test_a_frame_is_released_by_a_pause_or_by_the_start_of_the_next():
    stream = push_stream(photon=True)
    data = noisy_frame(stream, 7)
    assert stream.cut(bytearray(data[:-1]), quiet=True) is None
    assert stream.cut(bytearray(data), quiet=False) is None
    assert stream.cut(bytearray(data + b"?"), quiet=True) is None
    assert stream.cut(bytearray(data), quiet=True)[0] == 7
    assert stream.cut(bytearray(data + data[:8]), quiet=False)[0] == 7


def test_a_sum_beyond_full_scale_is_refused():
    stream = push_stream()
    assert not cut_all(stream, [frame(stream, 0, LSW=[0] * BINS, MSW=[0x0FFF] * BINS)])


@settings(max_examples=150)
@given(
    start=st.integers(6, 400),
    lost=st.integers(0, 400) | st.just(162),
    noise=st.binary(max_size=60) | st.sampled_from([b"\xff" * 9, b"\0" * 8, b"\xff\xff\0\0\0\0f\0"]),
    chunk=st.integers(1, 500),
)
def test_no_damage_yields_a_false_frame_or_costs_more_than_one_whole_one(start, lost, noise, chunk):
    stream = push_stream(photon=True)
    assert stream.frame_bytes == 162
    frames = [noisy_frame(stream, stamp) for stamp in range(1, 7)]
    truths = cut_all(stream, frames)
    data = b"".join(frames)
    if len(noise) % 162 == lost % 162:
        return  # as many bytes in as out: only a checksum could tell
    data = data[:start] + noise + data[start + lost :]
    cuts = cut_all(stream, [data[n : n + chunk] for n in range(0, len(data), chunk)])
    whole = [truth for truth, sent in zip(truths, frames, strict=True) if sent in data]
    assert sum(truth not in cuts for truth in whole) <= 1  # the one that the damage follows at once
    assert all(sums in [sums for _, sums in truths] for _, sums in cuts)


@pytest.mark.parametrize("drift", [-1e-4, 1e-4])
def test_times_follow_the_host_when_the_controllers_quartz_is_off(drift):
    timeline, rng = Timeline(0.0, (5000, 0.0), 10), np.random.default_rng(0)
    for ended in range(10, 86400, 10):
        stamp = round(5000 + ended * 1000 * (1 + drift))
        assert timeline.place(stamp, ended + rng.exponential(0.02), 100)[1] == pytest.approx(ended, abs=0.06)


@pytest.mark.parametrize("counter", [None, (999_999, 0.0), (70_000, 0.0)])
def test_without_a_usable_counter_the_first_arrival_ties_the_clocks(counter):
    timeline = Timeline(0.0, counter, 10)
    assert timeline.place(70_000, 10.0, 100)[:2] == (0, 10)
    assert timeline.place(80_000, 55.0, 100) == pytest.approx((10, 20, 1), abs=0.01)
