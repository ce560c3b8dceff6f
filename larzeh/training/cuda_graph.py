"""A task's loss and its gradients as one CUDA graph.

Our networks are so small that a card runs their kernels faster than Python can launch them.
"""

from typing import Any

import torch
from torch import Tensor, nn

from larzeh.training.task import TrainingTask
from larzeh.training.windows.feed import Batch

_WARM_UP_PASSES = 3


class GraphedLoss:
    """Records the kernels of one batch, and replays them for each later batch of the same shapes."""

    def __init__(self, task: TrainingTask, model: nn.Module, example: Batch) -> None:
        self._batch = {name: values.clone() for name, values in example.items()}
        self._graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
        weights = [each for each in model.parameters() if each.requires_grad]
        statistics = [each.clone() for each in model.buffers()]
        precision = torch.get_autocast_dtype("cuda"), torch.is_autocast_enabled("cuda")

        def run() -> tuple[Tensor, tuple[Tensor | None, ...]]:
            # A weight that autocast had cast before would stay as it was in every replay.
            with torch.autocast("cuda", *precision, cache_enabled=False):
                loss = task.loss(model, self._batch)
            with torch.autocast("cuda", enabled=False):
                return loss.detach(), torch.autograd.grad(loss, weights, allow_unused=True)

        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            for _ in range(_WARM_UP_PASSES):
                run()
        # The loader's thread goes on pinning memory meanwhile.
        with torch.cuda.graph(self._graph, stream=stream, capture_error_mode="thread_local"):
            self._loss, gradients = run()
        self._weights = [each for each, found in zip(weights, gradients, strict=True) if found is not None]
        self._gradients = [each for each in gradients if each is not None]
        # A resumed run warms up again, which must leave no trace.
        for buffer, before in zip(model.buffers(), statistics, strict=True):
            buffer.copy_(before)

    def __call__(self, batch: Batch) -> Tensor:
        for name, values in batch.items():
            self._batch[name].copy_(values)
        self._graph.replay()
        return _KnownGradients.apply(self._loss, self._gradients, *self._weights)


class _KnownGradients(torch.autograd.Function):
    """Hands finished gradients to autograd, so that accumulation and clipping work as ever."""

    @staticmethod
    def forward(context: Any, loss: Tensor, gradients: list[Tensor], *weights: Tensor) -> Tensor:
        context.gradients = gradients
        return loss.clone()

    @staticmethod
    def backward(context: Any, *scales: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *torch._foreach_mul(context.gradients, scales[0])
