"""The Lightning module: a plain model, its task, and the examples of each epoch."""

from collections.abc import Mapping
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from larzeh.export.checkpoint import DESCRIPTION_KEY, Description
from larzeh.training import optimizers
from larzeh.training.task import Task


class Learner(pl.LightningModule):
    def __init__(
        self,
        model: nn.Module,
        task: Task,
        description: Description,
        examples: tuple[Any, Any],
        optimizer: Mapping[str, Any],
        batch_size: int,
        steps_per_epoch: int,
        workers: int,
    ) -> None:
        super().__init__()
        self.model, self.task, self.description = model, task, description
        self._training_examples, self._validation_examples = examples
        self._optimizer, self._steps_per_epoch = optimizer, steps_per_epoch
        self._batch_size, self._workers = batch_size, workers
        self._totals: list[Tensor] = []

    def train_dataloader(self) -> DataLoader[Any]:
        """Each epoch and process has its own run of indices, so no example comes twice."""
        size = self._steps_per_epoch * self._batch_size * self.trainer.world_size
        progress: Any = self.trainer.fit_loop.epoch_progress.current
        first = progress.processed * size
        return self._loader(self._training_examples, range(first, first + size))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._validation_examples, range(len(self._validation_examples)))

    def _loader(self, examples: Any, indices: range) -> DataLoader[Any]:
        # Lightning's own sampler would repeat records to even out the processes, and so bend the metrics.
        share = indices[self.global_rank :: self.trainer.world_size]
        return DataLoader(examples, self._batch_size, sampler=share, num_workers=self._workers)

    def on_train_epoch_start(self) -> None:
        # Dropout then repeats in a resumed run.
        torch.manual_seed(hash((self.description.provenance["seed"], self.current_epoch, self.global_rank)))

    def training_step(self, batch: Any, index: int) -> Tensor:
        loss = self.task.loss(self.model, batch)
        self.log(
            "train/loss", loss, on_step=False, on_epoch=True, prog_bar=True, sync_dist=True, batch_size=1
        )
        return loss

    def validation_step(self, batch: Any, index: int) -> None:
        loss, counts = self.task.validate(self.model, batch)
        size = len(next(iter(batch.values() if isinstance(batch, dict) else batch)))
        self._counts_shape = counts.shape
        self._totals.append(torch.cat([torch.tensor([size, size * float(loss)]), counts.cpu().flatten()]))

    def on_validation_epoch_end(self) -> None:
        totals = torch.stack(self._totals).double().sum(dim=0)
        totals = self.trainer.strategy.reduce(totals.to(self.device), reduce_op="sum").cpu()
        self._totals.clear()
        metrics, thresholds = self.task.summarise(totals[2:].reshape(self._counts_shape).numpy())
        metrics["loss"] = float(totals[1] / totals[0])
        self.description.thresholds, self.description.dev_metrics = thresholds, metrics
        for name, value in metrics.items():
            self.log(f"dev/{name}", value, prog_bar=name in ("loss", "f1"))

    def configure_optimizers(self) -> Any:
        steps = self._steps_per_epoch * (self.trainer.max_epochs or 1)
        if self.trainer.max_steps > 0:
            steps = min(steps, self.trainer.max_steps)
        return optimizers.configure(self.model, steps, **self._optimizer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[DESCRIPTION_KEY] = self.description.to_dict()
