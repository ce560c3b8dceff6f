"""A catalogue as CSV tables and as hypoDD's phase and station files. Every writer streams."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from larzeh.archive.outputs.columns import BASIC, DETAILS
from larzeh.archive.outputs.formats import opened, station_labels
from larzeh.cataloguing.association.network import Calibration, SensorSite
from larzeh.cataloguing.magnitudes import Magnitudes
from larzeh.cataloguing.reference import Matches, apart_km
from larzeh.picks import Pick
from larzeh.seismology.records import Earthquake, Phase
from larzeh.tables.writing import write_csv
from larzeh.times import NS, iso, to_datetime

EVENT_COLUMNS = (
    "id", "time", "latitude", "longitude", "depth_km", "magnitude", "stations", "magnitude_type",
    "magnitude_scatter", "magnitude_stations", "p_picks", "s_picks", "rms_s", "gap_deg", "major_error_km",
    "minor_error_km", "error_azimuth_deg", "depth_error_km", "time_error_s", "nearest_km", "score",
    "magnitude_bound", "local_magnitude", "magnitude_note", "depth_constrained",
)  # fmt: skip
_ARRIVAL_COLUMNS = "residual_s", "correction_s", "weight", "distance_km", "azimuth_deg", "takeoff_deg"
# A pick comes after its origin, but for the error of a location right under the station.
_EARLY_NS = 5 * NS
# To the metre and the millisecond, for a mine.
_DIGITS = {"latitude": 5, "longitude": 5, "km": 3, "s": 3}


def event_row(earthquake: Earthquake) -> dict[str, Any]:
    origin, phases, magnitude = earthquake.origin, earthquake.phases, earthquake.magnitude
    preferred = next(iter(earthquake.magnitudes), None)
    values = origin._asdict() | {
        "id": earthquake.id,
        "time": iso(origin.time_ns),
        "magnitude": magnitude,
        "stations": len({phase.station for phase in phases}),
        "magnitude_type": preferred and preferred.type,
        "magnitude_scatter": preferred and preferred.scatter,
        "magnitude_stations": preferred.stations if preferred else 0,
        "magnitude_bound": preferred and preferred.bound,
        "local_magnitude": preferred and earthquake.magnitudes[-1].value,
        "magnitude_note": earthquake.magnitude_note,
        "p_picks": sum(phase.pick.phase == "P" for phase in phases),
        "s_picks": sum(phase.pick.phase == "S" for phase in phases),
        "nearest_km": min(phase.arrival.distance_km for phase in phases),
    }
    return {name: _rounded(values[name], _DIGITS.get(name.rpartition("_")[2], 2)) for name in EVENT_COLUMNS}


def _rounded(value: Any, digits: int) -> Any:
    return round(value, digits) + 0.0 if isinstance(value, float) else value


def write_events(path: Path, earthquakes: Iterable[Earthquake]) -> None:
    write_csv(path, EVENT_COLUMNS, (event_row(each).values() for each in earthquakes))


def write_picks(
    path: Path, picks: Iterable[Pick], earthquakes: Iterator[Earthquake], is_weak: Callable[[Pick], bool]
) -> None:
    """Write every pick, but for the weak ones that no earthquake took."""
    columns = [*BASIC, *DETAILS]

    def rows() -> Iterator[list[Any]]:
        taken: dict[str, tuple[str, Phase]] = {}
        coming = next(earthquakes, None)
        for pick in picks:
            while coming and coming.origin.time_ns <= pick.time_ns + _EARLY_NS:
                taken |= {phase.pick.id: (coming.id, phase) for phase in coming.phases}
                coming = next(earthquakes, None)
            event_id, phase = taken.pop(pick.id, (None, None))
            if phase or not is_weak(pick):
                fit = [phase and _rounded(getattr(phase.arrival, name), 3) for name in _ARRIVAL_COLUMNS]
                yield [*(column.text(pick) for column in columns), event_id, *fit, pick.branch]

    write_csv(path, [*(column.name for column in columns), "event_id", *_ARRIVAL_COLUMNS, "branch"], rows())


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


def write_hypodd(
    phases: Path, stations: Path, earthquakes: Iterable[Earthquake], sites: Sequence[SensorSite]
) -> None:
    """Write ph2dt's input. An event's number is its row in `events.csv`, and a missing magnitude is 0."""
    labels = station_labels({site.code for site in sites}, "")
    with opened(stations) as file:
        for site in {site.code: site for site in sites}.values():
            place = f"{site.latitude:9.5f} {site.longitude:10.5f} {site.elevation_m:6.0f}"
            file.write(f"{labels[site.code]:<7} {place}\n".encode(errors="replace"))
    with opened(phases) as file:
        for number, earthquake in enumerate(earthquakes, 1):
            origin = earthquake.origin
            origin_ns = round(origin.time_ns, -7)
            time = to_datetime(origin_ns)
            lines = [
                f"# {time:%Y %m %d %H %M} {time.second + time.microsecond / 1e6:5.2f} {origin.latitude:8.4f} "
                f"{origin.longitude:9.4f} {origin.depth_km:7.2f} {earthquake.magnitude or 0:5.2f} "
                f"{origin.major_error_km:5.2f} {origin.depth_error_km:5.2f} {origin.rms_s:5.2f} {number:9}"
            ]
            # hypoDD takes one P and one S at a station, as first arrivals.
            first = {(phase.station, phase.pick.phase): phase for phase in reversed(earthquake.phases)}
            lines += [
                f"{labels[code]:<7} {(pick.time_ns - origin_ns) / NS:8.3f} {fit.weight:5.3f} {pick.phase}"
                for pick, code, fit in sorted(first.values(), key=lambda phase: phase.pick.time_ns)
            ]
            file.write(("\n".join(lines) + "\n").encode(errors="replace"))
