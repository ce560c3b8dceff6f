"""Everything that a benchmark measures of one model, as plain data."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from larzeh.datasets.records import RATE_HZ
from larzeh.evaluation import scoring
from larzeh.evaluation.calibration import chosen_thresholds, lowest_thresholds
from larzeh.evaluation.correlation import HIT_CORRELATION
from larzeh.evaluation.material import Material, sample
from larzeh.evaluation.noise import confirmed_picks
from larzeh.evaluation.outcomes import outcome_table
from larzeh.evaluation.records import PHASES, Labels, Predictions, pick_records
from larzeh.evaluation.scoring import Matches, match
from larzeh.evaluation.speed import cpu_seconds, longest_stretch, processor_name, write_station
from larzeh.evaluation.subjects import Subject
from larzeh.pickers.detector import Detector
from larzeh.pickers.outputs import ROW
from larzeh.picks import Phase

Result = dict[str, Any]

# Edges fall between samples, so that each bin holds five of the residuals that a 100 Hz grid allows.
# The outermost bins also hold all that lies beyond them.
RESIDUAL_EDGES_S = np.linspace(-3.025, 3.025, 122)
SHIFT_RECORDS = 150
MAX_SHIFT_S = 10.0
MIN_LEAD_S = 3.0
SPEED_HOURS = 1.0


def measure(subject: Subject, material: Material) -> Result:
    picker = subject.load(lowest_thresholds(subject))
    options: dict[str, Any] = {"event_curve": subject.has_event_curve, "progress": subject.label}
    dev = pick_records(picker, material.dev, **options)
    test = pick_records(picker, material.test, **options)
    thresholds, tuned = chosen_thresholds(subject, dev, Labels.of(material.dev))
    tasks = {"detection": _task("event", test, material, thresholds.get("event"))}
    if not subject.is_detector:
        tasks |= {phase: _phase(phase, test, material, thresholds.get(phase)) for phase in PHASES}
        for phase in PHASES:
            near = _best_near(phase, dev, material) if phase in tuned else thresholds.get(phase)
            tasks[phase] |= _near_the_label(phase, test, material, near)
    outcomes = outcome_table(test, material, {name: task["threshold"] for name, task in tasks.items()})
    for name in tasks.keys() & set(PHASES):
        residuals_s = (
            outcomes["residual_s"][outcomes["task"] == name].dropna().clip(*RESIDUAL_EDGES_S[[0, -1]])
        )
        tasks[name]["residual_counts"] = np.histogram(residuals_s, RESIDUAL_EDGES_S)[0].tolist()
    chosen = {key: thresholds[key] for key in subject.thresholds}
    return {
        "sha256": subject.sha256,
        "runtime": subject.runtime,
        "size_bytes": subject.size_bytes,
        "parameters": subject.spec.provenance.get("parameters") if subject.spec else None,
        "thresholds_chosen_on_dev": tuned,
        "false_per_hour": _false_per_hour(subject, chosen, test, material),
        "shift_consistency": _shift_consistency(subject, chosen, test, material),
        "cpu_s_per_station_day": _speed(subject, chosen, material),
        "processor": processor_name(),
        "tasks": tasks,
        "outcomes": outcomes.to_dict("list"),
    }


def _phase(phase: Phase, outputs: Predictions, material: Material, threshold: float | None) -> Result:
    labels = Labels.of(material.test)
    matches = outputs.matches(phase, labels, threshold or 0)
    tight = outputs.matches(phase, labels, threshold or 0, scoring.TIGHT_TOLERANCE_S)
    residuals_s = matches.residual_s[matches.hits]
    return {
        **_task(phase, outputs, material, threshold),
        **_with_intervals(tight, material, ("precision", "recall", "f1"), "_tight"),
        "residual_mean_s": _mean(residuals_s),
        "residual_std_s": float(residuals_s.std()) if len(residuals_s) else None,
    }


def _best_near(phase: Phase, dev: Predictions, material: Material) -> float:
    labels = Labels.of(material.dev)
    return scoring.best_threshold(labels.near(dev.picks[phase]), labels.every_s[phase], labels.is_noise)[0]


def _near_the_label(phase: Phase, test: Predictions, material: Material, threshold: float | None) -> Result:
    """F1 without the picks far from a record's labels."""
    labels = Labels.of(material.test)
    picks = labels.near(test.picks[phase]).above(threshold or 0)
    matches = match(picks, labels.every_s[phase], labels.is_noise)
    return {"threshold_near": threshold, **_with_intervals(matches, material, ("f1",), "_near")}


def _task(task: str, outputs: Predictions, material: Material, threshold: float | None) -> Result:
    """A classical picker has no threshold: all of its picks count, and it has no curve."""
    at = partial(outputs.matches, task, Labels.of(material.test))
    matches, pearson = at(threshold or scoring.THRESHOLDS[0]), outputs.pearson[:, ROW[task]]
    pearson = pearson[np.isfinite(pearson)]
    sweep = scoring.THRESHOLDS if threshold else ()
    return {
        "threshold": threshold,
        **_counts(matches, slice(None)),
        **_with_intervals(matches, material, scoring.Score._fields),
        "pearson_mean": _mean(pearson),
        "pearson_hit_share": _mean(pearson >= HIT_CORRELATION),
        "curve": [{"threshold": each, **at(each).score()._asdict()} for each in sweep],
        "groups": [
            {"by": by, "group": name, **_counts(matches, where), **matches.score(where)._asdict()}
            for by, groups in material.groups.items()
            for name in groups.categories
            if (where := np.asarray(groups == name)).any()
        ],
    }


def _counts(matches: Matches, where: Any) -> dict[str, int]:
    return {key: int(getattr(matches, key)[where].sum()) for key in ("labels", "picks", "hits")}


def _with_intervals(
    matches: Matches, material: Material, fields: tuple[str, ...], ending: str = ""
) -> Result:
    scores = zip(
        ("", "_low", "_high"), (matches.score(), *scoring.bootstrap(matches, material.events)), strict=True
    )
    ends = dict(scores)
    return {f"{field}{ending}{end}": getattr(score, field) for field in fields for end, score in ends.items()}


def _mean(values: Any) -> float | None:
    return float(np.mean(values)) if len(values) else None


def _false_per_hour(
    subject: Subject, thresholds: dict[str, float], test: Predictions, material: Material
) -> float | None:
    if material.noise:
        picker = subject.load(thresholds)
        picks = confirmed_picks(picker, material.noise.packets)
        return len(picker.take() if isinstance(picker, Detector) else picks) / material.noise.hours
    is_noise = Labels.of(material.test).is_noise
    if subject.is_detector:
        count = int((test.event_probability[is_noise] >= thresholds["event"]).sum())
    else:
        count = sum(is_noise[test.picks[key].above(thresholds.get(key, 0)).record].sum() for key in PHASES)
    return int(count) / material.noise_record_hours if material.noise_record_hours else None


def _shift_consistency(
    subject: Subject, thresholds: dict[str, float], test: Predictions, material: Material
) -> float | None:
    """The share of answers that recur when some of the noise before P is cut off.

    The cut record is given the whole one's start time, so the earthquake meets windows and frames elsewhere.
    """
    numbered = material.test.assign(number=np.arange(len(material.test)))
    dataset = sample(
        numbered.select(numbered.metadata["p_sample"] > (MIN_LEAD_S + 1) * RATE_HZ), SHIFT_RECORDS
    )
    if not len(dataset):
        return None
    numbers = dataset.metadata["number"].to_numpy()
    room = np.minimum(dataset.metadata["p_sample"].to_numpy() - MIN_LEAD_S * RATE_HZ, MAX_SHIFT_S * RATE_HZ)
    cuts = np.random.default_rng(0).integers(room.astype(int) // 2, room.astype(int))
    shifted = pick_records(
        subject.load(thresholds), dataset, cut_samples=cuts.tolist(), progress=subject.label
    )
    if subject.is_detector:
        before = test.event_probability[numbers] >= thresholds["event"]
        after = shifted.event_probability > 0
        return 2 * int((before & after).sum()) / total if (total := int(before.sum() + after.sum())) else None
    recurring = total = 0
    for phase in PHASES:
        whole, cut = test.picks[phase].above(thresholds.get(phase, 0)), shifted.picks[phase]
        for record, (number, start_s) in enumerate(zip(numbers, cuts / RATE_HZ, strict=True)):
            first = whole.time_s[(whole.record == number) & (whole.time_s >= start_s)]
            near = np.abs(first[:, None] - cut.time_s[cut.record == record]) <= scoring.TIGHT_TOLERANCE_S
            recurring += int(near.any(axis=0).sum() + near.any(axis=1).sum())
            total += sum(near.shape)
    return recurring / total if total else None


def _speed(subject: Subject, thresholds: dict[str, float], material: Material) -> float:
    if material.noise:
        samples = longest_stretch(material.noise.packets)
    else:
        samples = material.test.waveform(int(material.test.metadata["is_noise"].argmax()))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "station.mseed"
        write_station(path, samples, SPEED_HOURS)
        return min(cpu_seconds(subject.load(thresholds), path) for _ in range(2)) * 24 / SPEED_HOURS
