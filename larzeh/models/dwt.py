"""The discrete wavelet transform as a layer, with its filters from PyWavelets."""

import numpy as np
import pywt
import torch
from torch import Tensor, nn
from torch.nn import functional

from larzeh.errors import UsageError


class WaveletDecomposition(nn.Module):
    """`pywt.wavedec(samples, wavelet, mode="reflect", level=levels)` along the last of three axes."""

    filters: Tensor

    def __init__(self, wavelet: str, levels: int) -> None:
        super().__init__()
        if wavelet not in pywt.wavelist(kind="discrete"):
            raise UsageError(f"{wavelet!r} is not a discrete wavelet; try db10, db4, sym7 or coif4")
        bank = np.array(pywt.Wavelet(wavelet).filter_bank[:2])
        self.levels = levels
        self.taps = bank.shape[1]
        self.edge_coefficients = _edge_coefficients(bank, levels)
        """For each band, how many coefficients describe the time before the first sample."""
        # conv1d correlates, and the transform convolves.
        self.register_buffer("filters", torch.tensor(bank[:, None, ::-1].copy(), dtype=torch.float32))

    def forward(self, samples: Tensor) -> list[Tensor]:
        """The approximation, then the details from the coarsest to the finest."""
        channels = samples.shape[1]
        approximation, details = samples.flatten(0, 1).unsqueeze(1), []
        for _ in range(self.levels):
            padded = functional.pad(approximation, (self.taps - 2, self.taps - 1), mode="reflect")
            approximation, detail = functional.conv1d(padded, self.filters, stride=2).split(1, dim=1)
            details.append(detail)
        return [band.reshape(-1, channels, band.shape[2]) for band in (approximation, *details[::-1])]


def _edge_coefficients(bank: np.ndarray, levels: int) -> list[int]:
    low_delay, high_delay = (bank**2 @ np.arange(bank.shape[1])) / (bank**2).sum(axis=1)
    lead, details = 0.0, []
    for _ in range(levels):
        details.append((lead + high_delay - 1) / 2)
        lead = (lead + low_delay - 1) / 2
    return [max(0, round(count)) for count in (lead, *details[::-1])]
