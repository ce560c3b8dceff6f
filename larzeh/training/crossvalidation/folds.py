"""Trains a model for each fold, and scores it on the records that it never saw."""

import copy
import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from pytorch_lightning.utilities import rank_zero_only

from larzeh.datasets.records import Dataset
from larzeh.datasets.splits import assign_folds, fold_splits
from larzeh.errors import UsageError
from larzeh.evaluation.material import sample
from larzeh.evaluation.subjects import Subject
from larzeh.export.checkpoint import Description
from larzeh.files import atomic_path
from larzeh.tables.writing import write_csv
from larzeh.training.architecture import open_any
from larzeh.training.config import Settings, literal, plain_settings
from larzeh.training.crossvalidation.report import Fold, comparison_table, fold_table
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

_RESULTS = ("records.csv", "metrics.csv", "comparison.csv", "summary.md", "loss.csv", "loss.png")
_ROLES = {"init": "starting model", "teacher": "teacher"}


def run_folds(
    config: DictConfig,
    output: str | os.PathLike[str],
    folds: int,
    by: str,
    only: Sequence[int],
    beside: Sequence[str] = (),
) -> str:
    """Run the folds that `output` lacks, or of those `only` some, and return the table of all finished.

    The data set's own splits are set aside: every record is held out once. The models `beside` are scored
    on the same folds as they are, at the thresholds that each fold's dev split chooses.
    """
    if config.output:
        raise UsageError("leave out output=; each fold gets a folder inside --output")
    for number in (number for number in only if not 1 <= number <= folds):
        raise UsageError(f"there is no fold {number}; they count from 1 to {folds}")
    settings, dataset, output = plain_settings(config), open_data(config), Path(output)
    fold_of = 1 + assign_folds(dataset.metadata, folds, by, settings["seed"])
    parents = load_parents(settings)
    peers = {name: open_any(name) for name in beside}
    sources = {f"The {_ROLES[role]}, {each.name},": each for role, (_, each) in parents.items()}
    for labeller in map(open_any, settings["task"].get("labellers") or ()):
        sources[f"The labelling model, {labeller.label},"] = _described(labeller)
    caveats = _overlaps(sources, dataset)
    for caveat in caveats:
        logger.warning("%s The report will say so.", caveat)
    _claim(output, _plan(settings, dataset, folds, by), input_hashes(dataset, open_noise(settings), parents))
    is_first_process = rank_zero_only.rank == 0  # type: ignore[attr-defined]
    if is_first_process:
        rows = zip(dataset.metadata["name"], dataset.metadata[by], fold_of, strict=True)
        write_csv(output / "records.csv", ["record", by, "fold"], rows)
    for number in only or range(1, folds + 1):
        splits = fold_splits(dataset.metadata, fold_of == number, settings["seed"])
        records = training_splits(dataset.assign(split=splits), settings)
        if _finished(output, number):
            logger.warning("fold %d of %d is already finished", number, folds)
        else:
            logger.warning("fold %d of %d", number, folds)
            _run_fold(config, records, output, number, by)
        for name, peer in peers.items():
            path = _peer_scores(output, number, peer)
            if not read_record(path):
                scores = _scores(name, records, settings["data"], is_peer=True)
                if is_first_process:
                    write_record(path, scores)
    if not is_first_process:
        return ""
    finished = [fold for n in range(1, folds + 1) if (fold := _finished(output, n))]
    summary = fold_table(finished, output, caveats)
    if peers:
        by_model = [(str(settings["name"]) + " (trained)", [fold.scores for fold in finished])] + [
            (peer.label, [read_record(_peer_scores(output, fold.number, peer)) for fold in finished])
            for peer in peers.values()
        ]
        networks = {peer.label: _described(peer) for peer in peers.values() if peer.spec}
        summary += comparison_table(by_model, finished, output, _overlaps(networks, dataset))
    with atomic_path(output / "summary.md") as scratch:
        scratch.write_text(summary, encoding="utf-8", errors="replace")
    return summary


def _described(model: Subject) -> Description:
    return Description(model.label, {}, dict(model.spec.provenance) if model.spec else {})


def _overlaps(models: Mapping[str, Description], dataset: Dataset) -> list[str]:
    """A sentence for each model that has, or may have, met these records. Its key starts the sentence."""
    return [f"{who} {how}." for who, each in models.items() if (how := overlap(each, dataset))]


def _peer_scores(output: Path, number: int, peer: Subject) -> Path:
    return output / f"fold-{number}" / f"beside-{peer.sha256[:16]}.json"


def _scores(model: Path | str, records: Dataset, data: Mapping[str, Any], is_peer: bool = False) -> Settings:
    dev = sample(records.split("dev"), data["max_dev_records"])
    return held_out_scores(model, records.split("test"), data["workers"], dev, is_peer)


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
    config.output = literal(output / f"fold-{number}")
    folder = train(config, dataset)
    held_out = dataset.split("test")
    scores = {
        "held_out": sorted(held_out.metadata[by].unique()) if by == "collection" else [],
        "records": {split: len(dataset.split(split)) for split in ("train", "dev", "test")},
        **_scores(folder, dataset, config.data),
    }
    if rank_zero_only.rank == 0:  # type: ignore[attr-defined]
        write_record(folder / "scores.json", scores)


def _finished(output: Path, number: int) -> Fold | None:
    folder = output / f"fold-{number}"
    scores = read_record(folder / "scores.json")
    return Fold(number, folder, scores) if scores and "metrics" in scores else None
