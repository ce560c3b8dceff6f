"""Publishes alert versions to JetStream, so that only one centre issues each, and has them delivered."""

import asyncio
import json
import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import aclosing, suppress

from nats.aio.client import Client
from nats.aio.msg import Msg

from larzeh.network.alerts.dispatcher import Dispatcher
from larzeh.network.alerts.notices import Notice
from larzeh.network.centre import Centre
from larzeh.network.centre.agreement import Entry
from larzeh.network.messages.alert import Alert, Delivery
from larzeh.service.bus import subjects
from larzeh.service.bus.connection import BUS_ERRORS
from larzeh.service.bus.status import CentreStatus
from larzeh.service.bus.streams import RETRY_S, follow
from larzeh.service.centre.delivery_failover import BUS, DeliveryFailover, destination_keys
from larzeh.service.centre.other_centres import OtherCentres
from larzeh.service.monitoring import Metrics
from larzeh.service.process import Throttle, describe, race, wait_for_event
from larzeh.times import NS

log = logging.getLogger(__name__)

STATUS_S = 0.5
_PATIENCE_S = 0.6
"""How long the stream may take to store a version, before it goes out unstored."""
_TURN_S = 0.5
"""Without the stream, each centre waits this much longer than the one before it."""
_LISTENING_S = 0.15
"""Of a longer round only this much counts, since a busy centre has not read what the others said."""
_LOOK_BACK_NS = 3600 * NS
_WRONG_SEQUENCE = (10071, 10164)
_LAST_DELIVERIES_S = 5.0


class AlertPublisher:
    """The alert stream takes a version only from a centre that has read all before it, so of two centres
    with the same news one is refused. When the stream cannot store, centres take turns by rank instead.
    """

    def __init__(self, centre: Centre, centres: OtherCentres, metrics: Metrics) -> None:
        self._centre, self._centres, self._metrics = centre, centres, metrics
        self._agreement = centre.agreement
        self.on_alert: Callable[[Alert], object] = lambda _: None
        keys = destination_keys(centre.settings.receivers)
        self._for_alerts = [BUS, *(each.name for each in centre.settings.receivers if "alerts" in each.send)]
        self._failover = DeliveryFailover(keys, centres, centre.catalogue, self._send, self._note_sent)
        self._loop = asyncio.get_running_loop()
        self._dispatcher = Dispatcher(
            centre.settings.receivers, self._on_delivery, centre.catalogue.add_delivery
        )
        self._client: Client | None = None
        self._sequence: int | None = None
        """The stream's last, while this centre has read up to it."""
        self._read, self._news = asyncio.Event(), asyncio.Event()
        self._since_ns = time.time_ns() - _LOOK_BACK_NS
        self._waiting_s: dict[tuple[str, int], tuple[float, float]] = {}
        """For each version that waits for its turn, when it last asked and how long it has listened."""
        self._unstored: deque[Entry] = deque(maxlen=1000)
        self._for_bus: deque[Entry] = deque()
        self._error: str | None = None
        self._has_met = False
        """Until it has heard who else is there, a centre says nothing that the stream has not taken."""
        self._throttle = Throttle()
        self._alerts = metrics.counter("alerts", "Versions of alerts, by who issued them", "by")
        self._deliveries = metrics.counter("deliveries", "Deliveries that this centre ended", "state")

    def problems(self) -> list[str]:
        own = [f"the bus stores no alerts ({self._error})"] if self._error and self._client else []
        return own + self._dispatcher.problems()

    def notify(self, notice: Notice) -> None:
        """Deliver a notice. Of the centres that hear an on-site warning, one sends it to each address."""
        settings = self._centre.settings
        if notice.type != "onsite":
            self._dispatcher.notify(notice)
        elif names := [each.name for each in settings.receivers if each.takes(notice)]:
            self._failover.owe(notice, names, settings.policy.max_age_s, issued_here=False)

    async def close(self) -> None:
        await asyncio.to_thread(self._dispatcher.close, _LAST_DELIVERIES_S)
        await self._publish_status()

    async def issue_due(self) -> None:
        """Issue what is due. It is called after each round of picks, and several times a second."""
        while due := self._agreement.due(self._centre.now_ns, self._centres.is_alive):
            if not any([await self._issue(entry) for entry in due if self._is_next(entry)]):
                break
        else:
            self._waiting_s.clear()
        await self._deliver()

    def _is_next(self, entry: Entry) -> bool:
        """False if the agreement has moved on while an earlier entry was being issued."""
        return entry in self._agreement.due(self._centre.now_ns, self._centres.is_alive)

    async def _issue(self, entry: Entry) -> bool:
        """Whether the agreement has changed, by this entry or by another centre's."""
        stored = None if self._error else await self._store(entry)
        if stored is None:
            if not self._is_next(entry) or not self._is_my_turn(entry):
                return False
            self._unstored.append(entry)
        if stored is not False:
            self._learn(entry, issued_here=True)
            await self._deliver()
        return True

    async def _store(self, entry: Entry) -> bool | None:
        """True if the stream took it, False if it had news first, and None if it cannot store."""
        client, sequence = self._client, self._sequence
        if client is None or sequence is None:
            return None
        headers = {"Nats-Expected-Last-Sequence": str(sequence)}
        try:
            async with asyncio.timeout(_PATIENCE_S):
                reply = await client.request(
                    subjects.LEDGER, entry.encode(), 2 * _PATIENCE_S, headers=headers
                )
                answer = json.loads(reply.data)
                if "error" not in answer:
                    if self._sequence == sequence:
                        self._sequence = answer["seq"]
                    return True
                if answer["error"].get("err_code") in _WRONG_SEQUENCE:
                    while self._sequence == sequence:
                        await wait_for_event(self._read, _PATIENCE_S)
                    return False
                self._failed(answer["error"].get("description", "refused"))
        except BUS_ERRORS as error:
            self._failed(describe(error))
        return None

    def _is_my_turn(self, entry: Entry) -> bool:
        living, name = list(self._centres.living()), self._centres.name
        last = self._agreement.latest(entry.event)
        rank = 0 if entry.final or (last and last.by == name) else living.index(name) + (last is not None)
        if not (self._centres.known if self._client else self._has_met):
            return False
        if self._client is None:
            # Nobody can be asked, and an update is not worth the risk of a double.
            return len(living) == 1 or (rank == 0 and entry.alert.kind != "update")
        version, now_s = (entry.event, entry.alert.version), time.monotonic()
        asked_s, listened_s = self._waiting_s.get(version, (now_s, 0.0))
        listened_s += min(now_s - asked_s, _LISTENING_S)
        self._waiting_s[version] = now_s, listened_s
        return len(living) == 1 or listened_s >= rank * _TURN_S

    def _failed(self, cause: str) -> None:
        self._error = cause
        if self._throttle(cause):
            log.warning("the bus stores no alerts; they go out all the same", extra={"cause": cause})

    def _learn(self, entry: Entry, issued_here: bool = False, age_s: float = 0.0) -> None:
        alert, centre = entry.alert, self._centre
        if alert.exercise != centre.settings.exercise:
            return
        within_s = centre.settings.policy.max_age_s - age_s
        shown = centre.record(entry)
        if shown or issued_here:
            self._dispatcher.send(centre.with_own_sites(entry), names=())
            self._failover.owe(entry, self._for_alerts, within_s, issued_here)
        if shown and within_s > 0:
            self.on_alert(shown)
            self._alerts.labels("this" if entry.by == self._centres.name else "other").inc()
            fields = {name: getattr(alert, name) for name in ("id", "version", "magnitude", "stations")}
            log.info(alert.kind, extra={**fields, "by": entry.by})

    def _send(self, news: Entry | Notice, names: set[str]) -> None:
        if isinstance(news, Notice):
            self._dispatcher.notify(news, names)
            return
        if BUS in names:
            self._for_bus.append(news)
        if names - {BUS}:
            self._dispatcher.send(self._centre.with_own_sites(news), names)

    def _note_sent(self, entry: Entry, name: str) -> None:
        if name != BUS:
            self._dispatcher.note_sent(self._centre.with_own_sites(entry), name)

    async def _deliver(self) -> None:
        if self._failover.work(bus_is_up=self._client is not None):
            self._news.set()
        while self._for_bus and (client := self._client):
            entry = self._for_bus.popleft()
            try:
                await client.publish(subjects.ALERTS, entry.encode())
            except BUS_ERRORS:
                self._for_bus.appendleft(entry)
                return
            await asyncio.sleep(0)  # It reaches the socket before anything else is done.
            if entry.received_ns:
                self._metrics.delay("packet to alert", (time.time_ns() - entry.received_ns) / NS)
            self._failover.record((BUS, entry.alert.id, entry.alert.version))

    def _on_delivery(self, delivery: Delivery) -> None:
        """On a destination's thread, which stores it at once: a kill just after must not repeat it."""
        self._centre.catalogue.add_delivery(delivery)
        self._deliveries.labels(delivery.state).inc()
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._failover.note, delivery)
            self._loop.call_soon_threadsafe(self._news.set)

    async def session(self, client: Client) -> None:
        self._centres.connected()
        await client.subscribe(subjects.ALERTS, cb=self._on_alert)
        await client.subscribe(subjects.centre_status("*"), cb=self._on_status)
        self._client, self._error = client, None
        try:
            await race(self._keep_reading(client), self._keep_reporting(), self._keep_storing())
        finally:
            self._client = self._sequence = None

    async def _keep_reporting(self) -> None:
        while True:
            await self._publish_status()
            await wait_for_event(self._news, STATUS_S)

    async def _publish_status(self) -> None:
        status = self._centres.own.model_copy(update=self._failover.report())
        if self._client:
            with suppress(*BUS_ERRORS):
                subject = subjects.centre_status(self._centres.name)
                await self._client.publish(subject, status.model_dump_json().encode())

    async def _on_status(self, message: Msg) -> None:
        if status := self._metrics.decoded(CentreStatus.model_validate_json, message):
            name = message.subject.rpartition(".")[2]
            self._centres.hear(name, status)
            self._has_met |= self._centres.known
            self._failover.hear(name, status)
            await self._deliver()

    async def _on_alert(self, message: Msg) -> None:
        if (entry := self._metrics.decoded(Entry.decode, message)) and entry.by != self._centres.name:
            self._learn(entry)
            await self._deliver()

    async def _keep_reading(self, client: Client) -> None:
        while True:
            try:
                await self._read_stream(client)
            except BUS_ERRORS as error:
                self._sequence, self._error = None, describe(error)
            await asyncio.sleep(RETRY_S)

    async def _read_stream(self, client: Client) -> None:
        last = (await client.jetstream().stream_info(subjects.ALERT_STREAM)).state.last_seq
        async with aclosing(follow(client, subjects.ALERT_STREAM, since_ns=self._since_ns)) as batches:
            async for stored, caught_up in batches:
                for last_read, time_ns, message in stored:
                    last = max(last, last_read)
                    if entry := self._metrics.decoded(Entry.decode, message):
                        self._take_stored(entry, time_ns)
                if caught_up and self._sequence is None:
                    self._sequence, self._error = last, None
                elif self._sequence is not None:
                    self._sequence = max(self._sequence, last)
                self._read.set()
                await self._deliver()

    def _take_stored(self, entry: Entry, time_ns: int) -> None:
        self._since_ns, alert = time_ns, entry.alert
        for ours in [e for e in self._unstored if (e.alert.id, e.alert.version) == (alert.id, alert.version)]:
            self._unstored.remove(ours)
        self._learn(entry, age_s=(time.time_ns() - time_ns) / NS)

    async def _keep_storing(self) -> None:
        """What went out while the stream could not store is stored once it can."""
        while True:
            await asyncio.sleep(RETRY_S)
            while self._unstored and await self._store(entry := self._unstored[0]):
                with suppress(ValueError):
                    self._unstored.remove(entry)
            if not self._unstored and not self._waiting_s and self._sequence is not None:
                self._error = None
