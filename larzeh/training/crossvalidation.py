"""Cross-validation of any model: a training run for each fold, scored on the records that it never saw."""

import copy
import hashlib
import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig
from pytorch_lightning.utilities import rank_zero_only

from larzeh.datasets.records import Dataset
from larzeh.datasets.splits import assign_folds, fold_splits
from larzeh.errors import UsageError
from larzeh.evaluation.records import score_model
from larzeh.evaluation.subjects import open_subject
from larzeh.files import atomic_path
from larzeh.tables import write_csv
from larzeh.training.fold_report import Fold, write_report
from larzeh.training.folder import plain_settings
from larzeh.training.run import open_data, train

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1


def crossvalidate(
    config: DictConfig, output: Path, folds: int = 5, by: str = "event", only: Sequence[int] = ()
) -> str:
    """Run the folds that `output` lacks, or of those `only` some, and return the table of all finished.

    The data set's own splits are set aside: every record is held out once.
    """
    for number in (number for number in only if not 1 <= number <= folds):
        raise UsageError(f"there is no fold {number}; they count from 1 to {folds}")
    settings, dataset = plain_settings(config), open_data(config)
    fold_of = 1 + assign_folds(dataset.metadata, folds, by, settings["seed"])
    _claim(output, _plan(settings, dataset, folds, by))
    if rank_zero_only.rank == 0:  # type: ignore[attr-defined]
        rows = zip(dataset.metadata["name"], dataset.metadata[by], fold_of, strict=True)
        write_csv(output / "records.csv", ["record", by, "fold"], rows)
    for number in only or range(1, folds + 1):
        if _finished(output, number):
            logger.warning("fold %d of %d is already finished", number, folds)
            continue
        logger.warning("fold %d of %d", number, folds)
        splits = fold_splits(dataset.metadata, fold_of == number, settings["seed"])
        _run_fold(config, dataset.assign(split=splits), output, number, by)
    return _report(output, folds) or ""


def _plan(settings: dict[str, Any], dataset: Dataset, folds: int, by: str) -> dict[str, Any]:
    """What all folds must share. The hardware may change, and the data may move."""
    labels = dataset.metadata[["name", "event", by, "is_noise", "p_sample", "s_sample"]].to_csv()
    return {
        "format_version": FORMAT_VERSION,
        "folds": folds,
        "by": by,
        "records_sha256": hashlib.sha256(labels.encode()).hexdigest(),
        **{key: value for key, value in settings.items() if key not in ("trainer", "output", "data")},
        "data": {key: value for key, value in settings["data"].items() if key not in ("source", "workers")},
        "trainer": {key: settings["trainer"][key] for key in ("max_epochs", "max_steps")},
    }


def _claim(output: Path, plan: dict[str, Any]) -> None:
    path = output / "plan.json"
    if not any(output.glob("fold-*/*.ckpt")) and not any(output.glob("fold-*/scores.json")):
        _write(path, plan)
        return
    before = _read(path) or {}
    if changed := [key for key in plan if before.get(key) != plan[key]]:
        raise UsageError(
            f"{output}: holds folds made with other settings ({', '.join(changed)}); name another folder"
        )


def _run_fold(config: DictConfig, dataset: Dataset, output: Path, number: int, by: str) -> None:
    config = copy.deepcopy(config)
    config.output = str(output / f"fold-{number}").replace("${", r"\${")
    folder = train(config, dataset)
    if rank_zero_only.rank != 0:  # type: ignore[attr-defined]
        return
    subject, held_out = open_subject(str(folder / "model.onnx")), dataset.split("test")
    scores = {
        "format_version": FORMAT_VERSION,
        "held_out": sorted(held_out.metadata[by].unique()) if by == "collection" else [],
        "records": {split: len(dataset.split(split)) for split in ("train", "dev", "test")},
        "thresholds": subject.thresholds,
        "metrics": {
            name: value if np.isfinite(value) else None
            for name, value in score_model(subject, held_out).items()
        },
    }
    _write(folder / "scores.json", scores)


def _finished(output: Path, number: int) -> Fold | None:
    folder = output / f"fold-{number}"
    scores = _read(folder / "scores.json")
    return Fold(number, folder, scores) if scores and "metrics" in scores else None


@rank_zero_only
def _report(output: Path, folds: int) -> str:
    return write_report([fold for n in range(1, folds + 1) if (fold := _finished(output, n))], output)


def _read(path: Path) -> dict[str, Any] | None:
    """None for a missing or damaged file."""
    try:
        stored = json.loads(path.read_bytes())
        is_newer = stored["format_version"] > FORMAT_VERSION
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if is_newer:
        raise UsageError(f"{path}: written by a newer Larzeh; upgrade, or name another folder")
    return stored


def _write(path: Path, content: dict[str, Any]) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
