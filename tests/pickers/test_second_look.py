"""The second look at each pick, with the shipped weights."""

import itertools

import numpy as np
import obspy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal.windows import tukey

import larzeh
from larzeh.errors import UsageError
from larzeh.pickers.model_file import open_model
from larzeh.pickers.pipeline import Pipeline, pick_array, record_packets
from larzeh.pickers.registry import load_picker
from larzeh.pickers.second_look import SecondLook
from larzeh.picks import Pick, Sensor
from larzeh.times import NS
from larzeh.waveforms.blocks import Block
from larzeh.waveforms.reading import in_chunks

SENSOR = Sensor("XX", "A", "", "HH")
MACHINE_S, P_S = 60, 144.7


@pytest.fixture(scope="module")
def record():
    """A machine that runs for 25 s, and later ObsPy's real earthquake."""
    rng = np.random.default_rng(0)
    earthquake = np.array([trace.data for trace in obspy.read()])
    samples = rng.normal(0, 10, (3, 19000))
    samples[:, 100 * MACHINE_S : 100 * (MACHINE_S + 25)] *= np.array([[2], [1.3], [1.3]])
    samples[:, 14000:17000] += earthquake * tukey(3000, 0.3)
    return samples.astype(np.float32)


def seconds(picks):
    return [round(pick.time_ns / NS) for pick in picks if pick.phase == "P"]


def weak_pick(time_s, probability=0.4):
    time_ns = round(time_s * NS)
    return Pick(SENSOR, "P", time_ns, time_ns, "stream", probability)


def judged(record, picks, cuts=()):
    """Each pick is handed over with the block that reaches 3 s past it."""
    look, said, bounds = SecondLook(open_model("stream").second_look, 3), [], [0, *cuts, record.shape[1]]
    for start, stop in itertools.pairwise(bounds):
        new = [pick for pick in picks if start <= min(pick.time_ns // 10**7 + 299, bounds[-1] - 1) < stop]
        said += look.judged(new, [Block(SENSOR, start * 10**7, 100.0, record[:, start:stop])], [])
    return said + look.judged([], [], [SENSOR])


def test_a_machine_is_dropped_and_an_earthquake_kept_unless_it_is_switched_off(record):
    without = pick_array(load_picker(parameters={"second_look": "off"}), record, 100.0)
    assert seconds(without) == [MACHINE_S, round(P_S)]
    kept = pick_array(load_picker(), record, 100.0)
    assert seconds(kept) == [round(P_S)] and set(kept) < set(without)


def test_a_sure_pick_stays_whatever_follows(record):
    picks = [weak_pick(MACHINE_S, 0.9), weak_pick(MACHINE_S + 0.01), weak_pick(P_S)]
    assert judged(record, picks) == [picks[0], picks[2]]


@settings(max_examples=10)
@given(cuts=st.sets(st.integers(1, 18999), max_size=30))
def test_how_the_data_is_cut_never_changes_the_answer(record, cuts):
    picks = [weak_pick(time_s, 0.8) for time_s in (2, 30, MACHINE_S, 86, P_S, 146, 150, 189)]
    whole = judged(record, picks)
    assert 0 < len(whole) < len(picks)
    assert judged(record, picks, sorted(cuts)) == whole


def test_a_live_pick_waits_for_nothing(record):
    pipeline = Pipeline(load_picker(), live=True)
    packets = record_packets(record[:, 13000 : round(100 * P_S) + 400], 100.0)
    said = [pick for chunk in in_chunks(packets, 1) for pick in pipeline.feed(chunk)]
    assert "confirmed" in [pick.status for pick in said if pick.phase == "P"]


@pytest.mark.slow
def test_picking_in_chunks_drops_the_same_picks_and_declares_the_others_no_later(record):
    header = {"sampling_rate": 100, "station": "A"}
    stream = obspy.Stream(
        [obspy.Trace(row, header | {"channel": f"HH{code}"}) for code, row in zip("ZNE", record, strict=True)]
    )
    picks = larzeh.pick(stream, chunk_s=1)
    assert seconds(picks) == [round(P_S)]
    assert all(pick.declared_ns - pick.time_ns < 4.2 * NS for pick in picks)


@pytest.mark.parametrize("model", ["stream", "multitask"])
def test_it_halves_the_false_picks_of_stations_that_it_never_saw(model, data):
    files = sorted((data / "noise/test").glob("[CNX]*"))
    counts = [len(larzeh.pick(files, model, parameters={"second_look": on})) for on in (False, True)]
    assert counts[0] >= 10 and counts[1] <= counts[0] / 2


def test_a_setting_that_is_neither_on_nor_off_is_refused():
    with pytest.raises(UsageError, match="second_look"):
        load_picker(parameters={"second_look": "0.3"})
