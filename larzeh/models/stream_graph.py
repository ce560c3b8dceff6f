"""The streaming picker, in the form that is exported: any number of samples and a state.

Normalisation and the residual path are folded into each layer's weights, which leaves one matrix product
a layer over all stations and frames together.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from larzeh.models.filter_bank import FRAME_SAMPLES, BankState, tap_places
from larzeh.models.peak_mass import gated
from larzeh.models.stream import SMOOTHING_FRAMES, STEPS_PER_FRAME, Layer, StreamNet


class _Sizes(NamedTuple):
    """Worked out once, and shared by the layers."""

    batch: int
    frames: int
    frame: Tensor
    tap: Tensor


class _Taps(nn.Module):
    """A linear map of `count` frames that lie `dilation` apart, the last being the newest."""

    def __init__(self, weight: Tensor, bias: Tensor, count: int, dilation: int) -> None:
        super().__init__()
        self.count, self.dilation = count, dilation
        self.state_shape = ((count - 1) * dilation, weight.shape[1] // count)
        self.linear = _linear(weight, bias)

    def forward(self, rows: Tensor, past: Tensor, sizes: _Sizes) -> tuple[Tensor, Tensor]:
        """`rows` is (batch x frames, channels)."""
        kept, channels = self.state_shape
        joined = torch.cat([past, rows.reshape(sizes.batch, sizes.frames, channels)], dim=1)
        windows = joined.index_select(1, sizes.frame + sizes.tap * self.dilation).reshape(
            -1, self.count * channels
        )
        return self.linear(windows), joined[:, -kept:]


class StreamGraph(nn.Module):
    """`pending` holds the samples short of a frame; it starts empty, and `state` starts as zeros.

    `curves` is (batch, 4, steps) at 50 Hz. Event, P and S come the late delay behind the input, and the
    provisional P the early delay.
    """

    def __init__(self, net: StreamNet) -> None:
        super().__init__()
        self.bank, self.early_head, self.late_head = net.bank, net.early_head, net.late_head
        self.stem = _linear(*_folded(net.stem, net.stem_norm))
        self.early_layers = len(net.early)
        self.layers = nn.ModuleList(_as_taps(each) for each in net.modules() if isinstance(each, Layer))
        self.smoothing = _smoothing(net.kernels)
        taps = [each for each in self.modules() if isinstance(each, _Taps)]
        self.shapes = [*self.bank.state_shapes(), *(each.state_shape for each in taps)]
        self.sizes = [math.prod(shape) for shape in self.shapes]

    def start(self, batch: int) -> tuple[Tensor, Tensor]:
        return torch.zeros(batch, 3, 0), torch.zeros(batch, sum(self.sizes))

    def forward(self, waveforms: Tensor, pending: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        samples = torch.cat([pending, waveforms], dim=2)
        batch, count = samples.shape[0], samples.shape[2] // FRAME_SAMPLES
        frames = samples[:, :, : count * FRAME_SAMPLES].reshape(batch, 3, count, FRAME_SAMPLES)
        parts = state.split(self.sizes, dim=1)
        past = [part.reshape(-1, *shape) for part, shape in zip(parts, self.shapes, strict=True)]
        features, bank_state = self.bank(frames, BankState(*past[:3]))
        after, sizes = list(bank_state), _Sizes(batch, count, *tap_places(count, 3))
        rows = torch.relu(self.stem(features.reshape(-1, self.bank.features)))
        for number, layer in enumerate(self.layers):
            if number == self.early_layers:
                provisional = torch.sigmoid(self.early_head(rows))
            rows, kept = layer(rows, past[len(after)], sizes)
            rows = torch.relu(rows)
            after.append(kept)
        sizes = _Sizes(batch, count, *tap_places(count, self.smoothing.count))
        mass, kept = self.smoothing(torch.sigmoid(self.late_head(rows)), past[-1], sizes)
        curves = torch.cat([gated(mass, STEPS_PER_FRAME), provisional], dim=1)
        curves = curves.reshape(batch, count, 4, STEPS_PER_FRAME)
        return (
            curves.transpose(1, 2).reshape(batch, 4, count * STEPS_PER_FRAME),
            samples[:, :, count * FRAME_SAMPLES :],
            torch.cat(
                [part.reshape(-1, size) for part, size in zip((*after, kept), self.sizes, strict=True)], dim=1
            ),
        )


def _linear(weight: Tensor, bias: Tensor) -> nn.Linear:
    linear = nn.Linear(weight.shape[1], weight.shape[0])
    linear.load_state_dict({"weight": weight, "bias": bias})
    return linear


def _folded(conv: nn.Conv2d, norm: nn.BatchNorm2d) -> tuple[Tensor, Tensor]:
    """A convolution and its normalisation as one matrix, (out, taps x in), and a bias."""
    assert norm.running_mean is not None and norm.running_var is not None
    gain = norm.weight / (norm.running_var + norm.eps).sqrt()
    return conv.weight[:, :, 0].mT.flatten(1) * gain.unsqueeze(1), norm.bias - gain * norm.running_mean


def _as_taps(layer: Layer) -> _Taps:
    weight, bias = _folded(layer.conv, layer.norm)
    residual = torch.tensor([[0.0, 1.0, 0.0] if layer.delay else [0.0, 0.0, 1.0]])
    return _Taps(weight + torch.kron(residual, torch.eye(len(bias))), bias, 3, layer.dilation)


def _smoothing(kernels: Tensor) -> _Taps:
    count = 2 * SMOOTHING_FRAMES + 1
    shifted = [
        nn.functional.pad(kernels, (step, STEPS_PER_FRAME - 1 - step)) for step in range(STEPS_PER_FRAME)
    ]
    # From (output, step, input, frame, step of that frame) to rows of outputs over frames of inputs.
    weight = torch.stack(shifted, dim=1).unflatten(3, (count, STEPS_PER_FRAME)).transpose(2, 3)
    return _Taps(weight.flatten(2).flatten(0, 1), torch.zeros(len(kernels) * STEPS_PER_FRAME), count, 1)
