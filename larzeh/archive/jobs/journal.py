"""Finished jobs' results on disk, from which a killed run resumes and any number of records is sorted."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import lru_cache
from operator import attrgetter
from pathlib import Path
from typing import Any, Generic, TypeVar

from larzeh.errors import InputError, UsageError
from larzeh.picks import Pick, Sensor

RecordT = TypeVar("RecordT")

FORMAT_VERSION = 1
# The table of records is called picks whatever it holds, as in the first files of this format.
_SCHEMA = f"""
    CREATE TABLE IF NOT EXISTS jobs (key TEXT PRIMARY KEY, summary TEXT, whole INTEGER);
    CREATE TABLE IF NOT EXISTS picks (job TEXT, time_us INTEGER, id TEXT, pick TEXT);
    CREATE INDEX IF NOT EXISTS picks_of_job ON picks (job);
    CREATE INDEX IF NOT EXISTS picks_in_order ON picks (time_us, id);
    CREATE TEMP TABLE wanted (key TEXT PRIMARY KEY);
    PRAGMA user_version = {FORMAT_VERSION};
"""
# A plug-in may give NumPy's numbers.
as_json = json.JSONEncoder(separators=(",", ":"), check_circular=False, default=lambda n: n.item()).encode
_sensor = lru_cache(4096)(Sensor)


@dataclass(frozen=True)
class Codec(Generic[RecordT]):
    """How one kind of record is sorted, and stored as JSON."""

    order: Callable[[RecordT], tuple[int, str]]
    """Its time in nanoseconds, and a name that settles ties."""
    encode: Callable[[RecordT], Any]
    decode: Callable[[Any], RecordT]


def sensor_codec(kind: type[RecordT], order: Callable[[RecordT], tuple[int, str]]) -> Codec[RecordT]:
    """The codec of a dataclass of plain values and a `sensor`."""
    defaults = {field.name: field.default for field in fields(kind)}  # type: ignore[arg-type]
    values_of = attrgetter(*defaults)

    def encode(record: RecordT) -> dict[str, Any]:
        values = zip(defaults.items(), values_of(record), strict=True)
        return {name: value for (name, default), value in values if value is not None or default is not None}

    def decode(values: dict[str, Any]) -> RecordT:
        values["sensor"] = _sensor(*values["sensor"])
        return kind(**values)

    return Codec(order, encode, decode)


PICKS = sensor_codec(Pick, lambda pick: (pick.time_ns, pick.id))


@contextmanager
def open_journal(path: Path | None, codec: Codec[RecordT]) -> Iterator[Journal[RecordT]]:
    """The journal in a file, which only one run may hold. With no path it lasts for this run alone."""
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
    database = None
    try:
        database = sqlite3.connect(path or "", timeout=0)
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        if database.execute("PRAGMA user_version").fetchone()[0] > FORMAT_VERSION:
            raise UsageError(f"{path}: left by a newer Larzeh; upgrade, or delete it to start again")
        # A log needs no wait for the disk after each job. A power cut loses the last jobs, never the file.
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = NORMAL")
        database.executescript(_SCHEMA)
        yield Journal(database, codec)
    except sqlite3.Error as error:
        raise _explained(error, path) from error
    finally:
        if database:
            database.close()


def _explained(error: sqlite3.Error, path: Path | None) -> Exception:
    if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
        return UsageError(f"{path}: another run is writing this output; wait for it, or choose another")
    if error.sqlite_errorcode in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
        return UsageError(f"{path}: damaged, so the run cannot resume; delete it to start again")
    return InputError(
        f"{path or 'temporary folder'}: cannot keep the results ({error}); check space and permissions"
    )


class Journal(Generic[RecordT]):
    """Only the jobs named to `want` count, so a run with other settings neither uses nor erases the rest."""

    def __init__(self, database: sqlite3.Connection, codec: Codec[RecordT]) -> None:
        self._database, self._codec = database, codec

    def want(self, key: str) -> bool:
        """Name one of this run's jobs, and learn whether it is done."""
        with self._database:
            self._database.execute("INSERT OR IGNORE INTO wanted VALUES (?)", (key,))
        return self.is_done(key)

    def is_done(self, key: str) -> bool:
        return bool(self._database.execute("SELECT 1 FROM jobs WHERE key = ? AND whole", (key,)).fetchall())

    def add(self, key: str, records: Iterable[RecordT], summary: dict[str, Any], whole: bool) -> None:
        """Store a job's result in one transaction. A job that is not `whole` is done again on resuming."""
        rows = ((key, *self._row(record)) for record in records)
        with self._database:
            self._database.execute("DELETE FROM picks WHERE job = ?", (key,))
            self._database.executemany("INSERT INTO picks VALUES (?, ?, ?, ?)", rows)
            self._database.execute("REPLACE INTO jobs VALUES (?, ?, ?)", (key, json.dumps(summary), whole))

    def summaries(self) -> Iterator[dict[str, Any]]:
        query = "SELECT summary FROM wanted JOIN jobs USING (key) ORDER BY wanted.rowid"
        return (json.loads(text) for (text,) in self._database.execute(query))

    def records(self, start_ns: int = -(2**63), end_ns: int = 2**63) -> Iterator[RecordT]:
        """The records between two times, to the microsecond, in order of time and then of name."""
        # The plus keeps SQLite to the index of times, which needs no sorting.
        where = "time_us >= ? AND time_us < ? AND +job IN wanted"
        query = f"SELECT pick FROM picks WHERE {where} ORDER BY time_us, id"
        for (text,) in self._database.execute(query, (start_ns // 1000, end_ns // 1000)):
            yield self._codec.decode(json.loads(text))

    def is_empty(self) -> bool:
        return self._database.execute("SELECT 1 FROM picks").fetchone() is None

    def busiest(self) -> str | None:
        """The job with the most records."""
        query = (
            "SELECT key FROM wanted LEFT JOIN picks ON job = key "
            "GROUP BY key ORDER BY count(job) DESC, wanted.rowid"
        )
        return next((key for (key,) in self._database.execute(query)), None)

    def _row(self, record: RecordT) -> tuple[int, str, str]:
        time_ns, name = self._codec.order(record)
        return int(time_ns) // 1000, ascii(name), as_json(self._codec.encode(record))
