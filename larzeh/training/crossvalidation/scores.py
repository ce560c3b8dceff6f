"""Scores a model on the records held out. All processes of the run, and their cores, take a share."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import distributed

from larzeh.datasets.records import Dataset
from larzeh.evaluation.calibration import chosen_thresholds, lowest_thresholds
from larzeh.evaluation.records import PHASES, Labels, Predictions, pick_records
from larzeh.evaluation.scoring import THRESHOLDS, TIGHT_TOLERANCE_S, bootstrap
from larzeh.training.architecture import open_any
from larzeh.training.windows.feed import cores_for_each, in_workers

# A share is worth a worker's start only if it has this many records.
PART_RECORDS = 256


def held_out_scores(
    model: Path | str,
    records: Dataset,
    workers: int | None,
    dev: Dataset | None = None,
    is_peer: bool = False,
) -> dict[str, Any]:
    """A model's `thresholds`, and there its `metrics`, such as p_f1, with `intervals` and a `curve`.

    `dev` chooses the threshold at which a picker is scored as a detector, and all those of a peer.
    """
    if distributed.is_available() and distributed.is_initialized():
        # The first process has yet to write the model.
        distributed.barrier()
    subject = open_any(str(model))
    thresholds = subject.thresholds
    if dev is not None and subject.spec and (is_peer or not subject.is_detector):
        chosen = chosen_thresholds(subject, _predictions(model, dev, workers), Labels.of(dev))[0]
        thresholds = chosen if is_peer else chosen | thresholds
    prefixes: dict[str, str] = {"event": ""}
    if not subject.is_detector:
        prefixes = {phase: f"{phase.lower()}_" for phase in PHASES}
        prefixes |= {} if dev is None else {"event": "detection_"}
    outputs, labels = _predictions(model, records, workers), Labels.of(records)
    metrics, intervals = dict[str, float](), dict[str, float]()
    for task, prefix in prefixes.items():
        threshold = thresholds.get(task, THRESHOLDS[0])
        matches = outputs.matches(task, labels, threshold)
        scores = matches.score()._asdict()
        if task == "event":
            del scores["mae_s"]
            scores["accuracy"] = float(np.mean(matches.picks == matches.labels))
        else:
            scores["f1_tight"] = outputs.matches(task, labels, threshold, TIGHT_TOLERANCE_S).score().f1
        low, high = bootstrap(matches, records.metadata["event"].to_numpy(str))
        metrics |= {prefix + name: value for name, value in scores.items()}
        intervals |= {f"{prefix}f1_low": low.f1, f"{prefix}f1_high": high.f1}
    first = next(iter(prefixes))
    sweep = np.array([outputs.matches(first, labels, each).score() for each in THRESHOLDS])
    return {
        "thresholds": thresholds,
        "metrics": _without_nan(metrics),
        "intervals": _without_nan(intervals),
        "curve_of": "earthquakes" if subject.is_detector else first,
        "curve": sweep[np.isfinite(sweep[:, :2]).all(axis=1)][:, [1, 0]].T.tolist(),
    }


def _without_nan(scores: dict[str, float]) -> dict[str, float | None]:
    return {name: value if np.isfinite(value) else None for name, value in scores.items()}


def _predictions(model: Path | str, records: Dataset, workers: int | None) -> Predictions:
    is_shared = distributed.is_available() and distributed.is_initialized()
    rank, processes = (distributed.get_rank(), distributed.get_world_size()) if is_shared else (0, 1)
    share = np.array_split(np.arange(len(records)), processes)[rank]
    parts = [share[start : start + PART_RECORDS] for start in range(0, len(share), PART_RECORDS)]
    if workers is None:
        workers = min(cores_for_each(processes), len(share) // PART_RECORDS)
    found = list(in_workers(_Predictor(str(model), records), parts, workers))
    if is_shared:
        shares: list[Any] = [None] * processes
        distributed.all_gather_object(shares, found)
        found = [each for share in shares for each in share]
    return Predictions.joined(found)


class _Predictor:
    def __init__(self, model: str, records: Dataset) -> None:
        self._model, self._records = model, records

    def __getitem__(self, rows: NDArray[np.intp]) -> Predictions:
        subject = open_any(self._model)
        picker = subject.load(lowest_thresholds(subject))
        return pick_records(picker, self._records.select(rows), event_curve=subject.has_event_curve)
