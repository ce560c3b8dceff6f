"""Picks against labels, in plain numpy.

A pick within the tolerance of a label of its phase is a hit, one hit a label at most; every other pick is
false. An earthquake record with no label for a phase is not scored for it. Any pick on noise is false.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.peaks import PEAK_RADIUS_S, find_peaks

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

TOLERANCE_S = 0.5
TIGHT_TOLERANCE_S = 0.1
THRESHOLDS = (0.01, 0.02, 0.03, *(step / 20 for step in range(1, 20)), 0.98, 0.99)
RESAMPLES = 1000
# Drawing from fewer events than these says nothing of the next ones.
MIN_EVENTS = 5
# Times on a sample grid land exactly on a tolerance, where rounding must not decide.
_SLACK_S = 1e-6


@dataclass(frozen=True)
class RecordPicks:
    """One phase's picks on a set of records. A pick with no probability has 1."""

    record: NDArray[np.intp]
    time_s: Floats
    probability: Floats

    @classmethod
    def of(cls, rows: Iterable[Iterable[float]]) -> "RecordPicks":
        """From rows of record number, seconds into the record, probability."""
        table = np.array(list(rows), dtype=np.float64).reshape(-1, 3)
        return cls(table[:, 0].astype(np.intp), table[:, 1], table[:, 2])

    @classmethod
    def from_curves(cls, curves: Iterable[NDArray[Any]], rate_hz: float) -> "RecordPicks":
        """The peaks of one probability curve a record."""
        radius = max(round(PEAK_RADIUS_S * rate_hz), 1)
        return cls.of(
            (record, index / rate_hz, curve[index])
            for record, curve in enumerate(curves)
            for index in find_peaks(curve, THRESHOLDS[0], radius)
        )

    def above(self, threshold: float) -> "RecordPicks":
        return self.select(self.probability >= np.float32(threshold))

    def select(self, keep: Mask) -> "RecordPicks":
        return RecordPicks(self.record[keep], self.time_s[keep], self.probability[keep])


class Score(NamedTuple):
    """A ratio with nothing to count is NaN."""

    precision: float
    recall: float
    f1: float
    mae_s: float


@dataclass(frozen=True)
class Matches:
    """Each record's count of `picks`. The other fields have the shape of the labels."""

    hits: Mask
    picks: NDArray[np.intp]
    labels: Mask
    residual_s: Floats
    """Label less pick, or NaN."""
    pick_number: NDArray[np.intp]
    """Which of the picks hit each label, or -1."""

    def counts(self) -> Floats:
        """(records, 4): hits, picks, labels, absolute error. Rows add up, across processes too."""
        error_s = np.where(self.hits, np.abs(self.residual_s), 0)
        columns = self.hits, self.picks, self.labels, error_s
        return np.column_stack([np.atleast_2d(each.T).sum(axis=0) for each in columns])

    def score(self, where: Mask | slice = slice(None)) -> Score:
        return Score(*ratios(self.counts()[where].sum(axis=0)).tolist())


def match(picks: RecordPicks, label_s: Floats, is_noise: Mask, tolerance_s: float = TOLERANCE_S) -> Matches:
    """Give each label its nearest pick. `label_s` has a time or a row of times a record, NaN for none."""
    by_turn = np.where(is_noise, np.nan, np.atleast_2d(label_s.T))
    residual_s, number = np.full(by_turn.shape, np.nan), np.full(by_turn.shape, -1)
    is_free = np.ones(len(picks.record), bool)
    for turn, times_s in enumerate(by_turn):
        residuals = times_s[picks.record] - picks.time_s
        near = np.flatnonzero(is_free & (np.abs(residuals) <= tolerance_s + _SLACK_S))
        near = near[np.argsort(np.abs(residuals[near]), kind="stable")]
        records, nearest = np.unique(picks.record[near], return_index=True)
        residual_s[turn, records], number[turn, records] = residuals[near[nearest]], near[nearest]
        is_free[near[nearest]] = False
    labelled = np.isfinite(by_turn)
    counted = np.bincount(picks.record, minlength=len(label_s)) * (labelled.any(axis=0) | is_noise)
    labelled, residual_s, number = (each.T.reshape(label_s.shape) for each in (labelled, residual_s, number))
    return Matches(number >= 0, counted, labelled, residual_s, number)


def match_detections(probability: Floats, is_noise: Mask, threshold: float) -> Matches:
    """Whole records as earthquake or noise, from each one's highest probability."""
    called = probability >= np.float32(threshold)
    none = np.full(len(called), -1)
    return Matches(called & ~is_noise, called.astype(np.intp), ~is_noise, none * np.nan, none)


def ratios(counts: Floats) -> Floats:
    """Precision, recall, F1 and mean absolute error from summed counts, along the last axis."""
    hits, picks, labels, error_s = np.moveaxis(counts, -1, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        f1 = np.where(labels > 0, 2 * hits / (picks + labels), np.nan)
        return np.stack([hits / picks, hits / labels, f1, error_s / hits], axis=-1)


def nearest_threshold(threshold: float) -> int:
    """The place in a sweep of the threshold that is nearest to this one."""
    return int(np.abs(np.subtract(THRESHOLDS, threshold)).argmin())


def best_threshold(picks: RecordPicks, label_s: Floats, is_noise: Mask) -> tuple[float, Score]:
    return best_of([match(picks.above(threshold), label_s, is_noise).score() for threshold in THRESHOLDS])


def best_of(scores: list[Score]) -> tuple[float, Score]:
    """The threshold of a sweep with the highest F1; of several, the middle one."""
    f1 = np.nan_to_num([score.f1 for score in scores])
    tied = np.flatnonzero(f1 == f1.max())
    best = tied[len(tied) // 2]
    return THRESHOLDS[best], scores[best]


def resampled(totals: NDArray[Any], seed: int = 0) -> Floats:
    """(RESAMPLES, columns): the sum of the events' `totals` in each draw of them, with replacement."""
    generator, size = np.random.default_rng(seed), len(totals)
    draws = (np.bincount(generator.integers(size, size=size), minlength=size) for _ in range(RESAMPLES))
    return np.array([draw @ totals for draw in draws])


def drawn_f1(totals: NDArray[Any]) -> Floats:
    """F1 from the events' hits, picks and labels, and then in each draw. Every model meets the same draws."""
    hits, picks, labels = np.vstack([totals.sum(axis=0), resampled(totals)]).T
    return 2 * hits / np.where(labels > 0, picks + labels, np.nan)


def bootstrap(matches: Matches, events: NDArray[Any], seed: int = 0) -> tuple[Score, Score]:
    """The ends of 95% intervals. Events are drawn whole, because their records succeed or fail together."""
    _, group = np.unique(events, return_inverse=True)
    totals = np.column_stack([np.bincount(group, column) for column in matches.counts().T])
    if (labelled := np.count_nonzero(totals[:, 2])) < MIN_EVENTS:
        return Score(*[np.nan] * 4), Score(*[np.nan] * 4)
    ends = [
        np.percentile(column[np.isfinite(column)], [2.5, 97.5]) if np.isfinite(column).any() else [np.nan] * 2
        for column in ratios(resampled(totals, seed)).T
    ]
    low, high = np.array(ends).T
    # No draw can show an error that these events lack. This is Clopper and Pearson's bound for none.
    flawless = 0.025 ** (1 / labelled)
    low[:3], high[:3] = np.minimum(low[:3], flawless), np.maximum(high[:3], 1 - flawless)
    return Score(*low.tolist()), Score(*high.tolist())
