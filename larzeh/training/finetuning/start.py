"""The starting model: where it comes from, and what holds the one that trains near it."""

import copy
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from larzeh.datasets.records import Dataset
from larzeh.errors import UsageError
from larzeh.export.checkpoint import Description, load_checkpoint
from larzeh.training.config import CONFIGS
from larzeh.training.task import TrainingTask

# With fewer of these on dev, the best threshold is luck. Without noise, it is always too low.
THRESHOLD_LABELS = 100
THRESHOLD_EVENTS = 30
THRESHOLD_NOISE_RECORDS = 30
# The event curve is high for many seconds and a pick's for a moment, so it would outweigh them.
_EVENT_CURVE_WEIGHT = 0.05


def load_start(source: str) -> tuple[Any, Description]:
    """A checkpoint, a run's folder, a shipped model's name, or seisbench:CLASS:NAME_OR_PATH."""
    if not source.startswith("seisbench:"):
        return load_checkpoint(source)
    from larzeh.peers.trainable import Pretrained

    model, label = Pretrained.load(source)
    config = {"_target_": f"{Pretrained.__module__}.{Pretrained.__name__}", **model.arguments}
    return model, Description(label, config, thresholds=dict(model.peer.spec.thresholds))


def own_name(name: str, start: Description, dataset: Dataset) -> str:
    """The user's name for the result, or else one that its picks cannot be taken for the start's by."""
    taken = {start.name, *(path.stem for path in (CONFIGS / "model").glob("*.yaml"))}
    return f"{start.name}-{dataset.name}" if name in taken else name


def freeze(model: nn.Module, patterns: Sequence[str]) -> None:
    """Hold the weights that match a pattern, and all running statistics, which few events would bend."""
    weights = dict(model.named_parameters())
    for pattern in [patterns] if isinstance(patterns, str) else patterns or ():
        matching = [weight for name, weight in weights.items() if fnmatchcase(name, str(pattern))]
        if not matching:
            parts = ", ".join(dict.fromkeys(f"{name.partition('.')[0]}*" for name in weights))
            raise UsageError(f"finetune.freeze: no weight is named like {pattern}; try {parts}")
        for weight in matching:
            weight.requires_grad_(False)
    if not any(weight.requires_grad for weight in weights.values()):
        raise UsageError("finetune.freeze leaves nothing to train; name fewer weights")
    for name in model.state_dict().keys() - weights.keys():
        model.get_submodule(name.rpartition(".")[0]).training = False


def held_thresholds(start: Description, dev: Dataset) -> dict[str, float]:
    """Those of the start's thresholds that dev is too small to choose again."""
    table = dev.metadata

    def is_ample(key: str) -> bool:
        labelled = table[table["s_sample" if key == "S" else "p_sample"].notna()]
        enough = len(labelled) >= THRESHOLD_LABELS and labelled["event"].nunique() >= THRESHOLD_EVENTS
        return enough and table["is_noise"].sum() >= THRESHOLD_NOISE_RECORDS

    return {key: value for key, value in start.thresholds.items() if not is_ample(key)}


class HeldTask:
    """A task in which the starting model teaches too, with a `share` of the loss, and thresholds are held."""

    def __init__(
        self, task: TrainingTask, start: nn.Module, share: float, thresholds: dict[str, float]
    ) -> None:
        self._task, self._share, self._thresholds = task, share, thresholds
        self._start: Any = copy.deepcopy(start).eval().requires_grad_(False)
        self._device = torch.device("cpu")
        self.training_examples, self.validation_examples = task.training_examples, task.validation_examples
        self.validate, self.criterion = task.validate, getattr(task, "criterion", None)

    def loss(self, model: Any, batch: Any) -> Tensor:
        if not self._share:
            return self._task.loss(model, batch)
        watched = _Watched(model)
        labelled = self._task.loss(watched, batch)
        waveforms, logits = watched.first_call
        if self._device != waveforms.device:
            self._start, self._device = self._start.to(waveforms.device), waveforms.device
        taught = self._start.logits(waveforms).float().sigmoid()
        entropy = functional.binary_cross_entropy_with_logits(logits.float(), taught, reduction="none")
        if entropy.ndim == 3:
            entropy = _EVENT_CURVE_WEIGHT * entropy[:, 0] + entropy[:, 1:].sum(dim=1)
        return torch.lerp(labelled.float(), entropy.mean(), self._share)

    def summarise(self, counts: NDArray[Any]) -> tuple[dict[str, float], dict[str, float]]:
        return self._task.summarise(counts, self._thresholds)


class _Watched:
    """A model that remembers its logits, so that a second loss needs no second pass."""

    def __init__(self, model: Any) -> None:
        self._model, self._calls = model, list[tuple[Tensor, Tensor]]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def logits(self, waveforms: Tensor) -> Tensor:
        self._calls.append((waveforms, self._model.logits(waveforms)))
        return self._calls[-1][1]

    @property
    def first_call(self) -> tuple[Tensor, Tensor]:
        return self._calls[0]
