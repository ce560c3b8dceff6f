"""What pickers and detectors that look at fixed windows share: where the windows lie, and their batches.

Windows start at multiples of the hop counted from 1970, so the same ground motion meets the same windows
however it was cut. One more window sits on each end of a record, so that no window is padded unless the
whole record is shorter than one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.devices import Device
from larzeh.pickers.model_file import ModelSpec
from larzeh.picks import Pick, Sensor
from larzeh.waveforms.blocks import Block

Samples = NDArray[np.float32]
Network = Callable[[Samples], Samples]
"""From windows of Z, N, E, (batch, 3, samples), to each one's curves or probability."""

_STEP_SAMPLES = 1 << 17


class WindowedRecord:
    """One sensor's unbroken samples. Positions count from its first sample.

    A window is due once `context` more samples have come. `history` samples are kept before the first that a
    later window can cover.
    """

    def __init__(self, block: Block, window: int, hop: int, context: int = 0, history: int = 0) -> None:
        self.sensor, self.rate_hz = block.sensor, block.rate_hz
        self.start_ns, self.period_ns = block.start_ns, block.period_ns
        self.samples = np.empty((3, 0), np.float32)
        self.length = self.kept_from = 0
        self._window, self._hop, self._grid = window, hop, -block.first_index % hop
        self._reach, self._history = window + context, history
        self._next, self._last, self._scanned = 0, -1, 0

    def time_ns(self, position: int) -> int:
        return self.start_ns + position * self.period_ns

    def extend(self, samples: Samples) -> None:
        spent = max(self._scanned - self._history - self.kept_from, 0)
        self.samples = np.concatenate([self.samples[:, spent:], samples], axis=1)
        self.kept_from += spent
        self.length += samples.shape[1]

    def due_windows(self, ended: bool) -> Iterator[int]:
        self._scanned = self.length - self._reach
        while self._next + (self._window if ended else self._reach) <= self.length:
            self._last = self._next
            self._next += self._hop - (self._next - self._grid) % self._hop
            yield self._last
        if ended and self.length and max(self.length - self._window, 0) > self._last:
            yield max(self.length - self._window, 0)


RecordT = TypeVar("RecordT", bound=WindowedRecord)


class WindowScanner(ABC, Generic[RecordT]):
    """A Picker and a BatchPicker. Windows of all the sensors fed together share batches."""

    def __init__(self, spec: ModelSpec, network: Network, device: Device) -> None:
        self.name, self.rate_hz = spec.name, spec.rate_hz
        self.batch_samples, self._batch_windows = device.batch_samples, device.batch_windows
        self._step_samples = max(_STEP_SAMPLES, 2 * device.batch_samples)
        self._network = network
        self._records: dict[Sensor, RecordT] = {}

    def feed(self, blocks: Sequence[Block]) -> list[Pick]:
        picks: list[Pick] = []
        waiting: dict[Sensor, RecordT] = {}
        held = 0
        for block in blocks:
            if block.sensor not in self._records:
                self._records[block.sensor] = self._new_record(block)
            record = self._records[block.sensor]
            for start in range(0, block.samples.shape[1], self._step_samples):
                piece = block.samples[:, start : start + self._step_samples]
                record.extend(piece)
                waiting[block.sensor], held = record, held + piece.shape[1]
                if held >= self._step_samples:
                    picks += self._advance(list(waiting.values()), ended=False)
                    waiting, held = {}, 0
        return picks + self._advance(list(waiting.values()), ended=False)

    def flush(self, sensor: Sensor) -> list[Pick]:
        return self.flush_all([sensor])

    def flush_all(self, sensors: Sequence[Sensor]) -> list[Pick]:
        records = [self._records.pop(sensor) for sensor in sensors if sensor in self._records]
        return self._advance(records, ended=True)

    def _outputs(self, due: Iterator[tuple[RecordT, int, Samples]]) -> Iterator[tuple[RecordT, int, Any]]:
        """Each record, window start and window, with the network's output in place of the window."""
        while batch := list(islice(due, self._batch_windows)):
            records, starts, windows = zip(*batch, strict=True)
            yield from zip(records, starts, self._network(np.stack(windows)), strict=True)

    @abstractmethod
    def _new_record(self, block: Block) -> RecordT: ...

    @abstractmethod
    def _advance(self, records: list[RecordT], ended: bool) -> list[Pick]:
        """Run the windows that are due, and give the picks that they settle."""
