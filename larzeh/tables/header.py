"""Where a table's header is, what separates its cells and what its columns are called."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from larzeh.errors import InputError
from larzeh.tables.text import WrongFileError, shown, tidy
from larzeh.tables.units import scale_of

MAX_LINES_ABOVE_HEADER = 100
MAX_HEADER_CHARS = 100_000
_MAX_UNIT_WORDS = 5

Aliases = Mapping[str, Iterable[str]]
# Of the columns that mean the same, the one with the lowest rank is used.
_PROPER, _ALIAS, _CONVERTED, _FALLBACK = range(4)
_Spellings = Mapping[str, tuple[int, str]]


class Header(NamedTuple):
    line: int
    """Counted from 1."""
    delimiter: str
    columns: list[str]
    typed: list[str]
    """The columns' names as the file has them."""
    scales: dict[str, float]
    """For each column that was understood, what turns its numbers into the unit of its proper name."""


def column_key(name: str) -> str:
    """`Elevation (m)` becomes `elevation_m`."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def find_header(
    text: str, path: str, required: Sequence[str], aliases: Aliases, fallbacks: Aliases
) -> Header:
    """The first of the lines that name the most `required` columns, and then the most others."""
    spellings = {
        **{
            each: (_FALLBACK + n, name) for name, others in fallbacks.items() for n, each in enumerate(others)
        },
        **{each: (_ALIAS, name) for name, others in aliases.items() for each in others},
        **{name: (_PROPER, name) for name in (*fallbacks, *required, *aliases)},
    }
    whole = {each.replace("_", ""): meaning for each, meaning in spellings.items()}
    stems = {re.sub(r"_(km_s|m_s|km|m)$|_", "", each): meaning for each, meaning in spellings.items()}
    lines = [line[:MAX_HEADER_CHARS] for line in text.split("\n", MAX_LINES_ABOVE_HEADER + 1)]
    candidates = (
        _header(number, delimiter, line, whole, stems)
        for number, line in enumerate(lines[: MAX_LINES_ABOVE_HEADER + 1], 1)
        for delimiter in ",;\t| "
        if delimiter == "," or delimiter in line
    )
    best = max(candidates, key=lambda h: (len(h.scales.keys() & required), h.delimiter != " ", len(h.scales)))
    if missing := [name for name in required if name not in best.columns]:
        if re.search("[\0-\6]", text) or not text.strip():
            raise WrongFileError(f"{path}: no table in it; if it is a workbook, save it as CSV")
        found = shown(lines[best.line - 1])
        kind = WrongFileError if missing[0] == required[0] or len(required) - len(missing) < 2 else InputError
        raise kind(f"{path}: no column named {', '.join(missing)}; add it to the header (found {found})")
    if repeated := sorted(name for name in best.scales if best.columns.count(name) > 1):
        raise InputError(f"{path}, line {best.line}: two columns mean {repeated[0]}; remove or rename one")
    return best


def _header(number: int, delimiter: str, line: str, whole: _Spellings, stems: _Spellings) -> Header:
    if delimiter == " ":  # In `depth (km)  vp (km/s)`, each unit belongs to the name before it.
        line = re.sub(r"^ *# +|(?<=\S) (?=[(\[][^ ]+[)\]])", "", line)
    typed = [tidy(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    columns = [column_key(cell) for cell in typed]
    meanings = {place: found for place, key in enumerate(columns) if (found := _meaning(key, whole, stems))}
    chosen = {name: (rank, scale) for rank, name, scale in sorted(meanings.values(), reverse=True)}
    for place, (rank, name, scale) in meanings.items():
        if chosen[name] == (rank, scale):
            columns[place] = name
    return Header(number, delimiter, columns, typed, {name: scale for name, (_, scale) in chosen.items()})


def _meaning(key: str, whole: _Spellings, stems: _Spellings) -> tuple[int, str, float] | None:
    """The rank, proper name and scale of a column whose name is known as a whole, or up to a unit."""
    words = key.split("_")
    if known := whole.get("".join(words)):
        return _PROPER if key == known[1] else max(known[0], _ALIAS), known[1], 1.0
    for count in range(1, min(len(words), _MAX_UNIT_WORDS + 1)):
        known = stems.get("".join(words[:-count]))
        if known and (scale := scale_of("".join(words[-count:]), known[1])):
            return max(known[0], _CONVERTED), known[1], scale
    return None
