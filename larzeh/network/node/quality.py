"""A sensor's health, from its noise, the shape of its signal and its records' flags.

Every fault is a state of the data, so it ends when the data is sound again.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from larzeh.network.messages.station import FAULTS
from larzeh.network.node.artefacts import ARTEFACTS, is_pure_tone, judge
from larzeh.network.node.channel import Channel
from larzeh.network.node.running_peaks import LEARNING_S, Background, LoudSecond
from larzeh.seismology.conversion import QUIETEST_M_S2
from larzeh.times import NS

FLAT_S = 5.0
POOR_TIMING_PERCENT = 20
"""Digitisers rate a clock this low after hours with no lock."""

# A quiet second's peak acceleration is under these, even in a busy town and on a telephone's sensor.
_LOUDEST_M_S2 = {"velocity": 1e-2, "acceleration": 8e-2}
# Noise is only called too high once it has been steady for longer than an earthquake ever is.
_STEADY_S = 20
# A digitiser with nothing plugged in records white noise of a few counts.
_FLOOR_COUNTS = 0.2, 4.0
_FLOOR_CORRELATION = 0.3
_UNPLUGGED_DROP = 8.0
_PROVEN_NS = 3600 * NS
_FLAG_NS = 10 * NS
_QUIET_NS = 5 * NS
_TONE_CHECK_NS = 60 * NS
_SURE_CHECK_NS = 8 * NS
_EPISODE_NS = 45 * NS
_RINGING_NS = 120 * NS
# Felt shaking near its source has a peak velocity of under this many seconds times its peak acceleration.
_RINGING_S = 0.25
_SURE = 3
# A wave is judged again when it has grown this much. What came before says nothing of a towering one.
_GROWTH = 4.0
_TOWERING = 30.0
# Smaller glitches, however regular, do not keep a sensor from recording earthquakes.
_LARGE_STEP_M_S = 1e-4


class Fault(NamedTuple):
    kind: str
    """One of FAULTS."""
    detail: str


def worst(faults: Iterable[Fault]) -> Fault | None:
    return min(faults, key=lambda fault: (FAULTS.index(fault.kind), fault.detail), default=None)


class SignalCheck:
    """Whether what a sensor now records is the ground, by a running vote of `artefacts.judge`.

    A wave that began as an earthquake outvotes a few seconds in which it happens to be simple.
    """

    __slots__ = ("_checked_ns", "_level", "_loud_ns", "_periodic_ns", "_turn", "_votes", "shape")

    def __init__(self, start_ns: int) -> None:
        self.shape: str | None = None
        """The artefact, while the vote is against the ground."""
        self._votes = self._turn = 0
        self._level = 0.0, 0.0
        self._loud_ns = 0
        self._periodic_ns = -(2**63)
        self._checked_ns = start_ns + _QUIET_NS - _TONE_CHECK_NS

    @property
    def is_ground(self) -> bool:
        return self._votes > 0

    @property
    def is_periodic(self) -> bool:
        large_steps = self.shape == "step" and self._level[1] > _LARGE_STEP_M_S
        return self._votes <= -_SURE and (self.shape == "oscillation" or large_steps)

    def is_ringing(self, peaks: LoudSecond) -> bool:
        """Whether a second's velocity is only the filters' memory of a periodic signal that has ended."""
        is_recent = abs(peaks.second * NS - self._periodic_ns) < _RINGING_NS
        return is_recent and peaks.velocity > _RINGING_S * peaks.acceleration

    def loud(self, channel: Channel, peaks: LoudSecond) -> None:
        """Takes a channel's loudest new second. It is judged if it is news, or the last verdict is old."""
        now_ns = channel.measured_ns
        # Long periods ring on for minutes after a calibration has ended.
        if self.is_periodic and _TOWERING * peaks.acceleration < self._level[0]:
            return
        if abs(now_ns - self._loud_ns) > _EPISODE_NS:
            self._level, self._votes, self._loud_ns = (0.0, 0.0), min(self._votes, 0), now_ns
        self._loud_ns = max(self._loud_ns, now_ns)
        growth = max(
            peaks.acceleration / (self._level[0] or 1e-30), peaks.velocity / (self._level[1] or 1e-30)
        )
        wait_ns = _SURE_CHECK_NS if self._votes >= _SURE else NS if self._votes else 0
        if growth < _GROWTH and abs(now_ns - self._checked_ns) < 0.9 * wait_ns:
            return
        self._checked_ns = now_ns
        background = channel.background()
        verdict = judge(channel.recent() - background.offset_counts, channel.rate_hz, background.counts)
        if verdict == "ground":
            self._vote(
                1, self.shape, afresh=growth >= _GROWTH and not self.is_ground and not self.is_periodic
            )
        elif verdict in ARTEFACTS and growth > _TOWERING:
            self._vote(-1, verdict, afresh=self.is_ground)
        # An earthquake's surface waves are smooth, and where it is clipped it has steps.
        elif verdict == "oscillation" or (verdict in ARTEFACTS and self._votes < _SURE - 1):
            self._vote(-1, verdict, afresh=False)
        if verdict != "undecided" or self._votes >= _SURE:
            self._level = max(self._level[0], peaks.acceleration), max(self._level[1], peaks.velocity)

    def quiet(self, channels: list[Channel], now_ns: int) -> None:
        """Ends a past wave's vote, and now and then looks for a tone that has become the noise level."""
        wait_ns = _QUIET_NS if self._votes else _TONE_CHECK_NS
        if 0 <= now_ns - self._loud_ns < _QUIET_NS or abs(now_ns - self._checked_ns) < wait_ns:
            return
        self._checked_ns, self._level = now_ns, (0.0, 0.0)
        if is_pure_tone(channels[self._turn % len(channels)].recent()):
            self._votes, self.shape = -_SURE, "oscillation"
        else:
            self._votes, self.shape, self._turn = 0, None, self._turn + 1

    def _vote(self, vote: int, shape: str | None, afresh: bool) -> None:
        self._votes = max(-_SURE, min((0 if afresh else self._votes) + vote, _SURE))
        self.shape = shape if self._votes < 0 else None
        if self.is_periodic:
            self._periodic_ns = self._checked_ns


class SensorHealth:
    """One sensor's faults. `assess` brings them up to date."""

    __slots__ = (
        "_calibration_ns",
        "_clock_ns",
        "_noise_counts",
        "_proven_ns",
        "_unplugged",
        "at_floor",
        "dead",
        "faults",
        "signal",
        "timing_percent",
    )

    def __init__(self, start_ns: int) -> None:
        self.signal = SignalCheck(start_ns)
        self.faults: dict[str, Fault] = {}
        self.dead: set[Channel] = set()
        """The channels that are flat."""
        self.at_floor = self._unplugged = False
        self.timing_percent: int | None = None
        self._calibration_ns = self._clock_ns = self._proven_ns = -(2**63)
        self._noise_counts = 0.0

    def note(self, channel: Channel, is_loud: bool) -> bool:
        """Takes the flags of a channel's new records. True if its faults may have changed at once."""
        changed = is_loud and (self.at_floor or bool(self.dead))
        if is_loud:
            self._proven_ns = channel.measured_ns
        for quality in channel.qualities:
            if quality.calibration:
                self._calibration_ns, changed = channel.measured_ns, True
            if quality.time_questionable:
                self._clock_ns, changed = channel.measured_ns, True
            if quality.timing_percent is not None:
                self.timing_percent = quality.timing_percent
        return changed or self.signal.is_periodic != ("periodic" in self.faults)

    def assess(self, channels: Collection[Channel], now_ns: int, clocks_are_rated: bool) -> None:
        """`clocks_are_rated` says that a rating of 0 is meant: many digitisers write it for unknown."""
        backgrounds = {channel: channel.background() for channel in channels}
        self.dead = {channel for channel, noise in backgrounds.items() if noise.flat_s >= FLAT_S}
        known = {c: b for c, b in backgrounds.items() if c not in self.dead and b.learned_s >= LEARNING_S - 1}
        self._check_floor(known, now_ns)
        faults = [fault for channel, noise in known.items() if (fault := _gain_fault(channel, noise))]
        if len(self.dead) == len(channels):
            faults.append(Fault("flat", "its samples do not change"))
        elif self._unplugged:
            faults.append(
                Fault("flat", "it records only its digitiser's noise, so the sensor may be unplugged")
            )
        if abs(now_ns - self._calibration_ns) < _FLAG_NS:
            faults.append(Fault("calibration", "its records are flagged as a calibration"))
        if self.signal.is_periodic:
            signal = "one oscillation" if self.signal.shape == "oscillation" else "steps"
            faults.append(Fault("periodic", f"it records {signal}, as in a calibration"))
        percent = self.timing_percent
        if abs(now_ns - self._clock_ns) < _FLAG_NS:
            faults.append(Fault("clock", "its records are flagged as having a questionable time"))
        elif percent is not None and percent < POOR_TIMING_PERCENT and (percent or clocks_are_rated):
            faults.append(Fault("clock", f"its digitiser rates its clock at {percent}%"))
        self.faults = {fault.kind: fault for fault in sorted(faults, reverse=True)}

    def _check_floor(self, known: dict[Channel, Background], now_ns: int) -> None:
        counts, is_white = 0.0, True
        for background in known.values():
            counts = max(counts, background.counts.innovation)
            is_white &= background.counts.correlation < _FLOOR_CORRELATION
        low, high = _FLOOR_COUNTS
        self.at_floor = low < counts < high and is_white and abs(now_ns - self._proven_ns) > _PROVEN_NS
        dropped = counts < high and self._noise_counts > _UNPLUGGED_DROP * max(counts, low)
        if dropped and is_white and known:
            self._proven_ns, self._noise_counts, self.at_floor, self._unplugged = -(2**63), 0.0, True, True
        # A broadband seismometer always shows the microseism, which is not white.
        self._unplugged = self.at_floor and (
            self._unplugged or all(channel.name[:2].upper() in ("HH", "BH") for channel in known)
        )
        self._noise_counts = max(counts, 0.97 * self._noise_counts)


def _gain_fault(channel: Channel, background: Background) -> Fault | None:
    if channel.gain is None:
        return None
    quantity = channel.calibration.quantity
    lowest, highest = QUIETEST_M_S2[quantity], _LOUDEST_M_S2[quantity]
    if lowest <= background.acceleration_m_s2 <= highest:
        return None
    noise = f"with its gain the noise on {channel.name} is {background.acceleration_m_s2:.0e} m/s²"
    if background.acceleration_m_s2 < lowest:
        return Fault("gain", f"{noise}, too low to be true; are the samples in physical units, not counts?")
    if background.steady_s >= _STEADY_S:
        return Fault("gain", f"{noise}, too high to be true; check the gain and its unit")
    return None
