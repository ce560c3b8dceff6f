"""A window classifier run as a stream, which merges neighbouring hits into detections.

Windows start at multiples of the hop counted from 1970, so how the data was cut changes nothing. One more
window sits on each end of a record, and only a record shorter than a window is padded.
"""

import math
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from larzeh.errors import UsageError
from larzeh.pickers.devices import CPU, Device, checked_threads
from larzeh.pickers.model_file import ModelFile, ModelSpec, model_path, open_model, shipped_models
from larzeh.picks import Detection, Pick, Sensor
from larzeh.waveforms.blocks import Block

Samples = NDArray[np.float32]

DEFAULT_DETECTOR = "lcnn-sa"
DEFAULT_OVERLAP = 0.3
MAX_OVERLAP = 0.95
MIN_RECORD_S = 4.0


class _Record:
    """One sensor's unbroken samples. Positions count from its first sample."""

    def __init__(self, block: Block, window: int, hop: int) -> None:
        self.sensor, self.start_ns, self.period_ns = block.sensor, block.start_ns, block.period_ns
        self.open: Detection | None = None
        self._window, self._hop, self._grid = window, hop, -block.first_index % hop
        self._shortest = round(MIN_RECORD_S * block.rate_hz)
        self._samples = np.empty((3, 0), np.float32)
        self._length, self._next, self._last = 0, 0, -1

    def extend(self, samples: Samples) -> None:
        unread = max(self._length - self._next, self._window)
        self._samples = np.concatenate([self._samples[:, -unread:], samples], axis=1)
        self._length += samples.shape[1]

    def due_windows(self, ended: bool) -> Iterator[tuple[int, Samples]]:
        while self._next + self._window <= self._length:
            self._last = self._next
            self._next += self._hop - (self._next - self._grid) % self._hop
            yield self._cut(self._last)
        final = max(self._length - self._window, 0)
        if ended and final > self._last and self._length >= self._shortest:
            yield self._cut(final)

    def span_ns(self, start: int) -> tuple[int, int]:
        end = min(start + self._window, self._length)
        return self.start_ns + start * self.period_ns, self.start_ns + (end - 1) * self.period_ns

    def _cut(self, start: int) -> tuple[int, Samples]:
        samples = self._samples[:, start - self._length :][:, : self._window]
        missing = self._window - samples.shape[1]
        # Mirroring, as in training, adds neither a step nor a silence.
        return start, np.pad(samples, ((0, 0), (0, missing)), mode="reflect") if missing else samples


class Detector:
    """Takes a picker's place in a Pipeline. It makes no picks: `take` gives its finished detections."""

    def __init__(
        self,
        spec: ModelSpec,
        network: Callable[[Samples], Samples],
        threshold: float | None = None,
        overlap: float = DEFAULT_OVERLAP,
        device: Device = CPU,
    ) -> None:
        self.batch_samples, self._batch_windows = device.batch_samples, device.batch_windows
        self.name, self.rate_hz = spec.name, spec.rate_hz
        self.threshold = spec.thresholds["event"] if threshold is None else threshold
        if not 0 <= self.threshold <= 1:
            raise UsageError(f"the threshold must be from 0 to 1, not {threshold}")
        if not 0 <= overlap <= MAX_OVERLAP:
            raise UsageError(f"the overlap must be from 0 to {MAX_OVERLAP}, not {overlap}")
        self._network, self._window = network, spec.geometry["window_samples"]
        self._hop = max(round(self._window * (1 - overlap)), 1)
        self.warm_up_s = self.delay_s = self._window / self.rate_hz
        self.span_ns: tuple[float, float] = (-math.inf, math.inf)
        """Only windows that start in this span count, so that jobs which share a margin scan none twice."""
        self._records: dict[Sensor, _Record] = {}
        self._finished: list[Detection] = []

    def feed(self, blocks: Sequence[Block]) -> list[Pick]:
        for block in blocks:
            if block.sensor not in self._records:
                self._records[block.sensor] = _Record(block, self._window, self._hop)
            self._records[block.sensor].extend(block.samples)
        self._scan([self._records[sensor] for sensor in dict.fromkeys(b.sensor for b in blocks)], False)
        return []

    def flush(self, sensor: Sensor) -> list[Pick]:
        return self.flush_all([sensor])

    def flush_all(self, sensors: Sequence[Sensor]) -> list[Pick]:
        records = [self._records.pop(sensor) for sensor in sensors if sensor in self._records]
        self._scan(records, ended=True)
        for record in records:
            self._close(record)
        return []

    def take(self) -> list[Detection]:
        """The detections that have ended since the last call, in time order."""
        finished, self._finished = self._finished, []
        return sorted(finished, key=lambda found: (found.start_ns, found.sensor))

    def _scan(self, records: list[_Record], ended: bool) -> None:
        due = (
            (record, start, samples)
            for record in records
            for start, samples in record.due_windows(ended)
            if self.span_ns[0] <= record.span_ns(start)[0] < self.span_ns[1]
        )
        while batch := list(islice(due, self._batch_windows)):
            probabilities = self._network(np.stack([samples for _, _, samples in batch]))
            for (record, start, _), probability in zip(batch, probabilities.tolist(), strict=True):
                self._note(record, *record.span_ns(start), probability)

    def _note(self, record: _Record, start_ns: int, end_ns: int, probability: float) -> None:
        if record.open and start_ns > record.open.end_ns + record.period_ns:
            self._close(record)
        if probability >= self.threshold:
            found = record.open or Detection(record.sensor, start_ns, end_ns, probability, self.name)
            record.open = replace(found, end_ns=end_ns, probability=max(found.probability, probability))

    def _close(self, record: _Record) -> None:
        if record.open:
            self._finished.append(record.open)
        record.open = None


def load_detector(
    model: str | Path = DEFAULT_DETECTOR,
    *,
    threads: int = 1,
    device: str = "cpu",
    threshold: float | None = None,
    overlap: float = DEFAULT_OVERLAP,
) -> Detector:
    """A new detector from a shipped model's name, a model file or `seisbench:CLASS:NAME_OR_PATH`."""
    if str(model).startswith("seisbench:"):
        # Found by name, because peers need torch and a station must not import it.
        open_peer, chosen = pkgutil.resolve_name("larzeh.peers.picker:open_peer"), Device.parse(device)
        spec, network = open_peer(str(model), checked_threads(threads), chosen, as_detector=True)
        return Detector(spec, network, threshold, overlap, chosen)
    if not model_path(model).exists():
        names = ", ".join(name for name in shipped_models() if name.startswith("lcnn"))
        raise UsageError(f"{model}: no such detector or file; the names are {names}")
    file = open_model(model, threads, device)
    if file.spec.kind != "detector":
        raise UsageError(f"{model} picks phases; use it with `larzeh pick`")
    return file_detector(file, threshold, overlap)


def file_detector(
    file: ModelFile, threshold: float | None = None, overlap: float = DEFAULT_OVERLAP
) -> Detector:
    def network(windows: Samples) -> Samples:
        return file.run_windows("probability", windows).reshape(len(windows))

    return Detector(file.spec, network, threshold, overlap, file.device)
