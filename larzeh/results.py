"""A command's output files, which replace only what the same command wrote and nobody has changed."""

import hashlib
import json
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from larzeh.errors import UsageError
from larzeh.files import atomic_path, publish, scratch_folder

RECORD = ".larzeh-files.json"
FORMAT_VERSION = 1

_Record = dict[str, dict[str, list[str]]]
"""The SHA-256 of what each command wrote, by command and file. There are two while a file is replaced."""


class ResultsFolder:
    """Refuses, at once and again before it writes, to replace a file that is not the command's own.

    `names` are the files that a run may write. The first one is there only if all of its run are.
    `is_older_run` recognises the command's results from before folders had a record of their files.
    """

    def __init__(
        self, folder: Path, command: str, names: Sequence[str], is_older_run: Callable[[Path], bool]
    ) -> None:
        self.folder, self.paths = folder, [folder / name for name in names]
        self._command, self._names, self._is_older_run = command, names, is_older_run
        if folder.exists() and not folder.is_dir():
            raise UsageError(f"{folder}: a file, where a folder is needed; name another")
        self._replaceable(self._read_record())

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A scratch folder whose files take the place of the last run's, if the block ends without error."""
        with scratch_folder(self.folder) as scratch:
            yield scratch
            new = {name: [sha256_of(scratch / name)] for name in self._names if (scratch / name).exists()}
            record = self._read_record()
            old, own = self._replaceable(record), record.get(self._command, {})
            both = {name: old.get(name, []) + new.get(name, []) for name in old | new}
            self._write_record(record | {self._command: own | both})
            for name in old:
                (self.folder / name).unlink()
            for name in reversed(new):
                publish(scratch / name, self.folder / name)
            self._write_record(record | {self._command: own | new})

    def _replaceable(self, record: _Record) -> dict[str, list[str]]:
        """The hashes of the files that are there now."""
        present = [name for name in self._names if (self.folder / name).exists()]
        own = record.get(self._command)
        is_adopted = bool(present) and own is None and self._is_older_run(self.folder)
        hashes = {name: [sha256_of(self.folder / name)] for name in present}
        for name, (now,) in hashes.items():
            writer = next((command for command, files in record.items() if now in files.get(name, ())), None)
            if writer == self._command or (writer is None and is_adopted):
                continue
            if writer:
                cause = f"a result of {writer}"
            elif name in (own or ()):
                cause = "changed since it was written"
            else:
                cause = f"not written by {self._command}"
            raise not_replaced(self.folder / name, cause)
        return hashes

    def _read_record(self) -> _Record:
        path = self.folder / RECORD
        if not path.exists():
            return {}
        try:
            stored = json.loads(path.read_bytes())
            if stored["format_version"] > FORMAT_VERSION:
                raise UsageError(f"{self.folder}: written by a newer Larzeh; upgrade, or name another folder")
            return {command: dict(files) for command, files in dict(stored["sha256"]).items()}
        except (ValueError, KeyError, TypeError) as error:
            raise UsageError(f"{path}: damaged; name another folder") from error

    def _write_record(self, record: _Record) -> None:
        with atomic_path(self.folder / RECORD) as scratch:
            scratch.write_text(json.dumps({"format_version": FORMAT_VERSION, "sha256": record}, indent=1))


def not_replaced(path: Path, cause: str) -> UsageError:
    return UsageError(f"{path}: {cause}, so it is not replaced; move it, or name another output")


def protect_inputs(inputs: Collection[str | Path], outputs: Iterable[Path]) -> None:
    """Refuse an output that is an input, under any name."""
    for path in filter(Path.exists, outputs):
        if any(map(path.samefile, filter(os.path.exists, inputs))):
            raise UsageError(f"{path}: an input, which is never overwritten; name another output")


def require_own(path: Path, command: str, is_own: Callable[[Path], bool]) -> None:
    """Refuse a named output that holds anything but an earlier result of the command."""
    if path.is_file() and path.stat().st_size and not is_own(path):
        raise not_replaced(path, f"changed or not written by {command}")


def head(path: Path, size: int = 4096) -> bytes:
    """The start of a file, by which it can be recognised. It is empty if there is no such file."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(size)


def has_columns(path: Path, columns: Sequence[str]) -> bool:
    """Whether a file is a table that starts with those columns, as Larzeh writes them."""
    return head(path).startswith(",".join(columns).encode())


def sha256_of(path: Path) -> str:
    if not path.is_file():
        raise UsageError(f"{path}: a folder or a device, where a file is to be written; name another output")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
