"""The end of a fine-tuning run: scores the start and the new weights, keeps one, and reports both."""

import logging
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from larzeh.datasets.records import Dataset
from larzeh.evaluation.summary import markdown_table
from larzeh.export.checkpoint import Description, export_checkpoint, load_checkpoint, save_checkpoint
from larzeh.files import atomic_path
from larzeh.training.architecture import open_any
from larzeh.training.finetuning.comparison import MIN_EVENTS, Estimate, F1Comparison, compare, event_counts
from larzeh.training.folder import write_record

logger = logging.getLogger(__name__)

CANDIDATE = "tuned.ckpt"
# Training on few events seldom gains, so their small dev split must show a gain beyond doubt.
# Training on many usually does, and dev need only agree.
AMPLE_EVENTS = 20
CHANCE_ON_FEW = 0.975
CHANCE_ON_AMPLE = 0.5


def finish(
    folder: Path,
    start: tuple[Any, Description],
    run: Description,
    records: Mapping[str, Dataset],
    keep_start: bool,
    exportable: bool,
) -> None:
    """Write `model.ckpt`, `model.onnx`, `finetune.md` and `finetune.json`.

    Both models are scored as they would be shipped, on the `dev` and `test` of `records`. Only dev decides.
    """
    provenance = run.provenance | {"steps": 0, "kept_start": True}
    unchanged = replace(run, provenance=provenance, thresholds=start[1].thresholds, dev_metrics={})
    with tempfile.TemporaryDirectory() as scratch:
        before, after = Path(scratch, "start.ckpt"), Path(scratch, "tuned.ckpt")
        save_checkpoint(start[0], unchanged, before)
        # Training that diverged leaves no candidate.
        shutil.copyfile(folder / CANDIDATE if (folder / CANDIDATE).exists() else before, after)
        suffixes = (".ckpt", ".onnx") if exportable else (".ckpt",)
        for path in (before, after) if exportable else ():
            export_checkpoint(path, path.with_suffix(".onnx"))
        models = [open_any(str(path.with_suffix(suffixes[-1]))) for path in (before, after)]
        scores = {
            split: compare(*(event_counts(model, dataset) for model in models))
            for split, dataset in records.items()
            if len(dataset)
        }
        is_better, reason = judge(scores["dev"])
        is_tuned = is_better or not keep_start
        for suffix in suffixes:
            with atomic_path(folder / f"model{suffix}") as path:
                shutil.copyfile((after if is_tuned else before).with_suffix(suffix), path)
    model, kept = load_checkpoint(folder / "model.ckpt")
    if hasattr(model, "save_as_seisbench"):
        model.save_as_seisbench(folder / "seisbench", kept.name, kept.thresholds)
    _report(folder, start[1], kept, is_tuned, reason, scores)


def judge(dev: F1Comparison) -> tuple[bool, str]:
    """Whether the new weights beat the start, and why, as a sentence."""
    if not dev.f1:
        return False, "Dev needs picks, and for a detector noise records, to tell which is better."
    if dev.events < MIN_EVENTS:
        return False, f"The data is too little to tell which is better: dev needs {MIN_EVENTS} events."
    if dev.f1["mean"].gain.value <= 0:
        return False, "The new weights are no better on dev."
    if dev.chance_of_gain >= CHANCE_ON_FEW:
        return True, "The new weights are better on dev."
    if dev.events >= AMPLE_EVENTS and dev.chance_of_gain > CHANCE_ON_AMPLE:
        return True, "The new weights lead on dev, though the data is too little to be sure of a gain."
    return False, "The data is too little to tell whether the new weights' lead on dev is chance."


def _report(
    folder: Path,
    start: Description,
    kept: Description,
    is_tuned: bool,
    reason: str,
    scores: Mapping[str, F1Comparison],
) -> None:
    rows = [
        {
            "F1": f"{split}, {task}",
            "events": str(comparison.events),
            "start": _cell(change.before),
            "new weights": _cell(change.after),
            "gain": _cell(change.gain, "+"),
        }
        for split, comparison in scores.items()
        for task, change in comparison.f1.items()
        if task != "mean" or len(comparison.f1) > 2
    ]
    thresholds = ", ".join(
        f"{key} {value:g} ({'kept' if value == start.thresholds.get(key) else 'chosen on dev'})"
        for key, value in kept.thresholds.items()
    )
    text = (
        f"{markdown_table(rows) if rows else ''}\nIntervals hold 95%. Dev also chose the weights, so test is "
        f"the fairer figure.\n{reason}\n{kept.name} has "
        f"{'the new weights' if is_tuned else f'the weights of {start.name}, unchanged'}. "
        f"Thresholds: {thresholds}.\n"
    )
    with atomic_path(folder / "finetune.md") as path:
        path.write_text(text, encoding="utf-8")
    figures = {
        split: {
            "events": comparison.events,
            "chance_of_gain": comparison.chance_of_gain,
            "f1": {
                task: {key: each._asdict() for key, each in change._asdict().items()}
                for task, change in comparison.f1.items()
            },
        }
        for split, comparison in scores.items()
    }
    write_record(folder / "finetune.json", {"kept": "tuned" if is_tuned else "start", **figures})
    logger.warning("%s", text.rstrip())


def _cell(estimate: Estimate, sign: str = "") -> str:
    interval = "" if estimate.low is None else f" ({estimate.low:{sign}.2f} to {estimate.high:{sign}.2f})"
    return f"{estimate.value:{sign}.3f}{interval}"
