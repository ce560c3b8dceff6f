import numpy as np
import pytest

from larzeh.pickers.pipeline import pick_array
from larzeh.pickers.registry import load_picker
from larzeh.times import NS
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.reading import read_packets


@pytest.mark.parametrize("model", ["stream", "multitask"])
def test_a_real_file_cut_to_start_anywhere_gives_the_same_picks(data, model):
    packets = read_packets(data / "recordings/mesetas_2019_continuous/waveforms/CM.PRA.mseed")
    block = max(segments(packets), key=lambda each: each.samples.shape[1])
    picker = load_picker(model)
    whole = pick_array(picker, block.samples, 100.0, start_ns=block.start_ns)
    for cut in (1, 1700, 4321, 30_007):
        start_ns = block.start_ns + cut * block.period_ns
        later = pick_array(picker, block.samples[:, cut:], 100.0, start_ns=start_ns)
        wanted, found = (
            [pick for pick in picks if pick.time_ns > start_ns + picker.warm_up_s * NS]
            for picks in (whole, later)
        )
        assert len(wanted) > 10
        assert [pick.phase for pick in found] == [pick.phase for pick in wanted]
        assert np.abs([a.time_ns - b.time_ns for a, b in zip(found, wanted, strict=True)]).max() <= 0.02 * NS
