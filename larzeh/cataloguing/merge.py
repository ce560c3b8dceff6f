"""Puts a run's earthquakes into a catalogue that may already hold them."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice, pairwise
from statistics import median
from typing import get_args

from larzeh.cataloguing.coverage import Coverage
from larzeh.cataloguing.magnitudes import Magnitudes, carried
from larzeh.cataloguing.records import Measurement
from larzeh.network.catalogue.records import Entry, encode_solution
from larzeh.network.catalogue.store import Filter, Store
from larzeh.seismology.geometry import distance_km
from larzeh.seismology.quakeml import is_public_id
from larzeh.seismology.records import Earthquake, Revision, Status
from larzeh.times import NS

Measured = tuple[Earthquake, list[Measurement]]

REACH_NS = 30 * NS
"""Two solutions of one earthquake have origins within this."""
_AT_ONCE = 500
# Two picks are of one arrival within this share of its travel time, and this long at most.
_SAME_SHARE, _SAME_ARRIVAL_NS = 0.2, NS
_MIN_SHARED_PICKS = 3
_RUNNING_NUMBER = re.compile(r"\d{1,5}")


@dataclass
class Merge:
    """Call `add`, and then `withdraw_the_rest`. An analyst's work is never touched.

    `coverage` is where the run's earthquakes count, and `own` the part of it that the run had data of.
    """

    store: Store
    run: int
    magnitudes: Magnitudes
    coverage: Coverage
    own: Coverage
    earlier: list[Entry]
    counts: Counter[str] = field(default_factory=Counter)
    _claimed: set[str] = field(default_factory=set)

    @staticmethod
    def entries(store: Store, start_ns: int, end_ns: int) -> list[Entry]:
        """What a run over these times may meet. An analyst's withdrawn event is one that was taken back."""
        found = store.entries(Filter(start_ns, end_ns, statuses=get_args(Status)))
        return [each for each in found if (each.source, each.status) != ("analyst", "withdrawn")]

    def add(self, found: Iterable[Measured]) -> Iterator[Earthquake]:
        """Store the earthquakes, which come in time order, and give each as the run has sized it."""
        coming = iter(found)
        batches = chain(iter(lambda: list(islice(coming, _AT_ONCE)), []), [[]])
        for batch, following in pairwise(batches):
            until_ns = batch[-1][0].origin.time_ns + 2 * REACH_NS
            rivals = [each for each, _ in following if each.origin.time_ns < until_ns]
            matches = self._matches([each for each, _ in batch] + rivals)
            changes = []
            for number, (earthquake, measurements) in enumerate(batch):
                old = matches.get(number)
                if old:
                    self._claimed.add(old.id)
                if _is_manual(earthquake) or any(
                    p.pick.time_ns in self.coverage.times for p in earthquake.phases
                ):
                    amplitudes = carried(earthquake, measurements, old, self.magnitudes.stations)
                    new = self._named(self.magnitudes.sized(earthquake, amplitudes), old)
                    outcome = self._outcome(new, old)
                    self.counts[outcome] += 1
                    changes += [new] * (outcome in ("new", "updated"))
                    yield new
            self._put(changes)

    def _put(self, changes: list[Earthquake]) -> None:
        """A centre or an analyst may have changed an earthquake while the run was at it."""
        while overtaken := self.store.put(changes):
            again = ((each, self.store.get(each.id)) for each in overtaken)
            changes = [self._named(new, old) for new, old in again if self._outcome(new, old) == "updated"]

    def withdraw_the_rest(self) -> None:
        """Withdraw the automatic earthquakes that the run had the data to find, and did not."""
        lost = []
        for entry in self.earlier:
            is_open = entry.status == "automatic" and entry.source in ("centre", "run")
            if is_open and entry.id not in self._claimed and (old := self.store.get(entry.id)):
                is_covered = 2 * sum(self.coverage.covers(each.pick) for each in old.phases) > len(old.phases)
                if is_covered and not self.store.was_announced(old.id):
                    changes = {"number": entry.revision, "author": "larzeh", "note": "no longer found"}
                    lost.append(old.revised(status="withdrawn", source="run", **changes))
        self.counts["withdrawn"] += len(lost) - len(self.store.put(lost))

    def _matches(self, found: Sequence[Earthquake]) -> dict[int, Earthquake]:
        """The stored earthquake that each is, one to one, the likest first."""
        stored: dict[str, Earthquake | None] = {}
        pairs = []
        for number, new in enumerate(found):
            times_ns = new.origin.time_ns - REACH_NS, new.origin.time_ns + REACH_NS
            first, stop = (bisect_left(self.earlier, t, key=lambda entry: entry.time_ns) for t in times_ns)
            for entry in self.earlier[first:stop]:
                if entry.id not in stored:
                    stored[entry.id] = None if entry.id in self._claimed else self.store.get(entry.id)
                if (old := stored[entry.id]) and (likeness := _likeness(new, old)):
                    pairs.append((entry.status == "withdrawn", -likeness, number, entry.id))
        matches: dict[int, Earthquake] = {}
        for *_, number, event_id in sorted(pairs):
            if number not in matches and (old := stored.pop(event_id, None)):
                matches[number] = old
        return matches

    def _named(self, new: Earthquake, old: Earthquake | None) -> Earthquake:
        """The earthquake with its id: that in the catalogue, or else a bulletin's, or else a new one."""
        listed = _listed(new, "event_id")
        name = re.sub(r"[^\w.-]", "", re.split("[/=#]", listed)[-1], flags=re.ASCII).strip(".")[:100]
        if old and old.revision:
            base = Revision(old.id, old.revision.number, public_id=old.revision.public_id)
        else:
            is_named = name and (_is_manual(new) or not _RUNNING_NUMBER.fullmatch(name))
            base = Revision(self.store.unused_id(name if is_named else new.id, self._claimed))
            self._claimed.add(base.id)
        public_id = base.public_id or (listed if is_public_id(listed) and name == base.id else None)
        return replace(new, revision=base).revised(
            source="bulletin" if _is_manual(new) else "run",
            type=_listed(new, "event_type") or "earthquake",
            public_id=public_id,
            run=self.run,
        )

    def _outcome(self, new: Earthquake, old: Earthquake | None) -> str:
        if not (old and old.revision):
            return "new"
        source, is_withdrawn = old.revision.source, old.revision.status == "withdrawn"
        is_cancelled = is_withdrawn and self.store.was_announced(old.id)
        if source == "analyst" or is_cancelled or (source == "bulletin" and not _is_manual(new)):
            return "left as reviewed"
        # An earthquake just before the run's own times must not move, unless it has gained picks.
        is_before = not any(each.pick.time_ns in self.own.times for each in new.phases)
        is_settled = is_before and [each.pick for each in new.phases] == [each.pick for each in old.phases]
        is_same = is_settled or encode_solution(new) == encode_solution(old)
        return "unchanged" if is_same and not is_withdrawn else "updated"


def _is_manual(earthquake: Earthquake) -> bool:
    return any(each.pick.mode == "manual" for each in earthquake.phases)


def _listed(earthquake: Earthquake, name: str) -> str:
    """What at least half of its picks say of their event."""
    counts = Counter(value for each in earthquake.phases if (value := getattr(each.pick, name)))
    return next((value for value, count in counts.most_common(1) if 2 * count >= len(earthquake.phases)), "")


def _likeness(new: Earthquake, old: Earthquake) -> float:
    """About the number of picks that two solutions share. It is 0 if they are of two earthquakes."""
    origin = new.origin
    theirs = {(each.station, each.arrival.phase or each.pick.phase): each.pick.time_ns for each in old.phases}
    offsets = [
        abs(pick.time_ns - theirs[key])
        / min(_SAME_SHARE * abs(pick.time_ns - origin.time_ns) + 1, _SAME_ARRIVAL_NS)
        for pick, station, _ in new.phases
        if (key := (station, pick.phase)) in theirs
    ]
    if (shared := [each for each in offsets if each <= 1]) and len(shared) >= max(
        _MIN_SHARED_PICKS, len(offsets) / 2
    ):
        return sum(1 / (1 + 10 * each) for each in shared)
    # They may have been picked at other stations, or picked again by hand.
    travel_ns = median(each.pick.time_ns - origin.time_ns for each in new.phases)
    if abs(origin.time_ns - old.origin.time_ns) > min(_SAME_SHARE * travel_ns, 2 * _SAME_ARRIVAL_NS):
        return 0
    usual_km = median(each.arrival.distance_km for each in new.phases)
    return 0.1 * (distance_km(*origin[1:3], *old.origin[1:3]) < usual_km / 2)
