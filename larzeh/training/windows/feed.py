"""Batches on the training device, from blocks of windows that the host reads."""

import gc
import itertools
import math
import multiprocessing
import os
from collections.abc import Generator, Iterable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils.data import DataLoader

Batch = dict[str, Tensor]

# Windows are made at least this many at a time, so that small batches do not pay for each operation's start.
BLOCK_WINDOWS = 256
# Large batches are for a GPU, which needs more windows at once to outlast the launches of their kernels.
_LARGE_BATCH, _LARGE_BLOCK = 128, 1024
MAX_WORKERS = 8


class WindowSource(Protocol):
    """A series of windows. A block of them depends only on the seed, its start and its length."""

    def read(self, start: int, count: int) -> tuple[Tensor, Any]:
        """Samples from the records, and a plan for them. It runs on the host, perhaps in a worker."""
        ...

    def finish(self, samples: Tensor, plan: Any) -> Batch:
        """The windows and their labels. It runs on the device of `samples`, and never waits for it."""
        ...


class FixedSource(WindowSource, Protocol):
    def __len__(self) -> int: ...


class TrainingFeed:
    """An epoch of `steps` batches. Each goes on where the last ended, and the workers stay.

    Processes take the blocks in turn. `step` is how many batches each has had before.
    """

    def __init__(
        self, blocks: "Blocks", batch_size: int, steps: int, step: int = 0, rank: int = 0, processes: int = 1
    ) -> None:
        per_block = math.ceil((_LARGE_BLOCK if batch_size >= _LARGE_BATCH else BLOCK_WINDOWS) / batch_size)
        size, (first, used) = per_block * batch_size, divmod(step, per_block)
        starts = itertools.count((first * processes + rank) * size, processes * size)
        self._blocks = blocks.made((start, size) for start in starts)
        batches = (batch for block in self._blocks for batch in _split(block, 0, size, batch_size))
        self._batches, self._steps = itertools.islice(batches, used, None), steps

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Batch]:
        return itertools.islice(self._batches, self._steps)

    def close(self) -> None:
        self._blocks.close()


class DevFeed:
    """One process's share of a fixed series. Neither the share nor the batch size changes a window."""

    def __init__(
        self, blocks: "Blocks", count: int, batch_size: int, rank: int = 0, processes: int = 1
    ) -> None:
        # A process with no batch would never come to add up the counts.
        rank, processes = (rank, processes) if count >= processes else (0, 1)
        first, last = count * rank // processes, count * (rank + 1) // processes
        starts = range(first - first % BLOCK_WINDOWS, last, BLOCK_WINDOWS)
        self._wanted = [(start, min(BLOCK_WINDOWS, count - start)) for start in starts]
        self._parts = [(max(first - start, 0), min(last - start, BLOCK_WINDOWS)) for start in starts]
        self._blocks, self._batch_size = blocks, batch_size

    def __len__(self) -> int:
        return sum(math.ceil((stop - start) / self._batch_size) for start, stop in self._parts)

    def __iter__(self) -> Iterator[Batch]:
        blocks = self._blocks.made(self._wanted)
        for number, (start, stop) in enumerate(self._parts, 1):
            block = next(blocks)
            # Lightning never asks for a batch after the last, so the workers would stay.
            if number == len(self._parts):
                blocks.close()
            yield from _split(block, start, stop, self._batch_size)


def _split(block: Batch, start: int, stop: int, size: int) -> Iterator[Batch]:
    for at in range(start, stop, size):
        yield {name: values[at : min(at + size, stop)] for name, values in block.items()}


class Blocks(torch.utils.data.Dataset[Any]):
    """Makes a source's blocks, which `workers` processes read ahead."""

    def __init__(self, source: WindowSource, device: torch.device, workers: int = 0) -> None:
        self._source, self._device, self._workers = source, device, workers

    def __getitem__(self, wanted: tuple[int, int]) -> tuple[Tensor, Any]:
        return self._source.read(*wanted)

    def made(self, wanted: Iterable[tuple[int, int]]) -> Generator[Batch, None, None]:
        """The block of each start and length."""
        is_cuda = self._device.type == "cuda"
        for samples, plan in in_workers(self, wanted, self._workers, pin_memory=is_cuda):
            yield self._source.finish(samples.to(self._device, non_blocking=is_cuda), plan)


def in_workers(items: Any, keys: Iterable[Any], workers: int, pin_memory: bool = False) -> Iterable[Any]:
    """`items[key]` for each key in turn, worked out ahead by other processes."""
    if workers:
        # A forked worker would die in collecting what an earlier run has left on the GPU.
        gc.collect()
    return DataLoader(
        items,
        batch_size=None,
        sampler=keys,
        num_workers=workers,
        multiprocessing_context=_start_method() if workers else None,
        collate_fn=_unchanged,
        pin_memory=pin_memory,
        # Starting a loader draws a seed, which must not move the generator that dropout uses.
        generator=torch.Generator(),
    )


def _start_method() -> str:
    """Joblib's launcher sets a method of its own, by which a loader's workers cannot start."""
    usual, known = multiprocessing.get_start_method(), multiprocessing.get_all_start_methods()
    return usual if usual in known else known[0]


def _unchanged(item: Any) -> Any:
    return item


def cores_for_each(devices: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores // devices, 1)


def default_workers(devices: int) -> int:
    """The cores that each device may have, less one for its own process."""
    return min(max(cores_for_each(devices) - 1, 1), MAX_WORKERS)
