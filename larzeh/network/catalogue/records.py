"""An earthquake as the catalogue stores it: a row of the list, and a JSON document with all the rest."""

import json
from collections.abc import Sequence
from math import isnan, nan
from typing import NamedTuple, cast

from larzeh.archive.jobs.journal import PICKS, as_json
from larzeh.network.messages.event import Arrival, Event
from larzeh.picks import Phase, Sensor, station_code
from larzeh.seismology import records
from larzeh.seismology.magnitudes import Scale, ScaleReading, SensorAmplitude
from larzeh.seismology.records import Earthquake, Revision, Source, Status

MAGNITUDE_TYPE = "Mpd"
"""The type of a centre's magnitude that states none."""


class Entry(NamedTuple):
    """An earthquake's preferred solution in brief. A number that is not known is None."""

    id: str
    revision: int
    updated_ns: int
    status: Status
    type: str
    source: Source
    author: str
    time_ns: int
    latitude: float
    longitude: float
    depth_km: float
    magnitude: float | None
    magnitude_type: str | None
    stations: int
    picks: int
    rms_s: float
    gap_deg: float
    error_km: float
    score: float | None
    doubt: float
    """From 0 to 1. The higher, the sooner an analyst should look at it. It is 0 once decided."""
    serial: int | None = None
    """A lasting number, for programs that take no other id."""

    def to_event(self, alert_id: str | None) -> Event:
        place = self.time_ns, self.latitude, self.longitude, self.depth_km
        return Event(
            *(self.id, self.revision, self.updated_ns, *place, self.magnitude, self.stations),
            *(self.error_km, self.rms_s, self.gap_deg),
            status="active" if self.status in records.STANDING else "withdrawn",
            magnitude_type=self.magnitude_type,
            alert_id=alert_id,
        )


def entry_of(earthquake: Earthquake, revision: Revision, picks: int) -> Entry:
    origin, size = earthquake.origin, next(iter(earthquake.magnitudes), None)
    stations = revision.stations or len({phase.station for phase in earthquake.phases})
    score = None if isnan(origin.score) else origin.score
    # Each part reaches about 1 for an earthquake that was barely found.
    doubt = 5 / max(picks, stations, 5) + (origin.gap_deg / 360) ** 2 + min(origin.rms_s, 1)
    doubt += 4 / max(score or 8, 4)
    doubt = 0 if revision.status in ("confirmed", "rejected") else min(doubt / 4, 1)
    quality = stations, picks, origin.rms_s, origin.gap_deg, origin.major_error_km, score, doubt
    sizes = earthquake.magnitude, size.type if size else None
    return Entry._make([*revision[:7], *origin[:4], *sizes, *quality, None])


def of_centre(event: Event, arrivals: Sequence[Arrival]) -> Earthquake:
    place = event.time_ns, event.latitude, event.longitude, event.depth_km
    errors = event.uncertainty_km, event.uncertainty_km, nan, nan, nan
    scale, phases, sizes = cast(Scale, event.magnitude_type or MAGNITUDE_TYPE), [], []
    for each in arrivals:
        code = station_code(each.pick.sensor)
        fit = each.residual_s, nan, nan, each.distance_km, each.azimuth_deg, nan
        phases.append(records.Phase(each.pick, code, records.Arrival(0, *fit, phase=each.phase)))
        if each.magnitude is not None:
            sizes.append(
                records.StationMagnitude(ScaleReading(code, scale, each.magnitude, nan, nan), None, "")
            )
    size, scatter = event.magnitude, event.magnitude_uncertainty
    status: Status = "withdrawn" if event.status == "withdrawn" else "automatic"
    return Earthquake(
        records.Origin(*place, *errors, event.rms_s, event.gap_deg, score=nan),
        phases,
        () if size is None else (records.NetworkMagnitude(scale, size, scatter, 0, None),),
        tuple(sizes),
        revision=Revision(
            event.id, event.revision, event.updated_ns, status, source="centre", stations=event.stations
        ),
    )


def arrivals_of(earthquake: Earthquake) -> list[Arrival]:
    sizes = {each.reading.station: each.reading.value for each in earthquake.station_magnitudes}
    return [
        Arrival(pick, cast(Phase, fit.phase or pick.phase), fit.residual_s, *fit[4:6], sizes.get(station))
        for pick, station, fit in earthquake.phases
    ]


def encode_solution(earthquake: Earthquake) -> bytes:
    """The tuples are stored in the order of their fields, so a new field goes last and has a default."""
    phases = [(PICKS.encode(pick), station, arrival) for pick, station, arrival in earthquake.phases]
    sizes = earthquake.magnitudes, earthquake.station_magnitudes, earthquake.magnitude_note
    return as_json([earthquake.origin, phases, *sizes]).encode()


def decode_solution(body: bytes, revision: Revision) -> Earthquake:
    origin, phases, magnitudes, readings, note = json.loads(body)
    return Earthquake(
        records.Origin(*origin),
        [records.Phase(PICKS.decode(pick), station, records.Arrival(*fit)) for pick, station, fit in phases],
        tuple(records.NetworkMagnitude(*each) for each in magnitudes),
        tuple(
            records.StationMagnitude(
                ScaleReading(*reading), peak and SensorAmplitude(peak[0], Sensor(*peak[1]), *peak[2:]), why
            )
            for reading, peak, why in readings
        ),
        note,
        revision,
    )
