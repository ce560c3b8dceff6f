"""Causal filters that turn counts into ground displacement, velocity or acceleration."""

import math
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.signal.filters import Section, bilinear, filtered, warped
from larzeh.waveforms.instruments import DERIVATIVES, Gain, Quantity, Response

Samples = NDArray[np.float64]

BUTTERWORTH = math.sqrt(0.5)
"""The damping of a two-pole filter with a flat passband."""
UNCHANGED: Section = (1.0, 0.0, 0.0, 0.0, 0.0)
WIDEST_HZ = 0.075
"""The low corner of early warning's usual band. A sensor that is flat down to it is left as it is."""
# Natural frequency and damping of the two instruments on which magnitudes are defined.
WOOD_ANDERSON = 1.25, 0.7
LONG_PERIOD = 1 / 6, 0.55
QUIETEST_M_S2: dict[Quantity, float] = {"displacement": 2e-9, "velocity": 2e-9, "acceleration": 2e-7}
"""A second's peak acceleration is never under this, at the quietest site or on the best accelerometer."""

# Undoing a response where it has fallen further than this would give only the sensor's own noise.
_MAX_AMPLIFICATION = 225.0
_MIN_DAMPING = 0.02
_SHORT_PERIOD_HZ = 1.0
_QUIETEST_COUNTS = 0.3


class Conversion(NamedTuple):
    """Counts times `scale`, filtered by `correction`, are ground motion in SI from `lowest_hz` up."""

    quantity: Quantity
    """Velocity or acceleration."""
    scale: float
    correction: tuple[Section, ...] = ()
    lowest_hz: float = 0.0

    def ground(self, counts: Samples) -> Samples:
        """Convert counts from which the offset has been taken."""
        return filtered(counts * self.scale, self.correction)


def calibration(gain: Gain, channel: str, rate_hz: float) -> Conversion:
    """Takes out the response, where it is known."""
    found = _inverse(gain.response or Response((), ()), gain.quantity, rate_hz)
    if gain.response is None and gain.quantity == "velocity" and is_short_period(channel):
        found = found._replace(lowest_hz=_SHORT_PERIOD_HZ)
    return found._replace(scale=found.scale / gain.counts_per_unit)


def is_short_period(channel: str) -> bool:
    """Whether a channel's code has one of SEED's bands for a corner at 10 s or less."""
    return len(channel) == 3 and channel[0].upper() in "GDES"


def are_counts(samples: Samples, gain: Gain, rate_hz: float) -> bool:
    """False for fractions that are quieter than a digitiser or the ground can be: they were converted."""
    second = round(rate_hz)
    first = np.ma.filled(samples[: 3600 * second], 0)
    if first.dtype.kind != "f" or len(first) < second or not (first % 1 > 0).any():
        return True
    seconds = np.nan_to_num(first[: len(first) // second * second]).reshape(-1, second)
    ranges = np.ptp(seconds, axis=1)
    # A simulated record may have no noise at all.
    is_noisy = np.quantile(ranges, 0.1) > 1e-7 * ranges.max()
    quiet = seconds[ranges.argsort()[len(ranges) // 10 if is_noisy else -1]]
    order = 2 - DERIVATIVES[gain.quantity]
    ground_m_s2 = np.abs(np.diff(quiet, order)).max() * rate_hz**order / gain.counts_per_unit
    # A gain that is a power of ten may be a unit's.
    is_unit = gain.counts_per_unit < 1 or round(math.log10(gain.counts_per_unit), 6) % 1 == 0
    return ground_m_s2 >= QUIETEST_M_S2[gain.quantity] and (is_unit or np.ptp(quiet) > _QUIETEST_COUNTS)


@lru_cache(maxsize=1024)
def _inverse(response: Response, stated: Quantity, rate_hz: float) -> Conversion:
    """The filter whose zeros are the response's poles, and whose poles are its zeros.

    Roots far below the band count as at the origin, and those above it as constant. The response's zeros at
    the origin would integrate without limit, so they become a high-pass.
    """
    hz = np.geomspace(1e-3, rate_hz / 2, 400)
    radians = 2 * np.pi * hz
    level = np.abs(response.at(hz)) * radians ** DERIVATIVES[stated]
    slope = np.gradient(np.log(level), np.log(hz))
    # Whatever unit the metadata uses, the sensor records the quantity to which it is flat most widely.
    flat = {each: np.abs(slope - DERIVATIVES[each]) < 0.3 for each in DERIVATIVES if each != "displacement"}
    quantity = max(flat, key=lambda each: flat[each].sum())
    level /= radians ** DERIVATIVES[quantity]

    low, high = np.pi * WIDEST_HZ, 2 * np.pi * rate_hz / 4
    zeros, poles = (
        [complex(-max(abs(r.real), _MIN_DAMPING * abs(r)), r.imag) for r in roots if low < abs(r) < high]
        for roots in (response.poles, response.zeros)
    )
    at_origin = [sum(abs(root) <= low for root in roots) for roots in (response.zeros, response.poles)]
    order = at_origin[0] - at_origin[1] + DERIVATIVES[stated] - DERIVATIVES[quantity]
    # A causal filter needs as many poles as zeros. One here keeps a derivative true at high frequencies.
    poles += [complex(-8 / 3 * rate_hz)] * (len(zeros) - len(poles) - order)
    middle = int(np.searchsorted(hz, min(2, rate_hz / 10)))
    size = level[middle] * Response(tuple(zeros), tuple(poles)).size(hz[middle]) / radians[middle] ** order
    passband = np.median(level[flat[quantity]]) if flat[quantity].any() else level[middle]
    lowest_hz = float(hz[np.argmax(level > passband / _MAX_AMPLIFICATION)]) if order > 0 else 0.0
    zeros += [0j] * -order
    poles += [2j * np.pi * lowest_hz * 1j ** ((2 * k + 1) / order) for k in range(order)]
    pairs = zip_longest(_factors(zeros), _factors(poles), fillvalue=(0.0, 0.0, 1.0))
    sections = tuple(bilinear(above, below, rate_hz) for above, below in pairs)
    return Conversion(quantity, float(1 / size), sections, lowest_hz)


def _factors(roots: list[complex]) -> list[tuple[float, float, float]]:
    """The terms in s², s and 1 of the real polynomials that have these roots, two to each."""
    # Sorted so, each complex root meets its conjugate, even where the metadata has mistyped that one's sign.
    roots = sorted(roots, key=lambda root: (abs(root.imag) <= 1e-6 * abs(root), root.real))
    pairs = [(1.0, -(a + b).real, abs(a * b)) for a, b in zip(roots[::2], roots[1::2], strict=False)]
    return pairs + [(0.0, 1.0, abs(last)) for last in roots[len(roots) // 2 * 2 :]]


def pendulum(
    quantity: Quantity, wanted: Quantity, corner_hz: float, damping: float, rate_hz: float
) -> Section:
    """Gives `wanted` above the corner, as a damped pendulum shows it. It integrates up to twice."""
    numerator, integrations = [0.0, 0.0, 0.0], DERIVATIVES[quantity] - DERIVATIVES[wanted]
    numerator[integrations] = 1.0
    section = bilinear(numerator, _resonance(corner_hz, damping), rate_hz)
    if wanted != "displacement":
        return section
    # The trapezoid rule loses a fifth at a quarter of the rate. Al-Alaoui's weights lose under 2%.
    (p, q), (r, s) = ((1.75, 0.25) if k < integrations else (1, -1) for k in range(2))
    return section[0] * p * r, section[0] * (p * s + q * r), section[0] * q * s, *section[3:]


@lru_cache(maxsize=4096)
def band(
    quantity: Quantity, wanted: Quantity, rate_hz: float, highpass_hz: float, lowpass_hz: float | None = None
) -> tuple[Section, ...]:
    """Gives `wanted`, with a two-pole high-pass for each integration, and a two-pole low-pass."""
    integrations = DERIVATIVES[quantity] - DERIVATIVES[wanted]
    highpass = _resonance(warped(highpass_hz, rate_hz), BUTTERWORTH)
    sections = [bilinear((0, 1, 0), highpass, rate_hz)] * integrations
    if integrations <= 0:
        sections = [bilinear((1, 0, 0), highpass, rate_hz), *[derivative(rate_hz)] * -integrations]
    if lowpass_hz:
        lowpass = _resonance(warped(lowpass_hz, rate_hz), BUTTERWORTH)
        sections.append(bilinear((0, 0, lowpass[2]), lowpass, rate_hz))
    return tuple(sections)


def derivative(rate_hz: float) -> Section:
    return rate_hz, -rate_hz, 0.0, 0.0, 0.0


def rounded(value: float) -> float:
    """Four digits, which keep a message short."""
    return float(f"{value:.4g}")


def _resonance(corner_hz: float, damping: float) -> tuple[float, float, float]:
    radians = 2 * math.pi * corner_hz
    return 1.0, 2 * damping * radians, radians**2
