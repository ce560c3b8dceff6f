"""Compares a run's earthquakes with a catalogue that the user already has."""

from __future__ import annotations

import bisect
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from larzeh.archive.inputs.bulletins import read_events
from larzeh.archive.inputs.event_files import ListedEvent
from larzeh.cataloguing.coverage import Times
from larzeh.seismology.geometry import distance_km
from larzeh.times import NS

MATCH_S, MATCH_KM = 3.0, 30.0
_MAX_ZONE_NS, _ZONE_EVENTS = 14 * 3600 * NS, 2000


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
    """Match earthquakes one to one, the nearest in time and place first. `own` is in time order."""
    times_ns, reach_ns = [each.time_ns for each in own], round(within_s * NS)
    options = sorted(
        (abs(own[i].time_ns - entry.time_ns) / reach_ns + km / within_km, i, j)
        for j, entry in enumerate(reference)
        for i in range(*(bisect.bisect(times_ns, entry.time_ns + side * reach_ns) for side in (-1, 1)))
        if (km := apart_km(own[i], entry)) <= within_km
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


def compare_within(
    own: Sequence[ListedEvent], reference: Sequence[ListedEvent], times: Times
) -> tuple[Matches, list[str]]:
    """As `compare`, but only what happened within the data's times can be missed. Lines say what is not."""
    reach = times.widened(_MAX_ZONE_NS)
    near = [each for each in reference if each.time_ns in reach]
    found, unmatched, new = compare(own, near)
    missed = [each for each in unmatched if each.time_ns in times]
    notes = []
    if outside := len(reference) - len(found) - len(missed):
        notes.append(f"{outside} of the reference's {len(reference)} events lie outside the data's times")
    if len(found) < len(own) / 2 and (hours := _zone_hours(own[:_ZONE_EVENTS], near)):
        notes.append(
            f"the reference fits better as local time, UTC{hours:+g}; give its times in UTC or with a zone"
        )
    return Matches(found, missed, new), notes


def _zone_hours(own: Sequence[ListedEvent], reference: Sequence[ListedEvent]) -> float:
    """How far the reference's clock is ahead of UTC, if far more of it then matches. Otherwise 0."""
    times_ns = np.sort([each.time_ns for each in reference] or [0])
    shifts_ns = np.arange(-_MAX_ZONE_NS, _MAX_ZONE_NS + 1, 900 * NS)
    shifted_ns, reach_ns = np.array([each.time_ns for each in own]) + shifts_ns[:, None], round(MATCH_S * NS)
    hits = (times_ns.searchsorted(shifted_ns + reach_ns) > times_ns.searchsorted(shifted_ns - reach_ns)).sum(
        axis=1
    )
    is_clear = hits.max() > 2 * np.sort(hits)[-2]
    return float(shifts_ns[hits.argmax()] / NS / 3600) if is_clear else 0.0
