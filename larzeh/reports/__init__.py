"""Reports as HTML pages that need no other file and no network."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files

from larzeh.reports.charts import Chart

Rows = Sequence[Mapping[str, str]]

_NOTHING = '<p class="note">Nothing to show.</p>'
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""


def page(title: str, body: str) -> str:
    """A whole page. `title` is text, and `body` is HTML."""
    style, title = files(__name__).joinpath("page.css").read_text(encoding="utf-8"), escape(title)
    return f"{_HEAD}\n<title>{title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n{body}\n"


def chart_grid(charts: Iterable[Chart]) -> str:
    drawn = "".join(chart.html() for chart in charts)
    return f'<div class="charts">{drawn}</div>' if drawn else _NOTHING


def table(rows: Rows) -> str:
    """Rows of text by their headings. Columns that are empty throughout are left out."""
    if not rows:
        return _NOTHING
    columns = [column for column in rows[0] if any(row[column] for row in rows)]
    head = "".join(f'<th scope="col">{escape(column)}</th>' for column in columns)
    body = "\n".join(
        f'<tr><th scope="row">{escape(row[columns[0]])}</th>'
        + "".join(f"<td>{_cell(row[column])}</td>" for column in columns[1:])
        + "</tr>"
        for row in rows
    )
    whole = f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>"
    return f'<div class="scroll" tabindex="0">{whole}</div>'


def _cell(text: str) -> str:
    value, bracket, interval = escape(text).partition(" (")
    return f"{value} <small>({interval}</small>" if bracket else value
