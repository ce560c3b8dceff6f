"""Backs up and prunes a catalogue, also while a centre is writing to it."""

import json
import sqlite3
import time
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from larzeh.errors import InputError, UsageError
from larzeh.files import atomic_path
from larzeh.network.catalogue.live import Database
from larzeh.network.catalogue.schema import APPLICATION_ID, connect
from larzeh.network.catalogue.store import Store
from larzeh.results import head, require_own
from larzeh.times import NS

_ROWS_AT_ONCE = 500
_PAUSE_S = 0.01
"""Between two deletions, so that the centre gets the lock."""
_SHAKING_BEFORE_NS, _SHAKING_AFTER_NS = 30 * NS, 600 * NS
"""Shaking from this long before an origin to this long after it belongs to that earthquake."""


def back_up(path: Path, target: Path) -> None:
    """Write all that is committed to one compact file, which appears whole or not at all."""
    if target.is_dir() or target.resolve() == path.resolve():
        raise UsageError(f"{target}: a folder or the catalogue itself; name a new file")
    require_own(target, "larzeh backup", _is_backup)
    with _opened(path, readonly=True) as db, atomic_path(target) as scratch:
        db.execute("VACUUM main INTO ?", (str(scratch),))


def _is_backup(path: Path) -> bool:
    """A catalogue that a centre has opened is marked in its header as having a write-ahead log."""
    header = head(path, 72)
    return header[68:] == APPLICATION_ID and header[18] == 1


def prune(path: Path, before_ns: int, picks_too: bool = True) -> Counter[str]:
    """Delete the old shaking, picks and motions that belong to no earthquake, and count them by table.

    Events, alerts, deliveries and operators' actions always stay. The file reuses the room.
    """
    deleted: Counter[str] = Counter()
    with _opened(path, readonly=False) as db:
        db.execute("PRAGMA busy_timeout = 30000")
        origins_ns = sorted(
            {time_ns for (time_ns,) in db.execute("SELECT time_ns FROM earthquakes")}
            | {json.loads(body)["time_ns"] for (body,) in db.execute("SELECT message FROM alerts")}
        )

        def follows_an_origin(start_ns: int) -> bool:
            index = bisect_right(origins_ns, start_ns + _SHAKING_BEFORE_NS)
            return index > 0 and start_ns <= origins_ns[index - 1] + _SHAKING_AFTER_NS

        deleted["shaking"] = _delete(db, "shaking", "start_ns", "start_ns", before_ns, follows_an_origin)
        if picks_too:
            rows = db.execute("SELECT arrivals FROM events").fetchall()
            used = {arrival[0] for (text,) in rows for arrival in json.loads(text)}
            for table, column in ("picks", "id"), ("motions", "pick_id"):
                deleted[table] = _delete(db, table, "time_ns", column, before_ns, used.__contains__)
            deleted["picks"] += Store(Database(db), str(path)).prune_picks(before_ns)
    return deleted


def _delete(
    db: sqlite3.Connection, table: str, clock: str, column: str, before_ns: int, keep: Callable[[Any], bool]
) -> int:
    query = (
        f"SELECT rowid, {clock}, {column} FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT {_ROWS_AT_ONCE}"
    )
    count = last = 0
    while rows := db.execute(query, (last,)).fetchall():
        last = rows[-1][0]
        if doomed := [(row,) for row, time_ns, value in rows if time_ns < before_ns and not keep(value)]:
            with db:
                db.executemany(f"DELETE FROM {table} WHERE rowid = ?", doomed)
            count += len(doomed)
            time.sleep(_PAUSE_S)
    return count


@contextmanager
def _opened(path: Path, readonly: bool) -> Iterator[sqlite3.Connection]:
    if not path.is_file():
        raise InputError(f"{path}: there is no catalogue yet; a centre or `larzeh catalogue` makes it")
    try:
        with closing(connect(str(path), readonly)) as db:
            yield db
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}; check the disk's room and the permissions") from error
