"""Blind total-variation deconvolution (after Roostaei, Gholami and SadidKhouy)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg, signal

from larzeh.errors import InputError, UsageError
from larzeh.signal.checks import Floats, as_record, require_range

SHORTEST_SAMPLES = 32
MAX_BLURS = 12
MAX_WORK = 2e8
"""Working samples times the square of the band's width, which is the cost of one solve."""
MAX_WORKING_SAMPLES = 20_000

# Amplitudes are shares of the record's peak.
_EPSILON = 0.3
_WEIGHTS = np.geomspace(1e-3, 1, 10).tolist()
_LOWEST_NOISE = 0.005
_RIDGE = 1e-4
_SETTLED = 4e-3
_MAX_ROUNDS = 40
_SAMPLES_PER_BLUR = 2
_LADDER = (1, 1.5, 2, 3, 5, 7)


class Trial(NamedTuple):
    """A point of an L-curve. `weight` is lambda; the record was scaled to a peak of 1."""

    blur_s: float
    weight: float
    misfit: float
    penalty: float


@dataclass(frozen=True)
class Deconvolution:
    """A sharpened record, with the blur and weight that were chosen and all that were tried."""

    samples: Floats
    """The sharpened record, at the times and in the units of the input, less its median."""
    rate_hz: float
    noise: float
    """The spread of the input where it is quiet."""
    chosen: Trial
    trials: list[Trial]


def deconvolve(
    samples: ArrayLike, rate_hz: float, blurs_s: Sequence[float] | None = None, *, weight: float | None = None
) -> Deconvolution:
    """Take a Gaussian blur out of a record, which leaves a few flat stretches between sharp edges.

    The blur's standard deviation is chosen among `blurs_s`, which by default follow from the record's
    spectrum. The weight of the penalty is taken at the corner of the L-curve, unless it is given.

    Examples:
        >>> from scipy.ndimage import gaussian_filter1d
        >>> from larzeh.signal.edges import find_onsets
        >>> samples = gaussian_filter1d(np.repeat([0.0, 1.0, 0.0], [100, 30, 270]), 4)
        >>> [round(onset.time_s) for onset in find_onsets(deconvolve(samples, 20, [0.1, 0.2, 0.3]))]
        [5]
    """
    record = as_record(samples, rate_hz, SHORTEST_SAMPLES)
    check_settings(blurs_s or (), weight)
    if not np.ptp(record):
        raise InputError("the record is flat, so there is nothing to sharpen")
    record = record - np.median(record)
    blurs_s = sorted(set(blurs_s or likely_blurs_s(record, rate_hz)))
    stride = _stride(len(record), rate_hz, blurs_s)
    coarse = signal.resample_poly(record, 1, stride, padtype="edge")
    peak = np.abs(coarse).max()
    coarse = coarse / peak
    noise = _noise(coarse, blurs_s[0] * rate_hz / stride)
    solutions = {}
    for blur_s in blurs_s:
        problem = _Problem(coarse, blur_s * rate_hz / stride)
        for each in _WEIGHTS if weight is None else [weight]:
            sharp, misfit, penalty = problem.solve(each)
            solutions[Trial(blur_s, each, misfit, penalty)] = sharp
    chosen = _corner(list(solutions), coarse, noise)
    sharp = np.interp(np.arange(len(record)) / stride, np.arange(len(coarse)), solutions[chosen])
    return Deconvolution(peak * sharp, rate_hz, peak * noise, chosen, list(solutions))


def check_settings(blurs_s: Sequence[float], weight: float | None) -> None:
    if len(blurs_s) > MAX_BLURS:
        raise UsageError(f"{len(blurs_s)} blurs are too many to search; give at most {MAX_BLURS}")
    for blur_s in blurs_s:
        require_range("the blur", blur_s, 1e-6, 1e4)
    if weight is not None:
        require_range("the weight", weight, 1e-6, 100)


def likely_blurs_s(record: Floats, rate_hz: float) -> list[float]:
    """Round numbers around the blur that would end the record's spectrum where it ends."""
    power = np.abs(fft.rfft(signal.detrend(record) * signal.windows.tukey(len(record), 0.1))) ** 2
    total = np.cumsum(np.maximum(power - 6 * np.median(power), 0))
    top_row = np.searchsorted(total, 0.99 * total[-1]) if total[-1] else len(power)
    # In samples. A blurred pulse has 99% of its power below about a quarter of a cycle for each blur.
    guess = min(max(0.25 * len(record) / max(top_row, 1), 1.25), len(record) / 20)
    ladder = (float(f"{step}e{exponent}") for exponent in range(-10, 10) for step in _LADDER)
    return [blur_s for blur_s in ladder if 0.4 * guess <= blur_s * rate_hz <= 2 * guess]


def _stride(length: int, rate_hz: float, blurs_s: list[float]) -> int:
    """By how much the record can be thinned, with nothing lost that the narrowest blur lets through."""
    narrowest, widest = blurs_s[0] * rate_hz, blurs_s[-1] * rate_hz
    if narrowest < 0.5 - 1e-9 or widest > length / 8:
        raise InputError(
            f"a blur of {blurs_s[0] if narrowest < 0.5 else blurs_s[-1]:g} s is out of range for this "
            f"record; give one from {0.5 / rate_hz:g} to {length / 8 / rate_hz:g} s"
        )
    stride = max(1, math.floor(narrowest / _SAMPLES_PER_BLUR + 1e-9))
    most = stride * min(MAX_WORKING_SAMPLES, MAX_WORK / (8 * widest / stride) ** 2)
    if length + 8 * widest > most:
        raise InputError(
            f"{length / rate_hz:g} s are too large a stretch to deconvolve with blurs of {blurs_s[0]:g} to "
            f"{blurs_s[-1]:g} s; cut it to the phases of interest, or give wider and closer blurs"
        )
    return stride


def _noise(record: Floats, blur: float) -> float:
    pieces = np.array_split(record, max(4, int(len(record) / max(16 * blur, 16))))
    return max(float(np.quantile([piece.std() for piece in pieces], 0.1)), _LOWEST_NOISE)


def _corner(trials: list[Trial], record: Floats, noise: float) -> Trial:
    """The point that lies furthest towards the origin of the log-log plot, over all the L-curves.

    Noise inside the signal's band can be fitted as closely as one likes, which leaves an L-curve with no
    upright arm. So half of the noise's own misfit is added. A solution that drops the signal has no penalty
    and would always win, so it is left out; and the penalty has a floor too, or a record of few pulses would
    lose one to halve it.
    """
    floor = len(record) * noise**2 / 4
    most = max(4 * floor + float(record @ record) / 8, min(trial.misfit for trial in trials))
    fitting = [trial for trial in trials if trial.misfit <= most]
    return min(fitting, key=lambda trial: (trial.misfit + floor) * (trial.penalty + len(record) / 40))


class _Problem:
    """One record and one blur, in samples. The solution runs past both ends, so nothing is assumed there."""

    def __init__(self, record: Floats, blur: float) -> None:
        self._record, self._reach = record, math.ceil(4 * blur)
        kernel = np.exp(-0.5 * (np.arange(-self._reach, self._reach + 1) / blur) ** 2)
        self._kernel = kernel = kernel / kernel.sum()
        self._projected = np.convolve(record, kernel)
        # H'H in LAPACK's lower band form.
        self._band = np.zeros((len(kernel), len(self._projected)), order="F")
        for lag in range(len(kernel)):
            diagonal = np.convolve(np.ones(len(record)), kernel[: len(kernel) - lag] * kernel[lag:])
            self._band[lag, : len(diagonal)] = diagonal
        # The penalty is bounded, so without this too wide a blur is met by huge spikes that cancel.
        self._band[0] += _RIDGE

    def solve(self, weight: float) -> tuple[Floats, float, float]:
        """The solution, its misfit and its penalty, by iteratively reweighted least squares."""
        sharp, stiffness = np.zeros(len(self._projected)), np.full(len(self._projected) - 1, weight)
        for _ in range(_MAX_ROUNDS):
            band = self._band.copy(order="F")
            band[0, :-1] += stiffness
            band[0, 1:] += stiffness
            band[1, :-1] -= stiffness
            previous = sharp
            sharp = linalg.solveh_banded(band, self._projected, True, lower=True, check_finite=False)
            steps = np.abs(sharp[1:] - sharp[:-1])
            if np.linalg.norm(sharp - previous) <= _SETTLED * np.linalg.norm(sharp):
                break
            stiffness = weight * _EPSILON / (steps + _EPSILON) ** 2 / (steps + 1e-5)
        residual = np.convolve(sharp, self._kernel, "valid") - self._record
        penalty = np.sum(steps / (steps + _EPSILON))
        return sharp[self._reach : -self._reach], float(residual @ residual / 2), float(penalty)
