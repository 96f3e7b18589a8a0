import numpy as np
import pytest

from hsrl_processing.companion.formats.halo import read_halo
from hsrl_processing.companion.methods.spectra import gate_noise
from hsrl_processing.errors import FormatError
from tests.support.file_contents import HALO

HEADER, _, BODY = HALO.partition("****\n")
WITH_SAMPLES = HALO.replace("No. of rays", "Gate length (pts):\t10\nNo. of rays")


@pytest.mark.parametrize(
    "content",
    [HALO, HALO.replace(".", ","), HALO.replace("\n", "\r\n") + "\0" * 99, HALO.encode("utf-16"), HALO[:-1]],
    ids=["plain", "decimal commas", "zero bytes", "utf-16", "no last line break"],
)
def test_rays_pass_midnight(saved, caplog, content):
    rays = read_halo(saved(content))
    np.testing.assert_allclose(rays.time_s - 1704153600, [-1, 1], atol=0.01)
    np.testing.assert_allclose(rays.signal_to_noise[1], [0.2, 0.06, 0.001])
    assert rays.attenuated_backscatter[1].tolist() == [1e-5, 3e-6, 5e-8]
    assert (rays.range_m.tolist(), rays.focus_m, caplog.text) == ([15, 45, 75], np.inf, "")


@pytest.mark.parametrize(
    ("old", "new", "range_m"),
    [
        ("(range gate + 0.5) * Gate length", "Gate length / 2 + (range gate x 1.5)", [15, 16.5, 18]),
        ("type:\tStare", "type:\tUser file 1 - stepped - Overlapping", [15, 18, 21]),
        ("(m):\t30.0", "(m):\t20000", [10000, 12000, 14000]),
    ],
    ids=["by the formula", "by the scan type", "by a reach that no echo has"],
)
def test_overlapping_gates(saved, old, new, range_m):
    assert read_halo(saved(WITH_SAMPLES.replace(old, new))).range_m.tolist() == range_m


def test_the_noise_of_overlapping_gates_is_that_of_one_gate():
    noise = np.convolve(np.random.default_rng(0).normal(size=8000), np.ones(10) / np.sqrt(10), "valid")
    assert gate_noise(noise, independent_gates=10) == pytest.approx(1, rel=0.15)


def test_a_file_cut_anywhere_in_its_last_ray_keeps_the_first(saved, caplog):
    for cut in range(2, len(BODY) // 2 - 1):
        caplog.clear()
        assert read_halo(saved(HALO[:-cut])).velocity.tolist() == [[0.5, -0.25, 9]]
        assert "skipped 1 ray: line 15: the ray is incomplete" in caplog.text


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("  1 -0.2500", "  2 -0.2500"),
        ("  1 -0.2500 1.050000  2.500000E-6\n", ""),
        ("  0 0.5000 1.100000  5.000000E-6\n", ""),
        ("23.99972222", "garbage"),
    ],
    ids=["out of sequence", "a lost line", "no gate 0", "no hour"],
)
def test_a_damaged_ray_costs_no_other(saved, caplog, old, new):
    assert read_halo(saved(HALO.replace(old, new))).velocity.tolist() == [[0.4, -0.1, 3]]
    assert "skipped 1 ray: line 11" in caplog.text


@pytest.mark.parametrize("fill", ["********", "NaN", "-999.0", "0.000000"])
def test_a_fill_value_costs_one_gate(saved, fill):
    rays = read_halo(saved(HALO.replace("1.060000", fill)))
    assert np.isnan(rays.signal_to_noise).tolist() == [[False] * 3, [False, True, False]]


def test_joined_files_are_read_as_one_if_their_gates_agree(saved, caplog):
    later = HALO.replace("20240101", "20240105")
    rays = read_halo(saved(HALO + later + later.replace("(m):\t30.0", "(m):\t48.0")))
    np.testing.assert_allclose(rays.time_s[2:] - rays.time_s[:2], 4 * 86400)
    assert "skipped 2 rays" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("gates:\t3", "gates:\t900000000000", "not a whole number from 2"),
        ("gates:\t3", "gates:\t4", "holds no whole ray; line 11"),
        ("30.0", "-30", "not a positive number"),
        ("20240101 23", "01/01/2024 23", "not YYYYMMDD"),
        ("Stare\n", "Stare - overlapping\n", "no 'Gate length \\(pts\\)'"),
        (BODY, "", "no ray"),
        ("****", "", "not a Halo file"),
    ],
    ids=lambda text: text[:12],
)
def test_a_file_without_a_usable_ray_is_refused(saved, old, new, cause):
    with pytest.raises(FormatError, match=cause):
        read_halo(saved(HALO.replace(old, new)))
