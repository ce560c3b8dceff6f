"""Joins an event with its alert and its measured shaking.

The two may have different ids, and an alert from another cluster or from shaking alone has no event here.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from larzeh.network.alerts.shaking.footprint import Footprint, PointSource
from larzeh.network.alerts.shaking.log import KEPT_S, ShakingLog
from larzeh.network.catalogue import Catalogue
from larzeh.network.catalogue.store import Filter
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Event
from larzeh.network.messages.station import station_of
from larzeh.seismology.travel_times import TravelTimes
from larzeh.times import NS
from larzeh.waveforms.stations import Stations

_SAME_EARTHQUAKE_NS = 120 * NS
_BEFORE_NS, _AFTER_NS = 30 * NS, (KEPT_S - 50) * NS


class EventAndAlert(NamedTuple):
    """At least one of the two is there."""

    event: Event | None
    alert: Alert | None
    """The newest version."""

    @property
    def origin(self) -> Event | Alert:
        origin = self.event or self.alert
        assert origin is not None
        return origin


def alert_id(event: Event) -> str:
    return event.alert_id or event.id


def find(catalogue: Catalogue, any_id: str) -> EventAndAlert | None:
    """The earthquake whose event or alert has that id."""
    event = catalogue.event(any_id)
    alert = _stored_alert(catalogue, alert_id(event) if event else any_id)
    if alert and not event:
        event = event_of(catalogue, alert)
    return EventAndAlert(event, alert) if event or alert else None


def _stored_alert(catalogue: Catalogue, key: str) -> Alert | None:
    return next((alert for _, alert in catalogue.alerts(event_id=key, limit=1)), None)


def as_it_stands(catalogue: Catalogue, earthquake: EventAndAlert) -> EventAndAlert:
    """An alert outlives its withdrawn event when another event, or the shaking, carries it on."""
    event, alert = earthquake
    if event and alert and event.status == "withdrawn" and alert.kind != "cancel":
        heir = event_of(catalogue, alert)
        return EventAndAlert(heir if heir and heir.status == "active" else None, alert)
    return earthquake


def event_of(catalogue: Catalogue, alert: Alert) -> Event | None:
    near = catalogue.events(
        alert.time_ns - _SAME_EARTHQUAKE_NS, alert.time_ns + _SAME_EARTHQUAKE_NS, None, True
    )
    own = [event for event in near if alert_id(event) == alert.id]
    return max(own, key=lambda event: (event.status == "active", event.stations), default=None)


def ordered(
    catalogue: Catalogue, wanted: Filter, order: str, descending: bool, offset: int, limit: int
) -> list[Event]:
    entries = catalogue.store.entries(wanted, order, descending, offset, limit)
    return [event for entry in entries if (event := catalogue.event(entry.id))]


def with_alerts(
    catalogue: Catalogue, events: Sequence[Event], recent: Mapping[str, Alert]
) -> list[EventAndAlert]:
    """Each event with its alert. The `recent` alerts may be newer than the catalogue's."""
    return [
        EventAndAlert(event, recent.get(alert_id(event)) or _stored_alert(catalogue, alert_id(event)))
        for event in events
    ]


def joined(
    events: Sequence[Event], alerts: Mapping[str, Alert], unlocated: bool = False
) -> list[EventAndAlert]:
    """Each event with its alert, the latest first. `unlocated` adds the alerts that have no event."""
    earthquakes = [EventAndAlert(event, alerts.get(alert_id(event))) for event in events]
    if unlocated:
        covered = {alert_id(event) for event in events}
        earthquakes += [EventAndAlert(None, alert) for key, alert in alerts.items() if key not in covered]
    return sorted(earthquakes, key=lambda earthquake: -earthquake.origin.time_ns)


class _Stored(NamedTuple):
    """Stands in for the stations' status where only their stored shaking is left."""

    muted: set[str]

    def settled_s(self, code: str, from_s: float) -> float:
        return from_s


def measured_shaking(
    catalogue: Catalogue, earthquake: EventAndAlert, stations: Stations, travel: TravelTimes
) -> list[dict[str, Any]]:
    """Each station's peaks, the strongest first. The alert supplies those that this centre has not stored."""
    origin = earthquake.origin
    start_ns, end_ns = origin.time_ns - _BEFORE_NS, origin.time_ns + _AFTER_NS
    orders = {a.target: a.kind for a in catalogue.actions() if a.kind != "cancel" and a.time_ns <= end_ns}
    muted = {code for code, kind in orders.items() if kind == "mute"}
    log = ShakingLog(_Stored(muted))
    for message in catalogue.shaking(start_ns, end_ns):
        if station := stations.at(station_of(message), message.time_ns):
            log.add(message, station)
    log.update(end_ns)
    others = [
        Footprint(PointSource.of(event), log, travel)
        for event in catalogue.events(origin.time_ns - _AFTER_NS, end_ns)
        if origin.id not in (event.id, event.alert_id)
    ]
    rows = {
        each.station: _row(each.station, each, each, False)
        for each in (earthquake.alert.observations if earthquake.alert else ())
        if each.station not in muted
    }
    for peak in Footprint(PointSource.of(origin), log, travel).peaks(others):
        if peak.stands_out or not peak.background:
            rows[peak.station.code] = _row(peak.station.code, peak.station, peak, peak.understated)
    return sorted(rows.values(), key=lambda row: (-row["intensity"], -(row["pgv_m_s"] or 0)))


def _row(code: str, place: Any, peak: Any, at_least: bool) -> dict[str, Any]:
    return {
        "station": code,
        # The page is public, so a station's place is given only to about a kilometre.
        "latitude": round(place.latitude, 2),
        "longitude": round(place.longitude, 2),
        "intensity": round(peak.intensity, 1),
        "pga_m_s2": peak.pga_m_s2 and float(f"{peak.pga_m_s2:.3g}"),
        "pgv_m_s": peak.pgv_m_s and float(f"{peak.pgv_m_s:.3g}"),
        "at_least": at_least,
    }
