"""Leaves one pick where several sensors of a station picked the same arrival."""

from collections import deque
from collections.abc import Iterable, Iterator

from larzeh.picks import Pick, station_code
from larzeh.times import NS

# A station's sensors differ by tenths of a second on an emergent onset. No picker repeats a phase sooner.
SAME_ARRIVAL_S = 1.0


def one_per_station(picks: Iterable[Pick]) -> Iterator[Pick]:
    """The picks, which come in time order, less those that another sensor of the station made better."""
    held: deque[Pick] = deque()
    beaten: set[int] = set()
    by_station: dict[tuple[str, str], deque[Pick]] = {}

    def release(before_ns: float) -> Iterator[Pick]:
        while held and held[0].time_ns < before_ns:
            pick = held.popleft()
            by_station[station_code(pick.sensor), pick.phase].popleft()
            if id(pick) in beaten:
                beaten.remove(id(pick))
            else:
                yield pick

    for pick in picks:
        yield from release(pick.time_ns - round(SAME_ARRIVAL_S * NS))
        near = by_station.setdefault((station_code(pick.sensor), pick.phase), deque())
        for other in near:
            if other.sensor != pick.sensor or other.time_ns == pick.time_ns:
                beaten.add(id(min(pick, other, key=_quality)))
        near.append(pick)
        held.append(pick)
    yield from release(float("inf"))


def _quality(pick: Pick) -> tuple[float, float]:
    return pick.probability or 0, pick.snr_db or 0
