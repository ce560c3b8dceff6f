"""The files that list a whole catalogue. Hours that have not changed are copied from the last ones."""

from __future__ import annotations

import json
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from larzeh import __version__
from larzeh.cataloguing import hypodd, tables
from larzeh.cataloguing.folder import HOURS, open_results, results_folder
from larzeh.cataloguing.setup import Setup
from larzeh.network.catalogue.schema import CATALOGUE
from larzeh.network.catalogue.store import HOUR_NS, Filter, Store
from larzeh.seismology import quakeml
from larzeh.seismology.records import STANDING, Earthquake
from larzeh.waveforms.stations import Stations

_BY_HOUR = "events.csv", "picks.csv", "events.xml", "phases.pha"


def refresh(path: Path, stations: Stations | None = None) -> None:
    """Bring a folder's files up to date with its catalogue, if `larzeh catalogue` has written any there."""
    folder = path if path.is_dir() else path.parent
    with closing(open_results(path)) as store:
        if Path(store.path) != folder / CATALOGUE or not (setup := Setup.of(store)):
            return
        results = results_folder(folder)
        with results.writing() as scratch:
            for kept in results.paths:
                if kept.name not in _BY_HOUR and kept.exists():
                    shutil.copyfile(kept, scratch / kept.name)
            write_exports(store, setup, stations, folder, scratch)


def write_exports(store: Store, setup: Setup, stations: Stations | None, last: Path, folder: Path) -> None:
    """Write the files into `folder`. Those in `last` only save time, and may be missing or damaged."""
    hours, stamps = _Hours(store, setup, stations), store.stamps()
    start, end = quakeml.document(setup.provenance, setup.agency)
    heads = tables.lines([tables.EVENT_COLUMNS]), tables.lines([tables.PICK_COLUMNS]), start, ""
    before, now = _read_index(last / HOURS), {}
    with ExitStack() as stack:
        files = [stack.enter_context((folder / name).open("wb")) for name in _BY_HOUR]
        present = [last / name for name in _BY_HOUR if (last / name).is_file()]
        old = [stack.enter_context(path.open("rb")) for path in present]
        for file, head in zip(files, heads, strict=True):
            file.write(head.encode())
        for hour in sorted({hour + step for hour in stamps for step in (-1, 0, 1)}):
            # An earthquake's picks may lie in the next hour.
            stamp = _checksum([hours.settings, *(stamps.get(hour + step) for step in (-1, 0, 1))])
            parts = _copied(old, before.get(str(hour)), stamp) or hours.render(hour)
            places = [
                (file.tell(), file.write(part), zlib.crc32(part))
                for file, part in zip(files, parts, strict=True)
            ]
            now[hour] = stamp, places
        files[2].write(end.encode())
    (folder / HOURS).write_text(json.dumps(now, separators=(",", ":")))
    (folder / "stations.dat").write_text(hypodd.station_lines(hours.labels))


def _read_index(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.read_bytes()))
    return {}


def _checksum(values: object) -> int:
    return zlib.crc32(ascii(values).encode())


def _copied(files: Sequence[IO[bytes]], listed: Any, stamp: int) -> list[bytes] | None:
    if not listed or listed[0] != stamp or len(files) < len(_BY_HOUR):
        return None
    parts = []
    for file, (start, size, checksum) in zip(files, listed[1], strict=True):
        file.seek(start)
        parts.append(file.read(size))
        if zlib.crc32(parts[-1]) != checksum:
            return None
    return parts


class _Hours:
    def __init__(self, store: Store, setup: Setup, stations: Stations | None) -> None:
        self._store, self._agency, self._stations = store, setup.agency, stations
        self.labels = hypodd.labels(setup.every_site)
        self.settings = _checksum([__version__, tables.EVENT_COLUMNS, self._agency, self.labels])
        self._earthquakes = lru_cache(3)(self._read)

    def _read(self, hour: int) -> list[Earthquake]:
        return list(self._store.earthquakes(Filter(hour * HOUR_NS, (hour + 1) * HOUR_NS)))

    def _standing(self, *hours: int) -> Iterator[Earthquake]:
        every = (each for hour in hours for each in self._earthquakes(hour))
        return (each for each in every if each.revision and each.revision.status in STANDING)

    def render(self, hour: int) -> list[bytes]:
        """QuakeML marks the rejected earthquakes. The other files leave them out."""
        times_ns = range(hour * HOUR_NS, (hour + 1) * HOUR_NS)
        picks = self._store.run_picks(times_ns.start, times_ns.stop)
        numbered = ((each, each.revision and each.revision.serial) for each in self._standing(hour))
        texts = (
            tables.lines(tables.event_row(each).values() for each in self._standing(hour)),
            tables.lines(tables.pick_rows(picks, self._standing(hour - 1, hour, hour + 1), times_ns)),
            "".join(quakeml.event([each], self._agency) for each in self._earthquakes(hour)),
            "".join(
                hypodd.event_lines(each, number or 0, self.labels, self._stations)
                for each, number in numbered
            ),
        )
        return [text.encode(errors="replace") for text in texts]
