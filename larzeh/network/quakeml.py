"""A centre's events as QuakeML."""

import os
from collections.abc import Iterable
from typing import IO

from larzeh.files import atomic_path
from larzeh.network.catalogue import Catalogue
from larzeh.network.catalogue.records import of_centre
from larzeh.network.messages.event import Event
from larzeh.seismology.quakeml import write_earthquakes


def write_quakeml(catalogue: Catalogue, path: str | os.PathLike[str]) -> None:
    """Write every event of a catalogue that was not withdrawn as QuakeML, oldest first.

    Examples:
        >>> write_quakeml(Catalogue(), "events.xml")
    """
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        write_events(catalogue, reversed(catalogue.events()), file)


def write_events(
    catalogue: Catalogue, events: Iterable[Event], file: IO[bytes], arrivals: bool = True
) -> None:
    earthquakes = (of_centre(event, catalogue.arrivals(event.id) if arrivals else []) for event in events)
    write_earthquakes(earthquakes, file, {"source": "a Larzeh centre"})
