import pytest

from larzeh.errors import InputError, UsageError
from larzeh.network.settings import Settings
from larzeh.seismology.travel_times import TravelTimes
from larzeh.tables.times import parse_time
from larzeh.waveforms.stations import read_stations

CSV = """network,station,latitude,longitude,elevation_m,channel,gain,unit
NA,008,-35.5,181.25,1200,HN,2.5,nm/s**2
CM,CHI,4.629,-73.732,3140,HHZ,6.0e8,
"""


def stations_from(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "stations.csv").write_bytes(text.encode(encoding))
    return read_stations(path)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CSV, "utf-8-sig"),
        (CSV.replace("NA", "ＮＡ.").replace("HN", "hn."), "utf-8"),
        (CSV.replace(",", ";").replace(".", ","), "utf-16"),
    ],
)
def test_a_station_table_gives_places_and_gains_in_si(tmp_path, text, encoding):
    stations = stations_from(tmp_path, text, encoding)
    assert (stations.at("na.008").latitude, stations.at("NA.008").longitude) == (-35.5, -178.75)
    gain = stations.gain("NA.008", "", "HNZ", 0)
    assert (gain.counts_per_unit, gain.quantity) == (pytest.approx(2.5e9), "acceleration")
    assert stations.gain("CM.CHI", "00", "HHZ", 0).quantity == "velocity"
    assert stations.gain("CM.CHI", "00", "HNZ", 0) is None


def test_a_station_that_moved_is_looked_up_at_the_time_of_the_data(tmp_path):
    stations = stations_from(
        tmp_path, "sta,lat,lon,start,end\nA,1,2,2010-01-01,2015-01-01\nA,3,4,2016-01-01,\n"
    )
    found = [stations.at("XX.A", parse_time(f"{year}-06-01")) for year in (2012, 2015, 2020)]
    assert [station and station.latitude for station in found] == [1, None, 3]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("station,latitude,longitude\nA,135,52\n", "latitude"),
        ("station,latitude,longitude\nA,35,52\nA,36,52\n", "two places"),
        ("station,latitude,longitude,gain\nA,35,52,1000\n", "unit"),
        ("station,latitude\nA,35\n", "longitude"),
        ("<FDSNStationXML", "not valid StationXML"),
    ],
)
def test_a_bad_station_file_names_itself_and_the_cause(tmp_path, text, reason):
    with pytest.raises(InputError, match=rf"stations\.csv.*{reason}"):
        stations_from(tmp_path, text)


def test_real_station_xml_gives_the_gain_that_obspy_reads(data):
    import obspy

    path, time = data / "recordings/hawaii_2019_m5.3/stations.xml", obspy.UTCDateTime(2019, 4, 14)
    wanted = obspy.read_inventory(path).get_response("HV.HUAD..HHZ", time).instrument_sensitivity.value
    gain = read_stations(path).gain("HV.HUAD", "", "HHZ", time.ns)
    assert (gain.counts_per_unit, gain.quantity) == (wanted, "velocity")


def test_a_region_replaces_the_crust_the_relation_and_the_sites(tmp_path):
    (tmp_path / "crust.csv").write_text("depth,vp\n0,5.19\n")
    (tmp_path / "sites.csv").write_text("City;Lat;Lon\nتهران;35,69;51,39\n", encoding="utf-8")
    values = {
        "velocity_model": "crust.csv",
        "sites": "sites.csv",
        "magnitude": {"name": "kuyuk-allen", "c": "5"},
    }
    settings = Settings.from_mapping(values, tmp_path / "settings.yaml")
    assert settings.sites == (("تهران", 35.69, 51.39, 0.0),)
    assert TravelTimes(settings.velocity_model).seconds("S", 30.0, 0) == pytest.approx(10, abs=0.01)
    assert settings.make_relation().magnitude(0.1, 30, 8) == pytest.approx(5.81, abs=0.005)


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"polcy": {}}, "did you mean 'policy'"),
        ({"policy": {"min_stations": 2}}, "from 3 to 20"),
        ({"policy": {"alert_without_gains": "perhaps"}}, "true or false"),
        ({"velocity_model": [{"depth_km": 0, "vp_km_s": 6000}]}, "km/s"),
        ({"magnitude": "richter"}, "kuyuk-allen, wu-zhao"),
        ({"magnitude": {"name": "wu-zhao", "b": 0}}, "b must"),
        ({"magnitude": {"name": "kuyuk-allen", "window_s": 9}}, "window_s"),
        ({"receivers": [{"type": "webhook", "url": "example.org", "secret": "x" * 20}]}, "url"),
        ({"receivers": [{"type": "webhook", "url": "https://example.org", "secret": "short"}]}, "secret"),
        ({"receivers": [{"type": "jsonl", "path": None}]}, "path"),
    ],
)
def test_wrong_settings_name_the_remedy(values, reason):
    with pytest.raises(UsageError, match=reason):
        Settings.from_mapping(values).make_relation()


def test_a_setting_that_the_associator_no_longer_has_is_to_be_deleted():
    assert Settings.from_mapping({"association": {"Event-Odds": 19}}).association.event_odds == 19
    with pytest.raises(UsageError, match=r"association: delete 'widening_km'.*p_model_error"):
        Settings.from_mapping({"association": {"widening_km": 5}})
