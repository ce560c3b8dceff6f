from dataclasses import replace

import numpy as np
import obspy
import pytest

from larzeh.network.centre import Centre
from larzeh.network.messages.station import Heartbeat, Shaking
from larzeh.network.node import Node
from larzeh.network.simulator import simulate_packets
from larzeh.pickers.registry import load_picker
from larzeh.waveforms.blocks import Quality
from larzeh.waveforms.instruments import Gain
from larzeh.waveforms.reading import in_chunks, packets_from_stream
from larzeh.waveforms.stations import Station, Stations
from tests.support import artefacts
from tests.support.drills import START_NS, STATIONS, alerts, at, earthquake
from tests.support.recordings import Recording, node_rounds

ONE = STATIONS.subset(["XX.S000"])
NOISE = simulate_packets(ONE, [], START_NS, 150)


def said(packets, stations=ONE, kind=Heartbeat):
    node = Node(load_picker("stalta"), stations)
    sent = [message for chunk in in_chunks(packets, 1) for message in node.feed(chunk)] + node.flush()
    return [message for message in sent if isinstance(message, kind)]


def spoiled(change):
    """The noise, changed from 30 s to 70 s."""
    return [
        replace(packet, start_ns=at(first), samples=packet.samples[100 * first : 100 * last])
        if first != 30
        else change(replace(packet, start_ns=at(first), samples=packet.samples[3000:7000]))
        for packet in NOISE
        for first, last in ((0, 30), (30, 70), (70, 150))
    ]


FAULTS = {
    "flat": lambda p: replace(p, samples=0 * p.samples),
    "periodic": lambda p: replace(
        p, samples=p.samples + (1e5 * np.sin(np.arange(4000) / 8)).astype(np.int32)
    ),
    "calibration": lambda p: replace(p, quality=Quality(calibration=True)),
    "clock": lambda p: replace(p, quality=Quality(time_questionable=True)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_station_says_why_is_no_witness_and_comes_back_by_itself(fault):
    beats = said(spoiled(FAULTS[fault]))
    assert (beats[25].fault, beats[60].fault, beats[-1].fault) == (None, fault, None)
    assert beats[60].fault_detail.startswith("XX.S000") and not beats[60].is_witness
    centre = Centre(ONE)
    centre.handle(beats[:61], at(61))
    assert centre.station_status()[0]["fault"] == fault


def test_samples_in_physical_units_with_the_gain_of_counts_are_noticed():
    beat = said([replace(packet, samples=packet.samples / 2e5) for packet in NOISE])[-1]
    assert beat.fault == "gain" and "physical units" in beat.fault_detail


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_staggered_faults_raise_no_alert(seed):
    _, packets = artefacts.with_faults(simulate_packets(STATIONS, [], START_NS, artefacts.SECONDS), seed)
    centre, rounds = Centre(STATIONS), node_rounds(Recording(packets, STATIONS, []), load_picker(), 1.0)
    assert alerts(news for now_ns, sent in rounds for news in centre.handle(sent, now_ns)) == []


@pytest.mark.parametrize("quantity", ["acceleration", "velocity"])
def test_running_peaks_are_obspys_offline_ones(quantity):
    stream = obspy.Stream()
    for packet in simulate_packets(ONE, [earthquake(seconds=20)], START_NS, 60):
        header = {"network": "XX", "station": "A", "channel": packet.channel, "sampling_rate": 100}
        stream += obspy.Trace(packet.samples / 2e5, header)
    horizontals = stream.select(channel="HN[NE]")
    velocity = stream.copy().detrend("demean").integrate().filter("highpass", freq=0.075, corners=2)
    recorded = stream if quantity == "acceleration" else velocity
    packets = [replace(p, samples=1e7 * p.samples) for p in packets_from_stream(recorded)]
    seconds = said(packets, Stations([Station("XX.A", 0, 0, gains=(Gain(1e7, quantity),))]), Shaking)
    pga, pgv = (
        max(np.abs(t.data).max() for t in each) for each in (horizontals, velocity.select(channel="HN[NE]"))
    )
    assert max(each.acceleration_m_s2 for each in seconds) == pytest.approx(pga, rel=0.1)
    assert max(each.velocity_m_s for each in seconds) == pytest.approx(pgv, rel=0.05)
    assert max(each.intensity for each in seconds) == pytest.approx(
        2.89 + 3.16 * np.log10(100 * pgv), abs=0.1
    )


def test_the_filters_ringing_after_a_sine_is_never_felt_shaking():
    def sine_then_small_wave(packet):
        wave = np.r_[1e6 * np.sin(np.arange(1500) / 14), np.zeros(500), np.ones(2000)]
        wave[2000:] *= np.random.default_rng(0).normal(0, 300, 2000)
        return replace(packet, samples=packet.samples + wave.astype(np.int32))

    late = [each for each in said(spoiled(sine_then_small_wave), kind=Shaking) if each.start_ns >= at(47)]
    assert max(each.intensity for each in late) > 4
    assert all(each.intensity < 3 for each in late if each.fault is None)
