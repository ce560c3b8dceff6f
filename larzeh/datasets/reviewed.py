"""A catalogue's picks as labels: what an analyst has confirmed, and as noise what was marked as that."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from larzeh.archive.inputs.pick_tables import ListedPick
from larzeh.network.catalogue.schema import CATALOGUE
from larzeh.network.catalogue.store import HOUR_NS, Filter, Store
from larzeh.seismology.records import NOISE, STANDING, Earthquake
from larzeh.times import NS

_NEIGHBOURS_NS = 1000 * NS
"""Picks this near a label may bound its record, or the noise before it."""


def catalogue_of(path: Path) -> Path | None:
    """The catalogue in a results folder or a centre's, or the path itself if it names one."""
    file = path / CATALOGUE if path.is_dir() else path
    return file if file.suffix == ".sqlite" and file.is_file() else None


def read_catalogue(path: Path, unreviewed: bool) -> tuple[list[ListedPick], str]:
    """The picks, of which only the labels are accepted, and a line that says which those are.

    Events that nobody has confirmed are labels only with `unreviewed`, or while none is confirmed.
    """
    with closing(Store.open(path, readonly=True)) as store:
        entries = store.entries()
        confirmed = [each for each in entries if each.status == "confirmed"]
        waiting = [each for each in entries if each.status in STANDING and each.status != "confirmed"]
        noise = [each for each in entries if (each.status, each.type) == ("rejected", NOISE)]
        takes_all = unreviewed or not confirmed
        labels = {each.id: each.time_ns for each in [*confirmed, *noise, *(waiting if takes_all else [])]}
        hours = {
            (t + by_ns) // HOUR_NS for t in labels.values() for by_ns in (-_NEIGHBOURS_NS, _NEIGHBOURS_NS)
        }
        spans = [(hour * HOUR_NS, (hour + 1) * HOUR_NS) for hour in sorted(hours)]
        earthquakes = (each for span in spans for each in store.earthquakes(Filter(*span)))
        picks = [pick for each in earthquakes for pick in _listed(each, each.id in labels)]
        taken = {each.pick.id for each in picks}
        others = (pick for span in spans for pick in store.picks(*span) if pick.id not in taken)
        picks += [ListedPick(pick, mode="automatic", is_accepted=False) for pick in others]
    rest = "are labels too" if takes_all else "are left out, unless --unreviewed is given"
    counts = f"{len(confirmed)} confirmed events and {len(noise)} marked as noise"
    return picks, f"{path}: {counts}; {len(waiting)} unreviewed events {rest}"


def _listed(earthquake: Earthquake, is_label: bool) -> Iterator[ListedPick]:
    kind = earthquake.revision and earthquake.revision.type
    size = math.nan if earthquake.magnitude is None else earthquake.magnitude
    for phase in earthquake.phases:
        pick = replace(phase.fitted, event_type=kind)
        mode = pick.mode or ("automatic" if pick.model else "")
        yield ListedPick(pick, earthquake.id, mode, size, phase.arrival.distance_km, is_label)
