from dataclasses import replace
from datetime import timedelta

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

from hsrl_processing.errors import FormatError, HsrlError
from hsrl_processing.flags import BlockQuality, FeatureClass
from hsrl_processing.formats.product.file import ProductFile, write_products
from hsrl_processing.formats.product.merge import distribute
from hsrl_processing.formats.product.series import read_products
from hsrl_processing.variables import VARIABLES
from tests.support.commands import assert_follows_cf
from tests.support.made_up import NOON, SITE, assert_same, block, product
from tests.support.paths import SAMPLES


@pytest.fixture(scope="module")
def products():
    """More than one chunk of rows, with a new sounding on the way."""
    return [product(block(n, count=1), sounding=f"ascent {n // 200}") for n in range(260)]


@pytest.fixture(scope="module")
def day(tmp_path_factory, products):
    path = tmp_path_factory.mktemp("products") / "day.nc"
    write_products(path, SITE, iter(products))
    return path


def test_products_come_back_unchanged(day, products):
    with ProductFile(day) as file:
        assert (len(file), file.layout.site) == (260, SITE)
        for row in (0, 199, 200, 255, 256, 259):
            assert_same(file.product(row), products[row])


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_finds_coordinates_flags_and_provenance(day, products, engine):
    found = xr.load_dataset(day, engine=engine)
    assert list(found.time_bounds.values[0]) == [
        np.datetime64("2025-06-01T12:00"),
        np.datetime64("2025-06-01T12:02"),
    ]
    assert found.time.values[0] == np.datetime64("2025-06-01T12:01")
    assert found.backscatter.dims == ("time", "range")
    assert found.wavelength == pytest.approx(532e-9)
    assert found.backscatter.altitude[0, 1] == pytest.approx(100 + 11.25 * np.cos(np.radians(5)))
    for name in VARIABLES:
        np.testing.assert_array_equal(found[name][257], products[257].values[name], strict=False)
    classes = dict(
        zip(found.feature_class.flag_meanings.split(), found.feature_class.flag_values, strict=True)
    )
    assert classes["no_signal"] == FeatureClass.NO_SIGNAL
    masks = dict(zip(found.block_quality.flag_meanings.split(), found.block_quality.flag_masks, strict=True))
    assert masks["filter_leak"] == BlockQuality.FILTER_LEAK
    assert list(found.atmosphere[found.provenance_index[199:201]].values) == ["ascent 0", "ascent 1"]
    assert (found.attrs["site"], found.attrs["format_version"]) == ("Tromsø", 1)
    assert found.attrs["calibration"] == products[0].provenance.calibration


def test_netcdf4_masks_what_is_missing_and_can_edit_a_copy(day, products, tmp_path):
    (tmp_path / "copy.nc").write_bytes(day.read_bytes())
    with netCDF4.Dataset(tmp_path / "copy.nc", "a") as file:
        assert list(file["extinction"][3].mask) == list(np.isnan(products[3].values["extinction"]))
        file.institution = "somewhere"
    assert len(read_products([tmp_path / "copy.nc"], names=[])) == 260


def test_a_part_that_xarray_saved_is_read_or_refused(day, products, tmp_path):
    part = xr.load_dataset(day).isel(time=slice(5, 7))
    part.to_netcdf(tmp_path / "part.nc")
    with ProductFile(tmp_path / "part.nc") as file:
        assert_same(file.product(1), products[6])
    part.to_netcdf(tmp_path / "minutes.nc", encoding={"time": {"units": "minutes since 2025-06-01"}})
    with pytest.raises(FormatError, match="time is in minutes since"):
        ProductFile(tmp_path / "minutes.nc")


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_the_cf_checks_pass(day):
    assert_follows_cf(day)


def test_a_span_of_chosen_variables(day, products):
    series = read_products([day], NOON + timedelta(minutes=3), NOON + timedelta(minutes=9), ["extinction"])
    assert series.block_ids == [p.block_id for p in products[1:4]]
    assert_same(series.values, {"extinction": np.array([p.values["extinction"] for p in products[1:4]])})
    assert (series.altitude_m.shape, list(series.seconds)) == ((3, 20), [120] * 3)
    assert read_products([day], end=NOON).values["backscatter"].shape == (0, 0)
    with pytest.raises(HsrlError, match="no product variable is called extintion"):
        read_products([day], names=["extintion"])


def test_a_series_takes_the_finest_grid_and_the_fuller_of_two_blocks(tmp_path):
    coarse, fine = product(block(0), bins=2, bin_width_m=15), product(block(1), bins=6)
    for name, one in {
        "fine": fine,
        "coarse": coarse,
        "brief": product(block(1, seed=1), bins=6, shots=10),
    }.items():
        write_products(tmp_path / f"{name}.nc", SITE, [one])
    series = read_products(sorted(tmp_path.iterdir()))
    assert series.block_ids == [coarse.block_id, fine.block_id]
    assert_same(series.range_m, fine.range_m)
    assert_same(series.values["overlap"][0], np.r_[coarse.values["overlap"].repeat(2), np.nan, np.nan])
    assert series.values["feature_class"][0, -1] == FeatureClass.NO_SIGNAL


@pytest.mark.parametrize(
    "newer", [{"bins": 4}, {"bins": 3, "bin_width_m": 30}, {"bins": 2, "bin_width_m": 3.75}]
)
def test_no_value_of_an_older_grid_is_lost(tmp_path, newer):
    older = product(block(0), bins=20)
    write_products(str(tmp_path / "a.nc"), SITE, [older])
    write_products(str(tmp_path / "b.nc"), SITE, [product(block(1), **newer)])
    series = read_products([str(tmp_path / "a.nc"), str(tmp_path / "b.nc")])
    repeats = 2 if newer.get("bin_width_m") == 3.75 else 1
    assert_same(series.values["overlap"][0], older.values["overlap"].repeat(repeats))


def without(whole, *names):
    return replace(whole, values={name: v for name, v in whole.values.items() if name not in names})


def test_a_file_that_lacks_a_later_variable_opens(tmp_path):
    write_products(tmp_path / "old.nc", SITE, [without(product(block()), "overlap")])
    with ProductFile(tmp_path / "old.nc") as file:
        assert_same(without(file.product(0), "overlap"), without(product(block()), "overlap"))
        assert np.isnan(file.product(0).values["overlap"]).all()
    assert np.isnan(read_products(str(tmp_path / "old.nc")).values["overlap"]).all()


def merged(target, *paths):
    parts = []
    for path in paths:
        with ProductFile(path) as file:
            distribute(file, parts)
    (part,) = parts
    part.write(target)
    return read_products(target)


@pytest.mark.parametrize("order", [("old.nc", "new.nc"), ("new.nc", "old.nc")])
def test_blocks_from_before_and_after_an_upgrade_share_a_file(tmp_path, order):
    later = ("overlap", "layer_extinction", "elastic_lidar_ratio")
    old, new = product(block(0)), product(block(1))
    write_products(tmp_path / "old.nc", SITE, [without(old, *later)])
    write_products(tmp_path / "new.nc", SITE, [new])
    series = merged(tmp_path / "day.nc", *(tmp_path / name for name in order))
    for name, (first, second) in series.values.items():
        np.testing.assert_array_equal(first, np.nan if name in later else old.values[name])
        np.testing.assert_array_equal(second, new.values[name])


def test_a_block_of_today_joins_a_day_of_version_1(tmp_path):
    with ProductFile(SAMPLES / "product_v1.nc") as file:
        site, last = file.layout.site, file.product(1)
    write_products(tmp_path / "new.nc", site, [replace(last, time=last.time + timedelta(minutes=2))])
    series = merged(tmp_path / "day.nc", SAMPLES / "product_v1.nc", tmp_path / "new.nc")
    assert_same(
        {name: values[1] for name, values in series.values.items()},
        {name: values[2] for name, values in series.values.items()},
    )
    assert series.values["backscatter"][1, 30] == pytest.approx(1.9981617e-06, rel=1e-6)


@pytest.mark.parametrize("second", [product(block(0, seed=1)), product(block(1), bins=21)])
def test_a_file_holds_one_grid_and_rising_times(tmp_path, second):
    with pytest.raises(ValueError, match="rise in time and share"):
        write_products(tmp_path / "day.nc", SITE, [product(block(0)), second])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["backscatter", "aerosol_optical_depth", "time"])
def test_damaged_numbers_are_noticed(day, tmp_path, name):
    with h5py.File(day) as file:
        chunk = file[name].id.get_chunk_info(0)
    content = bytearray(day.read_bytes())
    content[chunk.byte_offset + chunk.size // 2] ^= 1
    (tmp_path / "bad.nc").write_bytes(content)
    with pytest.raises(FormatError, match=r"bad\.nc: damaged"):
        read_products([tmp_path / "bad.nc"], names=["backscatter", "aerosol_optical_depth"])
