"""Picks from the bulletins that agencies and locators write, as ObsPy writes them."""

import gzip

import obspy
import pytest
from obspy.core import event as quakeml

from larzeh.archive.inputs.bulletins import read_bulletins, read_events, stream_picks
from larzeh.errors import InputError

T0 = obspy.UTCDateTime("2024-03-20T10:00:00")
READINGS = [("AAA", "P", 3.25), ("BBB", "P", 4.5), ("AAA", "S", 5.75)]


@pytest.fixture
def catalogue():
    picks = [
        quakeml.Pick(
            time=T0 + seconds,
            waveform_id=quakeml.WaveformStreamID("XX", station, "", "HHZ"),
            phase_hint=phase,
            evaluation_mode="manual",
            polarity="positive" if seconds < 4 else None,
            time_errors=quakeml.QuantityError(0.1),
        )
        for station, phase, seconds in READINGS
    ]
    arrivals = [quakeml.Arrival(pick_id=pick.resource_id, phase=pick.phase_hint) for pick in picks]
    origin = quakeml.Origin(time=T0, latitude=35, longitude=52, depth=8000, arrivals=arrivals)
    return obspy.Catalog(
        [quakeml.Event(picks=picks, origins=[origin], magnitudes=[quakeml.Magnitude(mag=2.5)])]
    )


def readings(path):
    picks = [each.pick for file in read_bulletins([path]) for each in file]
    return sorted((pick.sensor.station, pick.phase, round((pick.time_ns - T0.ns) / 1e9, 2)) for pick in picks)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["QUAKEML", "NORDIC", "NLLOC_OBS", "HYPODDPHA"])
def test_a_bulletin_is_told_by_its_content_plain_or_compressed(catalogue, form, tmp_path):
    catalogue.write(str(tmp_path / "bulletin"), form)
    (tmp_path / "packed.gz").write_bytes(gzip.compress((tmp_path / "bulletin").read_bytes()))
    assert readings(tmp_path / "bulletin") == readings(tmp_path / "packed.gz") == sorted(READINGS)


def test_an_analysts_first_motion_is_kept(catalogue, tmp_path):
    catalogue.write(str(tmp_path / "bulletin.xml"), "QUAKEML")
    (listed,) = read_bulletins([tmp_path / "bulletin.xml"])
    assert [each.pick.polarity for each in listed] == ["up", None, None]


def test_a_folders_notes_are_passed_over_but_a_named_file_must_hold_picks(catalogue, tmp_path, caplog):
    catalogue.write(str(tmp_path / "bulletin.xml"), "QUAKEML")
    (tmp_path / "notes.txt").write_text("Picked in March.\n")
    assert readings(tmp_path) == sorted(READINGS) and "notes.txt" in caplog.text
    with pytest.raises(InputError, match=r"notes\.txt"):
        readings(tmp_path / "notes.txt")


def test_a_pick_keeps_what_its_agency_says_of_it(catalogue, tmp_path):
    (event,) = catalogue
    event.resource_id, event.event_type = "smi:org.example/event/1", "other event"
    event.picks[0].creation_info = quakeml.CreationInfo(author="sara")
    catalogue.write(str(tmp_path / "a.xml"), "QUAKEML")
    (tmp_path / "a.xml").write_text((tmp_path / "a.xml").read_text().replace("other event", "Volcanic_LP"))
    pick, *_ = stream_picks([tmp_path / "a.xml"])
    assert (pick.mode, pick.author, pick.channel_code) == ("manual", "sara", "HHZ")
    assert (pick.public_id, pick.event_id) == (str(event.picks[0].resource_id), "smi:org.example/event/1")
    assert pick.event_type == "volcanic lp" and len(read_events([tmp_path / "a.xml"])) == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["QUAKEML", "SC3ML"])
@pytest.mark.parametrize("mark", ["not existing", "duplicate", "rejected"])
def test_an_event_that_is_marked_as_not_real_gives_neither_picks_nor_a_reference(
    catalogue, tmp_path, form, mark
):
    where = quakeml.WaveformStreamID("XX", "CCC")
    pick = quakeml.Pick(time=T0 + 70, waveform_id=where, phase_hint="P")
    origin = quakeml.Origin(time=T0 + 60, latitude=35, longitude=52)
    origin.arrivals = [quakeml.Arrival(pick_id=pick.resource_id, phase="P")]
    origin.evaluation_status = "rejected" if mark == "rejected" else None
    catalogue.append(quakeml.Event(event_type="crash", picks=[pick], origins=[origin]))
    catalogue.write(str(path := tmp_path / "a.xml"), form)
    if mark != "rejected":
        path.write_text(path.read_text().replace(">crash<", f">{mark}<"))
    assert readings(path) == sorted(READINGS)
    assert [each.time_ns for each in read_events([path])] == [T0.ns]


@pytest.mark.filterwarnings("ignore")
def test_an_arrival_that_was_switched_off_in_seiscomp_has_no_weight(catalogue, tmp_path):
    for arrival in catalogue[0].origins[0].arrivals:
        arrival.time_weight = 1
    catalogue.write(str(path := tmp_path / "a.xml"), "SC3ML")
    path.write_text(path.read_text().replace("<timeUsed>true", "<timeUsed>false", 1))
    assert [pick.weight for pick in stream_picks([path])] == [0, None, None]


@pytest.mark.filterwarnings("ignore")
def test_nonlinlocs_other_lines_are_passed_over(catalogue, tmp_path):
    catalogue.write(str(path := tmp_path / "a.obs"), "NLLOC_OBS")
    above = "QUALITY  Pmax -1 MFmin -1\nPHASE ID Ins Cmp On Pha  FM Date     HrMn   Sec\n"
    path.write_text(above + path.read_text() + "END_PHASE\n")
    assert readings(path) == sorted(READINGS)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["QUAKEML", "SC3ML", "NORDIC", "HYPODDPHA", "ZMAP"])
def test_a_reference_may_be_any_bulletin_packed_in_a_folder(catalogue, form, tmp_path):
    catalogue[0].magnitudes[0].origin_id = catalogue[0].origins[0].resource_id
    catalogue.write(str(path := tmp_path / "a"), form)
    path.write_bytes(gzip.compress(path.read_bytes()))
    (tmp_path / "notes.txt").write_text("Located in March.\n")
    (event,) = read_events([tmp_path])
    assert event[1:] == (pytest.approx(T0.ns, abs=1e7), 35, 52, 8, 2.5)


@pytest.mark.parametrize(
    "text",
    [
        "publicid,eventtype,origintime,longitude,latitude,depth,Mw\n"
        "7,earthquake,2024-03-20T10:00:00Z,52,35,8,2.5\n8,not existing,2024-03-20T11:00:00Z,52,35,8,\n",
        "time,latitude,longitude,depth,mag,magType,id,type,status\n"
        "2024-03-20T10:00:00Z,35,52,8,2.5,ml,7,earthquake,reviewed\n2024-03-20T11:00Z,35,52,8,1,ml,8,,deleted\n",
        "#EventID | Time | Latitude | Longitude | Depth/km | MagType | Magnitude\n"
        "7|2024-03-20T10:00:00|35|52|8|ML|2.5\n",
        "evid,year,month,day,hour,minute,second,evla,evlo,evdp,Mw,ML\n7,2024,3,20,10,0,0,35,52,8,-9.9,2.5\n",
        "source_id,source_origin_time,source_latitude_deg,source_longitude_deg,source_depth_km,source_magnitude\n"
        "7,2024-03-20 10:00:00,35,52,8,2.5\n",
        "<HTML><pre>\nISC Bulletin\n  EVENTID,TYPE,AUTHOR,DATE,TIME,LAT,LON,DEPTH,DEPFIX,AUTHOR,TYPE,MAG\n"
        "7,ke,ISC,2024-03-20,10:00:00.00,35.0000,52.0000,8.0,,TEH,ML,2.5,IDC,mb,3.1\n\nSTOP\n</pre>\n",
        "EVENTID,TYPE,REPORTER,STA,LAT,LON,ISCPHASE,DATE,TIME,AUTHOR,DATE,TIME,LAT,LON,DEPTH,AUTHOR,TYPE,MAG\n"
        + "7,ke,TEH,A,36,53,Pn,2024-03-20,10:00:21.00,ISC,2024-03-20,10:00:00.00,35,52,8,ISC,mb,2.5\n" * 2,
        "event_id,origin_id,phase,time,lat,lon,origin_time,event_lat,event_lon,depth,mag\n"
        "7,70,P,2024-03-20T10:00:21,36,53,2024-03-20T10:00:00,35,52,8,2.5\n",
        " 7 35.0 52.0 8.0 1.0 2.0 3.0 9.0 9.0 9.0 2024 3 20 10 0 0.00 2.5 0 0 9 9 -9.0 0.1 1\n",
    ],
    ids=["GeoNet", "USGS", "FDSN", "parts", "SeisBench", "ISC", "ISC's arrivals", "picks", "hypoDD"],
)
def test_agencies_lists_of_events_are_read_whole(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert read_events([tmp_path / "a.csv"]) == [("7", T0.ns, 35, 52, 8, 2.5)]


def test_a_column_that_may_be_the_magnitude_is_named(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("time,lat,lon,Size\n2024-03-20T10:00:00,35,52,2.5\n")
    assert read_events([tmp_path / "a.csv"])[0].magnitude is None
    assert "'Size'" in caplog.text and "no magnitudes" in caplog.text


def test_picks_and_their_stations_are_not_taken_for_events(tmp_path):
    (tmp_path / "a.csv").write_text("station,phase,time,lat,lon\nA,P,2024-03-20T10:00:00,35,52\n")
    with pytest.raises(InputError, match="lists picks"):
        read_events([tmp_path / "a.csv"])


@pytest.mark.parametrize("ending", ["5.00e-02 -1 -1 -1 0", "9.99e+03 -1 -1 -1"])
def test_an_observation_that_is_switched_off_has_no_weight(tmp_path, ending):
    (tmp_path / "a.obs").write_text(f"A ? Z ? P U 20090824 0020 7.7000 GAU {ending}\n")
    assert [pick.weight for pick in stream_picks([tmp_path / "a.obs"])] == [0]
