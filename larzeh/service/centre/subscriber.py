"""Receives the stations' messages for a centre: live as they are published, and again from the streams."""

import asyncio
import json
import logging
import time
from collections import deque
from collections.abc import Collection
from contextlib import aclosing, suppress
from pathlib import Path
from typing import NamedTuple

from nats.aio.client import Client
from nats.aio.msg import Msg

from larzeh.files import atomic_path
from larzeh.network.messages import MAX_STATION_BYTES, Message, UnknownTypeError, decode, time_of, type_of
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Action, Event
from larzeh.network.messages.fields import MessageError
from larzeh.network.messages.station import Heartbeat, station_of
from larzeh.service.bus import subjects
from larzeh.service.bus.connection import BUS_ERRORS
from larzeh.service.bus.streams import RETRY_S, follow
from larzeh.service.config import CATALOGUE, CentreConfig
from larzeh.service.monitoring import Metrics
from larzeh.service.process import describe, race, wait_for_event
from larzeh.times import NS, iso

log = logging.getLogger(__name__)

VERSION = 1
_REWIND_NS = 600 * NS
"""A power cut can take the catalogue's last commits, so a start reads this much again."""
_CATCH_UP_S = 2.0
_BACKFILL_BATCH = 100
_REMEMBERED = 20_000
_MAX_LIVE = 100_000
_STREAMS = {subjects.PICK_STREAM: "picks", subjects.SHAKING_STREAM: "shaking"}


class Received(NamedTuple):
    message: Message
    received_ns: int | None
    """When its node received the packet that led to it."""


class Subscriber:
    """The live copy does not wait for the server's disk. The stored one makes up for whatever was missed."""

    def __init__(self, config: CentreConfig, codes: Collection[str], whole: bool, metrics: Metrics) -> None:
        self._config, self._metrics = config, metrics
        self._codes, self._whole = frozenset(codes), whole
        self._path = config.state_folder / "position.json"
        self._live: deque[Received] = deque(maxlen=_MAX_LIVE)
        self._backfill: deque[Received] = deque()
        self._beats: dict[str, Heartbeat] = {}
        self._seen: dict[int, None] = {}
        self._urgent, self._drained = asyncio.Event(), asyncio.Event()
        self._hold_until_s = 0.0
        self._saved_ns = max(_read_position(self._path) - _REWIND_NS, 0)
        self._read_ns = dict.fromkeys(_STREAMS, self._saved_ns)
        """How far each stream has been read, by the server's clock. The picks' position is the one saved."""
        self._errors: dict[str, str] = {}
        self._messages = metrics.counter("messages", "Messages taken from stations", "path")

    def problems(self) -> list[str]:
        errors = list(self._errors.items())[:1]
        return [f"stored {_STREAMS[stream]} cannot be read ({error})" for stream, error in errors]

    def wake(self) -> None:
        self._urgent.set()

    async def take(self, within_s: float) -> list[Received]:
        """All that is live, or else some backfill. Heartbeats alone wake nobody."""
        await wait_for_event(self._urgent, within_s)
        # After a break, a heartbeat must not vouch for a station's silence before its picks have been read.
        if time.monotonic() < self._hold_until_s:
            return self._some_backfill(len(self._backfill)) + self._all_live()
        beats, self._beats = self._beats, {}
        heard = self._all_live() or self._some_backfill(_BACKFILL_BATCH)
        if self._backfill:
            self._urgent.set()
        return heard + [Received(beat, None) for beat in beats.values()]

    def _all_live(self) -> list[Received]:
        heard = list(self._live)
        self._live.clear()
        return heard

    def _some_backfill(self, most: int) -> list[Received]:
        heard = [self._backfill.popleft() for _ in range(min(most, len(self._backfill)))]
        if not self._backfill:
            self._drained.set()
        return heard

    async def save_position(self) -> None:
        """Call it only while the catalogue holds all that has been taken."""
        if (read_ns := self._read_ns[subjects.PICK_STREAM]) != self._saved_ns:
            with suppress(OSError):
                await asyncio.to_thread(_write_position, self._path, read_ns)
                self._saved_ns = read_ns

    async def session(self, client: Client) -> None:
        self._hold_until_s = time.monotonic() + _CATCH_UP_S
        for code in ["*.*"] if self._whole else self._codes:
            await client.subscribe(subjects.station(code), cb=self._on_live)
        await client.subscribe(subjects.ACTIONS, cb=self._on_live)
        try:
            await race(*(self._keep_reading(client, stream) for stream in _STREAMS))
        finally:
            self._errors.clear()

    async def _keep_reading(self, client: Client, stream: str) -> None:
        while True:
            try:
                await self._read_stream(client, stream)
            except BUS_ERRORS as error:
                self._errors[stream] = describe(error)
            await asyncio.sleep(RETRY_S)

    async def _on_live(self, message: Msg) -> None:
        heard = self._checked(message)
        if heard is None:
            return
        if isinstance(heard.message, Heartbeat):
            self._beats[message.subject] = heard.message
            return
        self._messages.labels("live").inc()
        if not self._live and (sent_ns := _header_ns(message, subjects.SENT_HEADER)):
            self._metrics.delay("bus", (time.time_ns() - sent_ns) / NS)
        self._live.append(heard)
        self._urgent.set()

    async def _read_stream(self, client: Client, stream: str) -> None:
        async with aclosing(follow(client, stream, since_ns=self._read_ns[stream])) as batches:
            async for stored, caught_up in batches:
                self._errors.pop(stream, None)
                missed = [heard for item in stored if (heard := self._checked(item.message))]
                if missed:
                    self._messages.labels("stored").inc(len(missed))
                    self._backfill.extend(missed)
                    self._drained.clear()
                    self._urgent.set()
                    await self._drained.wait()
                if stored:
                    self._read_ns[stream] = stored[-1].time_ns - NS
                if caught_up and stream == subjects.PICK_STREAM:
                    self._hold_until_s = 0.0

    def _checked(self, raw: Msg) -> Received | None:
        subject, reject = raw.subject, self._metrics.reject
        code = ".".join(subject.split(".")[2:4])
        if not self._whole and code and code not in self._codes:
            return None
        if not subject.endswith(".heartbeat") and self._is_repeat(hash((subject, raw.data))):
            return None
        if len(raw.data) > MAX_STATION_BYTES:
            return reject("oversized", subject, f"{len(raw.data)} bytes")
        if not self._config.drill and subjects.DRILL_HEADER in (raw.headers or {}):
            return reject("drill", subject, "from a drill, and this centre is not")
        try:
            message = decode(raw.data)
        except UnknownTypeError as error:
            return reject("unknown_type", subject, str(error))
        except MessageError as error:
            return reject("malformed", subject, str(error))
        # The server lets a node publish only on its own stations' subjects, so the body must agree.
        if subject != _subject_of(message):
            return reject("wrong_subject", subject)
        if code and code not in self._codes:
            return reject("unknown_station", subject)
        if (time_ns := time_of(message)) > time.time_ns() + self._config.max_future_s * NS:
            return reject("future", subject, f"dated {iso(time_ns)}; check its clock and this machine's")
        return Received(message, _header_ns(raw, subjects.RECEIVED_HEADER))

    def _is_repeat(self, key: int) -> bool:
        """This only saves work: the centre itself takes no message twice."""
        if key in self._seen:
            return True
        if len(self._seen) >= _REMEMBERED:
            self._seen = dict.fromkeys(list(self._seen)[_REMEMBERED // 2 :])
        self._seen[key] = None
        return False


def _subject_of(message: Message) -> str | None:
    if isinstance(message, Action):
        return subjects.ACTIONS
    if isinstance(message, Event | Alert):
        return None
    return subjects.station(station_of(message), type_of(message))


def _header_ns(message: Msg, name: str) -> int | None:
    text = (message.headers or {}).get(name, "")
    return int(text) if text.isascii() and text.isdigit() and len(text) <= 19 else None


def _read_position(path: Path) -> int:
    """0, which reads the whole stream, if the file is missing, damaged or newer, or the catalogue is gone."""
    with suppress(OSError, ValueError, KeyError, TypeError, OverflowError):
        saved = json.loads(path.read_bytes())
        if saved["version"] == VERSION and path.with_name(CATALOGUE).exists():
            return min(int(saved["read_ns"]), time.time_ns())
    return 0


def _write_position(path: Path, read_ns: int) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps({"version": VERSION, "read_ns": read_ns}))
