import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from larzeh.pickers.model_file import ModelSpec
from larzeh.pickers.windowed import WindowedPicker, padded
from larzeh.picks import Sensor
from larzeh.waveforms.blocks import Block

SENSOR = Sensor("XX", "A", "", "HH")
PERIOD_NS = 10_000_000
START = 160_000_000_123
# Even windows start at 677, 1477, 2277 and so on.
SPARING = {"hop_samples": 400, "quiet_end_samples": 200}


def spikes(windows):
    """Calls a spike on Z a P and one on N an S. Like a real network, it depends on the whole window."""
    return np.abs(windows[:, [2, 0, 1]]) / (1 + np.abs(windows).max(axis=(1, 2), keepdims=True))


def new_picker(network=spikes, **geometry):
    geometry = {"window_samples": 1000, "hop_samples": 700} | geometry
    return WindowedPicker(ModelSpec("window", "toy", {"P": 0.3, "S": 0.3}, geometry), network, {})


def record(length, p=(), s=()):
    samples = np.random.default_rng(0).normal(0, 0.1, (3, length)).astype(np.float32)
    samples[0, list(p)], samples[1, list(s)] = 9, 7
    return samples


def run(samples, cuts=(), first=0, picker=None):
    picker = picker or new_picker()
    edges = pairwise([first, *sorted(cuts), samples.shape[1]])
    blocks = (Block(SENSOR, (START + a) * PERIOD_NS, 100.0, samples[:, a:b]) for a, b in edges)
    picks = [pick for block in blocks for pick in picker.feed([block])] + picker.flush(SENSOR)
    return sorted(picks, key=lambda pick: pick.time_ns)


def places(picks):
    return [(pick.phase, pick.time_ns // PERIOD_NS - START) for pick in picks]


@pytest.mark.parametrize("length", [300, 999, 1000, 1001, 4321])
def test_arrivals_near_both_ends_are_picked_at_any_length(length):
    assert places(run(record(length, p=[20], s=[length - 20]))) == [("P", 20), ("S", length - 20)]


@given(
    st.lists(st.integers(0, 5000), max_size=30), st.sampled_from([{}, {"blind_start_samples": 100}, SPARING])
)
def test_packet_size_never_changes_picks(cuts, geometry):
    samples = record(5000, p=[150, 1700, 3333], s=[1750, 4900])
    whole = run(samples, picker=new_picker(**geometry))
    assert len(whole) == 5
    assert run(samples, cuts, picker=new_picker(**geometry)) == whole


@given(st.integers(1, 1500))
def test_where_the_data_begins_does_not_matter_after_warm_up(first):
    samples = record(6000, p=[2601, 4000], s=[3100])
    assert run(samples, first=first) == run(samples)


@pytest.mark.parametrize(("p", "windows"), [(1900, 6), (2400, 7)])
def test_an_odd_window_runs_only_after_one_that_ends_in_an_earthquake(p, windows):
    counts, samples = [], np.zeros((3, 3677), np.float32)
    samples[0, p] = 9
    picker = new_picker(lambda batch: counts.append(len(batch)) or spikes(batch), **SPARING)
    assert places(run(samples, picker=picker)) == [("P", p)]
    # The first window, an odd one with none before it, three even ones, and an odd one that is the last.
    assert sum(counts) == windows


@pytest.mark.parametrize(("s", "windows"), [([], 7), ([1700], 7), ([2100], 6), ([2400], 7)])
def test_no_odd_window_runs_for_a_coda_whose_s_has_been_seen(s, windows):
    counts, samples = [], np.zeros((3, 3677), np.float32)
    samples[0, 1900], samples[1, s], samples[2, 1900:2470] = 9, 9, 9
    picker = new_picker(lambda batch: counts.append(len(batch)) or spikes(batch), **SPARING)
    assert len(run(samples, picker=picker)) == 1 + len(s)
    assert sum(counts) == windows


@given(st.integers(1, 1500), st.lists(st.integers(0, 2577), max_size=3))
def test_left_out_windows_depend_on_neither_the_start_nor_the_cuts(first, cuts):
    samples, warm = record(6477, p=[3200, 4000], s=[3300, 6400]), new_picker(**SPARING).warm_up_s * 100
    assert first + warm < 3200
    later = run(samples, [3900 + cut for cut in cuts], first, new_picker(**SPARING))
    assert later == run(samples, picker=new_picker(**SPARING)) and len(later) == 4


def test_a_pick_comes_with_the_sample_it_says_it_needed():
    samples, picker = record(3000, p=[1200]), new_picker()
    needed = run(samples)[0].declared_ns // PERIOD_NS - START
    assert needed - 1200 == picker.delay_s * 100
    assert not picker.feed([Block(SENSOR, START * PERIOD_NS, 100.0, samples[:, :needed])])
    assert picker.feed([Block(SENSOR, (START + needed) * PERIOD_NS, 100.0, samples[:, needed : needed + 1])])


def test_padding_adds_no_step():
    swell = np.tile(np.linspace(0, 100, 300, dtype=np.float32), (3, 1))
    window = padded(swell, 1000, 100)
    assert np.abs(np.diff(window)).max() < 0.5
    assert not window[:, 500:].any()


def test_sensors_share_batches_and_keep_their_own_picks():
    batches = []
    picker = new_picker(lambda windows: batches.append(len(windows)) or spikes(windows))
    sensors = [SENSOR._replace(station=str(number)) for number in range(8)]
    picks = picker.feed([Block(each, 0, 100.0, record(1600, p=[100 + i])) for i, each in enumerate(sensors)])
    assert batches == [8]
    assert [(pick.sensor, pick.time_ns // PERIOD_NS) for pick in picks] == list(
        zip(sensors, range(100, 108), strict=True)
    )


def test_curves_cover_every_sample_once():
    picker, curves = new_picker(lambda windows: np.full_like(windows, 0.25)), []
    picker.on_curves = curves.append
    run(record(3456), [10, 1500, 2000], picker=picker)
    assert np.concatenate([each.values for each in curves], axis=1) == pytest.approx(np.full((3, 3456), 0.25))
    assert curves[1].start_ns == curves[0].start_ns + curves[0].values.shape[1] * PERIOD_NS


@pytest.mark.slow
def test_memory_does_not_grow_with_the_record():
    samples = record(4_000_000)
    tracemalloc.start()
    run(samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < samples.nbytes / 4
