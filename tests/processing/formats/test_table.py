import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.skipped import counting_skipped
from hsrl_processing.formats.table import read_table, reader
from hsrl_processing.formats.table.columns import split_title
from hsrl_processing.formats.table.times import parse_time, read_times


def numbers(path):
    return [column.numbers().tolist() for column in read_table(path).columns]


@given(
    rows=st.lists(st.tuples(*[st.integers(-(10**9), 10**9)] * 3), min_size=1, max_size=50),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|.", ",,"]),
    above=st.sampled_from(["", "Station 87576\n\n", "# made in 2024\n", "Site;Pilar\n;;\n"]),
    below=st.sampled_from(["", "\n\n", "End of data\n"]),
    gap=st.sampled_from(["\n", "\n\n", "\r\n", "\n# a remark\n"]),
    quoted=st.booleans(),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_layout_gives_the_same_numbers(saved, rows, marks, above, below, gap, quoted, encoding):
    delimiter, decimal = marks
    quote = '"' if quoted or delimiter == decimal else ""
    cells = [[f"{value / 100:.2f}".replace(".", decimal) for value in row] for row in rows]
    lines = [delimiter.join(quote + cell + quote for cell in row) for row in [["Z_m", "P", "T(°C)"], *cells]]
    table = read_table(saved((above + gap.join(lines) + "\n" + below).encode(encoding)))
    found = [table.require(name).numbers() for name in "zpt"]
    np.testing.assert_array_equal(np.transpose(found), np.array(rows) / 100)


@pytest.mark.parametrize(
    "text",
    [
        "a;b\n900;0,5\n1.200;1.012,25\n",
        'a,b\n900,0.5\n"1,200","1,012.25"\n',
        "a\tb\n900\t0,5\n1 200\t1\u00a0012,25\n",
        "  9.0D+02   .5\n 1.2e3\t1012.25",
        "sep=;\nOverlap of 2024;;\na;b;\nm;-;\n900;0.5;\n;;\n1200;1012.25;\nTotal;1012.75;\n",
        "#a\t\tb\n\t900\t0.5\n\t1200\t1012.25\n",
    ],
)
def test_spellings_of_numbers(saved, text):
    assert numbers(saved(text)) == [[900, 1200], [0.5, 1012.25]]


def test_blank_cells_are_missing(saved):
    np.testing.assert_array_equal(
        numbers(saved("a,b,c\n1,,3\n4,N/A,6\n7,8,\n1,2,3\n")),
        [[1, 4, 7, 1], [np.nan, np.nan, 8, 2], [3, 6, np.nan, 3]],
    )


@pytest.mark.parametrize("missing", ["", "NaN"])
def test_a_series_of_times_and_one_number(saved, missing):
    table = read_table(
        saved(f"time,visibility (km)\n2021-10-20 03:30,{missing}\n2021-10-20 03:35,12.5\n2021-10-20 03:40,\n")
    )
    np.testing.assert_array_equal(table.require("visibility").numbers(), [np.nan, 12.5, np.nan])
    assert [time.minute for time in read_times(table.require("time"))] == [30, 35, 40]


def test_a_row_of_units_may_hold_a_one(saved):
    table = read_table(saved("range,overlap\nkm,1\n0.1,0.5\n0.2,0.9\n"))
    assert [(column.name, column.unit) for column in table.columns] == [("range", "km"), ("overlap", "")]


@pytest.mark.parametrize("cell", ["#DIV/0!", "#WERT!", "-Inf", "4x"])
@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("row", [0, 4, 9])
def test_a_garbled_cell_is_named_and_the_rest_kept(saved, caplog, cell, column, row):
    expected = np.arange(30.0).reshape(10, 3) + 0.5
    cells = expected.astype(str)
    cells[row, column], expected[row, column] = cell, np.nan
    table = read_table(saved("a,b,c\n" + "".join(",".join(line) + "\n" for line in cells)))
    np.testing.assert_array_equal([one.numbers() for one in table.columns], expected.T)
    assert f"skipped 1 cell: line {row + 2}" in caplog.text


def test_a_header_may_title_columns_by_number(saved):
    table = read_table(saved("range 355 532\n7.5 10 20\n15 11 21\n"))
    assert table.require("532").numbers().tolist() == [20, 21]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a;b\n1,200;3\n1,500;4\n", "line 2.*thousands separator"),
        ("a;b\n1.5;3\n2,5;4\n", "line 3.*another decimal mark"),
        ("a,b\n1,5,2,5\n2,5,3,5\n", "decimal commas"),
        ("a,b\n1,2\n3,4x\n5,6\n", "line 3, column 'b': '4x' is not a number"),
        ("a,b\n#DIV/0!,2.5\n3,4\n", "line 2.*not a number"),
        ("a,b\nabout 1,2.5\n3,4\n", "neither a header nor a row"),
        ("a,b\nO,0\n3,4\n", "neither a header nor a row"),
        ("a,b,c\nx0,1013.2,15\n3,4,5\n", "neither a header nor a row"),
        ("a,b\n1,2\nsecond part\n3,4\n", "line 3.*not a row"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "line 3 has 2 columns"),
        ("a,b,c\n1,2,3\n1,2,3\n4,5", "line 4 has 2 columns"),
        ("a,b\n" + "1,2.25\n" * 50 + "1,2.2", "cut short"),
        ("a,b\n1,2\n3,4\n5;6\n", "line 4.*not a number"),
        ("a,b\n1,1e999\n", "too large"),
        ("a,b\n", "holds no table"),
        ("1," * 60000, "longer than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_ambiguous_or_damaged_is_named(saved, text, cause):
    with pytest.raises(FormatError, match=cause):
        numbers(saved(text))


def test_a_column_is_not_guessed(saved):
    table = read_table(saved("p,p,z (furlong)\n1,2,3\n"))
    with pytest.raises(FormatError, match="two different columns"):
        table.find("p")
    with pytest.raises(FormatError, match="needs one of these units: m"):
        table.require("z").converted({"": 1, "m": 1})
    with pytest.raises(FormatError, match="no column is called t; its columns are p, p"):
        table.require("t")


@pytest.mark.parametrize(
    "title", ["pressure_hPa", "PRESSURE (mbar)", "Pressure [hPa]", "pressure/mb", "Pressure in hPa"]
)
def test_titles_give_name_and_unit(title):
    assert split_title(title) == ("pressure", "hpa")


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-25T13:30Z",
        "2024-03-25 15:00:00+01:30",
        "25.03.2024 13:30",
        "3/25/2024 1:30 PM",
        "25 Mar 2024 13:30",
    ],
)
def test_spellings_of_times(text):
    assert parse_time(text) == datetime(2024, 3, 25, 13, 30, tzinfo=UTC)


def test_day_and_month_are_told_apart_by_the_column_or_not_at_all(saved):
    text = "time,a,b\n03/05/2024 12:00,1,2\n"
    with pytest.raises(FormatError, match="day or the month first"):
        read_times(read_table(saved(text)).columns[0])
    assert read_times(read_table(saved(text + "13/05/2024 12:00,1,2\n")).columns[0])[0].month == 5
    assert read_times(read_table(saved(text + "03/13/2024 12:00,1,2\n")).columns[0])[0].month == 3


@pytest.mark.parametrize(
    ("text", "titles"),
    [
        ("height(m)  overlap\n15.0, 0.5\n45.0, 0.7\n", ["height(m)", "overlap"]),
        ("Overlap,\nheight(m)  overlap,\n15.0, 0.5\n45.0, 0.7\n", ["height(m)", "overlap"]),
        ("range,overlap\n15.0 0.5\n45.0 0.7\n", ["range", "overlap"]),
        ("# Range m Overlap function\n15,0\t0,5\n45,0\t0,7\n", ["Range m", "Overlap function"]),
        ("Slant Range (m) Raw Signal (mV)\n15.0 0.5\n45.0 0.7\n", ["Slant Range (m)", "Raw Signal (mV)"]),
        (
            "Range gate Raw Signal\n      15.0        0.5\n      45.0        0.7\n",
            ["Range gate", "Raw Signal"],
        ),
        ("Range gate Raw Signal\n15.0       0.5\n45.0       0.7\n", ["Range gate", "Raw Signal"]),
        ("Overlap table\n15.0,0.5\n45.0,0.7\n", ["", ""]),
        ("gate range\n        km\n15.0   0.5\n45.0   0.7\n", ["gate", "range (km)"]),
    ],
)
def test_titles_may_hold_blanks_or_have_another_delimiter(saved, text, titles):
    assert [column.title for column in read_table(saved(text)).columns] == titles
    assert numbers(saved(text)) == [[15, 45], [0.5, 0.7]]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "gbk", "cp437"])
def test_a_degree_sign_of_any_code_page(saved, encoding):
    assert read_table(saved("z,t\nm,°C\n1,2\n".encode(encoding))).require("t").unit == "c"


def test_two_downloads_may_be_joined(saved):
    parts = [f"Station 7\nSaved at {hour} h\na,b\n{hour},2.5\n{hour},3.5\n" for hour in (1, 2)]
    assert numbers(saved("".join(parts))) == [[1, 1, 2, 2], [2.5, 3.5, 2.5, 3.5]]
    with pytest.raises(FormatError, match="not a row"):
        numbers(saved(parts[0] + parts[1].replace("a,b", "b,a")))


@pytest.mark.parametrize(("delimiter", "mark"), [",.", ";,", " .", "\t,"])
def test_many_chunks_keep_their_values_and_line_numbers(saved, monkeypatch, caplog, delimiter, mark):
    monkeypatch.setattr(reader, "_CHUNK_CHARACTERS", 200)
    rows = [f"{n}{delimiter}{-n / 8:.3f}".replace(".", mark) for n in range(500)]
    rows[200:200] = ["", "# a remark"]
    text = f"a{delimiter}b\n" + "\n".join(rows) + "\n"
    assert numbers(saved(text)) == [list(range(500)), [-n / 8 for n in range(500)]]
    with counting_skipped() as skipped:
        assert np.isnan(numbers(saved(text.replace("\n400", "\n4x0")))[0][400])
    assert "line 404, column 'a': '4x0'" in caplog.text and skipped.summary() == "Skipped 1 cell"


def test_memory_is_in_proportion_to_a_table_and_small_for_an_oversized_one(saved, monkeypatch):
    monkeypatch.setattr(reader, "_CHUNK_CHARACTERS", 2**11)
    path = saved("range_m,overlap\n" + "1234.56,0.5\n" * 30_000)
    tracemalloc.start()
    try:
        assert len(read_table(path)) == 30_000
        assert tracemalloc.get_traced_memory()[1] < 3.5 * path.stat().st_size
        tracemalloc.reset_peak()
        monkeypatch.setattr(reader, "MAX_CELLS", 59_999)
        with pytest.raises(FormatError, match="more than the limit"):
            read_table(path)
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size
    finally:
        tracemalloc.stop()
