"""Causal Butterworth filters at the pickers' rate."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter

from larzeh.pickers.classical.settings import RATE_HZ


@cache
def band_sections(low_hz: float, high_hz: float, poles: int) -> NDArray[np.float64]:
    """Second-order sections. A corner at 0 or at Nyquist is left out."""
    if high_hz >= RATE_HZ / 2:
        return butter(poles, low_hz, "highpass", output="sos", fs=RATE_HZ) if low_hz else np.zeros((0, 6))
    if not low_hz:
        return butter(poles, high_hz, "lowpass", output="sos", fs=RATE_HZ)
    return butter(poles, (low_hz, high_hz), "bandpass", output="sos", fs=RATE_HZ)
