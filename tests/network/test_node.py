from dataclasses import replace

import numpy as np
import pytest

from larzeh.network.messages import decode, encode
from larzeh.network.messages.station import Heartbeat, Motion, OnsiteWarning
from larzeh.network.node import Node
from larzeh.network.node.p_wave import measure, record_around
from larzeh.network.simulator import simulate_packets, truth
from larzeh.pickers.registry import load_picker
from larzeh.picks import Pick, Sensor
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.instruments import Gain
from larzeh.waveforms.reading import in_chunks
from tests.support.drills import START_NS, STATIONS, at, earthquake

ONE = STATIONS.subset(["XX.S009"])
TRUTH = truth(earthquake(seconds=15), ONE.at("XX.S009"))
PACKETS = simulate_packets(ONE, [earthquake(seconds=15)], START_NS, 35)


def said(packets=PACKETS, model="filterpicker-noisy", **options):
    node = Node(load_picker(model), ONE, **options)
    return [message for chunk in in_chunks(packets, 0.5) for message in node.feed(chunk)] + node.flush()


def of_type(kind, sent):
    return [message for message in sent if isinstance(message, kind)]


def measured(counts, gain, rate_hz=100):
    packet = Packet("XX", "A", "", "HHZ", START_NS, rate_hz, counts)
    return measure(record_around([packet], at(20)), Sensor("XX", "A", "", "HH"), "id", at(20), gain)


def wave(derivatives, rate_hz=100):
    """A millimetre of displacement at 1 Hz that swells from 20 s on, or one of its derivatives."""
    after_s = np.arange(25 * rate_hz) / rate_hz - 20
    samples = 1e-3 * np.sin(2 * np.pi * after_s) * np.sin(np.clip(after_s / 2, 0, 1) * np.pi / 2) ** 2
    for _ in range(derivatives):
        samples = np.gradient(samples, 1 / rate_hz)
    return samples + np.random.default_rng(0).normal(0, 1e-7, len(samples))


@pytest.mark.parametrize("rate_hz", [31, 100, 250])
@pytest.mark.parametrize(("quantity", "derivatives"), [("velocity", 1), ("acceleration", 2)])
def test_any_sensor_gives_the_same_peaks_in_physical_units(quantity, derivatives, rate_hz):
    motion = measured(5000 + 1e7 * wave(derivatives, rate_hz), Gain(1e7, quantity), rate_hz)
    peaks = motion.displacements_m[-1], motion.velocity_m_s, motion.acceleration_m_s2
    assert peaks == pytest.approx((1e-3, 6.28e-3, 39.5e-3), rel=0.06)
    assert motion.frequency_hz == pytest.approx(1, abs=0.15)
    assert not motion.clipped
    assert not motion.spike


def test_a_sensor_with_no_gain_gives_no_peaks():
    motion = measured(1e7 * wave(1), None)
    assert (motion.displacements_m, motion.velocity_m_s) == ((), None)
    assert motion.snr > 100


@pytest.mark.parametrize("counts", [np.clip(1e7 * wave(1), -30_000, 30_000), 1.3e9 * wave(1)])
def test_clipping_is_flagged(counts):
    assert measured(counts, None).clipped


@pytest.mark.parametrize("samples", [1, 500])
def test_a_spike_or_a_step_is_flagged(samples):
    counts = np.random.default_rng(0).normal(0, 10, 2500)
    counts[2000 : 2000 + samples] += 1e5
    assert measured(counts, None).spike


def test_a_node_picks_and_then_follows_the_p_wave_as_it_grows():
    sent = said()
    first = of_type(Pick, sent)[0]
    motions = [motion for motion in of_type(Motion, sent) if motion.pick_id == first.id]
    assert abs(first.time_ns - TRUTH.p_ns) < 0.1 * NS
    assert motions[0].window_s < 1.1
    assert motions[-1].window_s == 4
    assert motions[-1].displacements_m[-1] == pytest.approx(TRUTH.displacement_m, rel=0.25)
    assert [decode(encode(message)) for message in sent] == sent


def test_peaks_come_from_the_vertical_in_any_order_and_never_from_a_horizontal():
    assert of_type(Motion, said(PACKETS[::-1])) == of_type(Motion, said())
    motions = of_type(Motion, said(PACKETS[1:], "stream"))
    assert motions[0].snr > 10
    assert not any(motion.displacements_m for motion in motions)


def test_heartbeats_say_how_far_the_station_is_heard_and_start_again_after_a_gap():
    halves = [
        replace(p, start_ns=at(first), samples=p.samples[100 * first : 100 * last])
        for p in PACKETS
        for first, last in ((0, 8), (14, 35))
    ]
    beats = of_type(Heartbeat, said(halves))
    assert [(beat.heard_ns - START_NS) // NS for beat in beats] == [*range(8), *range(14, 35)]
    assert all(beat.settled_ns <= beat.heard_ns for beat in beats)
    assert beats[-1].since_ns >= at(14)
    assert beats[-1].gaps > 0


@pytest.mark.parametrize(("share", "warns"), [(0.5, True), (100, False)])
def test_one_station_warns_by_itself_above_its_threshold(share, warns):
    warnings = of_type(OnsiteWarning, said(onsite_cm=100 * share * TRUTH.displacement_m))
    assert bool(warnings) == warns
    assert all(warning.issued_ns < TRUTH.s_ns for warning in warnings[:1])
