"""CSV in which text stays text when a spreadsheet opens it."""

import csv
import itertools
import math
import os
import re
from collections.abc import Iterable, Sequence
from typing import IO, Any

from larzeh.files import atomic_path

_FORMULA = re.compile(r"\s*[=+\-@]|\t")
_HARMLESS = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|-+")


def safe_cell(value: Any) -> str:
    """A value's text. None and NaN are empty, and what would run as a formula gets a `'` in front."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if type(value) is int or (type(value) is float and math.isfinite(value)):
        return str(value)
    text = str(value).replace("\r", "\n").replace("\x00", "")
    return f"'{text}" if _FORMULA.match(text) and not _HARMLESS.fullmatch(text) else text


def unguard(cell: str) -> str:
    """The text that `safe_cell` was given."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def write_rows(file: IO[str], columns: Sequence[str], rows: Iterable[Iterable[Any]]) -> int:
    """Write a header at once, and then rows of safe cells, and count those."""
    writer = csv.writer(file, lineterminator="\n")
    for count, row in enumerate(itertools.chain([columns], rows)):  # noqa: B007
        writer.writerow(map(safe_cell, row))
    return count


def write_csv(path: str | os.PathLike[str], columns: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a UTF-8 table that appears whole or not at all."""
    with atomic_path(path) as new, new.open("w", encoding="utf-8", errors="replace", newline="") as file:
        write_rows(file, columns, rows)
