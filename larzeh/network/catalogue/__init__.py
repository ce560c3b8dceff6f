"""Picks, events, alerts, deliveries and operator actions in one SQLite file."""

import logging
import os
import sqlite3
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any, get_args

from larzeh.network.catalogue.live import Database, Live, encode_arrivals, span
from larzeh.network.catalogue.records import Entry, arrivals_of
from larzeh.network.catalogue.schema import LIST_CENTRES_ENTRY, centres_entry, connect
from larzeh.network.catalogue.store import Filter, Store
from larzeh.network.messages import decode, encode, message_id
from larzeh.network.messages.alert import Alert, Delivery
from larzeh.network.messages.event import Action, Arrival, Event
from larzeh.network.messages.station import Motion, Shaking
from larzeh.picks import Pick
from larzeh.seismology.records import STANDING, Status

log = logging.getLogger(__name__)

MAX_HELD_WRITES = 200_000
"""While the file cannot be written, stations' messages beyond this many are lost, and counted."""
_CLOSING_MS = 5000
_KEEP_FULLER_SHAKING = """INSERT INTO shaking VALUES (?, ?, ?, ?) ON CONFLICT (start_ns, sensor) DO UPDATE
    SET coverage = excluded.coverage, message = excluded.message WHERE excluded.coverage >= coverage"""


class Catalogue:
    """Stores the picks, events and alerts of a centre or a results folder in one SQLite file. Thread-safe.

    A write that fails is held and tried again, and `error` says why.

    Args:
        path: The file. By default the catalogue is kept in memory.
        readonly: Open it without changing it, also while a centre writes to it.

    Examples:
        >>> Catalogue().events()
        []
    """

    def __init__(self, path: str | os.PathLike[str] = ":memory:", readonly: bool = False) -> None:
        self.path = os.fspath(path)
        self.error: str | None = None
        self.lost_writes = 0
        self._readonly = readonly
        self.lock = threading.RLock()
        """Held by a writer from its first `stage` to its `commit`, so that they make one transaction."""
        self._held: deque[tuple[str, tuple[Any, ...]]] = deque()
        self._db = connect(self.path, readonly)
        shared = Database(self._db, self.lock)
        self._rows, self._messages = shared.rows, shared.messages
        self.live, self.store = Live(shared), Store(shared, self.path)

    def close(self) -> None:
        """Commit, and fold SQLite's log into the file, so that a copy of the file alone holds everything."""
        with self.lock:
            if not self._readonly:
                self._finish()
            self._readonly = True
            self._db.close()

    def _finish(self) -> None:
        self._db.execute(f"PRAGMA busy_timeout = {_CLOSING_MS}")
        self.commit()
        if self._held:
            self.lost_writes += len(self._held)
            self._held.clear()
            log.error("%s: %d writes are lost (%s)", self.path, self.lost_writes, self.error)
        try:
            _, logged, folded = self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        except sqlite3.Error:
            logged, folded = 1, 0
        if folded < logged:
            log.error("%s: its last writes are still in the -wal file beside it; keep both", self.path)

    def problems(self) -> list[str]:
        """What has been lost for good. `error` says why writes are being held."""
        lost = f"{self.lost_writes} writes to the catalogue were lost while it could not be written"
        return [lost] if self.lost_writes else []

    def stage(self, message: Pick | Motion | Shaking | Alert | Action) -> None:
        """Write a message with the next commit."""
        if self.error and len(self._held) >= MAX_HELD_WRITES and not isinstance(message, Alert | Action):
            self._lose()
            return
        body = encode(message)
        match message:
            case Pick():
                self._hold("REPLACE INTO picks", message.id, message.time_ns, body)
            case Motion():
                self._hold(
                    "REPLACE INTO motions", message.pick_id, str(message.sensor), message.onset_ns, body
                )
            case Shaking():
                values = message.start_ns, str(message.sensor), message.coverage, body
                with self.lock:
                    self._held.append((_KEEP_FULLER_SHAKING, values))
            case Alert():
                self._hold("INSERT OR IGNORE INTO alerts", None, message.id, message.version, body)
            case Action():
                self._hold("INSERT OR IGNORE INTO actions", message_id(message), message.time_ns, body)

    def stage_event(self, event: Event, arrivals: Sequence[Arrival]) -> None:
        body = encode(event)
        with self.lock:
            values = event.id, event.time_ns, event.status, body, encode_arrivals(arrivals)
            self._hold("REPLACE INTO events", *values)
            self._hold("REPLACE INTO solutions", event.id, event.revision, body)
            self._held.append((LIST_CENTRES_ENTRY, centres_entry(event, arrivals)))

    def add_alert(self, alert: Alert) -> None:
        with self.lock:
            self.stage(alert)
            self.commit()

    def add_delivery(self, delivery: Delivery) -> None:
        with self.lock:
            self._hold("REPLACE INTO deliveries", *astuple(delivery))
            self.commit()

    def _hold(self, statement: str, *values: Any) -> None:
        with self.lock:
            self._held.append((f"{statement} VALUES ({','.join('?' * len(values))})", values))

    def _lose(self) -> None:
        if not self.lost_writes:
            log.error("%s: memory holds no more writes, so picks and amplitudes are being lost", self.path)
        self.lost_writes += 1

    def commit(self) -> None:
        with self.lock:
            if not self._held:
                return
            try:
                if self.error:
                    # One small write finds out whether the disk is still full, without repeating them all.
                    self._write([self._held[0]])
                    self._held.popleft()
                self._write(self._held)
            except sqlite3.Error as error:
                # Pruning takes the lock for moments, which is not worth a line in the log.
                if not self.error and getattr(error, "sqlite_errorname", "") != "SQLITE_BUSY":
                    log.error(
                        "%s: cannot be written (%s); alerts go on, and it is tried again", self.path, error
                    )
                self.error = str(error)
            else:
                self._held.clear()
                self.error = None

    def _write(self, writes: Sequence[tuple[str, tuple[Any, ...]]]) -> None:
        with self._db:
            for statement, values in writes:
                self._db.execute(statement, values)

    def events(
        self,
        start_ns: int | None = None,
        end_ns: int | None = None,
        limit: int | None = None,
        withdrawn: bool = False,
    ) -> list[Event]:
        """Each event's preferred solution, newest first. `withdrawn` adds the withdrawn and the rejected."""
        wanted = Filter(start_ns, end_ns, statuses=get_args(Status) if withdrawn else STANDING)
        return list(map(self._event, self.store.entries(wanted, descending=True, limit=limit)))

    def event(self, event_id: str) -> Event | None:
        found = self.store.entries(Filter(id=event_id, statuses=get_args(Status)))
        return self._event(found[0]) if found else None

    def _event(self, entry: Entry) -> Event:
        own = self.live.event(entry.id)
        return own if own and entry.source == "centre" else entry.to_event(own.alert_id if own else None)

    def history(self, event_id: str) -> list[Event]:
        """Every solution that the centre gave."""
        return self._messages("solutions", "id = ? ORDER BY revision", event_id)

    def arrivals(self, event_id: str) -> list[Arrival]:
        """Those of an event's preferred solution."""
        if self._rows("SELECT 1 FROM earthquakes WHERE id = ? AND source = 'centre'", event_id):
            return self.live.arrivals(event_id)
        earthquake = self.store.get(event_id)
        return arrivals_of(earthquake) if earthquake else []

    def picks(
        self, start_ns: int | None = None, end_ns: int | None = None, *, station: str | None = None
    ) -> list[Pick]:
        """Each of the centre's picks in its last state, or else those of runs. A `station` is NET.STA."""
        prefix = "" if station is None else f"{station.upper()}."
        return self.live.picks(start_ns, end_ns, prefix) or [
            pick
            for pick, is_weak in self.store.run_picks(start_ns, end_ns)
            if not is_weak and pick.id.upper().startswith(prefix)
        ]

    def motions(self, start_ns: int | None = None, end_ns: int | None = None) -> list[Motion]:
        return self._messages(
            "motions", "time_ns >= ? AND time_ns < ? ORDER BY time_ns", *span(start_ns, end_ns)
        )

    def shaking(self, start_ns: int | None = None, end_ns: int | None = None) -> list[Shaking]:
        """Each sensor's peaks in the seconds that start in this span, in time order."""
        where = "start_ns >= ? AND start_ns < ? ORDER BY start_ns, sensor"
        return self._messages("shaking", where, *span(start_ns, end_ns))

    def alerts(
        self, after: int = 0, event_id: str | None = None, limit: int | None = None
    ) -> list[tuple[int, Alert]]:
        """Alerts with their sequence numbers, oldest first. A limit keeps the newest."""
        where, values = _of_event(event_id)
        query = f"SELECT sequence, message FROM alerts WHERE sequence > ? AND {where} ORDER BY 1 DESC LIMIT ?"
        rows: list[Any] = [
            (number, decode(body)) for number, body in self._rows(query, after, *values, _most(limit))
        ]
        return rows[::-1]

    def deliveries(self, event_id: str | None = None, limit: int | None = None) -> list[Delivery]:
        """Oldest first. A limit keeps the newest."""
        where, values = _of_event(event_id)
        rows = self._rows(
            f"SELECT * FROM deliveries WHERE {where} ORDER BY rowid DESC LIMIT ?", *values, _most(limit)
        )
        return [Delivery(*row) for row in reversed(rows)]

    def actions(self) -> list[Action]:
        return self._messages("actions", "1 ORDER BY rowid")


def _most(limit: int | None) -> int:
    return -1 if limit is None else limit


def _of_event(event_id: str | None) -> tuple[str, tuple[str, ...]]:
    return ("1", ()) if event_id is None else ("id = ?", (event_id,))
