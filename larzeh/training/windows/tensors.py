"""What the changes to a batch of windows, (windows, 3, samples) at 100 Hz, are made of.

Random numbers and the places of picks are numpy arrays on the host, and only samples are on the device.
So nothing waits for the device, and every device makes the same windows from a seed.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from larzeh.datasets.records import RATE_HZ

Array = NDArray[Any]
SECOND = int(RATE_HZ)
TINY = 1e-30
# Our filters' responses have died away by then.
RESPONSE_SAMPLES = 480
_CACHED_SAMPLES = 80_000


def sent(values: ArrayLike, like: Tensor) -> Tensor:
    """Values from the host, on their way to the device of `like`. Reals become float32."""
    array = np.asarray(values)
    tensor = torch.from_numpy(array.astype(np.float32 if array.dtype.kind == "f" else array.dtype, order="C"))
    # A copy from memory that is not pinned would wait for all that the device has yet to do.
    return (tensor.pin_memory() if like.is_cuda else tensor).to(like.device, non_blocking=like.is_cuda)


def each(values: ArrayLike, like: Tensor) -> Tensor:
    """One real for each window, or for each of its components, in a shape that broadcasts over samples."""
    array = np.asarray(values, float)
    return sent(array.reshape(len(array), -1, 1), like)


def log_uniform(rng: Generator, low: float, high: float, count: int) -> Array:
    return low * (high / low) ** rng.random(count)


@cache
def fast_size(samples: float) -> int:
    """The next length at which a Fourier transform is fast."""
    return 8 * next_fast_len(math.ceil(samples / 8), real=True)


def clock(samples: Tensor) -> Tensor:
    return torch.arange(samples.shape[-1], dtype=torch.float32, device=samples.device)


def between(samples: Tensor, start: ArrayLike, stop: ArrayLike) -> Tensor:
    """(windows, 1, samples): 1 from each window's `start` until its `stop`, and else 0."""
    start, stop = np.broadcast_arrays(start, stop)
    times = clock(samples)
    return torch.minimum(times + each(1 - start, samples), each(stop, samples) - times).clamp_(0, 1)


def excerpts(samples: Tensor, start: Array, width: int, rows: Array | None = None) -> Tensor:
    """`width` samples from each window's `start`, or from the windows in `rows`. They must lie inside."""
    places = sent([np.arange(len(samples)) if rows is None else rows, start.astype(np.int64)], samples)
    return samples.unfold(2, width, 1)[places[0], :, places[1]]


def delayed(samples: Tensor, delay: Array) -> Tensor:
    """Each window later by its own count of samples, or earlier, with zeros where nothing is left."""
    before, after = int(delay.max(initial=0)), int(-delay.min(initial=0))
    return excerpts(functional.pad(samples, (before, after)), before - delay, samples.shape[2])


def level(samples: Tensor) -> Tensor:
    """(windows, 1, 1): the size of the motion above a few hertz."""
    roots = [_root_of_squares(part[:, :, 3:] - part[:, :, :-3]) for (part,) in in_cache(samples)]
    return torch.cat(roots) / math.sqrt(3 * (samples.shape[2] - 3))


def level_between(samples: Tensor, start: Array, stop: Array, rows: Array | None = None) -> Tensor:
    """The `level` of a short part of each window, or of each of those in `rows`."""
    length = samples.shape[2]
    start, stop = (np.clip(np.nan_to_num(bound), 0, length).astype(int) for bound in (start, stop))
    width = int((stop - start).max(initial=4))
    first = np.minimum(start, length - width)
    parts = excerpts(samples, first, width, rows)
    changes = parts[:, :, 3:] - parts[:, :, :-3]
    if (start != first).any() or (stop - start != width).any():
        changes *= between(changes, start - first, stop - first - 3)
    return _root_of_squares(changes) / each(np.sqrt(3 * np.maximum(stop - start - 3, 1)), samples)


def _root_of_squares(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=(1, 2), keepdim=True)


def live(samples: Tensor) -> Tensor:
    """(windows, 3, 1): 1 for each component that is not all zeros."""
    return samples[:, :, ::64].abs().amax(dim=2, keepdim=True).sign_()


def response(section: Array, size: int, like: Tensor) -> Tensor:
    """(windows, 1, frequencies): the spectrum of each window's second-order section, in scipy's form."""
    numerator, denominator = torch.fft.rfft(sent(section.reshape(-1, 2, 3), like), size).split(1, dim=1)
    return numerator / denominator


def columns(*values: ArrayLike) -> Array:
    return np.column_stack(np.broadcast_arrays(*values))


def convolve(samples: Tensor, taps: Tensor) -> Tensor:
    """Put each window through its own causal filter, in place. `taps` are (windows, 1 or 3, taps)."""
    length = samples.shape[2]
    size = fast_size(length + taps.shape[2])
    for part, own_taps in in_cache(samples, taps):
        spectrum = torch.fft.rfft(part, size).mul_(torch.fft.rfft(own_taps, size))
        part.copy_(torch.fft.irfft(spectrum, size)[:, :, :length])
    return samples


def in_cache(*batches: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Batches in parts that suit their device: a processor is faster on what its cache holds."""
    count = max(_CACHED_SAMPLES // batches[0].shape[2], 1) if batches[0].is_cpu else len(batches[0])
    return zip(*(batch.split(count) for batch in batches), strict=True)
