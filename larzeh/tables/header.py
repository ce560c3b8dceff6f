"""Where a table's header is, what separates its cells and what its columns are called."""

import csv
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from larzeh.errors import InputError
from larzeh.tables.text import shown

MAX_LINES_ABOVE_HEADER = 100
MAX_HEADER_CHARS = 100_000

Aliases = Mapping[str, Iterable[str]]


@dataclass(frozen=True)
class Header:
    line: int
    """Counted from 1."""
    delimiter: str
    columns: list[str]


def column_key(name: str) -> str:
    """`Elevation (m)` becomes `elevation_m`."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def find_header(text: str, path: str | os.PathLike[str], required: Sequence[str], aliases: Aliases) -> Header:
    """The first line that names every required column, or the widest line if none is required."""
    spellings = {_bare(other): name for name, others in aliases.items() for other in others}
    spellings |= {_bare(name): name for name in (*aliases, *required)}
    lines = text.split("\n", MAX_LINES_ABOVE_HEADER + 1)[: MAX_LINES_ABOVE_HEADER + 1]
    candidates = [
        Header(number, delimiter, _columns(line, delimiter, spellings))
        for number, line in enumerate(lines, 1)
        for delimiter in ",;\t| "
        if line.strip() and len(line) <= MAX_HEADER_CHARS
    ]
    if not candidates:
        raise InputError(f"{path}: no table in it; it needs a header such as {','.join(required) or 'a,b'}")
    known = set(spellings.values())
    best = max(candidates, key=lambda header: _fit(header, required, known))
    if missing := [name for name in required if name not in best.columns]:
        found = shown(lines[best.line - 1])
        raise InputError(
            f"{path}: no column named {', '.join(missing)}; add it to the header (found {found})"
        )
    if repeated := sorted(name for name in known if best.columns.count(name) > 1):
        raise InputError(f"{path}, line {best.line}: two columns mean {repeated[0]}; remove or rename one")
    return best


def _fit(header: Header, required: Sequence[str], known: set[str]) -> tuple[int, bool, int, int]:
    names = set(header.columns) - {""}
    width = 0 if names & known else sum(map(bool, header.columns))
    return len(names.intersection(required)), header.delimiter != " ", len(names & known), width


def _bare(name: str) -> str:
    return column_key(name).replace("_", "")


def _columns(line: str, delimiter: str, spellings: Mapping[str, str]) -> list[str]:
    cells = next(csv.reader([line.replace("\x00", "")], delimiter=delimiter, skipinitialspace=True))
    keys = [column_key(cell) for cell in cells]
    columns = []
    for key in keys:
        name = spellings.get(_bare(key)) or spellings.get(_bare(re.sub("_(deg|degrees|utc)$", "", key)), key)
        # A column that has the proper name wins over one that has another spelling of it.
        columns.append(key if name != key and name in keys else name)
    return columns
