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
from larzeh.waveforms.assembly.repair import Findings, Quiet, RepairedPiece, Repairer, screen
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
    parts: list[Samples]
    quiet: int = 0
    """How many samples before `first` were zero, since the noise is under one count."""
    count_size: float = 0.0
    """The size of that count."""
    joined: int | None = None
    """The first index that went into a block."""
    shift: float = 0.0
    """What blocks add to the samples, so that they go on from the value that their row held."""

    def waiting(self) -> Samples:
        if len(self.parts) > 1:
            self.parts = [np.concatenate(self.parts)]
        return self.parts[0]

    def take(self, count: int) -> Samples:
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

    repairer: Repairer
    """That of the latest clock."""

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
        self._resampler: Resampler | None = None
        self._offset = np.zeros(())  # NumPy subtracts an array sooner than a float.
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

    def load(self, parts: list[NDArray[Any]]) -> int:
        """Add the repairer's samples and a step's worth of the queue to `parts`, and count them."""
        queue = self.sequencer.queue
        if type(clock := queue[0]) is Clock:
            self._end_clock()
            self.repairer = Repairer(clock, self._settings, self._statistics, self._findings, self._row)
            self._statistics.rate_hz, self.closed = clock.rate_hz, False
            queue.popleft()
        kept, count = self.repairer.samples, 0
        parts.append(kept)
        while queue and count < STEP_SAMPLES and type(queue[0]) is not Clock:
            samples: Any = queue.popleft()
            count += len(samples)
            if count > STEP_SAMPLES:
                queue.appendleft(samples[STEP_SAMPLES - count :])
                samples, count = samples[: STEP_SAMPLES - count], STEP_SAMPLES
            parts.append(samples if type(samples) is np.ndarray else _unmasked(samples))
        return len(kept) + count

    def advance(self, samples: Samples, suspects: list[int] | None) -> None:
        """Take what was loaded, with its suspects."""
        repairer = self.repairer
        if repairer.running and not suspects:
            self._extend(repairer.accept(samples))
        else:
            self._take(repairer.repair(samples, suspects or []))

    def _take(self, pieces: list[RepairedPiece]) -> None:
        repairer = self.repairer
        for start_ns, samples, shift, quiet in pieces:
            if start_ns is not None:
                self._start_segment(start_ns, repairer.clock.rate_hz, quiet or Quiet(0.0, samples[0]))
            self._offset += shift
            self._extend(samples)
        if not repairer.running:
            self._end_segment()
            self.settled = repairer.judged_ns // self._period_ns

    def _end_clock(self) -> None:
        if not self.closed and self.settled is not None:
            self._take(self.repairer.end())

    def _start_segment(self, start_ns: int, rate_hz: float, quiet: Quiet) -> None:
        self._end_segment()
        self._resampler, self._offset = Resampler(rate_hz, self._rate_hz, start_ns), np.array(quiet.level)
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
            self._append(self._resampler.flush())
            self._resampler = None

    def _extend(self, samples: Samples) -> None:
        assert self._resampler
        self._statistics.usable_s += len(samples) / self._statistics.rate_hz
        # A block's single precision cannot hold noise on top of a large offset.
        self._append(
            self._resampler.feed(samples - self._offset if self._sign > 0 else self._offset - samples)
        )

    def _append(self, samples: Samples) -> None:
        segment = self.segments[-1]
        if count := len(samples):
            segment.parts.append(samples)
            segment.stop += count
        self.settled = segment.stop


class Step:
    """Moves buffers on by a step each. Short steps are screened together, as many as fit the cache."""

    def __init__(self) -> None:
        self.done_samples = 0
        self._buffers: list[ChannelBuffer] = []
        self._parts: list[NDArray[Any]] = []
        self._bounds = [0]

    def add(self, buffers: list[ChannelBuffer]) -> None:
        for buffer in buffers:
            self._buffers.append(buffer)
            self._bounds.append(stop := self._bounds[-1] + buffer.load(self._parts))
            if stop >= STEP_SAMPLES:
                self.run()

    def run(self) -> None:
        if buffers := self._buffers:
            samples, bounds = np.concatenate(self._parts, dtype=np.float64), self._bounds
            suspects = screen([buffer.repairer for buffer in buffers], samples, bounds)
            for rank, buffer in enumerate(buffers):
                buffer.advance(samples[bounds[rank] : bounds[rank + 1]], suspects.get(rank))
            self.done_samples += len(samples)
            self._buffers, self._parts, self._bounds = [], [], [0]


def _unmasked(samples: NDArray[Any]) -> Samples:
    return np.ma.filled(samples.astype(np.float64), np.nan)
