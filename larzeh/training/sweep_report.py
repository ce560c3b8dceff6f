"""A sweep's runs in one table and one figure."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from larzeh.evaluation.summary import markdown_table, number
from larzeh.tables.writing import write_csv

FILES = "sweep.csv", "sweep.md", "sweep.png", "sweep.pdf"
_CURVES = "train/loss", "dev/loss", "dev/f1", "dev/accuracy"
_DASHES = "-", "--", ":", "-."

Run = dict[str, Any]


def write_report(runs: Sequence[Run], folder: Path) -> str:
    """Write `FILES`, and return the table as Markdown."""
    given = pd.DataFrame([dict(each.partition("=")[::2] for each in run["overrides"]) for run in runs])
    swept = given.loc[:, given.nunique(dropna=False) > 1].fillna("").map(lambda value: value.strip("'\""))
    swept = swept if len(swept.columns) else pd.DataFrame({"run": ["1"] * len(runs)})
    table = pd.concat([swept, pd.DataFrame(map(_scores, runs))], axis=1)
    write_csv(folder / "sweep.csv", list(table), table.itertuples(index=False))
    shown = table.drop(columns="folder").dropna(axis=1, how="all").astype(object)
    shown = shown.map(lambda cell: number(cell) if isinstance(cell, float) else str(cell))
    summary = markdown_table(shown.to_dict("records"))
    (folder / "sweep.md").write_text(summary, encoding="utf-8", errors="replace")
    figure = _figure(runs, swept)
    for name in FILES[2:]:
        figure.savefig(folder / name, dpi=120)
    return summary


def _scores(run: Run) -> dict[str, Any]:
    if "error" in run:
        return {"error": run["error"]}
    dev = {f"dev_{name}": run["dev"].get(name) for name in ("loss", "f1")}
    test = run["test"].get("metrics", {}) | run["test"].get("intervals", {})
    test = {f"test_{name}": value for name, value in test.items()}
    return dev | {"test_records": str(run["test_records"])} | test | {"folder": run["folder"]}


def _figure(runs: Sequence[Run], swept: pd.DataFrame) -> Figure:
    """The first swept key sets a run's colour, and the others its dashes."""
    labels = swept.agg(", ".join, axis=1).str.replace("$", r"\$")
    colours, dashes = pd.factorize(swept.iloc[:, 0])[0], swept.groupby(swept.columns[0]).cumcount()
    finished = {index: run for index, run in enumerate(runs) if "folder" in run}
    epochs = {index: pd.read_csv(Path(run["folder"], "metrics.csv")) for index, run in finished.items()}
    panels = [name for name in _CURVES if any(name in each for each in epochs.values())]
    panels += ["test"] * any(run["test"] for run in finished.values())
    figure = Figure(figsize=(13, 3.4 * -(-len(panels) // 2)), layout="constrained")
    for place, name in enumerate(panels, 1):
        axes = figure.add_subplot(-(-len(panels) // 2), 2, place)
        for index, run in finished.items():
            style: Any = {"color": f"C{colours[index]}", "linestyle": _DASHES[dashes[index] % len(_DASHES)]}
            if name == "test":
                points = run["test"].get("curve", [[], []])
            else:
                points = epochs[index].reindex(columns=["step", name]).dropna().to_numpy().T
            axes.plot(*points, marker=".", linewidth=1, label=labels[index], **style)
        if name == "test":
            axes.set(xlabel=f"test recall of {run['test'].get('curve_of', '')}", ylabel="precision")
        else:
            axes.set(xlabel="step", ylabel=name.replace("/", " "))
    title = ", ".join(swept)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper", title=title)
    return figure
