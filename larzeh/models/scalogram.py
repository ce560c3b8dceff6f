"""The continuous wavelet transform as a layer, with the filters that PyWavelets uses."""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pywt
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

_TAIL = 1e-3
# With their real and imaginary parts, these fill one block of channels in ONNX Runtime's convolution.
_BANK_FILTERS = 4


def cwt_filter(wavelet: str, scale: float) -> NDArray[np.complex128]:
    """PyWavelets' response to an impulse, centred, less its far tails and its mean."""
    family = pywt.ContinuousWavelet(wavelet)
    half = int(np.ceil(scale * max(-family.lower_bound, family.upper_bound))) + 2
    response = pywt.cwt(np.eye(1, 2 * half + 1, half)[0], [scale], family)[0][0].astype(np.complex128)
    reach = np.abs(np.flatnonzero(np.abs(response) > _TAIL * np.abs(response).max()) - half).max()
    kept = response[half - reach : half + reach + 1]
    # An offset or the microseism may be a million times the signal, and must not leak in.
    return kept - np.abs(kept) * kept.sum() / np.abs(kept).sum()


class _Bank(nn.Module):
    """Filters of about one length, so that the short ones do not pay for the long.

    Each is read at every one of `places`, which count samples from a frame's start.
    """

    weight: Tensor
    sums: Tensor

    def __init__(self, filters: list[NDArray[np.complex128]], places: Sequence[int], frame: int) -> None:
        super().__init__()
        self.frame, self.reach = frame, max(len(each) for each in filters) // 2
        centred = [np.pad(each[::-1], self.reach - len(each) // 2) for each in filters]
        rows = np.array([np.pad(each, (place, max(places) - place)) for each in centred for place in places])
        weight = torch.tensor(np.concatenate([rows.real, rows.imag])).float()
        self.register_buffer("weight", weight[:, None, None], persistent=False)
        # Adds up the squares of real and imaginary parts, and of north and east.
        self.register_buffer("sums", torch.block_diag(torch.ones(2), torch.ones(4)), persistent=False)

    def forward(self, traces: Tensor) -> Tensor:
        # An odd mirror keeps value and slope, so the window's edges do not ring.
        before = 2 * traces[..., :1] - traces[..., 1 : self.reach + 1].flip(-1)
        after = 2 * traces[..., -1:] - traces[..., -self.reach - 1 : -1].flip(-1)
        # ONNX Runtime has a direct kernel only for two dimensions. For one, it copies each tap's samples.
        parts = functional.conv2d(torch.cat([before, traces, after], dim=-1), self.weight, None, self.frame)
        reads, frames = len(self.weight) // 2, parts.shape[3]
        parts = parts.reshape(-1, 6, reads * frames)
        return (self.sums @ (parts * parts)).reshape(-1, 2, reads, frames)


class Scalogram(nn.Module):
    """Wavelet power of the vertical and the horizontals: (batch, 3, samples) to (batch, 2, reads, frames).

    A frame has `steps` steps of `stride` samples. Each band is read at every step, but a complex wavelet's
    lowest only at the middle one: their filters are the longest, and their power changes little in a frame.
    `cells`, (reads, frequencies, steps), marks where in a frame's picture each read belongs.
    """

    cells: Tensor

    def __init__(
        self,
        wavelet: str,
        frequencies_hz: Sequence[float],
        rate_hz: float,
        stride: int,
        steps: int,
    ) -> None:
        super().__init__()
        self.scales = [float(pywt.frequency2scale(wavelet, hz / rate_hz)) for hz in frequencies_hz]
        filters, frame = [cwt_filter(wavelet, scale) for scale in self.scales], stride * steps
        slow_hz = rate_hz / frame / 2 if pywt.ContinuousWavelet(wavelet).complex_cwt else 0
        count = len([*takewhile(lambda hz: hz < slow_hz, frequencies_hz)])
        slow, fast = filters[:count], filters[count:]
        self.banks = nn.ModuleList(
            _Bank(group[first : first + _BANK_FILTERS], places, frame)
            for group, places in ((slow, [steps // 2 * stride]), (fast, range(0, frame, stride)))
            for first in range(0, len(group), _BANK_FILTERS)
        )
        cells = torch.block_diag(*[torch.ones(steps)] * len(slow), *[torch.eye(steps)] * len(fast))
        self.register_buffer("cells", cells.unflatten(1, (-1, steps)), persistent=False)

    def forward(self, waveforms: Tensor) -> Tensor:
        traces = waveforms.reshape(-1, 1, 1, waveforms.shape[2])
        return torch.cat([bank(traces) for bank in self.banks], dim=2)
