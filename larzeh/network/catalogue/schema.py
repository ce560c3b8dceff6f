"""The catalogue's tables, and the migrations that bring an older file up to date."""

import sqlite3
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from larzeh.errors import InputError
from larzeh.network.catalogue.live import Database, Live
from larzeh.network.catalogue.records import Entry, entry_of, of_centre
from larzeh.network.messages.event import Arrival, Event

CATALOGUE = "catalogue.sqlite"
APPLICATION_ID = b"LRZH"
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
    """
    CREATE TABLE shaking (start_ns INTEGER, sensor TEXT, coverage REAL, message BLOB,
                          PRIMARY KEY (start_ns, sensor));
    """,
    """
    CREATE TABLE earthquakes (
        id TEXT UNIQUE, revision INTEGER, updated_ns INTEGER, status TEXT, type TEXT, source TEXT,
        author TEXT, time_ns INTEGER, latitude REAL, longitude REAL, depth_km REAL, magnitude REAL,
        magnitude_type TEXT, stations INTEGER, picks INTEGER, rms_s REAL, gap_deg REAL, error_km REAL,
        score REAL, doubt REAL, serial INTEGER PRIMARY KEY);
    CREATE INDEX earthquakes_by_time ON earthquakes (time_ns);
    CREATE TABLE revisions (
        id TEXT, revision INTEGER, updated_ns INTEGER, status TEXT, type TEXT, source TEXT, author TEXT,
        note TEXT, run INTEGER, public_id TEXT, stations INTEGER, body BLOB, PRIMARY KEY (id, revision));
    CREATE TABLE run_picks (hour INTEGER PRIMARY KEY, checksum INTEGER, body BLOB);
    CREATE TABLE runs (number INTEGER PRIMARY KEY, time_ns INTEGER, settings BLOB, calibration BLOB);
    """,
)
"""Each takes a file to the next version, the first from an empty one."""
FORMAT_VERSION = len(_MIGRATIONS)

LIST_ENTRY = f"""INSERT INTO earthquakes VALUES ({",".join("?" * len(Entry._fields))})
    ON CONFLICT (id) DO UPDATE SET revision = max(revision + 1, excluded.revision),
    {", ".join(f"{name} = excluded.{name}" for name in Entry._fields[2:-1])}"""
LIST_CENTRES_ENTRY = f"""{LIST_ENTRY} WHERE source = 'centre'
    OR source = 'run' AND (excluded.stations > stations OR 'withdrawn' IN (status, excluded.status))"""
"""A centre takes an earthquake back from a run if it knows more, or if either has withdrawn it."""


def centres_entry(event: Event, arrivals: Sequence[Arrival]) -> Entry:
    earthquake = of_centre(event, [])
    assert earthquake.revision
    return entry_of(earthquake, earthquake.revision, len(arrivals))


def connect(path: str, readonly: bool) -> sqlite3.Connection:
    """Open a catalogue. A writer makes or migrates the file, and a reader leaves it as it is."""
    try:
        with ExitStack() as on_error:
            if not readonly:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
            name = f"{Path(path).resolve().as_uri()}?mode=ro" if readonly else path
            db = on_error.enter_context(closing(sqlite3.connect(name, uri=readonly, check_same_thread=False)))
            _prepare(db, _checked_version(db, path, readonly), readonly)
            on_error.pop_all()
    except sqlite3.Error as error:
        raise InputError(
            f"{path}: cannot open the catalogue ({error}); check the path and the disk"
        ) from error
    return db


def _prepare(db: sqlite3.Connection, version: int, readonly: bool) -> None:
    steps = "".join(_MIGRATIONS[version:])
    if readonly:
        db.executescript(steps.replace("CREATE TABLE", "CREATE TEMP TABLE"))
    else:
        # A commit survives the process at once, and a power cut from the next checkpoint. Waiting for the
        # disk would hold up an alert.
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        if steps:
            db.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")
    if steps or not readonly:
        _list_older_events(db)
    if not readonly:
        db.execute("PRAGMA busy_timeout = 10")  # So would waiting for a lock that something else holds.


def _list_older_events(db: sqlite3.Connection) -> None:
    """List what a centre of an earlier release has stored, which may have gone on after the migration."""
    shared = Database(db)
    events = shared.messages("events", "id NOT IN (SELECT id FROM earthquakes) ORDER BY time_ns")
    with db:
        for event in events:
            db.execute(LIST_CENTRES_ENTRY, centres_entry(event, Live(shared).arrivals(event.id)))


def _checked_version(db: sqlite3.Connection, path: str, readonly: bool) -> int:
    queries = "PRAGMA user_version", "PRAGMA application_id", "SELECT count(*) FROM sqlite_master"
    (version,), (application,), (tables,) = (db.execute(query).fetchone() for query in queries)
    if (tables or readonly) and application != int.from_bytes(APPLICATION_ID):
        raise InputError(f"{path}: not a Larzeh catalogue; name another file")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: catalogue format {version} is newer than {FORMAT_VERSION}; upgrade Larzeh")
    return version if tables else 0
