import numpy as np
import pytest

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.calibration_tables import (
    read_afterpulse,
    read_differential_overlap,
    read_iodine_scan,
    read_overlap,
)
from tests.support.file_contents import GIGAHERTZ, OVERLAP, OVERLAPS, RANGES, SCAN, TRANSMISSIONS, table

BINS = np.arange(100)


@pytest.mark.parametrize(
    "text",
    [
        OVERLAP,
        table("", RANGES, OVERLAPS, delimiter=" "),
        table("Höhe;Überlapp", RANGES, OVERLAPS, delimiter=";").replace(".", ","),
        table("Overlap (%),error,Range (km)", 100 * OVERLAPS, RANGES, RANGES / 1000),
        table("range,overlap", RANGES[::-1] / 1000, OVERLAPS[::-1]),
        table("range,overlap", RANGES, [-0.003, *OVERLAPS[1:]]),
    ],
    ids=["plain", "no header", "other words", "units", "km downward", "noise at the start"],
)
def test_overlap(saved, text):
    overlap = read_overlap(saved(text))
    np.testing.assert_allclose([overlap.range_m, overlap.value], [RANGES, OVERLAPS])


def test_a_correction_is_inverted_and_loses_its_noisy_start(saved):
    overlap = read_overlap(
        saved(table("#Range geo_correction", RANGES, [-94, *1 / OVERLAPS[1:]], delimiter=" "))
    )
    np.testing.assert_allclose([overlap.range_m, overlap.value], [RANGES[1:], OVERLAPS[1:]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("range,overlap", RANGES[1:], 1 / OVERLAPS[1:]), "overlap_correction"),
        (table("range,overlap", RANGES, 100 * OVERLAPS), "% in the column's title"),
        (table("range,overlap", RANGES, 0 * OVERLAPS), "all zero"),
        (table("range,overlap", RANGES, OVERLAPS / 100), "reaches only"),
        (table("range_m,overlap", RANGES / 1000, OVERLAPS), "in km"),
        (table("range,overlap", BINS, BINS / 99), "count up by one"),
        (table("bin,overlap", BINS, BINS / 99), "bin_width_m"),
        (OVERLAP.replace("1500,", "1.500,"), "line 14.*out of order"),
        (OVERLAP + "3000,0.9\n", "another value"),
        (SCAN, "no column is called overlap"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_no_overlap_is_refused(saved, text, cause):
    with pytest.raises(FormatError, match=cause):
        read_overlap(saved(text))


def test_differential_overlap_is_molecular_over_parallel_also_from_ncars_inverse(saved):
    ours = read_differential_overlap(saved(table("range,differential_overlap", RANGES, 0.8 + 0 * RANGES)))
    ncar = table("# bin #\tdiff_hi/mol\tdiff_lo/mol", BINS, 1.25 + 0 * BINS, BINS, delimiter="\t")
    theirs = read_differential_overlap(saved(ncar), zero_bin=34)
    assert {*ours.value, *theirs.value} == {0.8}
    assert (theirs.range_m[0], len(theirs.range_m)) == (3.75, 66)


def test_afterpulse_by_channel_and_by_bin(saved):
    path = saved("# bin_width_m = 3,75\n" + table("bin,parallel_mv,molecular (V)", BINS, BINS, BINS / 1e4))
    parallel, molecular = read_afterpulse(path, "parallel", 2), read_afterpulse(path, "molecular", 2)
    assert (parallel.range_m[0], parallel.value[0], molecular.value[0]) == (1.875, 2, pytest.approx(0.2))
    with pytest.raises(FormatError, match="no column is called wide_fov"):
        read_afterpulse(path, "wide_fov")


def test_ncars_baseline_becomes_megahertz_only_with_its_shots(saved):
    text = table("#bin_num\tcombined_hi\tcrosspol", BINS, 0 * BINS + 1, 0 * BINS + 50, delimiter="\t")
    with pytest.raises(FormatError, match="# shots = "):
        read_afterpulse(saved(text), "parallel")
    assert read_afterpulse(saved("# shots = 2000\n" + text), "perpendicular").value == pytest.approx(0.5)


@pytest.mark.parametrize(
    "text",
    [
        SCAN,
        table("", 1e9 * GIGAHERTZ, TRANSMISSIONS),
        table("Detuning (MHz),Transmission (%)", 1e3 * GIGAHERTZ[::-1], 100 * TRANSMISSIONS[::-1]),
    ],
    ids=["plain", "no header", "units"],
)
def test_iodine_scan(saved, text):
    scan = read_iodine_scan(saved(text))
    np.testing.assert_allclose([scan.frequency_hz / 1e9, scan.transmission], [GIGAHERTZ, TRANSMISSIONS])


@pytest.mark.parametrize(
    ("frequency", "transmission", "cause"),
    [
        (GIGAHERTZ + 563244, TRANSMISSIONS, "either side of the laser"),
        (GIGAHERTZ + 2, TRANSMISSIONS, "no absorption line at zero"),
        (GIGAHERTZ * 1000, TRANSMISSIONS, "check their unit"),
        (GIGAHERTZ, TRANSMISSIONS * 100, "% in the column's title"),
        (GIGAHERTZ, np.log10(TRANSMISSIONS), "falls to"),
    ],
)
def test_what_is_no_scan_is_refused(saved, frequency, transmission, cause):
    with pytest.raises(FormatError, match=cause):
        read_iodine_scan(saved(table("frequency_ghz,transmission", frequency, transmission)))


def test_ncars_files(reference_data, saved):
    def file(pattern):
        return next((reference_data / "data/hsrl/ncar").glob(pattern))

    overlap = read_overlap(file("geofile*"))
    assert np.interp([300, 9000], overlap.range_m, overlap.value) == pytest.approx(
        [1 / 121.5263, 1], rel=0.01
    )
    differential = read_differential_overlap(file("diff*"), zero_bin=34)
    assert differential.value[-1] == pytest.approx(1 / 1.0535)
    assert read_iodine_scan(file("i2*")).transmission.min() == pytest.approx(
        2.2e-4, abs=1e-5
    )  # as its header says
    baseline = read_afterpulse(saved("# shots = 2000\n" + file("base*").read_text()), "molecular", 34)
    assert baseline.value[-1] == pytest.approx(3.369e-3 / 2000 / 0.05)


FAR_RANGES = np.arange(15, 18000, 30.0)
TRUE_OVERLAP = 1 - np.exp(-((FAR_RANGES / 600) ** 2))


def noise(seed, at_10_km=0.3):
    """Odd seeds give noise that was smoothed over five rows."""
    white = np.random.default_rng(seed).normal(size=FAR_RANGES.size)
    return (
        (np.convolve(white, np.ones(5) / 5**0.5, "same") if seed % 2 else white)
        * at_10_km
        * (FAR_RANGES / 1e4) ** 3
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("title", ["overlap", "overlap_correction"])
def test_the_noise_of_a_measured_overlap_becomes_one(tmp_path, caplog, seed, title):
    true = TRUE_OVERLAP if title == "overlap" else 1 / TRUE_OVERLAP
    (path := tmp_path / "a").write_text(table(f"range,{title}", FAR_RANGES, true + noise(seed)))
    overlap = read_overlap(path).value
    np.testing.assert_allclose(overlap[FAR_RANGES < 1500], TRUE_OVERLAP[FAR_RANGES < 1500], atol=0.004)
    np.testing.assert_allclose(overlap, TRUE_OVERLAP, atol=0.08)
    assert {*overlap[FAR_RANGES > 6000]} == {1} and "only noise around 1" in caplog.text


def test_an_overlap_that_truly_falls_far_out_is_kept(saved):
    falling = TRUE_OVERLAP * (1 - FAR_RANGES / 4e4) + noise(0, 0.02)
    np.testing.assert_allclose(
        read_overlap(saved(table("range,overlap", FAR_RANGES, falling))).value, falling
    )


def test_a_noisy_differential_overlap_is_held_at_its_last_level(saved):
    ratio = read_differential_overlap(saved(table("range,differential_overlap", FAR_RANGES, 1.2 + noise(0))))
    np.testing.assert_allclose(ratio.value[FAR_RANGES > 6000], 1.2, atol=0.02)


@pytest.mark.parametrize("fill", [-9999, -999, -99.9, 999.9, 9999, 9.96921e36])
def test_a_row_with_a_fill_value_is_left_out(saved, fill):
    percent = np.where(np.arange(len(RANGES)) == 10, fill, 100 * OVERLAPS)
    overlap = read_overlap(saved(table("range,overlap (%)", RANGES, percent)))
    np.testing.assert_allclose([overlap.range_m, overlap.value], np.delete([RANGES, OVERLAPS], 10, axis=1))


@pytest.mark.parametrize("damage", ["900,#DIV/0!", "900,0.9,0.9", "x900,0.9"])
def test_a_damaged_row_costs_only_itself(saved, caplog, damage):
    rows = [f"{range_m},{range_m / 1000}" for range_m in range(100, 900, 100)]
    overlap = read_overlap(saved("\n".join(["range_m,overlap", *rows, damage, "1000,1", ""])))
    assert overlap.range_m.tolist() == [*range(100, 900, 100), 1000] and "line 10" in caplog.text
