"""Routes each packet to its sensor, and moves all sensors on together.

It uses no compiled code of its own: loading numba would add most of a second to every `larzeh pick`.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, groupby, zip_longest
from operator import attrgetter
from typing import Any

import numpy as np

from larzeh.picks import Sensor
from larzeh.waveforms import channels
from larzeh.waveforms.assembly.alignment import Aligner, End
from larzeh.waveforms.assembly.channel_buffer import ChannelBuffer, Step
from larzeh.waveforms.blocks import Block, Packet
from larzeh.waveforms.settings import AssemblySettings
from larzeh.waveforms.stations import Stations
from larzeh.waveforms.summary import SensorSummary, Summary

Batch = list[Block | End]
"""At most one item for each sensor."""
Codes = tuple[str, str, str, str]

_BATCH_SAMPLES = 1 << 22
_MAX_REFUSED_CODES = 100_000


class Assembler:
    """The iterators that `feed` and `flush` return do the work, and must be run to their end."""

    def __init__(
        self,
        rate_hz: float,
        settings: AssemblySettings | None = None,
        summary: Summary | None = None,
        stations: Stations | None = None,
    ) -> None:
        self.touched: dict[Aligner, None] = {}
        """The sensors that the last `feed` had packets for."""
        self._stations = stations
        self.summary = Summary() if summary is None else summary
        self.aligners: dict[Sensor, Aligner] = {}
        self._rate_hz, self._settings = rate_hz, settings or AssemblySettings()
        self._components = channels.parse_components(self._settings.components)
        self._routes: dict[Codes, tuple[Aligner, ChannelBuffer]] = {}
        self._refused: set[Codes] = set()

    def feed(self, packets: Iterable[Packet]) -> Iterator[Batch]:
        ordered = sorted(filter(self._is_usable, packets), key=attrgetter("start_ns"))
        routes = self._routes
        touched = self.touched = {}
        for packet in ordered:
            route = routes.get((packet.network, packet.station, packet.location, packet.channel))
            if route is None and (route := self._new_route(packet)) is None:
                continue
            aligner, buffer = route
            if aligner not in touched:
                if aligner.steps_back_to(packet.start_ns):
                    yield from self.flush(aligner.sensor)
                    aligner, buffer = self._new_route(packet) or route
                touched[aligner] = None
            buffer.sequencer.take(packet)
        yield from self._run(
            [each for each in touched if not (each.spare and self._is_ambiguous(each))], False
        )

    def flush(self, sensor: Sensor | None = None) -> Iterator[Batch]:
        """End one sensor's record, or every sensor's, and forget it."""
        named = self.aligners if sensor is None else [sensor]
        ending = [self.aligners[each] for each in named if each in self.aligners]
        yield from self._run(ending, final=True)
        for aligner in ending:
            del self.aligners[aligner.sensor]
        self._refused.clear()
        for codes in [
            codes for codes, (aligner, _) in self._routes.items() if aligner.sensor not in self.aligners
        ]:
            del self._routes[codes]

    def identify(self, packet: Packet) -> tuple[Sensor, str] | None:
        return channels.identify(packet, self._components, self._stations)

    def _is_usable(self, packet: Packet) -> bool:
        samples = packet.samples
        if samples.dtype.kind not in "iuf" or samples.ndim != 1:
            self.summary.skip(packet.name, "holds no numbers")
        elif not channels.MIN_RATE_HZ <= packet.rate_hz <= channels.MAX_RATE_HZ:
            self.summary.skip(packet.name, channels.rate_objection(packet.rate_hz) or "")
        elif not channels.EARLIEST_NS < packet.start_ns < channels.LATEST_NS:
            self.summary.skip(packet.name, channels.BROKEN_CLOCK, problem=True)
        elif len(samples):
            return True
        return False

    def _new_route(self, packet: Packet) -> tuple[Aligner, ChannelBuffer] | None:
        codes = packet.codes
        if codes in self._refused:
            return None
        route = self._place(packet)
        if route:
            self._routes[codes] = route
        elif len(self._refused) < _MAX_REFUSED_CODES:
            self._refused.add(codes)
        return route

    def _place(self, packet: Packet) -> tuple[Aligner, ChannelBuffer] | None:
        identity = self.identify(packet)
        if identity is None:
            self.summary.skip(packet.name, *channels.refusal(packet.channel, self._stations))
            return None
        sensor, component = identity
        if sensor not in self.aligners:
            statistics = self.summary.sensors.setdefault(sensor, SensorSummary())
            self.aligners[sensor] = Aligner(sensor, self._rate_hz, self._settings, statistics)
        aligner = self.aligners[sensor]
        for buffer in aligner.buffers.values():
            if channels.same_code(buffer.code, packet.channel):
                return aligner, buffer
        for row in channels.ROWS[component]:
            if row not in aligner.buffers:
                sign = channels.instrument(packet, self._stations).sign if row == 0 else 1
                return aligner, aligner.add_buffer(row, component, packet.channel, sign)
        aligner.spare[component] = packet.channel
        codes = ", ".join(sorted(aligner.buffers[row].code for row in channels.ROWS[component]))
        reason = f"its sensor already has {codes} in that direction; choose the channels with --select"
        self.summary.skip(".".join((*sensor[:3], packet.channel)), reason, problem=True)
        return None

    def _is_ambiguous(self, aligner: Aligner) -> bool:
        """Of channels numbered 1 to 3, networks make the first, or the last, the vertical."""
        if 0 in aligner.buffers or not {*aligner.spare, *aligner.components.values()} >= {*"123"}:
            return False
        if aligner.statistics.channels:
            codes = ", ".join(sorted([*aligner.statistics.channels, *aligner.spare.values()]))
            reason = f"cannot tell which of {codes} is vertical; {channels.remedy(self._stations)}"
            self.summary.skip(str(aligner.sensor), reason, problem=True)
            for code in aligner.spare.values():
                self.summary.failed.pop(".".join((*aligner.sensor[:3], code)), None)
            aligner.statistics.channels.clear()
        for buffer in aligner.buffers.values():
            buffer.sequencer.release()
            buffer.sequencer.queue.clear()
        return True

    def _run(self, aligners: list[Aligner], final: bool) -> Iterator[Batch]:
        for aligner in aligners:
            aligner.listen(final)
        ready: dict[Aligner, list[Block | End]] = {}
        wanted, held = self._settings.batch_samples, 0
        while aligners:
            taken = _advance(aligners)
            unfinished = fragmented = [aligner for aligner in aligners[:taken] if aligner.has_queue()]
            # A step ends at a long gap. Taking turns with the picker at each one would empty the caches.
            while fragmented := [aligner for aligner in fragmented if aligner.has_room_after_gap()]:
                _advance(fragmented)
            for aligner in aligners[:taken]:
                items = aligner.drain(final)
                ready.setdefault(aligner, []).extend(items)
                if wanted:
                    held += sum(item.samples.shape[1] for item in items if isinstance(item, Block))
            aligners = [aligner for aligner in unfinished if aligner.has_queue()] + aligners[taken:]
            if held >= wanted or not aligners:
                for layer in zip_longest(*map(_joined_blocks, ready.values()) if wanted else ready.values()):
                    yield [item for item in layer if item is not None]
                for aligner in ready:
                    aligner.forget_old()
                ready, held = {}, 0


def _joined_blocks(items: list[Block | End]) -> Iterator[Block | End]:
    """Give one sensor's items, with the blocks between two ends as one."""
    for kind, group in groupby(items, type):
        run: list[Any] = list(group)
        if kind is Block and len(run) > 1:
            run = [replace(run[0], samples=np.concatenate([block.samples for block in run], axis=1))]
        yield from run


def _advance(aligners: list[Aligner]) -> int:
    """Move the first sensors on by a step, and say how many fitted in the batch."""
    step, taken = Step(), 0
    while taken < len(aligners) and step.done_samples <= _BATCH_SAMPLES:
        step.add(aligners[taken].due_buffers())
        taken += 1
    step.run()
    return taken


def segments(
    packets: Iterable[Packet],
    rate_hz: float = 100.0,
    *,
    components: Mapping[str, str] | str | None = None,
    summary: Summary | None = None,
    stations: Stations | None = None,
) -> list[Block]:
    """Give each sensor's continuous segments whole, as a picker would be given them, by sensor and time."""
    assembler = Assembler(rate_hz, AssemblySettings(components=components), summary, stations)
    parts: dict[Sensor, list[Block | End]] = {}
    for batch in chain(assembler.feed(packets), assembler.flush()):
        for item in batch:
            parts.setdefault(item.sensor, []).append(item)
    whole = (item for items in parts.values() for item in _joined_blocks(items) if isinstance(item, Block))
    return sorted(whole, key=attrgetter("sensor", "start_ns"))
