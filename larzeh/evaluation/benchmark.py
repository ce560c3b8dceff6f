"""A benchmark's course: measure each model that is not measured yet, and write the reports."""

import hashlib
import json
import logging
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from larzeh import __version__
from larzeh.evaluation.figures import FIGURES, draw
from larzeh.evaluation.material import Material
from larzeh.evaluation.measures import RESIDUAL_EDGES_S, Result, measure
from larzeh.evaluation.outcomes import differences
from larzeh.evaluation.report import html_report
from larzeh.evaluation.subjects import Subject
from larzeh.evaluation.summary import markdown_summary, write_tables
from larzeh.files import atomic_path
from larzeh.reports import svg_file
from larzeh.results import ResultsFolder, head

logger = logging.getLogger(__name__)

FORMAT_VERSION = 2
_TABLES = "metrics.csv", "groups.csv", "curves.csv", "differences.csv", "outcomes.csv"
_FILES = "results.json", *_TABLES, *(f"{name}.svg" for name in FIGURES), "summary.md", "report.html"


def run_benchmark(
    subjects: Sequence[Subject], material: Material, output: Path, fresh: bool = False
) -> Result:
    """Write all reports into `output`, and return what results.json holds."""
    reports = ResultsFolder(output, "larzeh benchmark", _FILES, _is_older_run)
    (output / "finished").mkdir(parents=True, exist_ok=True)
    models = [
        {"model": label, **_result(subject, material, output / "finished", fresh)}
        for label, subject in zip(_labels(subjects), subjects, strict=True)
    ]
    outcomes = {
        each["model"]: pd.DataFrame(each.pop("outcomes")).fillna(math.nan).infer_objects() for each in models
    }
    results = {
        "format_version": FORMAT_VERSION,
        "larzeh": __version__,
        "data": material.describe(),
        "residual_edges_s": RESIDUAL_EDGES_S.round(3).tolist(),
        "models": models,
        "differences": _without_nan(differences(outcomes, material)),
    }
    charts = draw(results, outcomes, material.test)
    with reports.writing() as folder:
        (folder / "results.json").write_text(json.dumps(results, indent=1))
        write_tables(results, outcomes, folder)
        for name, drawn in charts.items():
            keys = [] if name == "worst_errors" else [each["model"] for each in models]
            (folder / f"{name}.svg").write_text(svg_file(drawn, keys), encoding="utf-8", errors="replace")
        (folder / "summary.md").write_text(markdown_summary(results), encoding="utf-8", errors="replace")
        (folder / "report.html").write_text(html_report(results, charts), encoding="utf-8", errors="replace")
    return results


def _is_older_run(folder: Path) -> bool:
    return b'"residual_edges_s"' in head(folder / "results.json", 2**20)


def _labels(subjects: Sequence[Subject]) -> list[str]:
    counts, seen = Counter(subject.label for subject in subjects), Counter[str]()
    labels = []
    for subject in subjects:
        seen[subject.label] += 1
        labels.append(
            f"{subject.label} ({seen[subject.label]})" if counts[subject.label] > 1 else subject.label
        )
    return labels


def _result(subject: Subject, material: Material, folder: Path, fresh: bool) -> Result:
    key = f"{FORMAT_VERSION} {__version__} {subject.sha256} {subject.runtime} {material.sha256}"
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"
    if path.exists() and not fresh:
        try:
            kept = json.loads(path.read_bytes())
            if kept["sha256"] == subject.sha256:
                logger.warning("%s: using its finished results; --fresh measures again", subject.label)
                return kept
        except (ValueError, KeyError, TypeError):
            logger.warning("%s: damaged, so %s is measured again", path, subject.label)
    result = _without_nan(measure(subject, material))
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(result))
    return result


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    if isinstance(value, float):
        return round(value, 6) if math.isfinite(value) else None
    return value
