"""From the bumps that a network learns to the probability of an arrival.

A network that is sure of an arrival but not of its time draws a low, wide bump. Its area is what says how
likely the arrival is, so the curves that pickers read are those bumps summed over a short span. They are
then multiplied by the event output just after, which is the better judge of whether an earthquake began.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from larzeh.datasets.labels import EVENT, P_WIDTH_S, S_WIDTH_S, P, S
from larzeh.models.filter_bank import tap_places

RARE_LOGIT = -4.0
_HALF_BASE_S = 0.6
_GATE_FROM_S = 0.29
_BEND = 0.9


def _kernels(half_steps: int, rate_hz: float) -> Tensor:
    """(4, taps): for the masses of event, P and S, and for the gate. Each brings its label to 1."""
    offset_s = torch.arange(-half_steps, half_steps + 1) / rate_hz
    tent = (1 - offset_s.abs() / _HALF_BASE_S).clamp(min=0)
    kernels, after = torch.zeros(4, len(tent)), offset_s > _GATE_FROM_S
    kernels[EVENT], kernels[3] = tent / tent.sum(), after / after.sum()
    for row, width_s in ((P, P_WIDTH_S), (S, S_WIDTH_S)):
        kernels[row] = tent / (tent @ torch.exp(-0.5 * (offset_s / width_s) ** 2))
    return kernels


class PeakMass(nn.Module):
    """From bumps of event, P and S, (batch, 3, steps), to their curves, which are `span` steps shorter.

    Each convolution is a matrix product on blocks of steps, which ONNX Runtime does several times as fast.
    """

    matrices: Tensor

    def __init__(self, half_steps: int, rate_hz: float) -> None:
        super().__init__()
        self.span = span = 2 * half_steps
        kernels = _kernels(half_steps, rate_hz)
        shifted = [functional.pad(kernels, (step, span - 1 - step)) for step in range(span)]
        self.register_buffer("matrices", torch.stack(shifted, dim=2), persistent=False)

    def forward(self, bumps: Tensor) -> Tensor:
        batch, steps, span = bumps.shape[0], bumps.shape[2] - self.span, self.span
        blocks = (steps + span - 1) // span
        filled = functional.pad(bumps, (0, span))[:, :, : (blocks + 1) * span]
        filled = filled.reshape(batch, 3 * (blocks + 1), span)
        pairs = tap_places(blocks, torch.arange(2, device=bumps.device))
        windows = [
            filled.index_select(1, pairs + row * (blocks + 1)).reshape(-1, 2 * span) for row in range(3)
        ]
        event, p, s, gate = (
            (windows[row] @ self.matrices[kernel]).reshape(batch, 1, blocks * span)
            for kernel, row in enumerate((EVENT, P, S, EVENT))
        )
        return _capped(torch.cat([event, p * gate, s * gate], dim=1))[:, :, :steps]


def _capped(mass: Tensor) -> Tensor:
    """Under 1, by a gradual bend, because a flat top would lose the time of its peak."""
    excess = torch.relu(mass - _BEND)
    return mass - excess * excess / (excess + (1 - _BEND))
