"""Resampling of a stream onto the sample grid that starts in 1970."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from larzeh.times import NS

Samples = NDArray[np.float64]
Places = tuple[NDArray[np.int64], NDArray[np.int64]]

# Half the kernel, in samples of the lower rate. It is also the delay, which is why it is short.
_REACH_DOWN, _REACH_UP = 8, 4
_KAISER_BETA = 5.0
_PHASES = 1024
_BLOCK = 32
_STEP = 1 << 16


class Resampler:
    """A windowed-sinc interpolator. Outputs carry their true times, and come `delay_ns` after them.

    Data already at `to_hz` is moved to the nearest grid point as it is, with no delay.
    """

    def __init__(self, from_hz: float, to_hz: float, start_ns: int = 0) -> None:
        period_ns = round(NS / to_hz)
        # Some formats store the period in single precision.
        self.is_identity = abs(from_hz / to_hz - 1) < 1e-7
        self.delay_ns = 0
        self.next_index = (start_ns + period_ns // 2) // period_ns
        """The number, counted from 1970, of the next sample out."""
        if self.is_identity:
            return
        self.next_index = -(-start_ns // period_ns)
        self._kernels = _kernels(max(1.0, round(from_hz / to_hz, 3)))
        self._phases, self._reach = len(self._kernels), self._kernels.shape[1] // 2
        self.delay_ns = round(self._reach * NS / from_hz)
        # Positions are whole numbers of phases, so that they neither drift nor depend on the packets.
        step = Fraction(from_hz / to_hz).limit_denominator(10**8)
        self._stride, self._cycle = step.numerator * self._phases, step.denominator
        self._first = round((self.next_index * period_ns - start_ns) * from_hz / NS * self._phases)
        self._made = self._received = 0
        self._buffer: Samples = np.empty(0)

    def feed(self, samples: Samples) -> Samples:
        if self.is_identity:
            self.next_index += len(samples)
            return samples
        if not self._received and len(samples):
            self._buffer = np.full(self._reach, samples[0])
        self._buffer = np.concatenate((self._buffer, samples))
        self._received += len(samples)
        return self._make((self._received - self._reach) * self._phases)

    def flush(self) -> Samples:
        """The outputs up to the last input. Nothing may be fed afterwards."""
        if self.is_identity or not self._received:
            return np.empty(0)
        last = (self._received - 1) * self._phases
        self._buffer = np.concatenate((self._buffer, np.full(self._reach, self._buffer[-1])))
        self._received += self._reach
        return self._make(last + 1)

    def _make(self, stop_position: int) -> Samples:
        total = -((self._cycle // 2 - (stop_position - self._first) * self._cycle) // self._stride)
        parts = []
        if self._cycle <= _BLOCK and total - self._made >= 16 * _BLOCK:
            parts.append(self._by_blocks(total - self._made))
        while self._made < total:
            parts.append(self._one_by_one(min(total - self._made, _STEP // self._reach)))
        self._buffer = self._buffer[-2 * self._reach :].copy()
        made = parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])
        self.next_index += len(made)
        return made

    def _places(self, count: int) -> Places:
        """For each of the next outputs, where its window starts in the buffer, and its kernel's row."""
        whole, rest = divmod(self._made * self._stride + self._cycle // 2, self._cycle)
        whole += self._first - (self._received - len(self._buffer) + self._reach - 1) * self._phases
        return _positions(rest + whole * self._cycle, count, self._stride, self._cycle, self._phases)

    def _windows(self, first: int, count: int, hop: int, width: int) -> Samples:
        return np.ndarray((count, width), np.float64, self._buffer, 8 * first, (8 * hop, 8))

    def _one_by_one(self, count: int) -> Samples:
        starts, rows = self._places(count)
        taps = 2 * self._reach
        windows = self._windows(0, len(self._buffer) - taps + 1, 1, taps)
        self._made += count
        return np.einsum("ij,ij->i", windows[starts], self._kernels.take(rows, axis=0))

    def _by_blocks(self, at_most: int) -> Samples:
        """At a simple ratio the kernels repeat, and one matrix product makes many blocks of outputs."""
        size, taps = _BLOCK // self._cycle * self._cycle, 2 * self._reach
        starts, rows = self._places(size + 1)
        offsets = starts - starts[0]
        matrix = np.zeros((offsets[-2] + taps, size))
        matrix[offsets[:-1, None] + np.arange(taps), np.arange(size)[:, None]] = self._kernels[rows[:-1]]
        windows = self._windows(starts[0], at_most // size, offsets[-1], len(matrix))
        self._made += len(windows) * size
        return (windows.copy() @ matrix).ravel()


def resample(samples: ArrayLike, from_hz: float, to_hz: float) -> Samples:
    """A whole record at another rate along its last axis, starting at the same moment."""
    values = np.asarray(samples, np.float64)
    if values.ndim > 1:
        return np.stack([resample(row, from_hz, to_hz) for row in values])
    resampler = Resampler(from_hz, to_hz)
    return np.concatenate((resampler.feed(values), resampler.flush()))


@lru_cache(maxsize=64)
def _positions(first: int, count: int, stride: int, cycle: int, phases: int) -> Places:
    """Live packets of one length ask for the same few again and again."""
    return np.divmod((np.arange(count) * stride + first) // cycle, phases)


@lru_cache(maxsize=16)
def _kernels(decimation: float) -> Samples:
    """One row of weights for each position between two input samples."""
    reach = math.ceil(_REACH_DOWN * decimation) if decimation > 1 else _REACH_UP
    phases = max(4, _PHASES // math.ceil(decimation))
    lags = np.arange(1 - reach, reach + 1) - np.arange(phases)[:, None] / phases
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (lags / reach) ** 2))
    window /= window.max()
    kernels = np.sinc(lags / decimation) * window / decimation
    # Microseisms can be 60 dB above a small P wave. Passing parabolas exactly keeps their images
    # out of its band.
    powers = (lags / reach)[:, None, :] ** np.arange(3)[:, None]
    weighted = powers * window[:, None, :]
    excess = powers @ kernels[..., None] - np.array([[1.0], [0.0], [0.0]])
    return kernels - (np.linalg.solve(weighted @ powers.swapaxes(1, 2), excess) * weighted).sum(axis=1)
