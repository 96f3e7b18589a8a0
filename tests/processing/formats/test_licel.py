import tracemalloc
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hsrl_processing.errors import ConfigError, FormatError
from hsrl_processing.formats.dark import looks_dark
from hsrl_processing.formats.licel import read_licel, read_licel_records, scan_licel, write_licel
from hsrl_processing.formats.licel.record import count_value
from hsrl_processing.formats.raw import raw_format, read_profiles
from hsrl_processing.profile import Profile, Trace
from hsrl_processing.settings.instrument import Site
from tests.support.file_contents import ANALOG, ANALOG_SUMS, LICEL_TEXT, LOCATION, PHOTON, PHOTON_SUMS, licel

SITE = Site(name="São Paulo 2", latitude=-23.5, longitude=-46.7, altitude_m=757)


def sums(profile):
    return [trace.sums.tolist() for trace in profile.traces]


def test_values_are_scaled_as_licels_own_export_scales_them(saved):
    [profile] = read_licel(saved(licel()))
    assert sums(profile) == [ANALOG_SUMS, PHOTON_SUMS]
    assert [round(trace.physical()[0], 4) for trace in profile.traces] == [1.6176, 146.9333]
    assert profile.start == datetime(2012, 9, 10, 10, 14, 49, tzinfo=UTC)
    [header] = scan_licel(saved(licel()))
    assert (header.site, header.latitude, header.longitude) == ("Sao Paul", -23.3, -46.4)


@pytest.mark.parametrize(
    "variant",
    [
        {"lasers": "600 0010 600 0010 {:02d} 600 0010", "end": "\n"},
        {"lasers": "0000600 0010 0000000 0010 {:02d} 0000000 0010 123456"},
        {"lasers": "0000600 0010 0000000 0010 {:02d} 0000000 0020 0000000 0000"},
        {"lasers": "0000600 0010 0000000 0010 {:02d} 0000000 0020 0000000 0000 123456"},
        {"lasers": "0 90 5 -90 -60 10 0.5\r\n 0000600 0010 0000000 0010 {:02d} 0000000 0020"},
        {"location": LOCATION + '.0 00.0 "a remark, 01/01/2000"'},
        {"location": LOCATION.replace("Sao Paul", "Córdoba/2")},
        {"location": LOCATION.replace("Sao Paul", "")},
        {"location": LOCATION[:-2] + "-90 00 30.0 1013.0 text"},
        {
            "datasets": [
                (ANALOG.replace("00532.p", "00532.0") + ' "TR0 near"', ANALOG_SUMS),
                (PHOTON, PHOTON_SUMS),
            ]
        },
        {
            "datasets": [
                (ANALOG.replace("00004", "4").replace("00 000", "01  25"), ANALOG_SUMS),
                (PHOTON, PHOTON_SUMS),
            ]
        },
        {"datasets": [(ANALOG, ANALOG_SUMS), ("0" + ANALOG[1:], [1, 2, 3, 4]), (PHOTON, PHOTON_SUMS)]},
        {"datasets": [(ANALOG, ANALOG_SUMS), ("0" + ANALOG[1:], None), (PHOTON, PHOTON_SUMS)]},
    ],
)
def test_every_writers_header(saved, variant):
    path = saved(licel(**variant))
    [profile] = read_licel(path)
    assert (raw_format(path).name, sums(profile), profile.zenith_deg) == (
        "licel",
        [ANALOG_SUMS, PHOTON_SUMS],
        0,
    )


@pytest.mark.parametrize(("written", "zenith"), [("05", 5), ("-60 00 30.0 1013.0", 30), ("-05.0 00.0", 5)])
def test_zenith_angle(saved, written, zenith):
    assert read_licel(saved(licel(location=LOCATION[:-2] + written)))[0].zenith_deg == zenith


def test_twin_descriptors_and_mixed_bin_widths_stay_apart(saved):
    datasets = [(ANALOG, [1] * 4), (ANALOG, [2] * 4), (ANALOG.replace("7.50", "3.75"), [3] * 4)]
    [profile] = read_licel(saved(licel(datasets)))
    found = [(trace.id, trace.bin_width_m, trace.sums[0]) for trace in profile.traces]
    assert found == [("BT0", 7.5, 1), ("BT0", 7.5, 2), ("BT0", 3.75, 3)]


def test_squared_power_and_overflow_datasets_are_no_signals(saved):
    shots = np.random.default_rng(1).integers(100, 200, 600)
    spread = round(np.sqrt(600 * np.sum(shots**2) - shots.sum() ** 2))
    datasets = [
        (ANALOG, ANALOG_SUMS),
        ("1 2 1 00001 1 0990 7.50 00532.p 0 0 00 000 12 000600 0.500 S2A0", [spread]),
        ("1 0 1 00002 1 0000 7.50 00532.o 0 0 00 000 00 000600 0.500 PD1", [5, 6]),
        (PHOTON, PHOTON_SUMS),
        ("1 5 0 00003 0 0000 1.00 00000.o 0 0 00 000 00 000000 0.000 OF0", [0, 1, 0]),
    ]
    [record] = read_licel_records(saved(licel(datasets)))
    analog, photon = record.profile().traces
    assert (analog.clipped.tolist(), photon.clipped) == ([False, True, False, False], None)
    error_of_mean_mv = shots.std(ddof=1) / np.sqrt(600) * 500 / 4096
    assert spread * count_value(record.header.datasets[1]) == pytest.approx(error_of_mean_mv, rel=1e-4)


def test_several_records_in_a_file(saved, caplog):
    later = licel([(ANALOG, [9] * 4)], LOCATION.replace("10:1", "11:1"), end="\n").lstrip()
    path = saved(licel() + later + b"\r\n")
    assert list(map(sums, read_licel(path))) == [[ANALOG_SUMS, PHOTON_SUMS], [[9] * 4]]
    assert [header.start.hour for header in scan_licel(path)] == [10, 11]
    with pytest.raises(FormatError, match=r"after record 1: .*cut short"):
        read_licel(saved(licel() + later[:-1]))
    assert list(map(sums, read_profiles(path))) == [[ANALOG_SUMS, PHOTON_SUMS]]
    assert "all after record 1 is left out" in caplog.text


def in_berlin(saved, day, start, stop):
    location = f"Berlin {day} {start} {day} {stop} 0050 13.4 52.5 00"
    [profile] = read_licel(saved(licel(location=location)), "Europe/Berlin")
    return f"{profile.start:%H:%M:%S %Z}", (profile.stop - profile.start).total_seconds()


@pytest.mark.parametrize(
    ("day", "start", "stop", "utc"),
    [
        ("15/01/2024", "12:00:00", "12:00:10", "11:00:00"),
        ("15/07/2024", "12:00:00", "12:00:10", "10:00:00"),
        ("31/03/2024", "01:59:55", "03:00:05", "00:59:55"),
        ("27/10/2024", "01:59:55", "02:00:05", "23:59:55"),
        ("27/10/2024", "02:59:55", "02:00:05", "00:59:55"),
        ("27/10/2024", "02:59:55", "03:00:05", "01:59:55"),
    ],
)
def test_local_time_also_across_a_change_of_the_clocks(saved, day, start, stop, utc):
    assert in_berlin(saved, day, start, stop) == (f"{utc} UTC", 10)


@pytest.mark.parametrize(("day", "cause"), [("27/10/2024", "came twice"), ("31/03/2024", "never came")])
def test_a_local_time_that_is_no_single_instant_is_refused(saved, day, cause):
    with pytest.raises(FormatError, match=cause):
        in_berlin(saved, day, "02:30:00", "02:30:10")


def test_an_unknown_zone_is_not_blamed_on_the_file(saved):
    with pytest.raises(ConfigError, match="no time zone"):
        read_licel(saved(licel()), "Mars/Olympus")


@pytest.mark.parametrize("read", [read_licel, scan_licel])
def test_a_file_cut_anywhere_is_refused(saved, read):
    whole = licel()
    for size in range(len(whole)):
        with pytest.raises(FormatError):
            read(saved(whole[:size]))


@pytest.mark.parametrize(
    ("sound", "damage", "cause"),
    [
        (b"00004 1", b"00003 1", "BT0 is damaged"),
        (b"0010 02", b"0010 01", "no empty line"),
        (b"0010 02", b"0010 03", "cut short|descriptor 3"),
        (b"0010 02", b"0010 9999", "claims 9999 datasets"),
        (b"00004 1", b"2000000000 1", "claims 2000000000 bins"),
        (b"7.50", b"0.00", "bins of 0 m"),
        (b"12 000600", b"00 000600", "0 bits"),
        (b"1 1 1 00003", b"1 0 1 00003", "against its identifier"),
        (b"10/09/2012 10:14", b"31/09/2012 10:14", "is no time"),
        (b"10:16:29", b"10:13:29", "before it starts"),
        (b" -023.3 00", b"", "altitude, longitude"),
        (b"\r\n", b"\n", "cut short|damaged"),
    ],
)
def test_damage_is_named_and_not_taken_for_a_stray(saved, sound, damage, cause):
    path = saved(licel().replace(sound, damage))
    assert raw_format(path).name == "licel"
    with pytest.raises(FormatError, match=cause):
        read_licel(path)


def test_a_claim_beyond_the_file_is_refused_without_allocating(saved):
    path = saved(licel([(ANALOG.replace("00004", "1000000"), [0])] * 200))
    tracemalloc.start()
    try:
        with pytest.raises(FormatError, match="claims 800000400 bytes"):
            read_licel(path)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text", [LICEL_TEXT, LICEL_TEXT.replace(",", ".").replace("\t", " ")], ids=["tabs", "blanks"]
)
def test_a_text_export_gives_the_integers_back(saved, text, encoding):
    path = saved(text.encode(encoding))
    assert (raw_format(path).name, sums(read_licel(path)[0])) == (
        "licel",
        [[7951, 92583, 2131586, 0], [4408, 1, 0]],
    )


def test_a_text_export_of_one_dataset(saved):
    text = f"name\n{LOCATION}\n600 10 0 10 01\n{PHOTON}\n532.000 .p Photon Counting 0\n146.9333\n1\n0\n"
    assert sums(read_licel(saved(text))[0]) == [[4408, 30, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LICEL_TEXT[:-18], "claims 4 bins, but 3 rows"),
        (LICEL_TEXT.replace(" 18,8361", "-18,8361"), "line 8.*without corrections"),
    ],
    ids=["cut", "corrected"],
)
def test_a_text_export_that_is_not_whole_and_raw_is_refused(saved, text, cause):
    with pytest.raises(FormatError, match=cause):
        read_licel(saved(text))


@pytest.mark.parametrize(
    ("bins", "added", "dark"),
    [
        (slice(0), 0, True),
        (slice(3), 9000, True),
        (slice(2, 14), 9000, False),
        (slice(None), 2_400_000, False),
    ],
    ids=["noise", "trigger pickup", "fog", "saturated"],
)
def test_only_a_profile_without_any_return_looks_dark(saved, bins, added, dark):
    values = np.random.default_rng(0).poisson(1000, 400)
    values[bins] += added
    assert looks_dark(read_licel(saved(licel([(ANALOG.replace("00004", "00400"), values)])))[0]) is dark


TRACES = st.builds(
    lambda number, analog, values, shots, width: Trace(
        id=f"{'BT' if analog else 'BC'}{number:X}",
        mode="analog" if analog else "photon",
        sums=np.array(values, np.uint32),
        shots=shots,
        bin_width_m=width,
        adc_bits=16 * analog,
        input_range_mv=20.0 * analog,
    ),
    st.integers(0, 15),
    st.booleans(),
    st.lists(st.integers(0, 2**32 - 1) | st.just(0x0A0D0A0D), min_size=1, max_size=30),
    st.integers(0, 10**7),
    st.sampled_from([7.5, 3.75, 1.875, 0.9375]),
)


@given(st.lists(TRACES, min_size=1, max_size=6), st.integers(0, 2**32), st.integers(0, 3600))
def test_what_is_written_is_read_back(tmp_path_factory, traces, start_s, seconds):
    start, path = datetime.fromtimestamp(start_s, UTC), tmp_path_factory.mktemp("written") / "file"
    profile = Profile(start, start + timedelta(seconds=seconds), tuple(traces), zenith_deg=5)
    write_licel(path, profile, SITE)
    [found] = read_licel(path)
    assert (found.id, found.stop, found.zenith_deg) == (profile.id, profile.stop, 5)
    for ours, theirs in zip(traces, found.traces, strict=True):
        assert (theirs.id, theirs.shots, theirs.scale) == (ours.id, ours.shots, ours.scale)
    with pytest.raises(FileExistsError):
        write_licel(path, profile, SITE)


def test_real_files_give_the_integers_of_another_reader(reference_data):
    from atmospheric_lidar.licel import LicelFile

    folders = (
        "hsrl/pilar_20241002",
        "licel/buenosaires_20200805",
        "licel/manaus_20120616",
        "licel/sao*/signals",
    )
    for path in (min((reference_data / "data").glob(f"{folder}/*.[0-9]*")) for folder in folders):
        other, [profile] = LicelFile(str(path), use_id_as_name=True), read_licel(path)
        assert profile.start == other.start_time
        assert sums(profile) == [channel.raw_data.tolist() for channel in other.channels.values()]


def test_of_all_real_files_only_the_dark_ones_look_dark(reference_data):
    paths = [path for path in (reference_data / "data").rglob("*.*") if raw_format(path)]
    dark = [path.parent.name for path in paths if looks_dark(read_licel(path)[0])]
    assert len(paths) >= 139 and dark == ["dark"] * 4
