"""Files that appear whole or not at all."""

import os
import shutil
import socket
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path with the same suffix, which replaces `path` if the block ends without an error."""
    target = Path(path)
    if target.exists() and not target.is_file() and not target.is_dir():
        yield target  # A device or a pipe must be written to, never replaced.
        return
    target = target.resolve()
    scratch = _scratch_in(target.parent, target.suffix)
    try:
        yield scratch
        publish(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch folder whose files move into `path`, oldest first, if the block ends without an error."""
    target = Path(path).resolve()
    with scratch_folder(target.parent) as scratch:
        yield scratch
        # The folder itself may be a shell's working directory, so it is never replaced.
        for file in sorted(scratch.iterdir(), key=lambda file: file.stat().st_mtime_ns):
            publish(file, target / file.name)


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A hidden folder in `parent`, which is deleted when the block ends."""
    scratch = _scratch_in(parent.resolve())
    scratch.mkdir()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch)


def publish(scratch: Path, target: Path) -> None:
    """Move a finished file into place, once it is on the disk."""
    with scratch.open("rb+") as written:
        os.fsync(written.fileno())
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch.replace(target)


def _scratch_in(folder: Path, suffix: str = "") -> Path:
    """The name holds the machine and the process, so that what a killed run left can be told and deleted."""
    folder.mkdir(parents=True, exist_ok=True)
    _sweep(folder)
    return folder / f".{_HOST}-{os.getpid()}-{uuid.uuid4().hex[:8]}.partial{suffix}"


@lru_cache(maxsize=1024)
def _sweep(folder: Path) -> None:
    """Runs once for a folder, since it may hold a great many files."""
    for left in folder.glob(f".{_HOST}-*-*.partial*") if os.name == "posix" else ():
        with suppress(OSError, ValueError):
            if not _is_running(int(left.name.split("-")[1])):
                (shutil.rmtree if left.is_dir() else os.unlink)(left)


def _is_running(process_id: int) -> bool:
    try:
        os.kill(process_id, 0)
    except ProcessLookupError:
        return False
    return True
