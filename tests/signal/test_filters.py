import numpy as np
import pytest
from scipy import signal

from larzeh.signal.filters import butterworth, filtered


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(
    ("low_hz", "high_hz", "kind", "corners_hz"),
    [
        (3.8, 20, "bandpass", (3.8, 20)),
        (0.05, 49, "bandpass", (0.05, 49)),
        (0.4, 50, "highpass", 0.4),
        (0, 0.1, "lowpass", 0.1),
    ],
)
def test_a_butterworth_filter_is_scipys(order, low_hz, high_hz, kind, corners_hz):
    samples = np.random.default_rng(0).normal(size=3000)
    expected = signal.sosfilt(signal.butter(order, corners_hz, kind, fs=100, output="sos"), samples)
    assert np.abs(filtered(samples, butterworth(low_hz, high_hz, order, 100)) - expected).max() < 1e-9


def test_with_neither_corner_there_is_no_filter():
    assert butterworth(0, 50, 4, 100) == ()
