"""The folds of a cross-validation together: their metrics with mean and spread, and their loss curves."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from larzeh.evaluation.summary import markdown_table, number
from larzeh.reports.figures import save
from larzeh.tables.writing import write_csv

_LOSSES = {"train/loss": "train", "dev/loss": "dev"}


class Fold(NamedTuple):
    number: int
    folder: Path
    scores: dict[str, Any]


def fold_table(folds: Sequence[Fold], output: Path, caveats: Sequence[str]) -> str:
    """Write metrics.csv, loss.csv and loss.png, and return the table as Markdown.

    `caveats` are sentences on why the scores may be too good.
    """
    metrics = pd.DataFrame({fold.number: fold.scores["metrics"] for fold in folds}, dtype=float).T
    metrics = pd.concat([metrics, metrics.agg(["mean", "std"])])
    labels = {fold.number: _labels(fold) for fold in folds}
    blank = dict.fromkeys(_labels(folds[0]), "")
    rows = [
        {"fold": str(name), **labels.get(name, blank), **{key: number(value) for key, value in row.items()}}
        for name, row in metrics.iterrows()
    ]
    summary = markdown_table([{key.replace("_", " "): cell for key, cell in row.items()} for row in rows])
    if caveats:
        summary = f"**These scores are not independent.** {' '.join(caveats)}\n\n{summary}"
        rows = [row | {"caveat": " ".join(caveats)} for row in rows]
    write_csv(output / "metrics.csv", list(rows[0]), (row.values() for row in rows))
    losses = _losses(folds)
    write_csv(output / "loss.csv", list(losses), losses.itertuples(index=False))
    _plot(losses, output / "loss.png")
    return summary


def comparison_table(
    by_model: Sequence[tuple[str, Sequence[Any]]], folds: Sequence[Fold], output: Path, notes: Sequence[str]
) -> str:
    """Write comparison.csv from each model's scores by fold, and return the means as Markdown."""
    tables, rows = [], []
    for model, scores in by_model:
        by_fold = {fold.number: each["metrics"] for fold, each in zip(folds, scores, strict=True) if each}
        table = pd.DataFrame(by_fold, dtype=float).T
        table = table.rename(columns=lambda name: f"detection_{name}" if "_" not in name else name)
        cells = {
            name: f"{number(each.mean())} ± {number(each.std())}".strip(" ±") for name, each in table.items()
        }
        rows.append({"model": model, "folds": str(len(table)), **cells})
        tables.append(table.round(6).reset_index(names="fold").assign(model=model))
    whole = pd.concat(tables).set_index("model").reset_index()
    write_csv(output / "comparison.csv", list(whole), whole.itertuples(index=False))
    shown = pd.DataFrame(rows).fillna("").rename(columns=lambda name: name.replace("_", " "))
    return f"\n{markdown_table(shown.to_dict('records'))}\n{' '.join(notes)}".rstrip() + "\n"


def _labels(fold: Fold) -> dict[str, str]:
    held_out = {"held_out": ", ".join(fold.scores["held_out"])} if fold.scores["held_out"] else {}
    return held_out | {f"{split}_records": str(fold.scores["records"][split]) for split in ("train", "test")}


def _losses(folds: Sequence[Fold]) -> pd.DataFrame:
    """Columns fold, epoch, train and dev. The last fold is `mean`."""
    table = pd.concat(
        pd.read_csv(fold.folder / "metrics.csv").assign(fold=str(fold.number)) for fold in folds
    )
    table = table.rename(columns=_LOSSES).astype({"epoch": int})[["fold", "epoch", "train", "dev"]]
    mean = table.groupby("epoch", as_index=False)[["train", "dev"]].mean().round(8).assign(fold="mean")
    return pd.concat([table, mean])


def _plot(losses: pd.DataFrame, path: Path) -> None:
    curves = list(losses.groupby("fold", sort=False))
    height = -(-len(curves) // 3)
    figure = Figure(figsize=(10, 2.8 * height), dpi=110, layout="constrained")
    first = None
    for place, (fold, rows) in enumerate(curves, 1):
        axes = figure.add_subplot(height, 3, place, sharex=first, sharey=first)
        first = first or axes
        for split in _LOSSES.values():
            axes.plot(rows["epoch"], rows[split], ".-", label=split)
        axes.set(title="mean" if fold == "mean" else f"fold {fold}", xlabel="epoch", ylabel="loss")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    save(figure, path)
