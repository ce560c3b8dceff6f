"""The task of a detector: its windows, its cross-entropy and its scores."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from larzeh.datasets.records import Dataset
from larzeh.evaluation import scoring
from larzeh.training.parts import OwnLoss
from larzeh.training.windows.detector import DetectorWindows
from larzeh.training.windows.feed import Batch


class DetectionTask:
    """Its counts are, at each threshold, of hits, calls, earthquakes and all windows."""

    def __init__(
        self,
        augment: bool,
        dev_windows_per_record: int,
        noise_weight: float,
        each_record_once: bool = False,
        loss: Callable[..., Tensor] | None = None,
    ) -> None:
        if not isinstance(dev_windows_per_record, int) or dev_windows_per_record < 1:
            raise ValueError(f"dev_windows_per_record must be 1 or more, not {dev_windows_per_record!r}")
        if not noise_weight > 0:
            raise ValueError(f"noise_weight must be above 0, not {noise_weight!r}")
        self._noise_weight, self._each_record_once = noise_weight, each_record_once
        self.criterion = functional.binary_cross_entropy_with_logits if loss is None else OwnLoss(loss)
        self._augment, self._dev_windows_per_record = augment, dev_windows_per_record

    def training_examples(
        self, dataset: Dataset, model: Any, noise: Sequence[NDArray[Any]], seed: int
    ) -> DetectorWindows:
        return DetectorWindows(
            dataset,
            model.window_samples,
            noise=noise,
            augment=self._augment,
            seed=seed,
            each_once=self._each_record_once,
        )

    def validation_examples(self, dataset: Dataset, model: Any) -> DetectorWindows:
        count = self._dev_windows_per_record * len(dataset)
        return DetectorWindows(dataset, model.window_samples, count, augment=False)

    def loss(self, model: Any, batch: Batch) -> Tensor:
        windows, labels = batch["waveforms"], batch["labels"]
        return self.criterion(model.logits(windows).float(), labels)

    def validate(self, model: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        windows, labels = batch["waveforms"], batch["labels"]
        logits = model.logits(windows).float()
        probability, is_noise = logits.sigmoid().cpu().numpy(), labels.cpu().numpy() == 0
        sweep = (scoring.match_detections(probability, is_noise, each) for each in scoring.THRESHOLDS)
        counts = np.array([matches.counts().sum(axis=0) for matches in sweep])
        counts[:, 3] = len(labels)
        return self.criterion(logits, labels), torch.from_numpy(counts)

    def summarise(
        self, counts: NDArray[Any], fixed: Mapping[str, float] | None = None
    ) -> tuple[dict[str, float], dict[str, float]]:
        weighted = counts.copy()
        weighted[:, 1] += (self._noise_weight - 1) * (counts[:, 1] - counts[:, 0])
        threshold, _ = scoring.best_of([scoring.Score(*each) for each in scoring.ratios(weighted).tolist()])
        threshold = (fixed or {}).get("event", threshold)
        hits, called, earthquakes, windows = best = counts[scoring.nearest_threshold(threshold)]
        precision, recall, f1, _ = scoring.ratios(best).tolist()
        accuracy = 1 - (called + earthquakes - 2 * hits) / max(windows, 1)
        return {"precision": precision, "recall": recall, "f1": f1, "accuracy": accuracy}, {
            "event": threshold
        }
