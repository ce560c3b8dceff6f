"""A catalogue with what it takes to show, relocate and measure its events."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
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
NOT_MEASURED = "that of an earlier origin, since it could not be measured again"
_SMALL_MOVE_KM = 1.0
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

    def warm_up(self) -> None:
        """Solve the newest event for nothing, so that the analyst's first change waits for no tables."""
        for entry in self.store.entries(descending=True, limit=1):
            with suppress(InputError):
                earthquake = self.get(entry.id)
                self._solved(Work.of(earthquake), replace(earthquake, station_magnitudes=()))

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
        if not nearest or (picked and picked.isdisjoint(each.code for each in nearest)):
            raise InputError(f"{earthquake.id}: the station file has none of its stations; check --stations")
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
            before, after = self._around(earthquake.id, change.revision)
            if Work.of(after) == now:
                number = revision_of(before).number if before else 0
                return self.store.restore(earthquake.id, number, author, revision_of(earthquake).number)
            if before is None:
                raise InputError("the event has been changed since it was added; reject it instead")
            work = undone(now, Work.of(before), Work.of(after))
            note = f"undid: {revision_of(after).note}"
        else:
            work, note = change.apply(now, author)
        if (work.picks, work.depth_km) != (now.picks, now.depth_km):
            earthquake = self._solved(work, earthquake)
        status = work.status if work.status in ("confirmed", "rejected") else "edited"
        return self.store.save(earthquake, author, note, status, work.type)  # type: ignore[arg-type]

    def _around(self, event_id: str, number: int) -> tuple[Earthquake | None, Earthquake]:
        """An event before an analyst's revision, unless that added it, and after."""
        after = self.store.get(event_id, number)
        if after is None or revision_of(after).source != "analyst":
            raise InputError(f"{event_id}: no analyst made a revision {number}")
        earlier = [each.number for each in self.store.revisions(event_id) if each.number < number]
        return self.store.get(event_id, earlier[-1]) if earlier else None, after

    def _solved(self, work: Work, start: Earthquake) -> Earthquake:
        """Locate and measure. After a small move, a station whose picks are the same keeps its amplitude."""
        start_ns, end_ns = self.layout(start).span_ns
        near = Filter(start_ns - AFTER_NS, end_ns + AFTER_NS, statuses=STANDING)
        others, picks = list(self.store.earthquakes(near)), [pick for _, pick in work.picks]

        def measured_at(codes: set[str]) -> Earthquake:
            packets = self.archive.read(self.stations, sorted(codes), start_ns, end_ns)
            return self._solver(start).solve(picks, start, work.depth_km, packets, others)

        picked = {code for code, _ in work.picks}
        changed = {
            code for code, _ in set(work.picks) ^ {(each.station, each.fitted) for each in start.phases}
        }
        kept = {
            e.reading.station for e in start.station_magnitudes if e.amplitude and e.amplitude.rate_hz
        } - changed
        found = measured_at(picked - kept)
        old, new = start.origin, found.origin
        moved_km = math.hypot(distance_km(*old[1:3], *new[1:3]), old.depth_km - new.depth_km)
        if kept and moved_km > _SMALL_MOVE_KM:
            found = measured_at(picked)
        if (
            start.magnitudes and not found.magnitudes
        ):  # A centre keeps no amplitudes, and may have no archive.
            return replace(found, magnitudes=start.magnitudes, magnitude_note=NOT_MEASURED)
        return found

    def _solver(self, earthquake: Earthquake | None) -> Solver:
        return self._solvers(earthquake.revision.run if earthquake and earthquake.revision else None)

    def _new_solver(self, run: int | None) -> Solver:
        return Solver(self.stations, Setup.of(self.store, run) or self.setup)


def revision_of(earthquake: Earthquake) -> Revision:
    assert earthquake.revision is not None
    return earthquake.revision
