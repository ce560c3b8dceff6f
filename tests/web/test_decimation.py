import numpy as np

from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.web.live.decimation import channel_traces


def test_an_aftershock_stands_out_of_surface_waves_ten_times_its_size():
    seconds = np.arange(3000) / 100
    samples = 10 * np.sin(2 * np.pi * seconds / 20) + np.sin(2 * np.pi * 8 * seconds) * (seconds >= 15)
    samples[500:600] = np.nan
    (trace,) = channel_traces([Packet("XX", "A", "", "HHZ", 0, 100.0, samples)], 0, 30 * NS, None, 1.0)
    values = np.abs(np.array(trace["values"], float))
    at_s = np.arange(len(values)) * trace["step_ms"] / 1000
    assert np.isnan(values[(at_s > 5.1) & (at_s < 5.9)]).all()
    assert values[(at_s > 7) & (at_s < 14)].max() < 0.15 * values[(at_s > 16) & (at_s < 29)].max()
