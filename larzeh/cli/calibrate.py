"""`larzeh calibrate`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from larzeh.cli._options import FILE
from larzeh.errors import InputError, UsageError

if TYPE_CHECKING:
    from larzeh.evaluation.subjects import Subject


@click.command()
@click.argument("model")
@click.option("--data", metavar="DATASET", help="Labelled records. Thresholds get the best F1 on them.")
@click.option(
    "--split", type=click.Choice(["dev", "train", "all"]), default="dev", help="The labelled records to use."
)
@click.option(
    "--noise", multiple=True, metavar="INPUT", help="Waveform files or folders with no earthquakes."
)
@click.option(
    "--false-per-hour",
    "budget",
    type=click.FloatRange(0),
    metavar="N",
    help="The false picks, P and S together, that a station may make in an hour of that noise.",
)
@click.option("--output", "-o", required=True, type=FILE, metavar="FILE")
def command(
    model: str, data: str | None, split: str, noise: tuple[str, ...], budget: float | None, output: Path
) -> None:
    """Choose a model's thresholds for your network.

    MODEL is a shipped model's name or a model file, and FILE becomes a copy of it with the new thresholds.
    With both labels and a budget, each threshold is the higher of the two.
    """
    if bool(noise) != (budget is not None) or not (data or noise) or not math.isfinite(budget or 0):
        raise UsageError("give --data DATASET, or --noise INPUT with --false-per-hour N, or all three")
    from larzeh.evaluation.calibration import threshold_for_budget, write_calibrated
    from larzeh.evaluation.noise import ContinuousNoise
    from larzeh.evaluation.subjects import open_subject
    from larzeh.pickers.model_file import open_model

    _check_files(model, output)
    subject = open_subject(model)
    thresholds = _from_labels(subject, data, split) if data else {}
    record: dict[str, Any] = {"dataset": Path(data).name, "split": split} if data else {}
    if budget is not None:
        quiet = ContinuousNoise.read(noise)
        floor = threshold_for_budget(subject, quiet, budget)
        tuned = subject.thresholds | thresholds if data else {}
        thresholds = {key: max(floor, tuned.get(key, 0)) for key in subject.thresholds}
        record |= {"false_per_hour": budget, "noise_hours": round(quiet.hours, 3)}
        click.echo(f"{budget:g} false an hour on {quiet.hours:.2f} hours of noise needs {floor:g}", err=True)
    write_calibrated(open_model(model), thresholds, record, output)
    for key, old in subject.thresholds.items():
        click.echo(f"{key} threshold: {old:g} -> {thresholds.get(key, old):g}")


def _check_files(model: str, output: Path) -> None:
    from larzeh.pickers.model_file import WEIGHTS, is_model_file, model_path
    from larzeh.results import require_own

    if not model_path(model).is_file():
        raise UsageError(
            f"{model}: thresholds are stored in a model file; name a shipped model or a file. "
            "`larzeh export` makes one from a checkpoint or a SeisBench model"
        )
    if output.exists() and (
        output.samefile(model_path(model)) or output.resolve().parent == WEIGHTS.resolve()
    ):
        raise UsageError(f"{output}: the model being calibrated, or a shipped one; write to a new file")
    require_own(output, "larzeh calibrate", is_model_file)
    if output.suffix.lower() != ".onnx":
        raise UsageError(f"{output}: a model file's name ends in .onnx")


def _from_labels(subject: Subject, data: str, split: str) -> dict[str, float]:
    from larzeh.datasets.catalog import open_dataset
    from larzeh.evaluation.calibration import lowest_thresholds, thresholds_from_labels
    from larzeh.evaluation.material import require_split
    from larzeh.evaluation.records import Labels, pick_records

    dataset = require_split(open_dataset(data), split)
    outputs = pick_records(subject.load(lowest_thresholds(subject)), dataset, progress=subject.label)
    labels = Labels.of(dataset)
    best = thresholds_from_labels(subject, outputs, labels)
    thresholds = {key: best[key] for key in subject.thresholds if key in best}
    if not thresholds:
        needed = "both earthquake and noise records" if subject.is_detector else "P or S labels"
        raise InputError(
            f"{data}: its {split} split lacks {needed}; try --split all, or --noise with a budget"
        )
    for key, value in thresholds.items():
        before, after = (
            outputs.matches(key, labels, at).score().f1 for at in (subject.thresholds[key], value)
        )
        click.echo(f"{key} F1 on these {len(dataset)} records: {before:.3f} -> {after:.3f}", err=True)
    return thresholds
