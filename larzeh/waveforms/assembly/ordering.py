"""Puts one channel's packets in order, and drops the samples that come twice."""

import heapq
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.settings import AssemblySettings
from larzeh.waveforms.summary import ChannelSummary

_REMEMBERED_PACKETS = 8
_LONG_PACKET_S = 60.0
_MAX_HELD_PACKETS = 100_000


class Clock(NamedTuple):
    """The time of sample 0 and the rate, which hold until the next clock."""

    start_ns: int
    rate_hz: float

    def time_ns(self, index: int) -> int:
        return self.start_ns + round(index * NS / self.rate_hz)


class Sequencer:
    """Fills `queue` with clocks and samples. A short gap is a run of NaN; a long one starts a new clock."""

    def __init__(self, settings: AssemblySettings, statistics: ChannelSummary) -> None:
        self.queue: deque[Clock | NDArray[Any]] = deque()
        self.heard_ns: int | None = None
        """The last sample queued."""
        self.resumed_ns: int | None = None
        """The start of the latest clock."""
        self.longest_samples = 0
        self.rate_hz = 0.0
        self.conflict_ns: int | None = None
        """The last sample queued when a record last contradicted an earlier one."""
        self.held: list[tuple[int, int, Packet]] = []
        self._hold_s, self._max_gap_s, self._statistics = settings.hold_s, settings.max_gap_s, statistics
        self._clock: Clock | None = None
        self._count = self._arrivals = 0
        self._held_s = 0.0
        self._recent: deque[Packet] = deque(maxlen=_REMEMBERED_PACKETS)

    @property
    def next_due_ns(self) -> int | None:
        """Where the next packet ends if it is as long as the last."""
        return None if self.heard_ns is None else self.heard_ns + round(_duration_s(self._recent[-1]) * NS)

    def is_behind(self, time_ns: int | None) -> bool:
        return time_ns is not None and (self.heard_ns is None or self.heard_ns < time_ns)

    def take(self, packet: Packet) -> None:
        clock = self._clock
        if clock and packet.rate_hz == clock.rate_hz and not self.held and self._ahead(packet) == 0:
            self._append(packet, 0)
            return
        self._arrivals += 1
        self._held_s += _duration_s(packet)
        heapq.heappush(self.held, (packet.start_ns, self._arrivals, packet))
        while self.held and (self._follows(self.held[0][2]) or self._waited_enough()):
            self._place_first_held()

    def release(self) -> None:
        """Stop waiting for missing records."""
        while self.held:
            self._place_first_held()

    def close(self) -> None:
        """Whatever comes next starts a new clock."""
        self._clock = None

    def _ahead(self, packet: Packet) -> int:
        """Samples missing before the packet; negative for an overlap."""
        assert self._clock
        return round((packet.start_ns - self._clock.start_ns) * self._clock.rate_hz / NS) - self._count

    def _follows(self, packet: Packet) -> bool:
        return self.heard_ns is not None and packet.start_ns - self.heard_ns < 1.5 * NS / packet.rate_hz

    def _waited_enough(self) -> bool:
        # Not counting the first lets two long records swap places, and keeps one with a wild time harmless.
        behind_first_s = self._held_s - _duration_s(self.held[0][2])
        return (
            behind_first_s > self._hold_s - 1e-6
            or self._held_s > max(self._hold_s, _LONG_PACKET_S)
            or len(self.held) > _MAX_HELD_PACKETS
        )

    def _place_first_held(self) -> None:
        packet = heapq.heappop(self.held)[2]
        self._held_s = self._held_s - _duration_s(packet) if self.held else 0.0
        repeats = self._repeats(packet)
        if repeats >= len(packet.samples):
            return
        missing = self._ahead(packet) + repeats if self._clock and self._keeps_time(packet) else None
        if missing is None or missing > round(self._max_gap_s * packet.rate_hz):
            self._clock = Clock(packet.start_ns + round(repeats * NS / packet.rate_hz), packet.rate_hz)
            self._count, self.resumed_ns = 0, self._clock.start_ns
            self.rate_hz = packet.rate_hz
            self.queue.append(self._clock)
        elif missing > 0:
            self.queue.append(np.full(missing, np.nan))
            self._count += missing
        self._append(packet, repeats)

    def _keeps_time(self, packet: Packet) -> bool:
        """Some digitisers state a slightly different rate in every record."""
        assert self._clock
        return abs(packet.rate_hz / self._clock.rate_hz - 1) * max(len(packet.samples), 50) < 1

    def _repeats(self, packet: Packet) -> int:
        """How many of the packet's first samples fall in time that is already queued."""
        if self.heard_ns is None:
            return 0
        count = round((self.heard_ns - packet.start_ns) * packet.rate_hz / NS) + 1
        if count <= 0:
            return 0
        # A drifting clock overlaps by a sample now and then, which is no fault.
        if count > 1 or len(packet.samples) == 1:
            if any(_contradicts(packet, earlier) for earlier in self._recent):
                self._statistics.conflicting += 1
                self.conflict_ns = self.heard_ns
            else:
                self._statistics.repeated += 1
        return count

    def _append(self, packet: Packet, first: int) -> None:
        assert self._clock
        samples = packet.samples[first:] if first else packet.samples
        self.queue.append(samples)
        count = len(samples)
        self._count += count
        self.heard_ns = self._clock.time_ns(self._count - 1)
        if count > self.longest_samples:
            self.longest_samples = count
        if count > _LONG_PACKET_S * packet.rate_hz:
            self._recent.clear()
        self._recent.append(packet)


def _duration_s(packet: Packet) -> float:
    return len(packet.samples) / packet.rate_hz


def _contradicts(packet: Packet, earlier: Packet) -> bool:
    shift = round((packet.start_ns - earlier.start_ns) * earlier.rate_hz / NS)
    ours, theirs = packet.samples[max(-shift, 0) :], earlier.samples[max(shift, 0) :]
    count = min(len(ours), len(theirs))
    return not np.array_equal(ours[:count], theirs[:count], equal_nan=True)
