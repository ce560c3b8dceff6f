"""The earthquakes of a catalogue with their histories, whether a centre, a run or an analyst gave them."""

import itertools
import json
import sqlite3
import time
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from larzeh.archive.jobs.journal import PICKS, as_json
from larzeh.errors import InputError, UsageError
from larzeh.network.catalogue import records
from larzeh.network.catalogue.live import Database, Live, span
from larzeh.network.catalogue.records import Entry
from larzeh.network.catalogue.schema import LIST_ENTRY, connect
from larzeh.picks import Pick
from larzeh.seismology.records import STANDING, Earthquake, Revision, Status
from larzeh.times import NS

HOUR_NS = 3600 * NS
_AT_ONCE = 100
"""So many earthquakes are written in one transaction, which a running centre has to wait for."""
_WAIT_MS = 30_000
_ENTRIES = f"SELECT {', '.join(Entry._fields)} FROM earthquakes"
_REVISIONS = "id, revision, updated_ns, status, type, source, author, note, run, public_id, stations"


class ConflictError(InputError):
    """Somebody else has changed an earthquake since it was read."""


class RunPick(NamedTuple):
    pick: Pick
    is_weak: bool
    """Whether the picker would not have made it at its own thresholds."""


@dataclass(frozen=True)
class Filter:
    """An earthquake at `start_ns` is selected, and one at `end_ns` is not."""

    start_ns: int | None = None
    end_ns: int | None = None
    min_magnitude: float | None = None
    max_magnitude: float | None = None
    statuses: Collection[str] = (*STANDING, "rejected")
    min_rms_s: float | None = None
    min_gap_deg: float | None = None
    max_stations: int | None = None
    id: str | None = None

    def sql(self) -> tuple[str, list[Any]]:
        start_ns, end_ns = span(self.start_ns, self.end_ns)
        tests = {
            "time_ns >= ?": None if self.start_ns is None else start_ns,
            "time_ns < ?": None if self.end_ns is None else end_ns,
            "magnitude >= ?": self.min_magnitude,
            "magnitude <= ?": self.max_magnitude,
            "rms_s >= ?": self.min_rms_s,
            "gap_deg >= ?": self.min_gap_deg,
            "stations <= ?": self.max_stations,
            "id = ?": self.id,
        }
        given = {test: value for test, value in tests.items() if value is not None}
        of_status = f"status IN ({','.join('?' * len(self.statuses))})"
        return " AND ".join([*given, of_status]), [*given.values(), *self.statuses]


LISTED = Filter()
"""All but the withdrawn."""


class Store:
    """Every change adds a revision, and the newest is the preferred one. It is thread-safe."""

    def __init__(self, db: Database, path: str) -> None:
        self.path, self._db, self._live = path, db, Live(db)

    @classmethod
    def open(cls, path: Path, readonly: bool = False) -> Self:
        """Open a catalogue, or make it. A centre may be writing to it."""
        connection = connect(str(path), readonly)
        connection.executescript(f"PRAGMA synchronous = FULL; PRAGMA busy_timeout = {_WAIT_MS};")
        return cls(Database(connection), str(path))

    def close(self) -> None:
        with self._db.lock:
            self._db.connection.close()

    def entries(
        self,
        wanted: Filter = LISTED,
        order: str = "time_ns",
        descending: bool = False,
        offset: int = 0,
        limit: int | None = None,
    ) -> list[Entry]:
        """List earthquakes in the order of one of an entry's fields."""
        if order not in Entry._fields:
            raise UsageError(f"cannot sort by {order}; choose one of {', '.join(Entry._fields)}")
        (where, values), way = wanted.sql(), "DESC" if descending else "ASC"
        query = f"{_ENTRIES} WHERE {where} ORDER BY {order} {way}, serial {way} LIMIT ? OFFSET ?"
        return list(map(Entry._make, self._db.rows(query, *values, -1 if limit is None else limit, offset)))

    def count(self, wanted: Filter = LISTED) -> int:
        where, values = wanted.sql()
        return int(self._db.rows(f"SELECT count(*) FROM earthquakes WHERE {where}", *values)[0][0])

    def earthquakes(self, wanted: Filter = LISTED) -> Iterator[Earthquake]:
        """The preferred solutions, in time order."""
        return filter(None, (self.get(entry.id) for entry in self.entries(wanted)))

    def get(self, event_id: str, revision: int | None = None) -> Earthquake | None:
        """An earthquake's preferred solution, or an earlier one."""
        listed = "SELECT revision, source, serial FROM earthquakes WHERE id = ?"
        for newest, source, serial in self._db.rows(listed, event_id):
            query = f"SELECT {_REVISIONS}, body FROM revisions WHERE id = ? AND revision = ?"
            for *about, body in self._db.rows(query, event_id, newest if revision is None else revision):
                return records.decode_solution(body, Revision(*about)._replace(serial=serial))
            if source == "centre" and revision in (None, newest) and (event := self._live.event(event_id)):
                found = records.of_centre(event, self._live.arrivals(event_id))
                return found.revised(number=newest, serial=serial)
        return None

    def history(self, event_id: str) -> list[Earthquake]:
        """Oldest first. Of a centre's many solutions, it has those that were replaced, and the preferred."""
        numbers = "SELECT revision FROM {} WHERE id = ?1"
        query = f"{numbers.format('revisions')} UNION {numbers.format('earthquakes')} ORDER BY 1"
        return [each for (number,) in self._db.rows(query, event_id) if (each := self.get(event_id, number))]

    def revisions(self, event_id: str) -> list[Revision]:
        """Who did what and when, oldest first. A centre's own solutions are not among them."""
        query = f"SELECT {_REVISIONS} FROM revisions WHERE id = ? ORDER BY revision"
        return [Revision(*about) for about in self._db.rows(query, event_id)]

    def save(
        self,
        earthquake: Earthquake,
        author: str,
        note: str = "",
        status: Status = "edited",
        type: str | None = None,
    ) -> Earthquake:
        """Store an analyst's change to the revision that the earthquake bears. With none, it is a new one."""
        base = earthquake.revision or Revision(self.unused_id(earthquake.id))
        changes = {"status": status, "type": type or base.type, "author": author, "note": note}
        return self._save(replace(earthquake, revision=base).revised(source="analyst", **changes))

    def restore(self, event_id: str, number: int, author: str, base: int) -> Earthquake:
        """Undo all after revision `number`, if `base` is still the newest. 0 withdraws the earthquake."""
        earlier = self.get(event_id, number or None)
        if not (earlier and earlier.revision):
            raise InputError(f"{event_id}: has no revision {number}; choose one of its history")
        changes: dict[str, Any] = {} if number else {"status": "withdrawn"}
        if earlier.revision.source == "centre":
            changes["source"] = "run"  # The centre's own tables may have moved on.
        note = f"back to revision {number}" if number else "taken back"
        return self._save(earlier.revised(number=base, author=author, note=note, **changes))

    def _save(self, earthquake: Earthquake) -> Earthquake:
        with self._db.lock:
            if self.put([earthquake]) or not (saved := self.get(earthquake.id)):
                raise ConflictError(f"{earthquake.id}: changed by somebody else meanwhile; look at it again")
        return saved

    def put(self, earthquakes: Iterable[Earthquake]) -> list[Earthquake]:
        """Store each as the revision after the one that it bears. Give back those that bear an old one."""
        overtaken, coming = [], iter(earthquakes)
        while batch := [(e, records.encode_solution(e)) for e in itertools.islice(coming, _AT_ONCE)]:
            with self._writing():
                overtaken += [earthquake for earthquake, body in batch if not self._put(earthquake, body)]
        return overtaken

    def _put(self, earthquake: Earthquake, body: bytes) -> bool:
        base = earthquake.revision or Revision(earthquake.id)
        listed = self._db.rows("SELECT revision, source FROM earthquakes WHERE id = ?", base.id)
        newest, source = listed[0] if listed else (0, None)
        if newest != base.number:
            return False
        if source == "centre" and (live := self.get(base.id)) and live.revision:
            self._add_revision(live.revision, records.encode_solution(live))
        revision = base._replace(number=newest + 1, updated_ns=time.time_ns(), stations=0)
        self._add_revision(revision, body)
        self._db.rows(LIST_ENTRY, *records.entry_of(earthquake, revision, len(earthquake.phases)))
        return True

    def _add_revision(self, revision: Revision, body: bytes) -> None:
        marks = ",".join("?" * len(revision))
        self._db.rows(f"INSERT INTO revisions ({_REVISIONS}, body) VALUES ({marks})", *revision[:-1], body)

    def unused_id(self, wish: str, taken: Collection[str] = ()) -> str:
        names = itertools.chain([wish], (f"{wish}-{number}" for number in itertools.count(2)))
        free = (name for name in names if name not in taken)
        return next(name for name in free if not self._db.rows(f"{_ENTRIES} WHERE id = ?", name))

    def was_announced(self, event_id: str) -> bool:
        """Whether a centre has sent an alert of it, or an operator has cancelled it."""
        event = self._live.event(event_id)
        names = event_id, event and event.alert_id
        if event and event.status == "withdrawn":
            return any(a.kind == "cancel" and a.target in names for a in self._db.messages("actions", "1"))
        return bool(event and self._db.rows("SELECT 1 FROM alerts WHERE id IN (?, ?) LIMIT 1", *names))

    def picks(self, start_ns: int | None = None, end_ns: int | None = None) -> list[Pick]:
        """The picks of catalogue runs, in an earthquake or not. Where those made none, the centre's."""
        own = [each.pick for each in self.run_picks(start_ns, end_ns) if not each.is_weak]
        return own or [pick for pick in self._live.picks(start_ns, end_ns) if pick.status == "confirmed"]

    def run_picks(self, start_ns: int | None = None, end_ns: int | None = None) -> list[RunPick]:
        first_ns, stop_ns = span(start_ns, end_ns)
        query = "SELECT body FROM run_picks WHERE hour BETWEEN ? AND ? ORDER BY hour"
        return [
            RunPick(PICKS.decode(values), is_weak)
            for (body,) in self._db.rows(query, first_ns // HOUR_NS, (stop_ns - 1) // HOUR_NS)
            for values, is_weak in json.loads(zlib.decompress(body))
            if first_ns <= values["time_ns"] < stop_ns
        ]

    def replace_picks(self, hour: int, picks: Sequence[RunPick], is_replaced: Callable[[Pick], bool]) -> None:
        """Add a run's picks of one hour since 1970, in place of some of those that are there."""
        kept = [e for e in self.run_picks(hour * HOUR_NS, (hour + 1) * HOUR_NS) if not is_replaced(e.pick)]
        new = {each.pick.id for each in picks} if kept else set()
        every = [each for each in kept if each.pick.id not in new] + list(picks)
        every.sort(key=lambda each: (each.pick.time_ns // 1000, each.pick.id))
        body = zlib.compress(as_json([(PICKS.encode(p), weak) for p, weak in every]).encode(), 1)
        with self._writing():
            self._db.rows("REPLACE INTO run_picks VALUES (?, ?, ?)", hour, zlib.crc32(body), body)

    def prune_picks(self, before_ns: int) -> int:
        """Delete the runs' picks of whole hours, and count those in no earthquake, which keeps its own."""
        count = 0
        for (hour,) in self._db.rows("SELECT hour FROM run_picks WHERE hour < ?", before_ns // HOUR_NS):
            near = self.earthquakes(Filter((hour - 1) * HOUR_NS, (hour + 1) * HOUR_NS))
            used = {phase.pick.id for each in near for phase in each.phases}
            count += sum(
                pick.id not in used for pick, _ in self.run_picks(hour * HOUR_NS, (hour + 1) * HOUR_NS)
            )
            with self._writing():
                self._db.rows("DELETE FROM run_picks WHERE hour = ?", hour)
        return count

    def stamps(self) -> dict[int, list[int]]:
        """For each hour that holds anything, numbers that change when that does."""
        hour = f"time_ns / {HOUR_NS} - (time_ns % {HOUR_NS} < 0)"
        queries = (
            f"SELECT {hour}, sum(serial), sum(revision), max(updated_ns) FROM earthquakes GROUP BY 1",
            "SELECT hour, checksum FROM run_picks",
        )
        stamps: dict[int, list[int]] = {}
        for number, *values in itertools.chain(*map(self._db.rows, queries)):
            stamps.setdefault(number, []).extend(values)
        return stamps

    def add_run(self, settings: Any, calibration: Any) -> int:
        """Keep what a run went by, as plain values, and give its number."""
        with self._writing():
            bodies = as_json(settings), as_json(calibration)
            self._db.rows("INSERT INTO runs VALUES (NULL, ?, ?, ?)", time.time_ns(), *bodies)
            return int(self._db.rows("SELECT last_insert_rowid()")[0][0])

    def run(self, number: int | None = None) -> tuple[Any, Any] | None:
        """The settings and the calibration of a run, or of the last."""
        last = "(SELECT max(number) FROM runs)"
        query = f"SELECT settings, calibration FROM runs WHERE number = coalesce(?, {last})"
        return next(((json.loads(a), json.loads(b)) for a, b in self._db.rows(query, number)), None)

    def run_settings(self) -> list[Any]:
        """Those of every run, newest first."""
        return [
            json.loads(body) for (body,) in self._db.rows("SELECT settings FROM runs ORDER BY number DESC")
        ]

    @property
    def has_centre(self) -> bool:
        return bool(self._db.rows("SELECT 1 FROM events LIMIT 1"))

    @property
    def agency(self) -> str | None:
        """Whose catalogue it is, if a run has said."""
        last = self._db.rows("SELECT settings FROM runs ORDER BY number DESC LIMIT 1")
        return json.loads(last[0][0]).get("agency") if last else None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._db.lock, self._db.connection:
                self._db.connection.execute("BEGIN IMMEDIATE")
                yield
        except sqlite3.Error as error:
            raise InputError(f"{self.path}: {error}; check the disk's room and the permissions") from error
