"""`larzeh.benchmark`, `larzeh.crossvalidate` and `larzeh.export_model`, which their commands call too."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from larzeh.errors import UsageError

if TYPE_CHECKING:
    import pandas as pd

    from larzeh.datasets.records import Dataset
    from larzeh.evaluation.subjects import Subject

PathLike: TypeAlias = str | os.PathLike[str]


def benchmark(
    dataset: PathLike | Dataset,
    models: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    noise: PathLike | Iterable[PathLike] = (),
    split: str = "test",
    split_by: str = "event",
    limit: int | None = None,
    device: str = "cpu",
    fresh: bool = False,
) -> dict[str, Any]:
    """Compare models on labelled records, each at the thresholds that are best for it on dev.

    Args:
        dataset: A folder in SeisBench's or STEAD's format, `simulated`, or what `open_dataset` returns.
        models: Names, model files, checkpoints, runs' folders or `seisbench:CLASS:NAME_OR_PATH`.
        output: The folder for the reports.
        noise: Continuous noise to count false picks on. By default it is the data set's noise records.
        split: The records to score: `test`, `dev`, `train` or `all`.
        split_by: How a data set with no splits of its own is split: by `event` or by `trace`.
        limit: The most records to use of each split.
        device: Where networks run: `cpu`, `cuda` or `cuda:N`.
        fresh: Measure again the models whose results are already in `output`.

    Returns:
        What `results.json` holds.

    Examples:
        >>> results = larzeh.benchmark("simulated:40", ["stream", "stalta"], "bench")
        >>> [each["model"] for each in results["models"]]
        ['stream', 'stalta']
    """
    from larzeh.datasets.catalog import open_dataset
    from larzeh.evaluation.benchmark import run_benchmark
    from larzeh.evaluation.material import Material
    from larzeh.evaluation.noise import ContinuousNoise

    if limit is not None and not (isinstance(limit, int) and limit >= 1):
        raise UsageError(f"limit must be a whole number, 1 or more, not {limit!r}")
    subjects, noise_files = [_subject(name, device) for name in _names(models)], _names(noise)
    if not subjects:
        raise UsageError("name at least one model to benchmark, such as stream")
    records = open_dataset(dataset, split_by=split_by) if isinstance(dataset, str | os.PathLike) else dataset
    material = Material.gather(
        records, split, ContinuousNoise.read(noise_files) if noise_files else None, limit
    )
    return run_benchmark(subjects, material, Path(output), fresh)


def crossvalidate(
    overrides: Sequence[str],
    output: PathLike,
    *,
    folds: int = 5,
    by: str = "event",
    only: Sequence[int] = (),
    beside: PathLike | Iterable[PathLike] = (),
    config_dir: PathLike | None = None,
) -> pd.DataFrame:
    """Train a model for each fold, and score it on the records held out. The same call resumes.

    Args:
        overrides: Those of `larzeh train`, one in each string.
        output: The folder for the folds and the report.
        folds: How many folds there are.
        by: What is never divided between folds: `event`, `station` or `collection`.
        only: The folds to run now, counted from 1. By default all are run.
        beside: Models to score on the same folds, as they are. `comparison.csv` has their scores.
        config_dir: A folder with your own config groups.

    Returns:
        The table of `metrics.csv`, with a row for each finished fold.

    Examples:
        >>> overrides = ["model=lcnn", "data.source=simulated:40", "trainer.max_steps=4"]
        >>> overrides += ["trainer.enable_progress_bar=false"]
        >>> scores = larzeh.crossvalidate(overrides, "cv", folds=2)
    """
    import pandas as pd

    from larzeh.training.config import compose
    from larzeh.training.crossvalidation.folds import run_folds

    # Of several processes, only the first writes the report.
    has_report = run_folds(compose(overrides, config_dir), output, folds, by, only, _names(beside))
    return pd.read_csv(Path(output, "metrics.csv")) if has_report else pd.DataFrame()


def export_model(
    source: PathLike,
    output: PathLike,
    *,
    quantise: bool = True,
    polarity: PathLike = "polarity",
    second_look: PathLike | None = None,
) -> Path:
    """Write a model as one self-describing ONNX file, and return its path.

    Args:
        source: A checkpoint, a run's folder, a shipped model's name, or `seisbench:CLASS:NAME_OR_PATH`.
        output: The file to write.
        quantise: Whether a streaming picker's layers become 8-bit integers.
        polarity: The checkpoint of the network that tells first motions.
        second_look: That of the one that judges picks. Ours is `second-look`, which shipped pickers have.

    Examples:
        >>> picks = larzeh.pick(obspy.read(), model=larzeh.export_model("multitask", "mine.onnx"))
    """
    from larzeh.export.checkpoint import export_checkpoint
    from larzeh.pickers.model_file import is_model_file
    from larzeh.results import require_own

    source, path = os.fspath(source), Path(output)
    require_own(path, "larzeh export", is_model_file)
    if source.startswith("seisbench:"):
        from larzeh.export.seisbench import export_seisbench

        export_seisbench(source, path)
    else:
        export_checkpoint(source, path, quantise=quantise, polarity=polarity, second_look=second_look)
    return path


def _subject(name: str, device: str) -> Subject:
    """Only checkpoints and runs need torch, which takes longer to load than a small benchmark to run."""
    from larzeh.evaluation.subjects import open_subject

    if not (name.endswith(".ckpt") or Path(name).is_dir()):
        return open_subject(name, device)
    from larzeh.training.architecture import open_any

    return open_any(name, device)


def _names(given: PathLike | Iterable[PathLike]) -> list[str]:
    paths = [given] if isinstance(given, str | os.PathLike) else given
    return list(dict.fromkeys(os.fspath(path) for path in paths))
