"""Picks to earthquakes, as the picks come. P alone is enough, and S is used when it arrives."""

import hashlib
import logging
import math
from collections.abc import Iterable, Sequence
from itertools import islice, takewhile
from operator import itemgetter

from larzeh.network.locating import Hypocentre, Locator, Reading, Silence
from larzeh.network.magnitude import MAX_STATIONS, Relation, network_magnitude, station_magnitude
from larzeh.network.quakes import Match, Onset, Onsets, Quake, paths
from larzeh.network.roster import Roster
from larzeh.network.screening import CLEAR_IN_CODA_SNR, DOUBTFUL, MIN_P_STATIONS, NEW_SOURCE_SNR, Screen
from larzeh.network.travel import TravelTimes
from larzeh.picks import Phase
from larzeh.times import to_datetime

log = logging.getLogger(__name__)

SPAN_S = 240.0
"""No pick of an earthquake comes longer than this after its origin."""

_NEIGHBOURS = 24
_YOUNG_STATIONS = 8
_MAX_READINGS = 40
_MAX_SILENCES = 16
_MAX_REMEMBERED = 256
_SLOWEST_P_KM_S = 4.5
_SAME_WAVE_S = 1.0
# An event that loses a provisional pick has this long to find another.
_GRACE_S = 15.0
_WATCH_S = 90.0
_LONGEST_S_DELAY_S = 60.0


def sigma_s(phase: Phase, after_first_s: float) -> float:
    """The expected error of a pick. The velocity model's part grows as the wave crosses the network."""
    elapsed_s = max(after_first_s, 0)
    model_s = 0.03 * elapsed_s / (1 + elapsed_s / 60)
    return 0.15 + model_s if phase == "P" else 0.35 + 1.3 * model_s


def _tolerance_s(phase: Phase, after_first_s: float) -> float:
    return 0.25 + 3.5 * sigma_s(phase, after_first_s)


class Associator:
    def __init__(
        self, roster: Roster, travel: TravelTimes, locator: Locator, relation: Relation, min_stations: int
    ) -> None:
        self.onsets = Onsets()
        self.quakes: dict[str, Quake] = {}
        self.roster = roster
        self._travel = travel
        self._locator = locator
        self._relation = relation
        self._needed = min_stations
        self._screen = Screen(self.onsets, roster, travel)
        self._remembered: dict[tuple[Reading, ...], Hypocentre] = {}
        self._doubts: dict[str, str] = {}

    def update(
        self, changed: Iterable[Onset], measured: Iterable[Onset], due: Iterable[Quake], now_s: float
    ) -> list[Quake]:
        """Take in the onsets whose pick has `changed` or that were `measured` again, and look again at the
        `due` earthquakes. Gives those it touched.
        """
        measured = set(measured)
        changed = {*changed, *(onset for onset in measured if onset.is_spike or self._has_new_slack(onset))}
        growing = {onset.quake for onset in changed if onset.quake}
        for time_s in {round(onset.time_s) for onset in changed if self._is_free(onset)}:
            growing.update(quake for quake in self._around(time_s) if quake.source.time_s <= time_s + 1)
        due = set(due)
        growing.update(q for q in due if any(m.onset.station.code in self.roster.muted for m in q.matches))
        resized = {onset.quake for onset in measured if onset.quake}
        # The best-known earthquake has first call on a pick that fits two.
        ordered = sorted(growing | resized | due, key=lambda quake: (-len(quake.matches), quake.id))
        for quake in ordered:
            if quake in growing:
                self._grow(quake)
            if quake in growing or quake in resized:
                self._weigh(quake)
        for quake in reversed(ordered):
            if quake in growing or (quake in due and now_s - quake.first_s < _WATCH_S):
                self._review(quake, now_s)
        return list(dict.fromkeys([*ordered, *self._nucleate(sorted(changed | measured, key=_order))]))

    def _has_new_slack(self, onset: Onset) -> bool:
        return bool(onset.slack_s and onset.quake and _mark(onset) not in onset.quake.located_from)

    def adopt(self, quake: Quake) -> None:
        self.quakes[quake.id] = quake
        for match in quake.matches if quake.active else ():
            match.onset.quake = quake

    def release(self, quake: Quake) -> None:
        for match in quake.matches:
            if match.onset.quake is quake:
                match.onset.quake = None

    def _around(self, time_s: float, but: Quake | None = None) -> list[Quake]:
        return [
            quake
            for quake in self.quakes.values()
            if quake.active and quake is not but and -30 < time_s - quake.source.time_s < SPAN_S
        ]

    def _nucleate(self, changed: Sequence[Onset]) -> list[Quake]:
        declared: list[Quake] = []
        tried: set[Onset] = set()
        for onset in changed:
            seed = self._seed(onset)
            if seed is None or seed in tried:
                continue
            tried.add(seed)
            group = self._company(seed)
            quake = self._candidate(group)
            if quake is None:
                continue
            tried.update(match.onset for match in quake.matches)
            doubt = self._screen.doubt(quake, self._around(quake.first_s), self._needed)
            if doubt:
                self._log_doubt(quake, doubt)
            else:
                declared.append(self._declare(quake))
        return declared

    def _seed(self, onset: Onset) -> Onset | None:
        """The free P that an onset may make part of a new earthquake: itself, or the one before an S."""
        if onset.pick.phase == "S" and self._is_free(onset):
            earlier = self.onsets.at(onset.station.code, onset.time_s - 60, onset.time_s)
            onset = next((other for other in reversed(earlier) if other.pick.phase == "P"), onset)
        return onset if onset.pick.phase == "P" and self._is_free(onset) else None

    def _is_free(self, onset: Onset, quake: Quake | None = None) -> bool:
        usable = onset.pick.status != "withdrawn" and onset.station.code not in self.roster.muted
        return usable and onset.quake in (None, quake) and not onset.is_spike

    def _company(self, seed: Onset) -> list[Onset]:
        """The free picks at the nearest stations that one source could share with the seed."""
        group: list[Onset] = []
        near = self.roster.nearest(seed.station.latitude, seed.station.longitude)
        for station, away_km in islice(near, _NEIGHBOURS):
            apart_s = 0.7 + away_km / _SLOWEST_P_KM_S
            free = list(
                filter(self._is_free, self.onsets.at(station.code, seed.time_s - apart_s, seed.time_s + 90))
            )
            firsts = [o for o in free if o.pick.phase == "P" and o.time_s < seed.time_s + apart_s]
            if firsts:
                firsts.sort(key=lambda onset: abs(onset.time_s - seed.time_s))
                start_s = min(onset.time_s for onset in firsts)
                group += firsts[:3] + [o for o in free if o.pick.phase == "S" and o.time_s > start_s][:2]
        return group

    def _candidate(self, group: list[Onset]) -> Quake | None:
        if not self._could_suffice(group):
            return None
        # The waves of known earthquakes would draw the search to their sources.
        firsts = [onset for onset in group if onset.pick.phase == "P"]
        shadows = self._screen.shadows(firsts, self._around(min(onset.time_s for onset in firsts)))
        explained = {onset for onset, shadow in zip(firsts, shadows, strict=True) if not shadow}
        group = [onset for onset in group if onset not in explained]
        if not self._could_suffice(group):
            return None
        quake = Quake(self._locate([Match(onset, onset.pick.phase, 0) for onset in group]), [])
        quake.matches = self._fit(quake, group)
        if len(quake.of_phase("P")) < MIN_P_STATIONS:
            return None
        quake.source, quake.located_from = self._locate(quake.matches), _signature(quake.matches)
        quake.matches = self._fit(quake, self._within_reach(quake))
        self._weigh(quake)
        return quake if quake.of_phase("P") else None

    def _could_suffice(self, group: Sequence[Onset]) -> bool:
        with_p, with_s = ({o.station.code for o in group if o.pick.phase == phase} for phase in "PS")
        return len(with_p) >= MIN_P_STATIONS and len(with_p) + DOUBTFUL * len(with_s) >= self._needed

    def _declare(self, candidate: Quake) -> Quake:
        """A withdrawn earthquake whose picks come together again keeps its id."""
        onsets = set(candidate.of_phase("P").values())
        for quake in self.quakes.values():
            if not quake.active and len(onsets.intersection(quake.of_phase("P").values())) >= 2:
                candidate.id, candidate.cancelled = quake.id, quake.cancelled
                candidate.event, candidate.alert = quake.event, quake.alert
                break
        else:
            first = next(iter(candidate.of_phase("P").values())).pick
            candidate.id = self._new_id(first.time_ns, first.id)
        self.adopt(candidate)
        self._grow(candidate)
        self._weigh(candidate)
        return candidate

    def _new_id(self, time_ns: int, text: str) -> str:
        name = f"{to_datetime(time_ns):%Y%m%dT%H%M%S}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"
        return self._new_id(time_ns, name) if name in self.quakes else name

    def _grow(self, quake: Quake) -> None:
        """Take in the picks that fit, and those that fit once the source has moved to meet them."""
        onsets = self._within_reach(quake)
        self.release(quake)
        stretch = 1 + min(quake.source.uncertainty_km, 40) / 8 + 8 / max(len(quake.matches), 4)
        wanted, quake.matches = self._fit(quake, onsets, stretch), self._fit(quake, onsets)
        if self._should_relocate(quake, wanted):
            quake.located_from = _signature(wanted)
            if not self._move(quake, wanted, onsets, gain=0):
                self._move(quake, quake.matches, onsets, gain=0)
        for strays in (self._stray_p, self._stray_s):
            if found := strays(quake):
                labelled = [match for match in quake.matches if match.phase == match.onset.pick.phase]
                self._move(quake, labelled + found, {*onsets, *(match.onset for match in found)}, gain=1)
        self.adopt(quake)

    def _move(self, quake: Quake, matches: Sequence[Match], onsets: Iterable[Onset], gain: float) -> bool:
        """Go to the source of these matches, if it is the same earthquake and gains that much support."""
        if _stations_with_p(matches) < MIN_P_STATIONS:
            return False
        moved = Quake(self._locate(matches, quake.magnitude), quake.matches)
        found = self._fit(moved, list(onsets))
        firsts = {match.onset for match in quake.matches if match.phase == "P"}
        kept = sum(match.phase == "P" and match.onset in firsts for match in found)
        if 2 * kept < len(firsts) or _stations_with_p(found) < MIN_P_STATIONS:
            return False
        if _support(found) < _support(quake.matches) + gain:
            return False
        quake.source, quake.matches = moved.source, found
        return True

    def _stray_p(self, quake: Quake) -> list[Match]:
        """Clear P picks at its time that it does not explain. A false pick may have led a young event astray."""
        firsts = {code: onset for code, onset in quake.of_phase("P").items() if onset.pick.phase == "P"}
        if not 0 < len(firsts) <= _YOUNG_STATIONS:
            return []
        held, latest = {match.onset for match in quake.matches}, list(firsts.values())[-1]
        return [
            Match(onset, "P", 0)
            for onset in self._company(latest)
            if onset.pick.phase == "P" and onset not in held and (onset.snr or 0) >= CLEAR_IN_CODA_SNR
        ]

    def _stray_s(self, quake: Quake) -> list[Match]:
        """S picks far from their due time. From P alone, a source outside may seem several times too near."""
        with_s = quake.of_phase("S")
        strays = [
            Match(onset, "S", 0)
            for code, first in islice(quake.of_phase("P").items(), _NEIGHBOURS)
            if code not in with_s
            for onset in self._free_s_after(first)[:2]
        ]
        return strays if len(strays) >= max(2, len(with_s)) else []

    def _free_s_after(self, first: Onset) -> list[Onset]:
        """The S picks that follow a P, up to the station's next clear P."""
        later = self.onsets.at(first.station.code, first.time_s + 1, first.time_s + _LONGEST_S_DELAY_S)
        own = takewhile(lambda o: o.pick.phase == "S" or (o.snr or 0) < CLEAR_IN_CODA_SNR, later)
        return [onset for onset in own if onset.pick.phase == "S" and self._is_free(onset)]

    def _should_relocate(self, quake: Quake, matches: Sequence[Match]) -> bool:
        changes = len(quake.located_from ^ _signature(matches))
        # A few more picks barely move a source that has many.
        return changes > (0 if len(matches) < 24 else len(matches) / 8)

    def _within_reach(self, quake: Quake) -> list[Onset]:
        """The picks it may take. Far beyond the stations that have one, a fit would be chance."""
        near = self.roster.nearest(quake.source.latitude, quake.source.longitude)
        stations = [station for station, _ in islice(near, _NEIGHBOURS + 3 * len(quake.of_phase("P")))]
        _, p_times, s_times = paths(self._travel, quake.source, stations)
        end_s = quake.source.time_s + SPAN_S
        return [
            onset
            for station, p_s, s_s in zip(stations, p_times, s_times, strict=True)
            for onset in self.onsets.at(station.code, p_s - 15, min(s_s + 15, end_s))
            if self._is_free(onset, quake)
        ]

    def _fit(self, quake: Quake, onsets: Sequence[Onset], stretch: float = 1.0) -> list[Match]:
        """The best P and S of each sensor that lie within tolerance of the source's travel times."""
        _, p_times, s_times = paths(self._travel, quake.source, [onset.station for onset in onsets])
        first_s = max(min(p_times, default=0), quake.first_s)
        options = []
        for onset, p_s, s_s in zip(onsets, p_times, s_times, strict=True):
            phases: tuple[tuple[Phase, float], ...] = ("P", p_s), ("S", s_s)
            for phase, due_s in phases:
                swapped = phase != onset.pick.phase
                residual_s = onset.time_s - due_s
                slack_s = 1.5 * onset.slack_s if residual_s < 0 else 0
                misfit = abs(residual_s) / (_tolerance_s(phase, due_s - first_s) + slack_s)
                if misfit > (1 if swapped else stretch) or (swapped and (onset.snr or 0) >= NEW_SOURCE_SNR):
                    continue
                cost = misfit + 0.5 * swapped + 3 * onset.slack_s
                options.append((cost, _order(onset), Match(onset, phase, residual_s)))
        return _one_of_each(option[2] for option in sorted(options, key=itemgetter(0, 1)))

    def _locate(self, matches: Sequence[Match], magnitude: float | None = None) -> Hypocentre:
        # P comes from where a large rupture began, but the S that is picked from wherever it was strongest.
        rupture_s = 0.5 * min(max(round(4 * ((magnitude or 0) - 6)), 0), 3)
        readings = _readings(matches, rupture_s)
        if readings not in self._remembered:
            if len(self._remembered) >= _MAX_REMEMBERED:
                self._remembered.clear()
            self._remembered[readings] = self._locator.locate(readings, self._silences(readings))
        return self._remembered[readings]

    def _silences(self, readings: Sequence[Reading]) -> list[Silence]:
        """Near stations with no pick yet. Past the wave that others have picked, silence may only mean small."""
        p_times = [reading.time_s for reading in readings if reading.phase == "P"]
        first, horizon_s = readings[0], p_times[max(min(3, len(p_times) - 1), len(p_times) // 2)]
        silences = []
        for station, _ in islice(self.roster.nearest(first.station.latitude, first.station.longitude), 64):
            settled_s = self.roster.settled_s(station.code, first.time_s - 1)
            if settled_s is not None and not self.onsets.at(station.code, first.time_s - 10, horizon_s + 2):
                silences.append(Silence(station, min(settled_s, horizon_s)))
        return silences[:_MAX_SILENCES]

    def _weigh(self, quake: Quake) -> None:
        firsts, seconds = dict(islice(quake.of_phase("P").items(), 2 * MAX_STATIONS)), quake.of_phase("S")
        found = paths(self._travel, quake.source, [onset.station for onset in firsts.values()])
        estimates = {}
        for (code, onset), away_km, p_s, s_s in zip(firsts.items(), *found, strict=True):
            s_delay_s = min(s_s - p_s, seconds[code].time_s - onset.time_s if code in seconds else math.inf)
            place = away_km, quake.source.depth_km
            if estimate := station_magnitude(self._relation, onset.motions.values(), *place, s_delay_s):
                estimates[code] = estimate
        quake.station_magnitudes = {code: estimate.value for code, estimate in estimates.items()}
        quake.magnitude = network_magnitude(list(estimates.values()))

    def _review(self, quake: Quake, now_s: float) -> None:
        last_s = max((onset.time_s for onset in quake.of_phase("P").values()), default=0)
        needed = self._needed - (1 if now_s - last_s < _GRACE_S else DOUBTFUL)
        reason = self._screen.refutation(quake, self._around(quake.first_s, but=quake), needed)
        if reason:
            log.info("event %s withdrawn: %s", quake.id, reason)
            quake.active, quake.reason = False, reason
            self.release(quake)

    def _log_doubt(self, candidate: Quake, doubt: str) -> None:
        first = next(iter(candidate.of_phase("P").values())).pick
        if self._doubts.get(first.id) != doubt[:20]:
            if len(self._doubts) >= _MAX_REMEMBERED:
                self._doubts.clear()
            self._doubts[first.id] = doubt[:20]
            log.info("candidate at %s dropped: %s", f"{to_datetime(first.time_ns):%H:%M:%S}", doubt)


def _order(onset: Onset) -> tuple[float, tuple[str, ...], str]:
    return onset.time_s, onset.pick.sensor, onset.pick.phase


def _stations_with_p(matches: Iterable[Match]) -> int:
    return len({match.onset.station.code for match in matches if match.phase == "P"})


def _support(matches: Iterable[Match]) -> float:
    """One for each station's P, and less for an S or a pick taken as the other phase."""
    best: dict[tuple[str, Phase], float] = {}
    for onset, phase, _ in matches:
        worth = (1 if phase == "P" else DOUBTFUL) * (1 if phase == onset.pick.phase else DOUBTFUL)
        best[onset.station.code, phase] = max(worth, best.get((onset.station.code, phase), 0))
    return sum(best.values())


def _mark(onset: Onset) -> tuple[str, float, float]:
    return onset.station.code, round(onset.time_s, 1), onset.slack_s


def _signature(matches: Iterable[Match]) -> frozenset[tuple[str, float, float]]:
    return frozenset(_mark(match.onset) for match in matches)


def _one_of_each(best_first: Iterable[Match]) -> list[Match]:
    """An onset is used once; a sensor has one P and one S; and at a station S never comes before P."""
    chosen: dict[str, list[Match]] = {}
    for match in best_first:
        at_station = chosen.setdefault(match.onset.station.code, [])
        if all(_can_stand_together(match, other) for other in at_station):
            at_station.append(match)
    return sorted((match for matches in chosen.values() for match in matches), key=lambda m: _order(m.onset))


def _can_stand_together(match: Match, other: Match) -> bool:
    later_s = match.onset.time_s - other.onset.time_s
    if match.phase == other.phase:
        return match.onset.pick.sensor != other.onset.pick.sensor and abs(later_s) < _SAME_WAVE_S
    return later_s > 0 if match.phase == "S" else later_s < 0


def _readings(matches: Sequence[Match], rupture_s: float) -> tuple[Reading, ...]:
    """One reading for each wave at each station, from the first P on: all the early ones, and some of the rest."""
    ordered = sorted(matches, key=lambda match: _order(match.onset))
    first = next(index for index, match in enumerate(ordered) if match.phase == "P")
    first_s, latest = ordered[first].onset.time_s, dict[tuple[str, str], float]()
    readings = []
    for onset, phase, _ in ordered[first:]:
        if onset.time_s - latest.get((onset.station.code, phase), -1e18) >= _SAME_WAVE_S:
            latest[onset.station.code, phase] = onset.time_s
            error_s = sigma_s(phase, onset.time_s - first_s) + onset.slack_s + rupture_s * (phase == "S")
            readings.append(Reading(onset.station, phase, onset.time_s, error_s))
    half = _MAX_READINGS // 2
    return (*readings[:half], *readings[half :: max(1, -(-(len(readings) - half) // half))])
