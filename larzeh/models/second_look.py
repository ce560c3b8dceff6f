"""A small network that judges a pick by the seconds around it: an earthquake's arrival, or a disturbance."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from larzeh.pickers.model_file import ModelSpec

_HOP = 32
# The edges of the bands, in the Fourier bins of two hops, which are 1.56 Hz apart.
_BAND_EDGES = (1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 25)
_TINY = 1e-36


class _Residual(nn.Module):
    def __init__(self, channels: int, dilation: int) -> None:
        super().__init__()
        self.conv = nn.Conv1d(channels, channels, 3, padding=dilation, dilation=dilation, bias=False)
        self.norm = nn.BatchNorm1d(channels)
        nn.init.constant_(self.norm.weight, 0.3)

    def forward(self, features: Tensor) -> Tensor:
        return torch.relu(features + self.norm(self.conv(features)))


def _shortened(inputs: int, outputs: int, by: int) -> nn.Sequential:
    return nn.Sequential(nn.Conv1d(inputs, outputs, by, by, bias=False), nn.BatchNorm1d(outputs), nn.ReLU())


class SecondLookNet(nn.Module):
    """Gives the probability that a P at `onset_samples` is an earthquake's, and that an S is.

    Where the record does not reach, the window holds its first or last sample. `frames` are of 0.32 s.
    """

    filters: Tensor
    to_bands: Tensor

    def __init__(self, widths: Sequence[int], frames: int, onset_samples: int, dropout: float) -> None:
        super().__init__()
        self.window_samples, self.onset_samples = (frames + 1) * _HOP + 1, onset_samples
        bins, taper = torch.arange(_BAND_EDGES[0], _BAND_EDGES[-1]), torch.hann_window(2 * _HOP).unsqueeze(1)
        angles = torch.arange(2 * _HOP).unsqueeze(1) * bins * torch.pi / _HOP
        waves = torch.cat([angles.cos(), angles.sin()], dim=1)
        # Without its mean, the lowest filter is blind to the microseism too.
        filters = taper * (waves - (taper * waves).sum(dim=0) / taper.sum())
        bands = torch.stack([(low <= bins) & (bins < high) for low, high in pairwise(_BAND_EDGES)], dim=1)
        self.register_buffer("filters", filters, persistent=False)
        self.register_buffer("to_bands", bands.float().repeat(2, 1), persistent=False)
        fine, middle, coarse = widths
        self.body = nn.Sequential(
            _shortened(4 * bands.shape[1], fine, 2),
            _Residual(fine, 1),
            _Residual(fine, 2),
            _shortened(fine, middle, 2),
            _Residual(middle, 1),
            _Residual(middle, 3),
            _shortened(middle, coarse, 5),
            nn.Flatten(),
            nn.Dropout(dropout),
            nn.Linear(coarse * (frames // 20), coarse),
            nn.ReLU(),
            nn.Linear(coarse, 2),
        )

    def features(self, waveforms: Tensor) -> Tensor:
        """Log energy of the vertical and the horizontals against each band's level, and those levels."""
        hops = (waveforms[:, :, 1:] - waveforms[:, :, :-1]).unflatten(2, (-1, _HOP))
        spectra = torch.cat([hops[:, :, :-1], hops[:, :, 1:]], dim=3) @ self.filters
        vertical, north, east = ((spectra * spectra) @ self.to_bands).unbind(dim=1)
        energy = torch.cat([vertical, north + east], dim=2)
        recorded = energy.sum(dim=2, keepdim=True).sign().sum(dim=1, keepdim=True).clamp(min=1)
        # The fourth root keeps an earthquake from ruling a band's level.
        root = energy.sqrt().sqrt().sum(dim=1, keepdim=True) / recorded
        level = (root * root) * (root * root) + _TINY
        whitened = (energy / level + 0.01).log()
        shape = (level / level.mean(dim=2, keepdim=True) + 1e-4).log()
        return torch.cat([whitened, whitened + shape], dim=2).transpose(1, 2)

    def logits(self, waveforms: Tensor) -> Tensor:
        with torch.no_grad(), torch.autocast(waveforms.device.type, enabled=False):
            features = self.features(waveforms)
        return self.body(features)

    def forward(self, waveforms: Tensor) -> Tensor:
        return torch.sigmoid(self.logits(waveforms))

    def spec(self, name: str, thresholds: dict[str, float], provenance: dict[str, Any]) -> ModelSpec:
        geometry = {"window_samples": self.window_samples, "onset_samples": self.onset_samples}
        return ModelSpec("second_look", name, thresholds, geometry, provenance=provenance)
