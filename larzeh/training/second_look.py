"""The task of the second look: to tell pickers' peaks at labelled arrivals from their peaks on noise."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from larzeh.datasets.labels import P
from larzeh.datasets.records import Dataset
from larzeh.export.checkpoint import load_checkpoint
from larzeh.pickers.second_look import needed
from larzeh.training.picking import PickingTask
from larzeh.training.windows.feed import Batch
from larzeh.training.windows.picker import PickerDevWindows, PickerWindows

_SEARCHED = SimpleNamespace(window_samples=6000)
_BLIND_SAMPLES = 100
# A peak this high is a pick. Lower ones count for less, as the square of their height.
_PICKED = 0.35
# Earthquakes' records often end early, so this share of the noise is cut short too.
_CUT_SHARE = 0.3


class SecondLookTask(PickingTask):
    def __init__(self, pickers: Sequence[str], threshold: float, **windows: Any) -> None:
        super().__init__(loss=None, **windows)
        self._pickers, self._threshold = [load_checkpoint(each)[0] for each in pickers], threshold

    def training_examples(
        self, dataset: Dataset, model: Any, noise: Sequence[NDArray[Any]], seed: int
    ) -> PickerWindows:
        return super().training_examples(dataset, _SEARCHED, noise, seed)

    def validation_examples(self, dataset: Dataset, model: Any) -> PickerDevWindows:
        return super().validation_examples(dataset, _SEARCHED)

    def loss(self, model: Any, batch: Batch) -> Tensor:
        return _balanced_entropy(*self._judged(model, batch))

    def validate(self, model: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        logits, is_real, heights = self._judged(model, batch)
        is_picked, is_kept = heights >= _PICKED, logits.sigmoid() >= needed(self._threshold, heights)
        counts = [
            (kind * each).sum()
            for kind in (is_real, 1 - is_real)
            for each in (is_picked, is_picked & is_kept)
        ]
        return _balanced_entropy(logits, is_real, heights), torch.stack(counts)

    def summarise(
        self, counts: NDArray[Any], fixed: Mapping[str, float] | None = None
    ) -> tuple[dict[str, float], dict[str, float]]:
        real, real_kept, false, false_kept = counts
        metrics = {"real_kept": real_kept / max(real, 1), "false_kept": false_kept / max(false, 1)}
        f1 = 2 * real_kept / max(real + real_kept + false_kept, 1)
        return metrics | {"f1": f1}, {"second_look": self._threshold}

    def _judged(self, model: Any, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """For a P and an S in each window, (windows, 2): the logit, whether it is real, and its height."""
        onsets, heights = self._peaks(batch, model.training)
        is_real = (1 - batch["is_noise"].float()).unsqueeze(1).expand(-1, 2)
        last, after = batch["recorded"].long().unsqueeze(1) - 1, model.window_samples - model.onset_samples
        if model.training:
            cut = onsets + (torch.rand_like(heights) * after / _CUT_SHARE).long() + _BLIND_SAMPLES
            last = torch.where(is_real > 0, last, torch.minimum(last, cut))
        places = onsets.unsqueeze(2) + torch.arange(-model.onset_samples, after, device=onsets.device)
        places = torch.minimum(places, last.unsqueeze(2)).clamp(min=0).unsqueeze(2).expand(-1, -1, 3, -1)
        windows = batch["waveforms"].unsqueeze(1).expand(-1, 2, -1, -1).gather(3, places)
        logits = model.logits(windows.flatten(0, 1)).float().view(-1, 2, 2)
        return logits.diagonal(dim1=1, dim2=2), is_real, heights

    @torch.no_grad()
    def _peaks(self, batch: Batch, is_drawn: bool) -> tuple[Tensor, Tensor]:
        """The sample and height of the highest peak that is near a label or on noise, or of any high one."""
        waveforms, step = batch["waveforms"], self._pickers[0].curve_step
        found = [
            each.probabilities(each.to(waveforms.device).logits(waveforms).float())[:, P : P + 2].float()
            for each in self._pickers
        ]
        steps = min(each.shape[2] for each in found)
        curves = torch.stack([each[:, :, :steps] for each in found]).amax(dim=0).clamp(min=0)
        curves *= (batch["labels"][:, P:, : steps * step : step] > 0.05) | (batch["is_noise"] > 0).view(
            -1, 1, 1
        )
        curves[:, :, : _BLIND_SAMPLES // step] = 0
        # Dividing by exponential numbers draws each step in proportion to its weight.
        weights = curves**4 / torch.empty_like(curves).exponential_() if is_drawn else curves
        tops = weights.argmax(dim=2)
        return tops * step, curves.gather(2, tops.unsqueeze(2))[:, :, 0]


def _balanced_entropy(logits: Tensor, is_real: Tensor, heights: Tensor) -> Tensor:
    """Real and false peaks count equally, however many there are of each."""
    weights = (heights / _PICKED).clamp(max=1) ** 2
    entropy = functional.binary_cross_entropy_with_logits(logits, is_real, weights, reduction="none")
    real, false = ((entropy * kind).sum() / ((weights * kind).sum() + 1) for kind in (is_real, 1 - is_real))
    return (real + false) / 2
