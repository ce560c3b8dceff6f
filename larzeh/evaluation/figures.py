"""The report's charts. Each model has one colour in all of them."""

import math
from collections.abc import Iterator, Mapping
from html import escape
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from larzeh.datasets.records import RATE_HZ, Dataset
from larzeh.evaluation.measures import Result
from larzeh.evaluation.records import PHASES
from larzeh.reports.charts import Chart, series_colour

FIGURES = "precision_recall", "residuals", "signal_to_noise", "distance", "worst_errors"
_SHARE = 0.0, 1.02
_WORST_OF_A_KIND = 3
_AROUND_S = 10
_COLUMNS = 250


def draw(results: Result, outcomes: Mapping[str, pd.DataFrame], records: Dataset) -> dict[str, list[Chart]]:
    groups = (by_group(results, by) for by in ("signal-to-noise", "distance"))
    charts = precision_recall(results), residuals(results), *groups, worst_errors(outcomes, records)
    return dict(zip(FIGURES, map(list, charts), strict=True))


def legend(results: Result) -> str:
    keys = (
        f'<span class="key"><b class="{series_colour(index)}">●</b> {escape(model["model"])}</span>'
        for index, model in enumerate(results["models"])
    )
    return f"<p>{' '.join(keys)}</p>"


def precision_recall(results: Result) -> Iterator[Chart]:
    for name, series in _panels(results, "detection", "P", "S"):
        chart = Chart(name, _SHARE, _SHARE)
        chart.axes("recall", "precision")
        for model, task, colour in series:
            chart.line(_points(task["curve"], "recall", "precision"), colour)
            for point in _points([task], "recall", "precision"):
                chart.dot(*point, 5, colour, model)
        yield chart


def residuals(results: Result) -> Iterator[Chart]:
    edges = results["residual_edges_s"]
    for name, series in _panels(results, "P", "S"):
        # On a linear scale the hits would hide the tails.
        top = math.log10(3 * max(1, *(count for _, task, _ in series for count in task["residual_counts"])))
        chart = Chart(name, (edges[0], edges[-1]), (-0.5, top))
        chart.axes("label less pick, s", "labels", None, [(n, str(10**n)) for n in range(math.ceil(top))])
        for _, task, colour in series:
            bars = zip(pairwise(edges), task["residual_counts"], strict=True)
            chart.line([(edge, math.log10(n) if n else -0.5) for ends, n in bars for edge in ends], colour)
        yield chart


def worst_errors(outcomes: Mapping[str, pd.DataFrame], records: Dataset) -> Iterator[Chart]:
    arrivals_s = records.arrivals() / RATE_HZ
    for model, table in outcomes.items():
        picks = table[table["task"] != "detection"]
        table = picks if len(picks) else table
        table = table.assign(snr_db=records.metadata["snr_db"].to_numpy()[table["row"]])
        for outcome, by in (("false", "probability"), ("miss", "snr_db")):
            errors = table[table["outcome"] == outcome].sort_values(by, ascending=False, kind="stable")
            for error in errors.drop_duplicates("row").head(_WORST_OF_A_KIND).itertuples():
                title = f"{model}: {outcome.replace('miss', 'missed')} {error.task} on {error.record}"
                at_s = error.pick_s if outcome == "false" else error.label_s
                yield _record(title, records.waveform(error.row), arrivals_s[error.row], at_s)


def _record(title: str, samples: Any, arrivals_s: Any, error_s: float) -> Chart:
    """The waveforms around an error, or all of them if it has no time. Differencing hides the microseism."""
    around_s = np.array([0, np.inf] if math.isnan(error_s) else [error_s - _AROUND_S, error_s + _AROUND_S])
    first, stop = (around_s * RATE_HZ).clip([0, 2], [samples.shape[1] - 2, samples.shape[1]]).astype(int)
    slopes = np.diff(samples[:, first:stop])
    starts = np.arange(0, slopes.shape[1], math.ceil(slopes.shape[1] / _COLUMNS))
    ranges = np.stack([each.reduceat(slopes, starts, axis=1) for each in (np.minimum, np.maximum)], axis=2)
    chart = Chart(title, (first / RATE_HZ, stop / RATE_HZ), (-0.6, 2.6))
    chart.axes("s into the record", "differenced", None, list(enumerate("ENZ")))
    for height, row in enumerate(ranges[::-1] / (2 * np.abs(ranges).max() or 1)):
        chart.line(zip((first + starts.repeat(2)) / RATE_HZ, height + row.ravel(), strict=True), "trace")
    for phase, times_s in zip(PHASES, arrivals_s, strict=True):
        for time_s in times_s[(first <= times_s * RATE_HZ) & (times_s * RATE_HZ < stop)]:
            chart.line([(time_s, -0.6), (time_s, 2.6)], phase)
    if not math.isnan(error_s):
        chart.dot(error_s, 2.5, 6, "missed")
    return chart


def by_group(results: Result, by: str) -> Iterator[Chart]:
    for name, series in _panels(results, "detection", "P", "S"):
        measure = "recall" if name == "detection" else "f1"
        if not (groups := _groups(series[0][1], by)):
            continue
        chart = Chart(name, (-0.5, len(groups) - 0.5), _SHARE)
        ticks = [(row["rank"], f"{row['group'].rpartition(' ')[0]} ({row['labels']})") for row in groups]
        chart.axes(f"{by}, {groups[0]['group'].split()[-1]} (labels)", measure.replace("f1", "F1"), ticks)
        for model, task, colour in series:
            chart.line(points := _points(_groups(task, by), "rank", measure), colour)
            for point in points:
                chart.dot(*point, 4, colour, model)
        yield chart


def _panels(results: Result, *names: str) -> Iterator[tuple[str, list[tuple[str, Result, str]]]]:
    """For each task at which some model made a pick, those models' names, figures and colours."""
    for name in names:
        series = [
            (model["model"], model["tasks"][name], series_colour(index))
            for index, model in enumerate(results["models"])
            if name in model["tasks"] and model["tasks"][name]["picks"]
        ]
        if series:
            yield name, series


def _groups(task: Result, by: str) -> list[Result]:
    labelled = (row for row in task["groups"] if row["by"] == by and row["labels"])
    return [row | {"rank": rank} for rank, row in enumerate(labelled)]


def _points(rows: list[Result], x: str, y: str) -> list[tuple[float, float]]:
    return [(row[x], row[y]) for row in rows if row[x] is not None and row[y] is not None]
