"""The streaming picker, in the form that trains: whole windows at once.

Each layer is a residual convolution of three taps. In a layer that looks ahead, the residual path takes
the middle tap, so features stay lined up with the ground motion and simply come out later.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from larzeh.models.filter_bank import FRAME_SAMPLES, RATE_HZ, BankState, FilterBank
from larzeh.models.peak_mass import RARE_LOGIT, gated, mass_kernels
from larzeh.pickers.model_file import ModelSpec

if TYPE_CHECKING:
    from larzeh.models.stream_graph import StreamGraph

CURVE_STEP = 2
STEPS_PER_FRAME = FRAME_SAMPLES // CURVE_STEP
SMOOTHING_FRAMES = 2
_VALIDATION_SAMPLES = 6000


class Layer(nn.Module):
    """A positive `reach` looks that many frames each way; a negative one looks twice as far, back only."""

    def __init__(self, channels: int, reach: int) -> None:
        super().__init__()
        self.dilation, self.delay = abs(reach), max(reach, 0)
        self.conv = nn.Conv2d(channels, channels, (1, 3), dilation=(1, self.dilation), bias=False)
        self.norm = nn.BatchNorm2d(channels)
        nn.init.constant_(self.norm.weight, 0.3)

    def forward(self, features: Tensor) -> Tensor:
        padded = functional.pad(features, (2 * self.dilation, 0))
        skipped = padded[..., self.dilation : -self.dilation] if self.delay else features
        return torch.relu_(self.norm(self.conv(padded)) + skipped)


class StreamNet(nn.Module):
    """`early` layers lead to the provisional P. `late` layers go on from there to event, P and S."""

    curve_step = CURVE_STEP
    kernels: Tensor

    def __init__(
        self,
        channels: int,
        early: Sequence[int],
        late: Sequence[int],
        bands_hz: Sequence[float],
        steps: Sequence[int],
        short_frames: int,
        long_frames: int,
        window_samples: int,
    ) -> None:
        super().__init__()
        self.window_samples = window_samples
        self.bank = FilterBank(bands_hz, steps, short_frames, long_frames)
        self.stem = nn.Conv2d(self.bank.features, channels, 1, bias=False)
        self.stem_norm = nn.BatchNorm2d(channels)
        self.early = nn.Sequential(*(Layer(channels, reach) for reach in early))
        self.late = nn.Sequential(*(Layer(channels, reach) for reach in late))
        self.early_head = nn.Linear(channels, STEPS_PER_FRAME)
        self.late_head = nn.Linear(channels, 3 * STEPS_PER_FRAME)
        for head in (self.early_head, self.late_head):
            nn.init.constant_(head.bias, RARE_LOGIT)
        self.early_frames = sum(max(reach, 0) for reach in early)
        self.late_frames = sum(max(reach, 0) for reach in (*early, *late))
        self.memory_frames = self.bank.memory_frames + 2 * sum(abs(reach) for reach in (*early, *late))
        tail = self.late_frames * FRAME_SAMPLES
        self.validation_window = (_VALIDATION_SAMPLES + tail, tail)
        kernels = mass_kernels(SMOOTHING_FRAMES * STEPS_PER_FRAME, RATE_HZ / CURVE_STEP)
        self.register_buffer("kernels", kernels, persistent=False)

    def logits(self, waveforms: Tensor) -> Tensor:
        """Event, P, S and provisional P at 50 Hz, from the window's start to one delay before its end."""
        batch, frames = len(waveforms), waveforms.shape[2] // FRAME_SAMPLES
        with torch.no_grad(), torch.autocast(waveforms.device.type, enabled=False):
            start = BankState(*(waveforms.new_zeros(batch, *shape) for shape in self.bank.state_shapes()))
            framed = waveforms[:, :, : frames * FRAME_SAMPLES].unflatten(2, (frames, FRAME_SAMPLES))
            features, _ = self.bank(framed, start)
        # This view is channels-last in memory, in which convolutions on a CPU are fastest.
        early = self.early(torch.relu(self.stem_norm(self.stem(features.unsqueeze(1).permute(0, 3, 1, 2)))))
        late = self.late(early)
        kept = frames - self.late_frames
        provisional = self.early_head(early[:, :, 0].mT)[:, self.early_frames :][:, :kept]
        final = self.late_head(late[:, :, 0].mT)[:, self.late_frames :]
        logits = torch.cat([final, provisional], dim=2).unflatten(2, (4, STEPS_PER_FRAME))
        return logits.transpose(1, 2).flatten(2)

    def probabilities(self, logits: Tensor) -> Tensor:
        density = torch.sigmoid(logits)
        mass = functional.conv1d(density[:, :3], self.kernels, padding="same")
        return torch.cat([gated(mass), density[:, 3:]], dim=1)

    def forward(self, waveforms: Tensor) -> Tensor:
        return self.probabilities(self.logits(waveforms))

    def graph(self) -> "StreamGraph":
        """The same network in the form that is exported, with a state."""
        from larzeh.models.stream_graph import StreamGraph

        return StreamGraph(self)

    def spec(self, name: str, thresholds: dict[str, float], provenance: dict[str, Any]) -> ModelSpec:
        geometry = {
            "frame_samples": FRAME_SAMPLES,
            "curve_step_samples": CURVE_STEP,
            "early_delay_samples": self.early_frames * FRAME_SAMPLES,
            "late_delay_samples": (self.late_frames + SMOOTHING_FRAMES) * FRAME_SAMPLES,
            "memory_samples": (self.memory_frames + 2 * SMOOTHING_FRAMES) * FRAME_SAMPLES,
        }
        return ModelSpec("stream", name, thresholds, geometry, provenance=provenance)
