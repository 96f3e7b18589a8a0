import gc
import struct
import tracemalloc
from contextlib import suppress
from dataclasses import replace

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from hsrl_processing.companion.formats.doppler_spectra import read_spectra
from hsrl_processing.companion.formats.halo import read_halo
from hsrl_processing.companion.formats.profile_files import read_series
from hsrl_processing.companion.formats.retrieval_file import read_retrieval, write_retrieval
from hsrl_processing.errors import FormatError
from tests.support.file_contents import HALO
from tests.support.paths import SAMPLES

SPECTRA = "range,velocity (m/s),power\n" + "".join(
    f"{r},{v},{r + v / 2 + 50}\n" for r in (-30, 30, 60) for v in range(16)
)


def channels():
    counts = np.arange(24.0).reshape(3, 2, 4)
    counts[1, 0, 2] = np.nan
    return xr.Dataset(
        {"counts": (("range", "channel", "time"), counts)},
        {
            "range": ("range", [0.3, 0.2, 0.1], {"units": "km"}),
            "channel": ["355", "387"],
            "time": ("time", np.arange(4), {"units": "minutes since 2020-01-01 02:00:00 +02:00"}),
        },
    )


CLASSIC = bytes(channels().to_netcdf(engine="scipy"))


def written(folder, content):
    path = folder / "input"
    path.write_bytes(content.encode() if isinstance(content, str) else bytes(content))
    return path


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_in_any_order_of_dimensions(tmp_path, engine):
    packing = {"counts": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -99}}
    channels().to_netcdf(tmp_path / "in.nc", engine=engine, encoding=packing)
    for name in ("355", "counts:355"):
        columns = read_series([tmp_path / "in.nc"], name)
        np.testing.assert_array_equal(columns.values[2], [18, np.nan, 2])
    assert columns.range_m.tolist() == [100, 200, 300]
    assert (columns.start_s - 1577836800).tolist() == [0, 60, 120, 180]
    with pytest.raises(FormatError, match="the file has counts:355, counts:387"):
        read_series([tmp_path / "in.nc"], "532")


def test_text_columns_by_title_or_number(tmp_path):
    path = written(tmp_path, "Green;Height (km);Red\n1,5;0,1;7\n2,5;0,2;8\n")
    assert read_series([path], "green").values.tolist() == [[1.5, 2.5]]
    assert read_series([path], "3").values.tolist() == [[7, 8]]
    with pytest.raises(FormatError, match="name the quantity to read; the file has Green, Red"):
        read_series([path])
    with pytest.raises(FormatError, match="if they are in km"):
        read_series([written(tmp_path, "0.015 7\n0.030 8\n")])


def test_a_netcdf_range_may_carry_its_unit_in_its_name(tmp_path):
    xr.Dataset({"counts": ("bin", [7, 8]), "range_km": ("bin", [0.1, 0.2])}).to_netcdf(
        tmp_path / "in.nc", engine="scipy"
    )
    assert read_series([tmp_path / "in.nc"]).range_m.tolist() == [100, 200]


def test_a_damaged_netcdf4_root_gives_one_clear_error(tmp_path):
    """An exception in the finalizer of a half-built file is a warning, which fails the test."""
    channels().to_netcdf(tmp_path / "in.nc", engine="h5netcdf")
    content = (tmp_path / "in.nc").read_bytes()
    root = content.index(b"OHDR")
    with pytest.raises(FormatError, match="damaged"):
        read_spectra(written(tmp_path, content[: root + 20] + b"?" + content[root + 21 :]))
    gc.collect()


def test_spectra_keep_the_gates_before_the_pulse_as_noise(tmp_path):
    spectra = read_spectra(written(tmp_path, SPECTRA))
    assert spectra.range_m.tolist() == [30, 60]
    assert (spectra.noise[0, 2], spectra.power[0, 1, 2]) == (21, 111)
    with pytest.raises(FormatError, match="exactly one row"):
        read_spectra(written(tmp_path, SPECTRA.replace("60,15,", "60,14,")))


def test_a_cut_table_of_spectra_loses_its_last_gate(tmp_path, caplog):
    spectra = read_spectra(written(tmp_path, SPECTRA[:-20]))
    assert np.isnan(spectra.power[0]).any(axis=1).tolist() == [False, True]
    assert "skipped 1 gate" in caplog.text


def test_a_header_that_claims_too_much_is_refused_without_allocating(tmp_path):
    length = b"range\0\0\0" + struct.pack(">i", 3)
    with h5netcdf.File(tmp_path / "hollow.nc", "w") as file:
        file.dimensions = {"time": 9_000_000, "range": 10}
        file.create_variable("range", ("range",), data=np.arange(1.0, 11) * 100)
        file.create_variable("counts", ("time", "range"), "f8", chunks=(100, 10))
    tracemalloc.start()
    try:
        for path in (
            written(tmp_path, CLASSIC.replace(length, length[:8] + b"\x7f\0\0\0")),
            tmp_path / "hollow.nc",
        ):
            with pytest.raises(FormatError):
                read_series([path], "counts")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["halo", "spectra", "text", "netcdf"])
@given(
    edits=st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 9),
            st.binary(max_size=3) | st.sampled_from([b"-", b"9e99", b"\n", b"nan"]),
        ),
        max_size=3,
    )
)
def test_any_damage_gives_data_or_a_clear_error(tmp_path_factory, kind, edits):
    content, read = {
        "halo": (HALO.encode(), read_halo),
        "spectra": (SPECTRA.encode(), read_spectra),
        "text": (
            SPECTRA.encode()[:27] + b"100,1,2\n200,3,4\n300,5,6\n",
            lambda path: read_series([path], "power"),
        ),
        "netcdf": (CLASSIC, lambda path: read_series([path], "355")),
    }[kind]
    content = bytearray(content)
    for place, removed, added in edits:
        start = int(place * len(content))
        content[start : start + (len(added) if kind == "netcdf" else removed)] = added
    with suppress(FormatError):
        assert np.all(np.diff(read(written(tmp_path_factory.getbasetemp(), content)).range_m) > 0)


def test_the_stored_sample_is_read_and_a_newer_format_refused(tmp_path):
    sample = read_retrieval(SAMPLES / "retrieval_v1.nc")
    assert (sample.method, sample.wavelength_nm, len(sample.times)) == ("doppler", 1550, 2)
    assert f"{sample.times[0]:%F %T}" == "2021-10-20 04:02:30"
    np.testing.assert_allclose(sample.values["backscatter"][:, 2], 1e-6, rtol=0.01)
    write_retrieval(tmp_path / "new.nc", replace(sample, attributes={}))
    np.testing.assert_equal(dict(read_retrieval(tmp_path / "new.nc").values), dict(sample.values))
    with h5py.File(tmp_path / "new.nc", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(FormatError, match="newer"):
        read_retrieval(tmp_path / "new.nc")
