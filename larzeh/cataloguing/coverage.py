"""The stations and times that a run has looked at, where its results take the place of earlier ones."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from math import inf

from larzeh.picks import Pick, station_code
from larzeh.times import NS
from larzeh.waveforms.stations import Stations

PICKS_APART_NS = 600 * NS
"""Given picks do not say when their picker ran. It is taken to have, between two that are this close."""


class Times:
    """Stretches of time in order, each from its start up to its end."""

    def __init__(self, stretches: Iterable[tuple[int, int]], bridged_ns: int = NS) -> None:
        self.stretches: list[tuple[int, int]] = []
        for start_ns, end_ns in sorted(stretches):
            if self.stretches and start_ns <= self.stretches[-1][1] + bridged_ns:
                start_ns, end_ns = self.stretches[-1][0], max(end_ns, self.stretches.pop()[1])
            self.stretches.append((start_ns, end_ns))

    def __contains__(self, time_ns: int) -> bool:
        at = bisect_right(self.stretches, (time_ns, inf))
        return at > 0 and time_ns < self.stretches[at - 1][1]

    def widened(self, by_ns: int) -> "Times":
        return Times((start_ns - by_ns, end_ns + by_ns) for start_ns, end_ns in self.stretches)


class Coverage:
    def __init__(self, stations: Stations, times: Times, by_station: dict[str, Times]) -> None:
        self.times, self._stations = times, stations
        self._by_station = {self._code(code): own for code, own in by_station.items()}

    @classmethod
    def of_waveforms(cls, stations: Stations, extents: Iterable[tuple[str, int, int]]) -> "Coverage":
        found = defaultdict(list)
        for code, start_ns, end_ns in extents:
            found[code].append((start_ns, end_ns))
        every = Times(each for own in found.values() for each in own)
        return cls(stations, every, {code: Times(own) for code, own in found.items()})

    def __len__(self) -> int:
        return len(self._by_station)

    def widened(self, by_ns: int) -> "Coverage":
        by_station = {code: own.widened(by_ns) for code, own in self._by_station.items()}
        return Coverage(self._stations, self.times.widened(by_ns), by_station)

    def covers(self, pick: Pick) -> bool:
        return pick.time_ns in self._by_station.get(self._code(station_code(pick.sensor)), ())

    def _code(self, code: str) -> str:
        station = self._stations.at(code)
        return station.code if station else code
