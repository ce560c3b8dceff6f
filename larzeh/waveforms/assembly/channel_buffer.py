"""Turns one channel's packets into continuous float32 segments on the picker's sample grid."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.signal.resample import Resampler
from larzeh.times import NS
from larzeh.waveforms.assembly.faults import Samples
from larzeh.waveforms.assembly.ordering import Clock, Sequencer
from larzeh.waveforms.assembly.repair import Findings, Quiet, Repairer
from larzeh.waveforms.settings import AssemblySettings
from larzeh.waveforms.summary import ChannelSummary

STEP_SAMPLES = 1 << 15
"""Long packets go through in steps that fit the processor's cache."""


@dataclass(slots=True, eq=False)
class Segment:
    """Sound samples with no gap, from index `first` of the grid. Those from `start` up to `stop` wait."""

    first: int
    start: int
    stop: int
    parts: list[NDArray[np.float32]]
    quiet: int = 0
    """How many samples before `first` were zero, since the noise is under one count."""
    count_size: float = 0.0
    """The size of that count."""
    joined: int | None = None
    """The first index that went into a block."""
    shift: float = 0.0
    """What blocks add to the samples, so that they go on from the value that their row held."""

    def waiting(self) -> NDArray[np.float32]:
        if len(self.parts) > 1:
            self.parts = [np.concatenate(self.parts)]
        return self.parts[0]

    def take(self, count: int) -> NDArray[np.float32]:
        samples = self.parts[0] if len(self.parts) == 1 else self.waiting()
        self.start += count
        if count == len(samples):
            self.parts = []
            return samples
        self.parts = [samples[count:]]
        return samples[:count]


class ChannelBuffer:
    """Orders, repairs and resamples the channel `code`, which fills `row` of its sensor's blocks.

    A `sign` of -1 turns the samples over.
    """

    def __init__(
        self,
        code: str,
        row: int,
        sign: int,
        rate_hz: float,
        settings: AssemblySettings,
        statistics: ChannelSummary,
        findings: Findings,
    ) -> None:
        self.code, self._row, self._sign = code, row, sign
        self.sequencer = Sequencer(settings, statistics)
        self.segments: deque[Segment] = deque()
        self.settled: int | None = None
        """Nothing more will come before this index of the grid."""
        self.delay_ns = 0
        self.closed = False
        self._rate_hz, self._settings, self._statistics = rate_hz, settings, statistics
        self._findings = findings
        self._period_ns = round(NS / rate_hz)
        self._repairer: Repairer | None = None
        self._resampler: Resampler | None = None
        self._offset = 0.0
        self._has_segment = False

    @property
    def running(self) -> bool:
        """Whether the last segment may yet grow."""
        return self._resampler is not None

    def close(self) -> None:
        """Give out all that is held back; the queue must be empty."""
        self._end_clock()
        self.sequencer.close()
        self.closed = True

    def load(self) -> Samples:
        """Take a step's worth of the queue, and return the window whose suspects `advance` needs."""
        queue = self.sequencer.queue
        if isinstance(queue[0], Clock):
            self._end_clock()
            self._repairer = Repairer(queue[0], self._settings, self._statistics, self._findings, self._row)
            self._statistics.rate_hz, self.closed = queue[0].rate_hz, False
            queue.popleft()
        assert self._repairer
        parts: list[NDArray[Any]] = []
        room = STEP_SAMPLES
        while queue and room and not isinstance(samples := queue[0], Clock):
            if len(samples) > room:
                queue[0], samples = samples[room:], samples[:room]
            else:
                queue.popleft()
            room -= len(samples)
            parts.append(samples if type(samples) is np.ndarray else _unmasked(samples))
        return self._repairer.load(parts)

    def advance(self, suspects: list[int]) -> None:
        repairer = self._repairer
        assert repairer
        for start_ns, samples, shift, quiet in repairer.repair(suspects):
            if start_ns is not None:
                self._start_segment(start_ns, repairer.clock.rate_hz, quiet or Quiet(0.0, samples[0]))
            assert self._resampler
            self._offset += shift
            self._statistics.usable_s += len(samples) / repairer.clock.rate_hz
            # Single precision cannot hold noise on top of a large offset.
            self._extend(
                self._resampler.feed(samples - self._offset if self._sign > 0 else self._offset - samples)
            )
        if repairer.running:
            assert self._resampler
            self.settled = self._resampler.next_index
        else:
            self._end_segment()
            self.settled = repairer.judged_ns // self._period_ns

    def _end_clock(self) -> None:
        if self._repairer:
            self.advance(self._repairer.screened_ending())
            self._repairer = None

    def _start_segment(self, start_ns: int, rate_hz: float, quiet: Quiet) -> None:
        self._end_segment()
        self._resampler, self._offset = Resampler(rate_hz, self._rate_hz, start_ns), quiet.level
        first = self._resampler.next_index
        self.segments.append(
            Segment(first, first, first, [], int(quiet.seconds * self._rate_hz), quiet.count_size)
        )
        self.delay_ns = self._resampler.delay_ns
        self._statistics.resampled |= not self._resampler.is_identity
        self._statistics.long_gaps += self._has_segment
        self._has_segment = True

    def _end_segment(self) -> None:
        if self._resampler:
            self._extend(self._resampler.flush())
            self._resampler = None

    def _extend(self, samples: Samples) -> None:
        if len(samples):
            segment = self.segments[-1]
            segment.parts.append(samples.astype(np.float32))
            segment.stop += len(samples)


def _unmasked(samples: NDArray[Any]) -> Samples:
    return np.ma.filled(samples.astype(np.float64), np.nan)
