"""The Lightning module: a plain model, its task, and the examples of each epoch."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from larzeh.errors import UsageError
from larzeh.export.checkpoint import DESCRIPTION_KEY, Description
from larzeh.training import optimizers
from larzeh.training.cuda_graph import GraphedLoss
from larzeh.training.finetuning.start import HeldTask
from larzeh.training.task import TrainingTask
from larzeh.training.windows.feed import (
    Batch,
    Blocks,
    DevFeed,
    FixedSource,
    TrainingFeed,
    WindowSource,
    default_workers,
)

_DRAWN_KEY = "examples_drawn"


@dataclass(frozen=True)
class Examples:
    """What a run learns from, and in what portions."""

    training: WindowSource
    validation: FixedSource
    records: int
    batch_size: int
    steps_per_epoch: int
    """0 is one pass over `records`, shared among the processes, but at least `min_steps_per_epoch`."""
    min_steps_per_epoch: int = 0
    workers: int | None = None

    def steps(self, processes: int) -> int:
        one_pass = math.ceil(self.records / (self.batch_size * processes))
        return self.steps_per_epoch or max(one_pass, self.min_steps_per_epoch)


class _Compiled:
    """A model whose `logits` is compiled. The model itself is not touched, so it saves as ever."""

    def __init__(self, model: Any, mode: str | None) -> None:
        self._model, self.logits = model, torch.compile(model.logits, mode=mode, dynamic=False)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)


class Learner(pl.LightningModule):
    def __init__(
        self,
        model: nn.Module,
        task: TrainingTask,
        description: Description,
        examples: Examples,
        optimizer: Mapping[str, Any],
        max_steps: int = -1,
        compiled: bool | str = False,
    ) -> None:
        """`max_steps` is applied here, since with it Lightning would resume in the epoch that has ended.

        `compiled` may name a mode of `torch.compile`.
        """
        super().__init__()
        self.model, self.task, self.description = model, task, description
        # A user's loss may have weights and buffers, which train, move and are saved with the model's.
        self.criterion = getattr(task, "criterion", None)
        self.examples, self._optimizer, self._compiled = examples, optimizer, compiled
        self._max_steps = max_steps if max_steps > 0 else sys.maxsize
        self.drawn = 0
        self._compiled_model: _Compiled | None = None
        self._graphed: GraphedLoss | None = None
        self._feed: TrainingFeed | None = None
        self._dev_batches: list[tuple[int, float, NDArray[np.float64]]] = []

    def train_dataloader(self) -> TrainingFeed:
        examples, processes = self.examples, self.trainer.world_size
        steps, step = examples.steps(processes), self.drawn // (examples.batch_size * processes)
        blocks = self._blocks(examples.training)
        self._feed = TrainingFeed(blocks, examples.batch_size, steps, step, self.global_rank, processes)
        return self._feed

    def val_dataloader(self) -> DevFeed:
        dev, size = self.examples.validation, self.examples.batch_size
        return DevFeed(self._blocks(dev), len(dev), size, self.global_rank, self.trainer.world_size)

    def _blocks(self, source: WindowSource) -> Blocks:
        device, workers = self.trainer.strategy.root_device, self.examples.workers
        if workers is None:
            workers = 0 if device.type == "cpu" else default_workers(self.trainer.num_devices)
        return Blocks(source, device, workers)

    def stop_workers(self) -> None:
        if self._feed is not None:
            self._feed.close()

    def on_train_start(self) -> None:
        for lstm in (each for each in self.model.modules() if isinstance(each, nn.LSTM)):
            lstm.register_forward_pre_hook(_cast_early)
        if self._compiled:
            self._compiled_model = _Compiled(self.model, None if self._compiled is True else self._compiled)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        if self._graphed is None and self._suits_a_graph():
            self._graphed = GraphedLoss(self.task, self.model, batch)
        # Dropout then repeats in a resumed run. torch.manual_seed would seed every kind of device, slowly.
        seed = hash((self.description.provenance["seed"], self.drawn, self.global_rank))
        torch.default_generator.manual_seed(seed)
        if self.device.type != "cpu":
            torch.get_device_module(self.device).manual_seed(seed)
        self.drawn += self.examples.batch_size * self.trainer.world_size
        if self._graphed:
            return self._graphed(batch)
        return self.task.loss(self._compiled_model or self.model, batch)

    def _suits_a_graph(self) -> bool:
        """A user's code may branch on its data, and float16 needs its loss scaled before the gradients."""
        parts = map(type, (*self.modules(), self.task))
        known = (
            "larzeh.",
            "torch.",
            *["seisbench."] * (type(self.model).__module__ == "larzeh.models.peers"),
        )
        is_ours = all(each.__module__.startswith(known) for each in parts)
        is_ours &= not isinstance(self.criterion, nn.Module) and not isinstance(self.task, HeldTask)
        is_plain = not self._compiled and self.trainer.precision != "16-mixed"
        return self.device.type == "cuda" and self.trainer.world_size == 1 and is_ours and is_plain

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        """Callbacks, and the checkpoints that they save, then see the step that has just been taken."""
        steps = self.description.provenance["steps"] = self.trainer.global_step + 1
        super().optimizer_step(*arguments, **keywords)
        self.description.dev_metrics = {}
        self.trainer.should_stop |= steps >= self._max_steps

    def on_train_batch_end(self, outputs: Any, batch: Batch, index: int) -> None:
        trainer = self.trainer
        ends_epoch = index + 1 == trainer.num_training_batches
        if trainer.should_stop or (ends_epoch and trainer.current_epoch + 1 == trainer.max_epochs):
            # Lightning validates off its schedule only when asked to stop, and the last weights need a score.
            trainer.should_stop, trainer.check_val_every_n_epoch = True, 1

    def validation_step(self, batch: Batch, index: int) -> None:
        # Thresholds are chosen for the exported model, which runs in float32.
        with torch.autocast(self.device.type, enabled=False):
            loss, counts = self.task.validate(self.model, batch)
        self._dev_batches.append(
            (len(batch["waveforms"]), float(loss), counts.cpu().numpy().astype(np.float64))
        )

    def on_validation_epoch_end(self) -> None:
        # The sums stay in numpy, since an Apple GPU has no float64.
        batches, self._dev_batches = self._dev_batches, []
        if self.trainer.sanity_checking:
            return
        if self.trainer.world_size > 1:
            shares: list[Any] = [None] * self.trainer.world_size
            torch.distributed.all_gather_object(shares, batches)
            batches = [batch for share in shares for batch in share]
        sizes, losses, counts = zip(*batches, strict=True)
        metrics, thresholds = self.task.summarise(np.sum(counts, axis=0))
        metrics = {name: float(value) for name, value in metrics.items()}
        metrics["loss"] = float(np.average(losses, weights=sizes))
        self.description.thresholds, self.description.dev_metrics = thresholds, metrics
        for name, value in metrics.items():
            self.log(f"dev/{name}", value, prog_bar=name in ("loss", "f1"))

    def configure_optimizers(self) -> Any:
        steps = min(int(self.trainer.estimated_stepping_batches), self._max_steps)
        return optimizers.configure(self, steps, **self._optimizer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[DESCRIPTION_KEY], checkpoint[_DRAWN_KEY] = self.description.to_dict(), self.drawn

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        trainer, steps, epochs = self.trainer, checkpoint["global_step"], checkpoint["epoch"] + 1
        is_unscored = not checkpoint[DESCRIPTION_KEY]["dev_metrics"]
        if epochs > (trainer.max_epochs or epochs) or steps + is_unscored > self._max_steps:
            raise UsageError(
                f"{trainer.default_root_dir}: holds a longer run, of {steps} steps in {epochs} epochs; "
                "set output= anew"
            )
        trainer.should_stop = steps == self._max_steps
        self.drawn = checkpoint.get(_DRAWN_KEY, steps * self.examples.batch_size * trainer.world_size)


def _cast_early(lstm: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """torch chooses an LSTM's kernel before autocast casts, and so fails on a processor without bfloat16."""
    if inputs and isinstance(inputs[0], Tensor) and torch.is_autocast_enabled("cpu"):
        return inputs[0].to(torch.get_autocast_dtype("cpu")), *inputs[1:]
    return inputs
