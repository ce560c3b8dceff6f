"""The task of the polarity network: its windows, its cross-entropy and its scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from larzeh.datasets.records import Dataset
from larzeh.evaluation.scoring import THRESHOLDS
from larzeh.training.windows.feed import Batch
from larzeh.training.windows.polarity import PolarityWindows


class PolarityTask:
    def __init__(self, agreement: float) -> None:
        """The threshold is the lowest at which this share of the answers on dev are right."""
        self._agreement = agreement

    def training_examples(
        self, dataset: Dataset, model: Any, noise: Sequence[NDArray[Any]], seed: int
    ) -> PolarityWindows:
        return PolarityWindows(dataset, model, noise, seed)

    def validation_examples(self, dataset: Dataset, model: Any) -> PolarityWindows:
        return PolarityWindows(dataset, model, (), 0)

    def loss(self, model: Any, batch: Batch) -> Tensor:
        return functional.binary_cross_entropy_with_logits(
            model.logits(batch["waveforms"]).float(), batch["labels"]
        )

    def validate(self, model: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        logits = model.logits(batch["waveforms"]).float()
        answered = logits.abs().sigmoid().cpu() >= torch.tensor(THRESHOLDS)[:, None]
        right = answered & ((logits > 0) == (batch["labels"] > 0)).cpu()
        counts = torch.stack([right, answered, torch.ones_like(right)], dim=1).sum(dim=2)
        return functional.binary_cross_entropy_with_logits(logits, batch["labels"]), counts

    def summarise(
        self, counts: NDArray[Any], fixed: Mapping[str, float] | None = None
    ) -> tuple[dict[str, float], dict[str, float]]:
        right, answered, total = counts.T
        agreement = right / np.maximum(answered, 1)
        enough = np.flatnonzero((agreement >= self._agreement) & (np.array(THRESHOLDS) > 0.5))
        best = int(enough[0]) if len(enough) else len(THRESHOLDS) - 1
        f1 = 2 * right[best] / (answered[best] + total[best])
        metrics = {"agreement": agreement[best], "answered": answered[best] / total[best], "f1": f1}
        return metrics, {"polarity": THRESHOLDS[best], **(fixed or {})}
