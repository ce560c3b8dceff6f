"""A centre's events as QuakeML."""

import os
from collections.abc import Iterable
from math import nan
from typing import IO, cast

from larzeh.files import atomic_path
from larzeh.network.catalogue import Catalogue
from larzeh.network.catalogue.query import MAGNITUDE_TYPE
from larzeh.network.messages.event import Arrival, Event
from larzeh.picks import station_code
from larzeh.seismology import records
from larzeh.seismology.magnitudes import Scale, ScaleReading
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
    earthquakes = (_record(event, catalogue.arrivals(event.id) if arrivals else []) for event in events)
    write_earthquakes(earthquakes, file, {"source": "a Larzeh centre"})


def _record(event: Event, arrivals: list[Arrival]) -> records.Earthquake:
    place = event.time_ns, event.latitude, event.longitude, event.depth_km
    errors = event.uncertainty_km, event.uncertainty_km, nan, nan, nan
    scale, phases, sizes = cast(Scale, event.magnitude_type or MAGNITUDE_TYPE), [], []
    for number, each in enumerate(arrivals):
        fit = records.Arrival(number, each.residual_s, nan, nan, each.distance_km, each.azimuth_deg, nan)
        phases.append(
            records.Phase(each.pick, station_code(each.pick.sensor), fit._replace(phase=each.phase))
        )
        if each.magnitude is not None:
            reading = ScaleReading(phases[-1].station, scale, each.magnitude, nan, nan)
            sizes.append(records.StationMagnitude(reading, None, ""))
    size = event.magnitude
    return records.Earthquake(
        records.Origin(*place, *errors, event.rms_s, event.gap_deg, score=nan),
        phases,
        ()
        if size is None
        else (records.NetworkMagnitude(scale, size, event.magnitude_uncertainty, 0, None),),
        tuple(sizes),
        revision=records.Revision(
            event.id, event.revision, event.updated_ns, event.stations, event.status == "withdrawn"
        ),
    )
