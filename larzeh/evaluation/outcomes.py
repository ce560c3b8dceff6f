"""Every hit, miss and false pick of a model, and the differences between models that follow from them."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from larzeh.evaluation.material import Material
from larzeh.evaluation.records import PHASES, Labels, Predictions
from larzeh.evaluation.scoring import MIN_EVENTS, THRESHOLDS, RecordPicks, drawn_f1, match
from larzeh.picks import Phase

_FOUND = "task", "row", "outcome", "label_s", "pick_s", "probability"
# On fewer events, a paired bootstrap too often calls chance a difference.
WINNER_EVENTS = 10


def outcome_table(outputs: Predictions, material: Material, thresholds: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each label and each false pick of the tasks in `thresholds`. A miss has the nearest pick."""
    labels = Labels.of(material.test)
    found = outputs.matches("event", labels, thresholds["detection"] or THRESHOLDS[0])
    (rows,) = np.nonzero(found.labels | (found.picks > 0))
    kinds = np.select([found.hits, found.labels], ["hit", "miss"], "false")[rows]
    parts = [_rows("detection", rows, kinds, np.nan, np.nan, outputs.event_probability[rows])]
    for phase in (phase for phase in PHASES if phase in thresholds):
        parts += _pick_rows(phase, outputs.picks[phase].above(thresholds[phase] or 0), labels)
    table = pd.concat(parts).sort_values(["task", "row"], kind="stable")
    facts = material.test.metadata[["name", "station", "event"]].to_numpy(str)[table["row"]]
    table[["record", "station", "event"]] = facts
    return table.assign(residual_s=table["label_s"] - table["pick_s"])


def _pick_rows(phase: Phase, picks: RecordPicks, labels: Labels) -> Iterator[pd.DataFrame]:
    label_s = labels.every_s[phase]
    found = match(picks, label_s, labels.is_noise)
    is_hit = np.isin(np.arange(len(picks.record)), found.pick_number)
    false = picks.select((found.picks[picks.record] > 0) & ~is_hit)
    nearest = match(false, np.where(found.hits, np.nan, label_s), labels.is_noise, np.inf)
    for kind, where, among, by in ("hit", found.hits, picks, found), ("miss", nearest.labels, false, nearest):
        # The number -1, for no pick, finds the NaN.
        pick = (np.append(each, np.nan)[by.pick_number[where]] for each in (among.time_s, among.probability))
        yield _rows(phase, where.nonzero()[0], kind, label_s[where], *pick)
    yield _rows(phase, false.record, "false", np.nan, false.time_s, false.probability)


def _rows(*columns: Any) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(_FOUND, columns, strict=True)))


def differences(outcomes: Mapping[str, pd.DataFrame], material: Material) -> list[dict[str, Any]]:
    """For each task and pair of models, the difference of their F1. Both meet the same draws of events."""
    groups, rows = pd.factorize(material.events)[0], []
    for task in ("detection", *PHASES):
        f1, events = {}, 0
        for model, table in outcomes.items():
            if len(own := table[table["task"] == task]):
                kinds = [own["outcome"] == "hit", own["outcome"] != "miss", own["outcome"] != "false"]
                totals = np.column_stack(
                    [np.bincount(groups[own["row"]], each, groups.max() + 1) for each in kinds]
                )
                f1[model], events = drawn_f1(totals), int(np.count_nonzero(totals[:, 2]))
        ranked = sorted(f1, key=lambda model: -f1[model][0]) if events else []
        for better, worse in combinations(ranked, 2):
            gain = f1[better] - f1[worse]
            low, high = (
                np.nanpercentile(gain[1:], [2.5, 97.5]).tolist() if events >= MIN_EVENTS else [np.nan] * 2
            )
            ends = {"difference": float(gain[0]), "difference_low": low, "difference_high": high}
            is_clear = bool(low > 0 and events >= WINNER_EVENTS)
            rows.append({"task": task, "model": better, "other": worse, **ends, "is_clear": is_clear})
    return rows
