"""Scores a fold's model on the records held out. All processes of the run, and their cores, take a share."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import distributed

from larzeh.datasets.records import Dataset
from larzeh.evaluation.records import PHASES, Labels, pick_records
from larzeh.evaluation.scoring import TIGHT_TOLERANCE_S, TOLERANCE_S, Score, match, match_detections, ratios
from larzeh.training.architecture import open_any
from larzeh.training.windows.feed import cores_for_each, in_workers

# A share is worth a worker's start only if it has this many records.
PART_RECORDS = 256


def held_out_scores(folder: Path, records: Dataset, workers: int | None) -> dict[str, Any]:
    """The `thresholds` of a finished run's model, and its `metrics` there, under names such as p_f1."""
    is_shared = distributed.is_available() and distributed.is_initialized()
    rank, processes = (distributed.get_rank(), distributed.get_world_size()) if is_shared else (0, 1)
    if is_shared:
        # The first process has yet to write the model.
        distributed.barrier()
    subject, share = open_any(str(folder)), np.array_split(np.arange(len(records)), processes)[rank]
    parts = [share[start : start + PART_RECORDS] for start in range(0, len(share), PART_RECORDS)]
    if workers is None:
        workers = min(cores_for_each(processes), len(share) // PART_RECORDS)
    counts = list(in_workers(_Counter(folder, records), parts, workers))
    if is_shared:
        shares: list[Any] = [None] * processes
        distributed.all_gather_object(shares, counts)
        counts = [each for share in shares for each in share]
    scores = [Score(*each) for each in ratios(np.sum(counts, axis=0)).tolist()]
    if subject.is_detector:
        metrics = {name: getattr(scores[0], name) for name in ("precision", "recall", "f1")}
    else:
        metrics = {
            f"{phase.lower()}_{name}": value
            for phase, loose, tight in zip(PHASES, scores[::2], scores[1::2], strict=True)
            for name, value in (loose._asdict() | {"f1_tight": tight.f1}).items()
        }
    finite = {name: value if np.isfinite(value) else None for name, value in metrics.items()}
    return {"thresholds": subject.thresholds, "metrics": finite}


class _Counter:
    """Gives the counts of some rows: a detector's, or a picker's for each phase and tolerance."""

    def __init__(self, folder: Path, records: Dataset) -> None:
        self._folder, self._records = folder, records

    def __getitem__(self, rows: NDArray[np.intp]) -> NDArray[Any]:
        subject, records = open_any(str(self._folder)), self._records.select(rows)
        outputs, labels = pick_records(subject.load({}), records), Labels.of(records)
        if subject.is_detector:
            matches = [
                match_detections(outputs.event_probability, labels.is_noise, subject.thresholds["event"])
            ]
        else:
            matches = [
                match(outputs.picks[phase], labels.time_s[phase], labels.is_noise, tolerance_s)
                for phase in PHASES
                for tolerance_s in (TOLERANCE_S, TIGHT_TOLERANCE_S)
            ]
        return np.array([each.counts().sum(axis=0) for each in matches])
