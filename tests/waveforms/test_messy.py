"""Real records in the forms that archives and live links give them, through every picker."""

import os
from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
import obspy
import pytest

import larzeh
from larzeh.pickers.registry import load_picker
from larzeh.times import NS
from larzeh.waveforms.reading import read_packets, trimmed
from tests.support.damaged_records import (
    FORMS,
    MODELS,
    at_edges,
    confirmed,
    real_records,
    sample_records,
    unmatched,
)

pytestmark = pytest.mark.slow

# A moderate earthquake near by, a large regional one, and one that clips a broadband.
STATIONS = ("CTA", "PRA", "MLOD")
LOSSLESS = [name for name, form in FORMS.items() if form.lossless]
FAULTS = [name for name, form in FORMS.items() if form.fault_s is not None and not form.lossless]
OTHERS = [name for name in FORMS if name not in LOSSLESS + FAULTS]
picker = cache(load_picker)


@pytest.fixture(scope="module")
def all_records(data):
    return real_records(data)


@pytest.fixture(scope="module")
def records(request):
    if not os.environ.get("LARZEH_DATA"):
        return sample_records()
    return [record for record in request.getfixturevalue("all_records") if record[0].station in STATIONS]


@pytest.fixture(scope="module")
def clean(records):
    return cache(lambda model: confirmed(picker(model), [packet for record in records for packet in record]))


def changed(records, name):
    return [packet for record in records for packet in FORMS[name].change(record)]


def in_files_and_live(model, packets):
    picks = confirmed(picker(model), packets)
    live = confirmed(picker(model), packets, chunk_s=2.9)
    assert not unmatched(picks, live, 0.011) and not unmatched(live, picks, 0.011)
    return picks


def first_arrivals(picks, records):
    """Each station's first P of the earthquake."""
    starts = {record[0].station: record[0].start_ns for record in records}
    firsts = {}
    for pick in sorted(picks, key=lambda pick: pick.time_ns):
        if pick.phase == "P" and pick.time_ns > starts[pick.sensor.station] + 30 * NS:
            firsts.setdefault(pick.sensor.station, pick)
    assert len(firsts) >= 2
    return list(firsts.values())


@pytest.mark.parametrize("name", LOSSLESS)
@pytest.mark.parametrize("model", MODELS)
def test_a_form_that_loses_nothing_gives_the_same_picks(records, clean, model, name):
    picks = in_files_and_live(model, changed(records, name))
    assert clean(model) and not unmatched(clean(model), picks) and not unmatched(picks, clean(model))


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("model", MODELS)
def test_a_fault_makes_no_pick_and_hides_no_earthquake(records, clean, model, name):
    picks = in_files_and_live(model, changed(records, name))
    assert not at_edges(unmatched(picks, clean(model), 0.5), records, FORMS[name])
    # After a long gap a windowed network sees other windows, which moves an emergent onset a little.
    assert not unmatched(first_arrivals(clean(model), records), picks, 0.2 if model == "multitask" else 0.05)


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("model", MODELS)
def test_a_form_that_loses_information_keeps_the_first_arrivals(records, clean, model, name):
    """How many stay within 0.05 s is in docs/results/accuracy.md: a low rate blurs an onset by more."""
    picks = in_files_and_live(model, changed(records, name))
    assert len(unmatched(first_arrivals(clean(model), records), picks, 0.5)) <= 1


@pytest.mark.parametrize(
    "name", ["gap of 2 s", "gap of 5 s", "zeros for 1 s", "spike to full scale", "250 Hz"]
)
def test_the_default_picker_keeps_nine_picks_in_ten(all_records, name):
    expected = confirmed(picker("stream"), [packet for record in all_records for packet in record])
    picks = confirmed(picker("stream"), changed(all_records, name))
    assert len(unmatched(expected, picks)) <= 0.1 * len(expected)


@pytest.mark.parametrize("name", list(FORMS))
def test_a_form_saved_as_miniseed_picks_as_it_does_in_memory(records, name, tmp_path):
    packets = changed(records[:1], name)
    for rank, packet in enumerate(packet for packet in packets if packet.rate_hz):
        header = {key: getattr(packet, key) for key in ("network", "station", "location", "channel")}
        header |= {"starttime": obspy.UTCDateTime(ns=packet.start_ns), "sampling_rate": packet.rate_hz}
        stream = obspy.Trace(packet.samples.astype(np.float64), header).split()
        stream.write(str(tmp_path / f"{rank:03}.mseed"), "MSEED")
    with pytest.warns(match="different samples") if "overlap" in name else nullcontext():
        picks = larzeh.pick(tmp_path)
    expected = confirmed(picker("stream"), packets)
    assert picks and not unmatched(expected, picks, 0.011) and not unmatched(picks, expected, 0.011)


@pytest.mark.parametrize("model", MODELS)
def test_a_record_shorter_than_any_window_is_picked_to_its_end(records, clean, model):
    arrivals = first_arrivals(clean(model), records)
    packets = [
        packet
        for pick in arrivals
        for record in records
        if record[0].station == pick.sensor.station
        for packet in trimmed(record, pick.time_ns - 15 * NS, pick.time_ns + 3 * NS)
    ]
    assert len(unmatched(arrivals, in_files_and_live(model, packets), 0.5)) <= len(arrivals) // 3


@pytest.mark.parametrize("model", MODELS)
def test_a_great_earthquake_is_picked_in_the_coda_of_its_foreshock(all_records, model):
    """Ridgecrest's M7.1 began at 03:19:53, 28 to 37 km from these stations and 11 s after a foreshock."""
    origin_ns = obspy.UTCDateTime("2019-07-06T03:19:53").ns
    near = [record for record in all_records if record[0].network == "CI"]
    picks = in_files_and_live(model, [packet for record in near for packet in record])
    found = {pick.sensor for pick in picks if pick.phase == "P" and 4 < (pick.time_ns - origin_ns) / NS < 8}
    assert len(near) == 10 and len(found) >= 5


@pytest.mark.parametrize("model", MODELS)
def test_instruments_at_one_station_are_kept_apart(records, clean, model):
    record = records[0]
    # The shift is a whole number of every model's windows.
    later = [replace(packet, location="77", start_ns=packet.start_ns + 840 * NS) for packet in record]
    other = [replace(packet, channel="EL" + packet.channel[2]) for packet in record]
    picks = confirmed(picker(model), record + later + other)
    times = {}
    for pick in picks:
        times.setdefault(pick.sensor, []).append(pick.time_ns)
    own = [pick.time_ns for pick in clean(model) if pick.sensor.station == record[0].station]
    assert sorted(times.values()) == [own, own, [time + 840 * NS for time in own]]


@pytest.mark.parametrize("model", MODELS)
def test_where_the_data_begins_does_not_matter_after_the_warm_up(data, model):
    packets = read_packets(data / "recordings/mesetas_2019_continuous/waveforms/CM.URMC.mseed")
    start_ns = packets[0].start_ns
    whole = confirmed(picker(model), trimmed(packets, start_ns, start_ns + 900 * NS))
    late = confirmed(picker(model), trimmed(packets, start_ns + 18_730_000_000, start_ns + 900 * NS))
    settled_ns = start_ns + round((20 + picker(model).warm_up_s) * NS)
    whole, late = ([pick for pick in picks if pick.time_ns > settled_ns] for picks in (whole, late))
    assert whole and not unmatched(whole, late, 0.011) and not unmatched(late, whole, 0.011)
