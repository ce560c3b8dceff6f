"""Hard negatives: the moments in continuous noise that look most like an onset."""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from larzeh.datasets.augment import Samples
from larzeh.datasets.records import RATE_HZ

_BANDS_HZ = ((2, 6), (6, 16), (16, 40))
_AFTER, _BEFORE = int(1.5 * RATE_HZ), int(6 * RATE_HZ)
_SAMPLES_PER_BURST = int(40 * RATE_HZ)


def burst_onsets(noise: Samples) -> NDArray[np.intp]:
    """The samples at which some band's energy jumps most, about one for each 40 s."""
    count = noise.shape[1]
    if count <= _BEFORE + _AFTER:
        return np.empty(0, np.intp)
    onsets, jump = np.arange(_BEFORE, count - _AFTER), np.zeros(count - _AFTER - _BEFORE)
    for band_hz in _BANDS_HZ:
        passed = signal.sosfilt(signal.butter(2, band_hz, "bandpass", fs=RATE_HZ, output="sos"), noise)
        energy = np.cumsum((passed**2).sum(axis=0))
        after, before = energy[onsets + _AFTER] - energy[onsets], energy[onsets] - energy[onsets - _BEFORE]
        jump = np.maximum(jump, after / (before + 1e-30))
    peaks, _ = signal.find_peaks(jump, distance=_BEFORE)
    return onsets[peaks[np.argsort(-jump[peaks])][: count // _SAMPLES_PER_BURST]]
