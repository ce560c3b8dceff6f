"""Checks and decodes the records of all sources, in the batches that a node works on."""

import asyncio
import time
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from larzeh.errors import InputError
from larzeh.picks import station_code
from larzeh.service.monitoring import Metrics
from larzeh.service.node.resume import Positions
from larzeh.service.node.sources import Batch
from larzeh.times import NS, iso
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.miniseed_records import MIN_RATE_HZ, RecordDecoder

_MAX_WAITING = 500
_YIELD_S = 0.001
_BATCH_S_PER_STATION, _BATCH_RANGE_S = 25e-6, (0.006, 0.025)
_CLOCK_PROBLEM_S = 60


class Item(NamedTuple):
    code: str
    packet: Packet
    last_ns: int
    record: bytes
    received_ns: int


@dataclass(slots=True)
class _Channel:
    code: str
    seen_ns: int = 0
    may_repeat: bool = False


def usual_batch_s(stations: int) -> float:
    """Each batch has a fixed cost, which a node with few stations has the time to pay more often."""
    return min(max(stations * _BATCH_S_PER_STATION, _BATCH_RANGE_S[0]), _BATCH_RANGE_S[1])


class Batcher:
    """Gathers for up to `batch_s`, since a picker takes many stations at once for little more than one."""

    def __init__(self, positions: Positions, metrics: Metrics, batch_s: float, max_future_s: float) -> None:
        self._positions, self._metrics = positions, metrics
        self._batch_s, self._max_future_ns = batch_s, round(max_future_s * NS)
        self._waiting: deque[Batch] = deque()
        self._count = 0
        self._decoder = RecordDecoder()
        self._filled, self._emptied = asyncio.Event(), asyncio.Event()
        self._taken_s = 0.0
        self._channels: dict[tuple[str, str, str, str], _Channel] = {}
        self._ahead_s: dict[str, float] = {}
        self._fast_stations: set[str] = set()
        self._slow_stations: dict[str, float] = {}
        """The stations that have sent a channel too slow to pick, with its rate."""

    @property
    def is_behind(self) -> bool:
        return self._count >= _MAX_WAITING

    async def accept(self, batch: Batch) -> None:
        """Waits while the node is behind, which leaves the backlog with the source."""
        self._waiting.append(batch)
        self._count += len(batch.records)
        self._filled.set()
        if self.is_behind:
            self._emptied.clear()
            await self._emptied.wait()

    async def take(self, most: int = 10**9) -> list[Item]:
        """The caller must deal with these before it next awaits: their positions have already moved."""
        await asyncio.sleep(_YIELD_S)  # Lets what the last batch gave reach the socket.
        await self._filled.wait()
        rest_s = self._taken_s + self._batch_s - time.monotonic()
        if rest_s > 0 and not self.is_behind:
            await asyncio.sleep(rest_s)
        self._taken_s = time.monotonic()
        batches = []
        while self._waiting and most > 0:
            batch = self._waiting.popleft()
            if len(batch.records) > most:
                self._waiting.appendleft(batch._replace(records=batch.records[most:], rewound=False))
                batch = batch._replace(records=batch.records[:most])
            batches.append(batch)
            most, self._count = most - len(batch.records), self._count - len(batch.records)
        if not self._waiting:
            self._filled.clear()
        if not self.is_behind:
            self._emptied.set()
        return self._items(batches)

    def problems(self) -> list[str]:
        since_s = time.monotonic() - _CLOCK_PROBLEM_S
        ahead = sorted(code for code, at_s in list(self._ahead_s.items()) if at_s > since_s)
        return [f"data from the future at {', '.join(ahead[:10])}; check the clocks"] if ahead else []

    def station_problems(self) -> dict[str, str]:
        return {
            code: f"it sends {rate_hz:g} Hz, and picking needs {MIN_RATE_HZ} Hz; select another channel"
            for code, rate_hz in self._slow_stations.items()
            if code not in self._fast_stations
        }

    def _items(self, batches: list[Batch]) -> list[Item]:
        items = []
        for batch in batches:
            if batch.rewound:
                for channel in self._channels.values():
                    channel.may_repeat |= channel.code in batch.codes
            # Two short loops run faster than one long one.
            packets = [self._decoded(record, batch) for _, record in batch.records]
            for packet, (sequence, record) in zip(packets, batch.records, strict=True):
                if packet and (item := self._checked(packet, sequence, record, batch)):
                    items.append(item)
        return items

    def _decoded(self, record: bytes, batch: Batch) -> Packet | None:
        try:
            return self._decoder.decode(record)
        except InputError as error:
            self._metrics.reject("malformed", batch.server, str(error))
            return None

    def _checked(self, packet: Packet, sequence: int, record: bytes, batch: Batch) -> Item | None:
        key = packet.network, packet.station, packet.location, packet.channel
        channel = self._channels.get(key)
        code = channel.code if channel else station_code(packet)
        if code not in batch.codes:
            self._metrics.reject("unknown_station", batch.server, code)
            return None
        if packet.rate_hz < MIN_RATE_HZ:
            self._slow_stations[code] = packet.rate_hz
            return None
        if channel is None:
            channel = self._channels[key] = _Channel(code)
            self._fast_stations.add(code)
        last_ns = packet.last_ns
        if last_ns > batch.received_ns + self._max_future_ns:
            # Fed to the picker, it would make the station's data look old once the clock is put right.
            self._ahead_s[code] = time.monotonic()
            self._metrics.reject("future", code, f"dated {iso(last_ns)}; check its clock and this machine's")
            return None
        self._positions.advance(code, packet.channel, batch.server, sequence, packet.start_ns, last_ns)
        if channel.may_repeat:
            if last_ns <= channel.seen_ns:
                return None
            channel.may_repeat = False
        channel.seen_ns = last_ns
        return Item(code, packet, last_ns, record, batch.received_ns)
