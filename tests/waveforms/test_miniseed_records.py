import numpy as np
import pytest

from larzeh.errors import InputError
from larzeh.waveforms.blocks import Packet, Quality
from larzeh.waveforms.formats.miniseed import read_miniseed
from larzeh.waveforms.formats.miniseed_records import RecordDecoder, decode_record, pack

SAMPLES = np.arange(100, dtype=np.int32) ** 2


@pytest.mark.parametrize("channel", ["HHZ", "UD", "Z"])
@pytest.mark.parametrize("quality", [None, Quality(True, True, True, True, 80)])
@pytest.mark.parametrize("samples", [SAMPLES, SAMPLES.astype(np.float32) / 8], ids=["Steim-2", "floats"])
def test_a_record_reads_the_same_from_a_link_and_from_a_file(tmp_path, channel, quality, samples):
    (record,) = pack(Packet("BO", "A", "00", channel, 10**18, 100.0, samples[:80], quality))
    (tmp_path / "a").write_bytes(record)
    (stored,) = read_miniseed(tmp_path / "a", "a", pytest.fail, None, None, None, flags=True)
    for packet in (decode_record(record), stored):
        assert (packet.network, packet.station, packet.location, packet.channel) == ("BO", "A", "00", channel)
        assert (packet.start_ns, packet.rate_hz, packet.quality) == (10**18, 100.0, quality)
        np.testing.assert_array_equal(packet.samples, samples[:80])


@pytest.mark.parametrize("size", [0, 20, 300])
def test_a_record_that_is_cut_short_is_refused(size):
    (record,) = pack(Packet("BO", "A", "", "HHZ", 10**18, 100.0, SAMPLES))
    with pytest.raises(InputError, match="not a miniSEED record"):
        decode_record(record[:size])


def test_one_record_leaves_nothing_in_the_next_or_in_those_before():
    flagged = Quality(clipped=True, timing_percent=50)
    sent = [(SAMPLES[:3], flagged), (SAMPLES, None), (SAMPLES[:40].astype(np.float32) / 8, None)]
    decoder, found = RecordDecoder(), []
    for is_damaged in (False, True):
        for samples, quality in sent:
            (record,) = pack(Packet("BO", "A", "", "HHZ", 10**18, 100.0, samples, quality))
            if is_damaged:
                with pytest.raises(InputError):
                    decoder.decode(record[:30] + b"\x02\x00" + record[32:])
            found.append(decoder.decode(record))
    assert [(each.samples.tolist(), each.quality) for each in found] == [(s.tolist(), q) for s, q in sent] * 2
