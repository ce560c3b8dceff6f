"""Ground motion in any window of an archived channel, through the filters that a live node uses."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterable
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.seismology.conversion import Conversion, Samples, are_counts, calibration
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.instruments import Gain

if TYPE_CHECKING:
    from larzeh.waveforms.stations import Stations

LEAD_S = 10.0
"""How long the filters run before an onset, where there is that much data."""
NO_DATA = "the waveforms do not cover that time"
NO_GAIN = "the station file gives no gain at that time"
NOT_COUNTS = (
    "the samples are not counts but already corrected, in a unit that their file does not state; "
    "list it in the station file, with a gain of 1"
)


class UnmeasurableError(Exception):
    """Its text is the reason, for the user."""


class Excerpt(NamedTuple):
    """A channel's samples from its first to its last in a window, with straight lines across gaps."""

    start_ns: int
    rate_hz: float
    counts: Samples
    is_known: NDArray[np.bool_]
    sensor: Conversion
    ground: Samples

    def count_before(self, time_ns: int) -> int:
        """Give the number of samples before a time."""
        return min(max(round((time_ns - self.start_ns) / NS * self.rate_hz), 0), len(self.counts))


class ArchivedChannel:
    def __init__(self, packets: Iterable[Packet], stations: Stations) -> None:
        self._packets, self._stations = sorted(packets, key=lambda packet: packet.start_ns), stations
        self._starts_ns = [packet.start_ns for packet in self._packets]
        self._reached_ns = list(accumulate((packet.last_ns for packet in self._packets), max))
        self._are_counts: dict[tuple[int, Gain], bool] = {}

    def excerpt(self, onset_ns: int, end_ns: int) -> Excerpt:
        """Convert a window and its lead, or raise UnmeasurableError."""
        start_ns = onset_ns - round(LEAD_S * NS)
        near = self._packets[
            bisect.bisect_left(self._reached_ns, start_ns) : bisect.bisect_left(self._starts_ns, end_ns)
        ]
        own = max((p for p in near if p.last_ns > onset_ns), key=lambda p: len(p.samples), default=None)
        if own is None:
            raise UnmeasurableError(NO_DATA)
        gain, rate_hz = self._gain(own, max(onset_ns, own.start_ns)), own.rate_hz
        counts = on_grid((p for p in near if abs(p.rate_hz / rate_hz - 1) < 0.01), start_ns, end_ns, rate_hz)
        known = np.flatnonzero(np.isfinite(counts))
        if len(known) < 2 or known[-1] <= LEAD_S * rate_hz:
            raise UnmeasurableError(NO_DATA)
        before = counts[known[known < LEAD_S * rate_hz]]
        offset = before.mean() if len(before) >= rate_hz else counts[known].mean()
        is_known = np.isfinite(counts[known[0] : known[-1] + 1])
        counts = np.interp(np.arange(known[0], known[-1] + 1), known, counts[known])
        sensor, first_ns = calibration(gain, own.channel, rate_hz), start_ns + round(known[0] / rate_hz * NS)
        return Excerpt(first_ns, rate_hz, counts, is_known, sensor, sensor.ground(counts - offset))

    def _gain(self, packet: Packet, time_ns: int) -> Gain:
        codes = f"{packet.network.strip()}.{packet.station.strip()}", packet.location, packet.channel.strip()
        gain = self._stations.instrument(*codes, time_ns, packet.header).gain
        if gain is None:
            raise UnmeasurableError(NO_GAIN)
        if (key := (id(packet), gain)) not in self._are_counts:
            self._are_counts[key] = are_counts(packet.samples, gain, packet.rate_hz)
        if not self._are_counts[key]:
            raise UnmeasurableError(NOT_COUNTS)
        return gain


def on_grid(packets: Iterable[Packet], start_ns: int, end_ns: int, rate_hz: float) -> Samples:
    """Give what packets in any order hold between two times, with NaN for the rest."""
    counts = np.full(math.ceil((end_ns - start_ns) / NS * rate_hz - 1e-6), np.nan)
    for packet in packets:
        first = math.floor((packet.start_ns - start_ns) * rate_hz / NS + 0.001)
        low, high = max(first, 0), min(first + len(packet.samples), len(counts))
        if low < high:
            part = packet.samples[low - first : high - first]
            counts[low:high] = part if type(part) is np.ndarray else np.ma.filled(part.astype(float), np.nan)
    return counts
