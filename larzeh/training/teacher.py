"""Distillation: a two-sided model's curves, blended into the labels of the model that trains."""

from typing import Any

import torch
from torch import Tensor

from larzeh.errors import UsageError
from larzeh.export.checkpoint import build_model, load_checkpoint
from larzeh.models.multitask import MultitaskNet


class Teacher:
    """`source` is a multitask checkpoint, and `share` its weight beside the labels'."""

    def __init__(self, source: str, share: float) -> None:
        trained, self._description = load_checkpoint(source)
        if not isinstance(trained, MultitaskNet) or not 0 < share <= 1:
            raise UsageError(f"{source}: a teacher is a multitask model, with a share above 0 and at most 1")
        self._weights, self._share = trained.state_dict(), share
        self._network: Any = None

    @torch.no_grad()
    def blended(self, waveforms: Tensor, labels: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Labels and their weights. Where nothing was picked, the teacher alone speaks."""
        if self._network is None:
            self._network = build_model(self._description.model | {"window_samples": waveforms.shape[2]})
            self._network.load_state_dict(self._weights)
            self._network.eval().to(waveforms.device)
        curves = torch.sigmoid(self._network.logits(waveforms).float())
        curves = curves.repeat_interleave(self._network.curve_step, dim=2)
        weights = (1 - self._share) * mask + self._share
        return torch.lerp(labels, curves, self._share / weights), weights
