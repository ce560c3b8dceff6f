"""The Picker protocol for a method that follows one sensor at a time and counts in samples."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.classical.settings import RATE_HZ, parse_settings
from larzeh.picks import Phase, Pick, Sensor
from larzeh.times import NS
from larzeh.waveforms.blocks import Block

Samples = NDArray[np.float32]

_PERIOD_NS = round(NS / RATE_HZ)
_PIECE_SAMPLES = 1 << 16


class SamplePick(NamedTuple):
    """A pick, in samples from the start of its record."""

    phase: Phase
    onset: int
    declared: int
    uncertainty_s: float | None = None
    polarity: Literal["up", "down"] | None = None


class Follower(Protocol):
    """One sensor's state."""

    def push(self, samples_zne: Samples) -> list[SamplePick]: ...

    def finish(self) -> list[SamplePick]: ...


def in_order(arrivals: list[SamplePick]) -> list[SamplePick]:
    """As they would come sample by sample."""
    return sorted(arrivals, key=lambda arrival: (arrival.declared, arrival.phase))


class RecentSamples:
    """The latest piece of a record and `keep` samples before it, addressed from the record's start."""

    def __init__(self, keep: int) -> None:
        self._keep = keep
        self._buffer = np.empty(0, np.float32)
        self._first = 0
        self.stop = 0

    def append(self, samples: Samples) -> None:
        used, count = self.stop - self._first, samples.shape[-1]
        if used + count > self._buffer.shape[-1]:
            kept = min(used, self._keep)
            # Spare room, so that small packets do not each copy the whole history.
            buffer = np.empty((*samples.shape[:-1], kept + count + self._keep // 2), np.float32)
            buffer[..., :kept] = self._buffer[..., used - kept : used]
            self._buffer, self._first, used = buffer, self.stop - kept, kept
        self._buffer[..., used : used + count] = samples
        self.stop += count

    def window(self, start: int, stop: int) -> NDArray[np.float64]:
        """The samples from `start` to `stop`, cut short at the ends of the record."""
        start, stop = max(start, 0), min(stop, self.stop)
        assert start >= self._first, "the history is shorter than the window"
        return self._buffer[..., start - self._first : stop - self._first].astype(np.float64)


class ClassicalPicker:
    """Takes its parameters as keywords, as numbers or as text."""

    rate_hz = RATE_HZ

    def __init__(self, name: str, settings_type: Any, follower_type: Any, /, **parameters: Any) -> None:
        settings = parse_settings(settings_type, name, parameters)
        self.name, self.warm_up_s, self.delay_s = name, settings.warm_up_s, settings.delay_s
        self._new_follower = partial(follower_type, settings)
        self._records: dict[Sensor, tuple[int, Follower]] = {}

    def feed(self, blocks: Sequence[Block]) -> list[Pick]:
        picks = []
        for block in blocks:
            if not block.samples.shape[1]:
                continue
            if block.sensor not in self._records:
                self._records[block.sensor] = block.start_ns, self._new_follower()
            start_ns, follower = self._records[block.sensor]
            for first in range(0, block.samples.shape[1], _PIECE_SAMPLES):
                arrivals = follower.push(block.samples[:, first : first + _PIECE_SAMPLES])
                picks += [self._pick(block.sensor, start_ns, arrival) for arrival in arrivals]
        return picks

    def flush(self, sensor: Sensor) -> list[Pick]:
        if sensor not in self._records:
            return []
        start_ns, follower = self._records.pop(sensor)
        return [self._pick(sensor, start_ns, arrival) for arrival in follower.finish()]

    def _pick(self, sensor: Sensor, start_ns: int, arrival: SamplePick) -> Pick:
        return Pick(
            sensor,
            arrival.phase,
            time_ns=start_ns + arrival.onset * _PERIOD_NS,
            declared_ns=start_ns + arrival.declared * _PERIOD_NS,
            model=self.name,
            uncertainty_s=arrival.uncertainty_s,
            polarity=arrival.polarity,
        )
