"""Any inputs as one body of waveforms, which is read a window at a time."""

from __future__ import annotations

import bisect
import itertools
from collections import OrderedDict, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from larzeh.archive.inputs.finder import Finder, Input
from larzeh.archive.inputs.selection import Selection, StationCode
from larzeh.archive.inputs.sources import File, Need, Source, by_station
from larzeh.errors import InputError
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.headers import reconciled
from larzeh.waveforms.reading import trimmed
from larzeh.waveforms.summary import Summary

MAX_HELD_SAMPLES = 32_000_000
"""Enough for a station-day of three components at 100 Hz."""


class _Extent(NamedTuple):
    start_ns: int
    end_ns: int
    source: Source
    samples: int


class _Held(NamedTuple):
    need: Need
    packets: dict[StationCode, list[Packet]]
    samples: int

    def covers(self, need: Need) -> bool:
        inside = self.need.start_ns <= need.start_ns and need.end_ns <= self.need.end_ns
        return inside and set(need.stations) <= set(self.need.stations)


class _Timeline:
    """One station's extents, found by time."""

    def __init__(self, extents: Iterable[_Extent]) -> None:
        self.extents = sorted(extents, key=lambda extent: extent.start_ns)
        self._reach_ns = list(itertools.accumulate((extent.end_ns for extent in self.extents), max))

    def after(self, time_ns: int) -> Iterator[_Extent]:
        """Those that end after a time, in order of their starts."""
        ranks = range(bisect.bisect_right(self._reach_ns, time_ns), len(self.extents))
        return (self.extents[rank] for rank in ranks if self.extents[rank].end_ns > time_ns)


class Waveforms:
    """Files, SDS trees, FDSN services and packets, indexed from their headers.

    With `reads_ahead`, files are read as far as memory allows, so reads that move forward in time decode each
    sample about once. With `flags`, packets carry miniSEED's quality flags. With `trust_names`, an SDS file
    is taken to hold its whole day, which saves reading it. The summary hears of all that is left out.
    """

    def __init__(
        self,
        inputs: Iterable[Input],
        summary: Summary,
        selection: Selection | None = None,
        outputs: Collection[Path] = (),
        progress: bool = False,
        *,
        flags: bool = True,
        trust_names: bool = False,
        reads_ahead: bool = True,
    ) -> None:
        self._reads_ahead = reads_ahead
        self._summary, self._selection, self._flags = summary, selection or Selection(), flags
        self._contents: dict[Source, list[tuple[StationCode, _Extent]]] = defaultdict(list)
        finder = Finder(self._selection, summary, outputs, on_found=self._add, trust_names=trust_names)
        finder.add(inputs, progress)
        extents = defaultdict(list)
        for station, extent in itertools.chain.from_iterable(self._contents.values()):
            extents[station].append(extent)
        self._timelines = {station: _Timeline(extents[station]) for station in sorted(extents)}
        self._ranks = {source: rank for rank, source in enumerate(self._contents)}
        self._held: OrderedDict[Source, _Held] = OrderedDict()
        self._unreadable: set[Source] = set()
        every = [extent for own in extents.values() for extent in own]
        self.stations = list(self._timelines)
        self.start_ns = min((extent.start_ns for extent in every), default=0)
        self.end_ns = max((extent.end_ns for extent in every), default=0)
        self.samples = sum(extent.samples for extent in every)
        """How many the headers of the selected data count. A service's are not known, and count as 0."""

    def _add(self, station: StationCode, source: Source, start_ns: int, end_ns: int, samples: int) -> None:
        first_ns, last_ns = self._selection.clip(start_ns, end_ns)
        if first_ns < last_ns:
            selected = samples * (last_ns - first_ns) // (end_ns - start_ns)
            self._contents[source].append((station, _Extent(first_ns, last_ns, source, selected)))

    def read(self, start_ns: int, end_ns: int, stations: Sequence[StationCode] | None = None) -> list[Packet]:
        """The selected samples from `start_ns` up to `end_ns`, of some stations or of all."""
        start_ns, end_ns = self._selection.clip(start_ns, end_ns)
        wanted: dict[Source, dict[StationCode, None]] = defaultdict(dict)
        for station in self._timelines.keys() & stations if stations is not None else self.stations:
            for extent in self._timelines[station].after(start_ns):
                if extent.start_ns >= end_ns:
                    break
                wanted[extent.source][station] = None
        packets = []
        for source, own in wanted.items():
            held = self._holding(source, Need(list(own), start_ns, end_ns, self._flags), len(wanted))
            found = (packet for station in own for packet in held.get(station, ()))
            packets += [packet for packet in found if packet.start_ns < end_ns and packet.last_ns >= start_ns]
        return reconciled(trimmed(packets, start_ns, end_ns))

    def source_rank(self, station: StationCode, time_ns: int) -> int:
        """A number for the source that holds a time. Reads sorted by it finish one file before the next."""
        extent = next(self._timelines[station].after(time_ns), None)
        return -1 if extent is None else self._ranks[extent.source]

    def windows(self, seconds: float) -> Iterator[list[Packet]]:
        """All the data in time order, cut at each multiple of `seconds`. Empty windows are passed over."""
        step_ns, time_ns = round(seconds * NS), self.start_ns
        while starts := [
            e.start_ns for line in self._timelines.values() if (e := next(line.after(time_ns), None))
        ]:
            start_ns = max(time_ns, min(starts)) // step_ns * step_ns
            time_ns = start_ns + step_ns
            packets = self.read(start_ns, time_ns)
            for source in [source for source, held in self._held.items() if held.need.end_ns <= time_ns]:
                del self._held[source]
            if packets:
                yield packets

    def _holding(self, source: Source, need: Need, sharers: int) -> dict[StationCode, list[Packet]]:
        contents = self._contents[source]
        first_ns, last_ns = min(e.start_ns for _, e in contents), max(e.end_ns for _, e in contents)
        need = need._replace(start_ns=max(need.start_ns, first_ns), end_ns=min(need.end_ns, last_ns))
        if (held := self._held.pop(source, None)) is None or not held.covers(need):
            if isinstance(source, File) and self._reads_ahead:
                need = _widened(need, contents, MAX_HELD_SAMPLES // sharers)
            held = self._load(source, need)
        self._held[source] = held
        total = sum(each.samples for each in self._held.values())
        while total > MAX_HELD_SAMPLES and len(self._held) > sharers:
            total -= self._held.popitem(last=False)[1].samples
        return held.packets

    def _load(self, source: Source, need: Need) -> _Held:
        found: list[Packet] = []
        try:
            if source not in self._unreadable:
                found = source.read(need, self._summary.warn)
        except InputError as error:
            self._summary.skip(source.path if isinstance(source, File) else str(source), str(error), True)
            if isinstance(source, File):
                self._unreadable.add(source)
        kept = [
            _detached(packet) if isinstance(source, File) else packet
            for packet in found
            if self._selection.wants(packet.network, packet.station, packet.location, packet.channel)
        ]
        # Even an empty entry has a cost, or they would pile up.
        return _Held(need, by_station(kept), 10_000 + sum(len(packet.samples) for packet in kept))


def _widened(need: Need, contents: list[tuple[StationCode, _Extent]], most_samples: int) -> Need:
    """The whole file if it fits, or else the needed stations for as far ahead as fits."""
    first_ns, last_ns = min(e.start_ns for _, e in contents), max(e.end_ns for _, e in contents)
    if sum(extent.samples for _, extent in contents) <= most_samples:
        return Need(list({station for station, _ in contents}), first_ns, last_ns, need.flags)
    ahead = [e for station, e in contents if station in need.stations and e.end_ns > need.start_ns]
    end_ns = last_ns
    while end_ns > need.end_ns and _samples_between(ahead, need.start_ns, end_ns) > most_samples:
        end_ns = (need.start_ns + end_ns) // 2
    return need._replace(end_ns=max(end_ns, need.end_ns))


def _samples_between(extents: Iterable[_Extent], start_ns: int, end_ns: int) -> int:
    return sum(
        e.samples * max(min(e.end_ns, end_ns) - max(e.start_ns, start_ns), 0) // (e.end_ns - e.start_ns)
        for e in extents
    )


def _detached(packet: Packet) -> Packet:
    """A packet that does not keep alive a much longer array that it was cut from."""
    base = packet.samples.base
    is_sliver = getattr(base, "nbytes", 0) > 2 * packet.samples.nbytes
    return replace(packet, samples=packet.samples.copy()) if is_sliver else packet
