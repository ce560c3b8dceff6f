"""A catalogue with what it takes to show, relocate and measure its events."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from larzeh.cataloguing.setup import Setup
from larzeh.cataloguing.solver import Solver
from larzeh.errors import InputError
from larzeh.network.catalogue.store import ConflictError, Filter, Store
from larzeh.seismology.geometry import distance_km
from larzeh.seismology.records import STANDING, Earthquake, Revision
from larzeh.times import NS
from larzeh.waveforms.stations import Station
from larzeh.web.host.options import Options
from larzeh.web.review.archive import AFTER_NS, Archive
from larzeh.web.review.changes import Change, SetPick, Undo, Work, undone
from larzeh.web.served import Served

UNPICKED_STATIONS = 15
"""An event shows the stations within the reach of its picks, and this many beyond."""
MAX_UNPICKED_STATIONS = 80
_BEFORE_NS, _CODA_NS, _MAX_SPAN_NS = 15 * NS, 20 * NS, 900 * NS
_TRIES = 5


class Layout(NamedTuple):
    """The stations that an event shows, nearest first, with their predicted P and S, and the traces' span."""

    stations: dict[Station, tuple[int, int]]
    span_ns: tuple[int, int]


class Desk(Served):
    """`usual` is the setup of a catalogue that has had no run, as a centre's may be."""

    def __init__(self, options: Options, store: Store, archive: Archive, usual: Setup, name: str) -> None:
        super().__init__(options)
        self.store, self.archive, self.stations, self.name = store, archive, options.stations, name
        self.setup = Setup.of(store) or usual
        self._solvers, self._changing = lru_cache(8)(self._new_solver), threading.Lock()

    def get(self, event_id: str) -> Earthquake:
        if (earthquake := self.store.get(event_id)) is None:
            raise InputError(f"no event has the id {event_id!r}")
        return earthquake

    def nearest(self, latitude: float, longitude: float, time_ns: int) -> list[Station]:
        standing = filter(None, (self.stations.at(each.code, time_ns) for each in self.stations))
        return sorted(standing, key=lambda s: distance_km(latitude, longitude, s.latitude, s.longitude))

    def layout(self, earthquake: Earthquake) -> Layout:
        origin, picked = earthquake.origin, {each.station for each in earthquake.phases}
        nearest = self.nearest(origin.latitude, origin.longitude, origin.time_ns)
        reach = max((rank for rank, each in enumerate(nearest) if each.code in picked), default=0)
        unpicked = [each for each in nearest[: reach + 1 + UNPICKED_STATIONS] if each.code not in picked]
        shown = picked | {each.code for each in unpicked[:MAX_UNPICKED_STATIONS]}
        solver = self._solver(earthquake)
        stations = {each: solver.predicted_ns(origin, each) for each in nearest if each.code in shown}
        times_ns = [s_ns for _, s_ns in stations.values()] + [each.pick.time_ns for each in earthquake.phases]
        start_ns, last_ns = origin.time_ns - _BEFORE_NS, max(times_ns, default=origin.time_ns)
        end_ns = last_ns + (last_ns - origin.time_ns) // 4 + _CODA_NS
        return Layout(stations, (start_ns, min(end_ns, start_ns + _MAX_SPAN_NS)))

    def change(self, event_id: str, change: Change, author: str) -> Earthquake:
        """Apply a change to an event's newest revision, even if another process has just written that."""
        with self._changing:
            for _ in range(_TRIES - 1):
                try:
                    return self._change(self.get(event_id), change, author)
                except ConflictError:
                    continue
            return self._change(self.get(event_id), change, author)

    def add(self, picks: Sequence[SetPick], author: str) -> Earthquake:
        work = Work(())
        for each in picks:
            work, _ = each.apply(work, author)
        with self._changing:
            located = self._solver(None).solve([pick for _, pick in work.picks])
            return self.store.save(self._solved(work, located), author, "added")

    def _change(self, earthquake: Earthquake, change: Change, author: str) -> Earthquake:
        now = Work.of(earthquake)
        if isinstance(change, Undo):
            history = {revision_of(each).number: each for each in self.store.history(earthquake.id)}
            if change.revision not in history or revision_of(history[change.revision]).source != "analyst":
                raise InputError(f"{earthquake.id}: no analyst made a revision {change.revision}")
            earlier, after = (
                max((n for n in history if n < change.revision), default=0),
                history[change.revision],
            )
            if Work.of(after) == now:
                return self.store.restore(earthquake.id, earlier, author, revision_of(earthquake).number)
            if not earlier:
                raise InputError("the event has been changed since it was added; reject it instead")
            work = undone(now, Work.of(history[earlier]), Work.of(after))
            note = f"undid: {revision_of(after).note}"
        else:
            work, note = change.apply(now, author)
        if (work.picks, work.depth_km) != (now.picks, now.depth_km):
            earthquake = self._solved(work, earthquake)
        status = work.status if work.status in ("confirmed", "rejected") else "edited"
        return self.store.save(earthquake, author, note, status, work.type)  # type: ignore[arg-type]

    def _solved(self, work: Work, start: Earthquake) -> Earthquake:
        codes = list(dict.fromkeys(code for code, _ in work.picks))
        start_ns, end_ns = self.layout(start).span_ns
        packets = self.archive.read(self.stations, codes, start_ns, end_ns)
        others = self.store.earthquakes(Filter(start_ns - AFTER_NS, end_ns + AFTER_NS, statuses=STANDING))
        picks = [pick for _, pick in work.picks]
        return self._solver(start).solve(picks, start, work.depth_km, packets, others)

    def _solver(self, earthquake: Earthquake | None) -> Solver:
        return self._solvers(earthquake.revision.run if earthquake and earthquake.revision else None)

    def _new_solver(self, run: int | None) -> Solver:
        return Solver(self.stations, Setup.of(self.store, run) or self.setup)


def revision_of(earthquake: Earthquake) -> Revision:
    assert earthquake.revision is not None
    return earthquake.revision
