"""Starts events from the picks that no other explains. P alone is enough, and S is used when it comes."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Sequence

from larzeh.network.association.following import LEAD_S, Follower, rival
from larzeh.network.association.observing import NEIGHBOURS, Observer, could_share
from larzeh.network.association.solving import Account, first_p
from larzeh.network.association.state import OpenArrival, OpenEvent, PickStore, StationPick
from larzeh.network.association.thresholds import MIN_P_STATIONS, Thresholds
from larzeh.times import to_datetime

log = logging.getLogger(__name__)

_MAX_LOGGED = 256
_SEED_HZ, _FREE_HZ = 0.1, 0.3
"""A pick may start an event, or help to, unless picks like it are expected more often than this."""
_DOUBTFUL_ODDS = 2.0
"""A P that adds less than this counts for half a station."""
_RIVAL_ODDS = 2.5
"""By which a new event must beat a distant source."""


class Starter:
    def __init__(
        self,
        picks: PickStore,
        observer: Observer,
        follower: Follower,
        min_stations: int,
        limits: Thresholds,
        known_id: Callable[[OpenEvent], str | None],
    ) -> None:
        """`known_id` gives the id that a new event already has, from its shaking."""
        self._picks, self._observer, self._follower = picks, observer, follower
        self._events, self._needed, self._limits = follower.events, min_stations, limits
        self._known_id = known_id
        self._logged: dict[str, str] = {}

    def update(self, picks: Iterable[StationPick], now_s: float) -> list[OpenEvent]:
        """Give the new events, and the rough ones that had to be brought up to date to judge them."""
        revised: list[OpenEvent] = []
        tried: set[StationPick] = set()
        for seed in sorted(
            {seed for pick in picks for seed in self._seeds(pick)}, key=lambda pick: pick.order
        ):
            account = None if seed in tried else self._candidate(seed, tried)
            behind = [
                event
                for event in (self._follower.around(seed.time_s) if account else ())
                if event.has_new_picks
                and len(event.arrivals) < NEIGHBOURS
                and self._follower.may_bear_on(event, seed)
            ]
            for event in behind:
                self._follower.revise(event, now_s)
            if behind:
                account = self._candidate(seed, tried)
            revised += [self._declare(account, now_s), *behind] if account else behind
        return revised

    def _candidate(self, seed: StationPick, tried: set[StationPick]) -> Account | None:
        if not (group := self._group(seed)):
            return None
        account = self._follower.solve([seed], None)
        tried.update(arrival.pick for arrival in account.arrivals)
        if reason := _too_few(account.arrivals, self._needed) or rival(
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
        earlier = [self._picks.at(each.code, pick.time_s - 2 * LEAD_S, pick.time_s) for each in stations]
        firsts = [
            [each for each in own if each.message.phase == "P" and not each.is_onset] for own in earlier
        ]
        return [own[-1] for own in firsts if own]

    def _free(self, picks: Sequence[StationPick], most_hz: float = _FREE_HZ) -> list[StationPick]:
        picks = [
            pick for pick in picks if pick.event_odds < _DOUBTFUL_ODDS and self._observer.is_usable(pick)
        ]
        rates_hz = (
            self._observer.background.rates_hz(picks, self._follower.around(picks[0].time_s)) if picks else ()
        )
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
        for event in self._events.values():
            own = first_p(event.arrivals)
            if len(set(firsts).intersection(own)) > max(len(own) / 2 * event.active, 1):
                break
        else:
            event = OpenEvent(account.origin, [])
        event.active, event.reason, event.doubted_s = True, "", None
        event.revised_s = event.solved_s = now_s
        self._follower.take(event, account)
        if not event.id:
            known, first = self._known_id(event), firsts[0].message
            event.id = known if known and known not in self._events else self._new_id(first.time_ns, first.id)
        for other in self._follower.around(event.first_s, but=event):
            other.is_stale = True
            other.has_new_picks |= other.first_s > event.first_s - LEAD_S
        self._events[event.id] = event
        return event

    def _new_id(self, time_ns: int, text: str) -> str:
        name = f"{to_datetime(time_ns):%Y%m%dT%H%M%S}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"
        return self._new_id(time_ns, name) if name in self._events else name

    def _log_rejection(self, first: StationPick, reason: str) -> None:
        """Each candidate is logged once for each kind of reason."""
        key, kind = first.message.id, " ".join(reason.split()[:2])
        if self._logged.get(key) != kind:
            if len(self._logged) >= _MAX_LOGGED:
                self._logged.clear()
            self._logged[key] = kind
            log.info("candidate at %s dropped: %s", f"{to_datetime(first.message.time_ns):%H:%M:%S}", reason)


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
