"""Data cut into jobs of one station and one UTC day."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from larzeh.archive.inputs.selection import DAY_NS, Selection, StationCode
from larzeh.archive.inputs.sources import Source
from larzeh.times import NS, iso

MIN_SLICE_NS = 1800 * NS
# A day's file in an SDS tree holds whole records, so it may run a little past midnight.
SPILL_NS = 3600 * NS


@dataclass(frozen=True, slots=True)
class Job:
    """A job reads a margin on each side, and keeps the picks from `start_ns` up to `end_ns`."""

    stations: tuple[StationCode, ...]
    start_ns: int
    end_ns: int
    sources: tuple[Source, ...]
    data_start_ns: int
    data_end_ns: int

    def __str__(self) -> str:
        return f"{', '.join('.'.join(code) for code in self.stations)} on {iso(self.data_start_ns)[:10]}"

    def key(self, settings: str) -> str:
        """The same for two jobs only if they give the same result."""
        stamps = [source.stamp() for source in self.sources]
        return hashlib.sha256(
            ascii((settings, self.stations, self.start_ns, self.end_ns, stamps)).encode()
        ).hexdigest()


class _DayCoverage(NamedTuple):
    start_ns: int
    end_ns: int
    spill_ns: int


class Index:
    """Which sources hold which station on which day."""

    def __init__(self) -> None:
        self._days: dict[tuple[int, StationCode], dict[Source, _DayCoverage]] = defaultdict(dict)

    def add(
        self, station: StationCode, source: Source, start_ns: int, end_ns: int, spill_ns: int = 0
    ) -> None:
        for day in range(start_ns // DAY_NS, (end_ns - 1) // DAY_NS + 1):
            extents = self._days[day, station]
            first, last = max(start_ns, day * DAY_NS), min(end_ns, (day + 1) * DAY_NS)
            known = extents.get(source, _DayCoverage(first, last, 0))
            extents[source] = _DayCoverage(min(first, known.start_ns), max(last, known.end_ns), spill_ns)

    def extents(self) -> Iterator[tuple[StationCode, int, int]]:
        """From when to when each source holds each station, a day at a time."""
        return ((code, *each[:2]) for (_, code), own in self._days.items() for each in own.values())

    def jobs(self, selection: Selection, before_ns: int, after_ns: int) -> list[Job]:
        """A job for each selected station-day, with every source that reaches into its margins."""
        keys = sorted(self._days, key=lambda key: key[0])
        return [job for key in keys if (job := self._job(*key, selection, before_ns, after_ns))]

    def _job(
        self, day: int, station: StationCode, selection: Selection, before_ns: int, after_ns: int
    ) -> Job | None:
        own = self._days[day, station].values()
        spill_ns = max(extent.spill_ns for extent in own)
        early_ns, late_ns = (0 if (day + step, station) in self._days else spill_ns for step in (-1, 1))
        data = min(extent.start_ns for extent in own), max(extent.end_ns for extent in own)
        if not selection.overlaps(data[0] - early_ns, data[1] + late_ns):
            return None
        start_ns, end_ns = selection.clip(day * DAY_NS - early_ns, (day + 1) * DAY_NS + late_ns)
        sources = dict.fromkeys(
            source
            for near in (day - 1, day, day + 1)
            for source, extent in self._days.get((near, station), {}).items()
            if extent.start_ns - extent.spill_ns < end_ns + after_ns
            and extent.end_ns + extent.spill_ns > start_ns - before_ns
        )
        return Job((station,), start_ns, end_ns, tuple(sources), *selection.clip(*data))


def sliced(jobs: Sequence[Job], workers: int) -> list[Job]:
    """The jobs cut in time where there are too few of them to keep the workers busy."""
    if not 0 < len(jobs) < workers:
        return list(jobs)
    return [part for job in jobs for part in _slices(job, math.ceil(workers / len(jobs)))]


def _slices(job: Job, most: int) -> Iterator[Job]:
    length_ns = job.data_end_ns - job.data_start_ns
    count = max(1, min(most, length_ns // MIN_SLICE_NS))
    cuts = [(job.data_start_ns + length_ns * part // count) // NS * NS for part in range(1, count)]
    for start_ns, end_ns in itertools.pairwise([job.start_ns, *cuts, job.end_ns]):
        data = {
            "data_start_ns": max(start_ns, job.data_start_ns),
            "data_end_ns": min(end_ns, job.data_end_ns),
        }
        yield replace(job, start_ns=start_ns, end_ns=end_ns, **data)  # type: ignore[arg-type]


def bundled(jobs: Sequence[Job], workers: int) -> list[Job]:
    """Short records of one day joined, up to a station-day in all, so that their chunks share batches."""
    limit_ns = min(DAY_NS, sum(job.data_end_ns - job.data_start_ns for job in jobs) // workers + 1)
    bundles: list[Job] = []
    held_ns = 0
    for job in jobs:
        last = bundles[-1] if bundles else None
        if last and (last.start_ns, last.end_ns) == (job.start_ns, job.end_ns) and held_ns < limit_ns:
            bundles[-1] = _joined(last, job)
        else:
            bundles.append(job)
            held_ns = 0
        held_ns += job.data_end_ns - job.data_start_ns
    return bundles


def _joined(one: Job, other: Job) -> Job:
    return replace(
        one,
        stations=one.stations + other.stations,
        sources=tuple(dict.fromkeys(one.sources + other.sources)),
        data_start_ns=min(one.data_start_ns, other.data_start_ns),
        data_end_ns=max(one.data_end_ns, other.data_end_ns),
    )
