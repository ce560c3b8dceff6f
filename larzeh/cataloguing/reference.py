"""Compares a run's earthquakes with a catalogue that the user already has."""

from __future__ import annotations

import bisect
import os
from collections.abc import Sequence
from typing import NamedTuple

from larzeh.archive.inputs.bulletins import read_events
from larzeh.archive.inputs.event_files import ListedEvent
from larzeh.seismology.geometry import distance_km
from larzeh.times import NS

MATCH_S, MATCH_KM = 3.0, 30.0


class Matches(NamedTuple):
    found: list[tuple[ListedEvent, ListedEvent]]
    """Each of the run's earthquakes that the reference has, and the reference's entry for it."""
    missed: list[ListedEvent]
    new: list[ListedEvent]


def read_reference(path: str | os.PathLike[str]) -> list[ListedEvent]:
    """The events of a bulletin or a table with time, latitude and longitude, or of a folder of those."""
    return read_events([path])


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
