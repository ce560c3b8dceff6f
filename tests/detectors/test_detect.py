import io
import itertools

import numpy as np
import obspy
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from larzeh.cli import cli
from larzeh.evaluation.noise import ContinuousNoise, confirmed_picks
from larzeh.evaluation.records import Labels, pick_records
from larzeh.pickers.detector import Detector, load_detector
from larzeh.pickers.model_file import ModelSpec
from larzeh.picks import Sensor
from larzeh.waveforms.blocks import Block

NAMES = ["lcnn", "lcnn-sa", "lcnn-cbam", "lcnn-se", "lcnn-ag"]
MIDNIGHT = obspy.UTCDateTime("2024-03-21")
SENSOR = Sensor("XX", "A", "", "HH")


def spans(length, marks, cuts=()):
    """Detections, in samples, of a network that fires on any window of 1000 with a mark in it."""
    samples = np.zeros((3, length), np.float32)
    samples[:, marks] = 1
    spec = ModelSpec("detector", "marks", {"event": 0.5}, {"window_samples": 1000})
    detector = Detector(spec, lambda windows: windows.max(axis=(1, 2)))
    for start, stop in itertools.pairwise(sorted({0, *cuts, length})):
        detector.feed([Block(SENSOR, start * 10**7, 100.0, samples[:, start:stop])])
    detector.flush(SENSOR)
    return [(found.start_ns // 10**7, found.end_ns // 10**7) for found in detector.take()]


@given(cuts=st.lists(st.integers(1, 9999)))
def test_windows_overlap_by_30_percent_and_neighbours_merge_however_data_is_cut(cuts):
    assert spans(10_000, [1500, 5300, 9990], cuts) == [(700, 2399), (4900, 5899), (9000, 9999)]


def test_a_record_shorter_than_a_window_is_scanned():
    assert spans(600, [100]) == [(0, 599)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Five minutes with one earthquake just after midnight, as one file and as a file a day."""
    monkeypatch.chdir(tmp_path)
    stream = obspy.Stream()
    for code, trace in zip("ZNE", obspy.read().detrend("demean"), strict=True):
        samples = np.random.default_rng(ord(code)).normal(size=30_000) * 10
        samples[14_700:17_700] += trace.taper(0.05).data
        header = {"station": "=A", "channel": f"HH{code}", "sampling_rate": 100, "starttime": MIDNIGHT - 150}
        stream += obspy.Trace(samples.astype(np.int32), header)
    stream.write("whole.mseed")
    (tmp_path / "days").mkdir()
    stream.slice(None, MIDNIGHT - 0.01).write("days/20.mseed")
    stream.slice(MIDNIGHT).write("days/21.mseed")
    return tmp_path


def detect(*arguments):
    return CliRunner().invoke(cli, ["detect", *arguments])


@pytest.mark.parametrize("name", NAMES)
def test_one_earthquake_is_one_detection_across_files_and_midnight(folder, name):
    whole = detect("whole.mseed", "--model", name)
    assert whole.stdout.splitlines()[0] == "network,station,location,channel,start,end,probability,model"
    (row,) = pd.read_csv(io.StringIO(whole.stdout)).itertuples()
    assert obspy.UTCDateTime(row.start) < MIDNIGHT < MIDNIGHT + 2 < obspy.UTCDateTime(row.end)
    assert (row.station, row.channel, row.model) == ("'=A", "HH", name)
    assert detect("days", "--model", name, "--output", "out.csv").exit_code == 0
    assert (folder / "out.csv").read_text() == whole.stdout


def test_a_damaged_file_is_named_and_the_rest_is_scanned(folder):
    (folder / "days/22.mseed").write_bytes(b"no waveform")
    result = detect("days")
    assert result.exit_code == 1 and "22.mseed" in result.stderr
    assert result.stdout == detect("whole.mseed").stdout


def test_a_selection_that_ends_before_the_earthquake_finds_none(folder):
    assert len(detect("days", "--end", "2024-03-20 23:59:50").stdout.splitlines()) == 1


def test_a_mistyped_input_leaves_earlier_detections(folder):
    earlier = "network,station,location,channel,start,end,probability,model\nkept"
    (folder / "out.csv").write_text(earlier)
    assert detect("nonesuch", "--output", "out.csv").exit_code == 1
    assert (folder / "out.csv").read_text() == earlier


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--model", "stream"], "larzeh pick"),
        (["--model", "lcn"], "lcnn-cbam"),
        (["--overlap", "30"], "overlap must be"),
        (["--threshold", "nan"], "threshold must be"),
        (["--output", "days/20.mseed"], "not replaced"),
    ],
)
def test_a_wrong_call_is_explained(folder, options, cause):
    result = detect("whole.mseed", *options)
    assert result.exit_code == 2 and cause in result.stderr


@pytest.fixture(scope="module")
def noise(data):
    return ContinuousNoise.read([data / "noise/test"])


@pytest.mark.parametrize("name", NAMES)
def test_each_finds_95_percent_of_real_earthquakes_with_few_false_detections(name, test_split, noise):
    test, model = test_split, load_detector(name)
    assert pick_records(model, test).matches("event", Labels.of(test), model.threshold).score().recall >= 0.95
    detector = load_detector(name)
    confirmed_picks(detector, noise.packets)
    assert len(detector.take()) / noise.hours <= 3
