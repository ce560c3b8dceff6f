"""A run's folder: the settings and inputs that it belongs to, and its checkpoints."""

import hashlib
import json
import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import yaml

from larzeh.errors import UsageError
from larzeh.export.checkpoint import save_checkpoint
from larzeh.files import atomic_path
from larzeh.results import not_replaced
from larzeh.training.config import Settings

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_WEIGHTS = ("last.ckpt", "model.ckpt", "tuned.ckpt", "model.onnx")
_RESULTS = (
    "config.yaml",
    "metrics.csv",
    "loss.png",
    "finetune.md",
    "finetune.json",
    "seisbench.json",
    "seisbench.pt",
)
_FREE = ("trainer", "output", "compile", "checkpoint_steps")
_FREE_DATA = ("workers", "memory_gb")


def claim_folder(settings: Settings, inputs: Mapping[str, str]) -> Path:
    """The run's folder. By default it is named for the run, so the same command finds it again.

    `inputs` has a hash of the content of each thing that the settings name by path.
    """
    digest = hashlib.sha256(json.dumps([identity(settings), inputs], sort_keys=True).encode()).hexdigest()
    default = f"runs/{Path(str(settings['name'])).name}-{digest[:8]}"
    folder = Path(str(settings["output"] or default)).expanduser()
    if any((folder / name).exists() for name in _WEIGHTS):
        _check_same_run(folder, settings, inputs)
    else:
        require_record(folder / "inputs.json", "sha256", _RESULTS, "train")
    write_record(folder / "inputs.json", {"sha256": dict(inputs)})
    with atomic_path(folder / "config.yaml") as scratch:
        scratch.write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
    return folder


def require_record(record: Path, key: str, names: Sequence[str], command: str) -> None:
    """Refuse a folder that has any of a command's files, unless its `record` shows that they are its own."""
    if record.parent.is_file():
        raise UsageError(f"{record.parent}: a file, where a folder is needed; name another")
    if key not in (read_record(record) or ()):
        for path in (path for name in (record.name, *names) for path in record.parent.glob(name)):
            raise not_replaced(path, f"not written by {command}")


def _check_same_run(folder: Path, settings: Settings, inputs: Mapping[str, str]) -> None:
    try:
        before = identity(yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8")))
    except (FileNotFoundError, ValueError, KeyError, TypeError, yaml.YAMLError) as error:
        raise UsageError(f"{folder}: holds weights but no readable config.yaml; set output= anew") from error
    if changed := differences(before, identity(settings)):
        raise UsageError(f"{folder}: holds a run with other settings ({changed}); set output= anew")
    record = read_record(folder / "inputs.json")
    if record is None:
        logger.warning("%s: does not record the content of its inputs, which is taken to be the same", folder)
    elif changed := differences(record.get("sha256", {}), inputs):
        raise UsageError(f"{folder}: its run's inputs have changed since ({changed}); set output= anew")


def identity(settings: Settings) -> Settings:
    """What must stay the same for a run to go on. Its length and its hardware may change."""
    free = dict.fromkeys(_FREE if settings["init"] else (*_FREE, "finetune"))
    return without_nulls(settings | free | {"data": settings["data"] | dict.fromkeys(_FREE_DATA)})


def without_nulls(section: Settings) -> Settings:
    """A setting that is null is the same as one that an earlier release did not have."""
    return {
        key: without_nulls(value) if isinstance(value, dict) else value
        for key, value in section.items()
        if value is not None
    }


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """The keys whose values differ, as text."""
    keys = [key for key in {**before, **now} if before.get(key) != now.get(key)]
    return ", ".join(sorted(keys))


def read_record(path: Path) -> dict[str, Any] | None:
    """A JSON file of `write_record`, or None if it is missing or damaged."""
    try:
        stored = json.loads(path.read_bytes())
        is_newer = stored["format_version"] > FORMAT_VERSION
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if is_newer:
        raise UsageError(f"{path}: written by a newer Larzeh; upgrade, or name another folder")
    return stored


def write_record(path: Path, content: Mapping[str, Any]) -> None:
    with atomic_path(path) as scratch:
        text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1)
        scratch.write_text(text + "\n", encoding="utf-8")


class Checkpoints(pl.Callback):
    """Saves the weights that are kept as `kept`, and `last.ckpt` after each epoch and every `steps` steps."""

    def __init__(self, kept: Path, keep: str, steps: int) -> None:
        self._kept, self._keep, self._steps, self._lowest_loss = kept, keep, steps, math.inf

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        has_stepped = (index + 1) % trainer.accumulate_grad_batches == 0
        epoch_ends = index + 1 == trainer.num_training_batches or trainer.should_stop
        if has_stepped and trainer.global_step % self._steps == 0 and not epoch_ends:
            self._save_last(trainer)

    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        description = pl_module.description
        loss = math.nan if trainer.sanity_checking else description.dev_metrics["loss"]
        if loss < (self._lowest_loss if self._keep == "best" else math.inf):
            self._lowest_loss = loss
            if trainer.is_global_zero:
                save_checkpoint(pl_module.model, description, self._kept)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._save_last(trainer)

    def _save_last(self, trainer: pl.Trainer) -> None:
        # Every process must take part in saving, though only the first writes.
        last = self._kept.with_name("last.ckpt")
        with atomic_path(last) if trainer.is_global_zero else nullcontext(last) as path:
            trainer.save_checkpoint(path, weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"lowest_loss": self._lowest_loss}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._lowest_loss = state_dict["lowest_loss"]
