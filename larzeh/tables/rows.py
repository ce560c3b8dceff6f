"""A typed table, read row by row, with errors that name the line and the column."""

from __future__ import annotations

import csv
import io
import itertools
import logging
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from larzeh.errors import InputError
from larzeh.tables.header import Aliases, Header, column_key, find_header
from larzeh.tables.numbers import MISSING, decimal_marks, parse_number
from larzeh.tables.text import (
    MAX_TEXT_BYTES,
    NOT_UTF8,
    UNREADABLE,
    decode,
    encoding_of,
    error_handler,
    likeliest_code_page,
    read_start,
    read_text,
    shown,
    tidy,
)
from larzeh.tables.times import day_comes_first, parse_time
from larzeh.tables.units import scale_of
from larzeh.tables.writing import unguard

MAX_ROWS = 1_000_000
_ROWS_OF_EVIDENCE = 2_000
_MAX_LINE_CHARS = 1 << 20
_BATCH_CHARS = 4 << 20
# A spreadsheet's errors, such as #REF!, begin as comments do.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_TOTAL = re.compile(
    r"(?i:(?:grand |sub-?)?totals?|totale|totaal|summe|gesamt|toplam|jumlah"
    r"|итого|всего|جمع|مجموع|合計|合计|总计)"
    r"(?: ?:| \(.*\)| \d+.*)?|(?:Sum|Average|Mean|Count):?"
)
_UNIT_AFTER_NUMBER = re.compile(r"(.*\d\.?) ?([^\W\d][^\d]{0,20})")

log = logging.getLogger(__name__)


def read_table(
    path: str | os.PathLike[str],
    required: Sequence[str],
    aliases: Aliases | None = None,
    max_bytes: int = MAX_TEXT_BYTES,
    *,
    fallbacks: Aliases | None = None,
) -> Table:
    """A table whose header names the `required` columns.

    `aliases` gives a column's other names. `fallbacks` gives vaguer ones, such as `height` or `id`, of which
    the first is used, and only if no column has a better name.
    """
    return parse_table(read_text(path, max_bytes), str(path), required, aliases, fallbacks=fallbacks)


def parse_table(
    text: str,
    source: str,
    required: Sequence[str],
    aliases: Aliases | None = None,
    *,
    fallbacks: Aliases | None = None,
    odd_rows: list[InputError] | None = None,
) -> Table:
    """As `read_table`, from text.

    With `odd_rows`, the text is a machine's list that quotes nothing, and its misshapen rows are put there.
    """
    if text.count("\n") > MAX_ROWS + 1:
        raise InputError(f"{source}: more than the {MAX_ROWS:,} lines that a table may have; split it")
    header = find_header(text, source, required, aliases or {}, fallbacks)
    return Table(source, header, itertools.islice(io.StringIO(text), header.line, None), odd_rows)


def stream_rows(
    path: str | os.PathLike[str],
    required: Sequence[str],
    aliases: Aliases,
    fallbacks: Aliases | None = None,
    name: str | None = None,
) -> Iterator[Row]:
    """The rows of a table of any length, of which only a batch is held at a time."""
    name, start = name or str(path), read_start(path, _MAX_LINE_CHARS)
    encoding = encoding_of(start, name)
    header = find_header(decode(start, encoding), name, required, aliases, fallbacks)
    with Path(path).open(encoding=encoding, errors=error_handler(encoding)) as file:
        lines = itertools.islice(iter(lambda: file.readline(_MAX_LINE_CHARS), ""), header.line, None)
        while batch := _next_batch(lines):
            yield from Table(name, header, batch, None)
            header = replace(header, line=header.line + len(batch))


def _next_batch(lines: Iterator[str]) -> list[str]:
    """Lines that end outside quotes, unless a quote is never closed."""
    batch, size, quotes = [], 0, 0
    for line in lines:
        batch.append(line)
        size, quotes = size + len(line), quotes + line.count('"')
        if size > _BATCH_CHARS * (1 + quotes % 2):
            break
    return batch


def _raw(cell: str) -> bytes:
    return cell.encode(errors="surrogateescape")


class Table:
    """The rows below the header, without empty rows, comments and a spreadsheet's totals."""

    def __init__(
        self, source: str, header: Header, lines: Iterable[str], odd_rows: list[InputError] | None
    ) -> None:
        self.source = source
        self.columns = [name for name in header.columns if name]
        self.positions = {name: header.columns.index(name) for name in self.columns}
        self.scales = header.scales
        self.unknown = {
            name: typed
            for name, typed in zip(header.columns, header.typed, strict=True)
            if name and name not in header.scales
        }
        """The columns that were not understood, and their names as typed."""
        self._header = header
        self._marks: dict[str, str | None] = {}
        self._values: dict[str, set[str]] = {}
        self.rows = list(self._read(lines, odd_rows))
        while self.rows and _is_total(self.rows[-1]):
            log.warning("%s, line %d: left out, as a row of totals", source, self.rows.pop().line)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def warn_of_unknown(self, **defaults: str) -> None:
        """Names the columns that were not understood, and the `defaults` that stand in for missing ones."""
        if self.unknown:
            names = ", ".join(shown(name) for name in itertools.islice(self.unknown.values(), 10))
            effects = "".join(
                f"; with no {column} column, {default}"
                for column, default in defaults.items()
                if column not in self.positions
            )
            log.warning("%s: not understood, so not used: %s%s", self.source, names, effects)

    def holds(self, column: str, text: str) -> bool:
        """Whether any row has this text in the column."""
        if column not in self._values:
            self._values[column] = {row.text(column) for row in self.rows}
        return text in self._values[column]

    def decimal_mark(self, column: str) -> str | None:
        """What the column's numbers show the mark to be, or else what the whole table's do."""
        if column not in self._marks:
            sample = self.rows[:_ROWS_OF_EVIDENCE]
            marks = decimal_marks(row.cells[self.positions[column]] for row in sample) or self._table_marks
            self._marks[column] = next(iter(marks)) if len(marks) == 1 else None
        return self._marks[column]

    @cached_property
    def _table_marks(self) -> set[str]:
        return decimal_marks(cell for row in self.rows[:_ROWS_OF_EVIDENCE] for cell in row.cells)

    @cached_property
    def day_first(self) -> bool | None:
        return day_comes_first(cell for row in self.rows for cell in row.cells)

    @cached_property
    def code_page(self) -> str:
        cells = (cell for row in self.rows for cell in row.cells if UNREADABLE.search(cell))
        guess = likeliest_code_page(_raw(" ".join(itertools.islice(cells, _ROWS_OF_EVIDENCE))))
        log.warning(
            "%s: not UTF-8, so names were read as %s; if they look wrong, save it as UTF-8",
            self.source,
            guess,
        )
        return guess

    @property
    def expects_decimal_commas(self) -> bool:
        # Spreadsheets separate with semicolons where the comma is the decimal mark.
        return self._header.delimiter == ";"

    def _read(self, lines: Iterable[str], odd_rows: list[InputError] | None) -> Iterator[Row]:
        header, width = self._header, len(self._header.columns)
        # A comment is emptied before parsing, since a quote in it would swallow the lines below.
        kept = ("\n" if line.startswith(("# ", "#\n", "```")) else line for line in lines)
        reader = csv.reader(
            kept,
            delimiter=header.delimiter,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if odd_rows is None else csv.QUOTE_NONE,
        )
        names = [tidy(name) for name in header.typed]
        line = header.line + 1
        try:
            for raw in reader:
                cells = [tidy(cell) for cell in raw]
                row = Row(self, line, (cells + [""] * width)[:width])
                line = header.line + reader.line_num + 1
                if cells == names:  # Files that were joined repeat their header.
                    continue
                if any(cells[width:]) or (odd_rows is not None and len(cells) > width):
                    cause = f"{len(cells)} cells under {width} columns"
                    if odd_rows is None:
                        raise row.error(f"{cause}; put quotes around a value that holds {header.delimiter!r}")
                    odd_rows.append(row.error(cause))
                    continue
                if any(cell.count(header.delimiter) >= max(width - 1, 1) for cell in raw if "\n" in cell):
                    raise row.error("a quote opens here and runs into the rows below; close it")
                if any(cells) and not _COMMENT.match(cells[0]):
                    yield row
        except csv.Error as error:
            raise InputError(f"{self.source}, line {line}: {error}; look for an unclosed quote") from error


def _is_total(row: Row) -> bool:
    label = next((cell for cell in row.cells if any(map(str.isalpha, cell))), "")
    return _TOTAL.fullmatch(label) is not None


@dataclass(frozen=True, slots=True)
class Row:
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
        cell = self._cell(column)
        if UNREADABLE.search(cell):
            raise self.error(f"{column} {shown(cell)} {NOT_UTF8}")
        return cell

    def label(self, column: str) -> str:
        """Text that is only ever shown, for which a code page is guessed, with a warning."""
        cell = self._cell(column)
        return _raw(cell).decode(self.table.code_page, "replace") if UNREADABLE.search(cell) else cell

    def number(self, column: str, low: float = -math.inf, high: float = math.inf) -> float:
        """A finite number from `low` to `high`, in the unit that ends the column's name.

        Another unit that the header or the cell names is converted.
        """
        cell = self._given(column).removesuffix("°")
        digits, scale = cell, self.table.scales.get(column, 1.0)
        if (parts := _UNIT_AFTER_NUMBER.fullmatch(cell)) and "_" in column:
            unit = column_key(parts[2]).replace("_", "")
            if own := scale_of(unit, column) or float(column.endswith(f"_{unit}")):
                digits, scale = parts[1], own
        mark = self.table.decimal_mark(column)
        if mark is None and "," in digits and self.table.expects_decimal_commas:
            mark = ","
        try:
            value = parse_number(digits, mark) * scale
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

    def time_ns(self, column: str, date_column: str | None = None) -> int:
        """The time in a column. If that holds only a time of day, the `date_column` gives the date."""
        cell = self._given(column)
        if date_column and self.has(date_column) and re.match(r"\d\d?:", cell):
            cell = f"{self.text(date_column)} {cell}"
        if re.fullmatch(r"\d{4}[.,]\d{3}", cell):
            raise self.error(
                f"{column} {shown(cell)} could be seconds or a day of the year; write out the date"
            )
        try:
            return parse_time(cell, None if cell[:4].isdigit() else self.table.day_first)
        except InputError as error:
            raise self.error(f"{column} {error}") from error

    def _cell(self, column: str) -> str:
        position = self.table.positions.get(column)
        return "" if position is None else unguard(self.cells[position])

    def _given(self, column: str) -> str:
        if not self.has(column):
            raise self.error(f"no {column}; fill it in or remove the row")
        return self.text(column)
