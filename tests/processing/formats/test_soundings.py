import pickle
from datetime import UTC, datetime

import h5netcdf
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import netcdf_file

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.sounding import Place, SoundingCatalogue, read_sounding
from hsrl_processing.formats.sounding.files import usable_ascents
from tests.support.file_contents import HECTOPASCALS, HEIGHTS, IGRA, KELVIN, WYOMING, sounding, table, zipped

LEVELS = np.column_stack([HEIGHTS, HECTOPASCALS, KELVIN])


def read_soundings(path):
    return [ascent.sounding(Place()) for ascent in usable_ascents(path)]


def levels(found):
    return np.column_stack([found.altitude_m, found.pressure_pa / 100, found.temperature_k])


def utc(*fields):
    return datetime(*fields, tzinfo=UTC)


@given(
    st.sampled_from([1, 1000]),
    st.sampled_from([1, 100, 0.1]),
    st.sampled_from([0, 273.15]),
    st.sampled_from(["z,p,t", "Altitude (m),Pressure (hPa),Temperature (C)", "height_km,pres_pa,temp_k"]),
    st.sampled_from([1, -1]),
)
def test_the_values_show_their_units_whatever_the_titles_say(saved, metres, pascals, zero, header, direction):
    columns = (LEVELS[::direction] - [0, 0, zero]) * [1 / metres, pascals, 1]
    np.testing.assert_allclose(levels(read_sounding(saved(table(header, *columns.T)))), LEVELS)


def test_feet_and_fahrenheit_need_their_titles(saved):
    columns = HEIGHTS / 0.3048, HECTOPASCALS, KELVIN * 1.8 - 459.67
    np.testing.assert_allclose(levels(read_sounding(saved(table("z_ft,p,t (°F)", *columns)))), LEVELS)
    with pytest.raises(FormatError, match="expected heights in m or km"):
        read_sounding(saved(table("z,p,t (°F)", *columns)))


@pytest.mark.parametrize(
    "rows",
    [
        np.vstack([LEVELS, LEVELS[-2::-1] + np.array([7, 0, 3])]),
        np.vstack([LEVELS[:1], LEVELS[:1], LEVELS[:5], LEVELS[4:]]),
        LEVELS[[0, 2, 1, *range(3, len(LEVELS))]],
        np.insert(LEVELS, 5, [[99999, 780, 274], [2100, -9999, 274], [2200, 770, -999]], axis=0),
        np.insert(LEVELS - [0, 0, 273.15], 5, [[2100, 780, -99.9], [2200, 770, 99.9]], axis=0),
        np.insert(LEVELS, 9, [30, 600, 261], axis=0),
        np.vstack([LEVELS, np.zeros((30, 3))]),
        np.insert(LEVELS, 5, [[2100, 785, 0], [2200, 775, 227.4], [2300, 766, 227.4]], axis=0),
        np.vstack([[-5, 9999.9, 288], LEVELS, [99999, 250, 222], [65535, 240, 221]]),
        np.vstack([[-5, 5000, 288], LEVELS, [88888, 250, 222]]),
    ],
    ids=[
        "fall after the burst",
        "repeats",
        "swapped",
        "spike and fill values",
        "99.9",
        "dip",
        "padding",
        "temperatures",
        "fills at the ends",
        "unknown fills",
    ],
)
def test_flaws_of_real_ascents_leave_the_levels_as_they_are(saved, rows):
    np.testing.assert_allclose(levels(read_sounding(saved(table("z,p,t", *rows.T)))), LEVELS)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (LEVELS * 0, "heights are all zero"),
        (LEVELS * [1, 0, 1], "pressures are all zero"),
        (LEVELS * [1, 1, 0], "temperatures are all zero"),
        (LEVELS * [0, 1, 1] + [20, 0, 0], "heights do not rise"),
        (np.column_stack([HEIGHTS[::-1], HECTOPASCALS, KELVIN]), "heights do not rise"),
        (np.vstack([LEVELS, LEVELS]), "several ascents needs a time column"),
        (LEVELS[:1] + 1, "fewer than two levels"),
        (LEVELS * [1, 0.3, 1], "fits neither hPa, Pa nor kPa"),
        (LEVELS * [1, 0.75, 1], "does not fit 0 m above sea level.*height_agl"),
        (np.where((HEIGHTS[:, None] > 7000) & [False, False, True], 1.5, LEVELS), r"temperature 1\.5"),
        (LEVELS - (HEIGHTS[:, None] > 5000) * [0, 0, 45], "temperature jumps by -48 K from 5000 to 5500 m"),
    ],
)
def test_what_cannot_be_an_atmosphere_is_refused_with_the_cause(saved, rows, cause):
    with pytest.raises(FormatError, match=cause):
        read_sounding(saved(table("z,p,t", *rows.T)))


def test_wyoming_listing_with_blank_fields_and_two_ascents(saved):
    first, second = read_soundings(saved(WYOMING))
    assert (first.time, second.time) == (utc(2021, 9, 1, 0), utc(2021, 9, 1, 12))
    geometric = [[110.002, 1000, 296.55], [1514.361, 850, 287.35], [5805.297, 500, 260.65]]
    np.testing.assert_allclose(levels(first), geometric, atol=1e-3)
    assert read_sounding(saved(WYOMING), utc(2021, 9, 1, 7)).temperature_k[0] == pytest.approx(289.95)


@pytest.mark.parametrize(
    "content", [IGRA, IGRA.encode("utf-16"), zipped(IGRA)], ids=["text", "utf-16", "zip"]
)
def test_igra_fills_heights_and_passes_over_an_ascent_of_wind_alone(saved, content):
    first, third = read_soundings(saved(content))
    np.testing.assert_allclose(levels(first)[:2], [[100, 1000, 288.15], [792.7, 920, 283.25]], atol=0.1)
    assert read_sounding(saved(content), utc(2020, 3, 2, 22)).time == third.time == utc(2020, 3, 3, 0)


def test_a_cut_or_garbled_igra_ascent_keeps_its_other_levels(saved, caplog):
    lines, whole = IGRA.split("\n")[:6], read_sounding(saved(IGRA))
    cut = read_sounding(saved("\n".join(lines[:5])))
    assert "claims 5 levels, and 4 follow" in caplog.text
    garbled = read_sounding(saved("\n".join([*lines[:5], lines[5][:12] + "xx" + lines[5][14:]])))
    assert "1 of 5 levels were left out" in caplog.text
    for found in (cut, garbled):
        np.testing.assert_array_equal(levels(found), levels(whole)[:-1])


def test_an_igra_ascent_with_too_many_levels_or_a_cut_zip_is_refused(saved):
    with pytest.raises(FormatError, match="claims 5 levels, and 6 follow"):
        read_sounding(saved("\n".join([*IGRA.split("\n")[:6], IGRA.split("\n")[5]])))
    with pytest.raises(FormatError, match="damaged or cut short"):
        read_sounding(saved(zipped(IGRA)[:-30]))


def test_a_zip_that_claims_more_than_it_can_hold_is_refused(saved):
    archive = bytearray(zipped(IGRA))
    size = archive.index(b"PK\1\2") + 24
    archive[size : size + 4] = (2**31).to_bytes(4, "little")
    with pytest.raises(FormatError, match="claims 2147483648 bytes"):
        read_sounding(saved(bytes(archive)))


def write_arm(path, version):
    celsius = np.where(HEIGHTS == 500, -9999, KELVIN - 273.15)
    pressure = np.where(HEIGHTS == 1000, 1200, HECTOPASCALS)
    columns = {"alt": HEIGHTS, "pres": pressure, "tdry": celsius, "time_offset": 19920 + HEIGHTS / 5}
    attributes = {
        "pres": {"valid_max": 1100.0},
        "time_offset": {"units": "seconds since 2019-01-01 00:00:00 0:00"},
    }
    if version == 4:
        with h5netcdf.File(path, "w") as file:
            file.dimensions["time"] = len(HEIGHTS)
            for name, values in columns.items():
                file.create_variable(name, ("time",), data=values).attrs.update(attributes.get(name, {}))
        return
    with netcdf_file(path, "w") as file:
        file.createDimension("time", None)
        for name, values in columns.items():
            variable = file.createVariable(name, "d", ("time",))
            variable[:] = values
            for key, value in attributes.get(name, {}).items():
                setattr(variable, key, value)


@pytest.mark.parametrize("version", [3, 4])
def test_arm_netcdf(tmp_path, version):
    write_arm(path := tmp_path / "sonde", version)
    assert read_sounding(path).time == utc(2019, 1, 1, 5, 32)
    np.testing.assert_allclose(levels(read_sounding(path)), np.delete(LEVELS, [1, 2], axis=0))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(FormatError, match="cut short"):
        read_sounding(path)


def test_a_netcdf_header_that_claims_two_billion_levels_is_refused(tmp_path):
    write_arm(path := tmp_path / "sonde", 3)
    path.write_bytes(b"CDF\1\x7f\xff\xff\xff" + path.read_bytes()[8:])
    with pytest.raises(FormatError, match="cut short"):
        read_sounding(path)


def test_a_time_column_divides_a_table_into_ascents(saved):
    rows = [
        f"2024-03-25 {hour}:{n:02d},{z},{p},{t}" for hour in (11, 23) for n, (z, p, t) in enumerate(LEVELS)
    ]
    found = read_soundings(saved("\n".join(["time,z,p,t", *rows, ""])))
    assert [(one.time.hour, one.time.minute, len(one.altitude_m)) for one in found] == [
        (11, 0, 21),
        (23, 0, 21),
    ]


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("87576_2024032512.csv", (12,)),
        ("a.20240325.053200", (5, 32)),
        ("2024-03-25T00Z", (0,)),
        ("20240325", (12,)),
    ],
)
def test_a_table_without_a_time_takes_it_from_its_name(saved, name, time):
    assert read_sounding(saved(sounding(), name)).time == utc(2024, 3, 25, *time)


def test_a_folder_is_matched_by_time_and_followed(tmp_path):
    catalogue = SoundingCatalogue(tmp_path, Place())
    assert catalogue.nearest(utc(2024, 3, 25, 9)) is None
    (tmp_path / "b").write_text(sounding(time="2024-03-25 00:00"))
    midnight = catalogue.nearest(utc(2024, 3, 25, 9))
    assert catalogue.nearest(utc(2024, 3, 25, 10)) is midnight
    (tmp_path / "2024").mkdir()
    (tmp_path / "2024" / "a").write_text(sounding(5, time="2024-03-25 12:00"))
    copy = pickle.loads(pickle.dumps(catalogue))
    assert [copy.nearest(utc(2024, 3, 25, hour)).source for hour in (0, 6, 7, 23)] == ["b", "b", "a", "a"]


def test_a_new_sounding_is_harmless_at_every_stage_of_its_copying(tmp_path):
    (tmp_path / "old").write_text(sounding(time="2024-03-25 00:00"))
    catalogue, new = SoundingCatalogue(tmp_path, Place()), sounding(5, time="2024-03-25 12:00")
    for size in [*range(0, len(new), 5), len(new)]:
        (tmp_path / "new").write_text(new[:size])
        found = catalogue.nearest(utc(2024, 3, 25, 12))
        expected = KELVIN + 5 * (found.source == "new")
        np.testing.assert_allclose(found.temperature_k, expected[: len(found.altitude_m)], atol=1)
    assert (found.source, len(found.altitude_m)) == ("new", 21)


def test_a_bad_file_in_the_folder_is_logged_once(tmp_path, caplog):
    (tmp_path / "good").write_text(sounding(time="2024-03-25 00:00"))
    (tmp_path / "undated").write_text(sounding())
    (tmp_path / "zeros_2024032512").write_text(table("z,p,t", *(LEVELS * 0).T))
    (tmp_path / "next.part").write_text("x")
    catalogue = SoundingCatalogue(tmp_path, Place())
    assert {catalogue.nearest(utc(2024, 3, 25, hour)).source for hour in range(24)} == {"good"}
    assert ["no time" in caplog.messages[0], "all zero" in caplog.messages[1], len(caplog.messages)] == [
        True,
        True,
        2,
    ]


def test_a_file_that_is_spoilt_or_removed_leaves_the_last_good_sounding(tmp_path):
    (path := tmp_path / "latest.csv").write_text(sounding())
    catalogue, now = SoundingCatalogue(path, Place()), utc(2024, 3, 25)
    good = catalogue.nearest(now)
    path.write_text("<html>Too busy</html>")
    assert catalogue.nearest(now) is good
    path.unlink()
    assert catalogue.nearest(now) is good
    path.write_text(sounding(5))
    assert catalogue.nearest(now).temperature_k[0] == pytest.approx(293.15)


@pytest.mark.parametrize(
    ("name", "ascents", "ground"),
    [
        ("sonde/wyoming_list/UWyoming_201906_87576.snd", 1, (20, 1012, 281.35)),
        ("sonde/wyoming_list/UWyoming_202109_87576.snd", 2, (20, 1010, 295.35)),
        ("sonde/wyoming_csv/OUN_1999050400.csv", 1, (345, 959, 295.35)),
        ("sonde/wyoming_csv/heights.csv", 1, (345, 977, 285.95)),
        ("sonde/wyoming_csv/high_alt.csv", 1, (874.1, 919, 273.05)),
        ("sonde/igra2/USM00070026-data.txt.zip", 2, (12, 1009.8, 273.15)),
        ("sonde/arm/sgpsondewnpnC1.b1.20190101.053200.cdf", 1, (314.8, 986.99, 269.85)),
        ("sonde/arm/twpsondewnpnC3.b1.20060123.171600.custom.cdf", 1, (30, 995.9, 299.75)),
        ("licel/manaus_20120616/sonde_data.txt", 1, (109, 1000, 300.95)),
        ("synthetic/earlinet/earlinet_pres_temp.txt", 1, (7.5, 1009.44, 287.59)),
        ("synthetic/lalinet2014/sonde_lalinet.txt", 1, (7.5, 1013, 273.15)),
    ],
)
def test_real_soundings(reference_data, name, ascents, ground):
    found = read_soundings(reference_data / "data" / name)
    assert len(found) == ascents
    np.testing.assert_allclose(levels(found[0])[0], ground, atol=0.03)


def above_ground(title, site_m, weather_hpa=0.0):
    """The standard atmosphere from `site_m` upward, with heights that start at zero."""
    rows = LEVELS[site_m <= HEIGHTS] * [1, 1 + weather_hpa / 1013, 1]
    return table(f"{title},p,t", *(rows - [site_m, 0, 0]).T), rows


@pytest.mark.parametrize("weather_hpa", [-20, 0, 20])
@pytest.mark.parametrize("site_m", [500, 1000, 3500])
def test_the_pressure_shows_heights_above_ground(tmp_path, caplog, site_m, weather_hpa):
    text, expected = above_ground("height", site_m, weather_hpa)
    (path := tmp_path / "a.csv").write_text(text)
    found = read_sounding(path, altitude_m=site_m)
    np.testing.assert_allclose(levels(found), expected)
    assert "taken as above ground" in caplog.text and f"raised by {site_m} m" in found.source


@pytest.mark.parametrize("title", ["height_agl", "Height (m AGL)", "Height above ground [m]", "z_m_agl"])
def test_a_title_settles_heights_above_ground(saved, caplog, title):
    text, expected = above_ground(title, 500)
    np.testing.assert_allclose(levels(read_sounding(saved(text), altitude_m=500)), expected)
    assert not caplog.messages
    with pytest.raises(FormatError, match="altitude must be given"):
        read_sounding(saved(text))


@pytest.mark.parametrize(("lowest_m", "weather_hpa"), [(0, 0), (0, -10), (12, -20), (12, 30)])
def test_a_mountain_site_may_use_an_ascent_from_the_coast(saved, caplog, lowest_m, weather_hpa):
    rows = LEVELS * [1, 1 + weather_hpa / 1013, 1] + [lowest_m, 0, 0]
    np.testing.assert_allclose(levels(read_sounding(saved(table("z,p,t", *rows.T)), altitude_m=800)), rows)
    assert not caplog.messages


def test_heights_that_fit_neither_the_sea_nor_the_site_are_refused_or_pointed_out(tmp_path, caplog):
    (path := tmp_path / "a.csv").write_text(above_ground("height", 1000)[0])
    with pytest.raises(FormatError, match="does not fit 0 m above sea level"):
        read_sounding(path, altitude_m=20)
    read_sounding(path)
    assert "height_agl" in caplog.text


@pytest.mark.parametrize("layout", ["tabs", "aligned", "single blanks"])
def test_a_vaisala_export(saved, layout):
    lines = [
        ["Elapsed time", "HeightMSL", "P", "Temp", "Dew point", "Wind speed"],
        ["s", "m", "hPa", "°C", "°C", "m/s"],
    ]
    lines += [[f"{z / 5:g}", f"{z:g}", f"{p:g}", f"{t - 273.15:.2f}", "/////", "5.2"] for z, p, t in LEVELS]
    lines[6][3] = lines[2][0] = "/////"
    gap, width = {"tabs": ("\t", 0), "aligned": ("", 13), "single blanks": (" ", 0)}[layout]
    above = "Station name\tTestville\nBalloon release date and time\t2024-03-05T11:02:11\nRate\t4.3 m/s\n\n"
    text = above + "".join(gap.join(cell.rjust(width) for cell in line) + "\r\n" for line in lines)
    found = read_sounding(saved(text.encode("cp1252")))
    np.testing.assert_allclose(levels(found), np.delete(LEVELS, 4, axis=0))
    assert found.time == utc(2024, 3, 5, 11, 2, 11)


def test_a_damaged_row_or_header_costs_only_itself(tmp_path, caplog):
    (path := tmp_path / "a").write_text(sounding() + "10500,245")
    np.testing.assert_allclose(levels(read_sounding(path)), LEVELS)
    assert "line 23 has 2 columns" in caplog.text
    path.write_text(IGRA + "#USM00070026 2020 03\n" + IGRA)
    assert len(read_soundings(path)) == 4


def test_a_zip_that_would_unpack_to_far_more_than_soundings_is_refused(saved):
    with pytest.raises(FormatError, match="beyond the limit"):
        read_sounding(saved(zipped(IGRA + "\n" * 2**23)))
    directory_of_2_mib = zipped(IGRA)[:-10] + (2**21).to_bytes(4, "little") + zipped(IGRA)[-6:]
    with pytest.raises(FormatError, match="thousands of files"):
        read_sounding(saved(directory_of_2_mib))
