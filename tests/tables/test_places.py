import pytest

from larzeh.errors import InputError
from larzeh.tables.columns import PLACE, aliases_of
from larzeh.tables.places import read_place
from larzeh.tables.rows import read_table


@pytest.fixture
def places(tmp_path):
    def read(text):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        return list(
            map(read_place, read_table(tmp_path / "a.csv", ["latitude", "longitude"], aliases_of(PLACE)))
        )

    return read


@pytest.mark.parametrize(
    "text",
    [
        "lat,lon\n-0.7125,-51.25",
        "lat,lon\n0.7125S,51.25W",
        "lat;lon\n0,7125° S;51,25° w",
        "lat,lon\nS 0.7125,W051.25",
        "lat,lon\n0°42.75'S,51°15'W",
        "lat,lon\n0º42′45″ S,51˚15’00” W",
        "lat,lon\n-0 42 45,-51:15",
        "lat,lon\n0S42.75,51W15.00",
        "lat,lon\n0-42.75S,308.75E",
        "lat,lon\n-7.125E-1,-5125e-2",
        "Latitude (°S),Longitude (deg W)\n0.7125,51.25",
        "Latitude (WGS84),Longitude (decimal degrees)\n-0.7125,-51.25",
        "lat_deg,lat_min,lon_deg,lon_min\n-0,42.75,-51,15",
        "lat,lat_min,lat_sec,NS,lon,lon_min,EW\n0,42,45,S,51,15,W",
    ],
)
def test_a_place_reads_the_same_however_it_is_typed(places, text):
    assert places(text) == [pytest.approx((-0.7125, -51.25))]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("51.4E,35.7N", "marked E"),
        ("-35.7S,51", "both a minus sign and S"),
        ("35 72N,51", "not degrees, minutes and seconds"),
        ("35.5 30,51", "not degrees, minutes and seconds"),
        ("95N,51", "from -90 to 90"),
    ],
)
def test_a_place_that_contradicts_itself_is_refused(places, cells, cause):
    with pytest.raises(InputError, match=f"line 2: latitude.*{cause}"):
        places(f"lat,lon\n{cells}")


@pytest.mark.parametrize("total", ["Total,70,102", "TOTAL:,,", "Grand total,70,102", "جمع,70,102"])
def test_a_last_row_of_totals_is_no_place(places, total, caplog):
    assert places(f"name,lat,lon\nTotal,35,51\nB,35,51\n{total}\n") == [(35, 51)] * 2
    assert "line 4: left out" in caplog.text
