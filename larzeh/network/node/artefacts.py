"""Tells a wave in the ground from a signal that an instrument makes.

A calibration or a fault is simple: one oscillator whose frequency and amplitude change slowly, or a few
jumps with quiet between them. An earthquake's waves are scattered, so such a model leaves most unexplained.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from larzeh.seismology.conversion import Samples
from larzeh.signal.compiled import compiled

Verdict = Literal["ground", "undecided", "oscillation", "pulse", "step"]
ARTEFACTS = ("oscillation", "pulse", "step")

# The share of a wave's RMS that one oscillator leaves unexplained. Real P waves leave 0.4 to 1.
_GROUND_MISFIT = 0.3
_OSCILLATION_MISFIT = 0.12
_PURE_MISFIT = 0.03
# How sharply a trace bends after its sharpest bend, as a share of that. Real P waves give 0.1 to 1.
_GROUND_BEND = 0.08
_STEP_BEND = 0.03
_AFTER_BEND_S = 0.5
# Noise alone bends a trace by up to twice its innovation.
_QUIET_BEND = 5.0
_CLEAR_SNR = 4.0
_UNEXPLAINED_SNR = 1.5
_OSCILLATION_CYCLES = 2.5
# The oscillator is fitted to blocks of a few cycles, in which a sweep changes little.
_BLOCK_CYCLES = 4.0
_MIN_BLOCK_SAMPLES = 24
_MAX_BLOCKS = 3
_MIN_SAMPLES = 12


class Noise(NamedTuple):
    """The counts before a wave: how well each sample follows the last, and the RMS of what is new in it."""

    correlation: float
    innovation: float

    @classmethod
    def from_variances(cls, of_counts: float, of_differences: float) -> "Noise":
        correlation = min(max(1 - of_differences / (2 * of_counts), 0.0), 1.0) if of_counts > 0 else 0.0
        return cls(correlation, math.sqrt((1 - correlation) ** 2 * of_counts + correlation * of_differences))

    @classmethod
    def of(cls, counts: Samples) -> "Noise":
        return cls.from_variances(*_variances(np.ascontiguousarray(counts, float)))


def judge(counts: Samples, rate_hz: float, noise: Noise) -> Verdict:
    """Says what made a wave, given in counts less their level before it.

    It is `undecided` while the wave is too short or too weak to tell.
    """
    if len(counts) < _MIN_SAMPLES:
        return "undecided"
    counts = np.ascontiguousarray(counts, float)
    fit = _fit_oscillator(_above_noise(counts, float(noise.correlation), float(noise.innovation)))
    clear = fit is not None and fit.rms > _CLEAR_SNR * noise.innovation
    if fit and clear and fit.misfit < _OSCILLATION_MISFIT and fit.cycles >= _OSCILLATION_CYCLES:
        return "oscillation"
    sharpest, after = _bends(counts, rate_hz)
    if after < min(_STEP_BEND * sharpest, _QUIET_BEND * noise.innovation):
        return "step"
    if fit and clear and fit.misfit < _PURE_MISFIT:
        return "pulse"
    scattered = fit and fit.misfit > _GROUND_MISFIT and after > _GROUND_BEND * sharpest
    unexplained = fit and fit.misfit * fit.rms > _UNEXPLAINED_SNR * noise.innovation
    return "ground" if scattered and unexplained else "undecided"


def is_pure_tone(counts: Samples) -> bool:
    """Whether a trace with no onset is one oscillation and next to nothing else."""
    fit = _fit_oscillator(np.diff(np.asarray(counts, float)))
    return bool(fit and fit.misfit < _PURE_MISFIT and fit.cycles >= _OSCILLATION_CYCLES)


@compiled
def _variances(counts: Samples) -> tuple[float, float]:
    """Of the counts, and of their differences."""
    count = len(counts)
    mean, slope = counts.sum() / count, (counts[-1] - counts[0]) / (count - 1)
    squares = differences = 0.0
    for i in range(count):
        squares += (counts[i] - mean) ** 2
        differences += (counts[i] - counts[i - 1] - slope) ** 2 if i else 0.0
    return squares / count, differences / (count - 1)


@compiled
def _above_noise(counts: Samples, correlation: float, innovation: float) -> Samples:
    """What is new in each count, from just after the first loud one to just before the last.

    That leaves out a signal's edges.
    """
    white, least = np.empty(len(counts) - 1), _CLEAR_SNR * innovation
    for i in range(len(white)):
        white[i] = counts[i + 1] - correlation * counts[i]
        least = max(least, 0.05 * abs(white[i]))
    first, last = len(white), 0
    for i in range(len(white)):
        if abs(white[i]) > least:
            first, last = min(first, i), i
    return white[first + 2 : max(last - 1, 0)]


def _bends(counts: Samples, rate_hz: float) -> tuple[float, float]:
    """The largest second difference, and the median of those just after it."""
    bends, sharpest, resolution = _second_differences(counts)
    after = sorted(bends[sharpest + 3 : sharpest + 3 + max(round(_AFTER_BEND_S * rate_hz), 15)].tolist())
    return float(bends[sharpest]), max(after[len(after) // 2], resolution)


@compiled
def _second_differences(counts: Samples) -> tuple[Samples, int, float]:
    """Their sizes, where the largest is that has some after it, and the least that the recorder can show."""
    bends, sharpest, changes, finest = np.empty(len(counts) - 2), 0, 0, math.inf
    for i in range(len(counts) - 1):
        slope = counts[i + 1] - counts[i]
        if slope:
            changes, finest = changes + 1, min(finest, abs(slope))
        if i < len(bends):
            bends[i] = abs(counts[i + 2] - counts[i + 1] - slope)
            sharpest = i if i < len(bends) - 8 and bends[i] > bends[sharpest] else sharpest
    # A coarse recorder holds one value for many samples, and shows no bend under its resolution.
    return bends, sharpest, finest if 0 < 4 * changes < 3 * (len(counts) - 1) else 0.0


class _Fit(NamedTuple):
    rms: float
    misfit: float
    cycles: float


def _fit_oscillator(wave: Samples) -> _Fit | None:
    """The middle one of the fits to a few blocks of the wave, with the cycles in the whole wave."""
    if len(wave) < _MIN_SAMPLES:
        return None
    cycles = _cycles(np.fft.rfft(wave - wave[0]))
    if not cycles > 0:
        return None
    length = min(max(round(len(wave) * _BLOCK_CYCLES / max(cycles, 1)), _MIN_BLOCK_SAMPLES), len(wave))
    count = min(math.ceil(len(wave) / length), _MAX_BLOCKS)
    starts = (block * (len(wave) - length) // max(count - 1, 1) for block in range(count))
    fits = sorted(_unexplained(wave[start : start + length]) for start in starts)
    if not all(rms > 0 for _, rms in fits):
        return None
    misfit, rms = fits[count // 2]
    return _Fit(rms, misfit, cycles)


@compiled
def _cycles(spectrum: Any) -> float:
    """The middle of a spectrum's highest peaks, but for its mean. NaN if it has none."""
    highest = weights = total = 0.0
    for i in range(1, len(spectrum)):
        highest = max(highest, spectrum[i].real ** 2 + spectrum[i].imag ** 2)
    for i in range(1, len(spectrum)):
        weight = ((spectrum[i].real ** 2 + spectrum[i].imag ** 2) / highest) ** 2
        weights, total = weights + weight, total + weight * i
    return total / weights


@compiled
def _unexplained(block: Samples) -> tuple[float, float]:
    """The share of a block's RMS that x'' + b x' + (c0 + c1 t + c2 t²) x = d0 + d1 t leaves, and that RMS.

    The right side lets it ring about a level that is settling. Integrated twice, the equation is linear in
    its constants and does not amplify the noise.
    """
    length = len(block)
    # The terms are 1 to t³, x integrated once, and x times each power twice. The last row is x itself.
    rows, mean = np.empty((9, length)), block.sum() / length
    for i in range(length):
        t, x = i * (2 / length) - 1, block[i] - mean
        rows[0, i], rows[1, i], rows[2, i], rows[3, i] = 1, t, t * t, t * t * t
        rows[4, i], rows[5, i], rows[6, i], rows[7, i], rows[8, i] = x, x, x * t, x * t * t, x
    for row in (4, 5, 5, 6, 6, 7, 7):
        _integrate(rows[row])
    rms = math.sqrt(_dot(rows[8], rows[8]) / length)
    # Modified Gram-Schmidt, which leaves in the last row what the others cannot explain.
    for term in range(8):
        squares = _dot(rows[term], rows[term])
        for later in range(term + 1, 9):
            share = _dot(rows[term], rows[later]) / squares if squares else 0.0
            for i in range(length):
                rows[later, i] -= share * rows[term, i]
    return math.sqrt(_dot(rows[8], rows[8]) / (length - 8)) / rms, rms


@compiled
def _dot(one: Samples, other: Samples) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@compiled
def _integrate(row: Samples) -> None:
    total = mean = 0.0
    for i in range(len(row)):
        total += row[i]
        row[i] = total - row[i] / 2
        mean += row[i] / len(row)
    for i in range(len(row)):
        row[i] -= mean
