"""Optimisers and learning-rate schedules, built from the `optimizer` section of a config."""

import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from larzeh.errors import UsageError
from larzeh.training.architecture import first_line

_MOMENTUM = 0.95
_SMALLEST_MATRIX_SIDE = 16
# A schedule's keys that are Lightning's, and the arguments by which torch's ask for the run's steps.
_TIMING = ("interval", "frequency", "monitor")
_LENGTHS = ("T_max", "total_steps", "total_iters")


class Muon(torch.optim.AdamW):
    """AdamW, except that weight matrices step along their orthogonalised momentum (Jordan et al. 2024).

    torch's own Muon takes only 2-D weights and works in bfloat16, which most CPUs emulate slowly.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        weights = list(parameters)
        others = {"params": [w for w in weights if not _is_matrix(w)]}
        super().__init__([others], lr=lr, weight_decay=0, foreach=True)
        self.add_param_group({"params": [w for w in weights if _is_matrix(w)], "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        others, matrices = self.param_groups
        self.param_groups = [others]
        try:
            super().step()
        finally:
            self.param_groups = [others, matrices]
        if weights := [weight for weight in matrices["params"] if weight.grad is not None]:
            self._step_matrices(weights, matrices["lr"], matrices["weight_decay"])
        return loss

    @torch.no_grad()
    def _step_matrices(self, weights: list[Any], lr: float, weight_decay: float) -> None:
        for weight in (weight for weight in weights if not self.state[weight]):
            self.state[weight].update(step=torch.tensor(0.0), momentum=torch.zeros_like(weight))
        gradients, momenta = (
            [each.grad for each in weights],
            [self.state[each]["momentum"] for each in weights],
        )
        torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
        directions = torch._foreach_lerp(gradients, momenta, _MOMENTUM)
        stacks = _stacks(tuple(each.shape for each in weights), weights[0].device)
        torch._foreach_mul_(weights, 1 - lr * weight_decay)
        torch._foreach_add_(weights, stacks.orthogonalised(directions), alpha=-lr)


class _Stacks:
    """Lays matrices of many shapes out as a few stacks, one for each length of the shorter side.

    Zeros fill up the longer side, which changes no singular vector.
    """

    def __init__(self, shapes: Sequence[torch.Size], device: torch.device) -> None:
        self._shapes, self._sizes = shapes, [shape.numel() for shape in shapes]
        total, by_side, scales = sum(self._sizes), defaultdict(list), []
        for places, shape in zip(torch.arange(total).split(self._sizes), shapes, strict=True):
            matrix = places.view(shape[0], -1)
            by_side[min(matrix.shape)].append(matrix if len(matrix) >= matrix.shape[1] else matrix.T)
            # This gives the step the size of AdamW's, so that one learning rate serves both.
            scales.append(torch.full_like(places, 0.2 * math.sqrt(max(matrix.shape)), dtype=torch.float32))
        # The place after the last holds the zero.
        stacks = [pad_sequence(each, batch_first=True, padding_value=total).mT for each in by_side.values()]
        sources = torch.cat([stack.flatten() for stack in stacks])
        self._stack_shapes = [stack.shape for stack in stacks]
        self._to_stacks, self._from_stacks = (
            sources.int().to(device),
            sources.argsort()[:total].int().to(device),
        )
        self._scales = torch.cat(scales).to(device)

    def orthogonalised(self, matrices: Sequence[Tensor]) -> list[Tensor]:
        flat = torch.cat([*(each.flatten() for each in matrices), matrices[0].new_zeros(1)])
        stacks = flat.index_select(0, self._to_stacks).split([each.numel() for each in self._stack_shapes])
        results = [
            _newton_schulz(a.view(b)).flatten() for a, b in zip(stacks, self._stack_shapes, strict=True)
        ]
        flat = torch.cat(results).index_select(0, self._from_stacks).mul_(self._scales)
        return [part.view(shape) for part, shape in zip(flat.split(self._sizes), self._shapes, strict=True)]


_stacks = lru_cache(maxsize=4)(_Stacks)


def _is_matrix(weight: Tensor) -> bool:
    return weight.ndim > 1 and min(len(weight), weight[0].numel()) >= _SMALLEST_MATRIX_SIDE


def _newton_schulz(matrices: Tensor) -> Tensor:
    """Five steps, which bring every singular value of a stack of wide matrices near 1."""
    result = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-12)
    for _ in range(5):
        gram = torch.bmm(result, result.mT)
        result = result.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), result, beta=3.4445)
    return result


_OPTIMIZERS: dict[str, Any] = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW, "muon": Muon}


def configure(
    model: nn.Module, steps: int, name: str = "", schedule: Any = "constant", **arguments: Any
) -> Any:
    """What Lightning's `configure_optimizers` returns. A `_target_` takes the place of `name`."""
    if "_target_" not in arguments and str(name) not in _OPTIMIZERS:
        known = ", ".join(_OPTIMIZERS)
        raise UsageError(f"unknown optimizer.name {name!r}; choose {known}, or set +optimizer._target_")
    weights = [each for each in model.parameters() if each.requires_grad]
    given = {key: value for key, value in arguments.items() if value is not None}
    with _naming("optimizer"):
        make = _factory(given) if "_target_" in given else partial(_OPTIMIZERS[name], **given)
        optimizer = make(weights)
    if schedule == "constant":
        return optimizer
    with _naming("optimizer.schedule"):
        scheduler = _scheduler(optimizer, schedule, steps)
    # An epoch before the first validation has no dev loss.
    by_loss = {"interval": "epoch", "monitor": "dev/loss", "strict": False}
    timing = by_loss if isinstance(scheduler, ReduceLROnPlateau) else {"interval": "step"}
    timing |= {key: schedule[key] for key in _TIMING if isinstance(schedule, dict) and key in schedule}
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **timing}}


def _scheduler(optimizer: torch.optim.Optimizer, schedule: Any, steps: int) -> Any:
    if isinstance(schedule, dict) and "_target_" in schedule:
        make = _factory({key: value for key, value in schedule.items() if key not in _TIMING})
        unset = (
            {*inspect.signature(make).parameters} - {*schedule} if schedule.get("interval") != "epoch" else ()
        )
        return make(optimizer, **{key: steps for key in _LENGTHS if key in unset})
    if schedule == "plateau":
        return ReduceLROnPlateau(optimizer)
    if schedule != "linear":
        raise ValueError(f"unknown {schedule!r}; choose linear, plateau or constant, or give a _target_")
    warm_up = min(max(steps // 20, 1), 200)
    return LambdaLR(optimizer, lambda step: min((step + 1) / warm_up, max(1 - step / steps, 0)))


def _factory(section: dict[str, Any]) -> Any:
    return instantiate(section | {"_partial_": True}, _convert_="all")


@contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except (InstantiationException, TypeError, ValueError) as error:
        raise UsageError(f"{key}: {first_line(error.__cause__ or error)}") from error
