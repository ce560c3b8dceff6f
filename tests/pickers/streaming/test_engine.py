import gc
import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from larzeh.pickers.model_file import open_model
from larzeh.pickers.streaming import StreamPicker
from larzeh.picks import Sensor
from larzeh.times import NS
from larzeh.waveforms.blocks import Block

HERE = Sensor("XX", "HERE", "", "HH")
START_NS = 1_700_000_000 * NS
PERIOD_NS = NS // 100
MODEL = open_model("stream")
SIZES = st.lists(st.sampled_from([1, 7, 10, 19, 20, 21, 100, 333, 4000]), min_size=1, max_size=6).filter(
    lambda sizes: sum(sizes) > 9 * len(sizes)
)


def blocks(samples, sizes=(10**9,), sensor=HERE, start_ns=START_NS):
    done = 0
    for size in itertools.cycle(sizes):
        if done >= samples.shape[1]:
            return
        yield Block(sensor, start_ns + done * PERIOD_NS, 100.0, samples[:, done : done + size])
        done += size


def announcements(samples, sizes=(10**9,), start_ns=START_NS):
    picker = StreamPicker(MODEL, {})
    said = [pick for block in blocks(samples, sizes, HERE, start_ns) for pick in picker.feed([block])]
    return said + picker.flush(HERE)


def outline(picks):
    return [(pick.phase, pick.status, pick.time_ns, pick.declared_ns) for pick in picks]


def seconds(time_ns):
    return (time_ns - START_NS) / NS


def test_p_is_announced_in_half_a_second_then_confirmed_and_s_follows(quake):
    first, p, s = announcements(quake)
    assert [(pick.phase, pick.status) for pick in (first, p, s)] == [
        ("P", "provisional"),
        ("P", "confirmed"),
        ("S", "confirmed"),
    ]
    assert (p.id, p.declared_ns) == (first.id, first.declared_ns)
    assert seconds(p.time_ns) == pytest.approx(54.7, abs=0.1)
    assert seconds(s.time_ns) == pytest.approx(55.9, abs=0.5)
    assert 0 < first.declared_ns - first.time_ns <= NS / 2
    assert s.declared_ns - s.time_ns <= 3.2 * NS
    assert p.snr_db > 10


@pytest.mark.slow
@given(sizes=SIZES)
def test_packet_size_never_changes_picks(quake, sizes):
    assert announcements(quake[:, 4000:7000], sizes) == announcements(quake[:, 4000:7000])


@pytest.mark.slow
@given(sizes=SIZES, companions=st.lists(st.tuples(SIZES, st.integers(0, 6000)), min_size=1, max_size=3))
def test_stations_that_join_lag_and_leave_never_change_another_stations_picks(quake, sizes, companions):
    own = quake[:, 4500:6500]
    feeds = [blocks(own, sizes)] + [
        blocks(quake[:, start : start + 900] * 1e4, others, Sensor("XX", f"N{number}", "", "HH"))
        for number, (others, start) in enumerate(companions)
    ]
    picker, said = StreamPicker(MODEL, {}), []
    for turn in itertools.zip_longest(*feeds):
        said += picker.feed([block for block in turn if block])
        for number in (number for number, block in enumerate(turn[1:]) if block is None):
            picker.flush(Sensor("XX", f"N{number}", "", "HH"))
    said += picker.flush(HERE)
    assert [pick for pick in said if pick.sensor == HERE] == announcements(own)


def test_a_station_that_comes_back_starts_afresh(quake):
    picker = StreamPicker(MODEL, {})
    picker.feed(list(blocks(quake[:, :5600] * 1e5)))
    picker.flush(HERE)
    assert picker.feed(list(blocks(quake))) + picker.flush(HERE) == announcements(quake)


@given(change=st.integers(5300, 6200))
def test_no_curve_depends_on_a_sample_later_than_its_stated_delay(quake, change):
    geometry = MODEL.spec.geometry
    changed = quake.copy()
    changed[:, change:] *= -50
    pieces = [], []
    for samples, curves in zip((quake, changed), pieces, strict=True):
        picker = StreamPicker(MODEL, {})
        picker.on_curves = curves.append
        picker.feed(list(blocks(samples)))
    before, after = (np.concatenate([each.values for each in curves], axis=1) for curves in pieces)
    first_moved = np.flatnonzero((before != after).any(axis=0))[0] * geometry["curve_step_samples"]
    assert change - geometry["late_delay_samples"] - geometry["frame_samples"] < first_moved < change


def test_each_announcement_comes_within_its_stated_delay(quake):
    picker, delays_s = StreamPicker(MODEL, {}), {}
    for block in blocks(quake, [1]):
        for pick in picker.feed([block]):
            delays_s[pick.phase, pick.status] = (block.start_ns - pick.time_ns) / NS
    assert delays_s["P", "provisional"] <= picker.announce_s <= 0.5
    assert max(delays_s["P", "confirmed"], delays_s["S", "confirmed"]) <= picker.delay_s <= 3.5


@pytest.mark.parametrize("scale", [2.0**-30, 2.0**-10, 2.0**20])
def test_units_never_change_picks(quake, scale):
    assert outline(announcements(quake * np.float32(scale))) == outline(announcements(quake))


def test_the_azimuth_of_the_horizontals_never_changes_picks(quake):
    turn = np.array([[1, 0, 0], [0, 0.6, -0.8], [0, 0.8, 0.6]], np.float32)
    assert outline(announcements(turn @ quake)) == outline(announcements(quake))


@given(cut=st.integers(1, 700))
def test_after_the_warm_up_it_does_not_matter_where_a_record_starts(quake, cut):
    assert StreamPicker(MODEL, {}).warm_up_s < 54.7 - 7
    later = announcements(quake[:, cut:], start_ns=START_NS + cut * PERIOD_NS)
    assert outline(later) == outline(announcements(quake))


def test_the_end_of_a_record_settles_a_pending_pick(quake):
    said = [pick for pick in announcements(quake[:, :5560]) if pick.phase == "P"]
    assert [(pick.phase, pick.status) for pick in said] == [("P", "provisional"), ("P", "confirmed")]
    assert seconds(said[1].time_ns) == pytest.approx(54.7, abs=0.1)


def test_a_provisional_pick_that_is_not_confirmed_is_withdrawn(quake):
    picker = StreamPicker(MODEL, {"p_threshold": 1, "s_threshold": 1})
    first, last = picker.feed(list(blocks(quake)))
    assert last == replace(first, status="withdrawn")


@pytest.mark.parametrize("count", [0, 1, 19, 150, 3000])
def test_flat_and_very_short_records_give_no_picks(count):
    assert announcements(np.zeros((3, count), np.float32)) == []


@pytest.mark.slow
def test_a_long_run_neither_drifts_nor_grows(quake):
    """Twelve simulated hours here; `benchmarks/accuracy/streaming.py` runs a whole month."""
    hour, picker, sizes, hours = np.tile(quake, 40), StreamPicker(MODEL, {}), [], []
    tracemalloc.start()
    for number in range(12):
        start_ns = START_NS + number * 3600 * NS
        said = [pick for block in blocks(hour, [18_000], HERE, start_ns) for pick in picker.feed([block])]
        hours.append(hash(tuple((pick.time_ns - start_ns, pick.probability) for pick in said)))
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert len(said) == 3 * 40
    assert len(set(hours[1:])) == 1
    assert sizes[-1] - sizes[1] < 100_000
