"""Events as the review page reads them. Times are milliseconds since 1970."""

from collections import defaultdict
from typing import Any

from larzeh.errors import InputError
from larzeh.network.catalogue.store import Entry, Filter
from larzeh.picks import station_code
from larzeh.seismology.geometry import azimuth_deg, distance_km
from larzeh.seismology.records import Earthquake, Phase
from larzeh.times import NS
from larzeh.waveforms.stations import Station
from larzeh.web.live.decimation import MS
from larzeh.web.review.desk import MAX_UNPICKED_STATIONS, Desk, revision_of

DRAFT_SPAN_NS = -20 * NS, 60 * NS
_ROW = "id", "status", "magnitude", "stations", "rms_s", "gap_deg", "doubt"


def row(entry: Entry) -> dict[str, Any]:
    return {name: getattr(entry, name) for name in _ROW} | {"time_ms": entry.time_ns / MS}


def event(desk: Desk, earthquake: Earthquake) -> dict[str, Any]:
    origin, revision, (stations, span_ns) = (
        earthquake.origin,
        revision_of(earthquake),
        desk.layout(earthquake),
    )
    rows = _station_rows(desk, list(stations), origin.latitude, origin.longitude, span_ns, earthquake.phases)
    sizes = {each.reading.station: each.reading.value for each in earthquake.station_magnitudes}
    for own, (p_ns, s_ns) in zip(rows, stations.values(), strict=True):
        own |= {"predicted_ms": {"P": p_ns / MS, "S": s_ns / MS}, "magnitude": sizes.get(own["code"])}
    earlier = [each for each in desk.store.revisions(earthquake.id) if each.number < revision.number]
    history = [
        {"revision": each.number, "author": each.author, "time_ms": each.updated_ns / MS}
        | {"what": each.note or each.status, "can_undo": each.source == "analyst"}
        for each in [*earlier, revision]
    ]
    (entry,) = desk.store.entries(Filter(id=earthquake.id, statuses=[revision.status]))
    return origin._asdict() | {
        "id": earthquake.id,
        "revision": revision.number,
        "status": revision.status,
        "type": revision.type,
        "time_ms": origin.time_ns / MS,
        "fixed_depth_km": origin.depth_km if origin.depth_fixed else None,
        "magnitude": earthquake.magnitude,
        "magnitude_type": earthquake.magnitudes[0].type if earthquake.magnitudes else None,
        "magnitude_note": earthquake.magnitude_note,
        "span_ms": [time_ns / MS for time_ns in span_ns],
        "stations": rows,
        "history": history,
        "row": row(entry),
    }


def draft(desk: Desk, time_ns: int, latitude: float | None, longitude: float | None) -> dict[str, Any]:
    """The stations around a place, or around the first station, for picking an event that was missed."""
    if latitude is None or longitude is None:
        latitude, longitude = next((each.latitude, each.longitude) for each in desk.stations)
    if not (stations := desk.nearest(latitude, longitude, time_ns)[:MAX_UNPICKED_STATIONS]):
        raise InputError("no station was open at that time; check it")
    span_ns = time_ns + DRAFT_SPAN_NS[0], time_ns + DRAFT_SPAN_NS[1]
    rows = _station_rows(desk, stations, latitude, longitude, span_ns, [])
    return {"id": None, "time_ms": time_ns / MS, "span_ms": [t / MS for t in span_ns], "stations": rows}


def _station_rows(
    desk: Desk,
    stations: list[Station],
    latitude: float,
    longitude: float,
    span_ns: tuple[int, int],
    phases: list[Phase],
) -> list[dict[str, Any]]:
    picks, others, taken = defaultdict(list), defaultdict(list), {each.pick.id for each in phases}
    for phase in phases:
        pick, arrival = phase.fitted, phase.arrival
        picks[phase.station].append(
            {name: getattr(pick, name) for name in ("phase", "author", "polarity", "uncertainty_s")}
            | {"time_ms": pick.time_ns / MS, "sensor": str(pick.sensor), "manual": pick.mode == "manual"}
            | {"residual_s": arrival.residual_s, "takeoff_deg": arrival.takeoff_deg}
        )
    for pick in desk.store.picks(*span_ns):
        if pick.id not in taken and (station := desk.stations.at(station_code(pick.sensor))):
            others[station.code].append({"phase": pick.phase, "time_ms": pick.time_ns / MS})
    return [
        {
            "code": each.code,
            "latitude": each.latitude,
            "longitude": each.longitude,
            "distance_km": float(distance_km(latitude, longitude, each.latitude, each.longitude)),
            "azimuth_deg": float(azimuth_deg(latitude, longitude, each.latitude, each.longitude)),
            "predicted_ms": {},
            "picks": picks[each.code],
            "others": others[each.code],
        }
        for each in stations
    ]
