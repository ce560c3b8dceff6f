"""A node's SQLite file: the messages that the bus has not confirmed, and where each feed stood."""

import logging
import sqlite3
import time
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from larzeh.errors import UsageError
from larzeh.service.node.resume import Checkpoint, Position

log = logging.getLogger(__name__)

VERSION = 1
_ROW_BYTES = 64
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE messages (key INTEGER PRIMARY KEY, station TEXT, subject TEXT, id TEXT, payload BLOB,
                       time_ns INTEGER, received_ns INTEGER, essential INTEGER);
CREATE INDEX expendable ON messages (essential, key);
CREATE TABLE positions (station TEXT PRIMARY KEY, server TEXT, sequence TEXT, time_ns INTEGER,
                        settled_ns INTEGER, saved_ns INTEGER);
CREATE TABLE dropped (station TEXT PRIMARY KEY, messages INTEGER, essential INTEGER, first_ns INTEGER,
                      last_ns INTEGER);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_SIZE = f"length(subject) + length(id) + length(payload) + {_ROW_BYTES}"
_ADD_DROPPED = """
INSERT INTO dropped VALUES (?1, 1, ?2, ?3, ?3) ON CONFLICT (station) DO UPDATE SET messages = messages + 1,
    essential = essential + ?2, first_ns = min(first_ns, ?3), last_ns = max(last_ns, ?3)
"""


class Envelope(NamedTuple):
    key: int
    """Rises in the order of sending."""
    station: str
    subject: str
    id: str
    payload: bytes
    time_ns: int
    received_ns: int
    """When the node received the packet that led to it."""
    essential: bool
    """A confirmed pick or a waveform, which a full spool drops last."""

    @property
    def size(self) -> int:
        return len(self.subject) + len(self.id) + len(self.payload) + _ROW_BYTES


class Spool:
    """Used by one thread at a time. A failed write raises sqlite3.Error or OSError, and changes nothing."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.path, self.max_bytes = path, max_bytes
        self.count = self.bytes = 0
        self._connection: sqlite3.Connection | None = None

    def open(self) -> sqlite3.Connection:
        if self._connection is None:
            try:
                self._connection = self._connect()
            except sqlite3.DatabaseError as error:
                if error.sqlite_errorname == "SQLITE_BUSY":
                    problem = "is in use by another node; stop it, or give this one its own state folder"
                    raise UsageError(f"{self.path} {problem}") from error
                if error.sqlite_errorname not in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
                    raise
                aside = self.path.replace(self.path.with_suffix(f".damaged-{time.time_ns()}"))
                log.error("the spool is damaged; starting a new one", extra={"kept_as": aside})
                self._connection = self._connect()
        return self._connection

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def _connect(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(self.path, timeout=0.5, check_same_thread=False)
        try:
            # Exclusive locking keeps a second node out, and needs no shared-memory file on a full disk.
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                raise UsageError(
                    f"{self.path}: spool version {version} is newer than {VERSION}; upgrade Larzeh"
                )
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("PRAGMA wal_autocheckpoint = 250")
            connection.executescript("BEGIN IMMEDIATE; COMMIT;" if version else _SCHEMA)
            self.count, self.bytes = connection.execute(
                f"SELECT count(*), total({_SIZE}) FROM messages"
            ).fetchone()
        except BaseException:
            connection.close()
            raise
        return connection

    def checkpoints(self) -> dict[str, Checkpoint]:
        rows = self.open().execute("SELECT * FROM positions")
        return {
            station: Checkpoint(Position(server, int(sequence), time_ns), settled_ns, saved_ns)
            for station, server, sequence, time_ns, settled_ns, saved_ns in rows
        }

    def oldest(self, before_key: int, limit: int) -> list[Envelope]:
        query = "SELECT * FROM messages WHERE key < ? ORDER BY key LIMIT ?"
        return [Envelope(*row) for row in self.open().execute(query, (before_key, limit))]

    def newest(self, limit: int) -> list[Envelope]:
        query = "SELECT * FROM messages ORDER BY key DESC LIMIT ?"
        return [Envelope(*row) for row in self.open().execute(query, (limit,))][::-1]

    def commit(
        self, added: Sequence[Envelope], removed: Collection[int], checkpoints: Mapping[str, Checkpoint]
    ) -> list[Envelope]:
        """Make all three changes or none, and return what had to be dropped to stay within the bound."""
        connection, before = self.open(), (self.count, self.bytes)
        try:
            with connection:
                connection.executemany("INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?, ?, ?)", added)
                self.count += len(added)
                self.bytes += sum(envelope.size for envelope in added)
                for key in removed:
                    self._delete(key)
                connection.executemany(
                    "INSERT OR REPLACE INTO positions VALUES (?, ?, ?, ?, ?, ?)",
                    [
                        (station, position.server, str(position.sequence), position.time_ns, *times)
                        for station, (position, *times) in checkpoints.items()
                    ],
                )
                return self._shrink()
        except sqlite3.Error:
            self.count, self.bytes = before
            raise

    def _delete(self, key: int) -> None:
        connection = self.open()  # DELETE ... RETURNING needs SQLite 3.35, which RHEL 9 lacks.
        for (size,) in connection.execute(f"SELECT {_SIZE} FROM messages WHERE key = ?", (key,)).fetchall():
            connection.execute("DELETE FROM messages WHERE key = ?", (key,))
            self.count, self.bytes = self.count - 1, self.bytes - size

    def _shrink(self) -> list[Envelope]:
        connection, dropped = self.open(), []
        while self.bytes > self.max_bytes:
            row = connection.execute("SELECT * FROM messages ORDER BY essential, key LIMIT 1").fetchone()
            envelope = Envelope(*row)
            self._delete(envelope.key)
            connection.execute(_ADD_DROPPED, (envelope.station, envelope.essential, envelope.time_ns))
            dropped.append(envelope)
        return dropped
