"""Each channel's peak ground motion and noise level, second by second."""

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
from larzeh.signal.filters import Section
from larzeh.times import NS
from larzeh.waveforms.channels import MIN_RATE_HZ

LEARNING_S = 3
"""The noise level is unknown until this many seconds have been heard."""

# Longer pieces gain nothing by waiting for others, and would all be copied at once.
_LONG_PIECE = 1024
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
# It ends with the filters' constants. Few sensors need further filters, whose delays are beside those.
_PEAKS, _LEVELS = 10, 14
_COUNTS_VARIANCE, _DIFFERENCE_VARIANCE = 18, 19
_SECOND, _HEARD, _OFFSET, _LAST, _COUNT, _SUM, _SQUARES, _DIFFERENCES = range(20, 28)
_TOP, _AT_TOP, _JUMP, _RESOLUTION, _LARGEST, _LEARNED, _FLAT, _STEADY_S = range(28, 36)
_SCALE, _RATE, _END, _SECTIONS, _FURTHER = 36, 37, 38, 39, 64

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
    """Filters the samples of any number of channels, each with its state in a numbered row of one array.

    How they are cut into pieces changes nothing.
    """

    def __init__(self) -> None:
        self._states = np.zeros((0, _FURTHER))
        self._counts: list[NDArray[Any]] = []
        self._pieces: list[int] = []
        """The slot, start and length of each, end to end."""
        self._loud: dict[int, list[LoudSecond]] = {}

    def configure(self, slot: int, calibration: Conversion, rate_hz: float) -> None:
        """Starts a channel afresh. Its slot may be a new one."""
        self._run()
        further = [value for section in calibration.correction[1:] for value in (*section, 0, 0)]
        end, (rows, columns) = _FURTHER + len(further), self._states.shape
        if slot >= rows or end > columns:
            more = (0, slot + 1 if slot >= rows else 0), (0, max(end - columns, 0))
            self._states = np.pad(self._states, more)
        sections = _sections(calibration._replace(scale=1.0), rate_hz)
        self._states[slot] = 0
        self._states[slot, _SCALE:end] = calibration.scale, rate_hz, end, *sections, *further

    def restart(self, slot: int) -> None:
        """Brings the filters to rest after a gap. The noise level is kept."""
        self._run()
        state = self._states[slot]
        state[:_LEVELS] = state[_SECOND:_RESOLUTION] = state[_FURTHER + 5 :: 7] = state[_FURTHER + 6 :: 7] = 0

    def add(self, slot: int, counts: NDArray[Any], start_ns: int) -> None:
        """Takes a channel's next samples, which wait for `advance`."""
        self._counts.append(counts)
        self._pieces += slot, start_ns, len(counts)
        if len(counts) > _LONG_PIECE:
            self._run()

    def advance(self) -> dict[int, list[LoudSecond]]:
        """Gives the loud seconds that the new samples reach, by slot. A channel's last may be unfinished."""
        self._run()
        loud, self._loud = self._loud, {}
        return loud

    def background(self, slot: int) -> Background:
        state = self._states[slot, :_SCALE].tolist()
        noise = Noise.from_variances(state[_COUNTS_VARIANCE], state[_DIFFERENCE_VARIANCE])
        return Background(
            state[_LEARNED], state[_FLAT], state[_STEADY_S], state[_LEVELS], noise, state[_OFFSET]
        )

    def _run(self) -> None:
        if not self._counts:
            return
        parts, numbers, self._counts, self._pieces = self._counts, self._pieces, [], []
        counts, pieces = np.concatenate(parts, dtype=np.float64), np.array(numbers, np.int64)
        # Each piece may reach three seconds more than it fills.
        rows = np.empty((int(len(counts) / MIN_RATE_HZ) + len(pieces), 13))
        for *row, slot in rows[: _advance_all(counts, pieces, self._states, rows)].tolist():
            self._loud.setdefault(int(slot), []).append(LoudSecond._make([*row[:7], is_clipped(*row[7:])]))


@lru_cache(maxsize=1024)
def _sections(calibration: Conversion, rate_hz: float) -> tuple[float, ...]:
    """The sensor's correction, and the filters from its output to each of the four peaks, end to end."""
    first, quantity = next(iter(calibration.correction), UNCHANGED), calibration.quantity
    acceleration = UNCHANGED if quantity == "acceleration" else derivative(rate_hz)
    velocity = pendulum(quantity, "velocity", WIDEST_HZ, BUTTERWORTH, rate_hz)
    wood_anderson = pendulum(quantity, "displacement", *WOOD_ANDERSON, rate_hz)
    displacement = pendulum(quantity, "displacement", *LONG_PERIOD, rate_hz)
    if calibration.lowest_hz > LONG_PERIOD[0]:
        displacement = (0.0, 0.0, 0.0, 0.0, 0.0)
    return *first, *acceleration, *velocity, *wood_anderson, *displacement


@compiled
def _advance_all(counts: Samples, pieces: NDArray[np.int64], states: Samples, rows: Samples) -> int:
    """Writes a row for each loud second, which ends with its slot, and counts them."""
    first = used = 0
    for at in range(0, len(pieces), 3):
        slot, start_ns, stop = pieces[at], pieces[at + 1], first + pieces[at + 2]
        found = _advance(counts[first:stop], start_ns // NS, start_ns % NS / NS, states[slot], rows[used:])
        for row in range(used, used + found):
            rows[row, -1] = slot
        first, used = stop, used + found
    return used


@compiled
def _advance(counts: Samples, second: int, into_s: float, state: Samples, rows: Samples) -> int:
    first, used, rate_hz = 0, 0, state[_RATE]
    while first < len(counts):
        now = second + math.floor(into_s + (first + 1e-3) / rate_hz)
        if now > state[_SECOND] and state[_COUNT]:
            used += _close(state, rows[used])
        if not state[_COUNT]:
            state[_SECOND] = max(now, state[_SECOND]) if state[_HEARD] else now
        stop = max(math.ceil((state[_SECOND] + 1 - second - into_s) * rate_hz - 1e-3), first + 1)
        _filter(counts[first:stop], state)
        if stop <= len(counts) and state[_COUNT]:
            used += _close(state, rows[used])
            state[_SECOND] += 1
        first = stop
    if state[_COUNT] and _is_loud(state):
        _write(state, rows[used])
        used += 1
    return used


@compiled
def _filter(counts: Samples, state: Samples) -> None:
    """The state is held in variables meanwhile, which the processor keeps in its registers."""
    offset_samples, scale, end = _OFFSET_S * state[_RATE], state[_SCALE], int(state[_END])
    heard, offset, last, used = state[_HEARD], state[_OFFSET], state[_LAST], state[_COUNT]
    total, squares, differences = state[_SUM], state[_SQUARES], state[_DIFFERENCES]
    top, at_top, largest_jump, resolution = state[_TOP], state[_AT_TOP], state[_JUMP], state[_RESOLUTION]
    sensor, first, second = _held(state, 0), _held(state, 1), _held(state, 2)
    third, fourth = _held(state, 3), _held(state, 4)
    correction, to_first = _section(state, _SECTIONS), _section(state, _SECTIONS + 5)
    to_second, to_third = _section(state, _SECTIONS + 10), _section(state, _SECTIONS + 15)
    to_fourth = _section(state, _SECTIONS + 20)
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
        ground, sensor = _step(correction, centred * scale, sensor)
        for at in range(_FURTHER, end, 7):
            delays = state[at + 5], state[at + 6], 0.0
            ground, (state[at + 5], state[at + 6], _) = _step(_section(state, at), ground, delays)
        first, second = _step(to_first, ground, first)[1], _step(to_second, ground, second)[1]
        third, fourth = _step(to_third, ground, third)[1], _step(to_fourth, ground, fourth)[1]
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
def _section(state: Samples, at: int) -> Section:
    return state[at], state[at + 1], state[at + 2], state[at + 3], state[at + 4]


@compiled
def _step(section: Section, sample: float, held: _Held) -> tuple[float, _Held]:
    out = section[0] * sample + held[0]
    near = section[1] * sample - section[3] * out + held[1]
    return out, (near, section[2] * sample - section[4] * out, max(held[2], abs(out)))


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
