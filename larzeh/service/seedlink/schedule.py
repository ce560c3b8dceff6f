"""Recorded data as numbered miniSEED records, each due when its last sample would have been recorded."""

import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from larzeh.errors import InputError
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.miniseed_records import decode_record, pack, shifted


class ScheduledRecord(NamedTuple):
    last_ns: int
    start_ns: int
    station: str
    """NET_STA"""
    stream: str
    """LOC_B_S_SS"""
    record: bytes
    sequence: int = 0


class Playlist:
    """Records in the order in which they fall due. With `loop`, indices go on past the end.

    With no `packet_s`, each record is full, as a digitiser sends it.
    """

    def __init__(
        self,
        packets: Iterable[Packet],
        packet_s: float | None = 1.0,
        *,
        speed: float = 1.0,
        now: bool = False,
        loop: bool = False,
    ) -> None:
        entries = sorted(_entries(packets, packet_s))
        if not entries:
            raise InputError("there are no samples to serve")
        self._indices: dict[str, list[int]] = {}
        self.streams: dict[str, set[str]] = {}
        for index, entry in enumerate(entries):
            indices = self._indices.setdefault(entry.station, [])
            entries[index] = entry._replace(sequence=len(indices))
            indices.append(index)
            self.streams.setdefault(entry.station, set()).add(entry.stream)
        self._entries = entries
        self._due_ns = [entry.last_ns for entry in entries]
        self._first_ns = min(entry.start_ns for entry in entries)
        self.duration_s = _lap_ns(entries) // NS + 1
        self.longest_ns = max(entry.last_ns - entry.start_ns for entry in entries)
        self._speed, self._now, self._loop = speed, now, loop
        self._shift_s = 0
        self._started_ns: int | None = None

    def start(self) -> None:
        self._started_ns = time.time_ns()
        if self._now:
            self._shift_s = (self._started_ns - self._first_ns) // NS + 1
            self._started_ns = self._first_ns + self._shift_s * NS

    @property
    def started(self) -> bool:
        return self._started_ns is not None

    def released(self) -> int:
        """How many records are due by now."""
        if self._started_ns is None:
            return 0
        played_ns = min((time.time_ns() - self._started_ns + 1) * self._speed, 2**62)
        laps, within_ns = self._laps(int(played_ns))
        return laps * len(self._entries) + bisect_right(self._due_ns, within_ns)

    def wait_s(self, index: int) -> float | None:
        """Seconds until a record is due, or None if it never will be."""
        laps, index = divmod(index, len(self._entries))
        if self._started_ns is None or (laps and not self._loop):
            return None
        played_ns = self._due_ns[index] - self._first_ns + laps * self.duration_s * NS
        return (self._started_ns - time.time_ns() + played_ns / self._speed) / NS

    def index_at(self, time_ns: int) -> int:
        """The first record that ends at or after a time, as the records are dated."""
        laps, within_ns = self._laps(time_ns - self._shift_s * NS - self._first_ns)
        return laps * len(self._entries) + bisect_left(self._due_ns, within_ns)

    def index_of(self, station: str, sequence: int) -> int:
        indices = self._indices[station]
        laps, within = divmod(sequence, len(indices))
        return laps * len(self._entries) + indices[within]

    def next_sequence(self, station: str) -> int:
        laps, within = divmod(self.released(), len(self._entries))
        return laps * len(self._indices[station]) + bisect_left(self._indices[station], within)

    def __getitem__(self, index: int) -> ScheduledRecord:
        laps, index = divmod(index, len(self._entries))
        entry = self._entries[index]
        shift_s = self._shift_s + laps * self.duration_s
        if not shift_s:
            return entry
        return ScheduledRecord(
            entry.last_ns + shift_s * NS,
            entry.start_ns + shift_s * NS,
            entry.station,
            entry.stream,
            shifted(entry.record, shift_s),
            entry.sequence + laps * len(self._indices[entry.station]),
        )

    def _laps(self, played_ns: int) -> tuple[int, int]:
        since_first_due_ns = max(self._first_ns + played_ns - self._due_ns[0], 0)
        laps = since_first_due_ns // (self.duration_s * NS) if self._loop else 0
        return laps, self._first_ns + played_ns - laps * self.duration_s * NS


def _lap_ns(entries: list[ScheduledRecord]) -> int:
    """The shortest loop in which no channel overlaps itself and the records stay in order."""
    starts_ns = {(entry.station, entry.stream): entry.start_ns for entry in reversed(entries)}
    longest_ns = max(entry.last_ns - starts_ns[entry.station, entry.stream] for entry in entries)
    return max(longest_ns, entries[-1].last_ns - entries[0].last_ns)


def _entries(packets: Iterable[Packet], packet_s: float | None) -> Iterator[ScheduledRecord]:
    for packet in packets:
        if not packet.rate_hz > 0:
            continue
        station = f"{packet.network}_{packet.station}"
        stream = "_".join([packet.location, *packet.channel.ljust(3)])
        size = max(1, len(packet.samples) if packet_s is None else round(packet_s * packet.rate_hz))
        for first in range(0, len(packet.samples), size):
            piece = packet.part(first, first + size)
            records = pack(piece)
            for record in records:
                held = piece if len(records) == 1 else decode_record(record)
                if held is not None:
                    yield ScheduledRecord(held.last_ns, held.start_ns, station, stream, record)
