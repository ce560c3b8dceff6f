"""The streaming picker, in the form that trains: whole windows at once.

Each layer is a residual convolution of three taps. In a layer that looks ahead, the residual path takes
the middle tap, so features stay lined up with the ground motion and simply come out later.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from larzeh.models.filter_bank import FRAME_SAMPLES, RATE_HZ, FilterBank
from larzeh.models.peak_mass import RARE_LOGIT, PeakMass
from larzeh.models.stream_graph import FoldedConv, StreamGraph
from larzeh.pickers.model_file import ModelSpec

CURVE_STEP = 2
STEPS_PER_FRAME = FRAME_SAMPLES // CURVE_STEP
SMOOTHING_FRAMES = 2
_VALIDATION_SAMPLES = 6000


class ResidualLayer(nn.Module):
    """A positive `reach` looks that many frames each way; a negative one looks twice as far, back only."""

    def __init__(self, channels: int, reach: int) -> None:
        super().__init__()
        self.dilation, self.delay = abs(reach), max(reach, 0)
        self.conv = nn.Conv2d(channels, channels, (1, 3), dilation=(1, self.dilation), bias=False)
        self.norm = nn.BatchNorm2d(channels)
        nn.init.constant_(self.norm.weight, 0.3)

    def forward(self, features: Tensor) -> Tensor:
        """`features` is (frames, batch, channels), in which a shift in time moves whole blocks of memory."""
        frames, span = len(features), self.dilation
        padded = functional.pad(features, (0, 0, 0, 0, 2 * span, 0))
        image = padded.unsqueeze(0).permute(0, 3, 1, 2)
        mixed = functional.conv2d(image, self.conv.weight.mT, dilation=(span, 1))
        mixed = self.norm(mixed).permute(0, 2, 3, 1).squeeze(0)
        return torch.relu_(mixed + (padded[span : span + frames] if self.delay else features))

    def folded(self) -> FoldedConv:
        weight, bias = _folded(self.conv, self.norm)
        weight[:, :, 1 if self.delay else 2] += torch.eye(len(bias))
        return FoldedConv(weight, bias, self.dilation)


@torch.no_grad()
def _folded(conv: nn.Conv2d, norm: nn.BatchNorm2d) -> tuple[Tensor, Tensor]:
    """A convolution and its normalisation as one weight, (outputs, inputs, taps), and a bias."""
    assert norm.running_mean is not None and norm.running_var is not None
    gain = norm.weight / (norm.running_var + norm.eps).sqrt()
    return conv.weight[:, :, 0] * gain.view(-1, 1, 1), norm.bias - gain * norm.running_mean


class StreamNet(nn.Module):
    """`early` layers lead to the provisional P. `late` layers go on from there to event, P and S."""

    curve_step = CURVE_STEP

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
        horizontal_steps: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.window_samples = window_samples
        self.bank = FilterBank(bands_hz, steps, horizontal_steps or steps, short_frames, long_frames)
        self.stem = nn.Conv2d(self.bank.features, channels, 1, bias=False)
        self.stem_norm = nn.BatchNorm2d(channels)
        self.early = nn.Sequential(*(ResidualLayer(channels, reach) for reach in early))
        self.late = nn.Sequential(*(ResidualLayer(channels, reach) for reach in late))
        self.early_head = nn.Linear(channels, STEPS_PER_FRAME)
        self.late_head = nn.Linear(channels, 3 * STEPS_PER_FRAME)
        for head in (self.early_head, self.late_head):
            nn.init.constant_(head.bias, RARE_LOGIT)
        self.early_frames = sum(max(reach, 0) for reach in early)
        self.late_frames = sum(max(reach, 0) for reach in (*early, *late))
        self.memory_frames = self.bank.memory_frames + 2 * sum(abs(reach) for reach in (*early, *late))
        tail = self.late_frames * FRAME_SAMPLES
        self.validation_window = (_VALIDATION_SAMPLES + tail, tail)
        self.mass = PeakMass(SMOOTHING_FRAMES * STEPS_PER_FRAME, RATE_HZ / CURVE_STEP)

    def logits(self, waveforms: Tensor) -> Tensor:
        """Event, P, S and provisional P at 50 Hz, from the window's start to one delay before its end."""
        with torch.no_grad(), torch.autocast(waveforms.device.type, enabled=False):
            features = self.bank.whole(waveforms)
        image = features.transpose(0, 1).contiguous().unsqueeze(0).permute(0, 3, 1, 2)
        early = self.early(torch.relu(self.stem_norm(self.stem(image)).permute(0, 2, 3, 1).squeeze(0)))
        late = self.late(early)
        kept = len(late) - self.late_frames
        provisional = self.early_head(early)[self.early_frames :][:kept]
        final = self.late_head(late)[self.late_frames :]
        logits = torch.cat([final, provisional], dim=2).unflatten(2, (4, STEPS_PER_FRAME))
        return logits.permute(1, 2, 0, 3).flatten(2)

    def probabilities(self, logits: Tensor) -> Tensor:
        density = torch.sigmoid(logits)
        curves = self.mass(functional.pad(density[:, :3], (self.mass.span // 2,) * 2))
        return torch.cat([curves, density[:, 3:]], dim=1)

    def forward(self, waveforms: Tensor) -> Tensor:
        return self.probabilities(self.logits(waveforms))

    def graph(self) -> StreamGraph:
        """The same network in the form that is exported, with a state."""
        layers = [each.folded() for each in self.modules() if isinstance(each, ResidualLayer)]
        stem = FoldedConv(*_folded(self.stem, self.stem_norm), 1)
        heads = self.early_head, self.late_head
        return StreamGraph(self.bank, [stem, *layers], len(self.early), heads, self.mass)

    def spec(self, name: str, thresholds: dict[str, float], provenance: dict[str, Any]) -> ModelSpec:
        geometry = {
            "frame_samples": FRAME_SAMPLES,
            "curve_step_samples": CURVE_STEP,
            "early_delay_samples": self.early_frames * FRAME_SAMPLES,
            "late_delay_samples": (self.late_frames + SMOOTHING_FRAMES) * FRAME_SAMPLES,
            "memory_samples": (self.memory_frames + 2 * SMOOTHING_FRAMES) * FRAME_SAMPLES,
        }
        return ModelSpec("stream", name, thresholds, geometry, provenance=provenance)
