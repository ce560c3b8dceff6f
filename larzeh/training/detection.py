"""The task of a detector: its windows, its cross-entropy and its scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from larzeh.datasets.records import Dataset
from larzeh.evaluation import scoring
from larzeh.training.windows.detector import DetectorWindows
from larzeh.training.windows.feed import Batch


class DetectionTask:
    def __init__(self, augment: bool, dev_windows_per_record: int, noise_weight: float) -> None:
        if not isinstance(dev_windows_per_record, int) or dev_windows_per_record < 1:
            raise ValueError(f"dev_windows_per_record must be 1 or more, not {dev_windows_per_record!r}")
        if not noise_weight > 0:
            raise ValueError(f"noise_weight must be above 0, not {noise_weight!r}")
        self._noise_weight = noise_weight
        self._augment, self._dev_windows_per_record = augment, dev_windows_per_record

    def training_examples(
        self, dataset: Dataset, model: Any, noise: Sequence[NDArray[Any]], seed: int
    ) -> DetectorWindows:
        return DetectorWindows(dataset, model.window_samples, noise=noise, augment=self._augment, seed=seed)

    def validation_examples(self, dataset: Dataset, model: Any) -> DetectorWindows:
        count = self._dev_windows_per_record * len(dataset)
        return DetectorWindows(dataset, model.window_samples, count, augment=False)

    def loss(self, model: Any, batch: Batch) -> Tensor:
        windows, labels = batch["waveforms"], batch["labels"]
        return functional.binary_cross_entropy_with_logits(model.logits(windows).float(), labels)

    def validate(self, model: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        windows, labels = batch["waveforms"], batch["labels"]
        logits = model.logits(windows).float()
        probability, is_noise = logits.sigmoid().cpu().numpy(), labels.cpu().numpy() == 0
        sweep = (scoring.match_detections(probability, is_noise, each) for each in scoring.THRESHOLDS)
        counts = np.array([matches.counts().sum(axis=0) for matches in sweep])
        return functional.binary_cross_entropy_with_logits(logits, labels), torch.from_numpy(counts)

    def summarise(
        self, counts: NDArray[Any], fixed: Mapping[str, float] | None = None
    ) -> tuple[dict[str, float], dict[str, float]]:
        weighted = counts.copy()
        weighted[:, 1] += (self._noise_weight - 1) * (counts[:, 1] - counts[:, 0])
        threshold, _ = scoring.best_of([scoring.Score(*each) for each in scoring.ratios(weighted).tolist()])
        threshold = (fixed or {}).get("event", threshold)
        best = scoring.Score(*scoring.ratios(counts[scoring.nearest_threshold(threshold)]).tolist())
        return {"precision": best.precision, "recall": best.recall, "f1": best.f1}, {"event": threshold}
