"""Trains a model for each fold, and scores it on the records that it never saw."""

import copy
import hashlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from pytorch_lightning.utilities import rank_zero_only

from larzeh.datasets.records import Dataset
from larzeh.datasets.splits import assign_folds, fold_splits
from larzeh.errors import UsageError
from larzeh.tables.writing import write_csv
from larzeh.training.config import Settings, plain_settings
from larzeh.training.crossvalidation.report import Fold, write_report
from larzeh.training.crossvalidation.scores import held_out_scores
from larzeh.training.folder import (
    differences,
    identity,
    read_record,
    require_record,
    without_nulls,
    write_record,
)
from larzeh.training.provenance import overlap
from larzeh.training.run import input_hashes, load_parents, open_data, open_noise, train, training_splits

logger = logging.getLogger(__name__)

_RESULTS = ("records.csv", "metrics.csv", "summary.md", "loss.csv", "loss.png")
_ROLES = {"init": "starting model", "teacher": "teacher"}


def run_folds(
    config: DictConfig, output: str | os.PathLike[str], folds: int, by: str, only: Sequence[int]
) -> str:
    """Run the folds that `output` lacks, or of those `only` some, and return the table of all finished.

    The data set's own splits are set aside: every record is held out once.
    """
    if config.output:
        raise UsageError("leave out output=; each fold gets a folder inside --output")
    for number in (number for number in only if not 1 <= number <= folds):
        raise UsageError(f"there is no fold {number}; they count from 1 to {folds}")
    settings, dataset, output = plain_settings(config), open_data(config), Path(output)
    fold_of = 1 + assign_folds(dataset.metadata, folds, by, settings["seed"])
    parents = load_parents(settings)
    caveats = [
        f"The {_ROLES[role]}, {description.name}, {how}."
        for role, (_, description) in parents.items()
        if (how := overlap(description, dataset))
    ]
    for caveat in caveats:
        logger.warning("%s The report will say so.", caveat)
    _claim(output, _plan(settings, dataset, folds, by), input_hashes(dataset, open_noise(settings), parents))
    is_first_process = rank_zero_only.rank == 0  # type: ignore[attr-defined]
    if is_first_process:
        rows = zip(dataset.metadata["name"], dataset.metadata[by], fold_of, strict=True)
        write_csv(output / "records.csv", ["record", by, "fold"], rows)
    for number in only or range(1, folds + 1):
        if _finished(output, number):
            logger.warning("fold %d of %d is already finished", number, folds)
            continue
        logger.warning("fold %d of %d", number, folds)
        splits = fold_splits(dataset.metadata, fold_of == number, settings["seed"])
        _run_fold(config, training_splits(dataset.assign(split=splits), settings), output, number, by)
    if not is_first_process:
        return ""
    return write_report(
        [fold for n in range(1, folds + 1) if (fold := _finished(output, n))], output, caveats
    )


def _plan(settings: Settings, dataset: Dataset, folds: int, by: str) -> dict[str, Any]:
    """What all folds must share. The hardware may change, and the data may move."""
    labels = dataset.metadata[["name", "event", by, "is_noise", "p_sample", "s_sample"]].to_csv()
    return {
        "folds": folds,
        "by": by,
        "records_sha256": hashlib.sha256(labels.encode()).hexdigest(),
        **identity(settings | {"data": settings["data"] | {"source": None}}),
        "trainer": {key: settings["trainer"][key] for key in ("max_epochs", "max_steps")},
    }


def _claim(output: Path, plan: dict[str, Any], inputs: dict[str, str]) -> None:
    path = output / "plan.json"
    require_record(path, "folds", _RESULTS, "crossvalidate")
    if not any(output.glob("fold-*/*.ckpt")) and not any(output.glob("fold-*/scores.json")):
        write_record(path, plan | {"inputs_sha256": inputs})
        return
    before = without_nulls(read_record(path) or {})
    if changed := differences({key: before.get(key) for key in (*plan, "init")}, plan):
        raise UsageError(f"{output}: holds folds made with other settings ({changed}); name another folder")
    if changed := differences(before.get("inputs_sha256", inputs), inputs):
        raise UsageError(f"{output}: its folds' inputs have changed since ({changed}); name another folder")


def _run_fold(config: DictConfig, dataset: Dataset, output: Path, number: int, by: str) -> None:
    config = copy.deepcopy(config)
    config.output = str(output / f"fold-{number}").replace("${", r"\${")
    folder = train(config, dataset)
    held_out = dataset.split("test")
    scores = {
        "held_out": sorted(held_out.metadata[by].unique()) if by == "collection" else [],
        "records": {split: len(dataset.split(split)) for split in ("train", "dev", "test")},
        **held_out_scores(folder, held_out, config.data.workers),
    }
    if rank_zero_only.rank == 0:  # type: ignore[attr-defined]
        write_record(folder / "scores.json", scores)


def _finished(output: Path, number: int) -> Fold | None:
    folder = output / f"fold-{number}"
    scores = read_record(folder / "scores.json")
    return Fold(number, folder, scores) if scores and "metrics" in scores else None
