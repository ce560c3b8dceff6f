"""The node as a service: records in, and picks or waveforms out to the bus."""

import asyncio
import logging
import time
from collections.abc import Collection, Sequence
from contextlib import closing, nullcontext, suppress
from functools import partial

from nats.aio.client import Client
from nats.aio.msg import Msg

from larzeh.archive.inputs.sds import read_window
from larzeh.errors import InputError
from larzeh.pickers.registry import load_picker
from larzeh.service.bus import subjects
from larzeh.service.bus.connection import BusConnection
from larzeh.service.bus.status import MAX_STATION_PROBLEMS, NodeStatus, Question
from larzeh.service.config import NodeConfig, SourceConfig, load_stations, select_codes
from larzeh.service.monitoring import Metrics, ProblemLog, monitoring
from larzeh.service.node.archive import Archive
from larzeh.service.node.backlog import Backlog, Overlap
from larzeh.service.node.batching import Batcher, Item, usual_batch_s
from larzeh.service.node.picking import Forwarding, Picking
from larzeh.service.node.publisher import Publisher
from larzeh.service.node.resume import Checkpoint, Positions
from larzeh.service.node.sources import GatewaySource, RecordSource, SeedLinkSource
from larzeh.service.node.spool import Spool
from larzeh.service.preflight import check_certificates, station_warnings
from larzeh.service.process import collect_garbage_rarely, race
from larzeh.service.seedlink.client import tls_context
from larzeh.times import NS
from larzeh.waveforms.formats.miniseed_records import pack

log = logging.getLogger(__name__)

STATUS_S = 2.0
_SAVE_S = 0.25
_CHECKPOINT_S = 5.0
_LAST_WORDS_S = 1.0
_REPORTED_DELAYS = 20
_LONGEST_ANSWER_NS = 600 * NS


class NodeService:
    def __init__(self, config: NodeConfig) -> None:
        self._config, self.metrics = config, Metrics()
        stations = load_stations(config.stations)
        selections = [select_codes(stations, source.stations) for source in config.sources]
        self._codes = sorted(set().union(*selections))
        self._bus = BusConnection(config.bus, config.name)
        self._archive = Archive(config.archive, config.name) if config.archive else None
        self._spool = Spool(config.state_folder / "spool.sqlite", round(config.spool_mb * 1e6))
        self._publisher = Publisher(self._spool, in_order=config.send == "waveforms", drill=config.drill)
        saved = self._resumable(self._publisher.restore())
        self._work: Picking | Forwarding = Forwarding(config.name, self._publisher)
        if config.send == "picks":
            self._work = Picking(config, stations.subset(self._codes), self._publisher, self.metrics)
        # A gateway's records must stay in order. A picker's backlog is fetched apart.
        self._positions = self._new_positions(saved if config.send == "waveforms" else {})
        batch_s = usual_batch_s(len(self._codes)) if config.batch_s is None else config.batch_s
        self._batcher = self._new_batcher(self._positions, batch_s)
        self._sources = {
            self._new_source(source, codes, self._positions, self._batcher): source
            for source, codes in zip(config.sources, selections, strict=True)
        }
        self._backlogs: dict[RecordSource, Backlog] = {}
        self._backlog_changed = {source: asyncio.Event() for source in self._sources}
        for source in self._sources if config.send == "picks" else ():
            source.on_long_break = partial(self._start_backlog, source)
            self._start_backlog(source, saved)
        self._station_problems: list[str] = []
        self._warnings = station_warnings(stations.subset(self._codes), config.drill)
        self._add_metrics()

    @staticmethod
    def check(config: NodeConfig) -> list[str]:
        """Raise what a start would, without touching the state or the network, and give its warnings."""
        stations = load_stations(config.stations)
        codes = {code for source in config.sources for code in select_codes(stations, source.stations)}
        for source in config.sources:
            tls_context(source)
        BusConnection(config.bus, config.name)
        if config.archive:
            Archive(config.archive, config.name)
        if config.send == "picks":
            load_picker(**dict(config.picker))
        return check_certificates(config) + station_warnings(stations.subset(codes), config.drill)

    def _new_positions(self, saved: dict[str, Checkpoint]) -> Positions:
        return Positions(saved, self._work.settle_s, self._work.rewind_s)

    def _new_batcher(self, positions: Positions, batch_s: float) -> Batcher:
        return Batcher(positions, self.metrics, batch_s, self._config.max_future_s)

    def _new_source(
        self, config: SourceConfig, codes: Collection[str], positions: Positions, batcher: Batcher
    ) -> RecordSource:
        drill = self._config.drill
        if config.gateway:
            return GatewaySource(config.gateway, codes, positions, batcher.accept, drill, self._bus)
        tls_context(config)
        return SeedLinkSource(config, codes, positions, batcher.accept, drill)

    def _resumable(self, saved: dict[str, Checkpoint]) -> dict[str, Checkpoint]:
        oldest_ns = time.time_ns() - self._config.resume_s * NS
        if given_up := [code for code in self._codes if code in saved and saved[code].saved_ns < oldest_ns]:
            fields = {"stations": given_up}
            log.warning("away for longer than resume_s; starting from the present", extra=fields)
        return {code: checkpoint for code, checkpoint in saved.items() if checkpoint.saved_ns >= oldest_ns}

    def _start_backlog(self, live: RecordSource, saved: dict[str, Checkpoint] | None = None) -> None:
        """Let a source go on from the present, and fetch the rest apart: from `saved`, or where it stood."""
        if saved is None:
            saved = self._positions.remove(live.codes)
            if earlier := self._backlogs.get(live):
                saved |= earlier.positions.remove(earlier.overlap.pending)
            saved = saved if live.silent_s <= self._config.resume_s else {}
        saved = {c: at for c, at in saved.items() if c in live.codes and at.position.server in live.servers}
        self._backlogs.pop(live, None)
        if saved:
            positions = self._new_positions(saved)
            batcher = self._new_batcher(positions, 0)
            source = self._new_source(self._sources[live], saved, positions, batcher)
            overlap = Overlap(saved, self._work.rewind_s, self._work.settle_s)
            self._backlogs[live] = Backlog(overlap, positions, batcher, source)
        self._note_backlogs(live)

    def _note_backlogs(self, live: RecordSource) -> None:
        assert isinstance(self._work, Picking)
        self._work.overlaps = [backlog.overlap for backlog in self._backlogs.values()]
        live.catching_up = len(self._backlogs[live].overlap.pending) if live in self._backlogs else 0
        self._backlog_changed[live].set()

    async def _keep_catching_up(self, live: RecordSource) -> None:
        changed = self._backlog_changed[live]
        while True:
            await changed.wait()
            changed.clear()
            if backlog := self._backlogs.get(live):
                await race(changed.wait(), self._catch_up(live, backlog))

    async def _catch_up(self, live: RecordSource, backlog: Backlog) -> None:
        work = self._work
        assert isinstance(work, Picking)
        node = await asyncio.to_thread(work.new_node)

        def process(items: Sequence[Item]) -> None:
            with self.metrics.surviving("picking the backlog"):
                work.send_backlog(node.feed([item.packet for item in items]), backlog.overlap, time.time_ns())
            self._note(items)

        await backlog.run(live, self._batcher, process, self._config.resume_s)
        if self._backlogs.get(live) is backlog:
            with self.metrics.surviving("picking the backlog"):
                work.send_backlog(node.flush(), backlog.overlap, time.time_ns())
            del self._backlogs[live]
            self._note_backlogs(live)

    def _add_metrics(self) -> None:
        metrics, publisher = self.metrics, self._publisher
        self._records = metrics.counter("records", "Records decoded and used")
        self._samples = metrics.counter("samples", "Samples decoded and used")
        metrics.gauge("bus_connected", "1 while the bus is connected", lambda: self._bus.client is not None)
        metrics.gauge(
            "sources_connected", "Sources connected", lambda: sum(not s.problem for s in self._sources)
        )
        metrics.gauge("backlog_stations", "Stations whose backlog is being picked", self._backlog_stations)
        metrics.gauge("station_problems", "Problems of single stations", lambda: len(self._station_problems))
        metrics.gauge("spool_messages", "Messages that the bus has not confirmed", lambda: publisher.depth)
        metrics.gauge("spool_bytes", "The size of the messages on disk", lambda: self._spool.bytes)
        metrics.gauge("spool_dropped", "Messages dropped since the start", lambda: publisher.dropped)
        metrics.gauge("messages_confirmed", "Messages confirmed since the start", lambda: publisher.confirmed)
        if archive := self._archive:
            metrics.gauge("archive_bytes", "The size of the archive", lambda: archive.bytes)
            metrics.gauge("archive_dropped", "Records not archived since the start", lambda: archive.dropped)

    def _backlog_stations(self) -> int:
        return sum(len(backlog.overlap.pending) for backlog in list(self._backlogs.values()))

    def problems(self) -> list[str]:
        """What is wrong with the node itself. Any thread may ask."""
        sources = [f"{each.server}: {fault}" for each in self._sources if (fault := each.fault)]
        for backlog in list(self._backlogs.values()):
            if (problem := backlog.source.problem) and not sources and backlog.source.has_failed:
                sources.append(f"the backlog cannot be fetched from {backlog.source.server}: {problem}")
        own = self._publisher.problems() + self._batcher.problems()
        return [*self._bus.problems(), *sources, *own, *(self._archive.problems() if self._archive else ())]

    async def _keep_reviewing(self) -> None:
        problem_log = ProblemLog("station problem")
        while True:
            refused = [item for source in self._sources for item in source.refused.items()]
            by_station = [*refused, *self._batcher.station_problems().items()]
            found = [*self._work.station_problems(), *(f"{code}: {problem}" for code, problem in by_station)]
            self._station_problems = found
            problem_log.update(found)
            await asyncio.sleep(STATUS_S)

    async def run(self, stop: asyncio.Event) -> None:
        collect_garbage_rarely()
        health = self.problems, lambda: self._station_problems
        archiving = self._archive.writing() if self._archive else nullcontext()
        with closing(self._spool), archiving, monitoring(self._config.monitor, self.metrics, *health):
            log.info("node started", extra={"stations": len(self._codes), "send": self._config.send})
            for warning in self._warnings:
                log.warning(warning)
            try:
                await race(self._bus.run(self._session), self._keep_saving(), self._until_stopped(stop))
            finally:
                await self._publisher.save(self._checkpoints())

    async def _until_stopped(self, stop: asyncio.Event) -> None:
        feeds = [job for source in self._sources for job in (source.run(), self._keep_catching_up(source))]
        await race(stop.wait(), self._keep_processing(), self._keep_reviewing(), *feeds)
        deadline_s = time.monotonic() + _LAST_WORDS_S
        while self._publisher.depth and self._bus.client and time.monotonic() < deadline_s:
            await asyncio.sleep(0.02)

    async def _keep_processing(self) -> None:
        while True:
            if items := await self._batcher.take():
                with self.metrics.surviving("picking"):
                    self._work.process(items)
                self._note(items)
                self._measure_delays(items[0])

    def _note(self, items: Sequence[Item]) -> None:
        if self._archive:
            self._archive.add(items)
        self._records.inc(len(items))
        self._samples.inc(sum(len(item.packet.samples) for item in items))

    def _measure_delays(self, first: Item) -> None:
        self.metrics.delay("record filling", len(first.packet.samples) / first.packet.rate_hz)
        if not self._config.drill:
            self.metrics.delay("to the node", (first.received_ns - first.last_ns) / NS)
        stage = "picking" if self._config.send == "picks" else "forwarding"
        self.metrics.delay(stage, (time.time_ns() - first.received_ns) / NS)

    def _checkpoints(self) -> dict[str, Checkpoint]:
        """A station's checkpoint stays with its backlog until that has been picked."""
        checkpoints = self._positions.checkpoints()
        for backlog in self._backlogs.values():
            pending = backlog.overlap.pending
            checkpoints = {code: at for code, at in checkpoints.items() if code not in pending}
            checkpoints |= {
                code: at for code, at in backlog.positions.checkpoints().items() if code in pending
            }
        return checkpoints

    async def _keep_saving(self) -> None:
        due_s = 0.0
        while True:
            await asyncio.sleep(_SAVE_S)
            checkpoints = {}
            if self._positions.has_new_stations or time.monotonic() >= due_s:
                checkpoints, due_s = self._checkpoints(), time.monotonic() + _CHECKPOINT_S
            await self._publisher.save(checkpoints)

    async def _session(self, client: Client) -> None:
        await race(self._publisher.session(client), self._keep_reporting(client))

    async def _keep_reporting(self, client: Client) -> None:
        if isinstance(self._work, Picking):
            for code in self._codes:
                await client.subscribe(subjects.ask(code), cb=self._answer, pending_msgs_limit=10)
        subject = subjects.node_status(self._config.name)
        while True:
            await client.publish(subject, self._status().model_dump_json().encode())
            await asyncio.sleep(STATUS_S)

    def _status(self) -> NodeStatus:
        return NodeStatus(
            v=1,
            send=self._config.send,
            stations=self._codes,
            spool_depth=self._publisher.backlog,
            dropped=self._publisher.dropped,
            problems=[problem[:500] for problem in self.problems()[:20]],
            station_problems=[problem[:500] for problem in self._station_problems[:MAX_STATION_PROBLEMS]],
            stages={
                stage: list(delays)[-_REPORTED_DELAYS:] for stage, delays in self.metrics.recent_s.items()
            },
        )

    async def _answer(self, request: Msg) -> None:
        assert isinstance(self._work, Picking)
        if question := self.metrics.decoded(Question.model_validate_json, request):
            code = request.subject.removeprefix(subjects.ask(""))
            buffer, start_ns, end_ns, archived = self._work.buffer, question.start_ns, question.end_ns, []
            until_ns = int(min(end_ns, buffer.whole_from_ns(code), time.time_ns()))
            if self._archive and 0 < start_ns < until_ns:
                window = max(start_ns, until_ns - _LONGEST_ANSWER_NS), until_ns
                archived = await asyncio.to_thread(_archived_records, self._archive, code, *window)
            await request.respond(buffer.answer(code, start_ns, end_ns, archived))


def _archived_records(archive: Archive, code: str, start_ns: int, end_ns: int) -> list[bytes]:
    records = []
    for packet in read_window([archive.folder], code, start_ns, end_ns):
        with suppress(InputError):  # Its codes are too long for miniSEED 2.
            records += pack(packet)
    return records
