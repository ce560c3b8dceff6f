"""The named places that alerts forecast for, read from a table."""

import os

from larzeh.errors import InputError
from larzeh.network.alerts.forecast import Site
from larzeh.network.messages.fields import is_text
from larzeh.tables.columns import PLACE, aliases_of
from larzeh.tables.places import read_place, read_site_term
from larzeh.tables.rows import Row, read_table

MAX_SITES = 500
MAX_NAME_CHARS = 100

_ALIASES = aliases_of(f"name {PLACE} site_term", ["site"])


def read_sites(path: str | os.PathLike[str]) -> tuple[Site, ...]:
    """Sites from a table with name, latitude, longitude and, if known, site_term."""
    table = read_table(path, ["name", "latitude", "longitude"], _ALIASES)
    if len(table) > MAX_SITES:
        raise InputError(
            f"{path}: {len(table)} sites are more than the {MAX_SITES} that an alert may name; keep fewer"
        )
    table.warn_of_unknown()
    return tuple(Site(_name(row), *read_place(row), read_site_term(row)) for row in table)


def _name(row: Row) -> str:
    name = " ".join(row.text("name").split())
    if not 0 < len(name) <= MAX_NAME_CHARS or not is_text(name):
        raise row.error(f"a site needs a name of 1 to {MAX_NAME_CHARS} printable characters")
    return name
