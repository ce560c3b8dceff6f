"""The streaming picker, in the form that is exported: any number of samples and a state.

Normalisation and the residual path are folded into each layer's weights, which leaves one convolution and a
ReLU a layer. `quantised` gives the same graph with those in 8-bit integers.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from larzeh.models.filter_bank import (
    FEATURE_RANGE,
    FRAME_SAMPLES,
    HISTORY_SAMPLES,
    BankState,
    FilterBank,
)
from larzeh.models.peak_mass import PeakMass
from larzeh.models.quantisation import TOP_CODE, Codes, IntegerConv

# A channel's top code stands for this many times the largest value that it had on the examples.
HEADROOM = 1.4


class FoldedConv(nn.Module):
    """A convolution and a ReLU on (batch, frames, channels). `weight` is (outputs, inputs, taps)."""

    weight: Tensor
    bias: Tensor

    def __init__(self, weight: Tensor, bias: Tensor, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.register_buffer("weight", weight.detach().contiguous())
        self.register_buffer("bias", bias.detach())

    def forward(self, features: Tensor) -> Tensor:
        mixed = functional.conv1d(features.transpose(1, 2), self.weight, self.bias, 1, 0, self.dilation)
        return torch.relu(mixed).transpose(1, 2)


class StreamGraph(nn.Module):
    """`pending` holds the samples short of a frame; it starts empty, and `state` starts as zeros.

    `curves` is (batch, 4, steps) at 50 Hz. Event, P and S come the late delay behind the input, and the
    provisional P the early delay. The first of `layers` reads the filter bank, the first head reads layer
    number `early_layers`, and the second head the last. With `codes`, the layers are in integers.
    """

    def __init__(
        self,
        bank: FilterBank,
        layers: Sequence[FoldedConv | IntegerConv],
        early_layers: int,
        heads: Sequence[nn.Linear],
        mass: PeakMass,
        codes: Codes | None = None,
    ) -> None:
        super().__init__()
        self.bank, self.early_layers, self.mass, self.codes = bank, early_layers, mass, codes
        self.layers, self.heads, self._layers = nn.ModuleList(layers), nn.ModuleList(heads), list(layers)
        self.steps = heads[0].out_features
        self.float_shapes = [(3, HISTORY_SAMPLES), (3, mass.span), *bank.state_shapes()]
        self.layer_shapes = [(2 * layer.dilation, layer.weight.shape[1]) for layer in layers[1:]]
        self.sizes = [sum(map(math.prod, shapes)) for shapes in (self.float_shapes, self.layer_shapes)]

    def start(self, batch: int) -> tuple[Tensor, Tensor]:
        return torch.zeros(batch, 3, 0), torch.zeros(batch, sum(self.sizes))

    def forward(self, waveforms: Tensor, pending: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        floats, hidden = state.split(self.sizes, dim=1)
        history, bumps, *bank_state = _unpacked(floats, self.float_shapes)
        samples = torch.cat([history, pending, waveforms], dim=2)
        batch, count = samples.shape[0], (samples.shape[2] - HISTORY_SAMPLES) // FRAME_SAMPLES
        features, bank_after = self.bank(samples, count, BankState(*bank_state))
        (provisional, new_bumps), hidden = self._network(features, hidden)
        new_bumps = new_bumps.reshape(batch, count, 3, self.steps).transpose(1, 2)
        bumps = torch.cat([bumps, new_bumps.reshape(batch, 3, count * self.steps)], dim=2)
        curves, bumps = self.mass(bumps), bumps[:, :, count * self.steps :]
        left = samples[:, :, count * FRAME_SAMPLES :]
        after = _packed([left[:, :, :HISTORY_SAMPLES], bumps, *bank_after], self.float_shapes)
        return (
            torch.cat([curves, provisional.reshape(batch, 1, count * self.steps)], dim=1),
            left[:, :, HISTORY_SAMPLES:],
            torch.cat([*after, hidden], dim=1),
        )

    def _network(self, features: Tensor, state: Tensor) -> tuple[list[Tensor], Tensor]:
        """Each head's output, and the layers' next state."""
        count = features.shape[1]
        if self.codes:
            features, state = self.codes(features), state.to(torch.uint8)
        # ONNX Runtime cannot convolve nothing, so a call that brings no whole frame gets a blank one.
        blank = features.new_zeros(features.shape[0], 1 // (count + 1), features.shape[2])
        outputs, after = [self._layers[0](torch.cat([features, blank], dim=1))], []
        for layer, past in zip(self._layers[1:], _unpacked(state, self.layer_shapes), strict=True):
            joined = torch.cat([past, outputs[-1]], dim=1)
            after.append(joined[:, count : count + 2 * layer.dilation])
            outputs.append(layer(joined))
        read = zip(self.heads, (outputs[self.early_layers], outputs[-1]), strict=True)
        bumps = [torch.sigmoid(head(each[:, :count].float())) for head, each in read]
        return bumps, torch.cat(_packed(after, self.layer_shapes), dim=1).float()

    @torch.no_grad()
    def quantised(self, waveforms: Tensor) -> "StreamGraph":
        """The same graph in integers. Each channel's scale is set by its values on `waveforms`."""
        low, high = FEATURE_RANGE
        step = (high - low) / TOP_CODE
        codes = source = Codes(step, round(-low / step))
        values, units, layers = self.bank.whole(waveforms), [torch.ones(self.bank.features)], []
        for layer in self._layers:
            values = functional.pad(values, (0, 0, (layer.weight.shape[2] - 1) * layer.dilation, 0))
            inputs, values = values / units[-1], layer(values)
            # A channel that the examples hardly woke is given the room of a typical one.
            tops = values.amax(dim=(0, 1))
            unit = HEADROOM * tops.clamp(min=float(tops.median()) / 2 + 1e-6) / TOP_CODE
            weight = layer.weight * units[-1].view(1, -1, 1) / unit.view(-1, 1, 1)
            layers.append(IntegerConv(weight, layer.bias / unit, layer.dilation, source, inputs))
            source = layers[-1].result
            units.append(unit)
        read = zip(self.heads, (units[self.early_layers + 1], units[-1]), strict=True)
        heads = [_reading_codes(head, unit) for head, unit in read]
        return StreamGraph(self.bank, layers, self.early_layers, heads, self.mass, codes)


def _unpacked(state: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    parts = state.split([math.prod(shape) for shape in shapes], dim=1)
    return [part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True)]


def _packed(parts: Sequence[Tensor], shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    return [part.reshape(-1, math.prod(shape)) for part, shape in zip(parts, shapes, strict=True)]


def _reading_codes(head: nn.Module, unit: Tensor) -> nn.Linear:
    assert isinstance(head, nn.Linear)
    linear = nn.Linear(head.in_features, head.out_features)
    linear.load_state_dict({"weight": head.weight * unit, "bias": head.bias})
    return linear
