"""Continuous noise to draw training windows from, and the moments in it that look most like an onset."""

from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import signal

from larzeh.datasets.holding import normalised
from larzeh.datasets.records import RATE_HZ, Samples

_BANDS_HZ = ((2, 6), (6, 16), (16, 40))
_AFTER, _BEFORE = int(1.5 * RATE_HZ), int(6 * RATE_HZ)
_SAMPLES_PER_BURST = int(40 * RATE_HZ)


class NoisePool:
    """Every second is as likely as any other, but `burst_share` of the windows are placed on a burst."""

    def __init__(self, stretches: Sequence[Samples], burst_share: float = 0.0) -> None:
        self._stretches, self._burst_share = [normalised(each) for each in stretches], burst_share
        self._cumulative = list(accumulate(each.shape[1] for each in stretches))
        searched = self._stretches if burst_share else []
        self._bursts = [(each, int(onset)) for each in searched for onset in burst_onsets(each)]

    def __len__(self) -> int:
        return len(self._stretches)

    def draw(self, rng: Generator, count: int) -> tuple[Samples, int]:
        """A stretch, and where in it a window of `count` samples starts."""
        if self._bursts and rng.random() < self._burst_share:
            stretch, onset = self._bursts[int(rng.random() * len(self._bursts))]
            return stretch, max(
                min(onset - int((0.1 + 0.75 * rng.random()) * count), stretch.shape[1] - count), 0
            )
        stretch = self._stretches[bisect(self._cumulative, rng.random() * self._cumulative[-1])]
        return stretch, int(rng.random() * (max(stretch.shape[1] - count, 0) + 1))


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
