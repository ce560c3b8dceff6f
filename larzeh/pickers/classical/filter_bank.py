"""FilterPicker's recursion (Lomax et al. 2012; Riahi et al. 2014), with one band in each SIMD lane."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.classical.lanes import WIDTH, absolute, largest, load, sqrt, store, where_above
from larzeh.signal.compiled import compiled

CAP_RATIO = 5.0
REARM_LEVEL = 2.0
FLAT_SAMPLES = 100
"""After this many equal samples the statistics start again, as they do at the start of a record."""
MAX_RISE_SAMPLES = 100

_TINY = 1e-300
_HIGH, _LOW, _STAGES, _MEAN, _VARIANCE, _SMOOTH, _RISE, _ROWS = 0, 1, 2, 9, 10, 11, 12, 13


class Tuning(NamedTuple):
    """Lengths are in samples, and levels in standard deviations of a band's energy."""

    noisy: bool
    filter_window: int
    long_window: int
    settle: int
    up: int
    trigger: float
    confirm: float
    rise_window: int
    rise_level: float


class FilterBank:
    """Turns one channel into confirmed triggers: rows of (onset, trigger), in samples from its start."""

    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuple(tuning)
        self._up = tuning.up
        periods = 2.0 ** np.arange(tuning.filter_window.bit_length())
        width = periods / (2 * math.pi)
        self._bands = np.zeros((_ROWS, WIDTH))
        self._bands[_HIGH, : len(width)] = width / (width + 1)
        self._bands[_LOW, : len(width)] = 1 / (width + 1)
        # The characteristic function and the onset of each of the last `up` samples.
        self._recent = np.zeros((2, tuning.up))
        self._last = np.zeros(2)
        self._counts = np.zeros(5, np.int64)

    def push(self, samples: NDArray[np.float32]) -> list[list[int]]:
        found = np.empty((len(samples) // 2 + 1, 2), np.int64)
        state = self._bands, self._recent, self._last, self._counts
        # A copy is always writable and contiguous, so one compiled form serves every caller.
        return found[: _advance(samples.copy(), *state, found, *self._tuning)].tolist()

    def finish(self) -> list[list[int]]:
        """The first trigger, if any, that passes on what the record holds of its last `up` samples."""
        tuning, index, armed = Tuning(*self._tuning), int(self._counts[0]), not self._counts[4]
        values, onsets = np.roll(self._recent, -index, axis=1)
        for offset in range(1, self._up):
            armed = armed or values[offset] <= REARM_LEVEL
            if (
                armed
                and values[offset] > tuning.trigger
                and values[offset:].sum() > tuning.confirm * self._up
            ):
                return [[int(onsets[offset]), index - self._up + offset]]
        return []


@compiled
def _advance(
    samples: NDArray[np.float32],
    bands: NDArray[np.float64],
    recent: NDArray[np.float64],
    last: NDArray[np.float64],
    counts: NDArray[np.int64],
    found: NDArray[np.int64],
    noisy: bool,
    filter_window: int,
    long_window: int,
    settle: int,
    up: int,
    trigger: float,
    confirm: float,
    rise_window: int,
    rise_level: float,
) -> int:
    # One long function, because state that crosses a call leaves the registers.
    high, low = load(bands, _HIGH), load(bands, _LOW)
    a1, a2, a3 = load(bands, _STAGES), load(bands, _STAGES + 1), load(bands, _STAGES + 2)
    slope = load(bands, _STAGES + 3)
    b1, b2, b3 = load(bands, _STAGES + 4), load(bands, _STAGES + 5), load(bands, _STAGES + 6)
    mean, variance = load(bands, _MEAN), load(bands, _VARIANCE)
    smooth, rise = load(bands, _SMOOTH), load(bands, _RISE)
    previous, previous_step = last[0], last[1]
    index, age, flat, watch, resting = counts[0], counts[1], counts[2], counts[3], counts[4]
    if index == 0:
        previous = samples[0]
    cap, rise_weight, total = CAP_RATIO * trigger, 1 / rise_window, 0
    weight = 1 / min(max(age, 1), long_window)

    for sample in samples:
        step = sample - previous
        next1 = high * (a1 + (step - previous_step))
        a2 = high * (a2 + (next1 - a1))
        next_slope = low * (a2 - a3)
        a1, a3, previous, previous_step = next1, a3 + next_slope, sample, step
        band = a3
        if noisy:
            next1 = high * (b1 + (next_slope - slope))
            b2 = high * (b2 + (next1 - b1))
            b1, b3, slope = next1, b3 + low * (b2 - b3), next_slope
            band = b3
        excess = band * band - mean

        flat = flat + 1 if step == 0 else 0
        age = 1 if flat >= FLAT_SAMPLES else age + 1
        if age <= long_window:
            weight = 1 / age

        # Squares are compared, so that quiet data needs no square root and no division.
        if watch or (age > settle and largest(excess * absolute(excess) - trigger**2 * variance) > 0):
            deviation = sqrt(variance) + _TINY
            scores = excess / deviation
            best = largest(scores)
            excess = where_above(scores, cap, cap * deviation, excess)
            slot = index % up
            recent[0, slot] = min(max(best, 0.0), cap)
            if best > trigger:
                onset = largest(where_above(best, scores, 0.0, rise))
                recent[1, slot] = max(onset, index - MAX_RISE_SAMPLES)
                watch = up
            # Decisions run `up` samples behind, where the integral is known.
            oldest = (index + 1) % up
            if recent[0, oldest] <= REARM_LEVEL:
                resting = 0
            elif not resting and recent[0, oldest] > trigger and recent[0].sum() > confirm * up:
                found[total, 0], found[total, 1] = recent[1, oldest], index + 1 - up
                total, resting = total + 1, 1
            watch = max(watch - 1, resting)
            if not watch:
                recent[0] = 0.0

        smooth = smooth + rise_weight * (excess - smooth)
        rise = where_above(smooth * absolute(smooth), rise_level**2 * variance, rise, float(index))
        mean = mean + weight * excess
        variance = (1 - weight) * (variance + weight * (excess * excess))
        index += 1

    for row, lanes in enumerate((a1, a2, a3, slope, b1, b2, b3, mean, variance, smooth, rise)):
        store(bands, _STAGES + row, lanes)
    last[0], last[1] = previous, previous_step
    counts[0], counts[1], counts[2], counts[3], counts[4] = index, age, flat, watch, resting
    return total
