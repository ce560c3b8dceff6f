"""What a centre itself has stored, whatever catalogue runs and analysts have since made of it."""

import json
import sqlite3
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from larzeh.network.messages import decode
from larzeh.network.messages.event import Arrival, Event
from larzeh.picks import Pick

_LIMIT = 2**63 - 1


@dataclass(frozen=True)
class Database:
    """A connection that threads share."""

    connection: sqlite3.Connection
    lock: threading.RLock = field(default_factory=threading.RLock)

    def rows(self, query: str, *values: Any) -> list[Any]:
        with self.lock:
            return self.connection.execute(query, values).fetchall()

    def messages(self, table: str, where: str, *values: Any) -> list[Any]:
        return [decode(body) for (body,) in self.rows(f"SELECT message FROM {table} WHERE {where}", *values)]


@dataclass(frozen=True)
class Live:
    _db: Database

    def events(
        self, start_ns: int | None = None, end_ns: int | None = None, withdrawn: bool = False
    ) -> list[Event]:
        """Each event's last solution, newest first."""
        where = "time_ns >= ? AND time_ns < ? AND (? OR status = 'active') ORDER BY time_ns DESC"
        return self._db.messages("events", where, *span(start_ns, end_ns), withdrawn)

    def event(self, event_id: str) -> Event | None:
        return next(iter(self._db.messages("events", "id = ?", event_id)), None)

    def arrivals(self, event_id: str) -> list[Arrival]:
        return [
            Arrival(pick, *values)
            for (text,) in self._db.rows("SELECT arrivals FROM events WHERE id = ?", event_id)
            for pick_id, *values in json.loads(text)
            for pick in self._db.messages("picks", "id = ?", pick_id)
        ]

    def picks(self, start_ns: int | None = None, end_ns: int | None = None, prefix: str = "") -> list[Pick]:
        """Each pick in its last state, withdrawn ones too, in time order."""
        where = "time_ns >= ? AND time_ns < ? AND substr(id, 1, ?) = ? COLLATE NOCASE ORDER BY time_ns, id"
        return self._db.messages("picks", where, *span(start_ns, end_ns), len(prefix), prefix)


def encode_arrivals(arrivals: Sequence[Arrival]) -> str:
    return json.dumps(
        [(a.pick.id, a.phase, a.residual_s, a.distance_km, a.azimuth_deg, a.magnitude) for a in arrivals]
    )


def span(start_ns: int | None, end_ns: int | None) -> tuple[int, int]:
    """Two times that SQLite can hold, of which either may be open."""
    ends = -_LIMIT if start_ns is None else start_ns, _LIMIT if end_ns is None else end_ns
    return max(-_LIMIT, min(ends[0], _LIMIT)), max(-_LIMIT, min(ends[1], _LIMIT))
