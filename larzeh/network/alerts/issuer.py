"""Drafts what a centre would tell the public of each earthquake. The policy decides what is issued.

An earthquake is known from its located event, from strong shaking at neighbouring stations, or from both.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from larzeh.network.alerts.forecast import CURVE_KM, Site, forecasts, max_intensity
from larzeh.network.alerts.policy import Policy
from larzeh.network.alerts.shaking import plum
from larzeh.network.alerts.shaking.correction import MeasuredPeak, correct, measurement, thinned
from larzeh.network.alerts.shaking.footprint import STRONG_MAGNITUDE, Footprint, PointSource
from larzeh.network.alerts.shaking.log import KEPT_S, Peak, ShakingLog
from larzeh.network.alerts.shaking.rupture import Rupture, fit_rupture
from larzeh.network.association.builder import Solution
from larzeh.network.association.station_status import StationStatus
from larzeh.network.messages.alert import Alert, Forecast, Observation
from larzeh.network.messages.event import Event
from larzeh.network.messages.fields import as_text
from larzeh.network.messages.station import Shaking, StationMessage, station_of
from larzeh.seismology.geometry import distance_km
from larzeh.seismology.travel_times import TravelTimes
from larzeh.times import NS, to_datetime
from larzeh.waveforms.stations import Station

MAX_ARRIVALS = 40
_REVIEW_S, _URGENT_REVIEW_S = 1.0, 0.2
"""How soon an earthquake's measured shaking is looked at again, and how soon if it has turned strong."""
_PEAKS_A_SECOND, _LONGEST_REST_S = 80, 4.0
_LATE_S = 15
"""Shaking that is older than this when it comes is a backlog."""
_SPREAD_S = 10
"""How long a peak takes to cross the distance that it is forecast for."""
_ASSUMED_DEPTH_KM = 10.0
_FAINT_MAGNITUDE = 0.0
_SOURCE_WAIT_S = 1.0
"""In a dense network the source follows the first strong shaking this soon, and says far more."""


class Draft(NamedTuple):
    """A centre's newest account of one earthquake, under its own id for it.

    The alert's kind is `cancel` if the earthquake is withdrawn, and `alert` otherwise.
    """

    alert: Alert
    arrivals: tuple[tuple[str, int], ...] = ()
    """When P reached the first stations, by which two centres know that they have the same earthquake."""
    is_strong_without_gains: bool = False
    takes_over: tuple[str, ...] = ()
    """The ids of earlier drafts, from shaking alone, that turned out to be this event."""
    least_length_km: float = 0.0


@dataclass(eq=False)
class _Earthquake:
    id: str
    source: PointSource
    solution: Solution | None
    """None while only its shaking is known."""
    evidence: tuple[tuple[int, int], ...] = ()
    """The rows and seconds of the log that first showed it to be strong."""
    peaks: list[Peak] = field(default_factory=list)
    shown: list[Peak] = field(default_factory=list)
    """Those of the peaks that the alert carries."""
    confirmed: dict[str, float] = field(default_factory=dict)
    takes_over: tuple[str, ...] = ()
    footprint: Footprint | None = None
    rupture: Rupture | None = None
    reviewed_s: float = 0.0
    due_s: float = 0.0
    drafted: Alert | None = None

    def is_explained_by(self, footprint: Footprint) -> bool:
        """Whether the shaking that showed it to be strong is the main shaking of another source."""
        return any(footprint.explains(*cell, in_coda=False) for cell in self.evidence)

    def rest_s(self, least_s: float) -> float:
        """The time between reviews. One more station changes little once many have reported."""
        return max(least_s, min(len(self.peaks) / _PEAKS_A_SECOND, _LONGEST_REST_S))


class Issuer:
    def __init__(
        self,
        name: str,
        exercise: bool,
        sites: Sequence[Site],
        policy: Policy,
        travel: TravelTimes,
        status: StationStatus,
    ) -> None:
        self.log = ShakingLog(status)
        self._name, self._exercise, self._sites = name, exercise, sites
        self._travel, self._status = travel, status
        self._threshold = policy.shaking_intensity or float("inf")
        self._wait_s = _SOURCE_WAIT_S if policy.from_source else 0.0
        self._detector = plum.ShakingDetector(
            self.log, self._threshold, policy.max_age_s, lambda *cell: bool(self._owners(*cell))
        )
        self._earthquakes: dict[str, _Earthquake] = {}
        # Compiling must not wait for the first earthquake.
        fit_rupture(
            PointSource(0, 0, 0, 0, STRONG_MAGNITUDE, 0), [MeasuredPeak(0, 0, 0, False, False)] * 3, 0
        )

    def add(self, message: StationMessage, station: Station) -> None:
        """Takes each station message that is news to the centre."""
        if isinstance(message, Shaking):
            self.log.add(message, station)

    def restore(self, solutions: Sequence[Solution]) -> None:
        """Takes stored events, so that their shaking is not taken for new earthquakes."""
        for solution in solutions:
            self._earthquakes.setdefault(
                solution.event.id, _Earthquake(solution.event.id, _source_of(solution), solution)
            )

    def drafts(self, solutions: Sequence[Solution], now_ns: int) -> list[Draft]:
        """The accounts that have changed. The centre calls it in every round, with or without solutions."""
        now_s, entered = now_ns / NS, self.log.update(now_ns)
        self._earthquakes = {
            key: each for key, each in self._earthquakes.items() if abs(now_s - each.source.time_s) < KEPT_S
        }
        revised = [self._revise(each) for each in solutions if each.event.status == "active"]
        withdrawn = [each for each in solutions if each.event.status == "withdrawn"]
        drafts = [self._cancel(each, now_ns) for each in withdrawn if not self._is_still_felt(each)]
        for row, second in entered:
            self._note(row, second, now_s)
        while trigger := self._detector.next_trigger(now_s):
            self._open(trigger, now_s)
        for earthquake in list(self._earthquakes.values()):
            if is_due := now_s >= earthquake.due_s:
                self._review(earthquake, now_s)
            if (is_due or earthquake in revised) and (
                draft := self._draft(earthquake, now_ns, earthquake in revised)
            ):
                drafts.append(draft)
        return drafts

    def id_from_shaking(self, event: Event) -> str | None:
        """The id of an earthquake that is known only by its shaking, if a new event accounts for that."""
        unlocated = [each for each in self._earthquakes.values() if each.solution is None]
        footprint = Footprint(PointSource.of(event), self.log, self._travel) if unlocated else None
        explained = (each.id for each in unlocated if footprint and each.is_explained_by(footprint))
        return next(explained, None)

    def forecasts(self, alert: Alert) -> tuple[Forecast, ...]:
        """What this centre's sites should expect, also of another centre's alert."""
        return forecasts(() if alert.kind == "cancel" else self._sites, alert, self._travel, alert.issued_ns)

    def _footprint(self, earthquake: _Earthquake) -> Footprint:
        known = earthquake.footprint
        if known is None or known.source != earthquake.source or len(known.predicted) < len(self.log.places):
            earthquake.footprint = known = Footprint(earthquake.source, self.log, self._travel)
        return known

    def _owners(self, row: int, second: int) -> list[_Earthquake]:
        return [
            e for e in self._earthquakes.values() if self._footprint(e).explains(row, second, in_coda=True)
        ]

    def _revise(self, solution: Solution) -> _Earthquake:
        key, source = solution.event.id, _source_of(solution)
        earthquake = self._earthquakes.setdefault(key, _Earthquake(key, source, solution))
        earthquake.source, earthquake.solution = source, solution
        earthquake.due_s = min(earthquake.due_s, earthquake.reviewed_s + earthquake.rest_s(_REVIEW_S))
        for other in [each for each in self._earthquakes.values() if each.solution is None]:
            if other.is_explained_by(self._footprint(earthquake)):
                del self._earthquakes[other.id]
                earthquake.takes_over, earthquake.due_s = (*earthquake.takes_over, other.id), 0
        return earthquake

    def _is_still_felt(self, withdrawn: Solution) -> bool:
        """Keeps a withdrawn event's strong shaking as an earthquake, unless another event accounts for it."""
        earthquake = self._earthquakes.pop(withdrawn.event.id, None)
        if not earthquake or not earthquake.confirmed:
            return False
        if any(earthquake.is_explained_by(self._footprint(each)) for each in self._earthquakes.values()):
            return False
        earthquake.source = earthquake.source._replace(depth_km=_ASSUMED_DEPTH_KM, magnitude=STRONG_MAGNITUDE)
        earthquake.solution, earthquake.due_s = None, 0
        self._earthquakes[earthquake.id] = earthquake
        return True

    def _note(self, row: int, second: int, now_s: float) -> None:
        if self._detector.is_strong(row, second):
            owners = self._owners(row, second)
            for earthquake in (each for each in owners if each.solution or each.reviewed_s):
                earthquake.due_s = min(
                    earthquake.due_s, earthquake.reviewed_s + earthquake.rest_s(_URGENT_REVIEW_S)
                )
            if not owners:
                self._detector.add(row, second)
        elif now_s - second > _LATE_S:
            for earthquake in self._earthquakes.values():
                earthquake.due_s = min(earthquake.due_s, earthquake.reviewed_s + _REVIEW_S)

    def _open(self, trigger: plum.Trigger, now_s: float) -> None:
        one, other = (self.log.stations[row] for row, _ in trigger.cells)
        apart_km = float(distance_km(one.latitude, one.longitude, other.latitude, other.longitude))
        time_s = trigger.onset_s - round(float(self._travel.seconds("P", apart_km / 2, _ASSUMED_DEPTH_KM)))
        digest = hashlib.sha256(min(one.code, other.code).encode()).hexdigest()[:6]
        key = f"{to_datetime(trigger.onset_s * NS):%Y%m%dT%H%M%S}-{digest}"
        source = PointSource(
            time_s, one.latitude, one.longitude, _ASSUMED_DEPTH_KM, STRONG_MAGNITUDE, plum.NEIGHBOUR_KM[1]
        )
        self._earthquakes.setdefault(
            key, _Earthquake(key, source, None, trigger.cells, due_s=now_s + self._wait_s)
        )

    def _review(self, earthquake: _Earthquake, now_s: float) -> None:
        """Reads the earthquake's peaks from the log."""
        footprint = self._footprint(earthquake)
        others = [self._footprint(each) for each in self._earthquakes.values() if each is not earthquake]
        earthquake.peaks = footprint.peaks(others)
        earthquake.confirmed = plum.confirmed([p for p in earthquake.peaks if p.stands_out], self._threshold)
        earthquake.shown = thinned(earthquake.peaks, earthquake.confirmed)
        if earthquake.confirmed and not earthquake.evidence:
            strong = [peak for peak in earthquake.peaks if peak.station.code in earthquake.confirmed]
            earthquake.evidence = tuple((peak.row, peak.second) for peak in strong)
        last_s = max([footprint.felt_until_s, footprint.sized_s, *(peak.second for peak in earthquake.peaks)])
        earthquake.reviewed_s = now_s
        earthquake.due_s = now_s + (earthquake.rest_s(_REVIEW_S) if now_s < last_s + _LATE_S else KEPT_S)

    def _draft(self, earthquake: _Earthquake, now_ns: int, is_revised: bool) -> Draft | None:
        solution, last = earthquake.solution, earthquake.drafted
        if solution:
            alert = replace(
                self._of_event(solution, now_ns), basis="both" if earthquake.confirmed else "source"
            )
            if last and now_ns < self._footprint(earthquake).sized_s * NS:
                alert = _steadied(alert, last)
        elif earthquake.confirmed:
            alert = self._of_shaking(earthquake, now_ns)
        elif not all(self.log.intensity(*cell) for cell in earthquake.evidence):
            del self._earthquakes[earthquake.id]
            reason = "the stations that shook were faulty or are muted"
            return Draft(replace(last, kind="cancel", issued_ns=now_ns, reason=reason)) if last else None
        else:
            return None
        alert = self._with_forecast(alert, earthquake)
        if last and not is_revised and replace(alert, issued_ns=last.issued_ns) == last:
            return None
        earthquake.drafted, takes_over, earthquake.takes_over = alert, earthquake.takes_over, ()
        alert = replace(alert, sites=self.forecasts(alert))
        if solution is None:
            return Draft(alert)
        length_km = earthquake.rupture.least_km if earthquake.rupture else 0.0
        return Draft(
            alert, _first_arrivals(solution), solution.is_strong_without_gains, takes_over, length_km
        )

    def _cancel(self, withdrawn: Solution, now_ns: int) -> Draft:
        return Draft(replace(self._of_event(withdrawn, now_ns), kind="cancel"), _first_arrivals(withdrawn))

    def _of_event(self, solution: Solution, now_ns: int) -> Alert:
        event = solution.event
        return Alert(
            id=event.id,
            version=1,
            kind="alert",
            issued_ns=now_ns,
            time_ns=event.time_ns,
            latitude=event.latitude,
            longitude=event.longitude,
            depth_km=event.depth_km,
            magnitude=event.magnitude,
            stations=event.stations,
            uncertainty_km=event.uncertainty_km,
            exercise=self._exercise,
            centre=self._name,
            reason=as_text(solution.reason),
            magnitude_uncertainty=event.magnitude_uncertainty,
            magnitude_type=event.magnitude_type or "",
        )

    def _of_shaking(self, earthquake: _Earthquake, now_ns: int) -> Alert:
        shaken = [peak for peak in earthquake.peaks if peak.intensity >= self._threshold - plum.AGREEMENT]
        latitude, longitude, radius_km = plum.centre_of(shaken)
        return Alert(
            id=earthquake.id,
            version=1,
            kind="alert",
            issued_ns=now_ns,
            time_ns=round(earthquake.source.time_s * 1000) * 10**6,
            latitude=round(latitude, 2),
            longitude=round(longitude, 2),
            depth_km=_ASSUMED_DEPTH_KM,
            magnitude=None,
            stations=len(shaken),
            uncertainty_km=float(round(radius_km)),
            exercise=self._exercise,
            centre=self._name,
            basis="shaking",
        )

    def _with_forecast(self, alert: Alert, earthquake: _Earthquake) -> Alert:
        footprint, now_s = self._footprint(earthquake), alert.issued_ns / NS
        # With a source, a peak is spread only until its waves have passed. Then the corrected curve is truer.
        nearby = {
            peak.station.code: round(earthquake.confirmed[peak.station.code] - peak.station.site_term, 1)
            for peak in earthquake.peaks
            if peak.station.code in earthquake.confirmed
            and (alert.magnitude is None or now_s < peak.second + _SPREAD_S)
        }
        peaks = earthquake.shown
        local = [0.0] * len(peaks)
        if alert.magnitude is not None:
            measured = [measurement(peak, footprint, self._status, now_s) for peak in peaks]
            curve, local = correct(earthquake.source, measured)
            alert = replace(alert, curve_km=CURVE_KM, curve_intensity=curve)
            earthquake.rupture = rupture = fit_rupture(earthquake.source, measured, now_s)
            if rupture:
                curve, local = correct(earthquake.source, measured, rupture)
                alert = replace(alert, rupture=rupture.ends, rupture_intensity=curve)
        observations = tuple(
            _observation(peak, correction, nearby.get(peak.station.code))
            for peak, correction in zip(peaks, local, strict=True)
            if peak.stands_out or correction
        )
        alert = replace(alert, observations=observations)
        return replace(alert, max_intensity=max_intensity(alert))


def _steadied(alert: Alert, last: Alert) -> Alert:
    """While an earthquake may still grow, its magnitude comes down only as far as the data rules out."""
    if alert.magnitude is None or last.magnitude is None or last.magnitude <= alert.magnitude:
        return alert
    highest = round(alert.magnitude + (alert.magnitude_uncertainty or 0), 2)
    return replace(alert, magnitude=min(last.magnitude, highest))


def _source_of(solution: Solution) -> PointSource:
    """An event too weak to be measured, such as a foreshock, must not claim a larger one's shaking."""
    source = PointSource.of(solution.event)
    is_faint = solution.event.magnitude is None and not solution.is_strong_without_gains
    return source._replace(magnitude=_FAINT_MAGNITUDE) if is_faint else source


def _first_arrivals(solution: Solution) -> tuple[tuple[str, int], ...]:
    firsts = [(station_of(a.pick), a.pick.time_ns) for a in solution.arrivals if a.phase == "P"]
    return tuple(firsts[:MAX_ARRIVALS])


def _observation(peak: Peak, correction: float, nearby: float | None) -> Observation:
    # Alerts are public, so a station's place is given only to about a kilometre.
    place = round(peak.station.latitude, 2), round(peak.station.longitude, 2)
    pga, pgv = (float(f"{value:.3g}") for value in (peak.pga_m_s2, peak.pgv_m_s))
    return Observation(peak.station.code, *place, round(peak.intensity, 1), pga, pgv, correction, nearby)
