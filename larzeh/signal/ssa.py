"""Gap filling by singular spectrum analysis (after Kondrashov and Ghil 2006)."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg
from scipy.interpolate import CubicSpline

from larzeh.signal.checks import Floats

_SAMPLES_PER_PERIOD = 8
_SIDE_SAMPLES = 1000
_LEADING_SHARES = (1e-9, 1e-6, 1e-3, 1.0)
"""An eigenvector leads if its eigenvalue is above such a share of the largest."""
_MAX_OVERSHOOT = 1.5
_GUESS_WEIGHT = 0.3
_MAX_ROUNDS = 4
_SETTLED = 0.02


def fill_by_ssa(
    before: Floats, after: Floats, count: int, window: int, guess: Floats | None = None
) -> Floats:
    """The `count` samples between two stretches, with lag vectors of at most `window` points.

    The fill leans towards `guess` wherever the two stretches say little.
    """
    period = _period(before, after)
    if period < 2 * _SAMPLES_PER_PERIOD:
        return _fill(before, after, count, window, guess)
    # A slow record is filled on a coarser grid, so that a small window spans several of its periods.
    steps = math.ceil((count + 1) / min(period / _SAMPLES_PER_PERIOD, max(len(before), len(after), 16) / 16))
    stride = (count + 1) / steps
    before, after = _every(stride, before[::-1])[::-1], _every(stride, after)
    if guess is not None:
        guess = np.interp(np.arange(1, steps) * stride - 1, np.arange(count), guess)
    coarse = np.concatenate([before[-8:], _fill(before, after, steps - 1, window, guess), after[:8]])
    times = (np.arange(len(coarse)) - len(before[-8:]) + 1) * stride - 1
    return CubicSpline(times, coarse)(np.arange(count))


def _period(before: Floats, after: Floats) -> float:
    """In samples. Taken from slopes and bends, it leans to the fastest part of the record."""
    slope, bend = (sum(np.square(np.diff(side, n)).sum() for side in (before, after)) for n in (1, 2))
    return 2 * math.pi * math.sqrt(slope / bend) if bend else math.inf


def _every(stride: float, samples: Floats) -> Floats:
    samples = samples[: math.ceil(_SIDE_SAMPLES * stride)]
    if len(samples) < 2:
        return samples
    return CubicSpline(np.arange(len(samples)), samples)(np.arange(0, len(samples) - 1 + 1e-9, stride))


def _fill(before: Floats, after: Floats, count: int, window: int, guess: Floats | None) -> Floats:
    before, after = before[-_SIDE_SAMPLES:], after[:_SIDE_SAMPLES]
    window = min(window, (len(before) + len(after)) // 8)
    level = np.concatenate([before, after]).mean()
    if not count or window < 2:
        return np.linspace(before[-1], after[0], count + 2)[1:-1]
    before, after, guess = before - level, after - level, None if guess is None else guess - level
    # A glitch beside the gap can throw a fill far out of the record's range. Fewer eigenvectors tame it.
    for share in _LEADING_SHARES:
        gap = _settled(before, after, count, window, guess, share)
        if np.abs(gap).max() <= _MAX_OVERSHOOT * max(np.abs(before).max(), np.abs(after).max()):
            break
    return gap + level


def _settled(
    before: Floats, after: Floats, count: int, window: int, guess: Floats | None, share: float
) -> Floats:
    series = np.concatenate([before, np.zeros(count), after])
    gap = series[len(before) : len(before) + count]
    vectors = np.concatenate([sliding_window_view(s, window) for s in (before, after) if len(s) >= window])
    for _ in range(_MAX_ROUNDS):
        if not vectors.any():
            break
        previous = gap.copy()
        gap[:] = _fixed_point(before, after, count, _rejection(vectors, share), guess, share)
        if linalg.norm(gap - previous) <= _SETTLED * linalg.norm(gap):
            break
        vectors = sliding_window_view(series, window).copy()
    return gap


def _rejection(vectors: Floats, share: float) -> Floats:
    """The matrix that gives what the leading eigenvectors of the lag covariance leave of a lag vector.

    The cut is soft: with a hard one, a fill can grow without limit along the eigenvectors that are kept.
    """
    covariance = vectors.T @ vectors
    values, axes = linalg.eigh(covariance + covariance[::-1, ::-1], driver="evd")
    floor = share * values[-1]
    return (axes * (floor / (np.abs(values) + floor))) @ axes.T


def _fixed_point(
    before: Floats, after: Floats, count: int, rejection: Floats, guess: Floats | None, share: float
) -> Floats:
    """The values that rebuilding and copying into the gap leave as they are, from one banded solve."""
    reach = len(rejection) - 1
    taps = np.array([np.trace(rejection, lag) for lag in range(reach + 1)])
    # What lies beyond a short side is unknown too. Any values assumed there would bend the fill.
    left, right = (
        np.pad(side[:reach], (0, 0 if len(side) >= reach else 3 * reach), constant_values=np.nan)
        for side in (before[::-1], after)
    )
    series = np.concatenate([left[::-1], np.full(count, np.nan), right])
    unknown = np.flatnonzero(np.isnan(series))
    in_gap = (unknown >= len(left)) & (unknown < len(left) + count)
    pull = -np.convolve(np.nan_to_num(series), np.concatenate([taps[:0:-1], taps]))[unknown + reach]
    places = sliding_window_view(np.pad(unknown, (0, reach), "edge"), len(unknown))[: len(unknown)]
    band = np.append(taps, 0)[np.minimum(places - unknown, reach + 1)]
    if guess is not None:
        weight = _GUESS_WEIGHT * share * len(taps)
        band[0, in_gap] += weight
        pull[in_gap] += weight * guess
    return linalg.cho_solve_banded((linalg.cholesky_banded(band, lower=True), True), pull)[in_gap]
