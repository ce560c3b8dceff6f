"""One channel's peak ground motion and noise level, second by second."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.network.node.artefacts import Noise
from larzeh.seismology.clipping import is_clipped
from larzeh.seismology.conversion import (
    BUTTERWORTH,
    LONG_PERIOD,
    UNCHANGED,
    WIDEST_HZ,
    WOOD_ANDERSON,
    Conversion,
    Samples,
    derivative,
    pendulum,
)
from larzeh.signal.compiled import compiled
from larzeh.times import NS

LEARNING_S = 3
"""The noise level is unknown until this many seconds have been heard."""

_RECENT_S = 4.0
_OFFSET_S = 20.0
_LOUD = 3.0
# Long periods vary more from one second to the next.
_LOUD_DISPLACEMENT = 5.0
_ALWAYS_LOUD_M_S2 = 0.2
# The noise level follows a quiet second by this share, and a loud one by so little that a coda leaves it.
_FOLLOW = 0.05
_CREEP = 1.003
_LONG_PERIOD_CREEP = 1.015
_STEADY = 1.6

# The state's layout: two delays for each of five filters, the peaks of this second, their noise levels, ...
# It ends with a ring of the recent counts, into which _KEPT have been written.
_PEAKS, _LEVELS = 10, 14
_COUNTS_VARIANCE, _DIFFERENCE_VARIANCE = 18, 19
_SECOND, _HEARD, _OFFSET, _LAST, _COUNT, _SUM, _SQUARES, _DIFFERENCES = range(20, 28)
_TOP, _AT_TOP, _JUMP, _RESOLUTION, _LARGEST, _LEARNED, _FLAT, _STEADY_S, _KEPT, _RING = range(28, 38)

_NO_FURTHER = np.zeros((0, 7))

_Held = tuple[float, float, float]
"""A filter's two delays, and its peak."""


class LoudSecond(NamedTuple):
    """A loud second of one channel, in SI, with the usual peaks of a quiet one."""

    second: float
    """Since 1970."""
    acceleration: float
    velocity: float
    wood_anderson: float
    displacement: float
    wood_anderson_noise: float
    displacement_noise: float
    clipped: float


class Background(NamedTuple):
    """What a channel records between earthquakes."""

    learned_s: float
    flat_s: float
    """For how long its samples have not changed."""
    steady_s: float
    """For how long its acceleration has stayed near the noise level."""
    acceleration_m_s2: float
    counts: Noise
    offset_counts: float


class RunningPeaks:
    """Filters a channel's samples as they come. How they are cut into pieces changes nothing."""

    __slots__ = ("_further", "_rate_hz", "_scale", "_sections", "_state")

    def __init__(self, calibration: Conversion, rate_hz: float) -> None:
        self._scale, self._rate_hz = calibration.scale, float(rate_hz)
        self._sections = _sections(calibration._replace(scale=1.0), rate_hz)
        # Few sensors need more than one section to correct them. Each further one has its two delays here.
        further = [(*section, 0, 0) for section in calibration.correction[1:]]
        self._further = np.array(further, float) if further else _NO_FURTHER
        self._state = np.zeros(_RING + max(round(_RECENT_S * rate_hz), 1))

    def advance(self, counts: NDArray[Any], start_ns: int) -> list[LoudSecond]:
        """Takes the next samples, and gives the loud seconds that they reach. The last may be unfinished."""
        second, into_ns = divmod(start_ns, NS)
        # Compiled code that returns an array takes longer over that than over a second of samples.
        counts, rows = counts.astype(np.float64), np.empty((int(len(counts) / self._rate_hz) + 3, 12))
        filters = self._scale, self._sections, self._further
        if used := _advance(counts, second, into_ns / NS, self._rate_hz, *filters, self._state, rows):
            return [LoudSecond._make([*row[:7], is_clipped(*row[7:])]) for row in rows[:used].tolist()]
        return []

    def restart(self) -> None:
        """Brings the filters to rest after a gap. The noise level is kept."""
        self._state[:_LEVELS] = self._state[_SECOND:_RESOLUTION] = self._state[_KEPT] = 0
        self._further[:, 5:] = 0

    def recent(self) -> Samples:
        """The last few seconds of counts since a restart."""
        ring, kept = self._state[_RING:], int(self._state[_KEPT])
        oldest = kept % len(ring)
        return np.concatenate((ring[oldest:kept], ring[:oldest]))

    def background(self) -> Background:
        state = self._state[:_RING].tolist()
        noise = Noise.from_variances(state[_COUNTS_VARIANCE], state[_DIFFERENCE_VARIANCE])
        return Background(
            state[_LEARNED], state[_FLAT], state[_STEADY_S], state[_LEVELS], noise, state[_OFFSET]
        )


@lru_cache(maxsize=1024)
def _sections(calibration: Conversion, rate_hz: float) -> Samples:
    """The sensor's correction, and the filters from its output to each of the four peaks."""
    first, quantity = next(iter(calibration.correction), UNCHANGED), calibration.quantity
    acceleration = UNCHANGED if quantity == "acceleration" else derivative(rate_hz)
    velocity = pendulum(quantity, "velocity", WIDEST_HZ, BUTTERWORTH, rate_hz)
    wood_anderson = pendulum(quantity, "displacement", *WOOD_ANDERSON, rate_hz)
    displacement = pendulum(quantity, "displacement", *LONG_PERIOD, rate_hz)
    if calibration.lowest_hz > LONG_PERIOD[0]:
        displacement = (0.0, 0.0, 0.0, 0.0, 0.0)
    return np.array([first, acceleration, velocity, wood_anderson, displacement])


@compiled
def _advance(
    counts: Samples,
    second: int,
    into_s: float,
    rate_hz: float,
    scale: float,
    sections: Samples,
    further: Samples,
    state: Samples,
    rows: Samples,
) -> int:
    """Writes a row for each loud second, and counts them."""
    first = used = 0
    _keep(counts, state)
    while first < len(counts):
        now = second + math.floor(into_s + (first + 1e-3) / rate_hz)
        if now > state[_SECOND] and state[_COUNT]:
            used += _close(state, rows[used])
        if not state[_COUNT]:
            state[_SECOND] = max(now, state[_SECOND]) if state[_HEARD] else now
        stop = max(math.ceil((state[_SECOND] + 1 - second - into_s) * rate_hz - 1e-3), first + 1)
        _filter(counts[first:stop], _OFFSET_S * rate_hz, scale, sections, further, state)
        if stop <= len(counts) and state[_COUNT]:
            used += _close(state, rows[used])
            state[_SECOND] += 1
        first = stop
    if state[_COUNT] and _is_loud(state):
        _write(state, rows[used])
        used += 1
    return used


@compiled
def _keep(counts: Samples, state: Samples) -> None:
    ring = state[_RING:]
    at = int(state[_KEPT]) % len(ring)
    for count in counts:
        ring[at] = count
        at = at + 1 if at + 1 < len(ring) else 0
    state[_KEPT] += len(counts)


@compiled
def _filter(
    counts: Samples, offset_samples: float, scale: float, sections: Samples, further: Samples, state: Samples
) -> None:
    """The state is held in variables meanwhile, which the processor keeps in its registers."""
    heard, offset, last, used = state[_HEARD], state[_OFFSET], state[_LAST], state[_COUNT]
    total, squares, differences = state[_SUM], state[_SQUARES], state[_DIFFERENCES]
    top, at_top, largest_jump, resolution = state[_TOP], state[_AT_TOP], state[_JUMP], state[_RESOLUTION]
    sensor, first, second = _held(state, 0), _held(state, 1), _held(state, 2)
    third, fourth = _held(state, 3), _held(state, 4)
    for count in counts:
        if not abs(count) < 1e30:
            continue
        heard, used = heard + 1, used + 1
        offset += (count - offset) / min(heard, offset_samples)
        centred, jump, last = count - offset, abs(count - last) if heard > 1 else 0.0, count
        total, squares, differences = total + centred, squares + centred * centred, differences + jump * jump
        largest_jump = max(largest_jump, jump)
        if jump and (jump < resolution or not resolution):
            resolution = jump
        if abs(count) >= top:
            at_top, top = at_top + 1 if abs(count) == top else 1, abs(count)
        ground, sensor = _step(sections, 0, centred * scale, sensor)
        for k in range(len(further)):
            ground, (further[k, 5], further[k, 6], _) = _step(
                further, k, ground, (further[k, 5], further[k, 6], 0.0)
            )
        first, second = _step(sections, 1, ground, first)[1], _step(sections, 2, ground, second)[1]
        third, fourth = _step(sections, 3, ground, third)[1], _step(sections, 4, ground, fourth)[1]
    state[_HEARD], state[_OFFSET], state[_LAST], state[_COUNT] = heard, offset, last, used
    state[_SUM], state[_SQUARES], state[_DIFFERENCES] = total, squares, differences
    state[_TOP], state[_AT_TOP], state[_JUMP], state[_RESOLUTION] = top, at_top, largest_jump, resolution
    for k, held in enumerate((sensor, first, second, third, fourth)):
        state[2 * k], state[2 * k + 1] = held[0], held[1]
        if k:
            state[_PEAKS + k - 1] = held[2]


@compiled
def _held(state: Samples, k: int) -> _Held:
    return state[2 * k], state[2 * k + 1], state[_PEAKS + k - 1] if k else 0.0


@compiled
def _step(sections: Samples, k: int, sample: float, held: _Held) -> tuple[float, _Held]:
    out = sections[k, 0] * sample + held[0]
    near = sections[k, 1] * sample - sections[k, 3] * out + held[1]
    return out, (near, sections[k, 2] * sample - sections[k, 4] * out, max(held[2], abs(out)))


@compiled
def _is_loud(state: Samples) -> bool:
    if state[_LEARNED] < LEARNING_S:
        return state[_PEAKS] > _ALWAYS_LOUD_M_S2
    return (
        state[_PEAKS] > min(_LOUD * state[_LEVELS], _ALWAYS_LOUD_M_S2)
        or state[_PEAKS + 2] > _LOUD * state[_LEVELS + 2]
        or state[_PEAKS + 3] > _LOUD_DISPLACEMENT * state[_LEVELS + 3]
    )


@compiled
def _write(state: Samples, row: Samples) -> None:
    state[_LARGEST] = max(state[_LARGEST], state[_TOP])
    row[0] = state[_SECOND]
    for k in range(4):
        row[1 + k] = state[_PEAKS + k]
    row[5], row[6] = state[_LEVELS + 2], state[_LEVELS + 3]
    # The rest is what `is_clipped` takes.
    row[7], row[8], row[9] = state[_TOP], state[_AT_TOP], state[_OFFSET]
    row[10], row[11] = state[_JUMP] / (state[_RESOLUTION] or 1), state[_LARGEST]


@compiled
def _close(state: Samples, row: Samples) -> int:
    """Ends a second: learns from it, and writes its row if it was loud."""
    loud = _is_loud(state)
    if loud:
        _write(state, row)
    state[_FLAT] = 0 if state[_JUMP] else state[_FLAT] + 1
    steady = state[_LEVELS] / _STEADY < state[_PEAKS] < state[_LEVELS] * _STEADY
    state[_STEADY_S] = state[_STEADY_S] + 1 if steady else 0
    if state[_JUMP] and state[_COUNT] >= 4:
        learning = state[_LEARNED] < LEARNING_S
        state[_LEARNED] += learning or not loud
        share = max(1 / state[_LEARNED], _FOLLOW)
        creep = _CREEP if state[_PEAKS] > _STEADY * state[_LEVELS] else _LONG_PERIOD_CREEP
        variance = state[_SQUARES] / state[_COUNT] - (state[_SUM] / state[_COUNT]) ** 2
        for k in range(6):
            value = (
                state[_PEAKS + k] if k < 4 else variance if k == 4 else state[_DIFFERENCES] / state[_COUNT]
            )
            level, power = state[_LEVELS + k], 1 if k < 4 else 2
            if not level > 0:
                level = value
            elif loud and value > level and not learning:
                level *= creep**power
            else:
                level = min(level + share * (value - level), value * 10**power)
            state[_LEVELS + k] = level
    for k in range(4):
        state[_PEAKS + k] = 0
    for k in range(_COUNT, _RESOLUTION):
        state[k] = 0
    return int(loud)
