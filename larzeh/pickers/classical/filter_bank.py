"""FilterPicker's recursion (Lomax et al. 2012; Riahi et al. 2014), with one band in each SIMD lane."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.classical.lanes import WIDTH, absolute, any_above, largest, load, sqrt, store, where_above
from larzeh.signal.compiled import compiled

MAX_RISE_SAMPLES = 100

_CAP_RATIO = 5.0
_REARM_LEVEL = 2.0
_FLAT_SAMPLES = 100

# The variance of the energy goes as the fourth power of the record, which float32 holds only near 1. So a
# gain follows the data, in powers of two, which round nothing.
_GAIN_EVERY = 256
_MAX_STEP = 1e8
_TINY = 1e-18

# Rows of the bands' table. Those from _STAGES to _MEAN are the filters' memories.
_HIGH, _LOW, _STAGES, _MEAN, _SMOOTH, _VARIANCE, _RISE, _ROWS = 0, 1, 2, 9, 10, 11, 12, 13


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


class TriggerBank:
    """Turns one channel into confirmed triggers: pairs of (onset, trigger), in samples from its start."""

    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._numbers = np.array(tuning, np.float64)
        periods = 2.0 ** np.arange(tuning.filter_window.bit_length())[-WIDTH:]
        width = periods / (2 * math.pi)
        self._bands = np.zeros((_ROWS, WIDTH), np.float32)
        self._bands[_HIGH, : len(width)] = width / (width + 1)
        self._bands[_LOW, : len(width)] = 1 / (width + 1)
        # Rings of the last `up` samples: the characteristic function, and how long it had been rising.
        self._recent = np.zeros((2, tuning.up))
        self._levels = np.zeros(3)
        self._counts = np.zeros(5, np.int64)

    def push(self, samples: NDArray[np.float32]) -> list[list[int]]:
        found = np.empty((len(samples) // 2 + 1, 2), np.int64)
        state = self._bands, self._recent, self._levels, self._counts
        # A copy is always writable and contiguous, so one compiled form serves every caller.
        return found[: _advance(samples.copy(), self._numbers, *state, found)].tolist()

    def finish(self) -> list[list[int]]:
        """The first trigger, if any, that passes on the part of its `up` samples that the record holds."""
        tuning, index, armed = self._tuning, int(self._counts[0]), not self._counts[4]
        values, rises = np.roll(self._recent, -index, axis=1)
        for offset in range(1, tuning.up):
            armed = armed or values[offset] <= _REARM_LEVEL
            passes = values[offset] > tuning.trigger and values[offset:].sum() > tuning.confirm * tuning.up
            if armed and passes:
                trigger = index - tuning.up + offset
                return [[trigger - int(rises[offset]), trigger]]
        return []


@compiled
def _advance(
    samples: NDArray[np.float32],
    numbers: NDArray[np.float64],
    bands: NDArray[np.float32],
    recent: NDArray[np.float64],
    levels: NDArray[np.float64],
    counts: NDArray[np.int64],
    found: NDArray[np.int64],
) -> int:
    start = total = 0
    while start < len(samples):
        stop = start + _GAIN_EVERY - counts[0] % _GAIN_EVERY
        total += _run(samples[start:stop], numbers, bands, recent, levels, counts, found[total:])
        if counts[0] % _GAIN_EVERY == 0:
            _follow_level(bands, levels)
        start = stop
    return total


@compiled
def _follow_level(bands: NDArray[np.float32], levels: NDArray[np.float64]) -> None:
    energy = largest(load(bands, _MEAN))
    if energy > _TINY and not 1 / 256 < energy < 256:
        factor = math.ldexp(1.0, -(math.frexp(energy)[1] // 2))
        levels[1] *= factor
        levels[2] *= factor
        for row in range(_STAGES, _RISE):
            power = 1 if row < _MEAN else 4 if row == _VARIANCE else 2
            store(bands, row, load(bands, row) * factor**power)


@compiled
def _run(
    samples: NDArray[np.float32],
    numbers: NDArray[np.float64],
    bands: NDArray[np.float32],
    recent: NDArray[np.float64],
    levels: NDArray[np.float64],
    counts: NDArray[np.int64],
    found: NDArray[np.int64],
) -> int:
    # One long function, because state that crosses a call leaves the registers.
    noisy, long_window, settle, up = numbers[0] > 0, int(numbers[2]), int(numbers[3]), int(numbers[4])
    trigger, confirm, rise_weight, rise_level = numbers[5], numbers[6], 1 / numbers[7], numbers[8]
    high, low = load(bands, _HIGH), load(bands, _LOW)
    a1, a2, a3 = load(bands, _STAGES), load(bands, _STAGES + 1), load(bands, _STAGES + 2)
    slope = load(bands, _STAGES + 3)
    b1, b2, b3 = load(bands, _STAGES + 4), load(bands, _STAGES + 5), load(bands, _STAGES + 6)
    mean, smooth = load(bands, _MEAN), load(bands, _SMOOTH)
    variance, rise = load(bands, _VARIANCE), load(bands, _RISE)
    previous, previous_step, gain = levels[0] if counts[0] else samples[0], levels[1], levels[2]
    index, age, flat, watch, resting = counts[0], counts[1], counts[2], counts[3], counts[4]
    cap, weight, total = _CAP_RATIO * trigger, np.float32(1 / long_window), 0

    for sample in samples:
        step = sample - previous
        flat = flat + 1 if step == 0 else 0
        if flat == _FLAT_SAMPLES:
            # A dead channel: what follows is a new record.
            a1 = a2 = a3 = slope = b1 = b2 = b3 = mean = smooth = variance = high * 0.0
            gain = previous_step = 0.0
        if gain == 0:
            age = 0
            if step != 0:
                gain = math.ldexp(1.0, -math.frexp(step)[1])
        step = min(max(gain * step, -_MAX_STEP), _MAX_STEP)
        age += 1
        if age <= long_window:
            weight = np.float32(1 / age)

        # Multiplied out, so that each stage waits for the one before it for a single instruction.
        next1 = high * (step - previous_step) + high * a1
        a2 = high * next1 + high * (a2 - a1)
        next_slope = low * a2 - low * a3
        a1, a3, previous, previous_step = next1, a3 + next_slope, sample, step
        band = a3
        if noisy:
            next1 = high * next_slope + high * (b1 - slope)
            b2 = high * next1 + high * (b2 - b1)
            b1, b3, slope = next1, low * b2 + (b3 - low * b3), next_slope
            band = b3
        excess = band * band - mean

        # Squares are compared, so that quiet data needs no square root and no division.
        if watch or (age > settle and any_above(excess * absolute(excess), trigger**2 * variance)):
            deviation = sqrt(variance) + _TINY
            scores = excess / deviation
            best = largest(scores)
            excess = where_above(scores, cap, cap * deviation, excess)
            slot = index % up
            recent[0, slot] = min(max(best, 0.0), cap)
            if best > trigger:
                recent[1, slot] = min(largest(where_above(best, scores, 0.0, rise)) + 1, MAX_RISE_SAMPLES)
                watch = up
            # Decisions run `up` samples behind, where the integral is known.
            oldest = slot + 1 if slot + 1 < up else 0
            if recent[0, oldest] <= _REARM_LEVEL:
                resting = 0
            elif not resting and recent[0, oldest] > trigger and recent[0].sum() > confirm * up:
                found[total, 0], found[total, 1] = index + 1 - up - int(recent[1, oldest]), index + 1 - up
                total, resting = total + 1, 1
            watch = max(watch - 1, resting)
            if not watch:
                recent[0] = 0.0

        smooth = smooth + rise_weight * (excess - smooth)
        rise = where_above(smooth * absolute(smooth), rise_level**2 * variance, rise + 1.0, 0.0)
        mean = mean + weight * excess
        variance = (np.float32(1) - weight) * (variance + weight * (excess * excess))
        index += 1

    for row, lanes in enumerate((a1, a2, a3, slope, b1, b2, b3, mean, smooth, variance, rise)):
        store(bands, _STAGES + row, lanes)
    levels[0], levels[1], levels[2] = previous, previous_step, gain
    counts[0], counts[1], counts[2], counts[3], counts[4] = index, age, flat, watch, resting
    return total
