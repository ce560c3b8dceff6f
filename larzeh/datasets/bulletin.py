"""Joins the picks of several bulletins into one reading for each event at each station."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from larzeh.archive.inputs.pick_tables import ListedPick
from larzeh.times import NS, iso

SAME_EVENT_S = 60
"""Picks that name no event count as one event until there is a silence this long."""
SAME_ID_S = 900
"""An id that comes back after a silence this long is another event's, as when daily tables are joined."""
SAME_ARRIVAL_S = 1.0
CORRECTION_S = 3.0
"""An automatic pick this near an analyst's is of the same arrival."""
MAX_S_DELAY_S = 120
"""An S that names no event is paired with a P up to this long before it."""

_TRUST = {"manual": 2, "automatic": 0}
_Item = TypeVar("_Item")
_Key = TypeVar("_Key", bound=Hashable)


@dataclass(frozen=True)
class BulletinReading:
    """The first P and the first S of one event at one station. One of them may be missing."""

    event: str
    first: ListedPick
    p: ListedPick | None
    s: ListedPick | None
    is_label: bool = True
    """False if it gets no record, and only keeps other records clear of its onsets."""

    @property
    def station(self) -> tuple[str, str]:
        return self.first.pick.sensor[:2]

    @property
    def first_ns(self) -> int:
        return self.first.pick.time_ns

    @property
    def last_ns(self) -> int:
        return max(each.pick.time_ns for each in (self.p, self.s) if each)


class _FiledPick(NamedTuple):
    listed: ListedPick
    file: int
    event: int | None = None
    """A number for its event, which no event of another file has."""

    @property
    def time_ns(self) -> int:
        return self.listed.pick.time_ns

    @property
    def station(self) -> tuple[str, str]:
        return self.listed.pick.sensor[:2]

    @property
    def trust(self) -> int:
        return _TRUST.get(self.listed.mode, 1)


def join_readings(
    files: Sequence[Sequence[ListedPick]], min_stations: int, refuse: Callable[[str, str], None]
) -> list[BulletinReading]:
    """Readings in order of station and time. `refuse` hears the name and the fault of each wrong one.

    A reading is a label only if its event was picked at `min_stations` stations.
    """
    entries = sorted(
        (_FiledPick(listed, number) for number, file in enumerate(files) for listed in file),
        key=lambda entry: entry.time_ns,
    )
    entries = _with_events_joined(_with_events_numbered(entries))
    named = _grouped((entry for entry in entries if entry.event is not None), lambda entry: entry.event)
    ids = [max(group, key=lambda e: (e.trust, -e.file)).listed.event for group in named.values()]
    uses, associated = Counter(ids), {entry.file for entry in entries if entry.event is not None}
    readings = []
    for name, group in zip(ids, named.values(), strict=True):
        event = name if uses[name] == 1 else f"{name}@{iso(group[0].time_ns)}"
        parts = _grouped(group, lambda entry: entry.station).values()
        readings += [_reading(event, part, len(parts) >= min_stations, refuse) for part in parts]
    for group in _runs([entry for entry in entries if entry.event is None], SAME_EVENT_S):
        parts = _grouped(group, lambda entry: entry.station).values()
        for part in itertools.chain.from_iterable(map(_pairs, parts)):
            # What an associator left over is no event, however many stations have some.
            count = 1 if part[0].file in associated and not part[0].trust else len(parts)
            readings.append(_reading(iso(group[0].time_ns), part, count >= min_stations, refuse))
    return sorted(readings, key=lambda reading: (reading.station, reading.first_ns))


def _grouped(items: Iterable[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, list[_Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _runs(entries: Sequence[_FiledPick], silence_s: float) -> Iterator[list[_FiledPick]]:
    ends = [n for n in range(1, len(entries)) if entries[n].time_ns - entries[n - 1].time_ns > silence_s * NS]
    return (list(entries[a:b]) for a, b in itertools.pairwise([0, *ends, len(entries)]) if a < b)


def _with_events_numbered(entries: list[_FiledPick]) -> list[_FiledPick]:
    numbers, last = itertools.count(), dict[tuple[int, str], _FiledPick]()
    numbered = []
    for entry in entries:
        if entry.listed.event:
            before = last.get((entry.file, entry.listed.event))
            goes_on = before is not None and entry.time_ns - before.time_ns <= SAME_ID_S * NS
            entry = entry._replace(event=before.event if before and goes_on else next(numbers))
            last[entry.file, entry.listed.event] = entry
        numbered.append(entry)
    return numbered


def _with_events_joined(entries: list[_FiledPick]) -> list[_FiledPick]:
    """Each arrival once. Two files' events are one if they share an arrival, or an id and a time."""
    events = _grouped((entry for entry in entries if entry.event is not None), lambda entry: entry.event)
    joined = {number: number for number in events}
    files = {number: {group[0].file} for number, group in events.items()}

    def root(number: int | None) -> int | None:
        while number is not None and joined[number] != number:
            number = joined[number]
        return number

    def join(one: int | None, other: int | None) -> bool:
        """Makes two events one, unless a file lists them apart."""
        one, other = root(one), root(other)
        if one is not None and other is not None and one != other:
            if files[one] & files[other]:
                return False
            joined[other], files[one] = one, files[one] | files[other]
        return True

    kept: list[_FiledPick] = []
    for alike in _grouped(entries, lambda entry: (entry.station, entry.listed.pick.phase)).values():
        kept.append(alike[0])
        for entry in alike[1:]:
            within_s = SAME_ARRIVAL_S if entry.trust == kept[-1].trust else CORRECTION_S
            if entry.time_ns - kept[-1].time_ns < within_s * NS and join(kept[-1].event, entry.event):
                kept[-1] = _better(kept[-1], entry)
            else:
                kept.append(entry)
    for namesakes in _grouped(events.values(), lambda group: group[0].listed.event).values():
        for earlier, later in itertools.pairwise(namesakes):
            if _complete_each_other(earlier, later):
                join(earlier[0].event, later[0].event)
    return sorted((entry._replace(event=root(entry.event)) for entry in kept), key=lambda e: e.time_ns)


def _better(earlier: _FiledPick, later: _FiledPick) -> _FiledPick:
    """The more trusted of two picks of one arrival, with what only the other says of it."""
    best, other = (later, earlier) if later.trust > earlier.trust else (earlier, later)
    own, theirs = best.listed, other.listed
    if own.pick.polarity is None and other.trust == best.trust:
        own = own._replace(pick=replace(own.pick, polarity=theirs.pick.polarity))
    own = own._replace(
        event=own.event or theirs.event,
        magnitude=theirs.magnitude if math.isnan(own.magnitude) else own.magnitude,
        distance_km=theirs.distance_km if math.isnan(own.distance_km) else own.distance_km,
        is_accepted=own.is_accepted or theirs.is_accepted,
    )
    return _FiledPick(own, best.file, other.event if best.event is None else best.event)


def _complete_each_other(earlier: list[_FiledPick], later: list[_FiledPick]) -> bool:
    """Whether they can be parts of one event, as when each station or each phase has its own file."""
    had = {(entry.station, entry.listed.pick.phase) for entry in earlier}
    repeats = any(
        (entry.station, "S") in had or (entry.station, entry.listed.pick.phase) in had for entry in later
    )
    return not repeats and later[0].time_ns - earlier[-1].time_ns <= SAME_EVENT_S * NS


def _pairs(entries: list[_FiledPick]) -> list[list[_FiledPick]]:
    """One station's picks that name no event, with each S beside the P just before it."""
    pairs: list[list[_FiledPick]] = []
    for entry in entries:
        phases = [each.listed.pick.phase for each in (*pairs[-1], entry)] if pairs else []
        is_near = bool(pairs) and entry.time_ns - pairs[-1][0].time_ns <= MAX_S_DELAY_S * NS
        # A later branch, such as Sg after Sn, joins its reading too.
        if is_near and phases[0] == "P" and phases[-1] == "S" and entry.time_ns > pairs[-1][0].time_ns:
            pairs[-1].append(entry)
        else:
            pairs.append([entry])
    return pairs


def _reading(
    event: str, entries: list[_FiledPick], is_label: bool, refuse: Callable[[str, str], None]
) -> BulletinReading:
    p, s = (
        max(own, key=lambda entry: entry.trust).listed if own else None
        for own in ([entry for entry in entries if entry.listed.pick.phase == phase] for phase in "PS")
    )
    chosen = sorted((each for each in (p, s) if each), key=lambda each: each.pick.time_ns)
    weighted = [each for each in chosen if each.pick.weight != 0]
    is_label = is_label and any(each.is_accepted for each in weighted)
    if is_label and p and s and len(weighted) == 2 and s.pick.time_ns <= p.pick.time_ns:
        name = f"{'.'.join(p.pick.sensor[:2]).lstrip('.')}, event {event}"
        refuse(name, f"S at {iso(s.pick.time_ns)} is not after P; mend the pick")
        is_label = False
    return BulletinReading(event, chosen[0], p, s, is_label)
