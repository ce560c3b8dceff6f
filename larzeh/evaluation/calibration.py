"""Thresholds from labels or from a budget of false picks, and their storage in a model file."""

import logging
import math
from bisect import bisect_left
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from larzeh.errors import InputError
from larzeh.evaluation.noise import ContinuousNoise, confirmed_picks
from larzeh.evaluation.records import PHASES, Labels, Predictions
from larzeh.evaluation.scoring import THRESHOLDS, best_of
from larzeh.evaluation.subjects import Subject
from larzeh.files import atomic_path
from larzeh.pickers.detector import Detector
from larzeh.pickers.model_file import METADATA_KEY, ModelFile
from larzeh.pickers.onnx_format import parse_model
from larzeh.times import NS

logger = logging.getLogger(__name__)

# Noise says nothing of the false picks in an earthquake's coda, which abound below this.
_BUDGET_THRESHOLDS = (*(step / 100 for step in range(5, 100)), 0.995, 0.999)


def lowest_thresholds(subject: Subject) -> dict[str, float]:
    """Thresholds at which one run holds the picks of every higher one."""
    return {key: min(value, THRESHOLDS[0]) for key, value in subject.thresholds.items()}


def thresholds_from_labels(subject: Subject, outputs: Predictions, labels: Labels) -> dict[str, float]:
    """The best for F1, of those that the labels can judge. The event's needs noise records."""
    if subject.spec is None:
        return {}
    keys = [key for key in PHASES if key in subject.thresholds and np.isfinite(labels.time_s[key]).any()]
    event = ["event"] if labels.is_noise.any() and not labels.is_noise.all() else []
    return {
        key: best_of([outputs.matches(key, labels, threshold).score() for threshold in THRESHOLDS])[0]
        for key in [*keys, *event]
    }


def chosen_thresholds(
    subject: Subject, dev: Predictions, labels: Labels
) -> tuple[dict[str, float], list[str]]:
    """A network's thresholds for all its tasks, and which of them the labels chose."""
    tuned = thresholds_from_labels(subject, dev, labels)
    thresholds = subject.thresholds | tuned
    if subject.spec:
        thresholds.setdefault("event", 0.5 if subject.has_event_curve else min(subject.thresholds.values()))
    return thresholds, sorted(tuned)


def threshold_for_budget(subject: Subject, noise: ContinuousNoise, per_hour: float) -> float:
    """The lowest threshold, shared by P and S, that keeps false picks or detections within the budget."""
    allowed = per_hour * noise.hours
    if allowed < 3:
        logger.warning(
            "%.2g hours of noise allow only %d false, so the threshold is rough; give more noise",
            *(noise.hours, allowed),
        )
    if subject.is_detector:
        index = bisect_left(_BUDGET_THRESHOLDS, True, key=lambda at: _flagged(subject, noise, at) <= allowed)
    else:
        picks = confirmed_picks(subject.load(lowest_thresholds(subject)), noise.packets)
        heights = np.array([pick.probability for pick in picks], np.float32)
        index = bisect_left(_BUDGET_THRESHOLDS, True, key=lambda at: bool((heights >= at).sum() <= allowed))
    if index == len(_BUDGET_THRESHOLDS):
        raise InputError(
            f"no threshold keeps {subject.label} to {per_hour:g} false an hour; the noise may hold "
            "earthquakes, so cut them out or raise the budget"
        )
    return _BUDGET_THRESHOLDS[index]


def _flagged(subject: Subject, noise: ContinuousNoise, threshold: float) -> int:
    """Detections, counted in window lengths: at a low threshold they would all merge into one."""
    detector = subject.load({"event": threshold})
    assert isinstance(detector, Detector)
    confirmed_picks(detector, noise.packets)
    return sum(
        math.ceil((found.end_ns - found.start_ns) / NS / detector.delay_s) for found in detector.take()
    )


def write_calibrated(
    file: ModelFile, thresholds: dict[str, float], record: dict[str, Any], output: Path
) -> None:
    """Copy a model file with new thresholds. Only its metadata changes, so `onnx` is not needed."""
    provenance = file.spec.provenance | {"calibration": record | {"source_sha256": file.sha256}}
    spec = replace(file.spec, thresholds=file.spec.thresholds | thresholds, provenance=provenance)
    model = parse_model(file.path.read_bytes())
    for entry in model.metadata_props:
        if entry.key == METADATA_KEY:
            entry.value = spec.to_json()
    with atomic_path(output) as scratch:
        scratch.write_bytes(model.SerializeToString())
