"""Empirical mode decomposition of a record whose gap is left open (after Moghtaderi et al. 2012)."""

import numpy as np
from numpy.typing import NDArray

from larzeh.signal.compiled import compiled

Pair = tuple[NDArray[np.float64], NDArray[np.float64]]

MAX_MODES = 10
SIFTINGS = 100
_FEWEST_EXTREMA = 3


def decompose(before: NDArray[np.float64], after: NDArray[np.float64]) -> list[Pair]:
    """The two sides of a gap as modes from fast to slow, and then the residue. They add up to the sides."""
    modes: list[Pair] = []
    while len(modes) < MAX_MODES and min(_extrema(before), _extrema(after)) >= _FEWEST_EXTREMA:
        modes.append((_sift(before.copy()), _sift(after.copy())))
        before, after = before - modes[-1][0], after - modes[-1][1]
    return [*modes, (before, after)]


def _extrema(samples: NDArray[np.float64]) -> int:
    slopes = np.sign(np.diff(samples))
    return int(np.count_nonzero(np.diff(slopes[slopes != 0])))


@compiled
def _sift(mode: NDArray[np.float64]) -> NDArray[np.float64]:
    envelopes, work = np.empty(len(mode)), np.empty((4, len(mode) + 4))
    for _ in range(SIFTINGS):
        envelopes[:] = 0.0
        for sign in (1.0, -1.0):
            _add_envelope(mode, sign, envelopes, work)
        for i in range(len(mode)):
            mode[i] -= envelopes[i] / 2
    return mode


@compiled
def _add_envelope(
    samples: NDArray[np.float64], sign: float, total: NDArray[np.float64], work: NDArray[np.float64]
) -> None:
    """Add the natural cubic spline through the maxima, or with `sign` -1 the minima, to `total`."""
    times, values, bends, factors = work[0], work[1], work[2], work[3]
    last, count = len(samples) - 1, 1
    for i in range(1, last):
        times[count], values[count] = i, samples[i]
        count += (sign * samples[i] > sign * samples[i - 1]) & (sign * samples[i] >= sign * samples[i + 1])
    if count == 1:
        level = samples.max() if sign > 0 else samples.min()
        total += level
        return
    # The added extrema repeat the nearest real ones one spacing further out. Drawn to the end sample
    # itself, an envelope would bend the modes just where the gap is filled from.
    spacings = (times[2] - times[1], times[count - 1] - times[count - 2]) if count > 2 else (0.0, 0.0)
    times[0], values[0] = min(times[1] - spacings[0], -times[1]), values[1]
    times[count] = max(times[count - 1] + spacings[1], 2 * last - times[count - 1])
    values[count] = values[count - 1]

    bends[0] = factors[0] = bends[count] = 0.0
    for k in range(1, count):
        left, right = times[k] - times[k - 1], times[k + 1] - times[k]
        turn = (values[k + 1] - values[k]) / right - (values[k] - values[k - 1]) / left
        pivot = 1 / (2 * (left + right) - left * factors[k - 1])
        factors[k], bends[k] = right * pivot, (turn - left * bends[k - 1]) * pivot
    for k in range(count - 1, 0, -1):
        bends[k] -= factors[k] * bends[k + 1]
    for k in range(count):
        width = times[k + 1] - times[k]
        slope = (values[k + 1] - values[k]) / width - width * (2 * bends[k] + bends[k + 1])
        square, cube, origin, level = 3 * bends[k], (bends[k + 1] - bends[k]) / width, times[k], values[k]
        first = max(int(origin), 0)
        piece = total[first : min(int(times[k + 1]), last + 1)]
        for i in range(len(piece)):
            t = first + i - origin
            piece[i] += level + t * (slope + t * (square + t * cube))
