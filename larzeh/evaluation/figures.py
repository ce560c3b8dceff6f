"""The report's charts. Each model has one colour in all of them."""

from collections.abc import Iterator
from html import escape
from itertools import pairwise

from larzeh.evaluation.measures import Result
from larzeh.reports.charts import Chart

_COLOURS = 7
_SHARE = 0.0, 1.02


def legend(results: Result) -> str:
    keys = (
        f'<span class="key"><b class="{_colour(index)}">●</b> {escape(model["model"])}</span>'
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
        most = max(count for _, task, _ in series for count in task["residual_counts"])
        chart = Chart(name, (edges[0], edges[-1]), (0, 1.05 * max(most, 1)))
        chart.axes("label less pick, s", "hits")
        for _, task, colour in series:
            bars = zip(pairwise(edges), task["residual_counts"], strict=True)
            chart.line([(edge, count) for ends, count in bars for edge in ends], colour)
        yield chart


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
            (model["model"], model["tasks"][name], _colour(index))
            for index, model in enumerate(results["models"])
            if name in model["tasks"] and model["tasks"][name]["picks"]
        ]
        if series:
            yield name, series


def _colour(index: int) -> str:
    return f"series-{index % _COLOURS}"


def _groups(task: Result, by: str) -> list[Result]:
    labelled = (row for row in task["groups"] if row["by"] == by and row["labels"])
    return [row | {"rank": rank} for rank, row in enumerate(labelled)]


def _points(rows: list[Result], x: str, y: str) -> list[tuple[float, float]]:
    return [(row[x], row[y]) for row in rows if row[x] is not None and row[y] is not None]
