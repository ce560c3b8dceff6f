"""The continuous wavelet transform as a layer, with the filters that PyWavelets uses."""

from collections.abc import Sequence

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
    """Filters of about one length, so that the short ones do not pay for the long."""

    weight: Tensor

    def __init__(self, filters: list[NDArray[np.complex128]], stride: int) -> None:
        super().__init__()
        self.stride, self.reach = stride, max(len(each) for each in filters) // 2
        padded = np.array([np.pad(each[::-1], self.reach - len(each) // 2) for each in filters])
        weight = torch.tensor(np.concatenate([padded.real, padded.imag])).float()
        self.register_buffer("weight", weight[:, None, None], persistent=False)

    def forward(self, traces: Tensor) -> Tensor:
        # An odd mirror keeps value and slope, so the window's edges do not ring.
        before = 2 * traces[..., :1] - traces[..., 1 : self.reach + 1].flip(-1)
        after = 2 * traces[..., -1:] - traces[..., -self.reach - 1 : -1].flip(-1)
        # ONNX Runtime has a direct kernel only for two dimensions. For one, it copies each tap's samples.
        parts = functional.conv2d(torch.cat([before, traces, after], dim=-1), self.weight, None, self.stride)
        return (parts * parts).reshape(-1, 2, len(self.weight) // 2, parts.shape[3]).sum(dim=1)


class Scalogram(nn.Module):
    """Wavelet power at every `stride`th sample: (batch, 3, samples) to (batch, 3, frequencies, steps)."""

    def __init__(self, wavelet: str, frequencies_hz: Sequence[float], rate_hz: float, stride: int) -> None:
        super().__init__()
        self.scales = [float(pywt.frequency2scale(wavelet, hz / rate_hz)) for hz in frequencies_hz]
        filters = [cwt_filter(wavelet, scale) for scale in self.scales]
        firsts = range(0, len(filters), _BANK_FILTERS)
        self.banks = nn.ModuleList(_Bank(filters[first : first + _BANK_FILTERS], stride) for first in firsts)

    def forward(self, waveforms: Tensor) -> Tensor:
        traces = waveforms.reshape(-1, 1, 1, waveforms.shape[2])
        power = torch.cat([bank(traces) for bank in self.banks], dim=1)
        return power.reshape(-1, 3, len(self.scales), power.shape[2])
