"""Where each station's feed must be taken up after a break or a restart, so that no pick is lost."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from larzeh.times import NS

_MARK_NS = 2 * NS
_STOPPED_RECORDS, _STOPPED_NS = 3, 30 * NS
"""A channel has stopped once the station's others are ahead by this many records and this much more."""


class Position(NamedTuple):
    """Every sample later than `time_ns` is in a record that `server` numbered above `sequence`."""

    server: str
    sequence: int
    time_ns: int
    record_ns: int | None = None
    """The start of the record with that number, if it is the last one received."""


class Checkpoint(NamedTuple):
    position: Position
    settled_ns: int
    """Everything about arrivals before this time has been handed to the publisher."""
    saved_ns: int


@dataclass(slots=True)
class _Station:
    heard_ns: int
    settled_ns: int
    marks: deque[Position] = field(default_factory=deque)
    sequence: int = 0
    record_ns: int | None = None
    longest_ns: int = 0
    channels_ns: dict[str, int] = field(default_factory=dict)

    @property
    def whole_ns(self) -> int:
        """The time up to which every channel that has not stopped is heard."""
        stopped_ns = self.heard_ns - _STOPPED_RECORDS * self.longest_ns - _STOPPED_NS
        return min([at for at in self.channels_ns.values() if at > stopped_ns] or [self.heard_ns])


class Positions:
    """A picker's state is not saved. A restart feeds it again from `rewind_s` before what was settled."""

    def __init__(self, saved: dict[str, Checkpoint], settle_s: float, rewind_s: float) -> None:
        self._settle_ns, self._rewind_ns = round(settle_s * NS), round(rewind_s * NS)
        self._stations = {
            code: _Station(position.time_ns, settled_ns, deque([position]), position.sequence)
            for code, (position, settled_ns, _) in saved.items()
        }
        self._changed: set[str] = set()
        self.has_new_stations = False

    def advance(
        self, code: str, channel: str, server: str, sequence: int, start_ns: int, last_ns: int
    ) -> None:
        """Note a record that has been fed."""
        station = self._stations.get(code)
        if station is None:
            station = self._stations[code] = _Station(start_ns - 1, 0)
            self.has_new_stations = True
        marks = station.marks
        if not marks or marks[-1].server != server or station.heard_ns - marks[-1].time_ns >= _MARK_NS:
            marks.append(Position(server, sequence - 1, station.heard_ns))
            self._trim(station)
        if last_ns > station.heard_ns:
            station.heard_ns = last_ns
        if last_ns - start_ns > station.longest_ns:
            station.longest_ns = last_ns - start_ns
        station.sequence, station.record_ns, station.channels_ns[channel] = sequence, start_ns, last_ns
        self._changed.add(code)

    def current(self, code: str) -> Position | None:
        """Where to carry on after a lost connection, while the picker still has its state."""
        station = self._stations.get(code)
        if station is None:
            return None
        return Position(station.marks[-1].server, station.sequence, station.whole_ns, station.record_ns)

    def checkpoints(self) -> dict[str, Checkpoint]:
        """Those of the stations that have moved since the last call."""
        changed, self._changed, self.has_new_stations = self._changed, set(), False
        return self._checkpoints(changed)

    def remove(self, codes: Iterable[str]) -> dict[str, Checkpoint]:
        """Forget these stations, and give their checkpoints."""
        checkpoints = self._checkpoints(self._stations.keys() & set(codes))
        for code in checkpoints:
            del self._stations[code]
            self._changed.discard(code)
        return checkpoints

    def _checkpoints(self, codes: Iterable[str]) -> dict[str, Checkpoint]:
        now_ns = time.time_ns()
        stations = {code: self._trim(self._stations[code]) for code in codes}
        return {code: Checkpoint(s.marks[0], s.settled_ns, now_ns) for code, s in stations.items()}

    def _trim(self, station: _Station) -> _Station:
        # Picks are confirmed only as far as the slowest component has come.
        station.settled_ns = max(station.settled_ns, station.whole_ns - self._settle_ns)
        marks = station.marks
        while len(marks) > 1 and marks[1].time_ns <= station.settled_ns - self._rewind_ns:
            marks.popleft()
        return station
