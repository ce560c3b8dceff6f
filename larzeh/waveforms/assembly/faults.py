"""Finds samples that are not ground motion, and makes others to put in their place."""

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

LOOK_BACK = 17
"""A sample is judged by this many before it."""
CALM_SAMPLES = 5
JUMP = 3.0
LARGEST = 1e18
_QUIET_LEVELS = 4


def suspects(samples: Samples) -> Indices:
    """Where a sample is missing, jumps far beyond the steps before it, or ends 17 equal ones.

    Every sample of every channel passes through here, and only the few suspects get a closer look.
    """
    if len(samples) <= LOOK_BACK:
        return np.empty(0, np.intp)
    with np.errstate(all="ignore"):
        steps = np.subtract(samples[1:], samples[:-1]).astype(np.float32)
        largest = np.abs(steps, out=steps)
        for lag in (1, 2, 4, 8):
            largest = np.maximum(largest[lag:], largest[:-lag])
        ordinary = steps[LOOK_BACK - 1 :] <= largest[:-1] * np.float32(JUMP)
        if not (largest.min() > 0 and largest.max() < LARGEST):
            ordinary &= (largest[1:] > 0) & (largest[1:] < LARGEST)
    return np.logical_not(ordinary, out=ordinary).nonzero()[0] + LOOK_BACK


def is_number(samples: Samples) -> Mask:
    return np.abs(samples) < LARGEST


def next_other(samples: Samples, first: int, stop: int, dead_value: float) -> int:
    """The first index from `first` that holds a number other than `dead_value`, or else `stop`."""
    if first < stop and abs(samples[first]) < LARGEST and samples[first] != dead_value:
        return first
    size = 256
    while first < stop:
        part = samples[first : min(first + size, stop)]
        other = is_number(part) & (part != dead_value)
        if other[found := int(other.argmax())]:
            return first + found
        first, size = first + size, 4 * size
    return stop


def run_length(samples: Samples) -> int:
    """How many samples at the start are equal."""
    differs = samples != samples[0]
    return int(differs.argmax()) if differs.any() else len(samples)


def is_coarse(samples: Samples) -> bool:
    """Noise under one count, or heavy clipping: equal samples are then no fault."""
    return bool(3 * np.count_nonzero(samples[1:] == samples[:-1]) >= len(samples) - 2)


def finest_step(samples: Samples) -> float:
    """Give the smallest change from one sample to the next, or infinity if all are equal."""
    steps = step_sizes(samples)
    return float(steps[steps > 0].min(initial=np.inf))


def step_size(samples: Samples) -> float:
    """Give the size of one count if the samples keep to a few levels of a coarse digitiser, or else 0."""
    smallest = finest_step(samples)
    return smallest if samples.max() - samples.min() <= _QUIET_LEVELS * smallest < np.inf else 0.0


def is_first_motion(level: float, samples: Samples) -> bool:
    """Say whether samples that leave a flat level are ground motion on a digitiser too coarse for its noise.

    Such motion starts a count or two at a time, and then stays coarse or grows. A dead channel that comes
    back, or a record that was padded, has its full noise at once.
    """
    steps = np.abs(np.diff(samples, prepend=level))
    smallest = steps[steps > 0].min()
    if not _is_quantised(steps, smallest):
        return False
    grows = _rms(steps[:6]) < 0.5 * _rms(steps[LOOK_BACK:])
    stays_coarse = 4 * np.count_nonzero(steps == 0) >= len(steps)
    is_sharp = _rms(steps[:3]) < 0.1 * steps.max()
    return bool((steps[0] <= 2.5 * smallest and (grows or stays_coarse)) or is_sharp)


def _is_quantised(steps: Samples, smallest: float) -> bool:
    """Say whether the steps are whole counts, in any unit. A taper or a filter leaves none."""
    if (steps == np.round(steps)).all():
        return True
    counts = steps / smallest * np.arange(1, 9)[:, None]
    return bool((np.abs(counts - np.round(counts)).max(axis=1) < 0.05).any())


def _rms(samples: Samples) -> float:
    return float(np.sqrt(samples @ samples / len(samples)))


def is_at_rail(value: float, history: Samples) -> bool:
    """Whether a plateau lies where clipping would put it, allowing for a digitiser's overshoot."""
    low, high = history.min(), history.max()
    return bool(value != 0 and min(value - low, high - value) <= 0.1 * (high - low))


def step_sizes(samples: Samples) -> Samples:
    return np.abs(samples[1:] - samples[:-1])


def is_spike(around: Samples, width: int, usual_step: Samples | float) -> Mask:
    """Whether a spike of this width follows the first sample. There may be a column for each of many."""
    end = around[width + 1]
    height = np.fmin(abs(around[1] - around[0]), abs(end - around[width]))
    is_found = (abs(end - around[0]) < height / 2) & (height > JUMP * usual_step * min(width, 2))
    return is_found & _is_calm(around[width + 1 :], usual_step, height) if is_found.any() else is_found


def is_step(around: Samples, usual_step: Samples | float) -> Mask:
    """Whether the offset moves after the first sample."""
    height = abs(around[1] - around[0])
    is_found = height > 10 * usual_step
    return (
        is_found & _is_calm(around[1 : 2 + CALM_SAMPLES], usual_step, height) if is_found.any() else is_found
    )


def _is_calm(after: Samples, usual_step: Samples | float, height: Samples) -> Mask:
    """After a fault, the samples are as calm as those before."""
    return step_sizes(after).max(axis=0) <= np.maximum(2 * usual_step, height / 50)


def is_ground_motion(samples: Samples, places: Indices, stops: Indices, widest: int) -> Mask:
    """Which suspects are jumps that are plainly no fault, each judged by the samples before its stop.

    A restless channel has one a second.
    """
    reach, sizes = widest + CALM_SAMPLES, np.abs(samples[places] - samples[places - 1])
    is_plain = (sizes > 0) & (sizes < LARGEST) & (places + reach <= stops)
    if len(jumps := is_plain.nonzero()[0]):
        columns = samples[np.arange(-LOOK_BACK, reach)[:, None] + places[jumps]]
        usual_step, around = step_sizes(columns[:LOOK_BACK]).max(axis=0), columns[LOOK_BACK - 1 :]
        is_fault = is_step(around, usual_step)
        for width in range(1, widest + 1):
            is_fault |= is_spike(around, width, usual_step)
        is_plain[jumps] = (
            is_number(columns).all(axis=0) & (usual_step > 0) & (around[1] != around[2]) & ~is_fault
        )
    return is_plain


def level_shift(before: Samples, after: Samples) -> float:
    """How far the level moved across a gap, if far beyond its range with the noise unchanged; or else 0."""
    if len(after) < 4 or abs(after[0] - before[-1]) <= JUMP * (before.max() - before.min()):
        return 0.0
    is_calm = np.abs(np.diff(after)).max() <= JUMP * np.abs(np.diff(before)).max()
    return float(after.mean() - before[-len(after) :].mean()) if is_calm else 0.0


def line(before: float, after: float, count: int) -> Samples:
    return before + np.arange(1, count + 1) * ((after - before) / (count + 1))


def mirrored(before: Samples, after: Samples, count: int) -> Samples:
    """The samples before a gap, turned over and bent to meet those after it.

    A straight line would be a silence, and the noise after it an onset.
    """
    last = before[-1]
    earlier = before[-2 : -count - 3 : -1]
    if len(earlier) <= count:
        earlier = np.pad(before, (count + 1, 0), "reflect")[-2 : -count - 3 : -1]
    fill = 2 * last - earlier
    reach = min(len(after) - 1, count)
    turn = (after[reach] - after[0] - fill[-1] + fill[-1 - reach]) / reach if reach > 4 else 0.0
    steepest = np.abs(fill[1:] - fill[:-1]).max()
    bend = (count + 1) * min(max(turn, -2 * steepest), 2 * steepest)
    rise = after[0] - fill[-1]
    along = np.arange(1, count + 1) / (count + 1)
    return fill[:-1] + along * along * (3 * rise - bend + (bend - 2 * rise) * along)
