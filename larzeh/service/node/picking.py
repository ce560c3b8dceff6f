"""What a node does with its records: it picks them, or as a gateway sends them on as they came."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING
from urllib.parse import quote

from larzeh.network.messages import encode, message_id, type_of
from larzeh.network.messages.station import Heartbeat, StationMessage, station_of
from larzeh.pickers.protocol import CurveSource, Picker
from larzeh.pickers.registry import load_picker
from larzeh.picks import Pick
from larzeh.service.bus import subjects
from larzeh.service.bus.waveform_buffer import WaveformBuffer
from larzeh.service.config import NodeConfig
from larzeh.service.monitoring import Metrics
from larzeh.service.node.backlog import Overlap, onset_of
from larzeh.service.node.batching import Item
from larzeh.service.node.publisher import Publisher
from larzeh.service.node.spool import Envelope
from larzeh.waveforms.stations import Stations

if TYPE_CHECKING:
    from larzeh.network.node import Node

_SETTLING_S = 20.0
"""Beyond the picker's delay: the wait for a late record, and a P wave's window."""
_MIN_REWIND_S = 30.0
"""What the amplitude filters need."""


class Forwarding:
    settle_s = rewind_s = 0.0

    def __init__(self, name: str, publisher: Publisher) -> None:
        self._name, self._publisher = name, publisher

    def process(self, items: Sequence[Item]) -> None:
        for code, packet, last_ns, record, received_ns in items:
            identifier = quote(f"{self._name}.{code}.{packet.location}.{packet.channel}.{packet.start_ns}")
            subject = subjects.waveform(self._name, code)
            self._publisher.put(Envelope(0, code, subject, identifier, record, last_ns, received_ns, True))

    def station_problems(self) -> list[str]:
        return []


class Picking:
    def __init__(
        self, config: NodeConfig, stations: Stations, publisher: Publisher, metrics: Metrics
    ) -> None:
        self._config, self._stations, self._publisher = config, stations, publisher
        picker = load_picker(**dict(config.picker))
        self.buffer = WaveformBuffer(config.buffer_s)
        if config.buffer_s and isinstance(picker, CurveSource):
            picker.on_curves = self.buffer.add_curves
        self._node = self.new_node(picker)
        self._picks = metrics.counter("picks", "Picks announced", "status")
        self._faults: dict[str, str] = {}
        self._suspects: dict[str, str] = {}
        metrics.suspects(lambda: self._suspects)
        self.settle_s = picker.delay_s + _SETTLING_S
        self.rewind_s = max(picker.warm_up_s, _MIN_REWIND_S)
        self.overlaps: list[Overlap] = []
        """One for each backlog that is being picked."""

    def new_node(self, picker: Picker | None = None) -> Node:
        """Without the live `picker`, give a node of its own for a backlog."""
        from larzeh.network.node import Node  # A gateway runs without the pickers' libraries in memory.

        config = self._config
        picker, resumes = picker or load_picker(**dict(config.picker)), picker is None
        return Node(
            picker, self._stations, onsite_cm=config.onsite_cm, components=config.components, resumes=resumes
        )

    def station_problems(self) -> list[str]:
        """Each starts with the code of its station or channel."""
        return [*self._node.problems(), *(f"{code}: {fault}" for code, fault in self._faults.items())]

    def process(self, items: Sequence[Item]) -> None:
        for overlap in self.overlaps:
            overlap.note_live(items)
        received_ns = {item.code: item.received_ns for item in reversed(items)}
        for message in self._node.feed([item.packet for item in items]):
            code = station_of(message)
            if isinstance(message, Heartbeat):
                self._send_heartbeat(message, code)
            elif all(each.lets_through(message, code, True) for each in self.overlaps):
                self._send(message, code, received_ns.get(code, items[0].received_ns))
        if self._config.buffer_s:
            for code, packet, last_ns, record, _ in items:
                self.buffer.add_record(code, packet.start_ns, last_ns, record)

    def send_backlog(self, messages: Iterable[StationMessage], overlap: Overlap, received_ns: int) -> None:
        for message in messages:
            code = station_of(message)
            if overlap.lets_through(message, code, False):
                self._send(message, code, received_ns)

    def _send_heartbeat(self, heartbeat: Heartbeat, code: str) -> None:
        if code in self._faults:
            del self._faults[code]
            self._suspects.pop(code, None)
        if words := heartbeat.fault_detail or heartbeat.fault:
            self._faults[code] = words
        if heartbeat.fault:
            self._suspects[code] = heartbeat.fault
        if depth := self._publisher.backlog:
            heartbeat = replace(heartbeat, spooled=depth)
        self._publisher.tell(subjects.station(code, "heartbeat"), encode(heartbeat))

    def _send(self, message: StationMessage, code: str, received_ns: int) -> None:
        subject, identifier = subjects.station(code, type_of(message)), quote(message_id(message), ":")
        essential = isinstance(message, Pick) and message.status != "provisional"
        payload = encode(message)
        self._publisher.put(
            Envelope(0, code, subject, identifier, payload, onset_of(message), received_ns, essential)
        )
        if isinstance(message, Pick):
            self._picks.labels(message.status).inc()
