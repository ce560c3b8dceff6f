"""Starts, extends and withdraws events as picks arrive. P alone is enough, and S is used when it comes."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from larzeh.network.association.estimator import MagnitudeEstimator
from larzeh.network.association.evidence import Evidence, Weigher
from larzeh.network.association.matching import Matcher
from larzeh.network.association.relocation import Relocator
from larzeh.network.association.residuals import ResidualWatch
from larzeh.network.association.rivals import Rivals
from larzeh.network.association.state import OpenEvent, PickStore, StationPick
from larzeh.network.association.station_status import StationStatus
from larzeh.network.association.thresholds import MIN_P_STATIONS, SPAN_S, Thresholds
from larzeh.network.locating import Locator
from larzeh.seismology.nearness import nearness
from larzeh.seismology.travel_times import TravelTimes
from larzeh.times import to_datetime
from larzeh.waveforms.stations import Station

log = logging.getLogger(__name__)

_MAX_LOGGED = 256
_NAMED_STATIONS = 5
_REVISIONS_A_CALL = 2
"""So few that no new alert waits for them."""
_BRISK_S = 0.05
"""A caller that comes back this soon gets one such revision, and only when picks called for none."""


class Associator:
    def __init__(
        self,
        picks: PickStore,
        status: StationStatus,
        travel: TravelTimes,
        locator: Locator,
        magnitudes: MagnitudeEstimator,
        min_stations: int,
        limits: Thresholds,
        known_id: Callable[[OpenEvent], str | None],
    ) -> None:
        """`known_id` gives the id that a new event already has, from its shaking."""
        self._known_id = known_id
        self.picks = picks
        self.events: dict[str, OpenEvent] = {}
        self._status, self._magnitudes, self._needed, self._limits = status, magnitudes, min_stations, limits
        self._matcher = matcher = Matcher(picks, status, travel, limits)
        self._relocator = Relocator(picks, self.events, status, matcher, locator, limits)
        self._weigher = Weigher(picks, status, travel, limits)
        self._rivals = Rivals(status, matcher, travel, limits)
        self._residuals = ResidualWatch(picks, status, travel, limits)
        self._logged: dict[str, str] = {}
        self._last_call_s = 0.0

    def update(
        self, changed: Iterable[StationPick], measured: Iterable[StationPick], now_s: float
    ) -> list[OpenEvent]:
        """Takes in picks that are new or `changed`, and those `measured` again. Gives what it revised."""
        changed = set(changed)
        picks = sorted({*changed, *measured}, key=lambda pick: pick.order)
        for pick in changed:
            pick.is_waiting = pick.event is None
        steps = list(_in_steps(picks, self._limits.backlog_step_s))
        revised: dict[OpenEvent, None] = {}
        declared: list[OpenEvent] = []
        for step in steps:
            for pick in step:
                pick.is_waiting = False
            revised |= dict.fromkeys(self._extend(step, changed, now_s))
            declared += self._nucleate(step, now_s)
        is_backlog = bool(picks) and now_s - picks[0].time_s > self._limits.grace_s
        since_s, self._last_call_s = abs(now_s - self._last_call_s), now_s
        # Time alone may refute an event or free an update. A slow caller must not leave that undone.
        if is_backlog or since_s >= self._limits.late_revision_s:
            overdue = self._overdue(now_s, declared if is_backlog else ())
        elif declared or (revised and since_s <= _BRISK_S):
            overdue = []
        else:
            overdue = self._overdue(now_s, ())[: _REVISIONS_A_CALL if since_s > _BRISK_S else 1]
        for event in overdue:
            self._revise(event, now_s)
            revised[event] = None
        return list(dict.fromkeys([*declared, *revised]))

    def mark_stale(self, time_s: float) -> None:
        """Has the events that may have shaken the ground at this time revised soon."""
        for event in self._around(time_s):
            event.is_stale = True

    def awaiting_witness(self, station: Station, time_s: float) -> list[StationPick]:
        """The strong unassociated P picks that shaking at this station may now confirm."""
        limits = self._limits
        if any(pick.event for pick in self.picks.at(station.code, time_s - limits.longest_s_delay_s, time_s)):
            return []
        near = islice(self._status.nearest(station.latitude, station.longitude), limits.young_stations)
        return [
            pick
            for other, _ in near
            for pick in self.picks.at(other.code, time_s - limits.longest_s_delay_s, time_s)
            if pick.event is None and (pick.snr or 0) >= limits.strong_snr
        ]

    def restore(self, event: OpenEvent) -> None:
        """Opens a stored event again."""
        matcher = self._matcher
        for i, (pick, phase, residual_s, _) in enumerate(event.arrivals):
            odds = matcher.time_odds(residual_s, matcher.error_s(pick, phase, pick.time_s - event.first_s))
            event.arrivals[i] = event.arrivals[i]._replace(odds=max(odds, 0))
        event.has_judged_stations = True
        self.events[event.id] = event
        if event.active:
            event.hold(event.arrivals)

    def _around(self, time_s: float, but: OpenEvent | None = None) -> list[OpenEvent]:
        earliest_s = -2 * self._limits.search_margin_s
        return [
            event
            for event in self.events.values()
            if event.active and event is not but and earliest_s < time_s - event.origin.time_s < SPAN_S
        ]

    def _extend(
        self, picks: Sequence[StationPick], changed: set[StationPick], now_s: float
    ) -> list[OpenEvent]:
        """Offers the picks to the events under way, and gives those that it revised."""
        limits = self._limits
        # A new measurement matters to timing if it spoils the pick, clears it, or widens its error.
        moved = [
            pick
            for pick in picks
            if pick in changed
            or pick.event is None
            or pick.is_artefact
            or self._matcher.rise_error_s(pick)
            or self._matcher.has_outgrown(pick)
        ]
        holders = {pick.event for pick in picks if pick.event}
        touched = {
            event for time_s in {round(pick.time_s) for pick in moved} for event in self._around(time_s)
        }
        revised = []
        for event in sorted(holders | touched, key=lambda event: (-len(event.arrivals), event.id)):
            codes = self._matcher.concerned_stations(event, moved) if moved else set()
            if not event.active or (not codes and event not in holders):
                continue
            if len(event.arrivals) > limits.mature_picks:
                if codes:
                    self._relocator.extend(event, codes)
                event.is_stale = True
                event.needs_locating |= event in holders or any(pick.event is event for pick in moved)
            elif any(pick in changed and pick.station.code in codes for pick in moved) or (
                event in holders
                and (event.magnitude is None or abs(now_s - event.revised_s) >= limits.measured_revision_s)
            ):
                event.needs_locating = True
                self._revise(event, now_s)
                revised.append(event)
            else:
                event.is_stale = event.needs_locating = True
        return revised

    def _overdue(self, now_s: float, also: Sequence[OpenEvent]) -> list[OpenEvent]:
        """The events that are due to be revised, the most overdue first."""
        limits, lateness = self._limits, dict.fromkeys(also, 1.0)
        for event in self.events.values():
            age_s = now_s - event.first_s
            if event.active and (
                event.is_stale or event.doubted_s is not None or 0 <= age_s < limits.watch_s
            ):
                # The magnitude grows in the first seconds, and little changes later.
                is_early = age_s < limits.grace_s and len(event.arrivals) <= limits.max_readings
                rest_s = limits.early_revision_s if is_early else limits.late_revision_s
                if event.doubted_s is None and (event.magnitude or 0) < limits.settled_magnitude:
                    rest_s = max(rest_s, limits.revision_share * min(age_s, limits.watch_s))
                if (late := abs(now_s - event.revised_s) / rest_s) >= 1:
                    lateness[event] = late
        return sorted((event for event in lateness if event.active), key=lambda event: -lateness[event])

    def _revise(self, event: OpenEvent, now_s: float) -> None:
        limits = self._limits
        is_young = len(event.arrivals) <= limits.mature_picks and now_s - event.first_s < limits.grace_s
        if (
            event.needs_locating
            or is_young
            or not all(self._matcher.is_usable(a.pick) for a in event.arrivals)
        ):
            self._relocator.relocate(event)
        before = event.magnitude or 0
        self._compute_magnitude(event)
        event.revised_s = now_s
        # The errors of a great earthquake's S picks depend on its magnitude.
        event.is_stale = event.needs_locating = (
            max(before, event.magnitude or 0) > limits.long_rupture_magnitude and before != event.magnitude
        )
        self._review(event, now_s)
        if (
            event.active
            and not event.has_judged_stations
            and now_s - event.first_s > limits.longest_s_delay_s
        ):
            event.has_judged_stations = True
            self._residuals.judge(event, now_s)

    def _compute_magnitude(self, event: OpenEvent) -> None:
        estimate = self._magnitudes.estimate(event, self._around(event.first_s, but=event))
        event.magnitude, event.magnitude_uncertainty = estimate.value, estimate.uncertainty
        event.magnitude_type, event.station_magnitudes = estimate.type, estimate.stations

    def _nucleate(self, picks: Sequence[StationPick], now_s: float) -> list[OpenEvent]:
        declared: list[OpenEvent] = []
        tried: set[StationPick] = set()
        for pick in picks:
            seed = self._seed(pick)
            if seed is None or seed in tried:
                continue
            tried.add(seed)
            candidate = self._candidate(seed)
            if candidate is None:
                continue
            tried.update(arrival.pick for arrival in candidate.arrivals)
            if reason := self._rejection(candidate):
                self._log_rejection(candidate, reason)
            else:
                declared.append(self._declare(candidate, now_s))
        return declared

    def _seed(self, pick: StationPick) -> StationPick | None:
        """The free P that a pick may make part of a new earthquake: itself, or the one before an S."""
        if pick.message.phase == "S" and self._matcher.is_free(pick):
            earlier = self.picks.at(
                pick.station.code, pick.time_s - self._limits.longest_s_delay_s, pick.time_s
            )
            firsts = (p for p in reversed(earlier) if p.message.phase == "P" and self._matcher.is_free(p))
            pick = next(firsts, pick)
        return pick if pick.message.phase == "P" and self._matcher.is_free(pick) else None

    def _candidate(self, seed: StationPick) -> OpenEvent | None:
        # The waves of known earthquakes would draw the search to their origins.
        others = self._around(seed.time_s)
        if self._weigher.coda_rates_hz([seed], others) == [float("inf")]:
            return None
        group = self._matcher.neighbouring_picks(seed)
        if not self._could_suffice(group):
            return None
        rates_hz = self._weigher.coda_rates_hz(group, others)
        group = [pick for pick, rate_hz in zip(group, rates_hz, strict=True) if rate_hz < float("inf")]
        return self._relocator.nucleate(group) if self._could_suffice(group) else None

    def _could_suffice(self, group: Sequence[StationPick]) -> bool:
        """Whether to locate it at all. Shaking makes up for a lack of picks only if it is felt."""
        limits = self._limits
        with_p, with_s = ({p.station.code for p in group if p.message.phase == phase} for phase in "PS")
        if (
            len(with_p) >= MIN_P_STATIONS
            and len(with_p) + limits.doubtful_weight * len(with_s) >= self._needed
        ):
            return True
        peaks_m_s2 = [(pick.motion.acceleration_m_s2 or 0) for pick in group if pick.motion]
        is_felt = sum(peak >= limits.felt_m_s2 for peak in peaks_m_s2) > 1
        return is_felt and len(with_p) > 1 and len(with_p) + len(with_s) >= MIN_P_STATIONS

    def _rejection(self, candidate: OpenEvent) -> str | None:
        """Why a candidate should not be declared, or None."""
        evidence = self._weigher.weigh(candidate, self._around(candidate.first_s))
        if reason := self._too_little(evidence, self._needed, 0):
            return reason
        self._compute_magnitude(candidate)
        rival = self._rivals.strongest(candidate, evidence.silence_odds)
        return rival.description if rival.odds < 0 else None

    def _too_little(self, evidence: Evidence, needed: float, least_odds: float) -> str | None:
        if evidence.own_p < MIN_P_STATIONS - min(evidence.shaken, 1):
            return f"only {evidence.own_p} stations have a P that no other earthquake explains"
        if evidence.stations < needed:
            return f"its picks count for only {evidence.stations:g} stations, of {needed:g} needed"
        if evidence.odds >= least_odds:
            return None
        if evidence.silent and evidence.odds - evidence.silence_odds >= least_odds:
            return f"stations that should have it are silent: {', '.join(evidence.silent[:_NAMED_STATIONS])}"
        return "stray picks at the present rate would often line up as well"

    def _review(self, event: OpenEvent, now_s: float) -> None:
        """Withdraws an event once the odds have been clearly against it for a while."""
        limits = self._limits
        stronger = [
            other
            for other in self._around(event.first_s, but=event)
            if len(other.arrivals)
            > len(event.arrivals) * (limits.later_rival_picks if other.first_s > event.first_s else 1)
        ]
        if len(event.of_phase("P")) >= limits.young_stations:
            # So many picks do not line up in another earthquake's waves, unless it is the same one.
            stronger = [other for other in stronger if self._may_be_the_same(event, other)]
        evidence = self._weigher.weigh(event, stronger)
        last_s = max((pick.time_s for pick in event.of_phase("P").values()), default=0)
        needed = self._needed - (1 if now_s - last_s < limits.grace_s else limits.doubtful_weight)
        # It was weighed as an aftershock, if it is one, when it was declared.
        reason = self._too_little(evidence, needed, -limits.withdraw_odds - limits.aftershock_odds)
        if reason is None:
            rival = self._rivals.strongest(event, evidence.silence_odds)
            reason = rival.description if rival.odds < -limits.withdraw_odds else None
        if reason is None:
            event.doubted_s = None
            return
        if event.doubted_s is None:
            event.doubted_s = now_s
        if abs(now_s - event.doubted_s) >= limits.withdraw_after_s or not event.of_phase("P"):
            log.info("event %s withdrawn: %s", event.id, reason)
            event.active, event.reason = False, reason
            event.release()

    def _may_be_the_same(self, event: OpenEvent, other: OpenEvent) -> bool:
        """Whether the event may be made of the other's later phases, or of its rupture's later parts."""
        one, two, limits = event.origin, other.origin, self._limits
        if (other.magnitude or 0) >= limits.long_rupture_magnitude:
            return abs(one.time_s - two.time_s) < limits.longest_s_delay_s
        return nearness(one, two, one.time_s - two.time_s, 2 * limits.aftershock_km, limits.s_wait_s) > 0

    def _declare(self, candidate: OpenEvent, now_s: float) -> OpenEvent:
        """A withdrawn earthquake whose picks come together again keeps its id."""
        picks = set(candidate.of_phase("P").values())
        for event in self.events.values():
            if not event.active and len(picks.intersection(event.of_phase("P").values())) > 1:
                candidate.id, candidate.cancelled = event.id, event.cancelled
                candidate.solution, candidate.alert_id = event.solution, event.alert_id
                break
        else:
            first = next(iter(candidate.of_phase("P").values())).message
            known = self._known_id(candidate)
            candidate.id = (
                known if known and known not in self.events else self._new_id(first.time_ns, first.id)
            )
        self.events[candidate.id] = candidate
        candidate.hold(candidate.arrivals)
        held = 0
        while held < len(candidate.arrivals):
            held = len(candidate.arrivals)
            self._relocator.relocate(candidate)
        self._compute_magnitude(candidate)
        candidate.revised_s = now_s
        return candidate

    def _new_id(self, time_ns: int, text: str) -> str:
        name = f"{to_datetime(time_ns):%Y%m%dT%H%M%S}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"
        return self._new_id(time_ns, name) if name in self.events else name

    def _log_rejection(self, candidate: OpenEvent, reason: str) -> None:
        """Each candidate is logged once for each kind of reason."""
        first, kind = next(iter(candidate.of_phase("P").values())).message, " ".join(reason.split()[:3])
        if self._logged.get(first.id) != kind:
            if len(self._logged) >= _MAX_LOGGED:
                self._logged.clear()
            self._logged[first.id] = kind
            log.info("candidate at %s dropped: %s", f"{to_datetime(first.time_ns):%H:%M:%S}", reason)


def _in_steps(picks: Sequence[StationPick], step_s: float) -> Iterator[list[StationPick]]:
    step: list[StationPick] = []
    for pick in picks:
        if step and pick.time_s - step[0].time_s > step_s:
            yield step
            step = []
        step.append(pick)
    if step:
        yield step
