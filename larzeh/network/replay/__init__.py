"""Plays recorded packets through a node and a centre in one process. The speed never changes the result."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from larzeh.network.catalogue import Catalogue
from larzeh.network.centre import Centre
from larzeh.network.centre.pubsub import Bus
from larzeh.network.messages import Message
from larzeh.network.messages.station import OnsiteWarning
from larzeh.network.node import Node
from larzeh.network.replay.recording import Recording
from larzeh.network.settings import Settings
from larzeh.pickers.pipeline import Pipeline
from larzeh.pickers.protocol import Picker
from larzeh.picks import station_code
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.reading import in_chunks, trimmed
from larzeh.waveforms.records import in_rounds, streamed_records
from larzeh.waveforms.stations import Stations

CHUNK_S = 0.1
_LONGEST_PAUSE_S = 5.0


@dataclass(frozen=True, slots=True)
class Step:
    """One round of packets, and all that the node and the centre said. `now_ns` is its last sample."""

    now_ns: int
    packets: list[Packet]
    messages: list[Message]
    node_s: float
    centre_s: float


class Replay:
    """Plays packets through a node and a centre.

    The packets are cut every `chunk_s` seconds, with all channels in step. With `records`, they are cut
    into the full 512-byte records that a digitiser sends, and the node has a live node's settings.
    `components` names the channels whose direction neither their codes nor `stations` tell.

        messages = Replay(packets, stations, load_picker("stream"), records=True).run()
    """

    def __init__(
        self,
        packets: Sequence[Packet] | Recording,
        stations: Stations,
        picker: Picker,
        settings: Settings | None = None,
        catalogue: Catalogue | None = None,
        chunk_s: float = CHUNK_S,
        *,
        records: bool = False,
        components: Mapping[str, str] | str | None = None,
    ) -> None:
        settings = replace(settings or Settings(), exercise=True)
        self.packets, self.picker, self.bus = packets, picker, Bus()
        # Chunks come in order and in step, so there is nothing to wait for.
        wait_s = None if records else 0
        pipeline = Pipeline(
            picker, live=True, components=components, max_wait_s=wait_s, reorder_s=wait_s, stations=stations
        )
        self.node = Node(picker, stations, onsite_cm=settings.onsite_cm, pipeline=pipeline)
        self.centre = Centre(stations, settings, catalogue, self.bus)
        if isinstance(packets, Recording):
            self.start_ns, self.end_ns = packets.start_ns, packets.end_ns
        else:
            self.start_ns = min((packet.start_ns for packet in packets), default=0)
            self.end_ns = max((packet.last_ns for packet in packets if packet.rate_hz > 0), default=0)
        self._chunk_s, self._records = chunk_s, records

    def run(self, speed: float | None = None) -> list[Message]:
        """Play it all, and give every message."""
        return [message for step in self.steps(speed) for message in step.messages]

    def steps(self, speed: float | None = None) -> Iterator[Step]:
        """Play at `speed` times real time, or with None as fast as it goes. Long silences are skipped."""
        now_ns, due = self.start_ns, time.monotonic()
        for chunk in self._rounds():
            last_ns = max([now_ns, *(packet.last_ns for packet in chunk if packet.rate_hz > 0)])
            if speed is not None:
                due += min((last_ns - now_ns) / NS, self._chunk_s + _LONGEST_PAUSE_S) / speed
                time.sleep(max(due - time.monotonic(), 0))
            now_ns = last_ns
            yield self._step(now_ns, chunk)
        yield self._step(now_ns, [])

    def read(self, code: str, start_ns: int, end_ns: int) -> list[Packet]:
        """Give a span of one station, named as the station file names it. Any thread may call it."""
        if isinstance(self.packets, Recording):
            return self.packets.read(code, start_ns, end_ns)
        at = self.centre.stations.at
        own = (p for p in self.packets if (known := at(station_code(p))) and known.code == code)
        return trimmed(own, start_ns, end_ns)

    def _rounds(self) -> Iterator[list[Packet]]:
        windows: Iterable[list[Packet]]
        if isinstance(self.packets, Recording):
            chunks = max(round(self.packets.window_s / self._chunk_s), 1)
            windows = self.packets.windows(chunks * round(self._chunk_s * NS) / NS)
        else:
            windows = [list(self.packets)] if self.packets else []
        if self._records:
            return in_rounds(streamed_records(windows))
        return (chunk for window in windows for chunk in in_chunks(window, self._chunk_s))

    def _step(self, now_ns: int, chunk: list[Packet]) -> Step:
        started = time.perf_counter()
        sent = self.node.feed(chunk) if chunk else self.node.flush()
        picked = time.perf_counter()
        # The centre puts the on-site warnings that it accepts on the bus itself.
        heard = [message for message in sent if not isinstance(message, OnsiteWarning)]
        self.bus.publish(heard)
        news = self.centre.handle(sent, now_ns)
        return Step(now_ns, chunk, [*heard, *news], picked - started, time.perf_counter() - picked)
