"""Continuous noise to mix into training windows."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from larzeh.datasets.augment import Samples
from larzeh.datasets.records import RATE_HZ
from larzeh.errors import InputError
from larzeh.pickers.pipeline import Pipeline
from larzeh.picks import Pick, Sensor
from larzeh.waveforms.blocks import Block
from larzeh.waveforms.reading import find_files, read_packets

MIN_STRETCH_S = 30
MAX_SAMPLES = 50_000_000


class _Recorder:
    """A picker that picks nothing, and keeps what the pipeline gives it."""

    name, rate_hz, warm_up_s, delay_s = "noise", RATE_HZ, 0.0, 0.0

    def __init__(self) -> None:
        self.stretches: list[Samples] = []
        self._open: dict[Sensor, list[Samples]] = defaultdict(list)

    def feed(self, blocks: Sequence[Block]) -> list[Pick]:
        for block in blocks:
            self._open[block.sensor].append(block.samples.copy())
        return []

    def flush(self, sensor: Sensor) -> list[Pick]:
        pieces = self._open.pop(sensor, [])
        if sum(piece.shape[1] for piece in pieces) >= MIN_STRETCH_S * RATE_HZ:
            self.stretches.append(np.concatenate(pieces, axis=1))
        return []


def read_noise(source: str) -> list[Samples]:
    """The unbroken stretches in some waveform files, each (3, n) at 100 Hz."""
    recorder = _Recorder()
    for path in find_files([source]):
        pipeline = Pipeline(recorder)
        pipeline.feed(read_packets(path))
        pipeline.flush()
        if sum(stretch.shape[1] for stretch in recorder.stretches) > MAX_SAMPLES:
            raise InputError(
                f"{source}: more than {MAX_SAMPLES / RATE_HZ / 3600:.0f} hours of noise; give less"
            )
    if not recorder.stretches:
        raise InputError(f"{source}: no unbroken stretch of {MIN_STRETCH_S} s; give continuous waveforms")
    return recorder.stretches
