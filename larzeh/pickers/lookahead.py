"""Announces a P from the vertical alone, while its sensor's other components are still on their way."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.protocol import CurveSource, Picker
from larzeh.picks import Pick, Sensor
from larzeh.times import NS
from larzeh.waveforms.assembly.alignment import Aligner, Lead
from larzeh.waveforms.blocks import Block
from larzeh.waveforms.settings import AFTER_EDGE_NS

# Two announcements this close together are of one arrival.
_SAME_NS = 8 * NS // 10
# A P on all components confirms an early pick that was up to this much late, or early.
_LATE_NS, _EARLY_NS = NS, NS // 2
# An early pick is news unless the picker has had all components this far past the sample that settled it.
_STALE_NS = NS // 5
_REMEMBERED_PICKS = 16
_AHEAD = " ahead"


@dataclass(slots=True)
class _Stream:
    """The leading components of one sensor, as the picker is having them."""

    lead: Lead
    start_ns: int
    offsets: NDArray[np.float32]


@dataclass(slots=True)
class _Sensor:
    aligner: Aligner
    stream: _Stream | None = None
    unsettled: dict[int, Pick] = field(default_factory=dict)
    """The early picks that were announced, by the time that the picker first gave them."""
    seconded: dict[str, int] = field(default_factory=dict)
    """The ids of provisional picks on all components that only repeated one of those, and its key."""
    announced_ns: deque[int] = field(default_factory=lambda: deque(maxlen=_REMEMBERED_PICKS))


class Lookahead:
    """Runs the picker a second time on whatever part of a sensor has gone ahead, under another name.

    Every P that it finds there is provisional. Only the picker's run on all components confirms one, so
    confirmed picks do not depend on how the data came. A sensor whose components are in step costs nothing.
    """

    def __init__(self, picker: Picker) -> None:
        self._picker, self._period_ns = picker, round(NS / picker.rate_hz)
        self._settle_ns = round(picker.delay_s * NS) + _EARLY_NS
        self._sensors: dict[Sensor, _Sensor] = {}
        self._busy: set[Aligner] = set()

    def reconcile(self, pick: Pick, aligner: Aligner) -> list[Pick]:
        """Give what is to be said of a pick on all components: it may repeat or confirm an early one."""
        if pick.phase != "P":
            return [pick]
        said, state = self._state(aligner)
        if state.seconded.pop(pick.id, None) is not None:
            if pick.status == "withdrawn":
                return said
            pick = replace(pick, announced_ns=None, declared_ns=aligner.fed_ns or pick.declared_ns)
        if pick.status == "provisional":
            if (key := _nearest(state, pick.time_ns, _SAME_NS, _SAME_NS)) is not None:
                state.seconded[pick.id] = key
                return said
        elif pick.status == "confirmed" and pick.announced_ns is None:
            key = _nearest(state, pick.time_ns, _EARLY_NS, _LATE_NS)
            if key is not None:
                early = state.unsettled.pop(key)
                pick = replace(pick, announced_ns=early.time_ns, declared_ns=early.declared_ns)
        if pick.status != "withdrawn":
            state.announced_ns.append(pick.time_ns)
        return [*said, pick]

    def advance(self, aligners: Iterable[Aligner]) -> list[Pick]:
        """Pick on what has gone ahead, and withdraw the early picks that all components did not confirm."""
        said: list[Pick] = []
        blocks: list[Block] = []
        for aligner in aligners:
            lead = aligner.lead()
            if lead is None and aligner not in self._busy:
                continue
            ended, state = self._state(aligner)
            said += ended + self._expire(state)
            if lead:
                self._busy.add(aligner)
                blocks += self._next_block(state, lead)
            elif not state.unsettled and (state.stream is None or self._is_stale(state)):
                self._stop(state)
                self._busy.discard(aligner)
        if blocks:
            with _without_curves(self._picker):
                said += self._announcements(self._picker.feed(blocks))
        return said

    def flush(self, sensor: Sensor | None = None) -> list[Pick]:
        """Forget one sensor, or all, and withdraw the early picks that are left."""
        said = []
        for name in list(self._sensors) if sensor is None else [sensor]:
            if state := self._sensors.pop(name, None):
                self._stop(state)
                self._busy.discard(state.aligner)
                said += [replace(pick, status="withdrawn") for pick in state.unsettled.values()]
        return said

    def _state(self, aligner: Aligner) -> tuple[list[Pick], _Sensor]:
        """Give a sensor's state. A clock that stepped back starts it afresh, which may withdraw picks."""
        state = self._sensors.get(aligner.sensor)
        if state and state.aligner is aligner:
            return [], state
        said = self.flush(aligner.sensor)
        return said, self._sensors.setdefault(aligner.sensor, _Sensor(aligner))

    def _expire(self, state: _Sensor) -> list[Pick]:
        picked_ns = state.aligner.picked_ns
        if picked_ns is None:
            return []
        due = [key for key, pick in state.unsettled.items() if pick.time_ns + self._settle_ns <= picked_ns]
        return [replace(state.unsettled.pop(key), status="withdrawn") for key in due]

    def _is_stale(self, state: _Sensor) -> bool:
        assert state.stream
        lead = state.stream.lead
        return (state.aligner.picked_ns or 0) - lead.stop * self._period_ns > state.aligner.wait_ns

    def _next_block(self, state: _Sensor, lead: Lead) -> Iterator[Block]:
        stream = state.stream
        if stream and (stream.lead.segments != lead.segments or stream.lead.stop < lead.first):
            self._stop(state)
            stream = None
        first = stream.lead.stop if stream else lead.first
        if first < lead.stop:
            samples = state.aligner.read(lead, first)
            stream = state.stream = stream or _Stream(lead, first * self._period_ns, samples[:, :1].copy())
            stream.lead = lead
            samples -= stream.offsets
            yield Block(_ahead(state.aligner.sensor), first * self._period_ns, self._picker.rate_hz, samples)

    def _stop(self, state: _Sensor) -> None:
        if state.stream:
            with _without_curves(self._picker):
                self._picker.flush(_ahead(state.aligner.sensor))
            state.stream = None

    def _announcements(self, picks: list[Pick]) -> Iterator[Pick]:
        # A long record may hold the verdict on a provisional pick too, and then only that counts.
        for pick in {pick.id: pick for pick in picks if pick.phase == "P"}.values():
            sensor = pick.sensor._replace(channel=pick.sensor.channel.removesuffix(_AHEAD))
            state = self._sensors[sensor]
            key = pick.time_ns if pick.announced_ns is None else pick.announced_ns
            if pick.status == "withdrawn":
                if key in state.unsettled and key not in state.seconded.values():
                    with suppress(ValueError):
                        state.announced_ns.remove(key)
                    yield replace(state.unsettled.pop(key), status="withdrawn")
            elif self._is_news(state, pick):
                state.announced_ns.append(key)
                # A nanosecond off the grid, so that no pick on all components can come to share its id.
                state.unsettled[key] = replace(
                    pick,
                    sensor=sensor,
                    time_ns=pick.time_ns + 1,
                    declared_ns=state.aligner.fed_ns or pick.declared_ns,
                    status="provisional",
                    announced_ns=None,
                )
                yield state.unsettled[key]

    def _is_news(self, state: _Sensor, pick: Pick) -> bool:
        aligner, stream, picked_ns = state.aligner, state.stream, state.aligner.picked_ns
        assert stream
        return (
            (picked_ns is None or pick.declared_ns > picked_ns - _STALE_NS)
            and pick.time_ns > stream.start_ns + AFTER_EDGE_NS
            and pick.announced_ns not in state.unsettled
            and all(abs(pick.time_ns - time_ns) > _SAME_NS for time_ns in state.announced_ns)
            and not aligner.is_masked(pick.time_ns, pick.declared_ns, stream.lead.segments)
        )


def _ahead(sensor: Sensor) -> Sensor:
    """Give the name under which the picker has a sensor's leading components. Real codes are upper case."""
    return Sensor(*sensor[:3], sensor.channel + _AHEAD)


def _nearest(state: _Sensor, time_ns: int, before_ns: int, after_ns: int) -> int | None:
    offsets = {key: pick.time_ns - time_ns for key, pick in state.unsettled.items()}
    near = [key for key, offset_ns in offsets.items() if -before_ns <= offset_ns <= after_ns]
    return min(near, key=lambda key: abs(offsets[key]), default=None)


@contextmanager
def _without_curves(picker: Picker) -> Iterator[None]:
    """Keep the second run's probabilities from whoever collects the picker's curves."""
    receiver = getattr(picker, "on_curves", None)
    source = cast(CurveSource, picker)
    if receiver:
        source.on_curves = None
    try:
        yield
    finally:
        if receiver:
            source.on_curves = receiver
