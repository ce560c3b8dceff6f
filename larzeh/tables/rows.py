"""A typed table, read row by row, with errors that name the line and the column."""

from __future__ import annotations

import csv
import io
import logging
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice, takewhile
from typing import Any, NamedTuple

from larzeh.errors import InputError
from larzeh.tables.header import Aliases, Header, column_key, find_header
from larzeh.tables.numbers import MISSING, decimal_mark, parse_number
from larzeh.tables.text import NOT_UTF8, UNREADABLE, open_text, peek, read_text, shown, tidy
from larzeh.tables.times import day_comes_first, parse_time
from larzeh.tables.units import scale_of
from larzeh.tables.writing import unguard
from larzeh.times import NS

MAX_ROWS = 1_000_000
_ROWS_OF_EVIDENCE = 500
_MAX_LINE_CHARS = 1 << 20
_BATCH_ROWS = 20_000
_RULE = "-–—=:+ "
# A spreadsheet's errors, such as #REF!, begin as comments do.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_TOTAL = re.compile(
    r"(?i:(?:grand |sub-?)?totals?|totale|totaal|summe|gesamt|toplam|jumlah"
    r"|итого|всего|جمع|مجموع|合計|合计|总计)"
    r"(?: ?:| \(.*\)| \d+.*)?|(?:Sum|Average|Mean|Count):?"
)
_UNIT_AFTER_NUMBER = re.compile(r"(.*\d\.?) ?([^\W\d][^\d]{0,20})")

_NumberedCells = tuple[int, list[str]]
"""A row's line and its cells."""

log = logging.getLogger(__name__)


def read_table(
    path: str | os.PathLike[str],
    required: Sequence[str],
    aliases: Aliases | None = None,
    *,
    name: str | None = None,
    odd_rows: list[InputError] | None = None,
    headerless: Mapping[str, str] | None = None,
) -> Table:
    """A table whose header names the `required` columns. Errors call the file `name`, if one is given.

    With `odd_rows`, the file is a machine's list that quotes nothing, and its misshapen rows are put there.
    `headerless` gives the columns of files that name none, by a pattern for their first line.
    """
    name, text = name or str(path), read_text(path, name=name)
    if text.count("\n") > MAX_ROWS + 1:
        raise InputError(f"{name}: more than the {MAX_ROWS:,} lines that a table may have; split it")
    first = " ".join(text[:1000].strip().partition("\n")[0].split())
    columns = next((each for row, each in (headerless or {}).items() if re.fullmatch(row, first)), None)
    header = find_header(columns or text, name, required, aliases or {})
    if columns:
        log.warning("%s: has no header, so its columns are taken as %s", name, columns)
        header, text = header._replace(line=0), text.expandtabs()
    return Table(name, header, list(_records(io.StringIO(text), name, header, odd_rows)))


def stream_table(
    path: str | os.PathLike[str], name: str, required: Sequence[str], aliases: Aliases
) -> Iterator[Table]:
    """A table of any length, a batch of rows at a time. Errors call the file `name`."""
    header = find_header(peek(path, _MAX_LINE_CHARS), name, required, aliases)
    with open_text(path) as file:
        records = _records(iter(lambda: file.readline(_MAX_LINE_CHARS), ""), name, header, None)
        while batch := list(islice(records, _BATCH_ROWS)):
            yield Table(name, header, batch)


def _records(
    lines: Iterable[str], source: str, header: Header, odd_rows: list[InputError] | None
) -> Iterator[_NumberedCells]:
    # A comment is emptied before parsing, since a quote in it would swallow the lines below.
    below: Iterable[str] = islice(lines, header.line, None)
    if header.is_isc:  # Its lists end with STOP, and some lack the comma after a network's code.
        below = takewhile(lambda each: not each.lstrip('"').startswith("STOP"), below)
        below = (re.sub(r"(?<=,)(\w\w) +(?=-?\d+\.\d{4},)", r"\1,", each) for each in below)
    kept = ("\n" if each.startswith(("# ", "#\n", "```")) else each for each in below)
    quoting: Any = csv.QUOTE_MINIMAL if odd_rows is None else csv.QUOTE_NONE
    reader = csv.reader(kept, delimiter=header.delimiter, skipinitialspace=True, quoting=quoting)
    # Files that were joined repeat their header, and some rule it off with dashes.
    no_data = ("", "".join(header.typed).strip(_RULE))
    width, line = len(header.columns), header.line + 1
    try:
        for cells in reader:
            whole = "".join(cells)
            broken = [cell for cell in cells if "\n" in cell] if "\n" in whole else []
            if broken and any(cell.count(header.delimiter) >= max(width - 1, 1) for cell in broken):
                raise csv.Error("a quote opens here and runs into the rows below")
            if (
                len(cells) > width
                and not header.is_isc
                and (odd_rows is not None or tidy("".join(cells[width:])))
            ):
                cause = f"{source}, line {line}: {len(cells)} cells under {width} columns"
                if odd_rows is None:
                    raise InputError(f"{cause}; put quotes around a value that holds {header.delimiter!r}")
                odd_rows.append(InputError(cause))
            elif tidy(whole).strip(_RULE) not in no_data and not _COMMENT.match(cells[0]):
                yield line, cells + [""] * (width - len(cells))
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}; look for an unclosed quote") from error


def _is_total(cells: list[str]) -> bool:
    label = next((cell for cell in cells if any(map(str.isalpha, cell))), "")
    return _TOTAL.fullmatch(tidy(label)) is not None


class Table(Sequence["Row"]):
    """The rows below the header, without empty rows, comments and a spreadsheet's totals."""

    def __init__(self, source: str, header: Header, records: list[_NumberedCells]) -> None:
        self.source = source
        self.columns = {name: header.columns.index(name) for name in header.columns if name}
        """The position of each."""
        self.scales = header.scales
        self.typed = {name: header.typed[position] for name, position in self.columns.items()}
        self.unknown = {name: typed for name, typed in self.typed.items() if name not in self.scales}
        """The columns that were not understood, and their names as typed."""
        self._delimiter = header.delimiter
        self._records = records
        self._marks: dict[str, str | None] = {}
        while records and _is_total(records[-1][1]):
            log.warning("%s, line %d: left out, as a row of totals", source, records.pop()[0])

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> Row:  # type: ignore[override]
        return Row(self, *self._records[index])

    def cells(self, column: str) -> list[str]:
        """A column as it stands in the file."""
        position = self.columns[column]
        return [cells[position] for _, cells in self._records]

    def warn_of_unknown(self, **defaults: str) -> None:
        """Names the columns that were not understood, and the `defaults` that stand in for missing ones."""
        if self.unknown:
            names = ", ".join(shown(name) for name in islice(self.unknown.values(), 10))
            effects = "".join(
                f"; with no {column} column, {default}"
                for column, default in defaults.items()
                if column not in self.columns
            )
            log.warning("%s: not understood, so not used: %s%s", self.source, names, effects)

    def decimal_mark(self, column: str) -> str | None:
        """What the column's numbers show the mark to be, or else what the whole table's do."""
        if column not in self._marks:
            own = self.cells(column)[:_ROWS_OF_EVIDENCE]
            every = [cell for _, cells in self._records[:_ROWS_OF_EVIDENCE] for cell in cells]
            # Spreadsheets separate with semicolons where the comma is the decimal mark.
            usual = "," if self._delimiter == ";" and re.search(r"\d,\d", " ".join(every)) else None
            self._marks[column] = decimal_mark(own) or decimal_mark(every) or usual
        return self._marks[column]

    @cached_property
    def day_first(self) -> bool | None:
        return day_comes_first(cell for _, cells in self._records for cell in cells)


class Row(NamedTuple):
    table: Table
    line: int
    cells: list[str]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.table.source}, line {self.line}: {message}")

    def has(self, column: str) -> bool:
        """Whether a number or a time is given: the column exists, and the cell is not empty or `NaN`."""
        return self.text(column).lower() not in MISSING

    def text(self, column: str) -> str:
        """The cell as typed, so that `NA` and `007` stay codes. It is empty if there is no such column."""
        position = self.table.columns.get(column)
        cell = "" if position is None else unguard(tidy(self.cells[position]))
        if UNREADABLE in cell:
            raise self.error(f"{column} {shown(cell)} {NOT_UTF8}")
        return cell

    def number(self, column: str, low: float = -math.inf, high: float = math.inf) -> float:
        """A finite number from `low` to `high`, in the unit that ends the column's name.

        Another unit that the header or the cell names is converted.
        """
        digits, scale = self._given(column).removesuffix("°"), self.table.scales.get(column, 1.0)
        if "_" in column and (parts := _UNIT_AFTER_NUMBER.fullmatch(digits)):
            unit = column_key(parts[2]).replace("_", "")
            if own := scale_of(unit, column) or float(column.endswith(f"_{unit}")):
                digits, scale = parts[1], own
        try:
            value = parse_number(digits, self.table.decimal_mark(column)) * scale
        except InputError as error:
            raise self.error(f"{column} {error}") from error
        return self.within(column, value, low, high)

    def within(self, column: str, value: float, low: float, high: float) -> float:
        """The value that was read from a column, if it lies from `low` to `high`."""
        if not low <= value <= high:
            raise self.error(
                f"{column} {shown(self.text(column))} reads as {value:g}; it must be from {low:g} to {high:g}"
            )
        return value

    def time_ns(self, column: str) -> int:
        """The time in a column, with what it lacks from the columns for a date or for a time's parts."""
        past_s = 0.0
        if column in self.table.columns:
            cell = self._given(column)
        else:
            cell = "00:00"
            parts = (("hour", 24, 3600), ("minute", 60, 60), ("second", 3600, 1))
            past_s = sum(self.number(name, -60 * (step == 1), high) * step for name, high, step in parts)
            past_s += self.number("millisecond", 0, 1000) / 1000 if self.has("millisecond") else 0
        if re.match(r"\d\d?:", cell):
            cell = f"{self._date()} {cell}".strip()
        if re.fullmatch(r"\d{4}[.,]\d{3}", cell):
            raise self.error(f"{column} {shown(cell)} could be seconds or a day of the year; give the date")
        try:
            return parse_time(cell, None if cell[:4].isdigit() else self.table.day_first) + round(past_s * NS)
        except InputError as error:
            raise self.error(f"{column} {error}") from error

    def _date(self) -> str:
        if self.has("date") or "year" not in self.table.columns:
            return self.text("date")
        year = self.number("year", 1000, 9999)
        if self.has("day_of_year"):
            return f"{year:g}-{self.number('day_of_year', 1, 366):03g}"
        month = self.text("month") if self.text("month").isalpha() else f"{self.number('month', 1, 12):02g}"
        return f"{year:g}-{month}-{self.number('day', 1, 31):02g}"

    def _given(self, column: str) -> str:
        cell = self.text(column)
        if cell.lower() in MISSING:
            raise self.error(f"no {column}; fill it in or remove the row")
        return cell
