"""Packets to blocks, checked sample by sample on noise."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from larzeh.errors import UsageError
from larzeh.times import NS
from larzeh.waveforms.assembly import Assembler, segments
from larzeh.waveforms.blocks import Block, Packet
from larzeh.waveforms.reading import in_chunks, trimmed
from larzeh.waveforms.settings import AssemblySettings
from larzeh.waveforms.summary import Summary

START = 1_600_000_000 * NS
NOISE = np.random.default_rng(1).normal(0, 100, (3, 6000)).round()
CLEAN = NOISE - NOISE[:, :1]


def record(samples=NOISE, codes=("HHZ", "HHN", "HHE"), station="A", rate_hz=100.0):
    return [
        Packet("XX", station, "", code, START, rate_hz, row)
        for code, row in zip(codes, samples, strict=False)
    ]


def between(packets, start_s, end_s):
    return trimmed(packets, START + round(start_s * NS), START + round(end_s * NS))


def assembled(packets, **options):
    summary = Summary()
    return segments(packets, summary=summary, **options), "\n".join(summary.lines())


def live(chunks, flush=True, **options):
    """Each station's samples as a live link hands them to the picker."""
    assembler, parts = Assembler(100.0, AssemblySettings(live=True, **options)), {}
    items = [item for chunk in chunks for batch in assembler.feed(chunk) for item in batch]
    items += [item for batch in assembler.flush() for item in batch] if flush else []
    for block in (item for item in items if isinstance(item, Block)):
        parts.setdefault(block.sensor.station, []).append(block.samples)
    return {station: np.hstack(own) for station, own in parts.items()}, assembler.summary


def test_clean_samples_pass_unchanged_in_the_order_z_n_e():
    (block,), _ = assembled(record(NOISE[::-1], ("HHE", "HHN", "HHZ")))
    assert (block.start_ns, str(block.sensor)) == (START, "XX.A..HH")
    np.testing.assert_array_equal(block.samples, CLEAN)


def test_clean_live_samples_are_not_held_back():
    samples, _ = live(in_chunks(between(record(), 0, 20), 0.1), flush=False)
    np.testing.assert_array_equal(samples["A"], CLEAN[:, :2000])


def test_a_short_gap_is_bridged_with_noise_of_the_same_size():
    packets = record(NOISE + 5e6)
    (block,), account = assembled(between(packets, 0, 20) + between(packets, 21.5, 60))
    np.testing.assert_array_equal(block.samples[:, 2150:], CLEAN[:, 2150:])
    assert np.diff(block.samples[:, 2000:2150]).std() == pytest.approx(np.diff(NOISE).std(), rel=0.3)
    assert "bridged 3 short gaps, 4.5 s in all" in account


@pytest.mark.parametrize("filling", [np.nan, np.inf, 0, -(2**31), "stuck"])
def test_a_long_filled_stretch_is_a_gap(filling):
    samples = NOISE + 5000
    samples[:, 2000:2600] = samples[:, 1999:2000] if filling == "stuck" else filling
    (before, after), account = assembled(record(samples))
    assert 2000 <= before.samples.shape[1] < 2020 and after.start_ns == START + 26 * NS
    assert "started afresh after 3 long gaps" in account


def test_a_spike_and_a_step_are_taken_out():
    samples = NOISE.copy()
    samples[0, 1000] = 2**31 - 1
    samples[1, 3000:] += 1e6
    (block,), account = assembled(record(samples))
    assert np.abs(block.samples - CLEAN).max() < 500
    assert "removed 1 spike: XX.A..HHZ" in account and "levelled 1 step in the offset: XX.A..HHN" in account


def test_a_sudden_clipped_onset_is_left_as_it_is():
    samples = NOISE.copy()
    samples[:, 3000:] += 1e7 * np.sin(np.arange(3000) / 12)
    samples = samples.round().clip(-(2**22), 2**22)
    (block,), _ = assembled(record(samples))
    np.testing.assert_array_equal(block.samples, samples - samples[:, :1])


def test_noise_under_one_count_is_not_taken_for_a_dead_channel():
    samples = (NOISE / 400).round()
    blocks, account = assembled(record(samples))
    assert blocks[-1].samples.shape[1] > 5800 and "gap" not in account


faults = st.lists(
    st.tuples(
        st.integers(0, 2),
        st.integers(0, 2900),
        st.sampled_from([1, 2, 7, 40, 190, 260]),
        st.sampled_from(["nan", "zero", "stuck", "step", "spike"]),
    ),
    max_size=6,
)


@pytest.mark.slow
@given(
    faults=faults, chunk_s=st.sampled_from([0.07, 0.5, 3.3]), rate_hz=st.sampled_from([40.0, 100.0, 200.0])
)
def test_packet_size_never_changes_how_faults_are_mended(faults, chunk_s, rate_hz):
    samples = NOISE[:, :3000] + 4000
    for row, first, count, kind in faults:
        if kind == "step":
            samples[row, first:] += 1e5
        else:
            value = {"nan": np.nan, "zero": 0, "stuck": samples[row, first], "spike": 1e6}[kind]
            samples[row, first : first + count] = value
    packets = record(samples, rate_hz=rate_hz)
    whole = np.hstack([block.samples for block in segments(packets)])
    np.testing.assert_allclose(live(in_chunks(packets, chunk_s))[0]["A"], whole, atol=0.01)


def test_stations_that_share_a_round_are_mended_as_each_would_be_alone():
    records = []
    for number, rate_hz in enumerate([100.0, 200.0, 40.0]):
        samples, second = NOISE[:, : round(8 * rate_hz)] + 1e6 * number, round(rate_hz)
        samples[0, 3 * second - 1] += 1e5
        samples[1, 4 * second : 4 * second + max(1, int(0.03 * rate_hz))] += 1e5
        samples[2, 6 * second :] += 1e5
        records.append(record(samples, station=f"S{number}", rate_hz=rate_hz))
    together, summary = live(in_chunks([packet for packets in records for packet in packets], 1))
    for packets in records:
        np.testing.assert_allclose(together[packets[0].station], segments(packets)[0].samples, atol=0.01)
    account = "\n".join(summary.lines())
    assert "removed 6 spikes" in account and "levelled 3 steps" in account


def test_live_records_out_of_order_are_put_back_within_the_bound():
    chunks = list(in_chunks(record(), 1))
    chunks[10], chunks[12] = chunks[12], chunks[10]
    np.testing.assert_array_equal(live(chunks)[0]["A"], CLEAN)


def test_a_record_later_than_the_bound_is_counted_and_not_waited_for():
    chunks = list(in_chunks(record(), 1))
    chunks.insert(30, chunks.pop(10))
    samples, summary = live(chunks, flush=False)
    np.testing.assert_array_equal(samples["A"][:, 1100:], CLEAN[:, 1100:])
    assert "dropped 3 repeated or late records" in "\n".join(summary.lines()) or summary.warnings


def test_nobody_waits_for_a_silent_station_or_for_long_for_a_silent_component():
    silent = between(record(station="B"), 0, 5)
    limping = record(station="C")[:2] + between(record(station="C")[2:], 0, 5)
    samples, _ = live(in_chunks(record() + silent + limping, 1), flush=False)
    assert {station: own.shape[1] for station, own in samples.items()} == {"A": 6000, "B": 500, "C": 6000}


def test_one_record_with_a_wild_time_does_not_cost_the_rest():
    chunks = list(in_chunks(record(), 1))
    chunks.insert(20, [replace(chunks[0][0], start_ns=START + 10**8 * NS)])
    np.testing.assert_array_equal(live(chunks, flush=False)[0]["A"], CLEAN)


def test_an_overlap_with_other_samples_warns_and_keeps_the_first():
    blocks, account = assembled(record() + between(record(NOISE + 9), 10, 20) + record(station="B"))
    assert [np.array_equal(block.samples, CLEAN) for block in blocks] == [True, True]
    assert "warning: XX.A..HHZ: 1 overlapping record with different samples" in account
    assert "XX.B" not in account


def test_a_gap_of_years_takes_no_memory():
    late = [replace(packet, start_ns=START + 10**8 * NS) for packet in record()]
    tracemalloc.start()
    blocks, _ = assembled(record() + late)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [block.samples.shape[1] for block in blocks] == [6000, 6000] and peak_bytes < 5e6


def test_hundreds_of_fragments_each_come_out_whole():
    samples = np.tile(NOISE, 40)
    packets = [
        part for first_s in range(0, 2400, 8) for part in between(record(samples), first_s, first_s + 5)
    ]
    blocks, _ = assembled(packets)
    assert len(blocks) == 300 and min(block.samples.shape[1] for block in blocks) > 480


@pytest.mark.parametrize("codes", [("ch1", "ch2", "ch3"), ("HH1", "HH2", "HH3")])
def test_numbered_channels_are_refused_with_the_remedy_which_works(codes):
    blocks, account = assembled(record(codes=codes))
    assert not blocks and f"cannot tell which of {', '.join(codes)} is vertical; name them with" in account
    (block,), _ = assembled(record(codes=codes), components="z={2}, n={1}, e={0}".format(*codes))
    np.testing.assert_array_equal(block.samples, CLEAN[::-1])


@pytest.mark.parametrize("text", ["Z", "Z=a,Z=b", "Z=a,N=a", "Q=a"])
def test_a_mistyped_component_list_is_refused(text):
    with pytest.raises(UsageError, match="as in Z=ch1"):
        segments(record(), components=text)


def test_a_missing_or_dead_horizontal_is_zeros_and_is_reported():
    (block,), account = assembled(record([NOISE[0], np.full(6000, 7)]))
    np.testing.assert_array_equal(block.samples, CLEAN * [[1], [0], [0]])
    assert "skipped XX.A..HHN: no usable samples" in account and "fewer than three components" in account


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"rate_hz": 1.0}, "sampled at 1 Hz"),
        ({"rate_hz": float("nan")}, "sampled at nan Hz"),
        ({"channel": "BDF"}, "not a seismometer's channel"),
        ({"samples": np.frombuffer(b"GPS locked", "S1")}, "holds no numbers"),
        ({"start_ns": 9 * 10**18}, "check its clock"),
        ({"samples": np.zeros(6000)}, "no usable samples"),
    ],
)
def test_an_empty_result_says_why(change, reason):
    blocks, account = assembled([replace(record()[0], **change)])
    assert not blocks and reason in account and "no picks: nothing given could be picked" in account
