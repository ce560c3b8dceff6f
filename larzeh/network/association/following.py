"""Revises the open events as their picks change, and withdraws those that the odds have turned against."""

import logging
from collections.abc import Iterable, Sequence

from larzeh.network.association.estimator import MagnitudeEstimator
from larzeh.network.association.observing import Observer
from larzeh.network.association.paths import paths
from larzeh.network.association.residuals import ResidualWatch
from larzeh.network.association.solving import Account, Solver, first_p
from larzeh.network.association.state import OpenEvent, StationPick
from larzeh.network.association.thresholds import MIN_P_STATIONS, SPAN_S, Thresholds
from larzeh.network.locating import Hypocentre
from larzeh.network.locating.octree import Spread
from larzeh.seismology.travel_times import TravelTimes
from larzeh.seismology.wave_trains import CRUSTAL_S_KM_S, rupture_s
from larzeh.waveforms.stations import Station

log = logging.getLogger(__name__)

_MATURE_PICKS = 8
"""Until an event has this many, it is revised for each new one."""
_REST_SHARE, _REST_S, _LARGE_REST_S, _LARGE = 0.1, 0.2, 2.0, 5.0
"""Between revisions an event rests for a share of its age. A large one may still grow, and rests less."""
_WATCH_S = 90.0
"""For this long, silence alone may change an event."""
_SWARM_S = 600.0
"""For this long after an earthquake, the next is expected near it."""
_MARGIN_S = 3.0
LEAD_S = 30.0
"""A pick can bear on an event that began this much later."""


class Follower:
    def __init__(
        self,
        observer: Observer,
        solver: Solver,
        magnitudes: MagnitudeEstimator,
        residuals: ResidualWatch,
        travel: TravelTimes,
        limits: Thresholds,
    ) -> None:
        self.events: dict[str, OpenEvent] = {}
        self._observer, self._solver, self._magnitudes = observer, solver, magnitudes
        self._residuals, self._travel, self._limits = residuals, travel, limits
        # Compiling must not wait for the first earthquake.
        paths(travel, Hypocentre(0, 0, 0, 0, 0), [Station("", 0, 0)])

    def update(
        self, changed: Iterable[StationPick], now_s: float
    ) -> tuple[list[OpenEvent], set[StationPick]]:
        """Give the events that were revised, and the changed picks with those that the events have lost."""
        picks = set(changed)
        for pick in picks:
            for event in self.around(pick.time_s):
                event.has_new_picks = event.has_new_picks or self.may_bear_on(event, pick)
        due = [event for event in self.events.values() if event.active and self._is_due(event, now_s)]
        for event in sorted(due, key=lambda event: event.first_s):
            picks.update(self.revise(event, now_s))
        return due, picks

    def mark_stale(self, time_s: float) -> None:
        """Have the events that may have shaken the ground at this time revised soon."""
        for event in self.around(time_s):
            last_s = event.arrivals[-1].pick.time_s if event.arrivals else event.first_s
            event.is_stale |= time_s < last_s + 2 * (last_s - event.origin.time_s) + LEAD_S + event.owns_s

    def reconsider(self) -> None:
        """Have all events solved again, as when a station is muted."""
        for event in self.events.values():
            event.has_new_picks = True

    def restore(self, event: OpenEvent) -> None:
        """Open a stored event again. What was not stored of it is worked out from its picks."""
        event.has_judged_stations, event.solved_s = True, event.first_s + _WATCH_S
        self.events[event.id] = event
        if event.active and (firsts := first_p(event.arrivals)):
            account = self.solve(firsts, event)
            odds = {arrival.pick: arrival.odds for arrival in account.arrivals}
            event.size = account.size
            event.hold([each._replace(odds=odds.get(each.pick, 0.0)) for each in event.arrivals])

    def around(self, time_s: float, but: OpenEvent | None = None) -> list[OpenEvent]:
        return [
            event
            for event in self.events.values()
            if event.active and event is not but and -LEAD_S < time_s - event.origin.time_s < SPAN_S
        ]

    def may_bear_on(self, event: OpenEvent, pick: StationPick) -> bool:
        (away_km,), (p_s,), (s_s,) = paths(self._travel, event.origin, [pick.station])
        margin_s = _MARGIN_S + (event.origin.uncertainty_km + away_km / 10) / CRUSTAL_S_KM_S
        return pick.event is event or p_s - margin_s < pick.time_s < s_s + margin_s

    def _needs_solving(self, event: OpenEvent, now_s: float) -> bool:
        """Silence alone is weighed again each time that the event's age has doubled."""
        was_s = event.solved_s - event.first_s
        is_older = was_s < _WATCH_S and now_s - event.solved_s > was_s
        return event.has_new_picks or is_older or event.doubted_s is not None

    def _is_due(self, event: OpenEvent, now_s: float) -> bool:
        age_s = min(now_s - event.first_s, _WATCH_S)
        if event.has_new_picks and len(event.arrivals) <= _MATURE_PICKS and age_s < LEAD_S / 2:
            return True
        rest_s = max(_REST_S * min(max(len(event.arrivals) / _MATURE_PICKS, 1), 4), _REST_SHARE * age_s)
        if event.doubted_s is not None or (event.magnitude or 0) >= _LARGE:
            rest_s = min(rest_s, _LARGE_REST_S)
        return abs(now_s - event.revised_s) >= rest_s and (
            event.is_stale or self._needs_solving(event, now_s)
        )

    def solve(self, firsts: Sequence[StationPick], event: OpenEvent | None) -> Account:
        """An event gives way to the earlier, the far larger and those with more picks; a candidate to all."""
        time_s, count = firsts[0].time_s, len(event.arrivals) if event else 0
        size = event.size if event else 0
        others = [
            other
            for other in self.around(time_s, but=event)
            if other.first_s < time_s or len(other.arrivals) > count or other.size > size + 1
        ]
        recent = [
            other
            for other in self.events.values()
            if other.active and max(LEAD_S / 2, other.owns_s) < time_s - other.first_s < _SWARM_S
        ]
        return self._solver.solve(firsts, others, recent, event)

    def revise(self, event: OpenEvent, now_s: float) -> list[StationPick]:
        """Update an event, or withdraw it if the odds have long been against it. Give its lost picks."""
        limits, held = self._limits, [arrival.pick for arrival in event.arrivals]
        event.revised_s, event.is_stale = now_s, False
        if not self._needs_solving(event, now_s):
            self._measure(event)
            return []
        event.solved_s, event.has_new_picks = now_s, False
        reason: str | None = "its picks are gone"
        if firsts := [pick for pick in first_p(event.arrivals) if self._observer.is_usable(pick)]:
            account = self.solve(firsts, event)
            # An account with none of its P picks is another earthquake's, unless it had few left.
            found = first_p(account.arrivals)
            is_own = found and (len(firsts) < MIN_P_STATIONS or set(firsts).intersection(found))
            if is_own and len(account.arrivals) >= MIN_P_STATIONS:
                reason = rival(account.spread, -limits.withdraw_odds, -limits.withdraw_odds)
            if not reason:
                self.take(event, account)
        if not reason:
            event.doubted_s = None
            if not event.has_judged_stations and now_s - event.first_s > 2 * LEAD_S:
                event.has_judged_stations = True
                self._residuals.judge(event, now_s)
        elif event.doubted_s is None:
            event.doubted_s = now_s
        elif abs(now_s - event.doubted_s) >= limits.withdraw_after_s:
            log.info("event %s withdrawn: %s", event.id, reason)
            event.active, event.reason = False, reason
            event.release()
        return [pick for pick in held if pick.event is None]

    def take(self, event: OpenEvent, account: Account) -> None:
        event.origin, event.size = account.origin, account.size
        event.range_error = account.summary.range_error
        event.hold(account.arrivals)
        self._measure(event)

    def _measure(self, event: OpenEvent) -> None:
        estimate = self._magnitudes.estimate(event, self.around(event.first_s, but=event))
        if estimate.value is not None:
            event.magnitude, event.magnitude_uncertainty = estimate.value, estimate.uncertainty
            event.magnitude_type, event.station_magnitudes = estimate.type, estimate.stations
        # The errors of a great earthquake's S picks depend on its magnitude.
        if (late_s := min(round(0.4 * rupture_s(event.magnitude)), 4)) > event.s_lateness_s:
            event.s_lateness_s, event.has_new_picks = late_s, True


def rival(spread: Spread, over_strays: float, over_rivals: float) -> str | None:
    """Say what the local sources do not beat by those odds, or give None."""
    needed = {
        "stray picks, or other earthquakes' waves, explain its picks and the silent stations": over_strays,
        "a distant earthquake explains its picks": spread.distant_odds + over_rivals,
        "a glitch: the stations triggered at the same instant": spread.glitch_odds + over_rivals,
    }
    return max(needed, key=needed.__getitem__) if spread.odds < max(needed.values()) else None
