"""Builds events from picks and ground motion. It knows nothing of alerts or of storage."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from larzeh.network.association.estimator import MagnitudeEstimator
from larzeh.network.association.following import Follower
from larzeh.network.association.observing import Observer
from larzeh.network.association.residuals import ResidualWatch
from larzeh.network.association.solving import Solver
from larzeh.network.association.starting import Starter
from larzeh.network.association.state import ONSET, OpenArrival, OpenEvent, PickStore, StationPick
from larzeh.network.association.station_status import StationStatus
from larzeh.network.association.thresholds import Thresholds
from larzeh.network.locating import Hypocentre, Locator
from larzeh.network.locating.octree import OctreeLocator
from larzeh.network.magnitude import Relation
from larzeh.network.messages import time_of
from larzeh.network.messages.event import Arrival, Event
from larzeh.network.messages.station import Motion, Shaking
from larzeh.picks import Pick
from larzeh.seismology.geometry import azimuth_deg, distance_km, largest_gap_deg
from larzeh.seismology.magnitudes import Attenuation
from larzeh.seismology.travel_times import TravelTimes
from larzeh.times import NS
from larzeh.waveforms.stations import Station

MAX_PICKS_A_MINUTE = 120
_FELT_M_S2, _QUIET_S = 0.01, 10
"""Shaking that passes this after so long under it may stand in for a pick that the station missed."""


class Solution(NamedTuple):
    """A new revision of an event."""

    event: Event
    arrivals: list[Arrival]
    """In time order."""
    reason: str = ""
    """Why it was withdrawn, if it was."""
    is_strong_without_gains: bool = False


class EventBuilder:
    """Call `add` for each message that is waiting, and then `update`."""

    def __init__(
        self,
        status: StationStatus,
        travel: TravelTimes,
        locator: Locator | OctreeLocator,
        relation: Relation,
        attenuation: Attenuation,
        min_stations: int,
        limits: Thresholds,
        known_id: Callable[[Event], str | None] = lambda _: None,
    ) -> None:
        """`known_id` gives the id that a new event already has, from its shaking."""
        self._status = status
        self._picks = picks = PickStore()
        observer = Observer(picks, status, travel, limits)
        solver = Solver(observer, travel, locator, limits)
        residuals = ResidualWatch(picks, status, travel, limits)
        magnitudes = MagnitudeEstimator(relation, attenuation, travel, status, picks)
        self._follower = follower = Follower(observer, solver, magnitudes, residuals, travel, limits)
        self._starter = Starter(
            picks, observer, follower, min_stations, limits, lambda event: known_id(_as_message(event))
        )
        self._events = follower.events
        self._picked: list[StationPick] = []
        self._shaken_s: set[int] = set()

    def __contains__(self, event_id: str) -> bool:
        return event_id in self._events

    def add(self, message: Pick | Motion | Shaking, station: Station, restored: bool = False) -> str:
        """Takes a pick or ground motion, and says what became of it: used, muted, repeated or flood.

        A `restored` message was associated before it was stored, and starts no new work.
        """
        time_ns = time_of(message)
        self._status.note(station, time_ns)
        if isinstance(message, Pick):
            if not restored and self._is_flood(message, station):
                return "flood"
            pick = self._picks.add_pick(message, self._status.sensor_of(message) or station)
            is_news = pick is not None
            if pick and not restored:
                self._picked.append(pick)
        elif isinstance(message, Motion):
            pick = self._picks.get(message.pick_id)
            before, is_news = pick and pick.character, self._picks.add_motion(message)
            if is_news and pick and not restored:
                self._shaken_s.add(time_ns // NS)
                self._picked += [pick] * (pick.character != before)
        else:
            is_news = self._add_shaking(message, station, restored)
        if not is_news:
            return "repeated"
        return "muted" if station.code in self._status.muted else "used"

    def update(self, now_ns: int, associate: bool = True) -> list[Solution]:
        """Associates what was added, and gives the events that changed."""
        for time_s in self._shaken_s:
            self._follower.mark_stale(time_s)
        revised: list[OpenEvent] = []
        if associate:
            followed, loose = self._follower.update(self._picked, now_ns / NS)
            revised = list(dict.fromkeys([*self._starter.update(loose, now_ns / NS), *followed]))
        self._picked, self._shaken_s = [], set()
        return [solution for event in revised for solution in self._revision(event, now_ns)]

    def reconsider(self) -> None:
        self._follower.reconsider()

    def set_length(self, event_id: str, length_km: float) -> None:
        """Take the least length of an event's rupture, which bears on its magnitude and later picks."""
        if (event := self._events.get(event_id)) and event.length_km != length_km:
            event.length_km, event.is_stale = length_km, True

    def cancel(self, event_id: str, now_ns: int) -> list[Solution]:
        """Withdraws an event for good. It keeps its picks, or they would make the same event again."""
        if event_id not in self._events:
            return []
        self._events[event_id].cancelled = True
        return self._revision(self._events[event_id], now_ns)

    def set_alert_id(self, event_id: str, alert_id: str, now_ns: int) -> list[Solution]:
        event = self._events.get(event_id)
        if event is None or (event.alert_id or event_id) == alert_id:
            return []
        event.alert_id = None if alert_id == event_id else alert_id
        return self._revision(event, now_ns)

    def restore(self, event: Event, arrivals: Sequence[Arrival], cancelled: bool) -> None:
        """Opens a stored event again. Its picks must have been added first."""
        held = [(pick, each) for each in arrivals if (pick := self._picks.get(each.pick.id))]
        held.sort(key=lambda pair: pair[0].time_s)
        place = event.latitude, event.longitude, event.depth_km
        self._follower.restore(
            OpenEvent(
                Hypocentre(event.time_ns / NS, *place, event.uncertainty_km),
                [OpenArrival(pick, each.phase, each.residual_s) for pick, each in held],
                event.id,
                active=event.status == "active" or cancelled,
                cancelled=cancelled,
                magnitude=event.magnitude,
                magnitude_uncertainty=event.magnitude_uncertainty,
                magnitude_type=event.magnitude_type,
                station_magnitudes={p.station.code: a.magnitude for p, a in held if a.magnitude is not None},
                solution=event,
                alert_id=event.alert_id,
                reported=frozenset(pick for pick, _ in held),
            )
        )

    def keep(self, events_at: Callable[[int], bool], picks_at: Callable[[int], bool]) -> None:
        """Forgets all but the events, and the picks and ground motion, of the wanted times."""
        for event in list(self._events.values()):
            if event.solution and not events_at(event.solution.time_ns):
                self._events.pop(event.id).release()
        self._picks.keep(picks_at)
        self._status.shaking.keep(picks_at)

    def _add_shaking(self, shaking: Shaking, station: Station, restored: bool) -> bool:
        store, second = self._status.shaking, shaking.start_ns // NS
        if not store.add(station.code, shaking):
            return False
        if not restored:
            self._shaken_s.add(shaking.time_ns // NS)
        if not shaking.fault and shaking.acceleration_m_s2 >= _FELT_M_S2:
            before = store.has_reached(station.code, range(second - 1, second - 1 - _QUIET_S, -1), _FELT_M_S2)
            onset = Pick(shaking.sensor, "P", shaking.start_ns + NS // 2, shaking.time_ns, ONSET)
            if not before and (pick := self._picks.add_pick(onset, station)) and not restored:
                self._picked.append(pick)
        return True

    def _is_flood(self, pick: Pick, station: Station) -> bool:
        time_s = pick.time_ns / NS
        crowded = len(self._picks.at(station.code, time_s - 30, time_s + 30)) >= MAX_PICKS_A_MINUTE
        return crowded and self._picks.get(pick.id) is None

    def _revision(self, event: OpenEvent, now_ns: int) -> list[Solution]:
        """The event's next revision, or nothing if it stands as last reported."""
        solution, picks = _as_message(event), frozenset(arrival.pick for arrival in event.picked)
        if solution == event.solution and picks == event.reported:
            return []
        event.solution = replace(solution, revision=solution.revision + 1, updated_ns=now_ns)
        event.reported = picks
        is_strong = event.magnitude is None and event.is_strong_without_gains()
        return [Solution(event.solution, _arrivals(event), event.reason, is_strong)]


def _as_message(event: OpenEvent) -> Event:
    origin, last, arrivals = event.origin, event.solution, event.picked
    if last and (event.cancelled or not event.active):
        return replace(last, status="withdrawn", alert_id=event.alert_id)
    return Event(
        id=event.id,
        revision=last.revision if last else 0,
        updated_ns=last.updated_ns if last else 0,
        time_ns=round(origin.time_s * 1000) * 10**6,
        latitude=round(origin.latitude, 4),
        longitude=round(origin.longitude, 4),
        depth_km=round(origin.depth_km, 1),
        magnitude=_rounded(event.magnitude),
        stations=len({arrival.pick.station.code for arrival in arrivals}),
        uncertainty_km=round(origin.uncertainty_km, 1),
        rms_s=round(math.sqrt(sum(each.residual_s**2 for each in arrivals) / max(len(arrivals), 1)), 2),
        gap_deg=round(largest_gap_deg(_bearings(event)[1])) if arrivals else 360,
        magnitude_uncertainty=_rounded(event.magnitude_uncertainty),
        magnitude_type=event.magnitude_type,
        alert_id=event.alert_id,
    )


def _rounded(magnitude: float | None) -> float | None:
    return None if magnitude is None else round(magnitude, 2)


def _bearings(event: OpenEvent) -> tuple[Sequence[float], Sequence[float]]:
    places = tuple((each.pick.station.latitude, each.pick.station.longitude) for each in event.picked)
    return _bearings_from(event.origin.latitude, event.origin.longitude, places)


@lru_cache(maxsize=16)
def _bearings_from(
    latitude: float, longitude: float, places: tuple[tuple[float, float], ...]
) -> tuple[Sequence[float], Sequence[float]]:
    ends = latitude, longitude, *np.reshape(places, (-1, 2)).T
    return distance_km(*ends).round(1).tolist(), azimuth_deg(*ends).round(1).tolist()


def _arrivals(event: OpenEvent) -> list[Arrival]:
    magnitudes = {(code, "P"): round(value, 2) for code, value in event.station_magnitudes.items()}
    return [
        Arrival(
            pick.message,
            phase,
            round(residual_s, 3),
            away_km,
            bearing,
            magnitudes.get((pick.station.code, phase)),
        )
        for (pick, phase, residual_s, _), away_km, bearing in zip(
            event.picked, *_bearings(event), strict=True
        )
    ]
