import numpy as np
import obspy
import pytest
from click.testing import CliRunner
from obspy.core import event as quakeml

from larzeh.cli import cli
from larzeh.datasets.catalog import open_dataset

T0 = obspy.UTCDateTime("2024-03-20T10:00:00")
ONSETS = [("AAA", "P", 200.0), ("AAA", "S", 206.5), ("BBB", "Pg", 203.2), ("AAA", "P", 221.0)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Two stations at 100 and 50 Hz, in two files each, with a pulse on Z at each P and on E at each S."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "waves").mkdir()
    for station, rate_hz in (("AAA", 100), ("BBB", 50)):
        seconds = np.arange(300 * rate_hz) / rate_hz
        stream = obspy.Stream()
        for component, phase in zip("ENZ", "S-P", strict=True):
            samples = np.random.default_rng(ord(component)).normal(size=len(seconds))
            for _, _, onset_s in (row for row in ONSETS if (row[0], row[1][0]) == (station, phase)):
                samples += 1000 * np.exp(-(((seconds - onset_s) / 0.05) ** 2))
            codes = {"network": "NA", "station": station, "channel": f"HH{component}"}
            stream += obspy.Trace(samples, {**codes, "sampling_rate": rate_hz, "starttime": T0})
        stream.slice(None, T0 + 205 - 1 / rate_hz).write(f"waves/{station}1.mseed")
        stream.slice(T0 + 205).write(f"waves/{station}2.mseed")
    lines = [f"{station},{phase},{T0 + onset_s}" for station, phase, onset_s in ONSETS]
    (tmp_path / "picks.csv").write_text("\n".join(["station,phase,time", *lines]))
    return tmp_path


def cut(*options, picks="picks.csv", output="set"):
    return CliRunner().invoke(cli, ["cut", "waves", "--picks", picks, "--output", output, *options])


def test_labels_sit_on_their_onsets_and_no_record_holds_a_neighbours(folder):
    assert cut().exit_code == 0
    dataset = open_dataset("set")
    table = dataset.metadata
    assert table.station[~table.is_noise].tolist() == ["NA.AAA", "NA.AAA", "NA.BBB"]
    assert table.s_sample.notna().sum() == 1 and table.p_sample.nunique() == 3
    assert table.is_noise.sum() >= 2 and table.event.nunique() == 1
    for index, row in table.iterrows():
        vertical, _, east = dataset.waveform(index)
        for trace, label in ((vertical, row.p_sample), (east, row.s_sample)):
            loud = np.flatnonzero(trace > 500)
            assert not len(loud) if np.isnan(label) else abs(loud.mean() - label) <= 1


def test_an_earthquake_that_the_picks_miss_is_no_noise_record(folder):
    stream, real = obspy.read("waves/AAA1.mseed"), obspy.read().filter("highpass", freq=1)
    for trace in stream:
        trace.data[15_000:18_000] += real.select(component=trace.stats.component)[0].data / 20
    stream.write("waves/AAA1.mseed")
    result = cut()
    table = open_dataset("set").metadata
    assert table.station[table.is_noise].tolist() == ["NA.BBB"]
    assert "2 noise records were left out" in result.stderr


def test_quakeml_gives_the_preferred_origins_picks_and_seisbench_reads_the_result(folder):
    from seisbench.data import WaveformDataset

    where = quakeml.WaveformStreamID("NA", "AAA", "", "HHZ")
    superseded, p, s = (
        quakeml.Pick(time=T0 + seconds, waveform_id=where, phase_hint=phase, evaluation_mode=mode)
        for seconds, phase, mode in [
            (199, "P", "automatic"),
            (200, None, "manual"),
            (206.5, "S", "automatic"),
        ]
    )
    arrivals = [quakeml.Arrival(pick_id=p.resource_id, phase="Pn", distance=0.5)]
    arrivals.append(quakeml.Arrival(pick_id=s.resource_id, phase="S"))
    origin = quakeml.Origin(time=T0, latitude=0, longitude=0, arrivals=arrivals)
    event = quakeml.Event(picks=[superseded, p, s], origins=[origin], magnitudes=[quakeml.Magnitude(mag=2.5)])
    obspy.Catalog([event]).write("picks.xml", "QUAKEML")
    assert cut("--no-noise", picks="picks.xml").exit_code == 0
    (row,) = open_dataset("set").metadata.itertuples()
    assert (row.s_sample - row.p_sample, row.magnitude, row.p_manual, row.s_manual) == (650, 2.5, True, False)
    assert row.distance_km == pytest.approx(55.6, abs=0.01)
    theirs = WaveformDataset(folder / "set", component_order="ZNE").get_waveforms(0)
    np.testing.assert_array_equal(theirs, open_dataset("set").waveform(0))


def test_picks_saved_by_a_spreadsheet_cut_the_same_records(folder):
    lines = [
        f"{station.lower()} ;{phase};{str(T0 + s)[:23].replace('T', ' ')}" for station, phase, s in ONSETS
    ]
    (folder / "saved.csv").write_text("\r\n".join(["Our picks", "Sta;Phase;Pick time", *lines]), "utf-16")
    assert cut().exit_code == cut("--collection", "set", picks="saved.csv", output="saved").exit_code == 0
    assert (folder / "saved/metadata.csv").read_text() == (folder / "set/metadata.csv").read_text()


def test_a_damaged_file_is_named_and_the_rest_is_cut(folder):
    (folder / "waves/broken.mseed").write_bytes((folder / "waves/AAA1.mseed").read_bytes()[:100])
    result = cut()
    assert result.exit_code == 1 and "broken.mseed" in result.stderr
    assert (~open_dataset("set").metadata.is_noise).sum() == 3


def test_an_existing_folder_is_never_written_over(folder):
    assert cut(output="waves").exit_code == 2
    assert len(list((folder / "waves").iterdir())) == 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"station,phase,time\nAAA,P,{T0 + 12600}", "times are UTC"),
        (f"event,station,phase,time\n1,AAA,P,{T0 + 9}\n1,AAA,S,{T0 + 8}", "not after P"),
        ("station,phase,time\nAAA,P,soon", "line 2"),
        ("<quakeml><event", "not QuakeML"),
    ],
)
def test_unusable_picks_name_the_cause_and_leave_nothing(folder, text, cause):
    (folder / "picks.csv").write_text(text)
    result = cut()
    assert result.exit_code == 1 and cause in result.stderr
    assert sorted(path.name for path in folder.iterdir()) == ["picks.csv", "waves"]


def test_codes_are_read_as_typed_and_other_phases_are_named(folder, caplog):
    (folder / "typed.csv").write_text(
        f"station,phase,time\nａａａ,p.,{T0 + 200}\nAAA,PKP,{T0 + 250}", "utf-8"
    )
    assert cut("--no-noise", picks="typed.csv").exit_code == 0
    assert open_dataset("set").metadata.station.tolist() == ["NA.AAA"]
    assert "'PKP' (1)" in caplog.text


def test_a_pick_with_no_weight_is_no_label_and_other_networks_codes_are_matched_or_named(folder):
    rows = [
        ("IR.AAA", "P", 200, 1),
        ("NA_AAA", "S", 209, 0),
        ("NA.AAA", "P", 221, 0),
        ("XY.BBB", "P", 203, 0.5),
    ]
    lines = [f"{label},{phase},{T0 + onset_s},{weight}\n" for label, phase, onset_s, weight in rows]
    (folder / "picks.csv").write_text("station,phase,time,weight\n" + "".join(lines))
    said = cut("--no-noise").stderr
    dataset = open_dataset("set")
    (row,) = dataset.metadata.itertuples()
    assert np.isnan(row.s_sample) and "2 picks have no weight" in said and "the waveforms have NA.BBB" in said
    assert np.flatnonzero(dataset.waveform(0)[0] > 500).mean() == pytest.approx(row.p_sample, abs=1)
