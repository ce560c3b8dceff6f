"""Everything that the views show, kept up to date from the centre and its catalogue."""

import asyncio
import json
import logging
import math
import sqlite3
import time
import zlib
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

from fastapi import Depends

from larzeh.errors import LarzehError
from larzeh.network.catalogue import Catalogue
from larzeh.network.catalogue.store import Filter
from larzeh.network.messages.event import Event
from larzeh.seismology.records import STANDING
from larzeh.times import NS, iso
from larzeh.web import earthquakes
from larzeh.web.earthquakes import EventAndAlert
from larzeh.web.host.options import Options
from larzeh.web.host.rpc import CentreLink
from larzeh.web.live.feed import KEPT_ALERTS, Feed
from larzeh.web.live.record_sections import Sections
from larzeh.web.live.status import Status
from larzeh.web.schemas import describe_alert, describe_event, regions
from larzeh.web.served import Served, served_of

PERIOD_S = 1.0
SILENT_AFTER_S = 5.0
CURRENT_FOR_NS = 600 * NS
NEWEST_EVENTS = 50
LARGE, LARGEST_EVENTS, LARGEST_WITHIN_NS = 4.5, 3, 30 * 86_400 * NS
PAGE_KEPT_FACTOR, PAGE_KEPT_S = 20, 60
"""An earthquake's page is kept this many times as long as it took to work out, up to a limit."""

log = logging.getLogger(__name__)


class _Page:
    def __init__(self, job: Awaitable[bytes | None]) -> None:
        self.body = asyncio.ensure_future(job)
        self.until_s, self._started_s = math.inf, time.monotonic()
        self.body.add_done_callback(self._keep)

    def _keep(self, _: object) -> None:
        now_s = time.monotonic()
        self.until_s = now_s + min(PAGE_KEPT_FACTOR * (now_s - self._started_s), PAGE_KEPT_S)


class Board(Served):
    def __init__(self, options: Options, link: CentreLink) -> None:
        super().__init__(options)
        self.link = link
        self.catalogue = Catalogue(options.catalogue, readonly=True)
        self.feed = Feed(partial(describe_alert, travel=options.travel))
        self.sections = Sections(link, options.travel)
        self.status = Status(now_ns=time.time_ns())
        self.live = 0
        self.newest_events: list[Event] = []
        self.largest_events: list[Event] = []
        self._heard_s: float | None = None
        self._sequence = 0
        self._revision = ""
        self._pages: dict[str, _Page] = {}

    def problems(self) -> list[str]:
        if self._heard_s is None or time.monotonic() - self._heard_s > SILENT_AFTER_S:
            return ["the centre does not answer"]
        if self.live < self.status.min_stations and not self.status.problems:
            return [f"{self.live} stations are live, and an alert needs {self.status.min_stations}"]
        return list(self.status.problems)

    @property
    def now_ns(self) -> int:
        elapsed_s = 0.0 if self._heard_s is None else time.monotonic() - self._heard_s
        return self.status.now_ns + round(elapsed_s * self.status.speed * NS)

    def public_status(self) -> dict[str, Any]:
        now_ns = self.now_ns
        return {
            "now": iso(now_ns),
            "speed": self.status.speed,
            "ok": not self.problems(),
            "exercise": self.status.exercise,
            "ended": self.status.ended_ns is not None,
            "stations": len(self.status.stations),
            "live": self.live,
            "alerts": [a.id for a in self.feed.latest().values() if now_ns - a.issued_ns < CURRENT_FOR_NS],
            "revision": self._revision,
        }

    def describe(self, found: Sequence[EventAndAlert]) -> list[dict[str, Any]]:
        return [describe_event(earthquake, self.status.exercise) for earthquake in found]

    async def shaking(self, any_id: str) -> bytes | None:
        """An earthquake's page as JSON. Requests share an answer, so that a crowd costs little."""
        now_s = time.monotonic()
        self._pages = {key: page for key, page in self._pages.items() if now_s < page.until_s}
        if any_id not in self._pages:
            self._pages[any_id] = _Page(self.work(self._shaking, any_id))
        return await asyncio.shield(self._pages[any_id].body)

    def _shaking(self, any_id: str) -> bytes | None:
        catalogue, travel = self.catalogue, self.options.travel
        if (found := earthquakes.find(catalogue, any_id)) is None:
            return None
        found = earthquakes.as_it_stands(catalogue, found)
        versions = catalogue.alerts(event_id=found.alert.id) if found.alert else []
        body = {
            "event": self.describe([found])[0],
            "alert": found.alert and describe_alert(found.alert, travel),
            "first_issued": iso(min(alert.issued_ns for _, alert in versions)) if versions else None,
            "stations": earthquakes.measured_shaking(catalogue, found, self.options.stations, travel),
        }
        return json.dumps(body).encode()

    async def start(self) -> None:
        regions()
        await self.read_catalogue()
        self.link.listen(self.feed.add)
        await self.ask_centre()

    async def follow(self) -> None:
        # Apart, so that viewers still hear that something is wrong while the centre or the disk hangs.
        jobs = self.ask_centre, self.read_catalogue, self._announce, self._keep_sections
        await asyncio.gather(*(_every_period(job) for job in jobs))

    async def ask_centre(self) -> None:
        with suppress(LarzehError):
            self.status = Status(**await self.link.call("status", timeout_s=SILENT_AFTER_S))
            self._heard_s = time.monotonic()
            self.live = len(self.status.live_codes())

    async def read_catalogue(self) -> None:
        def read() -> tuple[Any, list[Event], list[Event]]:
            alerts = self.catalogue.alerts(after=self._sequence, limit=KEPT_ALERTS)
            recent = Filter(self.now_ns - LARGEST_WITHIN_NS, min_magnitude=LARGE, statuses=STANDING)
            largest = earthquakes.ordered(self.catalogue, recent, "magnitude", True, 0, LARGEST_EVENTS)
            return alerts, self.catalogue.events(limit=NEWEST_EVENTS), largest

        try:
            alerts, self.newest_events, self.largest_events = await self.work(read, public=False)
        except (sqlite3.Error, LarzehError) as error:
            log.warning("the web views cannot read %s: %s", self.options.catalogue, error)
            return
        for self._sequence, alert in alerts:
            self.feed.add(alert)
        listed = [*self.newest_events, *self.largest_events]
        state = [self._sequence, *((event.id, event.revision) for event in listed)]
        self._revision = f"{zlib.crc32(repr(state).encode()):08x}"

    async def _announce(self) -> None:
        self.feed.set_status(self.public_status())

    async def _keep_sections(self) -> None:
        for event in self.newest_events:
            if self.sections.is_due(event, self.now_ns):
                arrivals = await self.work(self.catalogue.arrivals, event.id, public=False)
                await self.sections.of(event, arrivals, self.now_ns)


async def _every_period(job: Callable[[], Any]) -> None:
    while True:
        await job()
        await asyncio.sleep(PERIOD_S)


TheBoard = Annotated[Board, Depends(served_of)]
