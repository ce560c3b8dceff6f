"""Where a table's header is, what separates its cells and what its columns are called."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from larzeh.errors import InputError
from larzeh.tables.text import WrongFileError, shown, tidy
from larzeh.tables.units import scale_of

MAX_LINES_ABOVE_HEADER = 100
MAX_HEADER_CHARS = 100_000
_MAX_UNIT_WORDS = 5
_ISC_HEADER = re.compile(r"(?i)\W*EVENTID\b.*\bAUTHOR\b.*\bTYPE\W+MAG\b")
_MEASURE = re.compile(r"(.*?)(?:_km_s|_m_s|_km|_m|_s|_hz)|(l\w+itude|gain)")

Aliases = Mapping[str, Iterable[str]]
"""Each column's other names. One after `!` beats its own, and those after `?` serve if there is no better."""
# Of the columns that mean the same, the one with the lowest rank is used.
_EXACT, _PROPER, _ALIAS, _CONVERTED, _FALLBACK = range(5)
_Spellings = Mapping[str, tuple[int, str]]


class Header(NamedTuple):
    line: int
    """Its last, counted from 1."""
    delimiter: str
    columns: list[str]
    typed: list[str]
    """The columns' names as the file has them."""
    scales: dict[str, float]
    """For each column that was understood, what turns its numbers into the unit of its proper name."""
    is_isc: bool = False
    """The ISC gives one name to several columns, and adds three cells to a row for each magnitude."""


def column_key(name: str) -> str:
    """`Elevation (m)` becomes `elevation_m`."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def find_header(text: str, path: str, required: Sequence[str], aliases: Aliases) -> Header:
    """The first of the lines that name the most `required` columns, and then the most others.

    Of `a|b`, either will do. A row of units under the header is part of it.
    """
    choices = [each.split("|") for each in required]
    spellings = [(name, _PROPER, name) for name in (*aliases, *chain(*choices))] + [
        (each.lstrip("!?"), {"!": _EXACT, "?": _FALLBACK + place}.get(each[0], _ALIAS), name)
        for name, others in aliases.items()
        for place, each in enumerate(others)
    ]
    # A name that two columns share goes to the one that was asked for first.
    whole = {each.replace("_", ""): (rank, name) for each, rank, name in reversed(spellings)}
    stems = {re.sub(r"_(km_s|m_s|km|m)$|_", "", each): (r, name) for each, r, name in reversed(spellings)}
    lines = [line[:MAX_HEADER_CHARS] for line in text.split("\n", MAX_LINES_ABOVE_HEADER + 1)]
    candidates = (
        _header(number, delimiter, _cells(line, delimiter), whole, stems)
        for number, line in enumerate(lines[: MAX_LINES_ABOVE_HEADER + 1], 1)
        for delimiter in ",;\t| "
        if delimiter == "," or delimiter in line
    )

    def missing(header: Header) -> list[str]:
        return [names[0] for names in choices if header.scales.keys().isdisjoint(names)]

    best = max(candidates, key=lambda each: (-len(missing(each)), each.delimiter != " ", len(each.scales)))
    line, below = lines[best.line - 1], "".join(lines[best.line : best.line + 1]).partition("\n")[0]
    if typed := _with_units(best, _cells(below, best.delimiter)):
        best, line = _header(best.line + 1, best.delimiter, typed, whole, stems), ",".join(typed)
    if lacking := missing(best):
        if re.search("[\0-\6]", text) or not text.strip():
            raise WrongFileError(f"{path}: no table in it; if it is a workbook, save it as CSV")
        kind = (
            WrongFileError if lacking[0] == choices[0][0] or len(choices) - len(lacking) < 2 else InputError
        )
        names = ", ".join(lacking)
        raise kind(f"{path}: no column named {names}; add it to the header (found {shown(line, 120)})")
    if _ISC_HEADER.match(line):
        return best._replace(is_isc=True)
    if repeated := sorted(name for name in best.scales if best.columns.count(name) > 1):
        raise InputError(f"{path}, line {best.line}: two columns mean {repeated[0]}; remove or rename one")
    return best


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # In `depth (km)  vp (km/s)`, each unit belongs to the name before it.
        line = re.sub(r"^ *# +|(?<=[^\s)\]]) (?=[(\[][^ ]+[)\]])", "", line.rstrip())
    if _ISC_HEADER.match(line):  # An arrival's date, time and place come before its origin's.
        line = re.sub(
            r"(?i)(?<=AUTHOR).*",
            lambda rest: re.sub(r"(?i)\b(?=DATE|TIME|LAT|LON)", "origin_", rest[0]),
            line,
        )
    line = re.sub(r"(?i)(?<=\bhh)(\W+)mm\b", r"\1minute", line)
    return [tidy(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _with_units(header: Header, cells: list[str]) -> list[str] | None:
    """The columns' names with the units in these cells, if they are units."""
    if any(re.search(r"^\W*\d(?!/)|\d[.,:]\d", cell) for cell in cells):
        return None
    if header.delimiter == " ":  # The codes, which have no unit, come first.
        cells = [""] * (len(header.typed) - len(cells)) + cells
    typed, are_units = list(header.typed), False
    for place, (column, cell) in enumerate(zip(header.columns, cells, strict=False)):
        unit, measure = column_key(cell).replace("_", ""), _MEASURE.fullmatch(column)
        if column in header.scales and (unit or "°" in cell):
            is_form = unit == "s" or re.search("yy|hhmm", unit) is not None
            are_units |= is_form or scale_of(unit, column) is not None
            is_local_time = column == "time" and re.search(r"(?i:local|[+-]\d)|\b[A-Z]{2,3}T\b", cell)
            is_bare = scale_of(unit, column) or not (measure and measure[1] and typed[place] == column)
            if is_local_time or (measure and is_bare and header.scales[column] == 1):
                typed[place] = f"{measure[1] or column if measure else column} ({cell.strip('#()[] ')})"
    return typed if are_units else None


def _header(number: int, delimiter: str, typed: list[str], whole: _Spellings, stems: _Spellings) -> Header:
    columns = [column_key(cell) for cell in typed]
    meanings = {place: found for place, key in enumerate(columns) if (found := _meaning(key, whole, stems))}
    chosen = {name: (rank, scale) for rank, name, scale in sorted(meanings.values(), reverse=True)}
    for place, (rank, name, scale) in meanings.items():
        if chosen[name] == (rank, scale):
            columns[place] = name
        elif columns[place] == name:
            columns[place] = f"other_{name}"
    return Header(number, delimiter, columns, typed, {name: scale for name, (_, scale) in chosen.items()})


def _meaning(key: str, whole: _Spellings, stems: _Spellings) -> tuple[int, str, float] | None:
    """The rank, proper name and scale of a column whose name is known as a whole, or up to a unit."""
    words = key.split("_")
    if known := whole.get("".join(words)):
        return _ALIAS if known[0] == _PROPER and key != known[1] else known[0], known[1], 1.0
    for count in range(1, min(len(words), _MAX_UNIT_WORDS + 1)):
        known = stems.get("".join(words[:-count]))
        if known and (scale := scale_of("".join(words[-count:]), known[1])):
            return _EXACT if known[0] == _EXACT else max(known[0], _CONVERTED), known[1], scale
    return None
