"""Finds the picks that belong to an origin, and says how well each fits."""

from collections.abc import Collection, Iterable, Sequence
from itertools import islice, takewhile
from operator import attrgetter

import numpy as np

from larzeh.network.association import timing
from larzeh.network.association.paths import paths
from larzeh.network.association.state import OpenArrival, OpenEvent, PickStore, StationPick, outshines
from larzeh.network.association.station_status import StationStatus
from larzeh.network.association.thresholds import SPAN_S, Thresholds
from larzeh.network.locating import Hypocentre
from larzeh.picks import Phase
from larzeh.seismology.travel_times import TravelTimes
from larzeh.waveforms.stations import Station

_PHASES: tuple[Phase, Phase] = "P", "S"


class Matcher:
    def __init__(
        self, picks: PickStore, status: StationStatus, travel: TravelTimes, limits: Thresholds
    ) -> None:
        self._picks, self._status, self._travel, self._limits = picks, status, travel, limits
        self._errors = timing.errors_of(limits)
        # Compiling must not wait for the first earthquake.
        timing.fits(self._errors, np.ones((8, 0)), 0.0, 1.0)
        timing.time_odds(self._errors, 0.0, timing.error_s(self._errors, False, 0.0, 0.0))
        paths(travel, Hypocentre(0, 0, 0, 0, 0), [Station("", 0, 0)])

    def error_s(self, pick: StationPick, phase: Phase, after_first_s: float) -> float:
        """A pick's expected error. The velocity model's part grows as the wave crosses the network."""
        return timing.error_s(
            self._errors, phase == "S", pick.message.uncertainty_s or 0.0, float(after_first_s)
        )

    def rise_error_s(self, pick: StationPick) -> float:
        """How early a pick may be because its wave was slow to rise."""
        motion, limits = pick.motion, self._limits
        return min(max(motion.rise_s - limits.sharp_rise_s, 0), limits.max_rise_error_s) if motion else 0.0

    def time_odds(self, residual_s: float, error_s: float) -> float:
        """The log odds that a pick this far from its due time is the wave, and not a stray."""
        return timing.time_odds(self._errors, float(residual_s), float(error_s))

    def is_usable(self, pick: StationPick) -> bool:
        if pick.message.status == "withdrawn" or pick.is_waiting or pick.is_artefact:
            return False
        return self._status.has_sound_picks(pick.station.code, pick.time_s)

    def is_free(self, pick: StationPick) -> bool:
        """Whether it may help to start an event."""
        is_held = pick.event is not None and pick.event_odds > self._limits.loose_fit_odds
        return not is_held and self.is_usable(pick)

    def has_outgrown(self, pick: StationPick) -> bool:
        """Whether a new measurement shows it to be too large for the event that holds it."""
        if pick.event is None:
            return False
        away_km = paths(self._travel, pick.event.origin, [pick.station]).distance_km[0]
        return outshines(pick, pick.event, away_km, "P", self._limits)

    def neighbouring_picks(self, seed: StationPick) -> list[StationPick]:
        """The free picks at the nearest stations that one source could share with the seed."""
        limits, group = self._limits, []
        near = self._status.nearest(seed.station.latitude, seed.station.longitude)
        for station, away_km in islice(near, limits.neighbours):
            apart_s = limits.same_wave_s + away_km / limits.slowest_p_km_s
            span_s = seed.time_s - apart_s, seed.time_s + apart_s + limits.longest_s_delay_s
            free = list(filter(self.is_free, self._picks.at(station.code, *span_s)))
            firsts = [p for p in free if p.message.phase == "P" and p.time_s < seed.time_s + apart_s]
            if firsts:
                start_s = firsts[0].time_s
                firsts.sort(key=lambda pick: abs(pick.time_s - seed.time_s))
                seconds = [p for p in free if p.message.phase == "S" and p.time_s > start_s]
                group += firsts[: limits.p_picks_per_station] + seconds[: limits.s_picks_per_station]
        return group

    def concerned_stations(self, event: OpenEvent, picks: Sequence[StationPick]) -> set[str]:
        """The stations of those picks that it holds, or that are near enough to its waves."""
        limits = self._limits
        _, p_times, s_times = paths(self._travel, event.origin, [pick.station for pick in picks])
        is_mature = len(event.arrivals) > limits.mature_picks
        late_s = limits.search_margin_s if is_mature else limits.longest_s_delay_s
        return {
            pick.station.code
            for pick, p_s, s_s in zip(picks, p_times, s_times, strict=True)
            if pick.event is event or p_s - limits.search_margin_s < pick.time_s < s_s + late_s
        }

    def within_reach(self, event: OpenEvent, codes: Collection[str] | None = None) -> list[StationPick]:
        """The picks that an event may take, at all stations or at these."""
        limits, origin = self._limits, event.origin
        count = limits.neighbours + limits.reach_per_station * len(event.of_phase("P"))
        if codes is None:
            stations = [
                each for each, _ in islice(self._status.nearest(origin.latitude, origin.longitude), count)
            ]
        else:
            stations = self._status.among_nearest(origin.latitude, origin.longitude, count, codes)
        _, p_times, s_times = paths(self._travel, origin, stations)
        end_s, margin_s = origin.time_s + SPAN_S, limits.search_margin_s
        return [
            pick
            for station, p_s, s_s in zip(stations, p_times, s_times, strict=True)
            for pick in self._picks.at(station.code, p_s - margin_s, min(s_s + margin_s, end_s))
            if self.is_usable(pick)
        ]

    def fit(
        self, event: OpenEvent, origin: Hypocentre, picks: Sequence[StationPick], widening: float = 1.0
    ) -> list[OpenArrival]:
        """The best P and S of each sensor for the event at that origin, in time order.

        A pick that another event holds is taken only if it fits better here.
        """
        if not picks:
            return []
        limits = self._limits
        aways_km, p_times, s_times = paths(self._travel, origin, [pick.station for pick in picks])
        table = [
            [pick.time_s for pick in picks],
            p_times,
            s_times,
            [pick.message.phase == "S" for pick in picks],
            [(pick.snr or 0) < limits.new_source_snr for pick in picks],
            [pick.message.uncertainty_s or 0.0 for pick in picks],
            [self.rise_error_s(pick) if pick.motion and pick.motion.rise_s else 0.0 for pick in picks],
            [held_odds(pick, event) for pick in picks],
        ]
        first_s = event.first_s if event.arrivals else min(p_times)
        options: list[tuple[float, object, int, OpenArrival]] = []
        for index, is_s, residual_s, odds, gain in timing.fits(
            self._errors, np.array(table, float), float(first_s), float(widening)
        ).tolist():
            pick, phase = picks[int(index)], _PHASES[int(is_s)]
            if not outshines(pick, event, aways_km[int(index)], phase, limits):
                options.append((-gain, pick.order, len(options), OpenArrival(pick, phase, residual_s, odds)))
        options.sort()
        return self._one_of_each(option[-1] for option in options)

    def unexplained_p(self, event: OpenEvent) -> list[OpenArrival]:
        """Clear P picks near a young event that it does not explain."""
        firsts = [pick for pick in event.of_phase("P").values() if pick.message.phase == "P"]
        if not 0 < len(firsts) <= self._limits.young_stations:
            return []
        held = {arrival.pick for arrival in event.arrivals}
        return [
            OpenArrival(pick, "P", 0)
            for pick in self.neighbouring_picks(firsts[-1])
            if pick.message.phase == "P" and pick not in held and (pick.snr or 0) >= self._limits.clear_snr
        ]

    def unexplained_s(self, event: OpenEvent) -> list[OpenArrival]:
        """S picks far from their due time. From P alone, a source outside may seem several times too near."""
        limits, with_s = self._limits, event.of_phase("S")
        is_rough = event.origin.uncertainty_km > limits.rough_radius_km
        found = [
            OpenArrival(pick, "S", 0)
            for code, first in islice(event.of_phase("P").items(), limits.neighbours)
            if code not in with_s
            for pick in self._free_s_after(first, is_rough)[: limits.s_picks_per_station]
        ]
        return found if len(found) >= max(2, len(with_s)) else []

    def _free_s_after(self, first: StationPick, any_label: bool) -> list[StationPick]:
        """The picks after a P that may be its S, up to the station's next clear P."""
        limits = self._limits
        span_s = first.time_s + limits.same_wave_s, first.time_s + limits.longest_s_delay_s
        clear_snr = limits.new_source_snr if any_label else limits.clear_snr
        own = takewhile(
            lambda pick: pick.message.phase == "S" or (pick.snr or 0) < clear_snr,
            self._picks.at(first.station.code, *span_s),
        )
        return [pick for pick in own if (any_label or pick.message.phase == "S") and self.is_free(pick)]

    def _one_of_each(self, best_first: Iterable[OpenArrival]) -> list[OpenArrival]:
        """A pick is used once; a sensor has one P and one S; and at a station S never comes before P."""
        chosen: dict[str, list[OpenArrival]] = {}
        for arrival in best_first:
            at_station = chosen.setdefault(arrival.pick.station.code, [])
            if not at_station or all(self._can_stand_together(arrival, other) for other in at_station):
                at_station.append(arrival)
        return in_time_order(arrival for arrivals in chosen.values() for arrival in arrivals)

    def _can_stand_together(self, arrival: OpenArrival, other: OpenArrival) -> bool:
        later_s = arrival.pick.time_s - other.pick.time_s
        if arrival.phase == other.phase:
            is_other_sensor = arrival.pick.message.sensor != other.pick.message.sensor
            return is_other_sensor and abs(later_s) < self._limits.same_wave_s
        return later_s > 0 if arrival.phase == "S" else later_s < 0


def held_odds(pick: StationPick, event: OpenEvent) -> float:
    """How well the pick fits some other event than this."""
    return 0.0 if pick.event is None or pick.event is event else pick.event_odds


def in_time_order(arrivals: Iterable[OpenArrival]) -> list[OpenArrival]:
    return sorted(arrivals, key=attrgetter("pick.order"))


def stations_with_p(arrivals: Iterable[OpenArrival]) -> int:
    return len({arrival.pick.station.code for arrival in arrivals if arrival.phase == "P"})


def best_of_each_wave(arrivals: Iterable[OpenArrival]) -> list[OpenArrival]:
    """One arrival for each phase at each station, however many sensors picked it."""
    best: dict[tuple[str, Phase], OpenArrival] = {}
    for arrival in arrivals:
        key = arrival.pick.station.code, arrival.phase
        if key not in best or arrival.odds > best[key].odds:
            best[key] = arrival
    return list(best.values())


def support(event: OpenEvent, arrivals: Iterable[OpenArrival]) -> float:
    """The log odds that these arrivals add to the event, less what they take from other events."""
    return sum(arrival.odds - held_odds(arrival.pick, event) for arrival in best_of_each_wave(arrivals))
