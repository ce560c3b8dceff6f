"""A data set's waveforms made ready for training: normalised and, if they fit, decoded only once."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from larzeh.datasets.cache import cache_key, cached_file, warn_of_no_cache
from larzeh.datasets.records import Dataset, Samples, WaveformSource

_SIZED_RECORDS = 32


def held(dataset: Dataset, max_bytes: float) -> Dataset:
    """The same records, normalised. If they take at most `max_bytes`, they are all decoded now.

    Records from files go into a file of the cache, which is mapped into memory. The system then keeps one
    copy for all workers and devices, and later runs find it ready.
    """
    source: WaveformSource = _Normalising(dataset)
    if len(dataset) and _estimated_bytes(dataset) <= max_bytes:
        try:
            source = _mapped(dataset, max_bytes) if dataset.stamp else _Listed(dataset)
        except OSError as error:
            warn_of_no_cache(error.strerror or str(error))
    return Dataset(dataset.name, dataset.metadata, source)


def _estimated_bytes(dataset: Dataset) -> float:
    rows = np.unique(np.linspace(0, len(dataset) - 1, _SIZED_RECORDS).astype(int))
    return len(dataset) * float(np.mean([dataset.waveform(row).nbytes for row in rows]))


class _Normalising:
    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset

    def read(self, row: int) -> Samples:
        return normalised(self._dataset.waveform(row))


class _Listed:
    def __init__(self, dataset: Dataset) -> None:
        self._records = [normalised(dataset.waveform(row)) for row in range(len(dataset))]

    def read(self, row: int) -> Samples:
        return self._records[row]


class _Mapped:
    """A file of all records' samples, and then of where each one starts and the last ends."""

    def __init__(self, path: Path, records: int) -> None:
        self._path = path
        stored, split = np.asarray(np.memmap(path, mode="r")), -8 * (records + 1)
        self._samples, self._bounds = stored[:split].view(np.float32), stored[split:].view(np.int64)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Mapped, (self._path, len(self._bounds) - 1)

    def read(self, row: int) -> Samples:
        return self._samples[self._bounds[row] : self._bounds[row + 1]].reshape(3, -1)


def _mapped(dataset: Dataset, max_bytes: float) -> _Mapped:
    with cached_file("waveforms", cache_key(dataset.stamp), partial(_decode, dataset), max_bytes) as path:
        return _Mapped(path, len(dataset))


def _decode(dataset: Dataset, path: Path) -> None:
    bounds = np.zeros(len(dataset) + 1, np.int64)
    with path.open("wb") as file:
        for row in range(len(dataset)):
            bounds[row + 1] = bounds[row] + file.write(normalised(dataset.waveform(row)).data) // 4
        file.write(bounds.data)


def normalised(samples: Samples) -> Samples:
    """Each component about its mean, and all scaled together to a peak of 1. The result is read-only."""
    centred = np.asarray(samples, np.float32).astype(float)
    centred -= centred.sum(axis=1, keepdims=True) / max(centred.shape[1], 1)
    centred *= 1 / (np.abs(centred).max(initial=0) or 1)
    result = centred.astype(np.float32, order="C")
    result.flags.writeable = False
    return result
