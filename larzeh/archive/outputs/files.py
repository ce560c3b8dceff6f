"""The files that a run leaves: the picks, what made them, and the associators' station table."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from larzeh.archive.inputs.sources import File
from larzeh.archive.jobs.journal import Codec, Journal, RecordT, open_journal
from larzeh.archive.jobs.runner import Run
from larzeh.archive.outputs.columns import DETECTION, Column
from larzeh.archive.outputs.formats import WRITERS, Extras, opened
from larzeh.archive.pick import IMAGE_SUFFIXES
from larzeh.errors import UsageError
from larzeh.files import atomic_path
from larzeh.picks import Pick, station_code
from larzeh.results import has_columns, head, protect_inputs, require_own, sha256_of
from larzeh.tables.writing import write_csv
from larzeh.waveforms.summary import Summary

if TYPE_CHECKING:
    from larzeh.waveforms.stations import Stations

_ELEVATION_COLUMNS = {"pyocto": "elevation", "gamma": "elevation_m"}


@dataclass(frozen=True)
class Outputs:
    path: Path | None
    form: str
    columns: tuple[Column, ...] = ()
    stations: Stations | None = None
    command: str = "larzeh pick"

    def beside(self, suffix: str) -> Path | None:
        """A file that goes with the picks. There is none when they go to a pipe or a device."""
        if self.path is None or (self.path.exists() and not self.path.is_file()) or _is_descriptor(self.path):
            return None
        return self.path.with_name(self.path.name + suffix)

    def files(self) -> list[Path]:
        suffixes = ["", ".json", ".resume", ".resume-wal", ".stations.csv"]
        return [path for path in map(self.beside, suffixes) if path]

    def check(self, inputs: Iterable[str | Path], folders: Iterable[Path | None]) -> None:
        """Refuse, before any work, what could not be written or would destroy something."""
        if self.path and self.path.is_dir():
            raise UsageError(f"{self.path}: a folder; name a file, such as {self.path / 'picks.csv'}")
        if self.form == "parquet":
            import pyarrow  # noqa: F401 (a missing extra must not show only after days of work)
        given = {os.path.realpath(path) for path in inputs}
        protect_inputs(given, self.files())
        self._require_own()
        if self.form in _ELEVATION_COLUMNS and (table := self.beside(".stations.csv")):
            require_own(table, self.command, lambda _: has_columns(table, self._station_columns()))
        for path in filter(None, folders):
            if path.is_file() and path.suffix.lower() not in IMAGE_SUFFIXES:
                raise UsageError(f"{path}: a file, where a folder is needed; name another")
            if any(
                Path(other).is_relative_to(os.path.realpath(path)) for other in given if Path(other).is_dir()
            ):
                raise UsageError(f"{path}: holds the inputs; name a folder of its own")

    @contextmanager
    def journal(self, run: Run, codec: Codec[RecordT]) -> Iterator[Journal[RecordT]]:
        """The journal that a stopped run resumes from. It is deleted once nothing is left to retry."""
        path = self.beside(".resume")
        with open_journal(path, codec) as journal:
            yield journal
            is_spent = not run.worth_resuming and (run.has_read_data or journal.is_empty())
        if path and is_spent:
            path.unlink()

    def should_write(self, run: Run) -> bool:
        """False where a mistyped input would replace an earlier run's results with none."""
        earlier = self.beside("")
        return run.has_read_data or not run.summary.problems or not (earlier and earlier.exists())

    def write(self, picks: Iterable[Pick], provenance: Mapping[str, Any], summary: Summary) -> None:
        if self.stations and self.form in _ELEVATION_COLUMNS and (path := self.beside(".stations.csv")):
            columns = self._station_columns()
            codes = sorted({station_code(sensor) for sensor in summary.sensors})
            places = {code: place for code in codes if (place := self.stations.at(code))}
            write_csv(
                path, columns, ([code, p.latitude, p.longitude, p.elevation_m] for code, p in places.items())
            )
        with self.writing({**provenance, "summary": summary.lines()}) as file:
            WRITERS[self.form](picks, file, Extras(self.columns, provenance, summary.sensors))

    @contextmanager
    def writing(self, record: Mapping[str, Any]) -> Iterator[IO[bytes]]:
        """The open output. `record` goes beside it, with the hash by which a later run knows it."""
        path, record_path = self.beside(""), self.beside(".json")
        if path is None or record_path is None:
            with opened(self.path) as file:
                yield file
            return
        with atomic_path(path) as scratch:
            with scratch.open("wb") as file:
                yield file
            # The output comes last, so the record names the one that it replaces too.
            hashes = sorted({sha256_of(scratch), *self._require_own()})
            text = json.dumps(
                {**record, "command": self.command, "output_sha256": hashes}, indent=2, default=str
            )
            with atomic_path(record_path) as copy:
                copy.write_text(text + "\n")

    def _station_columns(self) -> list[str]:
        return ["id", "latitude", "longitude", _ELEVATION_COLUMNS[self.form]]

    def _require_own(self) -> list[str]:
        """Refuse to replace what is not this command's, and give the hash of the earlier output, if any."""
        path, record_path = self.beside(""), self.beside(".json")
        if path is None or record_path is None:
            return []
        record, earlier = head(record_path, 2**26), [sha256_of(path)] if path.exists() else []
        has_record = b'"model_sha256"' in record
        require_own(record_path, self.command, lambda _: has_record)

        def is_own(_: Path) -> bool:
            if b'"output_sha256"' in record:
                return f'"{self.command}"'.encode() in record and earlier[0].encode() in record
            # Earlier releases kept no hash, and no record of detections.
            is_picking = self.command == "larzeh pick"
            return has_record if is_picking else has_columns(path, [column.name for column in DETECTION])

        require_own(path, self.command, is_own)
        return earlier


def stamp(paths: Iterable[Path]) -> str:
    """Text that changes if any of the files does."""
    return "\n".join(File(str(path.absolute())).stamp() for path in paths)


def _is_descriptor(path: Path) -> bool:
    return path.absolute().parts[1:2] in (("dev",), ("proc",)) and "shm" not in path.parts
