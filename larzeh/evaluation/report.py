"""A benchmark's results as one HTML page that needs no other file and no network."""

from collections.abc import Mapping
from html import escape
from importlib.resources import files
from string import Template

from larzeh.evaluation import figures
from larzeh.evaluation.measures import Result
from larzeh.evaluation.summary import number, summary_notes, summary_rows, with_interval
from larzeh.reports import Rows, chart_grid, page, table
from larzeh.reports.charts import Chart


def html_report(results: Result, charts: Mapping[str, list[Chart]]) -> str:
    data = results["data"]
    facts = data | {"noise_hours": f"{data['noise_hours']:.2f}", "version": results["larzeh"]}
    body = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8")).substitute(
        {key: escape(str(value)) for key, value in facts.items()},
        thresholds=_threshold_note(results),
        summary=table(summary_rows(results)),
        **{task.lower(): table(_task_rows(results, task)) for task in ("detection", "P", "S")},
        notes="".join(f"<li>{escape(note)}</li>" for note in summary_notes(results)),
        legend=figures.legend(results),
        **{name: chart_grid(drawn) for name, drawn in charts.items()},
        **{by: _group_tables(results, by) for by in ("collection", "components")},
        models=table([_model_row(model) for model in results["models"]]),
    )
    return page(f"Benchmark on {data['dataset']}", body)


def _threshold_note(results: Result) -> str:
    data = results["data"]
    if not data["dev_records"]:
        return "There were no dev records, so each model kept its own thresholds."
    note = f"Each network has the thresholds that are best for it on {data['dev_records']} dev records."
    return note + (" These are the records scored, so the figures flatter." if data["split"] == "dev" else "")


def _task_rows(results: Result, name: str) -> Rows:
    return [
        {
            "model": model["model"],
            "threshold": number(task["threshold"], 2),
            "labels": str(task["labels"]),
            "precision": with_interval(task, "precision"),
            "recall": with_interval(task, "recall"),
            "F1": with_interval(task, "f1"),
            "precision at 0.1 s": number(task.get("precision_tight")),
            "recall at 0.1 s": number(task.get("recall_tight")),
            "F1 at 0.1 s": with_interval(task, "f1_tight"),
            "error, s": with_interval(task, "mae_s"),
            "bias, s": number(task.get("residual_mean_s")),
            "Pearson, mean": number(task["pearson_mean"], 2),
            "Pearson, hits": number(task["pearson_hit_share"], 2),
        }
        for model in results["models"]
        if (task := model["tasks"].get(name))
    ]


def _group_tables(results: Result, by: str) -> str:
    tables = []
    for name, key, title in (
        ("detection", "recall", "Detection recall"),
        ("P", "f1", "P F1"),
        ("S", "f1", "S F1"),
    ):
        rows = [
            {"model": model["model"]}
            | {
                f"{row['group']} (n={row['labels']})": number(row[key])
                for row in model["tasks"][name]["groups"]
                if row["by"] == by and row["labels"]
            }
            for model in results["models"]
            if name in model["tasks"]
        ]
        tables.append(f"<h3>{title}</h3>{table(rows)}")
    return "\n".join(tables)


def _model_row(model: Result) -> dict[str, str]:
    return {
        "model": model["model"],
        "CPU s a station-day": number(model["cpu_s_per_station_day"], 1),
        "parameters": str(model["parameters"] or ""),
        "bytes": f"{model['size_bytes']:,}" if model["size_bytes"] else "",
        "run by": model["runtime"],
        "processor": model["processor"],
        "SHA-256": model["sha256"][:12],
    }
