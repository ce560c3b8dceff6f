from dataclasses import replace

import numpy as np

from larzeh.waveforms.blocks import Packet, Quality
from larzeh.waveforms.joining import joined

WHOLE = Packet("XX", "A", "", "HHZ", 0, 100.0, np.arange(100))


def spans(packets):
    return [(packet.channel, packet.start_ns // 10**7, packet.samples.tolist()) for packet in packets]


def test_packets_that_touch_or_agree_are_joined_and_others_stay_apart():
    other, wrong = replace(WHOLE, channel="HHN"), replace(WHOLE.part(25, 35), samples=np.zeros(10, int))
    packets = [WHOLE.part(0, 20), other, WHOLE.part(20, 30), wrong, WHOLE.part(26, 50), WHOLE.part(51, 60)]
    assert spans(joined(packets)) == spans([WHOLE.part(0, 50), other, wrong, WHOLE.part(51, 60)])


def test_an_exact_join_keeps_repeats_flags_clocks_and_masks():
    head, rest = WHOLE.part(0, 50), WHOLE.part(50, 100)
    late, flagged = (
        replace(rest, start_ns=rest.start_ns + 10**6),
        replace(rest, quality=Quality(clipped=True)),
    )
    for packet in (late, flagged, WHOLE.part(40, 100)):
        assert [len(joined([head, packet], exactly)) for exactly in (False, True)] == [1, 2]
    (whole,) = joined([head, replace(rest, samples=np.ma.masked_equal(rest.samples, 70))], exactly=True)
    assert np.flatnonzero(whole.samples.mask).tolist() == [70]
