"""One channel's packets, put in order, measured and kept for a while."""

from collections import deque
from operator import attrgetter

import numpy as np

from larzeh.network.node.running_peaks import LoudSecond, RunningPeaks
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
# With no gain the peaks only tell loud from quiet, so the scale keeps them under any absolute limit.
_COUNTS = Conversion("acceleration", 1e-12)


class Channel:
    """Packets wait in `pending` until `measure`, which is called about once a second of data."""

    __slots__ = (
        "_gain_until_ns",
        "_measured_ns",
        "_stations",
        "calibration",
        "component",
        "due_ns",
        "gain",
        "history",
        "in_order",
        "name",
        "next_ns",
        "peaks",
        "pending",
        "period_ns",
        "qualities",
        "rate_hz",
        "sensor",
    )

    def __init__(self, packet: Packet, sensor: Sensor, component: str, stations: Stations) -> None:
        self.sensor, self.component, self.name, self._stations = sensor, component, packet.channel, stations
        self.pending: list[Packet] = []
        self.history: deque[Packet] = deque()
        self.qualities: list[Quality] = []
        """The flags of the packets last measured."""
        self.in_order = True
        self.next_ns = self.due_ns = self._measured_ns = packet.start_ns
        self.rate_hz = 0.0
        self.gain: Gain | None = None
        self._configure(packet)

    @property
    def measured_ns(self) -> int:
        """The time just after the last sample measured."""
        return self._measured_ns

    def measure(self, keep_s: float) -> list[LoudSecond]:
        """The loud seconds in the pending packets. `history` keeps `keep_s` of them."""
        packets, self.pending = self.pending, []
        self.qualities = [packet.quality for packet in packets if packet.quality]
        if self.in_order and len(packets) > 1:
            packets = [concatenated(packets[0], [packet.samples for packet in packets])]
        elif not self.in_order:
            packets.sort(key=attrgetter("start_ns"))
        self.in_order = True
        loud: list[LoudSecond] = []
        for packet in packets:
            loud += self._take(packet)
        if keep_s:
            history = self.history
            history.extend(packets)
            # The second test bounds the memory when packets are repeated or the clock jumps back.
            while len(history) > 1 and (
                abs(self._measured_ns - history[1].start_ns) > keep_s * NS or len(history) > 100 * keep_s
            ):
                history.popleft()
        return loud

    def recent(self) -> Samples:
        """The last few seconds of counts that were measured."""
        counts = self.peaks.recent()
        return counts[np.abs(counts) < 1e30]

    def _take(self, packet: Packet) -> list[LoudSecond]:
        late_ns = self._measured_ns - packet.start_ns
        jumped = not -_LONG_GAP_NS < late_ns < _CLOCK_JUMP_NS
        if jumped:
            self.peaks.restart()
        elif late_ns > 0.75 * self.period_ns:
            repeated = round(late_ns / self.period_ns)
            if repeated >= len(packet.samples):
                return []
            packet = packet.part(repeated, len(packet.samples))
        if jumped or packet.start_ns >= self._gain_until_ns or packet.rate_hz != self.rate_hz:
            self._configure(packet)
        counts = packet.samples
        if type(counts) is not np.ndarray:
            counts = np.array(np.ma.filled(counts.astype(np.float64), np.nan))
        self._measured_ns = packet.start_ns + round(len(counts) * self.period_ns)
        return self.peaks.advance(counts, packet.start_ns)

    def _configure(self, packet: Packet) -> None:
        """Looks the gain up, and starts afresh if it or the rate has changed."""
        gain = self._stations.instrument_of(packet).gain
        self._gain_until_ns = gain.end_ns if gain else packet.start_ns + _UNKNOWN_GAIN_NS
        if gain == self.gain and abs(packet.rate_hz - self.rate_hz) <= 0.01 * self.rate_hz:
            return
        self.gain, self.rate_hz, self.period_ns = gain, packet.rate_hz, NS / packet.rate_hz
        self.calibration = calibration(gain, packet.channel, packet.rate_hz) if gain else _COUNTS
        self.peaks = RunningPeaks(self.calibration, packet.rate_hz)
