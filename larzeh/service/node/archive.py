"""Writes a node's records to an SDS archive as they came, on a thread that picking never waits for."""

import bisect
import logging
import os
import shutil
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from larzeh.archive.inputs.sds import day_file, day_path
from larzeh.archive.inputs.selection import DAY_NS
from larzeh.errors import UsageError
from larzeh.service.config import ArchiveConfig
from larzeh.service.node.batching import Item
from larzeh.times import NS
from larzeh.waveforms.formats.miniseed import mended_tail

log = logging.getLogger(__name__)

_WRITE_S, _RETRY_S = 10.0, 2.0
_HELD_NS = 20 * NS
"""A node that was killed asks again for more than this, so what was only in memory is not lost."""
_MAX_HELD_RECORDS = 200_000
_MAX_SPANS = 100
_LAST_WRITE_S = 5.0
_LOSS_SHOWN_S = 3600.0
_FREE_SHARE, _FREE_BYTES = 0.05, 500e6
"""The lesser of these is left on the disk, for the spool."""

_DayKey = tuple[str, str, str, str, int]
_Record = tuple[int, int, float, bytes]
"""The times of its first and last samples, its rate and its bytes."""


class Archive:
    """Late records are appended, and those that a file already holds are left out."""

    def __init__(self, config: ArchiveConfig, node: str) -> None:
        """Reads the folder, and writes nothing yet."""
        self.folder, self._config = config.folder, config
        self._mark = config.folder / f".written-by-{node}"
        has_data = any(self.folder.glob("[0-9][0-9][0-9][0-9]")) or any(self.folder.glob(".written-by-*"))
        if self.folder.is_file() or (has_data and not self._mark.exists()):
            raise UsageError(
                f"archive: {self.folder} holds data that is not this node's, and its oldest days would be "
                f"deleted; name a new folder, or create the file {self._mark.name} in it to allow that"
            )
        self._lock, self._due = threading.Lock(), threading.Event()
        self._held: dict[_DayKey, list[_Record]] = defaultdict(list)
        self._count = 0
        self._files: dict[_DayKey, tuple[Path, list[list[int]]]] = {}
        """Each file that was written lately, and the times that its end holds."""
        self._newest_day: int | None = None
        self._failure: str | None = None
        self._lost_s: float | None = None
        self.bytes = self.dropped = 0

    def add(self, items: Sequence[Item]) -> None:
        with self._lock:
            if self._count >= _MAX_HELD_RECORDS:
                return self._drop(len(items))
            self._count += len(items)
            for _, packet, last_ns, record, _ in items:
                start_ns = packet.start_ns
                key = packet.network, packet.station, packet.location, packet.channel, start_ns // DAY_NS
                held = self._held[key]
                held.append((start_ns, last_ns, packet.rate_hz, record))
                if start_ns - held[0][0] > _HELD_NS:
                    self._due.set()

    def problems(self) -> list[str]:
        problems = [f"the archive cannot be written: {self._failure}"] if self._failure else []
        if self._lost_s and time.monotonic() - self._lost_s < _LOSS_SHOWN_S:
            problems.append(f"{self.dropped} records could not be archived")
        return problems

    @contextmanager
    def writing(self) -> Iterator[None]:
        ending = threading.Event()

        def keep_writing() -> None:
            while not ending.is_set():
                if self._failure:
                    ending.wait(_RETRY_S)
                else:
                    self._due.wait(_WRITE_S)
                self._due.clear()
                self.write()
            self.write()

        thread = threading.Thread(target=keep_writing, name="archive", daemon=True)
        thread.start()
        try:
            yield
        finally:
            ending.set()
            self._due.set()
            thread.join(_LAST_WRITE_S)

    def write(self) -> None:
        """Write what is held. What cannot be written is held again, as far as there is room."""
        with self._lock:
            held, self._held, self._count = self._held, defaultdict(list), 0
        failure, failed = None, {}
        try:
            if held:
                self._make_room(held)
        except OSError as error:
            failure, failed = error, held
        for key, records in () if failed else held.items():
            try:
                self._append(key, records)
            except OSError as error:
                failure, failed[key] = error, records
                self._files.pop(key, None)
        self._failure = (failure.strerror or str(failure)) if failure else None
        for key, records in failed.items():
            with self._lock:
                if self._count + len(records) > _MAX_HELD_RECORDS // 2:
                    self._drop(len(records))
                else:
                    self._held[key][:0] = records
                    self._count += len(records)

    def _drop(self, count: int) -> None:
        self.dropped, self._lost_s = self.dropped + count, time.monotonic()

    def _make_room(self, held: dict[_DayKey, list[_Record]]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._mark.touch()
        size = sum(len(each[3]) for records in held.values() for each in records)
        newest_day, most_bytes = max(key[4] for key in held), self._config.gb * 1e9
        if self._newest_day is None or newest_day > self._newest_day or self.bytes + size > most_bytes:
            self._prune(max(newest_day, self._newest_day or 0), most_bytes - size)
        if self.bytes + size > most_bytes:
            raise OSError(f"one day's records pass its {self._config.gb:g} GB; raise archive.gb")
        disk = shutil.disk_usage(self.folder)
        if disk.free - size < min(_FREE_SHARE * disk.total, _FREE_BYTES):
            raise OSError("its disk is nearly full; make room, or lower archive.gb")

    def _prune(self, newest_day: int, most_bytes: float) -> None:
        """Delete whole days, the oldest first, but never the newest."""
        days: dict[int, list[tuple[Path, int]]] = defaultdict(list)
        for path in self.folder.glob("*/*/*/*.D/*"):
            if known := day_file(path):
                days[known.start_ns // DAY_NS].append((path, path.stat().st_size))
        self.bytes = sum(size for files in days.values() for _, size in files)
        for day in sorted(days):
            if day < newest_day - self._config.days or (self.bytes > most_bytes and day < newest_day):
                for path, size in days[day]:
                    path.unlink()
                    self.bytes -= size
                    with suppress(OSError):
                        os.removedirs(path.parent)
                self._files = {key: file for key, file in self._files.items() if key[4] != day}
                log.info("a day was deleted from the archive", extra={"day": path.name[-8:]})
        self._files = {key: file for key, file in self._files.items() if key[4] >= newest_day - 1}
        self._newest_day = newest_day

    def _append(self, key: _DayKey, records: list[_Record]) -> None:
        if key not in self._files:
            path = day_path(self.folder, key[:4], key[4] * DAY_NS)
            if path is None:
                return self._drop(len(records))
            if key[4] < (self._newest_day or 0) - self._config.days:
                return
            path.parent.mkdir(parents=True, exist_ok=True)
            self._files[key] = path, mended_tail(path) if path.exists() else []
        path, spans = self._files[key]
        if data := b"".join(_unseen(records, spans)):
            _append_whole(path, data)
            self.bytes += len(data)


def _unseen(records: Iterable[_Record], spans: list[list[int]]) -> Iterator[bytes]:
    """The records that reach outside the sorted `spans`, which grow to hold them."""
    for start_ns, last_ns, rate_hz, record in records:
        half_sample_ns = int(NS / 2 / rate_hz)
        place = bisect.bisect(spans, [start_ns + half_sample_ns])
        if not place or start_ns > spans[place - 1][1] + 3 * half_sample_ns:
            spans.insert(place, [start_ns, last_ns])
        elif last_ns > spans[place - 1][1] + half_sample_ns:
            spans[place - 1][1] = last_ns
        else:
            continue
        yield record
    del spans[:-_MAX_SPANS]


def _append_whole(path: Path, data: bytes) -> None:
    # A file object would double the cost, for each of thousands of channels.
    file, written = (
        os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666),
        0,
    )
    try:
        while written < len(data):  # A disk that fills takes a part, and then refuses the rest.
            written += os.write(file, data[written:])
    except OSError:
        os.ftruncate(file, size := os.fstat(file).st_size - written)
        if not size:
            path.unlink()
        raise
    finally:
        os.close(file)
