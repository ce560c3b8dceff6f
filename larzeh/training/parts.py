"""A user's own loss and augmentations, fitted to any task."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from larzeh.errors import UsageError
from larzeh.training.windows.feed import Batch, WindowSource

# Keeps these random numbers apart from those of the windows.
_TRANSFORM_STREAM = 3


class OwnLoss(nn.Module):
    """Calls `loss(logits, labels)`, with `mask` if it takes one. If it is a module, its weights train too."""

    def __init__(self, loss: Callable[..., Tensor]) -> None:
        super().__init__()
        if not callable(loss):
            raise UsageError(f"loss must be a function or a module, not {loss!r}; name it with _target_")
        self.loss = loss
        self._takes_mask = "mask" in inspect.signature(getattr(loss, "forward", loss)).parameters

    def forward(self, logits: Tensor, labels: Tensor, mask: Tensor | None = None) -> Tensor:
        if self._takes_mask:
            return self.loss(
                logits, labels, mask=labels.new_ones(labels.shape) if mask is None else mask
            ).mean()
        values = self.loss(logits, labels)
        if mask is not None and values.shape != mask.shape:
            raise UsageError(
                "task.loss would teach what nobody picked as noise; take an argument `mask`, or give a value "
                "for each sample, as torch's losses do with reduction=none"
            )
        return (values if mask is None else values * mask).mean()


class TransformedWindows:
    """Puts each block of labelled windows through `transform(batch, rng)`, for each transform in turn."""

    def __init__(self, source: WindowSource, transforms: Sequence[Callable[..., Batch]], seed: int) -> None:
        self._source, self._transforms, self._seed = source, transforms, seed

    def read(self, start: int, count: int) -> tuple[Tensor, Any]:
        samples, plan = self._source.read(start, count)
        return samples, (plan, start)

    def finish(self, samples: Tensor, plan: Any) -> Batch:
        batch = self._source.finish(samples, plan[0])
        rng = np.random.default_rng([self._seed, _TRANSFORM_STREAM, plan[1]])
        shapes = _shapes(batch)
        for transform in self._transforms:
            batch = transform(batch, rng)
            if not isinstance(batch, dict) or not shapes.items() <= _shapes(batch).items():
                raise UsageError(f"data.transforms: {transform!r} must return the batch, shaped {shapes}")
        return batch


def _shapes(batch: Batch) -> dict[str, tuple[int, ...]]:
    return {name: tuple(np.shape(values)) for name, values in batch.items()}
