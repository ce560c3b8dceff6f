"""Where a node's miniSEED records come from: SeedLink servers, or a gateway's stream on the bus."""

import asyncio
import itertools
import logging
import math
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import aclosing, suppress
from typing import NamedTuple

from nats.aio.client import Client
from nats.aio.msg import Msg
from seedlink_client import SeedLinkError

from larzeh.errors import InputError
from larzeh.service.bus import subjects
from larzeh.service.bus.connection import BUS_ERRORS, BusConnection
from larzeh.service.bus.streams import follow
from larzeh.service.config import SourceConfig
from larzeh.service.node.resume import Position, Positions
from larzeh.service.process import Throttle, describe, race
from larzeh.service.seedlink.client import Frames, SeedLinkClient, Start
from larzeh.service.seedlink.server import ORGANIZATION
from larzeh.times import NS
from larzeh.waveforms.formats.miniseed_records import MIN_RATE_HZ, RECORD_BYTES, decode_record, full_record_s

log = logging.getLogger(__name__)

_RETRY_S = 0.5
_DEAD_STATION_NS = 600 * NS
_TRANSPORT_S = 5.0
_RECORDS_MISSED = 1.5
"""A feed counts as silent after this many of its fullest records, and `_TRANSPORT_S` on top."""
_LEAST_PATIENCE_S = 15.0
_IN_ORDER_S = 30.0
"""After a break up to this long, the feed is taken up in order. After a longer one, live data comes first."""


class Batch(NamedTuple):
    """Records that arrived together, each with its sequence number."""

    server: str
    codes: frozenset[str]
    """The stations that the source may speak for."""
    records: Frames
    received_ns: int
    rewound: bool = False
    """The source has just asked for earlier data, so the next records may have been seen."""


Accept = Callable[[Batch], Awaitable[None]]


class RecordSource:
    def __init__(
        self, servers: list[str], codes: Collection[str], positions: Positions, accept: Accept
    ) -> None:
        self.servers, self.codes = servers, frozenset(codes)
        self._positions, self._accept = positions, accept
        self._throttle = Throttle()
        self.server = servers[0]
        self.problem: str | None = "not connected yet"
        self.has_failed = False
        self._has_sent = False
        self._heard_s: float | None = None
        self.refused: dict[str, str] = {}
        """What the server would not do, by station."""
        self.label = "source"
        self.on_long_break: Callable[[], object] | None = None
        """Called before the requests that follow a long break, so that the backlog can be fetched apart."""
        self.catching_up = 0
        """How many stations' backlogs are being fetched apart."""

    @property
    def patience_s(self) -> float:
        """How long a sound feed may be silent."""
        return _LEAST_PATIENCE_S

    @property
    def fault(self) -> str | None:
        """Its `problem`, or that a connection which seems sound has brought nothing."""
        silence = "connected, but it has sent no record; check its stations and channels"
        return self.problem or (None if self._has_sent else silence)

    @property
    def silent_s(self) -> float:
        """The time since the last record, or 0 before the first."""
        return 0.0 if self._heard_s is None else time.monotonic() - self._heard_s

    async def run(self) -> None:
        raise NotImplementedError

    def _known_positions(self) -> dict[str, Position]:
        positions = {code: self._positions.current(code) for code in self.codes}
        return {code: at for code, at in positions.items() if at and at.server in self.servers}

    def _connected(self, **fields: object) -> None:
        self.problem = None
        resumed = len(self._known_positions()) or self.catching_up
        log.info(f"{self.label} connected", extra={"server": self.server, **fields, "resumed": resumed})

    def _failed(self, cause: str) -> None:
        if self._throttle((self.server, cause)) or self.problem is None:
            log.warning(f"{self.label} failed", extra={"server": self.server, "cause": cause})
        self.problem, self.has_failed = cause, True

    async def _pass_on(self, records: Frames, received_ns: int, rewound: bool) -> None:
        self._has_sent |= bool(records)
        await self._accept(Batch(self.server, self.codes, records, received_ns, rewound))


def _dead_before_ns(positions: Iterable[Position]) -> int:
    """A station that fell silent before this must not drag the others back to its time."""
    times_ns = sorted(position.time_ns for position in positions)
    return times_ns[len(times_ns) // 2] - _DEAD_STATION_NS if times_ns else 0


class SeedLinkSource(RecordSource):
    """Takes each address in turn. Sequence numbers are a server's own, so another is asked by time."""

    def __init__(
        self, config: SourceConfig, codes: Collection[str], positions: Positions, accept: Accept, drill: bool
    ) -> None:
        super().__init__([str(config.seedlink), *config.backup], codes, positions, accept)
        self._config, self._drill = config, drill
        # Until a record has told the rate, it may be the lowest. Only a backup makes it worth trying sooner.
        self._record_s = 0.0 if config.backup else full_record_s(RECORD_BYTES, MIN_RATE_HZ)
        """How long the quickest channel can take to fill a record."""

    @property
    def patience_s(self) -> float:
        derived_s = max(_TRANSPORT_S + _RECORDS_MISSED * self._record_s, _LEAST_PATIENCE_S)
        return self._config.idle_timeout_s or derived_s

    async def run(self) -> None:
        for address in itertools.cycle(self.servers):
            self.server, client = address, SeedLinkClient(self._config, address)
            try:
                await client.connect()
                await self._request(client)
                await self._stream(client)
            except TimeoutError:
                self._failed("no answer in time")
            except (SeedLinkError, OSError, ValueError) as error:
                self._failed(describe(error))
            finally:
                client.close()
            await asyncio.sleep(_RETRY_S)

    async def _request(self, client: SeedLinkClient) -> None:
        if client.organization == ORGANIZATION and not self._drill:
            raise SeedLinkError("this server plays a recording; set drill: true on the nodes and centres")
        if self.on_long_break and self.silent_s > _IN_ORDER_S + self._record_s:
            self.on_long_break()
            self._heard_s = None
        self.refused = await client.request(self._starts(client))
        self._connected(protocol=str(client.version))

    def _starts(self, client: SeedLinkClient) -> dict[str, Start]:
        known = self._known_positions()
        oldest_ns = _dead_before_ns(known.values())
        known = {code: at for code, at in known.items() if at.time_ns >= oldest_ns}
        # ringserver has one ring for all stations, and goes to the newest record that any of them names. That
        # is right only if each names the last record that came over one connection.
        by_time = any(at.server != self.server or at.record_ns is None for at in known.values())
        starts = dict.fromkeys(sorted(self.codes), Start())
        for code, at in known.items():
            after = at.sequence if at.server == self.server else None
            if by_time or at.record_ns is None:
                starts[code] = Start(after, at.time_ns, by_time=True)
            elif client.version == 3 or "ringserver" in client.software.lower():
                # It takes the number only with that record's start, and else goes by the time.
                starts[code] = Start(after, at.record_ns)
            else:  # By the standard, v4 leaves out whatever ends before the time, also on a slower channel.
                starts[code] = Start(after, min(at.record_ns, at.time_ns))
        return starts

    async def _stream(self, client: SeedLinkClient) -> None:
        quickest_s, rewound = math.inf, True
        while True:
            try:
                async with asyncio.timeout(self.patience_s):
                    records = await client.read()
            except TimeoutError:
                cause, self._has_sent = f"no data for {self.patience_s:.0f} s", False
                if rewound:  # The quickest channel may have stopped, so the next wait allows for slower ones.
                    slowest_s = max(self._record_s, full_record_s(RECORD_BYTES, MIN_RATE_HZ))
                    self._record_s = min(2 * self._record_s + _LEAST_PATIENCE_S, slowest_s)
                raise SeedLinkError(cause) from None
            received_ns, now_s = time.time_ns(), time.monotonic()
            if rewound or int(now_s) != int(self._heard_s or 0):
                quickest_s = min(quickest_s, self._fill_s(records[-1][1]))
                self._record_s = self._record_s if quickest_s == math.inf else quickest_s
            self._heard_s = now_s
            await self._pass_on(records, received_ns, rewound)
            rewound = False

    def _fill_s(self, record: bytes) -> float:
        with suppress(InputError):
            if (packet := decode_record(record)) and packet.rate_hz >= MIN_RATE_HZ:
                return full_record_s(len(record), packet.rate_hz)
        return math.inf


class GatewaySource(RecordSource):
    """The records that one gateway has put in the waveform stream."""

    def __init__(
        self,
        gateway: str,
        codes: Collection[str],
        positions: Positions,
        accept: Accept,
        drill: bool,
        bus: BusConnection,
    ) -> None:
        super().__init__([f"gateway {gateway}"], codes, positions, accept)
        self._subject, self._drill, self._bus = subjects.waveform(gateway), drill, bus
        self._last_path: str | None = None
        known = self._known_positions().values()
        oldest_ns = _dead_before_ns(known)
        # Positions are the times at which records were stored: they outlive a stream that is made anew.
        stored_ns = [at.sequence - NS for at in known if at.time_ns >= oldest_ns]
        self._since_ns = min(stored_ns, default=time.time_ns())

    async def run(self) -> None:
        while True:
            if client := self._bus.client:
                try:
                    await race(self._session(client), self._bus.until_lost(client))
                except BUS_ERRORS as error:
                    self._failed(describe(error))
                if self._bus.client is client:
                    await asyncio.sleep(_RETRY_S)
            else:
                self.problem = "the bus is not connected"
                await asyncio.sleep(0.05)

    async def _session(self, client: Client) -> None:
        if self.on_long_break is None:  # A backlog's reader must not be given live copies.
            await self._keep_reading(client)
        copies = await client.subscribe(subjects.unstored(self._subject), cb=self._on_copy)
        try:
            await self._keep_reading(client)
        finally:
            with suppress(*BUS_ERRORS):
                await copies.unsubscribe()

    async def _keep_reading(self, client: Client) -> None:
        while True:
            try:
                await self._read(client)
            except BUS_ERRORS as error:
                self._failed(describe(error))
            await asyncio.sleep(_RETRY_S)

    async def _read(self, client: Client) -> None:
        batches = follow(client, subjects.WAVEFORM_STREAM, subject=self._subject, since_ns=self._since_ns)
        self._last_path = None
        async with aclosing(batches):
            async for stored, _ in batches:
                if self.problem:
                    self._connected()
                if stored:
                    await self._take("stream", [(item.time_ns, item.message) for item in stored])
                    self._since_ns = stored[-1].time_ns - NS

    async def _on_copy(self, message: Msg) -> None:
        await self._take("copy", [(time.time_ns(), message)])

    async def _take(self, path: str, messages: Sequence[tuple[int, Msg]]) -> None:
        records = [
            (time_ns, message.data)
            for time_ns, message in messages
            if self._drill or subjects.DRILL_HEADER not in (message.headers or {})
        ]
        rewound, self._last_path = path != self._last_path, path
        await self._pass_on(records, time.time_ns(), rewound)
