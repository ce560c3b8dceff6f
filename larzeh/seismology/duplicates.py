"""Leaves one pick where several sensors of a station, or several pickers, picked the same arrival."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator

from larzeh.picks import Pick, station_code
from larzeh.times import NS

# Two sensors or two pickers differ by tenths of a second on an emergent onset.
SAME_ARRIVAL_S = 1.0
# Picks that are not known to come from two are the same within so many errors, which are this if not stated.
_SAME_SIGMAS, _USUAL_ERROR_S = 3.0, 0.1


def one_per_station(
    picks: Iterable[Pick], station_of: Callable[[Pick], Hashable] = lambda pick: station_code(pick.sensor)
) -> Iterator[Pick]:
    """The picks, which come in time order, less those whose arrival another pick gives better."""
    held: deque[tuple[Pick, deque[Pick]]] = deque()
    beaten: set[int] = set()
    by_station: dict[tuple[Hashable, str], deque[Pick]] = {}

    def release(before_ns: float) -> Iterator[Pick]:
        while held and held[0][0].time_ns < before_ns:
            pick = held.popleft()[1].popleft()
            if id(pick) in beaten:
                beaten.remove(id(pick))
            else:
                yield pick

    for pick in picks:
        yield from release(pick.time_ns - round(SAME_ARRIVAL_S * NS))
        near = by_station.setdefault((station_of(pick), pick.phase), deque())
        for other in near:
            if _are_twins(other, pick):
                beaten.add(id(min(pick, other, key=_quality)))
        near.append(pick)
        held.append((pick, near))
    yield from release(float("inf"))


def _are_twins(early: Pick, late: Pick) -> bool:
    if early.branch and late.branch and early.branch != late.branch:
        return early.id == late.id
    error_s = math.hypot(*(pick.uncertainty_s or _USUAL_ERROR_S for pick in (early, late)))
    is_close = late.time_ns - early.time_ns <= _SAME_SIGMAS * error_s * NS
    return is_close or (early.sensor, early.model) != (late.sensor, late.model)


def _quality(pick: Pick) -> tuple[float, ...]:
    sureness = pick.probability or 0, pick.snr_db or 0, pick.weight or 1, -(pick.uncertainty_s or math.inf)
    return pick.mode == "manual", *sureness
