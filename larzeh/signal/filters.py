"""Causal recursive filters. SciPy has them too, but importing `scipy.signal` takes a second."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from larzeh.signal.checks import Floats
from larzeh.signal.compiled import compiled

Section = tuple[float, float, float, float, float]
"""b0, b1, b2, a1 and a2 of a second-order recursive filter."""


def filtered(samples: Floats, sections: Sequence[Section]) -> Floats:
    """The samples through each section in turn, from rest."""
    return _cascade(np.array(samples, dtype=float), _as_array(tuple(sections)))


@lru_cache(maxsize=1024)
def _as_array(sections: tuple[Section, ...]) -> Floats:
    return np.array(sections, dtype=float).reshape(-1, 5)


@compiled
def _cascade(samples: Floats, sections: Floats) -> Floats:
    for k in range(len(sections)):
        b0, b1, b2, a1, a2 = sections[k]
        first = second = 0.0
        for i in range(len(samples)):
            value = samples[i]
            samples[i] = b0 * value + first
            first, second = b1 * value - a1 * samples[i] + second, b2 * value - a2 * samples[i]
    return samples


@lru_cache(maxsize=256)
def butterworth(low_hz: float, high_hz: float, order: int, rate_hz: float) -> tuple[Section, ...]:
    """A band-pass of an even order. A corner at 0 or at Nyquist is left out."""
    low, high = (2 * math.pi * warped(corner_hz, rate_hz) for corner_hz in (low_hz, high_hz))
    sections = []
    # The poles of a low-pass with its corner at 1, less their conjugates.
    for prototype in 1j ** (1 + np.arange(1, order, 2) / order):
        lower = low / prototype
        if high_hz < rate_hz / 2:
            middle = prototype * (high - low) / 2
            upper = middle * (1 + np.sqrt(1 - low * high / middle**2))
            lower = low * high / upper
            sections.append(bilinear((0, 0, (high - low) ** 2), _conjugates(upper), rate_hz))
        if low:
            sections.append(bilinear((1, 0, 0), _conjugates(lower), rate_hz))
    return tuple(sections)


def _conjugates(pole: complex) -> tuple[float, float, float]:
    return 1.0, -2 * pole.real, abs(pole) ** 2


def warped(corner_hz: float, rate_hz: float) -> float:
    """The analogue corner that the bilinear transform puts at `corner_hz`."""
    return rate_hz / math.pi * math.tan(math.pi * corner_hz / rate_hz)


def bilinear(numerator: Sequence[float], denominator: Sequence[float], rate_hz: float) -> Section:
    """The digital form of an analogue section, given by its terms in s², s and 1."""
    k, is_first_order = 2 * rate_hz, not (numerator[0] or denominator[0])
    b, a = (
        (q * k + r, r - q * k, 0.0)
        if is_first_order
        else (p * k * k + q * k + r, 2 * (r - p * k * k), p * k * k - q * k + r)
        for p, q, r in (numerator, denominator)
    )
    return b[0] / a[0], b[1] / a[0], b[2] / a[0], a[1] / a[0], a[2] / a[0]
