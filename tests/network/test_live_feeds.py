"""A node on the records that digitisers send: full, each channel at its own pace, and sometimes stopping."""

from dataclasses import replace

import pytest

from larzeh.network.node import Node
from larzeh.network.simulator import simulate_packets, truth
from larzeh.pickers.registry import load_picker
from larzeh.picks import Pick
from larzeh.times import NS
from larzeh.waveforms.reading import in_chunks, trimmed
from larzeh.waveforms.records import full_records
from tests.support.drills import START_NS, STATIONS, at, earthquake

ONE = STATIONS.subset(["XX.S009"])
SOURCES = [earthquake(seconds=seconds, magnitude=4.5) for seconds in (60, 130)]
P_NS = truth(SOURCES[0], ONE.at("XX.S009")).p_ns


def heard(batches, node=None):
    """Each pick, after the time of the last sample that had come."""
    node = node or Node(load_picker(), ONE)
    sent = [(max(p.last_ns for p in batch), message) for batch in batches for message in node.feed(batch)]
    return [
        (now_ns, each) for now_ns, each in sent + [(0, m) for m in node.flush()] if isinstance(each, Pick)
    ]


def confirmed(picks):
    return [(pick.phase, pick.time_ns) for _, pick in picks if pick.status == "confirmed"]


@pytest.mark.slow
@pytest.mark.parametrize("rate_hz", [20, 40, 100])
def test_full_records_give_the_picks_of_short_packets(rate_hz):
    packets = simulate_packets(ONE, SOURCES, START_NS, 180, rate_hz)
    expected = confirmed(heard(in_chunks(packets, 1)))
    assert len(expected) >= 2
    assert confirmed(heard([record] for record in full_records(packets))) == expected


def test_p_is_announced_from_the_vertical_while_the_horizontals_are_behind():
    packets = simulate_packets(ONE, SOURCES, START_NS, 80)
    records = [packet for chunk in in_chunks(packets, 0.5) for packet in chunk]
    records.sort(key=lambda packet: packet.last_ns + 6 * NS * (packet.channel != "HNZ"))
    now_ns, first = heard([record] for record in records)[0]
    assert first.status == "provisional" and abs(first.time_ns - P_NS) < NS / 5
    assert now_ns - P_NS < 1.2 * NS


def test_a_horizontal_that_stops_neither_delays_p_nor_goes_unsaid():
    packets, node = simulate_packets(ONE, SOURCES, START_NS, 125), Node(load_picker(), ONE)
    packets[1:2] = trimmed(packets[1:2], None, P_NS - 2 * NS)
    sent = [(chunk[0].last_ns, m) for chunk in in_chunks(packets, 0.5) for m in node.feed(chunk)]
    assert next(now_ns for now_ns, message in sent if isinstance(message, Pick)) - P_NS < 1.5 * NS
    assert any("HNN" in problem for problem in node.problems())


def test_a_channel_whose_noise_is_under_one_count_is_picked_from_its_first_motion():
    packets = [
        replace(p, samples=(p.samples / 80).round()) for p in simulate_packets(ONE, SOURCES, START_NS, 80)
    ]
    assert not packets[0].samples[:3000].any()
    phase, time_ns = confirmed(heard(in_chunks(packets, 1)))[0]
    assert phase == "P" and abs(time_ns - P_NS) < NS / 5


def test_numbered_channels_are_a_named_problem_until_components_says_which_is_which():
    packets = simulate_packets(ONE, SOURCES, START_NS, 80)
    numbered = [replace(packet, channel=f"HN{n}") for n, packet in enumerate(packets, 1)]
    lost = Node(load_picker(), ONE)
    lost.feed(trimmed(numbered, None, at(70)))
    assert "components" in lost.problems()[0]
    told = Node(load_picker(), ONE, components="Z=1,N=2,E=3")
    assert confirmed(heard(in_chunks(numbered, 1), told)) == confirmed(heard(in_chunks(packets, 1)))
