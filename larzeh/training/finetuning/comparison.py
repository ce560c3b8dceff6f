"""Two models' F1 on the same records, with intervals that draw whole events."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from larzeh.datasets.records import Dataset
from larzeh.evaluation.records import PHASES, Labels, pick_records
from larzeh.evaluation.scoring import MIN_EVENTS, Floats, drawn_f1
from larzeh.evaluation.subjects import Subject


class Estimate(NamedTuple):
    """A value and its 95% interval, which is None on too few events."""

    value: float
    low: float | None
    high: float | None


class Change(NamedTuple):
    before: Estimate
    after: Estimate
    gain: Estimate


@dataclass(frozen=True)
class F1Comparison:
    events: int
    f1: dict[str, Change]
    """For P, S or detection, where there are labels, and for their `mean`."""
    chance_of_gain: float
    """The share of the draws in which the mean rose."""


def event_counts(model: Subject, dataset: Dataset) -> dict[str, Floats]:
    """Hits, picks and labels of each event, at the model's own thresholds, for each task that has labels."""
    outputs, labels = pick_records(model.load({}), dataset, event_curve=False), Labels.of(dataset)
    if model.is_detector:
        # Without noise, calling everything an earthquake would score best.
        found = outputs.matches("event", labels, model.thresholds["event"])
        matches = {"detection": found} if labels.is_noise.any() else {}
    else:
        matches = {str(key): outputs.matches(key, labels) for key in PHASES}
    events, _ = pd.factorize(dataset.metadata["event"])
    return {
        task: np.column_stack([np.bincount(events, column) for column in each.counts()[:, :3].T])
        for task, each in matches.items()
        if each.labels.any()
    }


def compare(before: dict[str, Floats], after: dict[str, Floats]) -> F1Comparison:
    """Both models meet the same draws, so the interval of the gain is narrower than those of the scores."""
    if not before:
        return F1Comparison(0, {}, 0.0)
    events = int((sum(counts[:, 2] for counts in before.values()) > 0).sum())  # type: ignore[union-attr]
    scores = {task: np.array([drawn_f1(each[task]) for each in (before, after)]) for task in before}
    scores["mean"] = np.mean(list(scores.values()), axis=0)
    f1 = {
        task: Change(*(_estimate(values, events) for values in (*pair, pair[1] - pair[0])))
        for task, pair in scores.items()
    }
    return F1Comparison(events, f1, float(np.mean(scores["mean"][1, 1:] > scores["mean"][0, 1:])))


def _estimate(values: Floats, events: int) -> Estimate:
    low, high = np.nanpercentile(values[1:], [2.5, 97.5]).tolist() if events >= MIN_EVENTS else (None, None)
    return Estimate(float(values[0]), low, high)
