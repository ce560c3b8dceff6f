"""The centre as a service: picks in from the bus, and alerts out to the bus and to destinations."""

import asyncio
import errno
import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from nats.aio.client import Client
from nats.aio.msg import Msg

from larzeh.errors import InputError, UsageError
from larzeh.network.alerts.notices import onsite_notice
from larzeh.network.catalogue import Catalogue
from larzeh.network.catalogue.upkeep import prune
from larzeh.network.centre import Centre
from larzeh.network.messages import Message, encode, message_id
from larzeh.network.messages.event import Action, Event
from larzeh.network.messages.fields import readable
from larzeh.network.messages.station import OnsiteWarning
from larzeh.network.settings import Settings
from larzeh.service.bus import subjects
from larzeh.service.bus.connection import BUS_ERRORS, BusConnection
from larzeh.service.bus.status import CentreStatus, NodeStatus
from larzeh.service.bus.streams import RETRY_S, ensure_streams
from larzeh.service.centre.alert_publisher import AlertPublisher
from larzeh.service.centre.delivery_failover import BUS, destination_keys
from larzeh.service.centre.health import Health, Nodes, Pager
from larzeh.service.centre.other_centres import OtherCentres
from larzeh.service.centre.subscriber import Received, Subscriber
from larzeh.service.config import CATALOGUE, CentreConfig, load_stations, select_codes
from larzeh.service.monitoring import Metrics, ProblemLog, monitoring, problem_key
from larzeh.service.preflight import check_certificates, station_warnings
from larzeh.service.process import Throttle, collect_garbage_rarely, describe, race
from larzeh.times import NS

log = logging.getLogger(__name__)

_TICK_S = 0.1
_REVIEW_S = 1.0
_STARTING_S = 5.0
_STREAM_CHECK_S = 2.0
_FIRST_PRUNING_S, _PRUNING_S = 600.0, 86400.0


def _settings(config: CentreConfig, source: Path) -> Settings:
    settings = config.settings(source)
    if BUS in [each.name for each in settings.receivers]:
        raise UsageError(f"{source}: the receiver name {BUS} is taken; choose another")
    return settings


class CentreService:
    """Make it inside the event loop that runs it. `source` is the config's file."""

    def __init__(self, config: CentreConfig, source: Path) -> None:
        self.config, self.metrics = config, Metrics()
        self.stations, settings = load_stations(config.stations), _settings(config, source)
        codes = select_codes(self.stations, config.cluster)
        self.bus = BusConnection(config.bus, config.name)
        self._subscriber = Subscriber(config, codes, len(codes) == len(self.stations), self.metrics)
        self._fixed_problems: list[str] = []
        self.catalogue = self._open_catalogue()
        self.centre = Centre(self.stations.subset(codes), settings, self.catalogue, peer=config.name)
        own = CentreStatus(
            v=1,
            drill=config.drill,
            stations=len(codes),
            cluster=config.cluster,
            receivers=sorted(destination_keys(settings.receivers).values()),
        )
        self.centres = OtherCentres(config.name, own, config.standby_s)
        self.publisher = AlertPublisher(self.centre, self.centres, self.metrics)
        self.on_wall_clock = (config.clock or ("data" if config.drill else "wall")) == "wall"
        self.nodes = Nodes()
        self._pager = Pager(config.name, config.drill, config.page_after_s)
        self._actions: deque[Action] = deque()
        self._throttle = Throttle()
        self._live, self._centres_alive = 0, 1
        self.health = Health(["starting"], [], [], [], {})
        self._add_metrics()

    @staticmethod
    def check(config: CentreConfig, source: Path) -> list[str]:
        """Raise what a start would, without touching the state or the network, and give its warnings."""
        stations, settings = load_stations(config.stations), _settings(config, source)
        stations = stations.subset(select_codes(stations, config.cluster))
        BusConnection(config.bus, config.name)
        warnings = check_certificates(config) + station_warnings(stations, config.drill)
        return warnings + Centre(stations, settings).problems()

    def _open_catalogue(self) -> Catalogue:
        path = self.config.state_folder / CATALOGUE
        try:
            return Catalogue(path)
        except (InputError, OSError) as error:
            cause = error.__cause__ or error
            name = getattr(cause, "sqlite_errorname", "")
            if not (
                name.startswith(("SQLITE_FULL", "SQLITE_IOERR")) or getattr(cause, "errno", 0) == errno.ENOSPC
            ):
                raise
        self._fixed_problems.append(f"{path} cannot be written, so nothing is kept; make room and restart")
        log.error(self._fixed_problems[-1])
        return Catalogue(":memory:")

    def _add_metrics(self) -> None:
        metrics = self.metrics
        metrics.gauge("bus_connected", "1 while the bus is connected", lambda: self.bus.client is not None)
        metrics.gauge("stations", "Stations in this centre's cluster", lambda: len(self.centre.stations))
        metrics.gauge("stations_live", "Stations that are heard and not muted", lambda: self._live)
        metrics.gauge("centres_alive", "Centres that are heard, with this one", lambda: self._centres_alive)
        metrics.gauge(
            "catalogue_lost_writes", "Writes lost to a full disk", lambda: self.catalogue.lost_writes
        )
        metrics.suspects(lambda: self.health.suspects)

    def cancel(
        self, event_id: str, operator: str, reason: str = "", public_reason: str | None = None
    ) -> None:
        """Cancel an alert at every centre, whichever of them issued it."""
        self._pass_on(self.centre.cancel(event_id, operator, reason, public_reason))
        self._subscriber.wake()

    def mute(self, code: str, muted: bool, operator: str, reason: str = "") -> None:
        self._pass_on(self.centre.mute(code, muted, operator, reason))

    async def run(self, stop: asyncio.Event) -> None:
        collect_garbage_rarely()
        health = lambda: self.health.own, lambda: self.health.network + self.health.stations
        with closing(self.catalogue), monitoring(self.config.monitor, self.metrics, *health):
            log.info(
                "centre started", extra={"stations": len(self.centre.stations), "drill": self.config.drill}
            )
            for problem in self.centre.problems() + station_warnings(self.centre.stations, self.config.drill):
                log.warning(problem)
            await race(self.bus.run(self._session), self._until_stopped(stop))

    async def _until_stopped(self, stop: asyncio.Event) -> None:
        await race(stop.wait(), self._keep_working(), self._keep_reviewing(), self._keep_pruning())
        await self.publisher.close()

    def _now_ns(self) -> int | None:
        return time.time_ns() if self.on_wall_clock else None

    async def _keep_working(self) -> None:
        while True:
            heard = await self._subscriber.take(_TICK_S)
            with self.metrics.surviving("locating"):
                self._work(heard)
            await self.publisher.issue_due()
            await asyncio.sleep(0)

    def _work(self, heard: Sequence[Received]) -> None:
        started_s = time.perf_counter()
        # Which of a round's messages decides an alert cannot be told, so its delay counts from the oldest.
        received_ns = min((item.received_ns for item in heard if item.received_ns), default=None)
        news = self.centre.handle([item.message for item in heard], self._now_ns(), received_ns=received_ns)
        if any(isinstance(message, Event) for message in news):
            self.metrics.delay("locating", time.perf_counter() - started_s)
        self._pass_on(news)

    def _pass_on(self, news: Sequence[Message]) -> None:
        for message in news:
            if isinstance(message, Action):
                self._actions.append(message)
            elif isinstance(message, OnsiteWarning):
                log.info("on-site warning", extra=readable(message))
                self.publisher.notify(
                    onsite_notice(message, self.stations, self.config.name, self.config.drill)
                )

    async def _keep_reviewing(self) -> None:
        problem_log, started_s = ProblemLog("problem"), time.monotonic()
        while True:
            self.health = health = self._review()
            if time.monotonic() - started_s > _STARTING_S:
                problem_log.update([*health.own, *health.network, *health.stations])
            for notice in self._pager.review(health.own + health.network, time.monotonic()):
                self.publisher.notify(notice)
            if not self.catalogue.error and not self._fixed_problems:
                await self._subscriber.save_position()
            await asyncio.sleep(_REVIEW_S)

    def station_status(self) -> list[dict[str, Any]]:
        return self.nodes.with_silence(self.centre.station_status())

    def _review(self) -> Health:
        heard = [row for row in self.station_status() if row["live"] and not row["muted"]]
        suspects = [row for row in heard if row.get("fault")]
        # A wrong gain spoils only the amplitudes, so that station still counts towards an alert.
        self._live = len(heard) - sum(row["fault"] != "gain" for row in suspects)
        self._centres_alive = len(self.centres.living())
        blocking = self.bus.problems()
        if self._live < (needed := self.centre.settings.policy.min_stations):
            blocking.append(f"{self._live} stations are live, and an alert needs {needed}")
        parts = self.centre, self.catalogue, self.centres, self.publisher, self._subscriber
        others = [*self._fixed_problems, *(problem for part in parts for problem in part.problems())]
        network = [
            *self.nodes.problems(),
            *(f"the centre {name} is silent" for name in self.centres.silent()),
        ]
        stations = [f"{row['code'].upper()}: {row.get('fault_detail') or row['fault']}" for row in suspects]
        stations += self.nodes.station_problems()
        return Health(
            blocking,
            list(dict.fromkeys(others)),
            network if self.bus.client else [],
            list({problem_key(problem): problem for problem in stations}.values()),
            {row["code"]: row["fault"] for row in suspects},
        )

    async def _keep_pruning(self) -> None:
        await asyncio.sleep(_FIRST_PRUNING_S)
        while True:
            if self.catalogue.path != ":memory:":
                # A stop does not wait for this thread. Each of its deletions is a transaction of its own.
                threading.Thread(target=self._prune, daemon=True).start()
            await asyncio.sleep(_PRUNING_S)

    def _prune(self) -> None:
        days = self.config.keep_days or self.config.store.days
        before_ns = self.centre.now_ns - round(days * 86400) * NS
        try:
            deleted = prune(Path(self.catalogue.path), before_ns, picks_too=bool(self.config.keep_days))
        except InputError as error:
            log.warning("the catalogue could not be pruned", extra={"cause": str(error)})
        else:
            log.info("catalogue pruned", extra={"deleted": dict(deleted)})

    async def _session(self, client: Client) -> None:
        await client.subscribe(subjects.node_status("*"), cb=self._on_node_status)
        await race(
            self._keep_streams(client),
            self.publisher.session(client),
            self._subscriber.session(client),
            self._keep_sharing_actions(client),
        )

    async def _keep_streams(self, client: Client) -> None:
        while True:
            try:
                await ensure_streams(client, self.config.store)
            except BUS_ERRORS as error:
                if self._throttle("streams"):
                    log.warning("cannot make the streams; is JetStream on?", extra={"cause": describe(error)})
            await asyncio.sleep(_STREAM_CHECK_S)

    async def _keep_sharing_actions(self, client: Client) -> None:
        while True:
            with suppress(*BUS_ERRORS):
                while self._actions:
                    action = self._actions[0]
                    headers = {subjects.ID_HEADER: quote(message_id(action), ":")}
                    headers |= {subjects.DRILL_HEADER: "1"} if self.config.drill else {}
                    await client.jetstream().publish(subjects.ACTIONS, encode(action), headers=headers)
                    self._actions.popleft()
            await asyncio.sleep(RETRY_S)

    async def _on_node_status(self, message: Msg) -> None:
        if status := self.metrics.decoded(NodeStatus.model_validate_json, message):
            self.nodes.hear(message.subject.rpartition(".")[2], status)
