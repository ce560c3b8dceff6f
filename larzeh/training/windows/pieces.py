"""Pieces of records: cut on the host, and brought to a window's length on the device."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from larzeh.datasets.records import RATE_HZ, Samples
from larzeh.signal.compiled import compiled
from larzeh.training.windows.tensors import Array, fast_size, sent

STRETCHES_PER_OCTAVE = 6


class RecordPiece(NamedTuple):
    """The part of a record from `start`. Beyond the record's start and its `end`, it is a mirror image."""

    record: Samples
    start: int
    stretch: float
    """How many of the window's samples one of the record's becomes."""
    head: int
    """How many of the record's first samples are mirrored before it."""
    tail: int
    end: int


def stretch_factors(steps: Array, length: int) -> list[float]:
    """The stretch for each number of steps, a sixth of an octave each.

    There are few, so that the pieces of one stretch share a Fourier transform of a fast size.
    """
    size = fast_size(length)
    return [size / fast_size(size * 2 ** (step / STRETCHES_PER_OCTAVE)) for step in steps.tolist()]


@dataclass(frozen=True)
class Resampling:
    """How to turn what `cut` gave into windows."""

    length: int
    order: Array
    """The pieces, as they lie among the samples."""
    groups: list[tuple[int, int]]
    """How many pieces in a row have one span, and that span. Those that need no change have a span of 0."""
    cutoff_hz: Array
    """In the same order. In each group, the finite ones come first."""

    def windows(self, samples: Tensor) -> Tensor:
        """(pieces, 3, length), in the order in which the pieces were given."""
        size, counts = fast_size(self.length), [count for count, _ in self.groups]
        is_low = np.isfinite(self.cutoff_hz)
        lows = np.add.reduceat(is_low, np.cumsum(counts) - counts, dtype=int).tolist()
        ratio = sent(RATE_HZ / size / self.cutoff_hz[is_low, None, None], samples)
        squares = (torch.arange(size // 2 + 1, device=samples.device) * ratio).clamp_(0.1, 4).square_()
        gains = (1 + (squares**3) ** 2).reciprocal_().clamp_(min=1e-4)
        windows = samples.new_empty(len(self.order), 3, self.length)
        parts = samples.split([3 * count * (span or size) for count, span in self.groups])
        rows = sent(self.order, samples).split(counts)
        for (count, span), part, places, gain in zip(
            self.groups, parts, rows, gains.split(lows), strict=True
        ):
            pieces = part.view(count, 3, -1)
            if span:
                spectra = torch.fft.rfft(pieces)[:, :, : size // 2 + 1]
                spectra[: len(gain)].mul_(gain[:, :, : spectra.shape[2]])
                pieces = torch.fft.irfft(spectra, size)
            windows.index_copy_(0, places, pieces[:, :, : self.length])
        return windows


def cut(
    pieces: Sequence[RecordPiece], length: int, cutoff_hz: Array | None = None, odd: bool = True
) -> tuple[Tensor, Resampling]:
    """All the pieces' samples in one flat tensor, which goes to the device in one copy.

    A window has nothing above its `cutoff_hz`, if that is finite. An `odd` mirror keeps the slope, so that
    the joins do not ring, and an even one keeps the level.
    """
    size = fast_size(length)
    cutoff_hz = np.full(len(pieces), np.inf) if cutoff_hz is None else cutoff_hz
    spans = np.array([round(size / piece.stretch) for piece in pieces])
    is_plain = (spans == size) & np.isinf(cutoff_hz)
    order = np.lexsort((cutoff_hz, spans * ~is_plain))
    samples, at = np.empty(3 * spans.sum(), np.float32), 0
    for index, span in zip(order.tolist(), spans[order].tolist(), strict=True):
        record, start, _, head, tail, end = pieces[index]
        _cut(record, int(start), int(head), int(tail), int(end), odd, samples[at : at + 3 * span])
        if not is_plain[index]:
            _level_ends(samples[at : at + 3 * span].reshape(3, span))
        at += 3 * span
    kinds, counts = np.unique(spans * ~is_plain, return_counts=True)
    groups = list(zip(counts.tolist(), kinds.tolist(), strict=True))
    return torch.from_numpy(samples), Resampling(length, order, groups, cutoff_hz[order])


@compiled
def _cut(record: Samples, start: int, head: int, tail: int, end: int, odd: bool, flat: Samples) -> None:
    count = len(flat) // 3
    first, stop = min(max(-start, 0), count), max(min(end - start, count), 0)
    head, tail = min(max(head, 2), end), min(max(tail, 2), end)
    for row in range(3):
        result = flat[row * count : (row + 1) * count]
        source, target = record[row, start + first :], result[first:stop]
        for i in range(len(target)):
            target[i] = source[i]
        _mirror(record[row, :head], -start - first, odd, result[:first][::-1])
        _mirror(record[row, end - tail : end][::-1], start + stop - end, odd, result[stop:])


@compiled
def _level_ends(piece: Samples) -> None:
    """With both ends at zero, a Fourier transform sees no step where they wrap round."""
    for row in range(3):
        samples = piece[row]
        first, slope = samples[0], (samples[-1] - samples[0]) / np.float32(len(samples) - 1)
        for i in range(len(samples)):
            samples[i] = samples[i] - first - slope * np.float32(np.int32(i))


@compiled
def _mirror(edge: Samples, skipped: int, odd: bool, result: Samples) -> None:
    """What might lie beyond `edge[0]`, from `skipped` samples away."""
    last = len(edge) - 1
    value, place, step = float(edge[0]), 0, 1 if last else 0
    for i in range(-skipped, len(result)):
        value -= (edge[place + step] - edge[place]) * step
        place += step
        if place == 0 or place == last:
            step = -step
        if i >= 0:
            result[i] = value if odd else edge[place]
