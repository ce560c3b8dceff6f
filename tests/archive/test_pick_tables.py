from dataclasses import replace

import pytest
from obspy import UTCDateTime
from obspy.core import event as quakeml

from larzeh.archive.inputs.bulletins import stream_picks
from larzeh.archive.inputs.pick_tables import read_pick_table
from larzeh.archive.outputs.columns import AMPLITUDE, DETAILS
from larzeh.archive.outputs.formats import Extras, write_picks
from larzeh.errors import InputError
from larzeh.picks import Pick, Sensor
from larzeh.waveforms.stations import Station, Stations

TIME_NS = 1562383193_040000000
SENSOR = Sensor("CI", "CCC", "00", "HH")
PICK = Pick(
    SENSOR, "P", TIME_NS, TIME_NS + 10**9, "stream", 0.75, snr_db=9.5, uncertainty_s=0.04, polarity="up"
)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "picks.csv").write_text(text)
        return list(read_pick_table(tmp_path / "picks.csv"))

    return read


@pytest.mark.parametrize("form", ["csv", "parquet", "pyocto", "gamma"])
def test_larzehs_own_tables_are_read_back(tmp_path, form):
    write_picks([PICK], tmp_path / "picks", form, Extras(DETAILS))
    (pick,) = (listed.pick for listed in read_pick_table(tmp_path / "picks"))
    assert (pick.sensor[:2], pick.phase, pick.time_ns, pick.probability) == (
        ("CI", "CCC"),
        "P",
        TIME_NS,
        0.75,
    )
    assert pick == PICK or form in ("pyocto", "gamma")


@pytest.mark.parametrize(
    ("text", "event", "polarity"),
    [
        (
            "file_name,begin_time,station_id,phase_index,phase_time,phase_score,phase_type,phase_polarity\n"
            "a.mseed,2019-07-06T00:00:00,CI.CCC.00.HH,1199304,2019-07-06T03:19:53.040,0.9,P,-0.8\n",
            "",
            "down",
        ),
        ("id,timestamp,type,prob,event_idx\nCI.CCC.00.HH,2019-07-06 03:19:53.040,p,0.9,7.0\n", "7", None),
        (
            "station_id,phase_time,phase_type,phase_score,gamma_score,event_index\n"
            "CI.CCC.00.HHZ,2019-07-06T03:19:53.040,p,0.9,-1,-1\n",
            "",
            None,
        ),
        ("trace_id,start_time,peak_time,peak_value,phase\nCI.CCC.0,x,1562383193.04,0.9,P\n", "", None),
    ],
)
def test_other_pickers_and_associators_tables_are_read_as_automatic(read, text, event, polarity):
    (listed,) = read(text)
    assert (listed.pick.sensor[:3], listed.pick.time_ns) == (SENSOR[:3], TIME_NS)
    assert (listed.event, listed.mode, listed.pick.polarity) == (event, "automatic", polarity)


@pytest.mark.parametrize(
    "text",
    [
        "file_name,network,station,instrument_type,event_start_time,p_arrival_time,p_probability,"
        "p_uncertainty,s_arrival_time,s_probability\n"
        "a,CI,CCC ,HH,x,2019-07-06 03:19:53.04,0.8,0.01,2019-07-06 03:19:55.04,0.7\n"
        "a,CI,WCS ,HH,x,2019-07-06 03:19:54.04,0.8,0.01,,\n",
        "Station;Date;Pg;Sg\nCCC;06.07.2019;03:19:53,04;03:19:55,04\nWCS;06.07.2019;03:19:54,04;-\n",
        "Station,Phase,ModelledTime,PickTime,PickError,SNR\n"
        "CCC,P,x,2019-07-06T03:19:53.04Z,0.1,9\nCCC,S,x,2019-07-06T03:19:55.04Z,0.1,9\n"
        "WCS,P,x,2019-07-06T03:19:54.04Z,0.1,9\nWCS,S,x,-1,-1,-1\n",
        "DATA_TYPE ARRIVAL:ASSOCIATED CSV\n"
        "EVENTID,TYPE,REPORTER,STA  ,NET,LAT     ,CHN,ISCPHASE,REPPHASE,DATE,TIME,AUTHOR,DATE,TIME,TYPE,MAG\n"
        "1,ke,NEIC,CCC  ,IR  35.5250,???,Pg,P,2019-07-06,03:19:53.04,ISC,2019-07-06,03:19:50.00,mb,3.9\n"
        "1,ke,NEIC,CCC  ,CI, 35.5250,???,  ,S,2019-07-06,03:19:55.04,ISC,2019-07-06,03:19:50.00,mb,3.9\n"
        "1,ke,NEIC,WCS  ,CI, 36.0250,BHZ,Pn,P,2019-07-06,03:19:54.04,ISC,2019-07-06,03:19:50.00,mb,3.9\n"
        "1,ke,NEIC,WCS  ,CI, 36.0250,BHZ,  , ,2019-07-06,03:19:59.04,ISC,2019-07-06,03:19:50.00,mb,3.9\n"
        "\nSTOP\nAgencies whose data contributed\n",
    ],
    ids=["EQTransformer", "typed", "QuakeMigrate", "ISC"],
)
def test_rows_with_two_picks_or_none_are_read(read, text):
    found = [(p.sensor.station, p.phase, (p.time_ns - TIME_NS) / 1e9) for p, *_ in read(text)]
    assert found == [("CCC", "P", 0), ("CCC", "S", 2), ("WCS", "P", 1)]


def test_each_pick_of_a_row_has_its_own_probability_and_no_error_from_eqtransformer(read):
    text = (
        "station,p_time,p_probability,p_uncertainty,s_time,s_probability\nA,1562383193,.8,.01,1562383195,.7"
    )
    assert [(p.probability, p.uncertainty_s) for p, *_ in read(text)] == [(0.8, None), (0.7, None)]


def test_a_column_that_only_looks_like_an_s_time_does_not_change_the_phases(read):
    with pytest.raises(InputError, match="no column named time"):
        read("station,phase,ts\nA,P,1562383193\n")


def test_picks_get_the_codes_of_the_station_that_their_label_means(tmp_path):
    stations = Stations(Station(code, 0, 0) for code in ("CI.CCC", "NC.TWO", "BK.TWO"))
    meant = dict.fromkeys(["CCC", "CI_CCC", "CICCC", "IR.CCC"], ("CI", "CCC"))
    meant |= {"BK_TWO": ("BK", "TWO"), "IR.TWO": ("IR", "TWO"), "NC.CCC": ("NC", "CCC")}
    (tmp_path / "a.csv").write_text("station,phase,time\n" + "".join(f"{x},P,1562383193\n" for x in meant))
    assert [pick.sensor[:2] for pick in stream_picks([tmp_path / "a.csv"], stations)] == list(meant.values())


def test_gamma_is_never_given_an_empty_amplitude(tmp_path, caplog):
    picks = [replace(PICK, amplitude_m_s=3e-6), replace(PICK, sensor=SENSOR._replace(station="BARE"))]
    write_picks(picks, tmp_path / "a.csv", "gamma", Extras([AMPLITUDE]))
    assert (tmp_path / "a.csv").read_text().startswith("id,timestamp,type,prob,amplitude_m_s\nCI.CCC,")
    assert "CI.BARE" in caplog.text and "use_amplitude" in caplog.text
    assert [each.pick.amplitude_m_s for each in read_pick_table(tmp_path / "a.csv")] == [3e-6, None]


def test_a_typed_table_may_keep_the_date_apart(read):
    (listed,) = read("Event,Station,Phase,Date,Time,First motion\nNaN,CCC,iPg,2019-07-06,03:19:53.04,C\n")
    assert (listed.event, listed.mode, listed.pick.time_ns, listed.pick.polarity) == ("", "", TIME_NS, "up")


@pytest.mark.parametrize("seconds", ["43200.12345678", "43200", "1200", "2019.358"])
@pytest.mark.parametrize("date", ["", "2019-07-06"])
def test_a_time_in_bare_seconds_is_refused(read, date, seconds):
    with pytest.raises(InputError, match=f"line 2: time '{seconds}' .*could .*seconds"):
        read(f"station,phase,date,time\nCCC,P,{date},{seconds}\n")


def test_a_table_is_read_in_batches_that_keep_count_of_lines(read, monkeypatch):
    monkeypatch.setattr("larzeh.tables.rows._BATCH_ROWS", 3)
    text = "station,phase,time,note\n" + 'A,P,1562383193,"two\nlines"\n' * 20
    assert len(read(text)) == 20
    with pytest.raises(InputError, match="line 42: time 'soon'"):
        read(text + "A,P,soon,\n")


@pytest.mark.parametrize(
    ("column", "cells", "weights"),
    [
        ("weight", "1 0.5 0", [1, 0.5, 0]),
        ("weight", "0 2 4", [1, 0.5, 0]),
        ("Weight", "0 0 0", [1, 1, 1]),
        ("weight_code", "0 1 1", [1, 0.75, 0.75]),
        ("residual_s,weight", "0,1 0,0.5 0,0.1", [None] * 3),
        ("residual_s,weight", "0,1 9,0", [None, 0]),
    ],
)
def test_weights_are_read_as_shares_or_as_codes(read, column, cells, weights):
    rows = "".join(f"A,P,2020-01-01T00:00:00,{cell}\n" for cell in cells.split())
    assert [each.pick.weight for each in read(f"station,phase,time,{column}\n{rows}")] == weights


@pytest.mark.parametrize(
    ("column", "value", "velocity_m_s"),
    [
        ("Amplitude (m/s)", 3e-6, 3e-6),
        ("amplitude [µm/s]", 3, 3e-6),
        ("amplitude_nm_s", 3000, 3e-6),
        ("phase_amplitude", 3e-6, 3e-6),
        ("phase_amplitude", 3000, None),
        ("amplitude", 3e-6, None),
        ("amplitude (mm)", 0.003, None),
        ("amplitude (m/s2)", 3e-6, None),
    ],
)
def test_an_amplitudes_unit_is_never_guessed(read, column, value, velocity_m_s):
    ((pick, *_),) = read(f"station,phase,time,{column}\nA,S,2020-01-01T00:00:00,{value}\n")
    assert pick.amplitude_m_s == pytest.approx(velocity_m_s)


def test_branches_errors_and_amplitudes_are_kept(read):
    text = "station,phase,time,error,amp\nA,iPg,2020-01-01T00:00:00,0.2,3e-6\nA,SN,2020-01-01T00:00:09,0,-1\n"
    found = [(p.phase, p.branch, p.uncertainty_s, p.amplitude_m_s) for p, *_ in read(text)]
    assert found == [("P", "g", 0.2, 3e-6), ("S", "n", None, None)]


@pytest.mark.parametrize(
    ("form", "stated"),
    [
        ("QUAKEML", [("n", 0.2, None), ("g", None, 0.5)]),
        ("NLLOC_OBS", [("n", 0.2, None), ("g", None, None)]),
        ("HYPODDPHA", [("n", None, 0.7), ("g", None, 0.5)]),
        ("NORDIC", [("n", None, 0.7), ("g", None, 0.25)]),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_bulletin_keeps_its_branches_errors_and_weights(tmp_path, form, stated):
    time, where = UTCDateTime(2020, 1, 1, 1), quakeml.WaveformStreamID("XX", "A", "", "HHZ")
    picks = [
        quakeml.Pick(time=time + 30, phase_hint="Pn", waveform_id=where, time_errors={"uncertainty": 0.2}),
        quakeml.Pick(time=time + 55, phase_hint="Sg", waveform_id=where),
    ]
    if form == "NORDIC":
        picks[1].extra = {"nordic_pick_weight": {"value": "3", "namespace": "n"}}
    arrivals = [
        quakeml.Arrival(pick_id=pick.resource_id, phase=pick.phase_hint, time_weight=weight)
        for pick, weight in zip(picks, (0.7, 0.5), strict=True)
    ]
    origin = quakeml.Origin(time=time, latitude=1, longitude=2, depth=5000, arrivals=arrivals)
    event = quakeml.Event(resource_id="smi:local/1", origins=[origin], picks=picks)
    event.magnitudes = [quakeml.Magnitude(mag=3, magnitude_type="ML")]
    quakeml.Catalog([event]).write(str(tmp_path / "bulletin"), form)
    assert [(p.branch, p.uncertainty_s, p.weight) for p in stream_picks([tmp_path / "bulletin"])] == stated
