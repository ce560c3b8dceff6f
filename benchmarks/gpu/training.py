"""The training checks: each model in 32 and 16 bits, a run that is resumed, and speed against SeisBench."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pytorch_lightning as pl
import torch

from benchmarks.gpu.setup import Setup
from benchmarks.training.seisbench_loop import Stopwatch, seisbench_rate, write_sample
from larzeh.training.config import compose
from larzeh.training.run import train

DETECTORS = ("lcnn", "lcnn-sa", "lcnn-cbam", "lcnn-se", "lcnn-ag")
MODELS = ("stream", "multitask", "phasenet", "eqtransformer", "polarity", *DETECTORS)
TOY_RUNS = (("stream", "bf16-mixed"), ("polarity", "32-true"))
# A short run's loss is noisy, so it may rise by this factor.
LOSS_TOLERANCE = 1.05
# How far a resumed run may end from an unbroken one, as a share of how far the weights moved after the break.
GPU_RESUME_TOLERANCE = 0.01
RATIO_MARK = 3


def precisions(setup: Setup) -> dict[str, Any]:
    """Every model's training loss in two short epochs, which must fall, and its last dev loss."""
    steps, batch, dev = (1, 2, 8) if setup.toy else (20, 16, 64)
    short = [f"data.steps_per_epoch={steps}", f"data.batch_size={batch}", f"data.max_dev_records={dev}"]
    short += [f"trainer.max_epochs={1 if setup.toy else 2}", "+trainer.limit_val_batches=2", "data.workers=0"]
    runs = [(model, precision) for model in MODELS for precision in ("32-true", "bf16-mixed")]
    runs += [("stream", "16-mixed"), ("multitask", "16-mixed")]
    losses, failing = {}, []
    for model, precision in TOY_RUNS if setup.toy else runs:
        name = f"{model}-{precision}"
        table = pd.read_csv(
            _fitted(setup, name, *short, f"model={model}", f"trainer.precision={precision}") / "metrics.csv"
        )
        training, dev_loss = table["train/loss"].round(4).tolist(), round(table["dev/loss"].iloc[-1], 4)
        losses[name] = {"train": training, "dev": dev_loss}
        if not (training[-1] <= LOSS_TOLERANCE * training[0] and math.isfinite(dev_loss)):
            failing.append(name)
    return {"losses": losses, "failing": failing, "passed": not failing}


def resuming(setup: Setup) -> dict[str, Any]:
    """A run that dies within its second epoch, against one that does not."""
    steps = 3 if setup.toy else 20
    run = [
        "model=lcnn" if setup.toy else "model=stream",
        f"data.steps_per_epoch={steps}",
        "data.batch_size=8",
    ]
    run += ["trainer.max_epochs=2", f"checkpoint_steps={steps + 1}", "data.max_dev_records=8"]
    run += ["+trainer.deterministic=warn", f"data.workers={0 if setup.toy else min(setup.cores, 2)}"]
    unbroken = _weights(_fitted(setup, "unbroken", *run))
    at_break = _weights(
        _fitted(setup, "resumed", *run, stop=f"{{_target_: {__name__}.Stop, step: {steps + 2}}}")
    )
    resumed = _weights(_fitted(setup, "resumed", *run))
    apart = float((resumed - unbroken).norm() / (unbroken - at_break).norm())
    return {"apart": apart, "passed": apart <= (0 if setup.device == "cpu" else GPU_RESUME_TOLERANCE)}


def ratio(setup: Setup) -> dict[str, Any]:
    """Windows a second of PhaseNet under Adam, fed by Larzeh and by SeisBench with the same workers.

    The ratio is against SeisBench with those of its augmentations that are like ours. `seisbench_plain` only
    shifts its windows. The mark holds on a GPU alone, since on a CPU the network takes most of the time.
    """
    is_gpu = setup.device != "cpu"
    batch, seconds = (2, 0.1) if setup.toy else (256 if is_gpu else 32, 8)
    workers = max(setup.cores - 1, 1) if is_gpu else 0
    run = ["model=phasenet", "optimizer.name=adam", "optimizer.lr=0.001", "data.steps_per_epoch=1000000"]
    run += [f"data.batch_size={batch}", f"data.workers={workers}", "data.max_dev_records=4"]
    rates = {}
    try:
        _train(setup, "timed", *run, stop=f"{{_target_: {__name__}.Timed, seconds: {seconds}}}")
    except _Stopped as stopped:
        rates["larzeh"] = batch * stopped.args[0]
    for name, augment in (("seisbench", True), ("seisbench_plain", False)):
        rates[name] = batch * seisbench_rate(_sample(setup), setup.device, batch, workers, seconds, augment)
    times = rates["larzeh"] / rates["seisbench"]
    found = {
        "windows_a_second": {name: round(rate) for name, rate in rates.items()},
        "ratio": round(times, 2),
    }
    return found | {"batch_size": batch, "workers": workers, "passed": times >= RATIO_MARK or not is_gpu}


class _Stopped(Exception):
    pass


class Stop(pl.Callback):
    """Ends a run at a step, or else before its export, which another part checks."""

    def __init__(self, step: int = -1) -> None:
        self._step = step

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any) -> None:
        if trainer.global_step == self._step:
            raise _Stopped

    def on_train_end(self, *_: Any) -> None:
        raise _Stopped


class Timed(pl.Callback):
    """Ends a run with its steps a second."""

    def __init__(self, seconds: float) -> None:
        self._stopwatch = Stopwatch(seconds)

    def on_train_batch_end(self, trainer: pl.Trainer, learner: pl.LightningModule, *_: Any) -> None:
        if rate := self._stopwatch.step(learner.device):
            raise _Stopped(rate)


def _sample(setup: Setup) -> Path:
    folder = setup.folder / "training-sample"
    if not (folder / "metadata.csv").exists():
        write_sample(setup.data, folder, 30 if setup.toy else 4000)
    return folder


def _train(setup: Setup, name: str, *overrides: str, stop: str = f"{{_target_: {__name__}.Stop}}") -> None:
    os.environ["LARZEH_CACHE"] = str(setup.folder / "cache")
    torch.set_num_threads(1 if setup.toy else setup.cores)
    kind, _, index = setup.device.partition(":")
    place = [f"trainer.accelerator={kind}", f"trainer.devices={f'[{index}]' if index else 1}"]
    files = [f"data.source={_sample(setup)}", f"output={setup.folder / name}"]
    quiet = ["trainer.enable_progress_bar=false", "+trainer.logger=false", f"+trainer.callbacks={stop}"]
    train(compose([*place, *files, *quiet, *overrides]))


def _fitted(setup: Setup, name: str, *overrides: str, **stop: str) -> Path:
    with suppress(_Stopped):
        _train(setup, name, *overrides, **stop)
    return setup.folder / name


def _weights(folder: Path) -> torch.Tensor:
    stored = torch.load(folder / "last.ckpt", map_location="cpu", weights_only=True)["state_dict"]
    return torch.cat([each.flatten() for each in stored.values() if each.is_floating_point()])
