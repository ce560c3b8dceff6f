import numpy as np

from larzeh.pickers.protocol import Curves
from larzeh.picks import Sensor
from larzeh.service.bus.waveform_buffer import WaveformBuffer, read_answer
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.miniseed_records import pack

START_NS = 1_767_225_600 * NS


def test_a_record_comes_back_whole_wherever_it_holds_zeros():
    buffer, noise = WaveformBuffer(60), np.random.default_rng(0).normal(0, 100, 100)
    series = [noise.astype(np.int32), noise.astype(np.float32), np.zeros(100, np.float32)]
    series[1][10:60] = 0
    for second, samples in enumerate(series):
        packet = Packet("XX", "A", "", "HHZ", START_NS + second * NS, 100.0, samples)
        (record,) = pack(packet)
        buffer.add_record("XX.A", packet.start_ns, packet.last_ns, record)
    packets, _ = read_answer(buffer.answer("XX.A", START_NS, START_NS + 60 * NS))
    assert [packet.samples.tolist() for packet in packets] == [samples.tolist() for samples in series]


def test_each_station_gets_its_own_curves_up_to_the_newest():
    buffer, rng = WaveformBuffer(120), np.random.default_rng(0)
    sent = [
        Curves(Sensor("XX", code, "", "HH"), START_NS + n * NS, 50.0, rng.random((3, 10 + n), np.float32))
        for n in range(45)
        for code in "AB"
    ]
    for curves in sent:
        buffer.add_curves(curves)
    _, found = read_answer(buffer.answer("XX.B", START_NS, START_NS + 60 * NS))
    for curves, original in zip(found, sent[1::2], strict=True):
        assert (curves.sensor, curves.start_ns) == (original.sensor, original.start_ns)
        np.testing.assert_allclose(curves.values, original.values, atol=1 / 255)
