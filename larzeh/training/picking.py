"""The task of a picker: its windows, its six-term loss and its scores."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from larzeh.datasets.labels import EVENT, LabelShape, P, S
from larzeh.datasets.records import RATE_HZ, Dataset
from larzeh.evaluation import scoring
from larzeh.evaluation.noise import noise_stretches
from larzeh.pickers.outputs import CURVES
from larzeh.training.labelling import Labeller, read_sequence
from larzeh.training.parts import OwnLoss
from larzeh.training.teacher import Teacher
from larzeh.training.windows.feed import Batch
from larzeh.training.windows.picker import PickerDevWindows, PickerWindows
from larzeh.training.windows.picker_pieces import Augmentation, PickerPieces, Sampling

# A streaming model's fourth curve, the provisional P, learns the P label.
_LABEL_OF_CURVE = (EVENT, P, S, P)
_CURVE_NAMES = CURVES["stream"]


def six_term_loss(logits: Tensor, labels: Tensor, mask: Tensor, bce: Tensor, l1: Tensor) -> Tensor:
    """Cross-entropy and absolute error of each curve, each with its own weight."""
    logits = logits.float()
    entropy = functional.binary_cross_entropy_with_logits(logits, labels, mask, reduction="none")
    distance = (torch.sigmoid(logits) - labels).abs() * mask
    return entropy.mean(dim=(0, 2)) @ bce + distance.mean(dim=(0, 2)) @ l1


class PickingTask:
    def __init__(
        self,
        bce_weights: Mapping[str, float],
        l1_weights: Mapping[str, float],
        augmentation: Mapping[str, float] | None,
        sampling: Mapping[str, Any] | None,
        teacher: Mapping[str, Any] | None = None,
        labellers: Sequence[str] = (),
        sequences: Sequence[str] = (),
        artefacts: Sequence[str] = (),
        loss: Callable[..., Tensor] | None = None,
        labels: Mapping[str, Any] | None = None,
    ) -> None:
        """`labellers` are models that look for the onsets that have no label. `sequences` are folders of
        labelled continuous data, and `artefacts` waveform files that are added to the noise.
        """
        self._labellers, self._sequences, self._artefacts = labellers, sequences, artefacts
        self.criterion, self._shape = None if loss is None else OwnLoss(loss), LabelShape(**labels or {})
        self._teacher = Teacher(**teacher) if teacher else None
        self._weights = torch.tensor(
            [[each[name] for name in _CURVE_NAMES] for each in (bce_weights, l1_weights)], dtype=torch.float32
        )
        self._augmentation = Augmentation(**augmentation or {})
        self._sampling = Sampling(**sampling) if sampling else Sampling(noise_share=None)

    def training_examples(
        self, dataset: Dataset, model: Any, noise: Sequence[NDArray[Any]], seed: int
    ) -> PickerWindows:
        labeller = Labeller(self._labellers)
        pieces = PickerPieces(
            dataset,
            model.window_samples,
            [*noise, *(stretch for source in self._artefacts for stretch in noise_stretches(source))],
            self._augmentation,
            self._sampling,
            seed,
            labeller.of_rows if self._labellers else None,
            [each for folder in self._sequences for each in read_sequence(folder, labeller)],
        )
        return PickerWindows(pieces, self._augmentation, self._shape)

    def validation_examples(self, dataset: Dataset, model: Any) -> PickerDevWindows:
        length, tail = getattr(model, "validation_window", (model.window_samples, 0))
        return PickerDevWindows(dataset, length, tail, self._shape)

    def loss(self, model: Any, batch: Batch) -> Tensor:
        if self._teacher:
            labels, mask = self._teacher.blended(batch["waveforms"], batch["labels"], batch["mask"])
            batch = batch | {"labels": labels, "mask": mask}
        return self._loss(model, model.logits(batch["waveforms"]), batch)

    def _loss(self, model: Any, logits: Tensor, batch: Batch) -> Tensor:
        _, curves, steps = logits.shape
        step = getattr(model, "curve_step", 1)
        labels, mask = (
            torch.stack(
                [batch[key][:, row, : steps * step : step] for row in _LABEL_OF_CURVE[:curves]], dim=1
            )
            for key in ("labels", "mask")
        )
        if self._weights.device != labels.device:
            self._weights = self._weights.to(labels.device)
        with torch.autocast(logits.device.type, enabled=False):
            if self.criterion is not None:
                return self.criterion(logits.float(), labels, mask.float())
            return six_term_loss(logits, labels, mask.float(), *self._weights[:, :curves])

    def validate(self, model: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        logits = model.logits(batch["waveforms"])
        curves = getattr(model, "probabilities", torch.sigmoid)(logits.float()).float().cpu().numpy()
        step = getattr(model, "curve_step", 1)
        ends = (batch["recorded"] // step).int().tolist()
        label_s, is_noise = (
            batch["picks"].cpu().numpy().swapaxes(0, 1) / RATE_HZ,
            batch["is_noise"].cpu().numpy() > 0,
        )
        recorded = [each[:, :end] for each, end in zip(curves, ends, strict=True)]
        highest = np.array([each[EVENT].max(initial=0) for each in recorded])
        matches = [[scoring.match_detections(highest, is_noise, each) for each in scoring.THRESHOLDS]]
        for row in range(1, curves.shape[1]):
            picks = scoring.RecordPicks.from_curves((each[row] for each in recorded), RATE_HZ / step)
            labels = label_s[_LABEL_OF_CURVE[row] - P]
            matches.append(
                [scoring.match(picks.above(each), labels, is_noise) for each in scoring.THRESHOLDS]
            )
        counts = np.array([[each.counts().sum(axis=0) for each in sweep] for sweep in matches])
        return self._loss(model, logits, batch), torch.from_numpy(counts)

    def summarise(
        self, counts: NDArray[Any], fixed: Mapping[str, float] | None = None
    ) -> tuple[dict[str, float], dict[str, float]]:
        metrics: dict[str, float] = {}
        thresholds = {}
        for name, sweep in zip(_CURVE_NAMES, scoring.ratios(counts), strict=False):
            threshold = fixed[name] if fixed and name in fixed else _steadiest(sweep)
            scores = scoring.Score(*sweep[scoring.nearest_threshold(threshold)].tolist())._asdict()
            if name == "event":
                del scores["mae_s"]
            else:
                thresholds[name] = threshold
            metrics |= {f"{name.lower()}_{key}": value for key, value in scores.items()}
        metrics["f1"] = float(np.nan_to_num([metrics["p_f1"], metrics["s_f1"]]).mean())
        return metrics, thresholds


def _steadiest(sweep: NDArray[Any]) -> float:
    """The threshold whose neighbourhood has the best F1, since on few records the single best is luck."""
    scores = [scoring.Score(*each) for each in sweep.tolist()]
    around = np.convolve(np.nan_to_num([score.f1 for score in scores]), [1, 2, 3, 2, 1], "same")
    threshold, _ = scoring.best_of([score._replace(f1=f1) for score, f1 in zip(scores, around, strict=True)])
    return threshold
