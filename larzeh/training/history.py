"""A run's metrics by epoch, as a CSV file and a plot of the loss curves."""

import csv
import time
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from matplotlib.figure import Figure

from larzeh.files import atomic_path
from larzeh.reports.figures import save


class EpochLog(pl.Callback):
    """Its state travels in the checkpoint, so a resumed run neither loses nor repeats a step."""

    # Checkpoints hold the state under this name.
    state_key = "History"

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.rows: list[dict[str, float]] = []
        self._is_validated = False
        # The sum stays on the device until the epoch ends.
        self._loss_sum: Any = 0.0
        self._batches, self._earlier_s, self._started_s = 0, 0.0, time.process_time()

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._started_s = time.process_time()

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        self._loss_sum = outputs["loss"] + self._loss_sum
        self._batches += 1
        every, step = trainer.log_every_n_steps, trainer.global_step  # type: ignore[attr-defined]
        if every and step % every == 0 and self._batches % trainer.accumulate_grad_batches == 0:
            # `log` would cost time at every step, and reading a loss makes the host wait for the device.
            loss = float(outputs["loss"]) * trainer.accumulate_grad_batches
            rate = float(trainer.optimizers[0].param_groups[0]["lr"])
            for logger in trainer.loggers:
                logger.log_metrics({"train/loss_step": loss, "train/lr": rate}, step - 1)

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._is_validated = not trainer.sanity_checking

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        # Lightning divides each loss among the batches of a step.
        loss = self._loss_sum * (trainer.accumulate_grad_batches / max(self._batches, 1))
        pl_module.log("train/loss", loss, prog_bar=True, sync_dist=True)
        self._loss_sum, self._batches, spent_s = 0.0, 0, self._spent_s()
        # Lightning keeps the last dev scores through epochs that were not validated.
        is_validated, self._is_validated = self._is_validated, False
        metrics = {
            name: float(value)
            for name, value in sorted(trainer.callback_metrics.items())
            if is_validated or not name.startswith("dev/")
        }
        self.rows.append(
            {"epoch": trainer.current_epoch + 1, "step": trainer.global_step, "cpu_s": spent_s, **metrics}
        )
        if trainer.is_global_zero:
            self._write_table()

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.is_global_zero and self.rows:
            self._plot()

    def state_dict(self) -> dict[str, Any]:
        epoch = {"loss_sum": float(self._loss_sum), "batches": self._batches}
        return {"rows": self.rows, "cpu_s": self._spent_s(), **epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = state_dict["rows"]
        self._earlier_s = state_dict.get("cpu_s", self.rows[-1]["cpu_s"] if self.rows else 0)
        self._loss_sum, self._batches = state_dict.get("loss_sum", 0.0), state_dict.get("batches", 0)

    def _spent_s(self) -> float:
        return self._earlier_s + time.process_time() - self._started_s

    def _write_table(self) -> None:
        with atomic_path(self._folder / "metrics.csv") as scratch, scratch.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(name for row in self.rows for name in row)))
            writer.writeheader()
            writer.writerows({name: f"{value:.8g}" for name, value in row.items()} for row in self.rows)

    def _plot(self) -> None:
        figure = Figure(figsize=(6, 4), dpi=120)
        axes = figure.add_axes((0.19, 0.12, 0.78, 0.85))
        for split in ("train", "dev"):
            rows = [row for row in self.rows if f"{split}/loss" in row]
            axes.plot(
                [row["epoch"] for row in rows], [row[f"{split}/loss"] for row in rows], ".-", label=split
            )
        axes.set(xlabel="epoch", ylabel="loss", yscale="log")
        axes.legend()
        save(figure, self._folder / "loss.png")
