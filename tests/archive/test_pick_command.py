import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import obspy
import onnxruntime
import pytest

import larzeh
from larzeh.errors import InputError, UsageError
from larzeh.pickers.pipeline import Pipeline
from larzeh.pickers.registry import load_picker
from larzeh.times import iso
from larzeh.waveforms.reading import packets_from_stream

ROOT = Path(__file__).parents[2]
# The example's onsets, in seconds from its start.
ONSETS_S = {"P": 4.71, "S": 5.68}


def arrivals(rows):
    return [(row["station"], row["phase"], row["time"]) for row in rows]


@pytest.mark.parametrize("model", ["stream", "multitask"])
def test_a_real_earthquake_is_picked_at_its_onsets(pick, model):
    stream = obspy.read()
    stream.write("a.mseed", "MSEED")
    done = pick("a.mseed", "--model", model)
    assert (
        done.text.splitlines()[0] == "network,station,location,channel,phase,time,probability,declared,model"
    )
    assert done.status == 0 and [row["phase"] for row in done.rows] == ["P", "S"]
    for row in done.rows:
        assert re.fullmatch(r"2009-08-24T00:20:\d\d\.\d{6}Z", row["time"]) and row["declared"] > row["time"]
        after_s = obspy.UTCDateTime(row["time"]) - stream[0].stats.starttime
        assert after_s == pytest.approx(ONSETS_S[row["phase"]], abs=0.15)
        assert 0 < float(row["probability"]) <= 1 and row["model"] == model
    assert "picked 30.0 s of data from 1 sensor: 1 P and 1 S" in done.account


def test_the_mesetas_mainshock_is_picked_at_every_station(pick, data):
    from obspy.geodetics import gps2dist_azimuth

    folder, origin = data / "recordings/mesetas_2019_continuous", obspy.UTCDateTime("2019-12-24T19:03:53")
    rows = pick(folder, "--model", "multitask", "--start", origin, "--end", origin + 60).rows
    for station in obspy.read_inventory(folder / "stations.xml")[0]:
        away_km = gps2dist_azimuth(3.434, -74.198, station.latitude, station.longitude)[0] / 1000
        first = next(row for row in rows if row["station"] == station.code and row["phase"] == "P")
        assert obspy.UTCDateTime(first["time"]) - origin == pytest.approx(away_km / 6.2, abs=3)


@pytest.mark.slow
def test_infer_is_the_same_command_and_loads_no_heavy_library(pick, record):
    call = [sys.executable, "-X", "importtime", ROOT / "infer.py", record]
    done = subprocess.run(call, capture_output=True, text=True, check=True)
    assert done.stdout == pick(record).text
    loaded = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "onnxruntime" in loaded and not loaded & {
        "torch",
        "obspy",
        "scipy",
        "pandas",
        "numba",
        "matplotlib",
    }


def test_chunks_change_only_when_a_pick_is_declared(pick, record):
    rows = pick(record, "--chunk", 2).rows
    assert arrivals(rows) == arrivals(pick(record).rows)
    assert all(re.search(r"[13579]\.990000Z", row["declared"]) for row in rows)


def test_a_classical_picker_leaves_the_probability_empty(pick, record):
    assert {row["probability"] for row in pick(record, "--model", "filterpicker").rows} == {""}


def test_an_unreadable_file_is_named_and_the_rest_are_picked(pick, record):
    Path("broken.mseed").write_bytes(bytes(range(256)) * 8)
    done = pick("broken.mseed", record, "absent.mseed")
    assert done.status == 1 and done.text == pick(record).text
    assert "could not use broken.mseed: " in done.account and "absent.mseed: no such file" in done.account


@pytest.mark.slow
def test_randomly_damaged_headers_never_end_a_run(pick, quakes, record):
    rng = np.random.default_rng(0)
    for rank in range(40):
        path, stream = Path(f"{rank}.bad"), quakes(f"F{rank}", repeats=1)
        stream.write(str(path), "MSEED", reclen=512) if rank % 2 else stream[0].write(str(path), "SAC")
        raw = np.fromfile(path, np.uint8)
        places = (
            512 * rng.integers(0, 20, 8) + rng.integers(0, 64, 8) if rank % 2 else rng.integers(0, 632, 8)
        )
        raw[places] = rng.integers(0, 256, 8)
        raw.tofile(path)
    assert [row for row in pick("*.bad", record).rows if row["station"] == "RJOB"] == pick(record).rows


def test_a_mistyped_input_does_not_wipe_earlier_picks(pick, record):
    pick(record, "-o", "picks.csv")
    assert pick("recrod.mseed", "-o", "picks.csv").status == 1
    assert Path("picks.csv").read_text() == pick(record).text
    assert sorted(path.name for path in Path().iterdir()) == ["picks.csv", "picks.csv.json", record]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--model nonesuch", "the names are"),
        ("--model record.mseed", "not an ONNX model"),
        ("--threads 0", "--threads"),
        ("--chunk 0", "a chunk must be"),
        ("--chunk nan", "a chunk must be"),
        ("--set p_threshold=7", "less than or equal to 1"),
        ("--start 2020-01-02 --end 2020-01-01", "must come after"),
        ("--start 01/02/2020", "the day or the month"),
        ("--output record.mseed", "never overwritten"),
        ("--output .", "a folder"),
        ("--model filterpicker --curves curves", "no probability curves"),
        ("--model filterpicker --device cuda", "only on the CPU"),
    ],
)
def test_a_wrong_call_exits_with_2_and_says_why(pick, record, arguments, words):
    done = pick(record, *arguments.split())
    assert (done.status, done.text) == (2, "") and words in done.account


@pytest.mark.skipif("CUDAExecutionProvider" in onnxruntime.get_available_providers(), reason="has a GPU")
def test_a_device_that_is_not_there_is_an_error(pick, record):
    done = pick(record, "--device", "cuda")
    assert done.status == 2 and "device cuda is not available" in done.account


def test_a_folder_of_separate_components_out_of_order_and_strays_picks_as_one_file(pick, quakes, record):
    Path("folder").mkdir()
    for rank, trace in enumerate(quakes()):
        middle = trace.stats.starttime + 35
        trace.slice(endtime=middle - 0.01).write(f"folder/z{rank}.sac", "SAC")
        trace.slice(starttime=middle).write(f"folder/a{rank}", "MSEED")
    Path("folder/notes.txt").write_text("Serviced in May.")
    done = pick("folder", "-o", "folder/picks.csv")
    assert done.status == 0 and "skipped folder/notes.txt: not a waveform file" in done.account
    assert Path("folder/picks.csv").read_text() == pick(record).text
    assert "picks.csv" not in pick("folder", "-o", "folder/picks.csv").account


def test_k_net_files_of_one_component_each_are_one_sensor(pick, quakes):
    header = (
        "Origin Time       2020/06/01 21:00:00\nLat.              35.0\nLong.             139.0\n"
        "Depth. (km)       7\nMag.              3.0\nStation Code      TKY001\nStation Lat.      35.1\n"
        "Station Long.     139.1\nStation Height(m) 34\nRecord Time       2020/06/01 21:00:15\n"
        "Sampling Freq(Hz) 100Hz\nDuration Time(s)  60\nDir.              {}\n"
        "Scale Factor      2000(gal)/8388608\nMax. Acc. (gal)   4.383\n"
        "Last Correction   2020/06/01 21:00:00\nMemo.             \n"
    )
    for trace, direction in zip(quakes(), ("U-D", "N-S", "E-W"), strict=True):
        lines = (" ".join(map(str, row)) for row in trace.data.reshape(-1, 8))
        Path(f"TKY001.{direction[::2]}").write_text(header.format(direction) + "\n".join(lines) + "\n")
    done = pick("TKY001.*")
    assert [row["time"] for row in done.rows] == [iso(each.time_ns) for each in larzeh.pick(quakes())]
    assert "fewer than three" not in done.account


def test_an_empty_result_says_why(pick, record):
    assert "no picks: no waveforms were given or selected" in pick(record, "--select", "NONE").account
    done = pick(record, "--set", "p_threshold=1", "--set", "s_threshold=1", "--model", "multitask")
    assert done.status == 0 and "no picks: no arrival passed the picker's thresholds" in done.account


def test_a_config_saved_on_windows_sets_the_picker(pick, record):
    Path("my.yaml").write_text("Model: Multitask\r\nparameters:\r\n  P-Threshold: 0,25\r\n", "utf-16")
    pick(record, "--config", "my.yaml", "-o", "picks.csv")
    settings = json.loads(Path("picks.csv.json").read_text())
    assert (settings["model"], settings["thresholds"]["P"]) == ("multitask", 0.25)


@pytest.mark.parametrize("model", ["stream", "multitask", "stalta"])
def test_picks_run_on_across_midnight_and_across_files(pick, sds, model):
    pipeline = Pipeline(load_picker(model))
    uncut = pipeline.feed(packets_from_stream(sds.stream.select(station="B"))) + pipeline.flush()
    expected = sorted((iso(each.time_ns), each.phase) for each in uncut if each.status == "confirmed")
    done = pick(sds.root, "--model", model, "--select", "bw.b")
    assert [(row["time"], row["phase"]) for row in done.rows] == expected and len(expected) >= 6
    assert "picked 360.0 s of data from 1 sensor" in done.account


def test_a_selection_gives_that_part_of_the_picks(pick, sds):
    start, end = "2020-12-31T23:59:00", "2021-01-01T00:00:00.2"
    expected = [row for row in pick(sds.root).rows if row["station"] in "AC" and start <= row["time"] < end]
    rows = pick(sds.root, "--select", "A,BW.C.*.EH", "--start", start, "--end", end).rows
    assert arrivals(rows) == arrivals(expected) and rows


@pytest.mark.parametrize("kept_samples", [10**8, 0])
def test_a_file_of_many_stations_picks_as_their_own_files(pick, sds, monkeypatch, kept_samples):
    monkeypatch.setattr("larzeh.archive.inputs.sources.MAX_KEPT_SAMPLES", kept_samples)
    sds.stream.write("all.mseed", "MSEED")
    assert arrivals(pick("all.mseed").rows) == arrivals(pick(sds.root).rows)


def test_python_leaves_the_stream_untouched_and_converts_its_picks(pick, quakes, record):
    stream = quakes()
    picks = larzeh.pick(stream)
    assert stream == quakes() and picks == larzeh.pick(Path(record)) == larzeh.pick(list(stream), threads=2)
    times = [row["time"] for row in pick(record).rows]
    assert picks.to_dataframe()["time"].dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ").tolist() == times
    assert [str(each.time) for each in picks.to_obspy()] == times


def test_python_warns_of_a_bad_input_and_raises_if_nothing_is_left(quakes):
    with pytest.warns(match="absent.mseed"):
        assert larzeh.pick([quakes(), "absent.mseed"])
    with pytest.raises(InputError, match=r"absent\.mseed"):
        larzeh.pick("absent.mseed")
    with pytest.raises(UsageError, match="give an ObsPy Stream"):
        larzeh.pick(np.zeros((3, 6000)))
