import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import obspy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from larzeh.errors import UsageError
from larzeh.pickers.pipeline import pick_array
from larzeh.pickers.registry import load_picker
from larzeh.picks import Sensor
from larzeh.times import NS
from larzeh.waveforms.blocks import Block
from tests.support.classical import SETTINGS
from tests.support.scores import score_picker
from tests.support.signals import WAVELET_RATE_HZ, hidden_wavelet

every_picker = pytest.mark.parametrize("name", SETTINGS)
SENSOR = Sensor("XX", "ONE", "", "HH")


def times_s(picks, phase="P"):
    return [pick.time_ns / NS for pick in picks if pick.phase == phase]


def fed(picker, record, cuts=()):
    starts = [0, *sorted(cuts)]
    blocks = zip(starts, np.split(record, starts[1:], axis=1), strict=True)
    picks = [
        pick for start, part in blocks for pick in picker.feed([Block(SENSOR, start * 10**7, 100, part)])
    ]
    return picks + picker.flush(SENSOR)


@every_picker
def test_finds_p_and_declares_it_within_its_delay(name, quake):
    picker = load_picker(name)
    picks = pick_array(picker, quake(), 100)
    assert times_s(picks) == [pytest.approx(20, abs=0.15)]
    assert all(0 <= pick.declared_ns - pick.time_ns <= picker.delay_s * NS for pick in picks)
    assert {(pick.model, pick.probability) for pick in picks} == {(name, None)}


@pytest.mark.parametrize("dead", [[], [1], [1, 2]])
def test_wavelet_ar_finds_s_on_whatever_components_live(quake, dead):
    record = quake()
    if len(dead) == 2:
        record[0] += record[1]
    record[dead] = 0
    assert times_s(pick_array(load_picker("wavelet-ar"), record, 100), "S") == [pytest.approx(24, abs=0.15)]


@every_picker
@settings(max_examples=8)
@given(cuts=st.lists(st.integers(1950, 2200) | st.integers(0, 12_000), max_size=30))
def test_packet_size_never_changes_picks(name, quake, cuts):
    record = np.hstack([quake(0), quake(1)])
    whole = fed(load_picker(name), record)
    assert len(times_s(whole)) == 2
    assert fed(load_picker(name), record, cuts) == whole


@every_picker
def test_a_live_link_gives_the_picks_of_a_file(name, quake):
    whole, live = (pick_array(load_picker(name), quake(), 100, chunk_s=each) for each in (None, 0.5))
    assert [(pick.phase, pick.time_ns) for pick in live] == [(pick.phase, pick.time_ns) for pick in whole]


@every_picker
@pytest.mark.parametrize("scale", [1e-12, 1e7])
def test_units_never_change_picks(name, quake, scale):
    usual, scaled = (pick_array(load_picker(name), quake() * each, 100) for each in (1, scale))
    for phase in "PS":
        assert times_s(scaled, phase) == pytest.approx(times_s(usual, phase), abs=0.011)


@every_picker
def test_noise_a_spike_and_a_dead_channel_give_no_pick(name, quake):
    record = quake(size=0)
    record[:, 3000] = 5000
    assert fed(load_picker(name), record) == []
    assert fed(load_picker(name), np.zeros((3, 3000), np.float32)) == []


@every_picker
def test_a_record_may_end_anywhere_after_p(name, quake):
    for stop in (1, 70, 2001, 2005, 2020):
        assert all(19 < each < 20.3 for each in times_s(fed(load_picker(name), quake()[:, :stop])))
    assert times_s(fed(load_picker(name), quake()[:, :2080])) == [pytest.approx(20, abs=0.2)]


@every_picker
def test_a_large_earthquake_is_picked_in_the_coda_of_a_small_one(name, quake):
    record = quake(0, size=30) + np.roll(quake(1, size=5000), 1500, axis=1)
    assert times_s(fed(load_picker(name), record)) == pytest.approx([20, 35], abs=0.15)


@pytest.mark.parametrize("name", ["stalta", "filterpicker", "stransform"])
def test_recovers_in_time_for_the_same_earthquake_half_a_minute_later(name):
    record = np.tile([trace.data for trace in obspy.read()], 4).astype(np.float32)
    picked_s = times_s(fed(load_picker(name, parameters={"hold_s": 20}), record))
    assert picked_s == pytest.approx([4.7, 34.7, 64.7, 94.7], abs=0.15)


@pytest.mark.parametrize("name", ["filterpicker", "filterpicker-noisy", "stransform"])
@pytest.mark.parametrize(("sign", "polarity"), [(1, "up"), (-1, "down")])
def test_gives_polarity_and_uncertainty(name, quake, sign, polarity):
    (pick,) = pick_array(load_picker(name), quake(sign=sign, size=200), 100)
    assert pick.polarity == polarity
    assert 0.01 <= pick.uncertainty_s <= 0.1


def test_stransform_picks_the_hidden_wavelet_in_a_record_too_short_to_trigger():
    record = np.zeros((3, WAVELET_RATE_HZ))
    record[0] = hidden_wavelet(0)
    assert times_s(pick_array(load_picker("stransform"), record, WAVELET_RATE_HZ)) == [
        pytest.approx(0.4, abs=0.03)
    ]


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("stalta", {"on": "-1"}, "stalta.on: is -1; it must be from 1 to 1000"),
        ("stalta", {"sta_s": 9}, "sta_s=9 must be below lta_s"),
        ("filterpicker", {"triger": 9}, "did you mean 'trigger'"),
        ("filterpicker-noisy", {"up_s": "nan"}, "up_s: 'nan' is not a number"),
        ("ar", {"m_p": 2.5}, "m_p: must be a whole number"),
        ("wavelet-ar", {"order": "two"}, "order: 'two' is not a number"),
        ("stransform", {"front": 3}, "must be below back"),
    ],
)
def test_a_wrong_parameter_is_named(name, parameters, message):
    with pytest.raises(UsageError, match=message):
        load_picker(name, parameters=parameters)


@every_picker
def test_any_parameter_at_either_end_of_its_range_runs_or_is_refused(name, quake):
    record, ran = quake()[:, 1000:3500], 0
    for item in fields(SETTINGS[name]):
        for end in ("low", "high"):
            try:
                picker = load_picker(name, parameters={item.name: item.metadata[end]})
            except UsageError:
                continue
            assert all(0 <= pick.time_ns <= pick.declared_ns < 25 * NS for pick in fed(picker, record))
            ran += 1
    assert ran >= len(fields(SETTINGS[name]))


@every_picker
def test_the_guide_gives_every_default(name):
    guide = (Path(__file__).parents[3] / "docs/guides/classical-pickers.md").read_text()
    for item in fields(SETTINGS[name]):
        rows = re.findall(rf"^\| `{item.name}` \| ([^|]+) \|", guide, re.MULTILINE)
        assert f"{item.default:g}" in re.findall(r"[\d.]+", " ".join(rows)), item.name


def test_accuracy_on_real_records(test_split):
    scores = {name: score_picker(load_picker(name), test_split) for name in SETTINGS}
    assert all(score["P"]["f1"] >= 0.65 for score in scores.values())
    assert scores["wavelet-ar"]["S"]["f1"] > max(0.5, scores["ar"]["S"]["f1"])
