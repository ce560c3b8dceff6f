import numpy as np
import pytest

from larzeh.network.node.running_peaks import RunningPeaks
from larzeh.seismology.clipping import first_clipped
from larzeh.seismology.conversion import Conversion

AFTER_S = np.arange(1200) / 100 - 8
WAVE = (AFTER_S > 0) * np.exp(-np.abs(AFTER_S)) * np.sin(2 * np.pi * 3.1 * AFTER_S)
NOISE = np.random.default_rng(0).normal(0, 3, len(WAVE))


@pytest.mark.parametrize(
    ("counts", "clipped"),
    [
        (1e5 * WAVE + NOISE, False),
        (np.clip(1e5 * WAVE + NOISE, -32_768, 32_767), True),
        (np.clip(1e4 * WAVE + NOISE, -2_048, 2_047), True),
        (8e6 * WAVE + NOISE, True),
        (np.convolve(np.clip(1e8 * WAVE, -(2**23), 2**23), [-0.3, 1.6, -0.3], "same") + NOISE, True),
        (8e7 * WAVE + NOISE, False),
        (7e6 + 1e4 * WAVE + NOISE, False),
    ],
    ids=["sound", "16 bits", "12 bits", "24 bits", "24 bits, ringing", "32 bits", "a large offset"],
)
def test_a_window_and_the_running_peaks_agree_on_what_has_clipped(counts, clipped):
    counts = counts.round()
    assert (first_clipped(counts, 800) is not None) == clipped
    peaks = RunningPeaks()
    peaks.configure(0, Conversion("velocity", 1e-9), 100)
    peaks.add(0, counts, 0)
    seconds = peaks.advance()[0]
    assert seconds and any(each.clipped for each in seconds) == clipped
