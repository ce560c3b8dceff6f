"""One training run, from a config to a folder with a checkpoint, a model file and logs."""

import copy
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from pytorch_lightning.loggers import Logger, TensorBoardLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch._dynamo.exc import TorchDynamoException

from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.holding import held
from larzeh.datasets.records import Dataset
from larzeh.datasets.splits import with_dev
from larzeh.errors import InputError, UsageError
from larzeh.evaluation.noise import noise_stretches
from larzeh.evaluation.uncertainty import fit_uncertainty
from larzeh.export.checkpoint import (
    Description,
    build_model,
    export_checkpoint,
    load_checkpoint,
    save_checkpoint,
)
from larzeh.pickers.registry import load_picker
from larzeh.training.architecture import checked_spec, export_problem, first_line
from larzeh.training.config import Settings, plain_settings
from larzeh.training.detection import DetectionTask
from larzeh.training.finetuning.result import CANDIDATE, finish
from larzeh.training.finetuning.start import HeldTask, freeze, held_thresholds, load_start, own_name
from larzeh.training.folder import Checkpoints, claim_folder
from larzeh.training.history import EpochLog
from larzeh.training.module import Examples, Learner
from larzeh.training.parts import TransformedWindows
from larzeh.training.picking import PickingTask
from larzeh.training.provenance import arrays_sha256, dataset_sha256, describe_run, model_sha256

logger = logging.getLogger(__name__)

Parents = dict[str, tuple[Any, Description]]


def train(config: DictConfig, dataset: Dataset | None = None) -> Path:
    """Train, or go on from where the same run stopped, and return the run's folder.

    The folder ends with `model.ckpt`, `model.onnx`, `metrics.csv`, `loss.png` and TensorBoard's logs. A
    network that cannot be exported has no `model.onnx`.

    Args:
        config: What `compose` returns.
        dataset: Records that take the place of `data.source`.

    Examples:
        >>> from larzeh.training.config import compose
        >>> overrides = ["model=lcnn", "data.source=simulated:40", "trainer.max_steps=2"]
        >>> folder = train(compose([*overrides, "trainer.enable_progress_bar=false"]))
        >>> (folder / "model.onnx").exists()
        True
    """
    settings = plain_settings(config)
    pl.seed_everything(settings["seed"], verbose=False)
    parents = load_parents(settings)
    model, description = _model(settings, parents)
    task = _task(settings, model, description)
    problem = export_problem(model, description)
    if problem:
        logger.warning(
            "%s cannot be exported (%s). It will train, and `larzeh benchmark` takes its model.ckpt, but "
            "`larzeh pick` cannot run it",
            *(description.model["_target_"], problem),
        )
    dataset = training_splits(open_data(config) if dataset is None else dataset, settings)
    noise = open_noise(settings)
    description.provenance = describe_run(settings, dataset, {k: each[1] for k, each in parents.items()})
    limit = settings["data"]["max_dev_records"]
    scored = {split: _at_most(dataset.split(split), limit) for split in ("dev", "test")}
    examples = _examples(settings, task, model, dataset.split("train"), scored["dev"], noise)
    model.train()
    if finetune := _finetune(settings):
        description.name = own_name(description.name, parents["init"][1], dataset)
        description.provenance["finetune"] = finetune
        task = _held_task(task, parents["init"], dataset, finetune["teacher_events"])
        freeze(model, finetune["freeze"])
    folder = claim_folder(settings, input_hashes(dataset, noise, parents))
    kept = folder / (CANDIDATE if finetune else "model.ckpt")
    max_steps = settings["trainer"]["max_steps"]
    learner = Learner(
        model, task, description, examples, settings["optimizer"], max_steps, settings["compile"]
    )
    if not _fit(learner, settings, kept):
        return folder
    if finetune:
        finish(folder, parents["init"], description, scored, finetune["keep_start"], exportable=not problem)
    elif not kept.exists():
        raise InputError(f"{folder}: no validation gave a finite dev loss; lower optimizer.lr")
    elif not problem:
        _export(kept, scored["dev"])
    return folder


def _export(checkpoint: Path, dev: Dataset) -> None:
    """Write the model file. A picker's uncertainties are fitted to the errors that the file makes on dev."""
    path = checkpoint.with_suffix(".onnx")
    is_picker = export_checkpoint(checkpoint, path).kind in ("stream", "window")
    if is_picker and (uncertainty := fit_uncertainty(load_picker(path), dev)):
        model, description = load_checkpoint(checkpoint)
        save_checkpoint(model, replace(description, uncertainty=uncertainty), checkpoint)
        export_checkpoint(checkpoint, path)


def open_data(config: DictConfig) -> Dataset:
    data = plain_settings(config)["data"]
    return open_dataset(str(data["source"]), **data["select"])


def open_noise(settings: Settings) -> list[Any]:
    return noise_stretches(str(settings["data"]["noise"])) if settings["data"]["noise"] else []


def training_splits(dataset: Dataset, settings: Settings) -> Dataset:
    """The data set with a dev split, however small it is."""
    is_set = settings["data"]["select"]["dev_share"] is not None
    share = 0 if is_set else _finetune(settings).get("dev_share", 0)
    dataset = dataset.assign(split=with_dev(dataset.metadata, share))
    if not {"train", "dev"} <= set(dataset.metadata["split"][~dataset.metadata["is_noise"]].unique()):
        raise InputError(
            f"{dataset.name}: needs two events outside its test split, one for train and one for dev; "
            "add events, or set data.select.test_share=0"
        )
    return dataset


def load_parents(settings: Settings) -> Parents:
    """The models that a run learns from, under the keys `init` and `teacher`."""
    teacher = settings["task"].get("teacher")
    sources = {"init": settings["init"], "teacher": isinstance(teacher, dict) and teacher.get("source")}
    return {key: load_start(str(source)) for key, source in sources.items() if source}


def input_hashes(dataset: Dataset, noise: list[Any], parents: Parents) -> dict[str, str]:
    hashes = {"data.source": dataset_sha256(dataset)} | {key: model_sha256(*p) for key, p in parents.items()}
    return hashes | ({"data.noise": arrays_sha256(noise)} if noise else {})


def _model(settings: Settings, parents: Parents) -> tuple[Any, Description]:
    name = str(settings["name"])
    if "init" in parents:
        model, start = parents["init"]
        if _finetune(settings) and not start.thresholds:
            raise UsageError(f"init={settings['init']} has no thresholds to be scored at; set finetune=null")
        return copy.deepcopy(model), Description(name, start.model, uncertainty=start.uncertainty)
    try:
        return build_model(settings["model"]), Description(name, settings["model"])
    except ImportError as error:
        cause = first_line(error.__cause__ or error)
        raise UsageError(f"model: {cause}; install your module, or put its folder on PYTHONPATH") from error
    except (TypeError, ValueError, KeyError, RuntimeError) as error:
        raise UsageError(f"model: {first_line(error)}") from error


def _task(settings: Settings, model: Any, description: Description) -> Any:
    task, is_detector = _built("task", settings["task"]), checked_spec(model, description).kind == "detector"
    if isinstance(task, PickingTask if is_detector else DetectionTask):
        kind, example = ("detector", "lcnn") if is_detector else ("picker", "stream")
        what = f"init={settings['init']}" if settings["init"] else description.model["_target_"]
        raise UsageError(
            f"{what} is a {kind}, but the task is for another kind of model; set model={example}"
        )
    return task


def _finetune(settings: Settings) -> Settings:
    """The settings of fine-tuning, which are empty for any other run."""
    return (settings["init"] and settings["finetune"]) or {}


def _held_task(task: Any, start: tuple[Any, Description], dataset: Dataset, teacher_events: float) -> Any:
    table = dataset.split("train").metadata
    share = teacher_events / (teacher_events + table["event"][~table["is_noise"]].nunique())
    return HeldTask(task, start[0], share, held_thresholds(start[1], dataset.split("dev")))


def _examples(
    settings: Settings, task: Any, model: Any, training: Dataset, dev: Dataset, noise: list[Any]
) -> Examples:
    data, room = settings["data"], settings["data"]["memory_gb"] * 1e9
    windows = task.training_examples(held(training, room), model, noise, settings["seed"])
    built = _built("data.transforms", {"transforms": data.get("transforms")})["transforms"]
    transforms = _listed(built, Callable, "data.transforms")
    return Examples(
        TransformedWindows(windows, transforms, settings["seed"]) if transforms else windows,
        task.validation_examples(held(dev, room), model),
        records=len(training),
        batch_size=data["batch_size"],
        steps_per_epoch=data["steps_per_epoch"],
        min_steps_per_epoch=_finetune(settings).get("min_steps_per_epoch", 0),
        workers=data["workers"],
    )


def _at_most(dataset: Dataset, records: int) -> Dataset:
    if len(dataset) <= records:
        return dataset
    return dataset.select(dataset.metadata.sample(records, random_state=0).index.sort_values())


def _built(key: str, section: Mapping[str, Any]) -> Any:
    """A section of the settings, with an object in place of each `_target_`."""
    try:
        return instantiate(OmegaConf.create(dict(section)), _convert_="all")
    except InstantiationException as error:
        raise UsageError(f"{key}: {first_line(error.__cause__ or error)}") from error


def _fit(learner: Learner, settings: Settings, kept: Path) -> bool:
    """Train, and say whether this is the process that writes the results."""
    last = kept.with_name("last.ckpt")
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # Lightning advises on matters that the config has settled.
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        trainer = _trainer(settings, kept)
        for each in trainer.loggers:
            # A logger's own settings may hold a key to its service.
            each.log_hyperparams(settings | {"trainer": settings["trainer"] | {"logger": None}})
        try:
            with _whole_float32():
                trainer.fit(learner, ckpt_path=last if last.exists() else None, weights_only=True)
        except MisconfigurationException as error:
            raise UsageError(f"trainer: {error}") from error
        except TorchDynamoException as error:
            raise UsageError(f"compile: {first_line(error)}; set compile=false") from error
        finally:
            learner.stop_workers()
    return trainer.is_global_zero


@contextmanager
def _whole_float32() -> Iterator[None]:
    """cuDNN convolves float32 with 10 bits by default, which would leak the microseism into every wavelet."""
    usual, torch.backends.cudnn.allow_tf32 = torch.backends.cudnn.allow_tf32, False
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = usual


def _trainer(settings: Settings, kept: Path) -> pl.Trainer:
    options, folder = _built("trainer", settings["trainer"]), kept.parent
    callbacks = _listed(options.pop("callbacks", None), pl.Callback, "trainer.callbacks")
    if options["enable_progress_bar"] and not any(isinstance(each, ProgressBar) for each in callbacks):
        callbacks.append(TQDMProgressBar(refresh_rate=10))
    loggers = options.pop("logger", None)
    if loggers is not False:
        board = TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False)
        loggers = [board, *_listed(loggers, Logger, "trainer.logger")]
    defaults = {
        "enable_checkpointing": any(isinstance(each, ModelCheckpoint) for each in callbacks),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "default_root_dir": folder,
    }
    try:
        return pl.Trainer(
            **(defaults | options | {"max_steps": -1}),
            logger=loggers,
            callbacks=[
                EpochLog(folder),
                *callbacks,
                Checkpoints(kept, settings["keep"], settings["checkpoint_steps"]),
            ],
            use_distributed_sampler=False,
        )
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise UsageError(f"trainer: {error}") from error


def _listed(given: Any, kind: Any, key: str) -> list[Any]:
    """One object, a list of them, or a section of them by name."""
    found = [*given.values()] if isinstance(given, dict) else given if isinstance(given, list) else [given]
    found = [each for each in found if each is not None and each is not True]
    for each in (each for each in found if not isinstance(each, kind)):
        raise UsageError(f"{key}: {each!r} is no {kind.__name__}; give its class as _target_")
    return found
