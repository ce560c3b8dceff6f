"""Weighs an event against chance: stray picks, other earthquakes' waves, and stations that stayed silent."""

import math
from collections.abc import Sequence
from itertools import islice
from statistics import median
from typing import Any, NamedTuple

from larzeh.network.association.matching import best_of_each_wave, held_odds
from larzeh.network.association.paths import paths
from larzeh.network.association.state import OpenArrival, OpenEvent, PickStore, StationPick, outshines
from larzeh.network.association.station_status import StationStatus
from larzeh.network.association.thresholds import MIN_P_STATIONS, Thresholds
from larzeh.network.locating import AMPLITUDE_DECAY, NEAR_FIELD_KM
from larzeh.picks import Phase
from larzeh.seismology.geometry import distance_km
from larzeh.seismology.travel_times import TravelTimes
from larzeh.seismology.wave_trains import rupture_s

_SECONDS_AN_HOUR = 3600


class Evidence(NamedTuple):
    own_p: int
    """Stations with a P that no other earthquake explains."""
    shaken: int
    """Stations with no P pick that began to shake hard when they should have."""
    stations: float
    """What it all counts for against `min_stations`."""
    odds: float
    """The log odds of an earthquake against chance."""
    silence_odds: float
    """The part of those that comes from the silent stations."""
    silent: list[str]


class Weigher:
    def __init__(
        self, picks: PickStore, status: StationStatus, travel: TravelTimes, limits: Thresholds
    ) -> None:
        self._picks, self._status, self._travel, self._limits = picks, status, travel, limits

    def weigh(self, event: OpenEvent, others: Sequence[OpenEvent]) -> Evidence:
        """`others` are the earthquakes whose waves may have made its picks."""
        limits = self._limits
        arrivals = best_of_each_wave(event.arrivals[: 2 * limits.judged_stations])
        rates_hz = self.coda_rates_hz([arrival.pick for arrival in arrivals], others)
        odds = stations = 0.0
        own_p, dwarfed = 0, self._dwarfed(event, arrivals)
        for arrival, rate_hz in zip(arrivals, rates_hz, strict=True):
            if rate_hz == math.inf:
                continue
            rate_hz += self._false_rate_hz(arrival.pick)
            gain = (
                arrival.odds - held_odds(arrival.pick, event) + math.log(limits.background_rate_hz / rate_hz)
            )
            if arrival.pick in dwarfed or self._is_too_simple(arrival.pick):
                gain = 0.0
            odds += min(max(gain, 0), limits.max_pick_odds)
            own_p += arrival.phase == arrival.pick.message.phase == "P"
            stations += self._weight(arrival, gain)
        shaken, silent = self._without_picks(event, others)
        silence_odds = self._silence_odds(own_p, sum(silent.values()))
        odds += silence_odds + limits.doubtful_odds * shaken - limits.event_odds
        odds += limits.aftershock_odds * any(self._is_aftershock(event, other) for other in others)
        stations += limits.doubtful_weight * shaken
        return Evidence(
            own_p, shaken, stations, odds, silence_odds, [c for c, p in silent.items() if 2 * p > 1]
        )

    def coda_rates_hz(self, picks: Sequence[StationPick], others: Sequence[OpenEvent]) -> list[float]:
        """How often other earthquakes would make a pick like each: infinity if it may be their P or S."""
        rates_hz = [0.0] * len(picks)
        for other in others:
            found = paths(self._travel, other.origin, [pick.station for pick in picks])
            coda_s = self._coda_s(other)
            waves = None
            for i, (pick, away_km, p_s, s_s) in enumerate(zip(picks, *found, strict=True)):
                if p_s - self._limits.search_margin_s < pick.time_s < s_s + max(coda_s, s_s - p_s):
                    waves = waves or (other.of_phase("P"), other.of_phase("S"))
                    its_p, its_s = (phase.get(pick.station.code) for phase in waves)
                    if self._may_be_its_wave(pick, other, away_km, (p_s, its_p), (s_s, its_s)):
                        rates_hz[i] = math.inf
                    elif pick.time_s > p_s:
                        rates_hz[i] += self._limits.coda_rate_hz * self._share_as_strong(pick) ** 2
        return rates_hz

    def _may_be_its_wave(
        self,
        pick: StationPick,
        other: OpenEvent,
        away_km: float,
        p_wave: tuple[float, StationPick | None],
        s_wave: tuple[float, StationPick | None],
    ) -> bool:
        """Each wave is given as its due time at the pick's station, and the other event's pick of it."""
        limits, origin = self._limits, other.origin
        lasts_s = limits.rupture_s_at_magnitude_5 * rupture_s(other.magnitude)
        is_weak = (pick.snr or 0) < limits.new_source_snr
        waves: tuple[tuple[Any, float, Phase], ...] = (
            (p_wave, limits.crustal_p_km_s, "P"),
            (s_wave, limits.crustal_s_km_s, "S"),
        )
        for (due_s, its_pick), crustal_km_s, phase in waves:
            if outshines(pick, other, away_km, phase, limits):
                continue
            if phase == "S" and not is_weak:
                # Far off, the first P is weak and the S towers over it. Only its very time can tell then.
                error_s = limits.s_error_s + limits.s_model_error * (due_s - origin.time_s)
                is_due = its_pick is None and p_wave[1] is not None and abs(pick.time_s - due_s) < error_s
                return is_due and (pick.snr or 0) < limits.towering_s_snr
            margin_s = limits.overlap_s + limits.overlap_share * (due_s - origin.time_s)
            margin_s += min(origin.uncertainty_km, limits.aftershock_km) / limits.crustal_p_km_s / 2
            if its_pick:
                if (
                    -limits.same_wave_s - lasts_s / 2
                    < pick.time_s - its_pick.time_s
                    < limits.same_wave_s + lasts_s
                ):
                    return True
            elif -margin_s < pick.time_s - due_s < margin_s + lasts_s:
                return True
            crustal_s = origin.time_s + away_km / crustal_km_s
            if is_weak and crustal_s > due_s and due_s < pick.time_s < crustal_s + margin_s:
                return True
        return False

    def _dwarfed(self, event: OpenEvent, arrivals: Sequence[OpenArrival]) -> set[StationPick]:
        """The P picks that are far too faint for this source, and so are likely noise."""
        measured = [
            (pick, peak_m_s2)
            for pick, phase, *_ in arrivals[: self._limits.young_stations]
            if phase == "P" and pick.motion and (peak_m_s2 := pick.motion.acceleration_m_s2)
        ]
        if len(measured) < MIN_P_STATIONS:
            return set()
        away_km = paths(self._travel, event.origin, [pick.station for pick, _ in measured]).distance_km
        sizes = {
            pick: math.log10(peak_m_s2) + _decay(km, event.origin.depth_km)
            for (pick, peak_m_s2), km in zip(measured, away_km, strict=True)
        }
        # The second largest, since one station may have a wrong gain.
        least = sorted(sizes.values())[-2] - self._limits.dwarfed_log10
        strong_snr = self._limits.strong_snr
        return {pick for pick, size in sizes.items() if size < least and (pick.snr or 0) < strong_snr}

    def _is_too_simple(self, pick: StationPick) -> bool:
        """Whether a wave has had the time and the strength to show that it is scattered, and has not."""
        motion, limits = pick.motion, self._limits
        return bool(
            motion
            and motion.undecided
            and motion.snr >= limits.strong_snr
            and motion.window_s >= limits.scattered_within_s
        )

    def _share_as_strong(self, pick: StationPick) -> float:
        return min(self._limits.clear_snr / (pick.snr or self._limits.clear_snr), 1)

    def _coda_s(self, event: OpenEvent) -> float:
        return max(self._limits.coda_s_at_magnitude_5 * rupture_s(event.magnitude), self._limits.s_wait_s)

    def _false_rate_hz(self, pick: StationPick) -> float:
        """How often its sensor makes an unassociated pick about as strong."""
        limits, message = self._limits, pick.message
        span_s = pick.time_s - limits.false_pick_memory_s, pick.time_s - limits.same_wave_s
        alike = sum(
            earlier.event is None
            and (earlier.message.phase, earlier.message.sensor) == (message.phase, message.sensor)
            and (earlier.snr is None or pick.snr is None or 2 * earlier.snr > pick.snr)
            for earlier in self._picks.at(pick.station.code, *span_s)
        )
        usual_hz = limits.false_picks_per_hour / _SECONDS_AN_HOUR * math.sqrt(self._share_as_strong(pick))
        return usual_hz + alike / limits.false_pick_memory_s

    def _weight(self, arrival: OpenArrival, gain: float) -> float:
        limits, pick = self._limits, arrival.pick
        if arrival.phase != pick.message.phase:
            return 0.0
        is_weak = gain < limits.doubtful_odds or (pick.snr is not None and pick.snr < limits.weak_snr)
        return limits.doubtful_weight if arrival.phase == "S" or is_weak else 1.0

    def _is_aftershock(self, event: OpenEvent, other: OpenEvent) -> bool:
        one, before = event.origin, other.origin
        if before.time_s >= one.time_s:
            return False
        away_km = distance_km(one.latitude, one.longitude, before.latitude, before.longitude)
        return bool(away_km < self._limits.aftershock_km)

    def _without_picks(self, event: OpenEvent, others: Sequence[OpenEvent]) -> tuple[int, dict[str, float]]:
        """How many such stations shook hard, and each silent one's chance of having had a pick."""
        limits, origin, status = self._limits, event.origin, self._status
        firsts = event.of_phase("P")
        near = islice(status.nearest(origin.latitude, origin.longitude), limits.judged_stations)
        stations = [station for station, _ in near if station.code not in firsts]
        if not stations or not firsts:
            return 0, {}
        picks = list(islice(firsts.values(), limits.judged_stations))
        level = median(
            math.log10(max(pick.snr or limits.strong_snr, 1)) + _decay(away_km, origin.depth_km)
            for pick, away_km in zip(
                picks, paths(self._travel, origin, [p.station for p in picks])[0], strict=True
            )
        )
        codas = [(paths(self._travel, other.origin, stations), self._coda_s(other)) for other in others]
        shaken, silent, with_s = 0, {}, event.of_phase("S")
        margin_s = 2 * limits.same_wave_s
        for i, (away_km, p_s, s_s) in enumerate(zip(*paths(self._travel, origin, stations), strict=True)):
            code = stations[i].code
            in_coda = any(path.p_s[i] - margin_s < p_s < path.s_s[i] + coda_s for path, coda_s in codas)
            if reports := status.shaking.strongest(code, p_s - margin_s, s_s + limits.s_wait_s):
                before = status.shaking.strongest(code, p_s - limits.quiet_before_s, p_s - margin_s - 1)
                peak_m_s2 = max(each.acceleration_m_s2 for each in reports)
                shaken += (
                    not before and not in_coda and peak_m_s2 >= limits.felt_m_s2 and status.is_usable(code)
                )
                continue
            settled_s = status.settled_s(code, p_s - limits.same_wave_s)
            if settled_s is None or settled_s < p_s + 2 * limits.p_error_s or code in with_s:
                continue
            if not any(pick.event is None for pick in self._picks.at(code, p_s - margin_s, p_s + margin_s)):
                snr = 10 ** (level - _decay(away_km, origin.depth_km))
                silent[code] = (limits.coda_detection if in_coda else 1) / (1 + (limits.clear_snr / snr) ** 2)
        return shaken, silent

    def _silence_odds(self, picked: int, missed: float) -> float:
        """The share of stations that miss a clear P is unknown, so each further silence says less."""
        prior = self._limits.picks_per_miss
        return (
            math.lgamma(1 + missed)
            + math.lgamma(1 + prior + picked)
            - math.lgamma(1 + prior + picked + missed)
        )


def _decay(away_km: float, depth_km: float) -> float:
    return AMPLITUDE_DECAY * math.log10(math.hypot(away_km, depth_km, NEAR_FIELD_KM))
