"""The multitask picker: a scalogram, one encoder, and a decoder each for event, P and S.

Steps a second fall from 50 in the scalogram to 10 after the 2-D convolutions, 5 and then 1.25 in the
residual blocks, where the recurrent and attention layers work. Each decoder climbs back up, and takes the
encoder's features at each rate, because those still know exactly when an onset came.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from larzeh.models.attention import Attention, attention_block
from larzeh.models.peak_mass import RARE_LOGIT, PeakMass
from larzeh.models.running import require_window
from larzeh.models.scalogram import Scalogram
from larzeh.pickers.model_file import ModelSpec

RATE_HZ = 100.0
CURVE_STEP = 2
_STEPS_PER_FRAME = 5
_WINDOW_UNIT = 80
_SMOOTHING_STEPS = 20


def _conv(inputs: int, outputs: int, kernel: Any, stride: Any = 1, padding: Any = 0) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, kernel, stride, padding, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()
    )


class Residual(nn.Module):
    def __init__(self, channels: int, dilation: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(channels, channels, (1, 3), 1, (0, dilation), (1, dilation), bias=False)
        self.norm = nn.BatchNorm2d(channels)
        nn.init.constant_(self.norm.weight, 0.3)

    def forward(self, features: Tensor) -> Tensor:
        return torch.relu(features + self.norm(self.conv(features)))


def _residuals(channels: int, *dilations: int) -> list[nn.Module]:
    return [Residual(channels, dilation) for dilation in dilations]


class Recurrent(nn.Module):
    """An LSTM, and a network-in-network layer that brings it back to the encoder's width."""

    def __init__(self, channels: int, bidirectional: bool) -> None:
        super().__init__()
        self.lstm = nn.LSTM(channels, channels // 2, batch_first=True, bidirectional=bidirectional)
        self.network_in_network = nn.Linear(channels // 2 * (1 + bidirectional), channels)

    def forward(self, steps: Tensor) -> Tensor:
        return steps + self.network_in_network(self.lstm(steps)[0])


class NearAttention(nn.Module):
    """Each head prefers near steps to its own degree, which stands in for a code of position."""

    nearness: Tensor

    def __init__(self, channels: int, heads: int, steps: int) -> None:
        super().__init__()
        self.shape = (steps, 3, heads, channels // heads)
        self.norm = nn.LayerNorm(channels)
        self.project, self.merge = nn.Linear(channels, 3 * channels), nn.Linear(channels, channels)
        distance = (torch.arange(steps) - torch.arange(steps).unsqueeze(1)).abs()
        slopes = 0.5 / 4 ** torch.arange(heads)
        self.register_buffer("nearness", -slopes.view(-1, 1, 1) * distance, persistent=False)

    def forward(self, steps: Tensor) -> Tensor:
        query, key, value = self.project(self.norm(steps)).reshape(-1, *self.shape).permute(2, 0, 3, 1, 4)
        weights = torch.softmax(query @ key.transpose(2, 3) * self.shape[3] ** -0.5 + self.nearness, dim=3)
        return steps + self.merge((weights @ value).transpose(1, 2).flatten(2))


class Transformer(nn.Module):
    def __init__(self, channels: int, heads: int, steps: int) -> None:
        super().__init__()
        self.attention = NearAttention(channels, heads, steps)
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(channels),
            nn.Linear(channels, 2 * channels),
            nn.ReLU(),
            nn.Linear(2 * channels, channels),
        )

    def forward(self, steps: Tensor) -> Tensor:
        steps = self.attention(steps)
        return steps + self.feed_forward(steps)


class CurveDecoder(nn.Module):
    def __init__(self, widths: Sequence[int], channels: int) -> None:
        super().__init__()
        self.from_fine, self.from_middle, self.from_coarse = (nn.Conv2d(each, channels, 1) for each in widths)
        self.middle, self.fine = Residual(channels, 1), Residual(channels, 1)
        self.head = nn.Linear(channels, _STEPS_PER_FRAME)
        nn.init.constant_(self.head.bias, RARE_LOGIT)

    def forward(self, fine: Tensor, middle: Tensor, coarse: Tensor) -> Tensor:
        context = functional.interpolate(self.from_coarse(coarse), scale_factor=(1, 4))
        context = self.middle(torch.relu(context + self.from_middle(middle)))
        detail = torch.relu(functional.interpolate(context, scale_factor=(1, 2)) + self.from_fine(fine))
        return self.head(self.fine(detail)[:, :, 0].transpose(1, 2)).flatten(1)


class MultitaskNet(nn.Module):
    """`widths` are the channels at 10, 5 and 1.25 steps a second. `attention` replaces the last block."""

    curve_step = CURVE_STEP
    single_reads: Tensor

    def __init__(
        self,
        wavelet: str,
        frequencies_hz: Sequence[float],
        widths: Sequence[int],
        decoder_widths: Sequence[int],
        transformers: int,
        heads: int,
        window_samples: int,
        attention: Attention | None = None,
    ) -> None:
        super().__init__()
        if window_samples % _WINDOW_UNIT or len(frequencies_hz) % 2 or len(frequencies_hz) < 4:
            raise ValueError(f"needs a window in multiples of {_WINDOW_UNIT}, and 4, 6, 8... frequencies")
        self.window_samples, steps = window_samples, window_samples // _WINDOW_UNIT
        fine, middle, coarse = widths
        self.scalogram = Scalogram(wavelet, frequencies_hz, RATE_HZ, CURVE_STEP, _STEPS_PER_FRAME)
        single_reads = torch.kron(torch.eye(2).repeat(1, 2)[:, :, None, None], self.scalogram.cells[:, None])
        self.register_buffer("single_reads", single_reads, persistent=False)
        self.to_fine: Any = nn.Sequential(
            _conv(4, 16, (4, _STEPS_PER_FRAME), (2, _STEPS_PER_FRAME)),
            _conv(16, fine, (len(frequencies_hz) // 2 - 1, 1)),
            *_residuals(fine, 1, 2),
        )
        self.to_middle = nn.Sequential(_conv(fine, middle, (1, 2), (1, 2)), *_residuals(middle, 1, 3))
        self.to_coarse = nn.Sequential(_conv(middle, coarse, (1, 4), (1, 4)), *_residuals(coarse, 1))
        self.sequence = nn.Sequential(
            Recurrent(coarse, bidirectional=True),
            Recurrent(coarse, bidirectional=False),
            *(Transformer(coarse, heads, steps) for _ in range(transformers)),
            NearAttention(coarse, heads, steps) if attention is None else nn.Identity(),
        )
        self.attention = nn.Identity() if attention is None else attention_block(attention, coarse)
        self.decoders = nn.ModuleList(CurveDecoder(widths, channels) for channels in decoder_widths)
        self.mass = PeakMass(_SMOOTHING_STEPS, RATE_HZ / CURVE_STEP)

    def features(self, waveforms: Tensor) -> tuple[Tensor, Tensor]:
        """Log power against its band's level, (batch, reads, frames), and each level against all.

        The vertical's reads come first. The levels are (batch, vertical and horizontals, frequencies).
        """
        waveforms = waveforms - waveforms.mean(dim=2, keepdim=True)
        peak = waveforms.abs().amax(dim=(1, 2), keepdim=True)
        power, shares = self.scalogram(waveforms / peak.clamp(min=1e-30)), self.scalogram.cells.mean(dim=2)
        # The fourth root keeps an earthquake, or padding, from ruling a band's level.
        root = power.sqrt().sqrt().mean(dim=3) @ shares
        level = (root * root) * (root * root) + 1e-20
        shape = level.log() - level.mean(dim=(1, 2), keepdim=True).log()
        gains = (1 / level) @ shares.ceil().T
        return (power * gains.unsqueeze(3) + 1e-3).log().flatten(1, 2), shape.clamp(min=-12)

    def _first_convolution(self, reads: Tensor, shape: Tensor) -> Tensor:
        """It sees four pictures: each log power against its band's level, and then against all.

        Drawing them would take longer than convolving them, so it is applied to the picture of each single
        read, and the results are added up in a matrix product.
        """
        conv = self.to_fine[0][0]
        levels = functional.pad(shape, (0, 0, 2, 0)).unsqueeze(3).expand(-1, -1, -1, _STEPS_PER_FRAME)
        single = conv(self.single_reads)
        mixed = single.flatten(1).T @ reads
        return mixed.reshape(-1, *single.shape[1:3], reads.shape[2]) + conv(levels)

    def logits(self, waveforms: Tensor) -> Tensor:
        """Event, P and S at 50 Hz."""
        require_window(waveforms, self.window_samples)
        with torch.no_grad(), torch.autocast(waveforms.device.type, enabled=False):
            reads, shape = self.features(waveforms)
        fine = self._first_convolution(reads, shape)
        if not torch.jit.is_tracing():
            fine = fine.contiguous(memory_format=torch.channels_last)
        for layer in (*self.to_fine[0][1:], *self.to_fine[1:]):
            fine = layer(fine)
        middle = self.to_middle(fine)
        steps = self.sequence(self.to_coarse(middle)[:, :, 0].transpose(1, 2))
        if not isinstance(self.attention, nn.Identity):
            steps = self.attention(steps.transpose(1, 2)).transpose(1, 2)
        coarse = steps.unsqueeze(1).permute(0, 3, 1, 2)
        return torch.stack([decoder(fine, middle, coarse) for decoder in self.decoders], dim=1)

    def probabilities(self, logits: Tensor) -> Tensor:
        return self.mass(functional.pad(torch.sigmoid(logits), (_SMOOTHING_STEPS, _SMOOTHING_STEPS)))

    def forward(self, waveforms: Tensor) -> Tensor:
        """One probability a sample."""
        even = self.probabilities(self.logits(waveforms))
        around = functional.pad(even, (1, 2), mode="replicate")
        odd = (9 * (even + around[..., 2:-1]) - around[..., :-3] - around[..., 3:]) / 16
        return torch.stack([even, odd.clamp(0, 1)], dim=3).flatten(2)

    def spec(self, name: str, thresholds: dict[str, float], provenance: dict[str, Any]) -> ModelSpec:
        # Every second window overlaps the next by a fifteenth, and those between run only in earthquakes.
        window, hop = self.window_samples, self.window_samples * 7 // 15
        geometry = {"window_samples": window, "hop_samples": hop, "quiet_end_samples": window - 2 * hop}
        return ModelSpec("window", name, thresholds, geometry, provenance=provenance)
