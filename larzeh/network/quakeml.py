"""Events, with their picks, as ObsPy objects and QuakeML."""

import hashlib
import math
import os
from collections.abc import Iterable

from obspy import UTCDateTime
from obspy.core import event as qml

from larzeh.files import atomic_path
from larzeh.network.catalogue import Catalogue
from larzeh.network.catalogue.query import MAGNITUDE_TYPE
from larzeh.network.messages.event import Arrival, Event
from larzeh.seismology.geometry import EARTH_RADIUS_KM

_ROOT = "smi:local/larzeh"


def to_obspy(catalogue: Catalogue, events: Iterable[Event], arrivals: bool = True) -> qml.Catalog:
    return qml.Catalog(
        [_event(event, catalogue.arrivals(event.id) if arrivals else []) for event in events],
        resource_id=qml.ResourceIdentifier(f"{_ROOT}/catalogue"),
    )


def write_quakeml(catalogue: Catalogue, path: str | os.PathLike[str]) -> None:
    """Write every event of a catalogue that was not withdrawn as QuakeML, oldest first.

    Examples:
        >>> write_quakeml(Catalogue(), "events.xml")
    """
    with atomic_path(path) as scratch:
        to_obspy(catalogue, reversed(catalogue.events())).write(str(scratch), format="QUAKEML")


def _event(event: Event, arrivals: list[Arrival]) -> qml.Event:
    name = f"{_ROOT}/event/{event.id}"
    origin = _origin(event, f"{name}/origin/{event.revision}")
    result = qml.Event(
        resource_id=name,
        event_type="earthquake" if event.status == "active" else "not existing",
        origins=[origin],
        preferred_origin_id=origin.resource_id,
    )
    if event.magnitude is not None:
        result.preferred_magnitude_id = f"{name}/magnitude/{event.revision}"
        result.magnitudes.append(
            qml.Magnitude(
                resource_id=result.preferred_magnitude_id,
                mag=event.magnitude,
                mag_errors=qml.QuantityError(uncertainty=event.magnitude_uncertainty),
                magnitude_type=event.magnitude_type or MAGNITUDE_TYPE,
                origin_id=origin.resource_id,
                evaluation_mode="automatic",
            )
        )
    for arrival in arrivals:
        _add_arrival(result, name, arrival)
    return result


def _origin(event: Event, name: str) -> qml.Origin:
    return qml.Origin(
        resource_id=name,
        time=UTCDateTime(ns=event.time_ns),
        latitude=event.latitude,
        longitude=event.longitude,
        depth=round(event.depth_km * 1000),
        origin_uncertainty=qml.OriginUncertainty(
            horizontal_uncertainty=round(event.uncertainty_km * 1000),
            preferred_description="horizontal uncertainty",
            confidence_level=68,
        ),
        quality=qml.OriginQuality(
            used_station_count=event.stations, standard_error=event.rms_s, azimuthal_gap=event.gap_deg
        ),
        evaluation_mode="automatic",
        creation_info=qml.CreationInfo(
            author="larzeh", version=str(event.revision), creation_time=UTCDateTime(ns=event.updated_ns)
        ),
    )


def _add_arrival(event: qml.Event, name: str, arrival: Arrival) -> None:
    # Station codes may hold characters that a QuakeML id may not.
    key = hashlib.sha256(arrival.pick.id.encode()).hexdigest()[:16]
    pick, origin = arrival.pick.to_obspy(), event.origins[0]
    pick.resource_id = f"{name}/pick/{key}"
    for comment in pick.comments:
        comment.resource_id = f"{name}/pick/{key}/{comment.text.partition('=')[0]}"
    event.picks.append(pick)
    origin.arrivals.append(
        qml.Arrival(
            resource_id=f"{name}/arrival/{key}",
            pick_id=pick.resource_id,
            phase=arrival.phase,
            time_residual=arrival.residual_s,
            distance=math.degrees(arrival.distance_km / EARTH_RADIUS_KM),
            azimuth=arrival.azimuth_deg,
        )
    )
    if arrival.magnitude is not None:
        event.station_magnitudes.append(
            qml.StationMagnitude(
                resource_id=f"{name}/station-magnitude/{key}",
                origin_id=origin.resource_id,
                mag=arrival.magnitude,
                station_magnitude_type=event.magnitudes[0].magnitude_type if event.magnitudes else None,
                waveform_id=pick.waveform_id,
            )
        )
