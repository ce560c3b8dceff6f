"""A lightweight convolutional network that says whether a window holds the onset of an earthquake."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from larzeh.errors import UsageError
from larzeh.models.attention import Attention, attention_block
from larzeh.models.dwt import WaveletDecomposition
from larzeh.models.running import require_window
from larzeh.pickers.model_file import ModelSpec

FRAME_SAMPLES = 16
BAND_FLOOR = 1e-2
"""Energy below this share of a band's median-like level is not told from silence."""


class BandEnergy(nn.Module):
    """Log energy of each wavelet band over time, on the vertical and on the horizontals together.

    Each band is taken relative to its own level in the window. That removes the gain, the sensor's
    response and the site's noise spectrum, by which a network could tell where a record is from.
    """

    def __init__(self, wavelet: str, levels: int, window_samples: int) -> None:
        super().__init__()
        self.decompose = WaveletDecomposition(wavelet, levels)
        self.window_samples = window_samples
        self.strides = [2**levels, *(2**level for level in range(levels, 0, -1))]
        self.channels = 2 * len(self.strides)

    def forward(self, waveforms: Tensor) -> Tensor:
        # Differencing removes the offset, and keeps the microseism from ringing at the window's edges.
        slopes = waveforms[:, :, 1:] - waveforms[:, :, :-1]
        slopes = slopes / slopes.abs().amax(dim=(1, 2), keepdim=True).clamp_min(1e-30)
        bands = zip(self.decompose(slopes), self.decompose.edge_coefficients, self.strides, strict=True)
        energy = torch.stack([self._framed(*band) for band in bands], dim=2)
        energy = torch.stack([energy[:, 0], energy[:, 1] + energy[:, 2]], dim=1) + 1e-12
        typical = energy.log().mean(dim=3, keepdim=True).exp()
        levels = (energy / typical + BAND_FLOOR).log()
        return levels.flatten(1, 2) / 2

    def _framed(self, band: Tensor, edge: int, stride: int) -> Tensor:
        energy = band[:, :, edge : edge + self.window_samples // stride].square()
        if stride <= FRAME_SAMPLES:
            return functional.avg_pool1d(energy, FRAME_SAMPLES // stride)
        return functional.interpolate(energy, scale_factor=float(stride // FRAME_SAMPLES))


class Lcnn(nn.Module):
    """`attention` is none, sa, cbam, se or ag, a block, or what makes one from a number of channels."""

    def __init__(
        self,
        attention: Attention = "none",
        wavelet: str = "db10",
        levels: int = 6,
        window_samples: int = 2560,
        channels: int = 48,
    ) -> None:
        super().__init__()
        multiple = max(2**levels, FRAME_SAMPLES)
        if levels < 1 or window_samples % multiple or window_samples < 16 * multiple:
            raise UsageError(
                f"{levels} levels need a window that is a multiple of {multiple} samples and at least "
                f"{16 * multiple}, not {window_samples}"
            )
        self.window_samples = window_samples
        self.bands = BandEnergy(wavelet, levels, window_samples)
        self.stem = nn.Sequential(
            _convolution(self.bands.channels, 32, stride=1),
            _convolution(32, channels, stride=2),
            _convolution(channels, channels, stride=2),
        )
        self.attention = attention_block(attention, channels)
        self.context = nn.Sequential(*(_convolution(channels, channels, stride=2) for _ in range(2)))
        self.classify = nn.Sequential(nn.Dropout(0.1), nn.Linear(2 * channels, 1))

    def logits(self, waveforms: Tensor) -> Tensor:
        require_window(waveforms, self.window_samples)
        # A weak onset beside a strong one needs more range than half precision has.
        with torch.autocast(waveforms.device.type, enabled=False):
            energy = self.bands(waveforms.float())
        features = self.context(self.attention(self.stem(energy)))
        return self.classify(torch.cat([features.amax(dim=2), features.mean(dim=2)], dim=1))[:, 0]

    def forward(self, waveforms: Tensor) -> Tensor:
        return self.logits(waveforms).sigmoid()

    def spec(self, name: str, thresholds: dict[str, float], provenance: dict[str, Any]) -> ModelSpec:
        geometry = {"window_samples": self.window_samples}
        return ModelSpec("detector", name, thresholds, geometry, provenance=provenance)


def _convolution(inputs: int, outputs: int, stride: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv1d(inputs, outputs, 5, stride, padding=2, bias=False), nn.BatchNorm1d(outputs), nn.ReLU()
    )
