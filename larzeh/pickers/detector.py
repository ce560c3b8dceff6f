"""A window classifier run as a stream, which merges neighbouring hits into detections."""

import math
import pkgutil
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from larzeh.errors import UsageError
from larzeh.pickers.devices import CPU, Device, checked_threads
from larzeh.pickers.model_file import ModelFile, ModelSpec, model_path, open_model, shipped_models
from larzeh.pickers.windows import Network, Samples, WindowedRecord, WindowScanner
from larzeh.picks import Detection, Pick, Sensor
from larzeh.times import NS
from larzeh.waveforms.blocks import Block

DEFAULT_DETECTOR = "lcnn-sa"
DEFAULT_OVERLAP = 0.3
MAX_OVERLAP = 0.95
MIN_RECORD_S = 4.0


class Detector(WindowScanner[WindowedRecord]):
    """Takes a picker's place in a Pipeline. It makes no picks: `take` gives its detections."""

    def __init__(
        self,
        spec: ModelSpec,
        network: Network,
        threshold: float | None = None,
        overlap: float = DEFAULT_OVERLAP,
        device: Device = CPU,
    ) -> None:
        super().__init__(spec, network, device)
        self.threshold = spec.thresholds["event"] if threshold is None else threshold
        if not 0 <= self.threshold <= 1:
            raise UsageError(f"the threshold must be from 0 to 1, not {threshold}")
        if not 0 <= overlap <= MAX_OVERLAP:
            raise UsageError(f"the overlap must be from 0 to {MAX_OVERLAP}, not {overlap}")
        self._window = spec.geometry["window_samples"]
        self._hop = max(round(self._window * (1 - overlap)), 1)
        self.warm_up_s = self.delay_s = self._window / self.rate_hz
        self.span_ns: tuple[float, float] = (-math.inf, math.inf)
        """Only windows that start in this span count, so that jobs which share a margin scan none twice."""
        self._hits: list[Detection] = []

    def take(self) -> list[Detection]:
        """The detections since the last call, in time order. One may go on unless its sensor was flushed."""
        hits, self._hits = sorted(self._hits, key=lambda hit: (hit.start_ns, hit.sensor)), []
        return list(merged(hits, round(NS / self.rate_hz)))

    def _new_record(self, block: Block) -> WindowedRecord:
        return WindowedRecord(block, self._window, self._hop)

    def _advance(self, records: list[WindowedRecord], ended: bool) -> list[Pick]:
        due = (
            (record, start, self._cut(record, start))
            for record in records
            if record.length >= min(round(MIN_RECORD_S * self.rate_hz), self._window)
            for start in record.due_windows(ended)
            if self.span_ns[0] <= record.time_ns(start) < self.span_ns[1]
        )
        for record, start, probability in self._outputs(due):
            if float(probability) >= self.threshold:
                span_ns = record.time_ns(start), record.time_ns(min(start + self._window, record.length) - 1)
                self._hits.append(Detection(record.sensor, *span_ns, float(probability), self.name))
        return []

    def _cut(self, record: WindowedRecord, start: int) -> Samples:
        samples = record.samples[:, start - record.kept_from :][:, : self._window]
        missing = self._window - samples.shape[1]
        # Mirroring, as in training, adds neither a step nor a silence.
        return np.pad(samples, ((0, 0), (0, missing)), mode="reflect") if missing else samples


def merged(detections: Iterable[Detection], period_ns: int) -> Iterator[Detection]:
    """Join each sensor's detections where they overlap or touch. They must come in order of their starts."""
    waiting: deque[list[Detection]] = deque()
    latest: dict[Sensor, list[Detection]] = {}
    for found in detections:
        while waiting and waiting[0][0].end_ns + period_ns < found.start_ns:
            yield waiting.popleft()[0]
        slot = latest.get(found.sensor)
        if slot and found.start_ns <= slot[0].end_ns + period_ns:
            probability = max(slot[0].probability, found.probability)
            slot[0] = replace(slot[0], end_ns=max(slot[0].end_ns, found.end_ns), probability=probability)
        else:
            latest[found.sensor] = [found]
            waiting.append(latest[found.sensor])
    yield from (slot[0] for slot in waiting)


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
