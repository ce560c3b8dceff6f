import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from larzeh.archive.outputs.plot import CLOSE_UP_SAMPLES, draw_picks
from larzeh.picks import Pick, Sensor
from larzeh.times import NS
from larzeh.waveforms.blocks import Block


def test_the_waveforms_are_drawn_through_a_causal_high_pass_with_no_seams():
    sensor, samples = Sensor("XX", "A", "", "HH"), np.random.default_rng(0).normal(size=(3, 30_000)).cumsum(1)
    pick = Pick(sensor, "P", 135 * NS, 135 * NS, "test")
    figure = draw_picks(Figure(), [Block(sensor, 0, 100, samples)], [pick], [], "test")
    (drawn,) = (axes.lines[0].get_ydata() for axes in figure.axes if axes.get_ylabel() == "Z")
    expected = signal.sosfilt(signal.butter(2, 1, "highpass", fs=100, output="sos"), samples[0])
    assert np.abs(drawn - expected[12_000 : 12_000 + CLOSE_UP_SAMPLES]).max() < 1e-5
