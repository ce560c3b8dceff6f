"""Picks as the curves that a network learns: event, P and S."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.datasets.records import RATE_HZ

P_WIDTH_S = 0.1
S_WIDTH_S = 0.15
CODA_FACTOR = 1.4
EVENT, P, S = range(3)


class Arrivals(NamedTuple):
    """One earthquake's onsets, in samples from the start of a window. NaN is not picked."""

    p: float
    s: float

    @property
    def first(self) -> float:
        return self.s if math.isnan(self.p) else self.p

    @property
    def last(self) -> float:
        return self.p if math.isnan(self.s) else self.s

    def moved(self, shift: float, stretch: float = 1.0) -> "Arrivals":
        return Arrivals((self.p + shift) * stretch, (self.s + shift) * stretch)


def label_curves(events: Sequence[Arrivals], length: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Curves of shape (3, length), and a mask that is 0 wherever a missing pick leaves them unknown."""
    curves, mask = np.zeros((3, length), np.float32), np.ones((3, length), np.float32)
    for p, s in events:
        _add_bump(curves[P], p, P_WIDTH_S * RATE_HZ)
        _add_bump(curves[S], s, S_WIDTH_S * RATE_HZ)
        if math.isnan(p):
            mask[P, : _index(s, length)] = mask[EVENT] = 0
            mask[S] *= not math.isnan(s)
        elif math.isnan(s):
            curves[EVENT, _index(p, length) : _index(p + RATE_HZ, length)] = 1
            mask[S, _index(p, length) :] = mask[EVENT, _index(p + RATE_HZ, length) :] = 0
        else:
            curves[EVENT, _index(p, length) : _index(s + CODA_FACTOR * (s - p), length)] = 1
    return curves, mask


def _index(sample: float, length: int) -> int:
    return length if math.isnan(sample) else min(max(round(sample), 0), length)


def _add_bump(curve: NDArray[np.float32], centre: float, width: float) -> None:
    start, stop = _index(centre - 4 * width, len(curve)), _index(centre + 4 * width + 1, len(curve))
    bump = np.exp(-0.5 * ((np.arange(start, stop) - centre) / width) ** 2)
    curve[start:stop] = np.maximum(curve[start:stop], bump)
