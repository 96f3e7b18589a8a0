import re
from datetime import UTC, datetime

import numpy as np
import pytest

from hsrl_processing.companion.formats.aeronet import read_aeronet
from hsrl_processing.errors import FormatError
from hsrl_processing.inspection.kinds import identify
from tests.support.file_contents import AERONET_2, AERONET_3

RESAVED = AERONET_3.replace(",", ";").replace(".", ",").upper().encode("utf-16")


@pytest.mark.parametrize(
    ("content", "version", "level", "daily", "first"),
    [
        (AERONET_3, 3, "2.0", False, (16, 25, 37)),
        (RESAVED, 3, "2.0", False, (16, 25, 37)),
        (AERONET_3.replace("All Points", "Daily Averages"), 3, "2.0", True, (12,)),
        (AERONET_2, 2, "1.5", True, (12,)),
        (AERONET_2[AERONET_2.index("Date(") :], 2, "", True, (12,)),
    ],
    ids=["3", "resaved", "3 daily", "2 daily", "no titles"],
)
def test_versions_and_kinds(saved, content, version, level, daily, first):
    found = read_aeronet(saved(content))
    assert (identify(saved(content)), found.version, found.level, found.daily) == (
        "aeronet",
        version,
        level,
        daily,
    )
    assert found.time[0] == datetime(2020, 6, 1, *first, tzinfo=UTC)
    assert found.wavelength_nm.tolist() == [500, 870]
    np.testing.assert_array_equal(found.optical_depth, [[0.2, 0.1], [np.nan, 0.05]])
    np.testing.assert_array_equal(found.angstrom_440_870, [1.25, np.nan])


@pytest.mark.parametrize("text", [AERONET_2, AERONET_3], ids=["2", "3"])
def test_the_site(saved, text):
    found = read_aeronet(saved(text))
    assert (found.site, found.latitude, found.longitude, found.altitude_m) == ("Testville", 50.5, 10.25, 120)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (AERONET_3.replace("1.250000,Testville", "1.250000,Elsewhere"), "2 sites"),
        (AERONET_3.replace("All Points", "Monthly Averages"), "monthly"),
        (AERONET_3.replace("AOD_", "SSA_"), "not an AERONET direct-sun file"),
        (AERONET_3.replace(":06:2020", ":16:2020"), "line 7.*no time"),
        (AERONET_2 + AERONET_2.replace("Testville", "Elsewhere"), "2 sites"),
        (AERONET_2 + AERONET_3, "joins daily means and single points"),
    ],
    ids=lambda value: value[:12],
)
def test_refusals(saved, text, cause):
    with pytest.raises(FormatError, match=cause):
        read_aeronet(saved(text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [(AERONET_3.replace("01:06:2020", "32:06:2020"), "line 8.*no time"), (AERONET_3[:-60], "line 8 has")],
    ids=["no date", "cut"],
)
def test_a_bad_row_costs_no_other(saved, caplog, text, cause):
    assert read_aeronet(saved(text)).time == (datetime(2020, 6, 2, 8, 30, tzinfo=UTC),)
    assert re.search(cause, caplog.text)


def test_joined_downloads_keep_their_own_columns(saved):
    later = AERONET_3.replace(":06:", ":07:").replace("AOD_870nm", "AOD_1020nm")
    found = read_aeronet(saved(AERONET_3 + later + AERONET_3))
    assert found.wavelength_nm.tolist() == [500, 870, 1020]
    np.testing.assert_array_equal(found.optical_depth[::2], [[0.2, 0.1, np.nan], [0.2, np.nan, 0.1]])


def test_a_page_of_the_web_service(saved):
    found = read_aeronet(saved("<html><body>\n" + AERONET_3.replace("\n", "<br>\n") + "</body></html>\n"))
    assert (len(found.time), found.altitude_m) == (2, 120)


def test_a_real_file(reference_data):
    found = read_aeronet(reference_data / "data/aeronet/mauna_loa_200006.txt")
    assert (found.site, len(found.time), found.altitude_m) == ("Mauna_Loa", 562, 3402)
    assert found.wavelength_nm.tolist() == [340, 380, 440, 500, 675, 870, 1020]
    assert found.optical_depth[0, 3] == 0.011728
