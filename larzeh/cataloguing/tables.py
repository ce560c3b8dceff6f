"""A catalogue as CSV tables."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from larzeh.archive.outputs.columns import BASIC, DETAILS
from larzeh.cataloguing.association.network import Calibration
from larzeh.cataloguing.magnitudes import Magnitudes
from larzeh.cataloguing.reference import Matches, apart_km
from larzeh.network.catalogue.store import RunPick
from larzeh.seismology.records import Arrival, Earthquake, Revision
from larzeh.tables.writing import safe_cell, write_csv
from larzeh.times import NS, iso

EVENT_COLUMNS = (
    "id", "time", "latitude", "longitude", "depth_km", "magnitude", "stations", "magnitude_type",
    "magnitude_scatter", "magnitude_stations", "p_picks", "s_picks", "rms_s", "gap_deg", "major_error_km",
    "minor_error_km", "error_azimuth_deg", "depth_error_km", "time_error_s", "nearest_km", "score",
    "magnitude_bound", "local_magnitude", "magnitude_note", "depth_constrained", "status", "type", "author",
    "number",
)  # fmt: skip
_OF_PICK = *BASIC, *DETAILS
PICK_COLUMNS = (
    *(column.name for column in _OF_PICK), "event_id", *Arrival._fields[1:7], "branch",
    "mode", "author", "pick_id",
)  # fmt: skip
# To the metre and the millisecond, for a mine.
_DIGITS = {"latitude": 5, "longitude": 5, "km": 3, "s": 3}


def event_row(earthquake: Earthquake) -> dict[str, Any]:
    origin, phases, magnitude = earthquake.origin, earthquake.phases, earthquake.magnitude
    preferred = next(iter(earthquake.magnitudes), None)
    revision = earthquake.revision or Revision(earthquake.id)
    values = origin._asdict() | {
        **{name: getattr(revision, name) for name in ("status", "type", "author")},
        "number": revision.serial,
        "id": earthquake.id,
        "time": iso(origin.time_ns),
        "magnitude": magnitude,
        "stations": revision.stations or len({phase.station for phase in phases}),
        "magnitude_type": preferred and preferred.type,
        "magnitude_scatter": preferred and preferred.scatter,
        "magnitude_stations": preferred.stations if preferred else 0,
        "magnitude_bound": preferred and preferred.bound,
        "local_magnitude": preferred and earthquake.magnitudes[-1].value,
        "magnitude_note": earthquake.magnitude_note,
        "p_picks": sum(phase.pick.phase == "P" for phase in phases),
        "s_picks": sum(phase.pick.phase == "S" for phase in phases),
        "nearest_km": min((phase.arrival.distance_km for phase in phases), default=None),
    }
    return {name: _rounded(values[name], _DIGITS.get(name.rpartition("_")[2], 2)) for name in EVENT_COLUMNS}


def _rounded(value: Any, digits: int) -> Any:
    return round(value, digits) + 0.0 if isinstance(value, float) else value


def lines(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(safe_cell, row) for row in rows)
    return text.getvalue()


def pick_rows(
    picks: Iterable[RunPick], earthquakes: Iterable[Earthquake], times_ns: range
) -> Iterator[list[Any]]:
    """A row for each pick at these times that an earthquake has, and for every other that is not weak."""
    taken = [
        (p.pick, each.id, p.arrival)
        for each in earthquakes
        for p in each.phases
        if p.pick.time_ns in times_ns
    ]
    names = {pick.id for pick, *_ in taken}
    others = [(pick, None, None) for pick, is_weak in picks if not is_weak and pick.id not in names]
    for pick, event_id, arrival in sorted(
        [*taken, *others], key=lambda row: (row[0].time_ns // 1000, row[0].id)
    ):
        fit = [_rounded(value, 3) for value in arrival[1:7]] if arrival else [None] * 6
        listed = pick.branch, pick.mode, pick.author, pick.public_id
        yield [*(column.text(pick) for column in _OF_PICK), event_id, *fit, *listed]


def write_corrections(path: Path, calibration: Calibration) -> None:
    rows = (
        [*key, round(each.delay_s, 3), each.picks] for key, each in sorted(calibration.corrections.items())
    )
    write_csv(path, ["station", "phase", "correction_s", "picks"], rows)


def write_magnitude_terms(path: Path, magnitudes: Magnitudes) -> None:
    """Write a station table, which gives the terms to a centre or a later run."""
    rows = (
        [
            *each.code.split(".", 1),
            each.latitude,
            each.longitude,
            each.elevation_m,
            term,
            magnitudes.counts[each.code],
        ]
        for each in magnitudes.stations
        if (term := magnitudes.terms.get(each.code)) is not None
    )
    columns = "network station latitude longitude elevation_m magnitude_term earthquakes"
    write_csv(path, columns.split(), rows)


def write_comparison(path: Path, comparison: Matches) -> None:
    rows: list[list[Any]] = [
        [
            iso(own.time_ns),
            "found",
            own.id,
            other.id,
            round((own.time_ns - other.time_ns) / NS, 2),
            round(apart_km(own, other), 2),
            _rounded(own.magnitude, 2),
            other.magnitude,
        ]
        for own, other in comparison.found
    ]
    rows += [
        [iso(each.time_ns), "missed", None, each.id, None, None, None, each.magnitude]
        for each in comparison.missed
    ]
    rows += [
        [iso(e.time_ns), "new", e.id, None, None, None, _rounded(e.magnitude, 2), None]
        for e in comparison.new
    ]
    columns = "time outcome id reference_id later_s apart_km magnitude reference_magnitude"
    write_csv(path, columns.split(), sorted(rows, key=lambda row: row[0]))
