"""A sensor's running peaks and intensity, which need no pick."""

import math

from larzeh.network.messages.station import Shaking
from larzeh.network.node.channel import Channel
from larzeh.network.node.quality import SensorHealth
from larzeh.network.node.running_peaks import LoudSecond
from larzeh.picks import Sensor
from larzeh.seismology.conversion import rounded
from larzeh.times import NS

FELT = 2.0
"""From this intensity up, shaking must have shown that it is the ground's before it counts."""

_ASSESS_NS = 4 * NS
# A component this far behind the others has stopped: a full record at 20 Hz holds 36 s.
_STOPPED_NS = 45 * NS
# An unfinished second is sent if its velocity is this much above that of the last few.
_GROWTH = 1.25
_GROWTH_S = 5
_IMPOSSIBLE = 1e3


def intensity_of(velocity_m_s: float) -> float:
    """Modified Mercalli intensity from peak ground velocity (Worden and others 2012)."""
    size = math.log10(max(100 * velocity_m_s, 1e-9))
    return min(max(1.0, min(4.62 + 2.17 * size, 3.78 + 1.47 * size), 2.89 + 3.16 * size), 10.0)


class SensorMeter:
    """Joins the loud seconds of a sensor's channels, each of which comes at its own pace."""

    __slots__ = ("_assessed_ns", "_loud_ns", "_peak", "_seconds", "_sent", "channels", "health", "sensor")

    def __init__(self, sensor: Sensor, start_ns: int) -> None:
        self.sensor = sensor
        self.channels: dict[str, Channel] = {}
        self.health = SensorHealth(start_ns)
        self._seconds: dict[int, dict[Channel, LoudSecond]] = {}
        self._sent: dict[int, float] = {}
        self._peak = 0, 0.0
        self._assessed_ns = start_ns - _ASSESS_NS // 4
        self._loud_ns = -(2**63)

    @property
    def leading(self) -> Channel:
        """The channel on which P is measured: the vertical, or with none the first that was heard."""
        return self.channels.get("Z") or next(iter(self.channels.values()))

    def add(self, channel: Channel) -> None:
        self.channels[channel.component] = channel
        for each in self.channels.values():
            each.leads = each is self.leading

    def note(self, channel: Channel, loud: list[LoudSecond] | None) -> bool:
        """Takes what a channel has just measured. True if the sensor's health should be assessed now."""
        now_ns = channel.measured_ns
        if loud:
            self._loud_ns = now_ns
            self.health.signal.loud(channel, max(loud[-4:], key=lambda peaks: peaks.acceleration))
            clipped = any(quality.clipped for quality in channel.qualities)
            for peaks in loud if channel.gain else ():
                if sum(peaks[1:]) < _IMPOSSIBLE:
                    second = self._seconds.setdefault(int(peaks.second), {})
                    second[channel] = peaks._replace(clipped=1.0) if clipped else peaks
        step_ns = NS // 2 if abs(now_ns - self._loud_ns) < 2 * NS else NS
        channel.due_ns = (now_ns + 1000) // step_ns * step_ns + step_ns - 1000
        since_ns = now_ns - self._assessed_ns
        return self.health.note(channel, bool(loud)) or not -_STOPPED_NS < since_ns < _ASSESS_NS

    def assess(self, clocks_are_rated: bool) -> None:
        channels, self._assessed_ns = self._live()
        self.health.signal.quiet(channels, self._assessed_ns)
        self.health.assess(channels, self._assessed_ns, clocks_are_rated)

    @property
    def has_news(self) -> bool:
        return bool(self._seconds)

    def shaking(self, final: bool = False) -> list[Shaking]:
        """The seconds that are now whole, and the unfinished ones in which the shaking has grown."""
        live, now_ns = self._live()
        live = [channel for channel in live if channel.gain and channel not in self.health.dead]
        horizontals = [channel for channel in live if channel.component != "Z"]
        used = horizontals or live
        messages = []
        for second in sorted(self._seconds):
            loud = [peaks for channel, peaks in self._seconds[second].items() if channel in used]
            shares = {c: min(max((c.measured_ns + c.period_ns / 2) / NS - second, 0), 1) for c in live}
            whole = final or all(shares[c] == 1 for c in used) or second * NS > now_ns + _STOPPED_NS
            coverage = 1.0 if whole and horizontals else round(min(sum(shares.values()) / 3, 0.99), 2)
            if loud and "gain" not in self.health.faults and coverage > self._sent.get(second, 0):
                peaks = LoudSecond(*map(max, zip(*loud, strict=True)))
                if self._has_grown(peaks) or whole:
                    self._sent[second] = coverage
                    messages.append(self._message(peaks, coverage, horizontals))
            if whole:
                del self._seconds[second]
                self._sent.pop(second, None)
        return messages

    def _live(self) -> tuple[list[Channel], int]:
        now_ns = max([channel.measured_ns for channel in self.channels.values()])
        return [c for c in self.channels.values() if now_ns - c.measured_ns < _STOPPED_NS], now_ns

    def _has_grown(self, peaks: LoudSecond) -> bool:
        second, velocity = self._peak
        recent = abs(peaks.second - second) <= _GROWTH_S
        if recent and peaks.velocity <= _GROWTH * velocity:
            return False
        # Shaking that has not shown itself to be the ground's is news again when it has.
        if self.health.signal.is_ground or intensity_of(peaks.velocity) < FELT:
            self._peak = int(peaks.second), peaks.velocity
        return True

    def _message(self, peaks: LoudSecond, coverage: float, horizontals: list[Channel]) -> Shaking:
        intensity, health = round(intensity_of(peaks.velocity), 2), self.health
        fault = next((kind for kind in ("calibration", "periodic", "clock") if kind in health.faults), None)
        is_sure = health.signal.is_ground and not health.signal.is_ringing(peaks)
        doubt = "undecided" if intensity >= FELT and not is_sure else None
        loud = self._seconds[int(peaks.second)]
        drawn_m = [
            rounded(loud[channel].wood_anderson) if channel in loud else 0.0 for channel in horizontals
        ]
        return Shaking(
            self.sensor,
            int(peaks.second) * NS,
            rounded(peaks.acceleration),
            rounded(peaks.velocity),
            intensity,
            rounded(peaks.wood_anderson),
            rounded(peaks.displacement),
            rounded(peaks.wood_anderson_noise),
            rounded(peaks.displacement_noise),
            coverage=coverage,
            horizontal=bool(horizontals),
            clipped=bool(peaks.clipped),
            fault=fault or health.signal.shape or doubt,
            wood_anderson_horizontals_m=(drawn_m[0], drawn_m[1]) if len(drawn_m) == 2 else None,
        )
