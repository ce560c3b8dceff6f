"""Attention blocks. Each is built from a number of channels and keeps the shape (batch, channels, frames)."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from larzeh.errors import UsageError

Attention = str | nn.Module | Callable[[int], nn.Module]


class SelfAttention(nn.Module):
    """Multi-head scaled dot-product attention between frames (Vaswani et al. 2017), added to its input."""

    def __init__(self, channels: int, heads: int = 2) -> None:
        super().__init__()
        self.head_shape = (heads, channels // heads)
        self.project = nn.Conv1d(channels, 3 * channels, 1)
        self.merge = nn.Conv1d(channels, channels, 1)

    def forward(self, features: Tensor) -> Tensor:
        query, key, value = self.project(features).unflatten(1, (3, *self.head_shape)).unbind(1)
        weights = (key.transpose(2, 3) @ query * self.head_shape[1] ** -0.5).softmax(dim=2)
        return features + self.merge((value @ weights).flatten(1, 2))


class SqueezeExcitation(nn.Module):
    """Weighs each channel by what all channels hold on average (Hu et al. 2018)."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.excite = _bottleneck(channels)

    def forward(self, features: Tensor) -> Tensor:
        return features * self.excite(features.mean(dim=2)).sigmoid().unsqueeze(2)


class Cbam(nn.Module):
    """Weighs channels and then frames, each by their mean and maximum (Woo et al. 2018)."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.over_channels = _bottleneck(channels)
        self.over_frames = nn.Conv1d(2, 1, 7, padding=3)

    def forward(self, features: Tensor) -> Tensor:
        scores = self.over_channels(features.mean(dim=2)) + self.over_channels(features.amax(dim=2))
        features = features * scores.sigmoid().unsqueeze(2)
        summary = torch.stack([features.mean(dim=1), features.amax(dim=1)], dim=1)
        return features * self.over_frames(summary).sigmoid()


class AttentionGate(nn.Module):
    """Weighs each frame by additive attention (Oktay et al. 2018), gated by the whole window."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.local = nn.Conv1d(channels, channels // 2, 1, bias=False)
        self.gate = nn.Conv1d(channels, channels // 2, 1)
        self.score = nn.Conv1d(channels // 2, 1, 1)

    def forward(self, features: Tensor) -> Tensor:
        joined = self.local(features) + self.gate(features.mean(dim=2, keepdim=True))
        return features * self.score(joined.relu()).sigmoid()


def _bottleneck(channels: int) -> nn.Module:
    return nn.Sequential(nn.Linear(channels, channels // 4), nn.ReLU(), nn.Linear(channels // 4, channels))


ATTENTION_BLOCKS: dict[str, type[nn.Module]] = {
    "none": nn.Identity,
    "sa": SelfAttention,
    "cbam": Cbam,
    "se": SqueezeExcitation,
    "ag": AttentionGate,
}


def attention_block(attention: Attention, channels: int) -> nn.Module:
    """From a name, a block, or anything that makes one from a number of channels."""
    if isinstance(attention, nn.Module):
        return attention
    if not callable(attention) and str(attention) not in ATTENTION_BLOCKS:
        known = ", ".join(ATTENTION_BLOCKS)
        raise UsageError(f"unknown attention {attention!r}; choose {known}, or give a _target_")
    return (ATTENTION_BLOCKS[attention] if isinstance(attention, str) else attention)(channels)
