"""Keeps the event builder's memory as a cache of the catalogue.

A restart, a backfill of old picks and a repeat of old messages each read a span of time back.
"""

from larzeh.network.association.builder import EventBuilder
from larzeh.network.association.thresholds import SPAN_S
from larzeh.network.catalogue import Catalogue
from larzeh.network.centre.agreement import Agreement
from larzeh.network.messages import time_of
from larzeh.network.messages.station import Motion, Shaking, station_of
from larzeh.picks import Pick
from larzeh.times import NS
from larzeh.waveforms.stations import Stations

_PAGE_NS = round((SPAN_S + 60) * NS)
# Pages are read on both sides of a message, and events one page further in than their picks.
_EVENT_PAGES = (-1, 0, 1)
_PICK_PAGES = (-2, -1, 0, 1, 2)
_MAX_IDLE_TIDIES = 120
_MAX_PAGES = 64


class Memory:
    def __init__(
        self, builder: EventBuilder, agreement: Agreement, catalogue: Catalogue, stations: Stations
    ) -> None:
        self.cancelled: set[str] = set()
        self._builder, self._agreement = builder, agreement
        self._catalogue = catalogue
        self._stations = stations
        self._idle: dict[int, int] = {}
        self._pick_pages: set[int] = set()
        self._event_pages: set[int] = set()

    def recall(self, time_ns: int) -> None:
        """Make sure that all that is known around this time is in memory."""
        page = time_ns // _PAGE_NS
        if page not in self._idle:
            for near in sorted({page + step for step in _PICK_PAGES} - self._pick_pages):
                self._read_picks(near)
            for near in sorted({page + step for step in _EVENT_PAGES} - self._event_pages):
                self._read_events(near)
        self._idle[page] = 0

    def recall_event(self, event_id: str) -> None:
        if event_id not in self._builder and (event := self._catalogue.live.event(event_id)):
            self.recall(event.time_ns)

    def tidy(self, now_ns: int) -> None:
        """Forget the times that no message has spoken of for a while. Called once a second."""
        self._idle = {page: idle + 1 for page, idle in self._idle.items()}
        self.recall(now_ns)
        # While the disk is full, memory is the only copy.
        patience = _MAX_IDLE_TIDIES * (100 if self._catalogue.error else 1)
        wanted = sorted((idle, page) for page, idle in self._idle.items() if idle < patience)[:_MAX_PAGES]
        if len(wanted) < len(self._idle):
            self._idle = {page: idle for idle, page in wanted}
            self._forget()

    def _forget(self) -> None:
        self._event_pages &= {page + step for page in self._idle for step in _EVENT_PAGES}
        self._pick_pages &= {page + step for page in self._idle for step in _PICK_PAGES}
        self._builder.keep(
            lambda time_ns: time_ns // _PAGE_NS in self._event_pages,
            lambda time_ns: time_ns // _PAGE_NS in self._pick_pages,
        )

    def _read_picks(self, page: int) -> None:
        self._pick_pages.add(page)
        span = page * _PAGE_NS, (page + 1) * _PAGE_NS
        catalogue = self._catalogue
        stored: list[Pick | Motion | Shaking] = [*catalogue.live.picks(*span), *catalogue.motions(*span)]
        stored += catalogue.shaking(*span)
        for message in stored:
            if station := self._stations.at(station_of(message), time_of(message)):
                self._builder.add(message, station, restored=True)

    def _read_events(self, page: int) -> None:
        self._event_pages.add(page)
        for event in self._catalogue.live.events(page * _PAGE_NS, (page + 1) * _PAGE_NS, withdrawn=True):
            if event.id not in self._builder:
                cancelled = not self.cancelled.isdisjoint((event.id, event.alert_id))
                self._builder.restore(event, self._catalogue.live.arrivals(event.id), cancelled)
                for _, alert in self._catalogue.alerts(event_id=event.alert_id or event.id, limit=1):
                    self._agreement.restore(alert, event.id)
