import csv
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from larzeh.errors import InputError
from larzeh.tables.columns import TIME, aliases_of
from larzeh.tables.rows import read_table
from larzeh.tables.writing import write_csv

CLEAN = """network,station,latitude,elevation_m,time,name
NA,008,-35.5,1200,2019-12-24T19:03:53.25Z,Téhéran
CM,CHI,4.629,3140.5,2020-01-02T03:04:05Z,Chingaza
"""
VALUES = [
    ("NA", "008", -35.5, 1200.0, 1577214233_250000000),
    ("CM", "CHI", 4.629, 3140.5, 1577934245_000000000),
]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.partition("\n")[2]
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "Windows code page and line ends": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "semicolons and decimal commas": EUROPEAN.encode(),
    "thousands points": EUROPEAN.replace("1200", "1.200").replace("3140", "3.140").encode(),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("3140.5", '"3,140.5"').encode(),
    "a title above the header": f'Stations, as of May\n"an odd quote\n\n{CLEAN}'.encode(),
    "Excel's separator line": f"sep=;\n{EUROPEAN}".encode(),
    "header in words": f"Network, STATION ,Lat (°),Elevation (m),Time (UTC),Name\n{BODY}".encode(),
    "two files joined": CLEAN.replace("\nCM", "\n\ufeff" + CLEAN.removesuffix(BODY) + "CM").encode(),
    "empty rows": CLEAN.replace("\nCM", "\n\n  \n,,,,,\nCM").encode(),
    "a separator at the end of each row": CLEAN.replace("\n", ",\n").encode(),
    "aligned with spaces": CLEAN.replace(",", "   ").encode(),
    "Persian digits and a typographic minus": CLEAN.replace("-35.5", "−۳۵٫۵").encode(),
    "a row of units": CLEAN.replace("name\n", "name\n,,°N,m,UTC,\n").encode(),
    "units in a comment": CLEAN.replace("name\n", "name\n# -,code,(deg),(m),yyyy-mm-dd,-\n").encode(),
    "a rule under the header": CLEAN.replace("name\n", "name\n,,-,-----,,\n").encode(),
    "day first": CLEAN.replace("2019-12-24T", "24/12/2019 ").replace("2020-01-02T", "02/01/2020 ").encode(),
    "month first": CLEAN.replace("2019-12-24T", "12/24/2019 ").replace("2020-01-02T", "1/2/2020 ").encode(),
}
ALIASES = {"latitude": ["lat"], "elevation_m": [], "time": [], "name": []}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "stations.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def values(path):
    return [
        (
            *map(row.text, ["network", "station"]),
            *map(row.number, ["latitude", "elevation_m"]),
            row.time_ns("time"),
        )
        for row in read_table(path, ["network", "station", "latitude"], ALIASES)
    ]


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(saved, form):
    assert values(saved(FORMS[form])) == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("latitude", "y"), "no column named latitude"),
        (CLEAN.replace("name", "Latitude"), "two columns mean latitude"),
        (CLEAN.replace("4.629", "4,629"), "line 3: 7 cells under 6 columns"),
        (CLEAN.replace("4.629", "#DIV/0!"), "line 3: latitude '#DIV/0!' is not a number"),
        (CLEAN.replace("4.629", "inf"), "line 3: latitude 'inf' is not a number"),
        (CLEAN.replace("4.629", ""), "line 3: no latitude"),
        (CLEAN.replace("Téh", '"Téh'), "line 2: a quote opens here"),
        (CLEAN.replace("2019-12-24T", "01/02/2019 "), "line 2: .*the day or the month"),
        (CLEAN.replace("2019-12-24T19:03:53.25Z", "03:53.2"), "a spreadsheet has cut short"),
        ('network,station,latitude\nA,B,"4,629"\n', "could be 4629 or 4.629"),
        (CLEAN.replace("CHI", "CHÍ").encode("cp1252"), "line 3: station .* save the file as UTF-8"),
        (CLEAN.replace("name\n", "name\n,,rad,m,,\n"), r"no column named latitude.*latitude \(rad\)"),
        (b"PK\x03\x04rest", "workbook"),
        ("", "no table"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named_with_its_line(saved, content, message):
    with pytest.raises(InputError, match=f"stations.csv.*{message}"):
        values(saved(content))


@pytest.mark.parametrize(
    "text",
    [
        "station,lat,elevation\n,deg,km\nA,35.5,1.2\n",
        "station;lat;elevation_m\n-;[°];[km]\nA;35,5;1,2\n",
        "station lat elevation\n        (deg) (km)\nA 35.5 1.2\n",
    ],
)
def test_a_row_of_units_is_obeyed(saved, text):
    (row,) = read_table(saved(text), ["station"], aliases_of("latitude elevation_m"))
    assert (row.line, row.number("latitude"), row.number("elevation_m")) == (3, 35.5, 1200)


@pytest.mark.parametrize(
    "text",
    [
        "Year,Month,Day,Hour,Minute,Second\n2019,12,24,19,3,53.25",
        "yyyy mm dd hh mm ss\n2019 12 24 19 03 53.25",
        "YR;MO;DY;HR;MI;SC\n2019;Dec;24;19;2;113,25",
        "year,month,day,time\n2019.0,12.0,24.0,19:03:53.25",
        "year,jday,hour,min,sec,msec\n2019,358,19,3,53,250",
        "date,hour,minute,second\n24/12/2019,19,3,53.25",
    ],
)
def test_a_time_may_be_spread_over_columns(saved, text):
    (row,) = read_table(saved(text), ["time|hour"], aliases_of(TIME))
    assert row.time_ns("time") == 1577214233_250000000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,month,day,hour,minute\n2019,12,24,19,3", "line 2: no second"),
        ("year,month,day,hour,minute,second\n19,12,24,19,3,5", "line 2: year '19'"),
        ("year,month,day,hour,minute,second\n2019,2,30,19,3,5", "line 2: time '2019-02-30"),
        ("time,lat\nJST,deg\n2019-12-24 19:03,35", r"no column named time.*time \(JST\)"),
    ],
)
def test_a_time_is_never_completed_by_a_guess(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(text), ["time|hour"], aliases_of(f"{TIME} latitude"))[0].time_ns("time")


def test_a_point_marks_thousands_where_semicolons_part_numbers_with_commas(saved):
    (row,) = read_table(saved("latitude;elevation_m\n35,712;1.250\n"), ["latitude", "elevation_m"])
    assert (row.number("latitude"), row.number("elevation_m")) == (35.712, 1250)


def test_a_row_that_is_commented_out_is_left_out(saved):
    assert values(saved(CLEAN.replace("CM,", "#CM,"))) == VALUES[:1]


def test_a_number_out_of_range_is_refused(saved):
    with pytest.raises(InputError, match="from -90 to 90"):
        read_table(saved("latitude\n95\n"), ["latitude"])[0].number("latitude", -90, 90)


@pytest.mark.parametrize(("name", "code_page"), [("Téhéran", "cp1252"), ("Петропавловск", "cp1251")])
def test_a_name_in_a_code_page_is_never_guessed(saved, name, code_page):
    (row,) = read_table(saved(f"station,name\nA,{name}\n".encode(code_page)), ["station"])
    with pytest.raises(InputError, match=r"line 2: name .* save the file as UTF-8"):
        row.text("name")


def test_a_table_past_the_limits_is_refused(saved):
    with pytest.raises(InputError, match="1,000,000 lines"):
        read_table(saved("a\n" * 1_000_002), ["a"])
    with saved("a\n").open("r+b") as file:
        file.truncate(65 << 20)
    with pytest.raises(InputError, match="64 MiB"):
        read_table(file.name, ["a"])


def test_written_text_cannot_run_as_a_formula(tmp_path):
    write_csv(tmp_path / "a.csv", ["a"], [["=1+1", "@SUM(A1)", " -2+3", "-12.5", -3, "--", None, math.nan]])
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows[1] == ["'=1+1", "'@SUM(A1)", "' -2+3", "-12.5", "-3", "--", "", ""]


@given(text=st.text('=+-@,;"aé1', max_size=8))
def test_written_text_is_read_back_as_it_was(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("written") / "a.csv"
    write_csv(path, ["id", "text"], [[1, text]])
    assert [row.text("text") for row in read_table(path, ["id", "text"])] == [text]
