"""Reports as HTML pages that need no other file and no network."""

import base64
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files

from larzeh.reports.charts import HEIGHT, WIDTH, Chart, series_colour

Rows = Sequence[Mapping[str, str]]

_LINE = 22
_CARD_ROWS, _PHONE_COLUMNS = 12, 6
_NOTHING = '<p class="note">Nothing to show.</p>'
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'{}">"""


def page(title: str, body: str) -> str:
    """A whole page. `title` is text, and `body` is HTML."""
    head, title = _HEAD.format(""), escape(title)
    if " data-map=" in body:
        script = _own_file("map.js")
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        head, body = _HEAD.format(f"; script-src 'sha256-{digest}'"), f"{body}\n<script>{script}</script>"
    style = _own_file("page.css")
    return f"{head}\n<title>{title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n{body}\n"


def _own_file(name: str) -> str:
    return files(__name__).joinpath(name).read_text(encoding="utf-8")


def svg_file(charts: Sequence[Chart], series: Sequence[str]) -> str:
    """Charts in rows of three as one SVG file, above a key to the `series`."""
    pitch = HEIGHT + _LINE
    width, top = WIDTH * min(max(len(charts), 1), 3), pitch * -(-len(charts) // 3) + _LINE
    parts = [chart.svg(n % 3 * WIDTH, n // 3 * pitch + _LINE) for n, chart in enumerate(charts)]
    for n, name in enumerate(series):
        key = f'<polyline class="{series_colour(n)}" points="60,-4 90,-4"/><text x="98">{escape(name)}</text>'
        parts.append(f'<g transform="translate(0 {top + n * _LINE})">{key}</g>')
    size = f'width="{width}" height="{top + len(series) * _LINE}"'
    style = _own_file("page.css")
    start = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif"><style>{style}</style>'
    return f'{start}<rect {size} fill="#fff"/>{"".join(parts)}</svg>\n'


def chart_grid(charts: Iterable[Chart]) -> str:
    drawn = "".join(chart.html() for chart in charts)
    return f'<div class="charts">{drawn}</div>' if drawn else _NOTHING


def table(rows: Rows) -> str:
    """Rows of text by their headings. Columns that are empty throughout are left out."""
    if not rows:
        return _NOTHING
    columns = [column for column in rows[0] if any(row[column] for row in rows)]
    head = "".join(f'<th scope="col">{escape(column)}</th>' for column in columns)
    # On a phone, each row of a short and wide table is a card, whose cells need their headings.
    has_cards = len(rows) <= _CARD_ROWS and len(columns) > _PHONE_COLUMNS
    labels = {column: f' data-label="{escape(column)}"' * has_cards for column in columns}
    body = "\n".join(
        f'<tr><th scope="row">{escape(row[columns[0]])}</th>'
        + "".join(f"<td{labels[column]}>{_cell(row[column])}</td>" for column in columns[1:])
        + "</tr>"
        for row in rows
    )
    whole = f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>"
    return f'<div class="scroll {"cards" if has_cards else "long"}" tabindex="0">{whole}</div>'


def _cell(text: str) -> str:
    value, bracket, interval = escape(text).partition(" (")
    return f"{value} <small>({interval}</small>" if bracket else value
