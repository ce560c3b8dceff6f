import copy
import gzip
from pathlib import Path

import numpy as np
import obspy
import pytest

from larzeh.errors import InputError
from larzeh.waveforms.instruments import Gain, Instrument
from larzeh.waveforms.stations import read_stations

SAMPLES = Path(obspy.__file__).parent / "io"
TIME = obspy.UTCDateTime(2009, 8, 24)
FDSN_HEADER = (
    "#Network | Station | Location | Channel | Latitude | Longitude | Elevation | Depth | Azimuth | Dip"
    " | SensorDescription | Scale | ScaleFreq | ScaleUnits | SampleRate | StartTime | EndTime\n"
)


@pytest.fixture(scope="module")
def whole():
    return obspy.read_inventory().select(time=TIME)


@pytest.fixture
def inventory(whole):
    return copy.deepcopy(whole.select(station="RJOB"))


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "stations"
        path.write_text(content) if isinstance(content, str) else content.write(str(path), "STATIONXML")
        return read_stations(path)

    return read


def vertical(stations):
    return stations.instrument("BW.RJOB", "", "EHZ", TIME.ns)


def test_the_response_is_the_one_that_obspy_evaluates(read, inventory):
    frequencies_hz = np.array([0.005, 0.1, 1.0, 5.0])
    wanted = inventory.get_response("BW.RJOB..EHZ", TIME).get_evalresp_response_for_frequencies(
        frequencies_hz
    )
    stations = read(inventory)
    gain = vertical(stations).gain
    np.testing.assert_allclose(gain.counts_per_unit * gain.response.at(frequencies_hz), wanted, rtol=0.02)
    assert stations.gain("BW.RJOB", "", "EHN", TIME.ns).response is gain.response


def test_poles_in_hertz_and_for_displacement_give_the_same_response(read, inventory):
    wanted = vertical(read(inventory)).gain.response.at([0.01, 3.0])
    stage = inventory.get_response("BW.RJOB..EHZ", TIME).response_stages[0]
    stage.zeros, stage.poles = (
        [each / (2 * np.pi) for each in roots] for roots in (stage.zeros, stage.poles)
    )
    stage.zeros, stage.input_units, stage.pz_transfer_function_type = (
        [*stage.zeros, 0j],
        "M",
        "LAPLACE (HERTZ)",
    )
    np.testing.assert_allclose(vertical(read(inventory)).gain.response.at([0.01, 3.0]), wanted)


def test_a_gain_with_no_unit_is_worked_out_from_the_stages(read, inventory):
    overall = inventory.get_response("BW.RJOB..EHZ", TIME).instrument_sensitivity
    overall.input_units, overall.value = "", 1.0
    gain = vertical(read(inventory)).gain
    assert (gain.counts_per_unit, gain.quantity) == (pytest.approx(2.5168e9, rel=1e-3), "velocity")


@pytest.mark.parametrize(("dip", "gain", "sign"), [(-90, 1, 1), (90, 1, -1), (-90, -1, -1), (90, -1, 1)])
def test_a_downward_dip_or_a_negative_gain_reverses_a_vertical(read, inventory, dip, gain, sign):
    (channel,) = inventory[0][0].select(channel="EHZ")
    channel.dip = dip
    channel.response.instrument_sensitivity.value *= gain
    assert vertical(read(inventory)).sign == sign
    table = f"station,lat,lon,channel,dip,gain\nRJOB,1,2,EHZ,{dip},{gain * 2e9}\n"
    assert vertical(read(table)).sign == sign


@pytest.mark.parametrize(
    ("angles", "components"),
    [
        ([(-90, 0), (0, 100), (0, 190)], ["Z", "E", "N"]),
        ([(0, 45), (0, 135), (90, 0)], ["N", "E", "Z"]),
        ([(0, 0), (0, 0), (-90, 0)], [None, None, "Z"]),
        ([(0, 0), (0, 90), (0, 0)], [None, None, None]),
        ([(-35.3, 0), (-35.3, 120), (-35.3, 240)], [None, None, None]),
    ],
)
def test_angles_tell_which_numbered_channel_is_which(read, angles, components):
    rows = [f"A,1,2,HH{number},{dip},{azimuth}\n" for number, (dip, azimuth) in enumerate(angles, 1)]
    stations = read("station,lat,lon,channel,dip,azimuth\n" + "".join(rows))
    assert [stations.instrument("XX.A", "", f"HH{n}", 0).component for n in "123"] == components


def test_a_files_header_fills_in_for_what_the_stations_lack(read):
    stations = read("station,lat,lon,channel,dip\nA,1,2,HHZ,-90\n")
    header = Instrument(90, 0, Gain(5, "velocity"))
    assert stations.instrument(".A", "", "HHZ", 0, header) == Instrument(-90, None, header.gain)
    assert stations.instrument(".B", "", "HHZ", 0, header) == header


def test_several_files_a_folder_and_gzip_are_joined(tmp_path, whole, caplog):
    for code in ("RJOB", "WET"):
        whole.select(station=code, channel="?HZ").write(str(tmp_path / f"{code}.xml"), "STATIONXML")
    (tmp_path / "WET.xml").write_bytes(gzip.compress((tmp_path / "WET.xml").read_bytes()))
    (tmp_path / "notes.txt").write_text("Fetched in May")
    (tmp_path / "terms.csv").write_text("station,lat,lon,site_term\nRJOB,47.74,12.8,0.5\n")
    stations = read_stations(tmp_path)
    assert [(each.code, each.site_term) for each in stations] == [("BW.RJOB", 0.5), ("GR.WET", 0)]
    assert stations.at("BW.RJOB", 0).elevation_m == 860 and "notes.txt" in caplog.text
    assert len(read_stations([tmp_path / "RJOB.xml", tmp_path / "WET.xml"])) == 2
    with pytest.raises(InputError, match=r"notes\.txt: no column named station"):
        read_stations([tmp_path / "RJOB.xml", tmp_path / "notes.txt"])


@pytest.mark.parametrize(
    ("name", "channel", "latitude", "gain"),
    [
        ("xseed/tests/data/dataless.seed.BW_FURT", "BW.FURT..EHZ", 48.162899, 6.7114e8),
        ("xseed/tests/data/dataless.seed.BW_FURT.xml", "BW.FURT..EHZ", 48.162899, 6.7114e8),
        ("seiscomp/tests/data/EB_response_sc3ml", "EB.EBR..BHZ", 40.8206, 6.33828e8),
    ],
)
def test_dataless_seed_and_seiscomp_xml_are_read(name, channel, latitude, gain):
    code, location, channel = channel.rsplit(".", 2)
    stations = read_stations(SAMPLES / name)
    assert stations.at(code).latitude == pytest.approx(latitude)
    assert stations.gain(code, location, channel, TIME.ns).counts_per_unit == pytest.approx(gain, rel=1e-4)


def test_resp_gives_the_gain_and_a_table_the_place(tmp_path):
    resp = SAMPLES / "xseed/tests/data/RESP.BW.FURT..EHZ"
    with pytest.raises(InputError, match="no stations with a place"):
        read_stations(resp)
    (tmp_path / "places.csv").write_text("station,lat,lon\nFURT,48.2,11.3\n")
    stations = read_stations([resp, tmp_path / "places.csv"])
    assert stations.at("BW.FURT", TIME.ns).latitude == 48.2
    assert stations.gain("BW.FURT", "", "EHZ", TIME.ns).counts_per_unit == pytest.approx(6.7114e8)


@pytest.mark.parametrize(
    "odd",
    [
        "XX|B|10|HHZ|47.12|12|0|0|0|-90|x|2e9|1|M/S|100|2006-01-01T00:00:00|",
        "XX|B|00|HHN|47|12|0|0|0|0|x|2e9|1|V|100|2005-01-01T00:00:00|",
        "XX|B|00|HHN|47|12|123456|0|0|0|x|2e9|1|M/S|100|2005-01-01T00:00:00|",
        "XX|B|00|HHN|47|12|0|0|0|0|STS-2|Q330|2e9|1|M/S|100|2005-01-01T00:00:00|",
        "XX|B|00|HHN||12|0|0|0|0|x|2e9|1|M/S|100|2005-01-01T00:00:00|",
    ],
)
def test_an_odd_row_of_a_services_list_is_named_and_the_rest_are_used(read, caplog, odd):
    sound = 'XX|{}|00|HHZ|47|12|0|0|0|-90|"STS-2|2e9|1|M/S|100|2005-01-01T00:00:00|\n'.format
    stations = read(f"{FDSN_HEADER}{sound('B')}{odd}\n{FDSN_HEADER}{sound('C')}")
    assert [(each.code, each.latitude) for each in stations] == [("XX.B", 47), ("XX.C", 47)]
    assert stations.gain("XX.C", "00", "HHZ", TIME.ns).counts_per_unit == 2e9
    assert "line 3" in caplog.text


def test_data_with_no_network_or_a_dotted_name_matches_if_one_station_can_be_meant(read):
    stations = read(
        "network,station,lat,lon\nAA,ONE,1,0\nAA,TWO,2,0\nBB,TWO,3,0\n,N.ABCD,4,0\nBO,N.EFGH,5,0\n"
    )
    codes = [".one", ".TWO", "CC.ONE", ".N.ABCD", "BO.N.ABCD", ".N.EFGH", "BO.N.EFGH"]
    assert [found and found.latitude for found in map(stations.at, codes)] == [1, None, None, 4, 4, 5, 5]
    assert "AA.TWO or BB.TWO" in stations.why_missing(".TWO")


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Elevation (km)", "3.1"),
        ("Altitude [m]", "3100"),
        ("Elevation (m a.s.l.)", "3100"),
        ("elev_ft", "10170.6"),
        ("Elevation in metres", "3100"),
        ("Height", "3100"),
        ("Height,elevation", "2,3100"),
        ("elevation", "3.1 km"),
    ],
)
def test_an_elevation_is_read_in_the_unit_that_is_named(read, header, cell):
    (station,) = read(f"station,lat,lon,{header}\nA,1,2,{cell}\n")
    assert station.elevation_m == pytest.approx(3100, abs=0.1)


def test_a_column_that_a_default_replaces_is_named(read, caplog):
    read("station,lat,lon,Elevation (fathoms)\nA,1,2,3\n")
    assert "'Elevation (fathoms)'; with no elevation_m column, stations are at sea level" in caplog.text


def test_a_table_gives_a_geophones_response_and_a_unit_in_its_header(read):
    stations = read("station,lat,lon,Sensitivity (counts/(nm/s)),corner_hz,damping\nA,1,2,0.4,4.5,0.5\n")
    gain = stations.gain(".A", "", "DPZ", 0)
    assert gain.counts_per_unit == pytest.approx(4e8)
    np.testing.assert_allclose(abs(gain.response.at([0.045, 4.5, 450])), [1e-4, 1, 1], rtol=1e-3)


@pytest.mark.parametrize(
    ("ground_m", "channel_m", "depth_m", "sensor_m"),
    [
        (800, -700, 1500, -700),
        (800, 800, 1500, -700),
        (800, 0, 0, 800),
        (800, 0, 100, 700),
        (-4000, -4000, 4000, -4000),
    ],
    ids=["standard", "ground repeated", "no elevation", "depth alone", "depth of the water"],
)
def test_a_sensor_stands_where_its_channel_does(read, inventory, ground_m, channel_m, depth_m, sensor_m):
    station = inventory[0][0]
    station.elevation = ground_m
    for channel in station:
        channel.elevation, channel.depth = channel_m, depth_m
    assert read(inventory).sensor_at("BW.RJOB", TIME.ns, "", "EH").elevation_m == sensor_m


def test_a_borehole_and_its_wellhead_are_told_apart(read):
    stations = read(
        "station,location,channel,lat,lon,elevation,Depth (km)\nA,10,HN,1,2,300,0\nA,00,HH,1,2.01,300,1.2\n"
    )
    assert stations.sensor_at("XX.A", 0, "10", "HN").elevation_m == 300
    assert stations.sensor_at("XX.A", 0, "00", "HH").elevation_m == -900
    assert stations.sensor_at("XX.A").longitude == 2.01


def test_an_fdsn_list_gives_the_sensors_own_elevation(read):
    row = "IU|ANMO|00|BHZ|34.9459|-106.4572|1671|145|0|-90|KS|8.6e8|0.02|M/S|20|2002-11-19T21:07:00|\n"
    assert read(FDSN_HEADER + row).sensor_at("IU.ANMO").elevation_m == 1671


@pytest.mark.parametrize(
    "text",
    [
        "\nRJOB\t47.7372  12.7957   860\nFUR 48.16 11.28 565\n",
        "BWRJOB 47.7372 12.7957 860\n",
        "GTSRCE BW_RJOB LATLON 47.7372 12.7957 0.1 0.96\n",
        "kstnm,station,stla,stlo,stel\nx,BW_RJOB,47.7372,12.7957,860\n",
    ],
)
def test_the_station_lists_of_locators_are_read(read, text):
    sensor = read(text).sensor_at("BW.RJOB")
    assert (sensor.latitude, sensor.longitude, sensor.elevation_m) == (47.7372, 12.7957, pytest.approx(860))
