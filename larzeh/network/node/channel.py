"""One channel's packets, put in order, measured and kept for a while."""

from collections import deque
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.network.node.running_peaks import Background, RunningPeaks
from larzeh.picks import Sensor
from larzeh.seismology.conversion import Conversion, Samples, calibration
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet, Quality
from larzeh.waveforms.instruments import Gain
from larzeh.waveforms.joining import concatenated
from larzeh.waveforms.stations import Stations

_LONG_GAP_NS = 2 * NS
_CLOCK_JUMP_NS = 120 * NS
_UNKNOWN_GAIN_NS = 60 * NS
_RECENT_S = 4.0
_MAX_PENDING = 256
# With no gain the peaks only tell loud from quiet, so the scale keeps them under any absolute limit.
_COUNTS = Conversion("acceleration", 1e-12)


class Channel:
    """Packets wait in `pending` until `measure`, which is called about once a second of data.

    Its filters are those of `slot` in the `peaks` that all channels share.
    """

    def __init__(
        self,
        packet: Packet,
        sensor: Sensor,
        component: str,
        stations: Stations,
        peaks: RunningPeaks,
        slot: int,
    ) -> None:
        self.sensor, self.component, self.name, self._stations = sensor, component, packet.channel, stations
        self._peaks, self.slot = peaks, slot
        self.pending: list[Packet] = []
        self.history: deque[Packet] = deque()
        """The packets measured, on the channel that `leads` its sensor."""
        self.leads = False
        self.qualities: list[Quality] = []
        """The flags of the packets last measured."""
        self.next_ns = self.due_ns = packet.start_ns
        self.measured_ns = packet.start_ns
        """The time just after the last sample measured."""
        self.rate_hz = 0.0
        self.gain: Gain | None = None
        self._in_order = True
        self._recent: list[NDArray[Any]] = []
        self.kept = 0
        """How many packets have been measured since `forget`."""
        self._configure(packet)

    def add(self, packet: Packet) -> bool:
        """Take a packet as it came, which may be late or repeated, and say whether to `measure` now."""
        samples, start_ns = packet.samples, packet.start_ns
        self.pending.append(packet)
        follows = abs(start_ns - self.next_ns) < self.period_ns / 4
        self.next_ns = start_ns + int(len(samples) * self.period_ns)
        if not (follows and type(samples) is np.ndarray and packet.rate_hz == self.rate_hz):
            self._in_order = False
            if len(self.pending) > _MAX_PENDING or start_ns < self.due_ns - 2 * NS:
                return True
        return self.next_ns >= self.due_ns

    def measure(self) -> None:
        """Hand the pending packets to the peaks."""
        packets, self.pending = self.pending, []
        self.qualities = [packet.quality for packet in packets if packet.quality]
        if not self._in_order:
            packets.sort(key=attrgetter("start_ns"))
            self._in_order = True
        elif len(packets) > 1:
            packets = [concatenated(packets[0], [packet.samples for packet in packets])]
        for packet in packets:
            self._take(packet)
        if self.leads:
            self.history += packets
        self.kept += len(packets)

    def forget(self, keep_s: float) -> None:
        """Drop the history beyond `keep_s`, and the counts that are no longer recent."""
        history, self._recent, self.kept = self.history, self._recent_parts(), 0
        # The second test bounds the memory when packets are repeated or the clock jumps back.
        while len(history) > 1 and (
            abs(self.measured_ns - history[1].start_ns) > keep_s * NS or len(history) > 100 * keep_s
        ):
            history.popleft()

    def background(self) -> Background:
        return self._peaks.background(self.slot)

    def recent(self) -> Samples:
        """The last few seconds of counts that were measured."""
        counts = np.concatenate([np.empty(0), *self._recent_parts()])[-round(_RECENT_S * self.rate_hz) :]
        return counts[np.abs(counts) < 1e30]

    def _recent_parts(self) -> list[NDArray[Any]]:
        first, wanted = len(self._recent), _RECENT_S * self.rate_hz
        while first and wanted > 0:
            first -= 1
            wanted -= len(self._recent[first])
        return self._recent[first:]

    def _take(self, packet: Packet) -> None:
        late_ns = self.measured_ns - packet.start_ns
        jumped = not -_LONG_GAP_NS < late_ns < _CLOCK_JUMP_NS
        if jumped:
            self._peaks.restart(self.slot)
            self._recent.clear()
        elif late_ns > 0.75 * self.period_ns:
            repeated = round(late_ns / self.period_ns)
            if repeated >= len(packet.samples):
                return
            packet = packet.part(repeated, len(packet.samples))
        counts, start_ns = packet.samples, packet.start_ns
        if jumped or start_ns >= self._gain_until_ns or packet.rate_hz != self.rate_hz:
            self._configure(packet)
        if type(counts) is not np.ndarray:
            counts = np.array(np.ma.filled(counts.astype(np.float64), np.nan))
        self.measured_ns = start_ns + round(len(counts) * self.period_ns)
        self._peaks.add(self.slot, counts, start_ns)
        self._recent.append(counts)

    def _configure(self, packet: Packet) -> None:
        """Looks the gain up, and starts afresh if it or the rate has changed."""
        gain = self._stations.instrument_of(packet).gain
        self._gain_until_ns = gain.end_ns if gain else packet.start_ns + _UNKNOWN_GAIN_NS
        if gain == self.gain and abs(packet.rate_hz - self.rate_hz) <= 0.01 * self.rate_hz:
            return
        self.gain, self.rate_hz, self.period_ns = gain, packet.rate_hz, NS / packet.rate_hz
        self.calibration = calibration(gain, packet.channel, packet.rate_hz) if gain else _COUNTS
        self._peaks.configure(self.slot, self.calibration, packet.rate_hz)
        self._recent.clear()
