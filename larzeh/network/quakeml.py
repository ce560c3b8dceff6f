"""A catalogue's events as QuakeML."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import IO

from larzeh.files import atomic_path
from larzeh.network.catalogue import Catalogue
from larzeh.network.catalogue.records import Entry
from larzeh.network.catalogue.store import Store
from larzeh.seismology.quakeml import write_earthquakes
from larzeh.seismology.records import Earthquake


def write_quakeml(catalogue: Catalogue, path: str | os.PathLike[str]) -> None:
    """Write every event of a catalogue that was not withdrawn as QuakeML, oldest first.

    Examples:
        >>> write_quakeml(Catalogue(), "events.xml")
    """
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        write_events(catalogue.store, catalogue.store.entries(), file)


def write_events(
    store: Store,
    entries: Iterable[Entry],
    file: IO[bytes],
    arrivals: bool = True,
    all_origins: bool = False,
    source: str = "a Larzeh catalogue",
) -> None:
    def solutions(entry: Entry) -> list[Earthquake]:
        found = store.history(entry.id) if all_origins else list(filter(None, [store.get(entry.id)]))
        return found if arrivals else list(map(_without_picks, found))

    write_earthquakes(map(solutions, entries), file, {"source": source}, store.agency)


def _without_picks(earthquake: Earthquake) -> Earthquake:
    stations = earthquake.revision and earthquake.revision.stations
    bare = earthquake.revised(stations=stations or len({phase.station for phase in earthquake.phases}))
    return replace(bare, phases=[])
