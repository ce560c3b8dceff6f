"""Compares a run's earthquakes with a catalogue that the user already has."""

from __future__ import annotations

import bisect
import os
from collections.abc import Sequence
from typing import NamedTuple

from larzeh.errors import InputError
from larzeh.seismology.geometry import distance_km
from larzeh.tables.places import PLACE_ALIASES, read_place
from larzeh.tables.rows import read_table
from larzeh.tables.text import peek
from larzeh.times import NS

MATCH_S, MATCH_KM = 3.0, 30.0
_ALIASES = PLACE_ALIASES | {
    "time": ["origin_time", "datetime"],
    "depth_km": ["depth"],
    "magnitude": ["mag", "ml"],
    "id": ["event_id", "evid"],
    "date": [],
}


class ListedEvent(NamedTuple):
    """An earthquake in either catalogue."""

    id: str
    time_ns: int
    latitude: float
    longitude: float
    depth_km: float | None
    magnitude: float | None


class Matches(NamedTuple):
    found: list[tuple[ListedEvent, ListedEvent]]
    """Each of the run's earthquakes that the reference has, and the reference's entry for it."""
    missed: list[ListedEvent]
    new: list[ListedEvent]


def read_reference(path: str | os.PathLike[str]) -> list[ListedEvent]:
    """Read QuakeML, or a table with time, latitude and longitude."""
    if peek(path).lstrip().startswith("<"):
        return _from_quakeml(path)
    return [
        ListedEvent(
            row.text("id"),
            row.time_ns("time", "date"),
            *read_place(row),
            *(row.number(name) if row.has(name) else None for name in ("depth_km", "magnitude")),
        )
        for row in read_table(
            path, ["time", "latitude", "longitude"], _ALIASES, fallbacks={"time": ["origin"]}
        )
    ]


def _from_quakeml(path: str | os.PathLike[str]) -> list[ListedEvent]:
    import obspy

    try:
        with open(path, "rb") as file:  # noqa: PTH123 (ObsPy would take a name for a glob or an address)
            events = obspy.read_events(file)
    except Exception as error:  # ObsPy's readers share no narrower base.
        raise InputError(f"{path}: damaged, or not QuakeML; export the catalogue again") from error
    entries = []
    for event in events:
        origin = event.preferred_origin() or next(iter(event.origins), None)
        size = event.preferred_magnitude() or next(iter(event.magnitudes), None)
        if origin and None not in (origin.time, origin.latitude, origin.longitude):
            place = origin.latitude, origin.longitude, None if origin.depth is None else origin.depth / 1000
            entries.append(
                ListedEvent(str(event.resource_id), origin.time.ns, *place, size.mag if size else None)
            )
    return entries


def apart_km(one: ListedEvent, other: ListedEvent) -> float:
    return float(distance_km(one.latitude, one.longitude, other.latitude, other.longitude))


def compare(
    own: Sequence[ListedEvent],
    reference: Sequence[ListedEvent],
    within_s: float = MATCH_S,
    within_km: float = MATCH_KM,
) -> Matches:
    """Match earthquakes one to one, the nearest in time first. `own` is in time order."""
    times_ns, reach_ns = [each.time_ns for each in own], round(within_s * NS)
    options = sorted(
        (abs(own[i].time_ns - entry.time_ns), i, j)
        for j, entry in enumerate(reference)
        for i in range(*(bisect.bisect(times_ns, entry.time_ns + side * reach_ns) for side in (-1, 1)))
        if apart_km(own[i], entry) <= within_km
    )
    pairs: dict[int, int] = {}
    taken: set[int] = set()
    for _, i, j in options:
        if i not in pairs and j not in taken:
            pairs[i] = j
            taken.add(j)
    return Matches(
        [(own[i], reference[j]) for i, j in sorted(pairs.items())],
        [entry for j, entry in enumerate(reference) if j not in taken],
        [entry for i, entry in enumerate(own) if i not in pairs],
    )
