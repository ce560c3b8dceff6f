"""From the bumps that a network learns to the probability of an arrival.

A network that is sure of an arrival but not of its time draws a low, wide bump. Its area is what says how
likely the arrival is, so the curves that pickers read are those bumps summed over a short span.
"""

import torch
from torch import Tensor

from larzeh.datasets.labels import P_WIDTH_S, S_WIDTH_S

RARE_LOGIT = -4.0
_HALF_BASE_S = 0.6
_BEND = 0.9


def mass_kernels(half_steps: int, rate_hz: float) -> Tensor:
    """(3, 1, taps) for event, P and S. Each brings its own label to a peak of 1."""
    offset_s = torch.arange(-half_steps, half_steps + 1) / rate_hz
    tent = (1 - offset_s.abs() / _HALF_BASE_S).clamp(min=0)
    labels = [torch.exp(-0.5 * (offset_s / width_s) ** 2) for width_s in (P_WIDTH_S, S_WIDTH_S)]
    return torch.stack([tent / tent.sum(), *(tent / (tent @ label) for label in labels)]).unsqueeze(1)


def capped(mass: Tensor) -> Tensor:
    """Under 1, by a gradual bend, because a flat top would lose the time of its peak."""
    excess = torch.relu(mass - _BEND)
    return mass - excess + excess / (1 + excess / (1 - _BEND))
