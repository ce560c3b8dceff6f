"""Counts what a run picked, resampled, bridged and skipped, and why."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from larzeh.errors import listed
from larzeh.picks import Sensor

MAX_NOTES = 10_000
CHANNEL_COUNTS = (
    "usable_s",
    "bridged",
    "bridged_s",
    "long_gaps",
    "spikes",
    "steps",
    "repeated",
    "conflicting",
)
_NAMED = 5
# Faster sampling than this is for mines, glaciers and boreholes.
_FAST_HZ = 200


@dataclass(slots=True)
class ChannelSummary:
    rate_hz: float = 0.0
    resampled: bool = False
    usable_s: float = 0.0
    bridged: int = 0
    bridged_s: float = 0.0
    long_gaps: int = 0
    spikes: int = 0
    steps: int = 0
    repeated: int = 0
    """Records that came again, or too late."""
    conflicting: int = 0
    """Records that overlap others with different samples."""

    def add(self, other: ChannelSummary) -> None:
        self.rate_hz, self.resampled = other.rate_hz, self.resampled or other.resampled
        for name in CHANNEL_COUNTS:
            setattr(self, name, getattr(self, name) + getattr(other, name))


@dataclass(slots=True)
class SensorSummary:
    channels: dict[str, ChannelSummary] = field(default_factory=dict)
    picked_s: float = 0.0
    longest_s: float = 0.0
    p_picks: int = 0
    s_picks: int = 0
    picks_at_edges: int = 0

    @property
    def gaps(self) -> int:
        """Bridged and long gaps, on the component that has most."""
        return max([channel.bridged + channel.long_gaps for channel in self.channels.values()] or [0])

    def add(self, other: SensorSummary) -> None:
        for code, channel in other.channels.items():
            self.channels.setdefault(code, ChannelSummary()).add(channel)
        self.longest_s = max(self.longest_s, other.longest_s)
        for name in ("picked_s", "p_picks", "s_picks", "picks_at_edges"):
            setattr(self, name, getattr(self, name) + getattr(other, name))


@dataclass
class Summary:
    sensors: dict[Sensor, SensorSummary] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    """Files and channels that were rightly left out, with the reason."""
    failed: dict[str, str] = field(default_factory=dict)
    """Those that should have been used and could not be."""
    notes: list[str] = field(default_factory=list)
    warm_up_s: float = 0.0

    def skip(self, name: str, reason: str, problem: bool = False) -> None:
        reasons = self.failed if problem else self.skipped
        if len(reasons) < MAX_NOTES:
            reasons[name] = reason.removeprefix(f"{name}: ")

    def warn(self, text: str) -> None:
        if len(self.notes) < MAX_NOTES and text not in self.notes:
            self.notes.append(text)

    @property
    def problems(self) -> list[str]:
        return [f"{name}: {reason}" for name, reason in self.failed.items()]

    @property
    def warnings(self) -> list[str]:
        return self.notes + [
            f"{name}: {_some(channel.conflicting, 'overlapping record')} with different samples;"
            " the first was kept"
            for name, channel in self._channels()
            if channel.conflicting
        ]

    def merge(self, other: Summary) -> None:
        for sensor, statistics in other.sensors.items():
            self.sensors.setdefault(sensor, SensorSummary()).add(statistics)
        self.skipped |= other.skipped
        self.failed |= other.failed
        for note in other.notes:
            self.warn(note)
        self.warm_up_s = max(self.warm_up_s, other.warm_up_s)

    def to_dict(self) -> dict[str, Any]:
        sensors = [[list(sensor), asdict(statistics)] for sensor, statistics in self.sensors.items()]
        return {**vars(self), "sensors": sensors}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Summary:
        sensors = {}
        for codes, statistics in fields["sensors"]:
            channels = {code: ChannelSummary(**channel) for code, channel in statistics["channels"].items()}
            sensors[Sensor(*codes)] = SensorSummary(**{**statistics, "channels": channels})
        return cls(**{**fields, "sensors": sensors})

    def lines(self) -> list[str]:
        """The account for a person to read."""
        used = [statistics for statistics in self.sensors.values() if statistics.picked_s]
        p_picks, s_picks = (
            sum(statistics.p_picks for statistics in used),
            sum(statistics.s_picks for statistics in used),
        )
        span = _duration(sum(statistics.picked_s for statistics in used))
        lines = [f"picked {span} of data from {_some(len(used), 'sensor')}: {p_picks} P and {s_picks} S"]
        lines += [*self._repairs(), *self._left_out()]
        lines += [f"warning: {text}" for text in self.warnings]
        lines += [f"could not use {text}" for text in self.problems]
        return lines if p_picks + s_picks else [*lines, f"no picks: {self._why_empty(used)}"]

    def _channels(self) -> Iterator[tuple[str, ChannelSummary]]:
        for sensor, statistics in self.sensors.items():
            for code, channel in statistics.channels.items():
                yield ".".join((*sensor[:3], code)), channel

    def _repairs(self) -> Iterator[str]:
        channels = dict(self._channels())
        if rates := [channel.rate_hz for channel in channels.values() if channel.resampled]:
            named = listed([f"{rate:g}" for rate in sorted(set(rates))], _NAMED)
            hint = "; for very brief events, see --time-scale" * (max(rates) > _FAST_HZ)
            yield f"resampled {_some(len(rates), 'channel')} from {named} Hz{hint}"
        bridged_s = _duration(sum(channel.bridged_s for channel in channels.values()))
        for count, noun, wording in (
            ("bridged", "short gap", f"bridged {{}}, {bridged_s} in all"),
            ("long_gaps", "long gap", "started afresh after {}"),
            ("spikes", "spike", "removed {}"),
            ("steps", "step", "levelled {} in the offset"),
            ("repeated", "repeated or late record", "dropped {}"),
        ):
            counts = {name: getattr(channel, count) for name, channel in channels.items()}
            if total := sum(counts.values()):
                where = listed([name for name in counts if counts[name]], _NAMED)
                yield f"{wording.format(_some(total, noun))}: {where}"
        if at_edges := sum(statistics.picks_at_edges for statistics in self.sensors.values()):
            yield f"dropped {_some(at_edges, 'pick')} inside a gap or at its edge"

    def _left_out(self) -> Iterator[str]:
        dead = "no usable samples (flat, NaN, masked or only a few)"
        reasons = {name: dead for name, channel in self._channels() if not channel.usable_s} | self.skipped
        by_reason: dict[str, list[str]] = {}
        for name, reason in reasons.items():
            by_reason.setdefault(reason, []).append(name)
        for reason, names in by_reason.items():
            yield f"skipped {listed(names, _NAMED)}: {reason}"
        partial = [
            str(sensor)
            for sensor, statistics in self.sensors.items()
            if 0 < sum(channel.usable_s > 0 for channel in statistics.channels.values()) < 3
        ]
        if partial:
            yield f"picked on fewer than three components: {listed(partial, _NAMED)}"

    def _why_empty(self, used: list[SensorSummary]) -> str:
        if not used:
            anything = self.sensors or self.skipped or self.failed
            return (
                "nothing given could be picked, for the reasons above"
                if anything
                else "no waveforms were given or selected"
            )
        why = "no arrival passed the picker's thresholds"
        if any(statistics.picks_at_edges for statistics in used):
            why += " away from gaps"
        longest_s = max(statistics.longest_s for statistics in used)
        if longest_s < self.warm_up_s:
            why += f", and no segment is over {longest_s:.1f} s, against its {self.warm_up_s:g} s of warm-up"
        return why


def _some(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 7200 else f"{seconds / 3600:.1f} h"
