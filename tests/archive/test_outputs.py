import hashlib
import json
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from obspy.io.nlloc.core import write_nlloc_obs
from obspy.io.quakeml.core import _validate

import larzeh
from larzeh.archive.outputs.columns import DETAILS
from larzeh.archive.outputs.formats import Extras, write_picks
from larzeh.cli import cli
from larzeh.pickers.model_file import model_path
from larzeh.picks import Pick, Sensor
from larzeh.seismology.duplicates import one_per_station
from larzeh.seismology.peak_velocity import measure
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.instruments import Gain
from larzeh.waveforms.stations import Station, Stations
from larzeh.waveforms.summary import Summary


@pytest.fixture
def expected(quakes):
    return larzeh.pick(quakes())


@pytest.fixture
def stations(tmp_path):
    obspy.read_inventory().write(str(tmp_path / "stations.xml"), "STATIONXML")
    return "stations.xml"


def test_the_models_hash_and_the_settings_travel_with_the_picks(pick, record):
    import pyarrow.parquet

    digest = hashlib.sha256(model_path("stream").read_bytes()).hexdigest()
    for name in ("picks.csv", "picks.parquet", "picks.xml"):
        assert digest in pick(record, "-o", name, "--set", "s_threshold=0.45").account
    for text in (
        Path("picks.csv.json").read_text(),
        pyarrow.parquet.read_schema("picks.parquet").metadata[b"larzeh"],
        obspy.read_events("picks.xml").comments[0].text,
    ):
        assert (json.loads(text)["model_sha256"], json.loads(text)["thresholds"]["S"]) == (digest, 0.45)


def test_parquet_keeps_times_and_types(pick, record, expected):
    pick(record, "-o", "picks.parquet", "--details")
    table, frame = pd.read_parquet("picks.parquet"), expected.to_dataframe()
    for column in ("station", "phase", "time", "probability", "declared", "snr_db"):
        assert table[column].tolist() == frame[column].tolist()


def test_quakeml_is_valid_and_obspy_reads_it_back(pick, record, expected, stations):
    pick(record, "-o", "picks.xml", "--stations", stations)
    (event,) = obspy.read_events("picks.xml")
    assert _validate("picks.xml") and len(event.amplitudes) == len(expected)
    assert [(each.time.ns, each.phase_hint) for each in event.picks] == [
        (p.time_ns, p.phase) for p in expected
    ]


@pytest.mark.filterwarnings("ignore:Writing pick without time uncertainty")
def test_quakeml_names_the_channels_that_were_read_and_other_data_gets_another_id(pick, record):
    stream = obspy.read(record)
    for trace, code in zip(stream.sort(), ("EH2", "EH1", "EHZ"), strict=True):
        trace.stats.channel, trace.stats.starttime = code, trace.stats.starttime + 86_400
    stream.write("later.mseed")
    pick(record, "-o", "first.xml")
    pick("later.mseed", "-o", "later.xml")
    (first,), (later,) = obspy.read_events("first.xml"), obspy.read_events("later.xml")
    assert {(p.phase_hint, p.waveform_id.channel_code) for p in later.picks} == {("P", "EHZ"), ("S", "EH1")}
    assert first.resource_id != later.resource_id


def test_nonlinloc_lines_agree_with_obspys_writer(pick, record, expected):
    pick(record, "-o", "picks.obs")
    write_nlloc_obs(obspy.Catalog([obspy.core.event.Event(picks=expected.to_obspy())]), "theirs.obs")
    ours, theirs = (
        [line.upper().split() for line in Path(name).read_text().splitlines() if "GAU" in line]
        for name in ("picks.obs", "theirs.obs")
    )
    assert sorted((len(row), row[0], *row[4:10]) for row in ours) == sorted(
        (len(row), row[0], *row[4:10]) for row in theirs
    )


def test_the_associators_get_their_own_columns_and_a_station_table(pick, record, expected, stations):
    for form in ("pyocto", "gamma"):
        pick(record, "--format", form, "-o", f"{form}.csv", "--stations", stations)
        assert pd.read_csv(f"{form}.csv.stations.csv")["id"].tolist() == ["BW.RJOB"]
    pyocto, gamma = pd.read_csv("pyocto.csv"), pd.read_csv("gamma.csv", parse_dates=["timestamp"])
    assert list(pyocto)[:3] == ["station", "phase", "time"] and set(pyocto["station"]) == {"BW.RJOB"}
    np.testing.assert_allclose(pyocto["time"], [each.time_ns / NS for each in expected], atol=1e-6, rtol=0)
    assert list(gamma) == ["id", "timestamp", "type", "prob", "amp"] and set(gamma["type"]) == {"p", "s"}
    assert [time.value for time in gamma["timestamp"]] == [each.time_ns for each in expected]


@pytest.mark.parametrize("model", ["stream", "multitask"])
def test_curves_peak_at_the_picks_and_join_at_midnight(pick, sds, model):
    rows = pick(sds.root, "--select", "A", "--curves", "curves", "--model", model).rows
    curves = obspy.read("curves/*").merge(-1)
    assert sorted(trace.stats.channel for trace in curves) == ["EHD", "EHP", "EHS"] and rows
    for row in rows:
        time = obspy.UTCDateTime(row["time"])
        near = curves.select(channel=f"EH{row['phase']}")[0].slice(time - 0.05, time + 0.05)
        assert near.data.max() == pytest.approx(float(row["probability"]), abs=1e-3)


@pytest.mark.parametrize(
    ("quantity", "derivatives"), [("displacement", -1), ("velocity", 0), ("acceleration", 1)]
)
def test_an_amplitude_is_ground_velocity_whatever_the_sensor_records(quantity, derivatives):
    times_s, radians_s = np.arange(3000) / 100, 2 * np.pi * 4
    velocity_m_s = 3e-6 * np.exp(-((times_s - 17) ** 2)) * np.cos(radians_s * (times_s - 17))
    packet = Packet("XX", "A", "", "HHZ", 0, 100.0, 500 + 1e9 * velocity_m_s * radians_s**derivatives)
    stations = Stations([Station("XX.A", 0, 0, gains=(Gain(1e9, quantity),))])
    arrival = Pick(Sensor("XX", "A", "", "HH"), "P", 15 * NS, 16 * NS, "test")
    (measured,) = measure([arrival], {"HHZ": [packet]}, stations, Summary())
    assert measured.amplitude_m_s == pytest.approx(3e-6, rel=0.04)


def test_no_gain_gives_no_amplitude_and_a_warning(pick, record):
    Path("list.csv").write_text("network,station,latitude,longitude\nBW,RJOB,47.7,12.8\n")
    done = pick(record, "--stations", "list.csv")
    assert {row["amplitude_m_s"] for row in done.rows} == {""} and "gives no gain" in done.account


def test_a_station_code_stays_text_in_tables_and_file_names(pick, quakes):
    for rank, trace in enumerate(quakes("=A/../1")):
        trace.write(f"{rank}.sac", "SAC")
    assert {row["station"] for row in pick("*.sac", "--curves", "curves").rows} == {"'=A/../1"}
    assert [path.name for path in Path("curves").iterdir()] == ["BW._A_.._1..EH.2020-06-01.mseed"]


@pytest.mark.slow
def test_a_folder_gets_a_plot_for_each_sensor_and_day(pick, sds):
    assert pick(sds.root, "--select", "A", "--plot").status == 0
    names = sorted(path.name for path in Path("plots").iterdir())
    assert names == ["BW.A..EH.2020-12-31.png", "BW.A..EH.2021-01-01.png"]


@pytest.mark.slow
def test_the_demo_picks_plots_and_raises_an_alert(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(cli, ["demo"], catch_exceptions=False)
    assert (
        done.exit_code == 0 and "BW,RJOB,,EH,P,2009-08-24T00:20:07." in done.stdout and "ALERT" in done.stdout
    )
    assert imread("larzeh-demo/picks.png").std() > 0.1 and len(obspy.read("larzeh-demo/record.mseed")) == 3
    assert pd.read_csv("larzeh-demo/replay/events.csv")["magnitude"].tolist() == [pytest.approx(5.8, abs=0.4)]


@pytest.mark.parametrize(("form", "column"), [("pyocto", "station"), ("gamma", "id")])
def test_a_station_with_two_sensors_gives_an_associator_each_arrival_once(pick, quakes, record, form, column):
    second = quakes()
    for trace in second:
        trace.stats.channel = f"HN{trace.stats.channel[-1]}"
        trace.stats.starttime += 0.2
    second.write("second.mseed", "MSEED")
    assert len(pick(record, "second.mseed").rows) == 2 * len(pick(record).rows)
    rows = pick(record, "second.mseed", "--format", form).rows
    assert [row[column] for row in rows] == ["BW.RJOB"] * len(pick(record).rows)


def test_the_surer_of_two_sensors_picks_is_kept_and_other_arrivals_are_untouched():
    def made(station, channel, phase, time_s, probability):
        return Pick(Sensor("XX", station, "", channel), phase, round(time_s * NS), 0, "test", probability)

    picks = [
        made("A", "HN", "P", 1.0, 0.4),
        made("B", "HH", "P", 1.1, 0.2),
        made("A", "HH", "P", 1.2, 0.9),
        made("A", "HN", "S", 1.5, 0.3),
        made("A", "HN", "P", 3.0, 0.5),
    ]
    assert list(one_per_station(picks)) == picks[1:]


def test_nonlinloc_keeps_two_networks_equal_codes_apart(pick, quakes, record):
    other = quakes()
    for trace in other:
        trace.stats.network = "GR"
    (other + quakes("FUR")).write("other.mseed", "MSEED")
    lines = pick(record, "other.mseed", "--format", "nonlinloc").text.strip().splitlines()
    assert {line.split()[0] for line in lines} == {"BW_RJOB", "GR_RJOB", "FUR"}


def test_every_format_carries_polarity_and_uncertainty(tmp_path):
    sensor, extras = Sensor("XX", "A", "", "HH"), Extras(DETAILS)
    picks = [Pick(sensor, "P", 10**18, 10**18, "test", 0.9, uncertainty_s=0.034, polarity="down")]
    for name in ("a.csv", "a.parquet", "a.xml", "a.obs"):
        write_picks(picks, tmp_path / name, extras=extras)
    for table in (pd.read_csv(tmp_path / "a.csv"), pd.read_parquet(tmp_path / "a.parquet")):
        assert table[["uncertainty_s", "polarity"]].to_numpy().tolist() == [[0.034, "down"]]
    (read,) = obspy.read_events(tmp_path / "a.xml")[0].picks
    assert (read.time_errors.uncertainty, read.polarity) == (0.034, "negative")
    fields = (tmp_path / "a.obs").read_text().split()
    assert (fields[5], float(fields[10])) == ("D", 0.034)
