"""The report's figures, as SVG."""

import io
import math
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from larzeh.evaluation.measures import Result

# Okabe and Ito's colours, which colour-blind readers can tell apart; markers tell the rest.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "osD^vP"
_SETTINGS: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "larzeh",
    "text.parse_math": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
}


def figures(results: Result) -> dict[str, bytes]:
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The browser draws the text, with its own fonts.
        drawn = {
            "curves": _precision_recall(results),
            "residuals": _residuals(results),
            "signal-to-noise": _by_group(results, "signal-to-noise"),
            "distance": _by_group(results, "distance"),
        }
        return {name: _svg(figure) for name, figure in drawn.items() if any(ax.lines for ax in figure.axes)}


def _panels(*titles: str) -> tuple[Figure, dict[str, Axes]]:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = dict(zip(titles, figure.subplots(1, len(titles)), strict=True))
    for title, axes in panels.items():
        axes.set_title(title)
    return figure, panels


def _series(results: Result, task: str) -> Iterator[tuple[Result, dict[str, Any]]]:
    for index, model in enumerate(results["models"]):
        if task in model["tasks"] and model["tasks"][task]["picks"]:
            style = {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}
            yield model["tasks"][task], style | {"label": model["model"]}


def _column(rows: list[Result], key: str) -> list[float]:
    return [math.nan if row[key] is None else row[key] for row in rows]


def _precision_recall(results: Result) -> Figure:
    figure, panels = _panels("detection", "P", "S")
    for name, axes in panels.items():
        for task, style in _series(results, name):
            axes.plot(
                _column(task["curve"], "recall"), _column(task["curve"], "precision"), color=style["color"]
            )
            axes.plot(_column([task], "recall"), _column([task], "precision"), **style)
        axes.set(xlabel="recall", ylabel="precision", xlim=(0, 1.02), ylim=(0, 1.02))
    return figure


def _residuals(results: Result) -> Figure:
    figure, panels = _panels("P", "S")
    edges = np.array(results["residual_edges_s"])
    for name, axes in panels.items():
        for task, style in _series(results, name):
            centres = (edges[1:] + edges[:-1]) / 2
            axes.plot(centres, task["residual_counts"], drawstyle="steps-mid", markersize=3, **style)
        axes.set(xlabel="label less pick, s", ylabel="hits", ylim=(0, None))
    return figure


def _by_group(results: Result, by: str) -> Figure:
    figure, panels = _panels("detection", "P", "S")
    for name, axes in panels.items():
        measure = "recall" if name == "detection" else "f1"
        for task, style in _series(results, name):
            if rows := [row for row in task["groups"] if row["by"] == by and row["labels"]]:
                axes.plot(_column(rows, measure), **style)
                ticks = [f"{row['group'].rpartition(' ')[0]}\nn={row['labels']}" for row in rows]
                axes.set_xticks(range(len(rows)), ticks, fontsize=8)
                axes.set_xlabel(f"{by}, {rows[0]['group'].split()[-1]}")
        axes.set(ylabel=measure.replace("f1", "F1"), ylim=(0, 1.02))
    return figure


def _svg(figure: Figure) -> bytes:
    lines = {
        line.get_label(): line for axes in figure.axes for line in axes.lines if line.get_marker() != "None"
    }
    figure.legend(lines.values(), map(str, lines), loc="outside lower center", ncols=4, frameon=False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()
