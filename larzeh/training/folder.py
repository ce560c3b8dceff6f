"""A run's folder: the settings that it belongs to, and its checkpoints."""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from larzeh.errors import UsageError
from larzeh.export.checkpoint import save_checkpoint
from larzeh.files import atomic_path

_LEAST = {
    "seed": 0,
    "data.batch_size": 1,
    "data.steps_per_epoch": 0,
    "data.max_dev_records": 1,
    "data.workers": 0,
    "trainer.max_epochs": 1,
}


def plain_settings(config: DictConfig) -> dict[str, Any]:
    """A config as plain, checked values."""
    try:
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise UsageError(str(error).splitlines()[0]) from error
    for key, least in _LEAST.items():
        value = OmegaConf.select(config, key)
        if not isinstance(value, int) or not least <= value < 2**32:
            raise UsageError(f"{key} must be a whole number, {least} or more, not {value!r}")
    for key in ("lr", "weight_decay"):
        value = settings["optimizer"][key]
        if not isinstance(value, int | float) or not 0 <= value < math.inf:
            raise UsageError(f"optimizer.{key} must be a number, 0 or more, not {value!r}")
    if settings["keep"] not in ("best", "last"):
        raise UsageError(f"keep must be best or last, not {settings['keep']!r}")
    return settings


def claim_folder(settings: dict[str, Any]) -> Path:
    """The run's folder. By default it is named for the settings, so the same command finds it again."""
    identity = _identity(settings)
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:8]
    folder = Path(str(settings["output"] or f"runs/{Path(str(settings['name'])).name}-{digest}")).expanduser()
    record = folder / "config.yaml"
    if (folder / "last.ckpt").exists() and record.exists():
        before = _identity(yaml.safe_load(record.read_text(encoding="utf-8")))
        changed = sorted(key for key in {*before, *identity} if before.get(key) != identity.get(key))
        if changed:
            raise UsageError(
                f"{folder}: holds a run with other settings ({', '.join(changed)}); set output= anew"
            )
    with atomic_path(record) as scratch:
        scratch.write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
    return folder


def _identity(settings: dict[str, Any]) -> dict[str, Any]:
    """What must stay the same for a run to go on. Its length and its hardware may change."""
    data = {key: value for key, value in settings["data"].items() if key != "workers"}
    return {key: value for key, value in settings.items() if key not in ("trainer", "output")} | {
        "data": data
    }


class Checkpoints(pl.Callback):
    """After each epoch: `last.ckpt` to resume from, and `model.ckpt`, the weights that are kept."""

    def __init__(self, folder: Path, keep: str) -> None:
        self._folder, self._keep, self._lowest_loss = folder, keep, math.inf

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        description = pl_module.description
        description.provenance["steps"] = trainer.global_step
        loss = description.dev_metrics.get("loss", math.nan)
        if loss < (self._lowest_loss if self._keep == "best" else math.inf):
            self._lowest_loss = loss
            if trainer.is_global_zero:
                save_checkpoint(pl_module.model, description, self._folder / "model.ckpt")
        # Every process must take part in saving, though only the first writes.
        scratch = self._folder / ".last.partial"
        trainer.save_checkpoint(scratch, weights_only=False)
        if trainer.is_global_zero:
            scratch.replace(self._folder / "last.ckpt")

    def state_dict(self) -> dict[str, Any]:
        return {"lowest_loss": self._lowest_loss}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._lowest_loss = state_dict["lowest_loss"]
