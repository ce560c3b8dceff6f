"""A benchmark's results as CSV files and as a Markdown table."""

import math
import re
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from larzeh.evaluation.measures import Result
from larzeh.tables.writing import write_csv

_MODEL_COLUMNS = (
    "false_per_hour",
    "shift_consistency",
    "cpu_s_per_station_day",
    "size_bytes",
    "parameters",
    "runtime",
    "sha256",
)


def number(value: float | None, digits: int = 3) -> str:
    return "" if value is None or math.isnan(value) else f"{value:.{digits}f}"


def with_interval(task: Result, key: str) -> str:
    if task.get(key) is None or task[f"{key}_low"] is None:
        return number(task.get(key))
    return f"{task[key]:.3f} ({task[f'{key}_low']:.2f}–{task[f'{key}_high']:.2f})"


def summary_rows(results: Result) -> list[dict[str, str]]:
    """The headline figures, as text under their headings."""
    rows = []
    for model in results["models"]:
        detection, p, s = (model["tasks"].get(key, {}) for key in ("detection", "P", "S"))
        size_kb = model["size_bytes"] and model["size_bytes"] / 1000
        rows.append(
            {
                "model": model["model"],
                "detection F1": number(detection["f1"]),
                "P F1": with_interval(p, "f1"),
                "S F1": with_interval(s, "f1"),
                "P F1 near": number(p.get("f1_near")),
                "S F1 near": number(s.get("f1_near")),
                "P F1 at 0.1 s": number(p.get("f1_tight")),
                "S F1 at 0.1 s": number(s.get("f1_tight")),
                "P error, s": number(p.get("mae_s")),
                "S error, s": number(s.get("mae_s")),
                "false an hour": number(model["false_per_hour"], 1),
                "same after a shift": number(model["shift_consistency"], 2),
                "CPU s a station-day": number(model["cpu_s_per_station_day"], 1),
                "size, kB": number(size_kb, 0),
            }
        )
    return rows


def markdown_summary(results: Result) -> str:
    notes = "".join(f"\n- {_escaped(note)}" for note in summary_notes(results))
    return markdown_table(summary_rows(results)) + (notes and f"{notes}\n")


def summary_notes(results: Result) -> list[str]:
    """Which model wins each task, if that is clear, and what there is too little data for."""
    notes = []
    for task, group in groupby(results["differences"], lambda row: row["task"]):
        pairs = list(group)
        leads = [row for row in pairs if row["model"] == pairs[0]["model"]]
        closest = next((row for row in leads if not row["is_clear"]), leads[0])
        verdict = (
            f"{closest['model']} wins. It" if closest["is_clear"] else f"no clear winner. {closest['model']}"
        )
        ends = [number(closest[f"difference_{end}"]) for end in ("low", "high")]
        interval = f" ({' to '.join(ends)})" if ends[0] != ends[1] else ""
        lead = f"leads {closest['other']} by {closest['difference']:.3f}{interval}"
        outcome = lead if closest["difference"] else f"ties with {closest['other']}"
        notes.append(f"{task} F1: {verdict} {outcome}.")
    return notes + results["data"]["warnings"]


def markdown_table(rows: list[dict[str, str]]) -> str:
    lines = [
        list(rows[0]),
        ["---"] * len(rows[0]),
        *([_escaped(cell) for cell in row.values()] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _escaped(text: str) -> str:
    return re.sub(r"([\\|`*<>\[\]&])", r"\\\1", " ".join(text.split()))


def write_tables(results: Result, outcomes: Mapping[str, pd.DataFrame], folder: Path) -> None:
    metrics, groups, curves = [], [], []
    for model in results["models"]:
        for name, task in model["tasks"].items():
            head = {"model": model["model"], "task": name}
            figures = {key: value for key, value in task.items() if not isinstance(value, list)}
            metrics.append(head | figures | {key: model[key] for key in _MODEL_COLUMNS})
            groups += [head | row for row in task["groups"]]
            curves += [head | row for row in task["curve"]]
    _write(folder / "metrics.csv", metrics)
    _write(folder / "groups.csv", groups)
    _write(folder / "curves.csv", curves)
    _write(folder / "differences.csv", results["differences"])
    rows = ((model, *row) for model, table in outcomes.items() for row in table.itertuples(index=False))
    write_csv(folder / "outcomes.csv", ["model", *next(iter(outcomes.values()))], rows)


def _write(path: Path, rows: list[dict[str, Any]]) -> None:
    columns = list(max(rows, key=len, default=("model", "task")))
    write_csv(path, columns, ([row.get(column) for column in columns] for row in rows))
