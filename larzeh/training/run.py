"""One training run, from a config to a folder with a checkpoint, a model file and logs."""

import logging
import math
import os
import warnings
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.callbacks import TQDMProgressBar
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from larzeh import __version__
from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.records import Dataset
from larzeh.errors import InputError, UsageError
from larzeh.export.checkpoint import Description, build_model, export_checkpoint, load_checkpoint
from larzeh.training.folder import Checkpoints, claim_folder, plain_settings
from larzeh.training.history import History
from larzeh.training.module import Learner
from larzeh.training.noise import read_noise


def train(config: DictConfig, dataset: Dataset | None = None) -> Path:
    """Train, or go on from where a run of the same settings stopped, and return the run's folder.

    `dataset` takes the place of `data.source`. The folder ends with `model.ckpt`, `model.onnx`,
    `metrics.csv`, `loss.png` and TensorBoard's logs.
    """
    settings = plain_settings(config)
    pl.seed_everything(settings["seed"], verbose=False)
    learner = _learner(settings, open_data(config) if dataset is None else dataset)
    folder = claim_folder(settings)
    last = folder / "last.ckpt"
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # Lightning advises on matters that the config has settled.
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        trainer = _trainer(settings, folder)
        trainer.fit(learner, ckpt_path=last if last.exists() else None, weights_only=True)
    if trainer.is_global_zero:
        if not (folder / "model.ckpt").exists():
            raise InputError(
                f"{folder}: no epoch ended with a finite loss; lower optimizer.lr, or train longer"
            )
        export_checkpoint(folder / "model.ckpt", folder / "model.onnx")
    return folder


def open_data(config: DictConfig) -> Dataset:
    data = plain_settings(config)["data"]
    return open_dataset(str(data["source"]), **data["select"])


def _learner(settings: dict[str, Any], dataset: Dataset) -> Learner:
    data = settings["data"]
    training, dev = dataset.split("train"), dataset.split("dev")
    if not len(training) or not len(dev):
        raise InputError(f"{dataset.name}: needs records in both its train and dev splits; add events")
    if len(dev) > data["max_dev_records"]:
        dev = dev.select(dev.metadata.sample(data["max_dev_records"], random_state=0).index.sort_values())
    model, description = _model(settings)
    description.provenance |= _provenance(settings, training)
    try:
        task = instantiate(OmegaConf.create(settings["task"]), _convert_="all")
    except InstantiationException as error:
        raise UsageError(f"task: {error.__cause__ or error}") from error
    noise = read_noise(str(data["noise"])) if data["noise"] else []
    examples = (
        task.training_examples(training, model, noise, settings["seed"]),
        task.validation_examples(dev, model),
    )
    steps = data["steps_per_epoch"] or math.ceil(len(training) / data["batch_size"])
    return Learner(
        model.train(),
        task,
        description,
        examples,
        settings["optimizer"],
        data["batch_size"],
        steps,
        data["workers"],
    )


def _model(settings: dict[str, Any]) -> tuple[Any, Description]:
    name = str(settings["name"])
    if settings["init"] is not None:
        model, parent = load_checkpoint(str(settings["init"]))
        if parent.model["_target_"] != settings["model"]["_target_"]:
            raise UsageError(
                f"init={settings['init']} is another kind of model than {name}; set model= to match"
            )
        return model, Description(name, parent.model, {"init": {"name": parent.name, **parent.provenance}})
    try:
        return build_model(settings["model"]), Description(name, settings["model"])
    except (TypeError, ValueError, ImportError, RuntimeError) as error:
        raise UsageError(f"model: {error}") from error


def _provenance(settings: dict[str, Any], training: Dataset) -> dict[str, Any]:
    """Paths are cut to their last part, because model files travel."""
    data = {**settings["data"], "source": training.name}
    data["noise"] = data["noise"] and Path(os.path.normpath(data["noise"])).name
    task = dict(settings["task"])
    if task.get("teacher"):
        task["teacher"] = task["teacher"] | {"source": Path(task["teacher"]["source"]).name}
    return {
        "larzeh": __version__,
        "torch": str(torch.__version__),
        "seed": settings["seed"],
        "train_records": len(training),
        "data": data,
        "task": task,
        "optimizer": settings["optimizer"],
    }


def _trainer(settings: dict[str, Any], folder: Path) -> pl.Trainer:
    options = settings["trainer"]
    bar = [TQDMProgressBar(refresh_rate=10)] if options["enable_progress_bar"] else []
    try:
        return pl.Trainer(
            **options,
            logger=TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False),
            callbacks=[*bar, History(folder), Checkpoints(folder, settings["keep"])],
            enable_checkpointing=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
        )
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise UsageError(f"trainer: {error}") from error
