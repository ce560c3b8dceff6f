"""Causal filters that turn counts into ground displacement, velocity or acceleration."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.signal.compiled import compiled
from larzeh.waveforms.instruments import DERIVATIVES, Gain, Quantity, Response

Samples = NDArray[np.float64]
Section = tuple[float, float, float, float, float]
"""b0, b1, b2, a1 and a2 of a second-order recursive filter."""

BUTTERWORTH = math.sqrt(0.5)
"""The damping of a two-pole filter with a flat passband."""
UNCHANGED: Section = (1.0, 0.0, 0.0, 0.0, 0.0)
WIDEST_HZ = 0.075
"""The low corner of early warning's usual band. A sensor that is flat down to it is left as it is."""
# Natural frequency and damping of the two instruments on which magnitudes are defined.
WOOD_ANDERSON = 1.25, 0.7
LONG_PERIOD = 1 / 6, 0.55
CLIPPING_COUNTS = (0.8 * 2**23, 1.3 * 2**23)
"""Between these a 24-bit recorder, or the sensor matched to it, is at its limit. Above, it has more bits."""

# Undoing a seismometer's response further below its corner than this would give only its own noise.
_MAX_EXTENSION = 15.0
_SHORT_PERIOD_HZ = 1.0


class Calibration(NamedTuple):
    """Counts times `scale`, filtered by `correction`, are ground motion in SI from `lowest_hz` up."""

    quantity: Quantity
    scale: float
    correction: Section = UNCHANGED
    lowest_hz: float = 0.0


def calibration(gain: Gain, channel: str, rate_hz: float) -> Calibration:
    """Takes out a seismometer's fall at long periods, where its response is known."""
    plain = Calibration(gain.quantity, 1 / gain.counts_per_unit)
    if gain.quantity != "velocity":
        return plain
    if gain.response is None:
        # SEED's band codes for a corner at 10 s or less.
        short_period = len(channel) == 3 and channel[0].upper() in "GDES"
        return plain._replace(lowest_hz=_SHORT_PERIOD_HZ) if short_period else plain
    level, correction, lowest_hz = _extension(gain.response, rate_hz)
    return Calibration("velocity", plain.scale / level, correction, lowest_hz)


@lru_cache(maxsize=1024)
def _extension(response: Response, rate_hz: float) -> tuple[float, Section, float]:
    """The response's level above its corner, the filter that moves the corner down, and the new corner."""
    poles = sorted((pole for pole in response.poles if pole), key=abs)[:2]
    if len(poles) == 2:
        product, total = poles[0] * poles[1], -(poles[0] + poles[1])
        corner_hz = math.sqrt(abs(product)) / (2 * math.pi)
        below, above = np.abs(response.at([corner_hz / 4, 4 * corner_hz]))
        is_pendulum = below < 0.2 * above and total.real > 0 and abs(total.imag) < 0.01 * total.real
        if is_pendulum and WIDEST_HZ / 2 < corner_hz < rate_hz / 4:
            s = 2j * math.pi * 4 * corner_hz
            level = float(above * abs((s * s + total * s + product) / (s * s)))
            lowest_hz = corner_hz / _MAX_EXTENSION
            numerator = 1.0, total.real, abs(product)
            return level, _bilinear(numerator, _resonance(lowest_hz, BUTTERWORTH), rate_hz), lowest_hz
    return 1.0, UNCHANGED, 0.0


def pendulum(
    quantity: Quantity, wanted: Quantity, corner_hz: float, damping: float, rate_hz: float
) -> Section:
    """Gives `wanted` above the corner, as a damped pendulum shows it. It integrates up to twice."""
    numerator = [0.0, 0.0, 0.0]
    numerator[DERIVATIVES[quantity] - DERIVATIVES[wanted]] = 1.0
    return _bilinear(numerator, _resonance(corner_hz, damping), rate_hz)


@lru_cache(maxsize=4096)
def band(
    quantity: Quantity, wanted: Quantity, rate_hz: float, highpass_hz: float, lowpass_hz: float | None = None
) -> tuple[Section, ...]:
    """Gives `wanted`, with a two-pole high-pass for each integration, and a two-pole low-pass."""
    integrations = DERIVATIVES[quantity] - DERIVATIVES[wanted]
    highpass = _resonance(_warped(highpass_hz, rate_hz), BUTTERWORTH)
    sections = [_bilinear((0, 1, 0), highpass, rate_hz)] * integrations
    if integrations <= 0:
        sections = [_bilinear((1, 0, 0), highpass, rate_hz), *[derivative(rate_hz)] * -integrations]
    if lowpass_hz:
        lowpass = _resonance(_warped(lowpass_hz, rate_hz), BUTTERWORTH)
        sections.append(_bilinear((0, 0, lowpass[2]), lowpass, rate_hz))
    return tuple(sections)


def derivative(rate_hz: float) -> Section:
    return rate_hz, -rate_hz, 0.0, 0.0, 0.0


def filtered(samples: Samples, sections: Sequence[Section]) -> Samples:
    """The samples through each section in turn, from rest."""
    return _cascade(np.array(samples, dtype=float), _as_array(tuple(sections)))


@lru_cache(maxsize=1024)
def _as_array(sections: tuple[Section, ...]) -> Samples:
    return np.array(sections, dtype=float).reshape(-1, 5)


@compiled
def _cascade(samples: Samples, sections: Samples) -> Samples:
    for k in range(len(sections)):
        b0, b1, b2, a1, a2 = sections[k]
        first = second = 0.0
        for i in range(len(samples)):
            value = samples[i]
            samples[i] = b0 * value + first
            first, second = b1 * value - a1 * samples[i] + second, b2 * value - a2 * samples[i]
    return samples


def rounded(value: float) -> float:
    """Four digits, which keep a message short."""
    return float(f"{value:.4g}")


def _resonance(corner_hz: float, damping: float) -> tuple[float, float, float]:
    radians = 2 * math.pi * corner_hz
    return 1.0, 2 * damping * radians, radians**2


def _warped(corner_hz: float, rate_hz: float) -> float:
    """The analogue corner that the bilinear transform puts at `corner_hz`."""
    return rate_hz / math.pi * math.tan(math.pi * corner_hz / rate_hz)


def _bilinear(numerator: Sequence[float], denominator: Sequence[float], rate_hz: float) -> Section:
    """The digital form of an analogue section, given by its terms in s², s and 1."""
    k = 2 * rate_hz
    b, a = (
        (p * k * k + q * k + r, 2 * (r - p * k * k), p * k * k - q * k + r)
        for p, q, r in (numerator, denominator)
    )
    return b[0] / a[0], b[1] / a[0], b[2] / a[0], a[1] / a[0], a[2] / a[0]
