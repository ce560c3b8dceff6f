"""Starts, follows and withdraws events as picks arrive. P alone is enough, and S is used when it comes."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Sequence

from larzeh.network.association.estimator import MagnitudeEstimator
from larzeh.network.association.observing import NEIGHBOURS, Observer, could_share
from larzeh.network.association.paths import paths
from larzeh.network.association.residuals import ResidualWatch
from larzeh.network.association.solving import Account, Solver, first_p
from larzeh.network.association.state import OpenArrival, OpenEvent, PickStore, StationPick
from larzeh.network.association.station_status import StationStatus
from larzeh.network.association.thresholds import MIN_P_STATIONS, SPAN_S, Thresholds
from larzeh.network.locating import Hypocentre, Locator
from larzeh.network.locating.octree import OctreeLocator, Spread
from larzeh.seismology.travel_times import TravelTimes
from larzeh.seismology.wave_trains import CRUSTAL_S_KM_S, rupture_s
from larzeh.times import to_datetime
from larzeh.waveforms.stations import Station

log = logging.getLogger(__name__)

_MAX_LOGGED = 256
_SEED_HZ, _FREE_HZ = 0.1, 0.3
"""A pick may start an event, or help to, unless picks like it are expected more often than this."""
_DOUBTFUL_ODDS = 2.0
"""A P that adds less than this counts for half a station."""
_RIVAL_ODDS = 2.5
"""By which a new event must beat a distant source."""
_MATURE_PICKS = 8
"""Until an event has this many, it is revised for each new one."""
_REST_SHARE, _REST_S, _LARGE_REST_S, _LARGE = 0.1, 0.2, 2.0, 5.0
"""Between revisions an event rests for a share of its age. A large one may still grow, and rests less."""
_WATCH_S = 90.0
"""For this long, silence alone may change an event."""
_SWARM_S = 600.0
"""For this long after an earthquake, the next is expected near it."""
_MARGIN_S = 3.0
_LEAD_S = 30.0
"""A pick can bear on an event that began this much later."""


class Associator:
    def __init__(
        self,
        picks: PickStore,
        status: StationStatus,
        travel: TravelTimes,
        locator: Locator | OctreeLocator,
        magnitudes: MagnitudeEstimator,
        min_stations: int,
        limits: Thresholds,
        known_id: Callable[[OpenEvent], str | None],
    ) -> None:
        """`known_id` gives the id that a new event already has, from its shaking."""
        self.events: dict[str, OpenEvent] = {}
        self._picks, self._magnitudes, self._known_id = picks, magnitudes, known_id
        self._travel, self._needed, self._limits = travel, min_stations, limits
        self._observer = Observer(picks, status, travel, limits)
        self._solver = Solver(self._observer, travel, locator, limits)
        self._residuals = ResidualWatch(picks, status, travel, limits)
        self._logged: dict[str, str] = {}
        # Compiling must not wait for the first earthquake.
        paths(travel, Hypocentre(0, 0, 0, 0, 0), [Station("", 0, 0)])

    def update(self, changed: Iterable[StationPick], now_s: float) -> list[OpenEvent]:
        """Take in the picks that are new or have changed, and give the events that were revised."""
        picks = set(changed)
        for pick in picks:
            for event in self._around(pick.time_s):
                event.has_new_picks = event.has_new_picks or self._may_bear_on(event, pick)
        due = [event for event in self.events.values() if event.active and self._is_due(event, now_s)]
        for event in sorted(due, key=lambda event: event.first_s):
            picks.update(self._revise(event, now_s))
        return list(dict.fromkeys([*self._nucleate(picks, now_s), *due]))

    def mark_stale(self, time_s: float) -> None:
        """Have the events that may have shaken the ground at this time revised soon."""
        for event in self._around(time_s):
            last_s = event.arrivals[-1].pick.time_s if event.arrivals else event.first_s
            event.is_stale |= time_s < last_s + 2 * (last_s - event.origin.time_s) + _LEAD_S + event.owns_s

    def reconsider(self) -> None:
        """Have all events solved again, as when a station is muted."""
        for event in self.events.values():
            event.has_new_picks = True

    def restore(self, event: OpenEvent) -> None:
        """Open a stored event again. What was not stored of it is worked out from its picks."""
        event.has_judged_stations, event.solved_s = True, event.first_s + _WATCH_S
        self.events[event.id] = event
        if event.active and (firsts := first_p(event.arrivals)):
            account = self._solve(firsts, event)
            odds = {arrival.pick: arrival.odds for arrival in account.arrivals}
            event.size = account.size
            event.hold([each._replace(odds=odds.get(each.pick, 0.0)) for each in event.arrivals])

    def _around(self, time_s: float, but: OpenEvent | None = None) -> list[OpenEvent]:
        return [
            event
            for event in self.events.values()
            if event.active and event is not but and -_LEAD_S < time_s - event.origin.time_s < SPAN_S
        ]

    def _may_bear_on(self, event: OpenEvent, pick: StationPick) -> bool:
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
        if event.has_new_picks and len(event.arrivals) <= _MATURE_PICKS and age_s < _LEAD_S / 2:
            return True
        rest_s = max(_REST_S * min(max(len(event.arrivals) / _MATURE_PICKS, 1), 4), _REST_SHARE * age_s)
        if event.doubted_s is not None or (event.magnitude or 0) >= _LARGE:
            rest_s = min(rest_s, _LARGE_REST_S)
        return abs(now_s - event.revised_s) >= rest_s and (
            event.is_stale or self._needs_solving(event, now_s)
        )

    def _solve(self, firsts: Sequence[StationPick], event: OpenEvent | None) -> Account:
        """An event gives way to the earlier, the far larger and those with more picks; a candidate to all."""
        time_s, count = firsts[0].time_s, len(event.arrivals) if event else 0
        size = event.size if event else 0
        others = [
            other
            for other in self._around(time_s, but=event)
            if other.first_s < time_s or len(other.arrivals) > count or other.size > size + 1
        ]
        recent = [
            other
            for other in self.events.values()
            if other.active and max(_LEAD_S / 2, other.owns_s) < time_s - other.first_s < _SWARM_S
        ]
        return self._solver.solve(firsts, others, recent, event)

    def _revise(self, event: OpenEvent, now_s: float) -> list[StationPick]:
        """Update an event, or withdraw it if the odds have long been against it. Give its lost picks."""
        limits, held = self._limits, [arrival.pick for arrival in event.arrivals]
        event.revised_s, event.is_stale = now_s, False
        if not self._needs_solving(event, now_s):
            self._measure(event)
            return []
        event.solved_s, event.has_new_picks = now_s, False
        reason: str | None = "its picks are gone"
        if firsts := [pick for pick in first_p(event.arrivals) if self._observer.is_usable(pick)]:
            account = self._solve(firsts, event)
            # An account with none of its P picks is another earthquake's, unless it had few left.
            found = first_p(account.arrivals)
            is_own = found and (len(firsts) < MIN_P_STATIONS or set(firsts).intersection(found))
            if is_own and len(account.arrivals) >= MIN_P_STATIONS:
                reason = _rival(account.spread, -limits.withdraw_odds, -limits.withdraw_odds)
            if not reason:
                self._take(event, account)
        if not reason:
            event.doubted_s = None
            if not event.has_judged_stations and now_s - event.first_s > 2 * _LEAD_S:
                event.has_judged_stations = True
                self._residuals.judge(event, now_s)
        elif event.doubted_s is None:
            event.doubted_s = now_s
        elif abs(now_s - event.doubted_s) >= limits.withdraw_after_s:
            log.info("event %s withdrawn: %s", event.id, reason)
            event.active, event.reason = False, reason
            event.release()
        return [pick for pick in held if pick.event is None]

    def _take(self, event: OpenEvent, account: Account) -> None:
        event.origin, event.size = account.origin, account.size
        event.range_error = account.summary.range_error
        event.hold(account.arrivals)
        self._measure(event)

    def _measure(self, event: OpenEvent) -> None:
        estimate = self._magnitudes.estimate(event, self._around(event.first_s, but=event))
        if estimate.value is not None:
            event.magnitude, event.magnitude_uncertainty = estimate.value, estimate.uncertainty
            event.magnitude_type, event.station_magnitudes = estimate.type, estimate.stations
        # The errors of a great earthquake's S picks depend on its magnitude.
        if (late_s := min(round(0.4 * rupture_s(event.magnitude)), 4)) > event.s_lateness_s:
            event.s_lateness_s, event.has_new_picks = late_s, True

    def _nucleate(self, picks: Iterable[StationPick], now_s: float) -> list[OpenEvent]:
        """Give the new events, and the rough ones that had to be brought up to date to judge them."""
        revised: list[OpenEvent] = []
        tried: set[StationPick] = set()
        for seed in sorted(
            {seed for pick in picks for seed in self._seeds(pick)}, key=lambda pick: pick.order
        ):
            account = None if seed in tried else self._candidate(seed, tried)
            behind = [
                event
                for event in (self._around(seed.time_s) if account else ())
                if event.has_new_picks and len(event.arrivals) < NEIGHBOURS and self._may_bear_on(event, seed)
            ]
            for event in behind:
                self._revise(event, now_s)
            if behind:
                account = self._candidate(seed, tried)
            revised += [self._declare(account, now_s), *behind] if account else behind
        return revised

    def _candidate(self, seed: StationPick, tried: set[StationPick]) -> Account | None:
        if not (group := self._group(seed)):
            return None
        account = self._solve([seed], None)
        tried.update(arrival.pick for arrival in account.arrivals)
        if reason := _too_few(account.arrivals, self._needed) or _rival(
            account.spread, self._limits.declare_odds, _RIVAL_ODDS
        ):
            self._log_rejection(group[0], reason)
        return None if reason else account

    def _seeds(self, pick: StationPick) -> list[StationPick]:
        """Give the P picks that this one may make part of a new earthquake."""
        if pick.message.phase == "P" and not pick.is_onset:
            return [pick]
        if pick.event or not self._free([pick]):
            return []
        stations = self._observer.around(pick, MIN_P_STATIONS + 2 if pick.is_onset else 1)
        earlier = [self._picks.at(each.code, pick.time_s - 2 * _LEAD_S, pick.time_s) for each in stations]
        firsts = [
            [each for each in own if each.message.phase == "P" and not each.is_onset] for own in earlier
        ]
        return [own[-1] for own in firsts if own]

    def _free(self, picks: Sequence[StationPick], most_hz: float = _FREE_HZ) -> list[StationPick]:
        picks = [
            pick for pick in picks if pick.event_odds < _DOUBTFUL_ODDS and self._observer.is_usable(pick)
        ]
        rates_hz = self._observer.background.rates_hz(picks, self._around(picks[0].time_s)) if picks else ()
        return [pick for pick, rate_hz in zip(picks, rates_hz, strict=True) if rate_hz < most_hz]

    def _group(self, seed: StationPick) -> list[StationPick]:
        """Give the free picks around a seed, if they could make an event at all."""
        if not self._free([seed], _SEED_HZ):
            return []
        free = self._free(
            [
                pick
                for away_km, own in self._observer.around(seed, NEIGHBOURS).values()
                for pick in own
                if pick.message.phase == "S" or pick.is_onset or could_share(seed, pick, away_km)
            ]
        )
        arrivals = [OpenArrival(pick, pick.message.phase, 0, _DOUBTFUL_ODDS) for pick in free]
        return [] if _too_few(arrivals, self._needed) else free

    def _declare(self, account: Account, now_s: float) -> OpenEvent:
        """An account that takes most of an event's P picks is that event, even a withdrawn one."""
        firsts = first_p(account.arrivals)
        for event in self.events.values():
            own = first_p(event.arrivals)
            if len(set(firsts).intersection(own)) > max(len(own) / 2 * event.active, 1):
                break
        else:
            event = OpenEvent(account.origin, [])
        event.active, event.reason, event.doubted_s = True, "", None
        event.revised_s = event.solved_s = now_s
        self._take(event, account)
        if not event.id:
            known, first = self._known_id(event), firsts[0].message
            event.id = known if known and known not in self.events else self._new_id(first.time_ns, first.id)
        for other in self._around(event.first_s, but=event):
            other.is_stale = True
            other.has_new_picks |= other.first_s > event.first_s - _LEAD_S
        self.events[event.id] = event
        return event

    def _new_id(self, time_ns: int, text: str) -> str:
        name = f"{to_datetime(time_ns):%Y%m%dT%H%M%S}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"
        return self._new_id(time_ns, name) if name in self.events else name

    def _log_rejection(self, first: StationPick, reason: str) -> None:
        """Each candidate is logged once for each kind of reason."""
        key, kind = first.message.id, " ".join(reason.split()[:2])
        if self._logged.get(key) != kind:
            if len(self._logged) >= _MAX_LOGGED:
                self._logged.clear()
            self._logged[key] = kind
            log.info("candidate at %s dropped: %s", f"{to_datetime(first.message.time_ns):%H:%M:%S}", reason)


def _rival(spread: Spread, over_strays: float, over_rivals: float) -> str | None:
    """Say what the local sources do not beat by those odds, or give None."""
    needed = {
        "stray picks, or other earthquakes' waves, explain its picks and the silent stations": over_strays,
        "a distant earthquake explains its picks": spread.distant_odds + over_rivals,
        "a glitch: the stations triggered at the same instant": spread.glitch_odds + over_rivals,
    }
    return max(needed, key=needed.__getitem__) if spread.odds < max(needed.values()) else None


def _too_few(arrivals: Sequence[OpenArrival], needed: float) -> str | None:
    """A clear P counts for one station. A doubtful one, an S, and shaking with no pick count for half."""
    worth: dict[tuple[str, str], float] = {}
    for pick, phase, _, odds in arrivals:
        if phase == pick.message.phase or pick.is_onset:
            is_clear = phase == "P" and not pick.is_onset and odds >= _DOUBTFUL_ODDS
            key = pick.station.code, "P" if pick.is_onset else phase
            worth[key] = max(worth.get(key, 0), 1 if is_clear else 0.5)
    with_p, stations = sum(phase == "P" for _, phase in worth), sum(worth.values())
    if with_p < MIN_P_STATIONS or len(first_p(arrivals)) < 2:
        return f"only {with_p} stations have a P that no other earthquake explains"
    return (
        f"its picks count for only {stations:g} stations, of {needed:g} needed" if stations < needed else None
    )
