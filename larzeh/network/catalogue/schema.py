"""The catalogue's tables, and the migrations that bring an older file up to date."""

import sqlite3
from pathlib import Path

from larzeh.errors import InputError

APPLICATION_ID = b"LRZH"
_SHAKING = (
    "shaking (start_ns INTEGER, sensor TEXT, coverage REAL, message BLOB, PRIMARY KEY (start_ns, sensor))"
)
_MIGRATIONS = (
    f"""
    CREATE TABLE picks (id TEXT PRIMARY KEY, time_ns INTEGER, message BLOB);
    CREATE INDEX picks_by_time ON picks (time_ns);
    CREATE TABLE motions (pick_id TEXT, sensor TEXT, time_ns INTEGER, message BLOB,
                          PRIMARY KEY (pick_id, sensor));
    CREATE INDEX motions_by_time ON motions (time_ns);
    CREATE TABLE events (id TEXT PRIMARY KEY, time_ns INTEGER, status TEXT, message BLOB, arrivals TEXT);
    CREATE INDEX events_by_time ON events (time_ns);
    CREATE TABLE solutions (id TEXT, revision INTEGER, message BLOB, PRIMARY KEY (id, revision));
    CREATE TABLE alerts (sequence INTEGER PRIMARY KEY, id TEXT, version INTEGER, message BLOB,
                         UNIQUE (id, version));
    CREATE TABLE deliveries (id TEXT, version INTEGER, receiver TEXT, state TEXT, attempts INTEGER,
                             time_ns INTEGER, detail TEXT, PRIMARY KEY (id, version, receiver));
    CREATE TABLE actions (id TEXT PRIMARY KEY, time_ns INTEGER, message BLOB);
    PRAGMA application_id = {int.from_bytes(APPLICATION_ID)};
    """,
    f"CREATE TABLE {_SHAKING};",
)
"""Each takes a file to the next version, the first from an empty one."""
FORMAT_VERSION = len(_MIGRATIONS)


def connect(path: str, readonly: bool) -> sqlite3.Connection:
    """Open a catalogue. A writer makes or migrates the file, and a reader leaves it as it is."""
    if readonly:
        db = sqlite3.connect(f"{Path(path).resolve().as_uri()}?mode=ro", uri=True, check_same_thread=False)
    else:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        db = sqlite3.connect(path, check_same_thread=False)
    try:
        version = _checked_version(db, path, readonly)
        if readonly:
            if version < 2:
                db.execute(f"CREATE TEMP TABLE {_SHAKING}")
            return db
        # A commit survives the process at once, and a power cut from the next checkpoint. Waiting for the
        # disk, or for a lock that something else holds, would hold up an alert.
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        if version < FORMAT_VERSION:
            steps = "".join(_MIGRATIONS[version:])
            db.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")
        db.execute("PRAGMA busy_timeout = 10")
    except BaseException:
        db.close()
        raise
    return db


def _checked_version(db: sqlite3.Connection, path: str, readonly: bool) -> int:
    queries = "PRAGMA user_version", "PRAGMA application_id", "SELECT count(*) FROM sqlite_master"
    (version,), (application,), (tables,) = (db.execute(query).fetchone() for query in queries)
    if (tables or readonly) and application != int.from_bytes(APPLICATION_ID):
        raise InputError(f"{path}: not a Larzeh catalogue; name another file")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: catalogue format {version} is newer than {FORMAT_VERSION}; upgrade Larzeh")
    return version if tables else 0
