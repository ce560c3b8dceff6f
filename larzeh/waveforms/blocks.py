"""The two shapes that samples travel in: packets as recorded, and blocks ready for a picker."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.picks import Sensor
from larzeh.times import NS

if TYPE_CHECKING:
    from larzeh.waveforms.instruments import Instrument


class Quality(NamedTuple):
    """What a miniSEED record's flags say about its samples and its clock."""

    calibration: bool = False
    """A calibration signal is present."""
    clipped: bool = False
    """The amplifier saturated or the digitiser clipped."""
    time_questionable: bool = False
    clock_locked: bool = False
    """Many digitisers never set this, so False alone is no fault."""
    timing_percent: int | None = None
    """The digitiser's own rating of its clock, from 0 to 100."""


# Packets and blocks are never changed. Freezing would make them five times as slow to build.
@dataclass(slots=True)
class Packet:
    """Consecutive samples of one channel as recorded, from a fraction of a second to a day."""

    network: str
    station: str
    location: str
    channel: str
    start_ns: int
    rate_hz: float
    samples: NDArray[Any]
    quality: Quality | None = None
    """None if the source says nothing about it."""
    header: Instrument | None = None
    """The orientation and gain that the file itself states, if any."""

    @property
    def codes(self) -> tuple[str, str, str, str]:
        return self.network, self.station, self.location, self.channel

    @property
    def name(self) -> str:
        return ".".join(self.codes)

    @property
    def last_ns(self) -> int:
        if not self.rate_hz > 0:  # Logs have no rate.
            return self.start_ns
        return self.start_ns + round((len(self.samples) - 1) * NS / self.rate_hz)

    def time_ns(self, index: float) -> int:
        return self.start_ns + round(index * NS / self.rate_hz)

    def part(self, first: int, stop: int) -> Packet:
        """The samples from index `first` up to `stop`, as a packet that shares them."""
        if first == 0 and stop >= len(self.samples):
            return self
        start_ns = self.start_ns + round(first * NS / self.rate_hz)
        return Packet(
            *self.codes, start_ns, self.rate_hz, self.samples[first:stop], self.quality, self.header
        )


@dataclass(frozen=True, slots=True)
class PacketSpan:
    """What a packet's header says."""

    network: str
    station: str
    location: str
    channel: str
    start_ns: int
    last_ns: int
    rate_hz: float
    count: int
    header: Instrument | None = None
    """The orientation and gain that the file itself states, if any."""


@dataclass(slots=True)
class Block:
    """Samples of one sensor at a picker's rate, which follow its last block with no gap.

    `samples` is finite float32 of shape (3, n), in the order Z, N, E, at any scale, and with the
    recorder's constant offset taken out. A missing component is zeros; one that dies holds its last value,
    and goes on from there if it returns. Up is positive, as far as the metadata tells.
    """

    sensor: Sensor
    start_ns: int
    rate_hz: float
    samples: NDArray[np.float32]

    @property
    def period_ns(self) -> int:
        return round(NS / self.rate_hz)

    @property
    def first_index(self) -> int:
        """The first sample's number counted from 1970, by which windows are anchored to absolute time."""
        return (self.start_ns + self.period_ns // 2) // self.period_ns
