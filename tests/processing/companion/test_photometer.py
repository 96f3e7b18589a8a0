import json
from datetime import UTC, datetime

import numpy as np
import pytest
import xarray as xr

from hsrl_processing.companion.formats.retrieval_file import Retrieval, write_retrieval
from hsrl_processing.companion.methods.photometer import (
    agreement,
    fit_optical_depth,
    grubbs_outliers,
    match_in_time,
)
from hsrl_processing.errors import HsrlError, RetrievalError
from tests.support.commands import assert_follows_cf, invoke

WAVELENGTHS = np.array([380.0, 440, 500, 675, 870, 1020, 1640])
NOON_S = datetime(2021, 10, 20, 4, tzinfo=UTC).timestamp()
TIMES_S = NOON_S + 900 * np.arange(24)
DEPTH = np.linspace(0.1, 0.6, 24)
SLOPE = np.linspace(1.5, 0.8, 24)


def spectrum(wavelength_nm):
    x = np.log(np.atleast_1d(wavelength_nm) / 532)
    return DEPTH[:, None] * np.exp(-SLOPE[:, None] * x - 0.2 * x**2)


def write_aeronet(path, times_s=TIMES_S):
    titles = ",".join(f"AOD_{nm:.0f}nm" for nm in WAVELENGTHS)
    rows = [
        f"Roof,{datetime.fromtimestamp(second, UTC):%d:%m:%Y,%H:%M:%S},"
        + ",".join(f"{d:.6f}" for d in depths)
        for second, depths in zip(times_s, spectrum(WAVELENGTHS), strict=True)
    ]
    head = "AERONET Version 3;\nVersion 3: AOD Level 1.5\n"
    head += f"AERONET_Site,Date(dd:mm:yyyy),Time(hh:mm:ss),{titles}\n"
    path.write_text(head + "\n".join(rows) + "\n")
    return path


def test_the_fit_is_exact_for_a_parabola_and_needs_three_channels():
    depths = spectrum(WAVELENGTHS)
    depths[1, :4] = np.nan
    depths[2, :5] = [np.nan, -0.01, 0, np.nan, np.nan]
    expected = np.where(np.arange(24) == 2, np.nan, DEPTH)
    np.testing.assert_allclose(fit_optical_depth(WAVELENGTHS, depths, 532), expected)


def test_grubbs_test_has_the_published_critical_value():
    """For ten values and 5 % on one side, the tables give 2.176."""
    for statistic, outlier in ((2.17, False), (2.18, True)):
        rest = np.linspace(-1, 1, 9)
        far = np.linspace(1, 4, 30001)
        scores = 0.9 * far / np.sqrt((rest @ rest + 0.9 * far**2) / 9)
        rejected = grubbs_outliers(np.append(rest, np.interp(statistic, scores, far)), 0.9)
        assert rejected.tolist() == [False] * 9 + [outlier]


def test_each_lidar_value_goes_to_one_reading():
    readings = np.array([1000.0, 0, 5000, 1100]), np.array([2.0, 1, 3, np.nan])
    lidar = np.array([-100.0, 400, 600, 1090, 3000, 5000]), np.array([1.0, 3, 5, 7, 9, np.nan])
    pairs = match_in_time(*readings, *lidar, 900)
    assert (pairs.time_s.tolist(), pairs.photometer.tolist(), pairs.lidar.tolist()) == (
        [0, 1000],
        [1, 2],
        [2, 6],
    )


def test_statistics():
    found = agreement(np.array([0.0, 1, 2, 3]), np.array([1.0, 2, 5, 4]))
    expected = (4, 1.2, 1.2, 1.5, np.sqrt(3), 0.72)
    assert (found.n, found.slope, found.intercept, found.bias, found.rmse, found.r_squared) == pytest.approx(
        expected
    )
    assert np.isnan(agreement(np.ones(3), np.arange(3.0)).slope)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_the_command_compares_both_quantities(tmp_path):
    depths = 0.95 * DEPTH
    depths[7] += 0.5
    rows = (
        f"{datetime.fromtimestamp(s + 60, UTC).isoformat()},{d}" for s, d in zip(TIMES_S, depths, strict=True)
    )
    (tmp_path / "lidar.csv").write_text("time,AOD_532nm\n" + "\n".join(rows))
    exponent = SLOPE + 0.2 * np.log(1550 / 532) + 0.03 + 0.01 * (-1) ** np.arange(24)
    place = ("doppler", 1550.0, 0.0, 0.0, np.array([100.0, 200]), TIMES_S - 300, TIMES_S + 300)
    write_retrieval(
        tmp_path / "d.nc", Retrieval(*place, {"angstrom_exponent": exponent}, {"other_wavelength_nm": 532})
    )
    files = (write_aeronet(tmp_path / "roof.lev15"), tmp_path / "lidar.csv", tmp_path / "d.nc")
    report = json.loads(invoke("compare", "aeronet", *files, "--json", "-o", tmp_path / "check.nc").stdout)

    depth, angstrom = report["optical_depth"], report["angstrom_exponent"]
    assert (depth["n"], depth["rejected"], angstrom["n"]) == (23, 1, 24)
    assert (depth["slope"], depth["r_squared"]) == pytest.approx((0.95, 1), abs=1e-4)
    assert (angstrom["bias"], angstrom["rmse"]) == pytest.approx((0.03, np.hypot(0.03, 0.01)), abs=1e-4)
    with xr.open_dataset(tmp_path / "check.nc", engine="h5netcdf") as stored:
        assert np.flatnonzero(stored.optical_depth_outlier).tolist() == [7]
        assert stored.optical_depth_lidar.attrs["slope"] == depth["slope"]
    assert_follows_cf(tmp_path / "check.nc")
    for name in report:
        assert (tmp_path / f"check_{name}.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(HsrlError, match="--overwrite"):
        invoke("compare", "aeronet", *files, "-o", tmp_path / "check.nc")
    with pytest.raises(RetrievalError, match=r"only 0 pairs .*AERONET 2021-10-22"):
        invoke("compare", "aeronet", write_aeronet(tmp_path / "late.lev15", TIMES_S + 2 * 86400), files[1])
