"""Results that are slow to work out, kept on disk for later runs. Deleting any of them costs only time."""

import hashlib
import logging
import os
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_path

from larzeh import __version__
from larzeh.files import atomic_path

logger = logging.getLogger(__name__)

# Raise this when records are read, hashed or labelled differently, so that nothing stale is found.
_FORMAT = 2
_BUSY_TIMEOUT_S = 60


def cache_folder() -> Path:
    return Path(os.environ.get("LARZEH_CACHE") or user_cache_path("larzeh")).expanduser()


def cache_key(*parts: str | bytes) -> str:
    """A name for the result that follows from `parts` alone."""
    digest = hashlib.sha256(f"{__version__} {_FORMAT}".encode())
    for part in parts:
        digest.update(hashlib.sha256(os.fsencode(part)).digest())
    return digest.hexdigest()


def file_stamp(path: Path) -> str:
    """Text that changes when the file does. A copy can keep a file's time of writing, but not its ctime."""
    status = path.stat()
    return f"{path.resolve()} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


@contextmanager
def cached_file(kind: str, key: str, write: Callable[[Path], object], room_bytes: float) -> Iterator[Path]:
    """The file of a key, which `write` makes unless it is there. It is sure to stay until the block ends.

    Before that, the least used files of its kind are dropped until they take at most `room_bytes`.
    """
    path = cache_folder() / kind / key
    path.parent.mkdir(parents=True, exist_ok=True)
    # Of the devices' processes, one writes and the others wait.
    with FileLock(path.parent.with_suffix(".lock")):
        if not path.exists():
            _drop_least_used(path.parent, room_bytes)
            with atomic_path(path) as scratch:
                write(scratch)
        path.touch()
        yield path


def _drop_least_used(folder: Path, room_bytes: float) -> None:
    for path in sorted(folder.iterdir(), key=lambda each: -each.stat().st_mtime):
        room_bytes -= path.stat().st_size
        if room_bytes < 0:
            # Windows keeps a file that another run has mapped.
            with suppress(PermissionError):
                path.unlink()


def remembered(makers: Mapping[str, Callable[[], bytes]]) -> dict[str, bytes]:
    """The result of each key. Only those that no process has stored yet are made."""
    found = dict(_run("SELECT * FROM results WHERE key = ?", [(key,) for key in makers]))
    made = {key: make() for key, make in makers.items() if key not in found}
    _run("INSERT OR REPLACE INTO results VALUES (?, ?)", list(made.items()))
    return found | made


def _run(statement: str, rows: list[tuple[str | bytes, ...]]) -> list[tuple[str, bytes]]:
    """A connection lasts for one call, because it must not cross a fork."""
    if not rows:
        return []
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(cache_folder() / "results.sqlite", _BUSY_TIMEOUT_S)) as base, base:
            base.execute(
                "CREATE TABLE IF NOT EXISTS results (key TEXT PRIMARY KEY, value BLOB) WITHOUT ROWID"
            )
            return [found for row in rows for found in base.execute(statement, row)]
    except (OSError, sqlite3.Error) as error:
        warn_of_no_cache(str(error))
        return []


@cache
def warn_of_no_cache(cause: str) -> None:
    logger.warning(
        "%s: cannot be used (%s), so work is repeated; set LARZEH_CACHE to a local folder with room",
        *(cache_folder(), cause),
    )
