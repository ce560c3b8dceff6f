"""Moves an event's origin to meet its picks.

An origin is always what the locator gives for the event's present arrivals and silent stations, so the
last one does not depend on the order in which they came.
"""

import inspect
import math
from collections.abc import Collection, Mapping, Sequence
from itertools import islice
from typing import Any

from larzeh.network.association.matching import Matcher, in_time_order, stations_with_p, support
from larzeh.network.association.state import OpenArrival, OpenEvent, PickStore, StationPick
from larzeh.network.association.station_status import StationStatus
from larzeh.network.association.thresholds import MIN_P_STATIONS, Thresholds
from larzeh.network.locating import Amplitude, Hypocentre, Locator, Reading, Silence, Swarm
from larzeh.picks import Phase

_MAX_REMEMBERED = 512
_MAX_ITERATIONS = 4
_MIN_READINGS = 3
_MAX_SWARMS = 3


class Relocator:
    def __init__(
        self,
        picks: PickStore,
        events: Mapping[str, OpenEvent],
        status: StationStatus,
        matcher: Matcher,
        locator: Locator,
        limits: Thresholds,
    ) -> None:
        self._picks, self._status, self._matcher, self._limits = picks, status, matcher, limits
        self._locator, self._events = locator, events
        # A plug-in may take the readings and the silences alone.
        taken = inspect.signature(locator.locate).parameters.values()
        self._arguments = (
            4 if len(taken) > 3 or any(each.kind is each.VAR_POSITIONAL for each in taken) else 2
        )
        self._remembered: dict[tuple[object, ...], Hypocentre] = {}

    def nucleate(self, group: Sequence[StationPick]) -> OpenEvent | None:
        """The origin that most of these picks share, with all the picks that fit it."""
        origin = self._locate([OpenArrival(pick, pick.message.phase, 0) for pick in group])
        if origin is None:
            return None
        event = OpenEvent(origin, [])
        event.arrivals = self._matcher.fit(event, origin, group)
        if (origin := self._locate(event.arrivals)) is None:
            return None
        event.origin = origin
        event.arrivals = self._matcher.fit(event, origin, self._matcher.within_reach(event))
        return event if event.of_phase("P") else None

    def extend(self, event: OpenEvent, codes: Collection[str]) -> None:
        """Matches the picks of these stations again, and leaves the origin where it is."""
        found = self._matcher.fit(event, event.origin, self._matcher.within_reach(event, codes))
        event.exchange([arrival for arrival in event.arrivals if arrival.pick.station.code in codes], found)

    def relocate(self, event: OpenEvent) -> None:
        """Takes in the picks that fit, and those that fit once the origin has moved to meet them."""
        matcher, limits = self._matcher, self._limits
        picks = matcher.within_reach(event)
        is_mature = len(event.arrivals) > limits.mature_picks
        widening = 1 + event.origin.uncertainty_km / limits.widening_km
        widening += limits.widening_picks / max(len(event.arrivals), MIN_P_STATIONS)
        nearly = (
            [] if is_mature else matcher.fit(event, event.origin, picks, min(widening, limits.max_widening))
        )
        event.arrivals, held = matcher.fit(event, event.origin, picks), event.arrivals
        self._move(event, nearly, picks, -limits.move_odds)
        for unexplained in (matcher.unexplained_p, matcher.unexplained_s):
            if found := unexplained(event):
                labelled = [each for each in event.arrivals if each.phase == each.pick.message.phase]
                more = list(dict.fromkeys([*picks, *(arrival.pick for arrival in found)]))
                self._move(event, labelled + found, more, limits.move_odds)
        for _ in range(_MAX_ITERATIONS):
            origin = event.origin
            if not self._move(event, event.arrivals, picks, -math.inf) or event.origin == origin:
                break
        event.arrivals, arrivals = held, event.arrivals
        event.hold(arrivals)

    def _move(
        self, event: OpenEvent, arrivals: Sequence[OpenArrival], picks: Sequence[StationPick], gain: float
    ) -> bool:
        """Goes to the origin of these arrivals, if it is the same earthquake and gains that much support."""
        origin = self._locate(arrivals, event.magnitude)
        if origin is None or origin == event.origin:
            return False
        found = self._matcher.fit(event, origin, picks)
        firsts = {arrival.pick for arrival in event.arrivals if arrival.phase == "P"}
        kept = sum(arrival.phase == "P" and arrival.pick in firsts for arrival in found)
        if 2 * kept < len(firsts) or stations_with_p(found) < min(
            MIN_P_STATIONS, stations_with_p(event.arrivals)
        ):
            return False
        if support(event, found) < support(event, event.arrivals) + gain:
            return False
        event.origin, event.arrivals = origin, found
        return True

    def _locate(self, arrivals: Sequence[OpenArrival], magnitude: float | None = None) -> Hypocentre | None:
        if stations_with_p(arrivals) < 2:
            return None
        arrivals = in_time_order(arrivals)
        readings = self._readings(arrivals, magnitude)
        if len(readings) < _MIN_READINGS:
            return None
        silences = self._silences(readings)
        peaks, swarms = self._amplitudes(arrivals), self._swarms(readings[0])
        # Stations are slow to hash, and their codes say as much.
        rows: tuple[Reading | Silence | Amplitude, ...] = (*readings, *silences, *peaks)
        key = (*((row.station.code, *row[1:]) for row in rows), swarms)
        if key not in self._remembered:
            if len(self._remembered) >= _MAX_REMEMBERED:
                self._remembered.clear()
            given: tuple[Any, ...] = readings, silences, peaks, swarms
            self._remembered[key] = self._locator.locate(*given[: self._arguments])
        return self._remembered[key]

    def _readings(self, arrivals: Sequence[OpenArrival], magnitude: float | None) -> tuple[Reading, ...]:
        """One for each wave at each station, from the first P on: all the early ones and some others."""
        limits, matcher = self._limits, self._matcher
        # In steps, so that a small change of magnitude does not move the origin.
        excess = min(max(round(4 * ((magnitude or 0) - limits.long_rupture_magnitude)) / 4, 0), 1)
        first = next(index for index, arrival in enumerate(arrivals) if arrival.phase == "P")
        first_s, latest_s = arrivals[first].pick.time_s, dict[tuple[str, Phase], float]()
        chosen = []
        for arrival in arrivals[first:]:
            key = arrival.pick.station.code, arrival.phase
            if arrival.pick.time_s - latest_s.get(key, -math.inf) >= limits.same_wave_s:
                latest_s[key] = arrival.pick.time_s
                chosen.append(arrival)
        half = limits.max_readings // 2 or 1
        return tuple(
            Reading(
                pick.station,
                phase,
                pick.time_s,
                matcher.error_s(pick, phase, pick.time_s - first_s)
                + matcher.rise_error_s(pick)
                + excess * limits.s_error_s_per_magnitude * (phase == "S"),
            )
            for pick, phase, *_ in (
                *chosen[:half],
                *chosen[half :: max(1, math.ceil(len(chosen) / half) - 1)],
            )
        )

    def _silences(self, readings: Sequence[Reading]) -> tuple[Silence, ...]:
        """Near stations with no pick yet. Past the wave that others picked, silence may only mean small."""
        limits, first = self._limits, readings[0]
        p_times = [reading.time_s for reading in readings if reading.phase == "P"]
        horizon_s = p_times[max(min(MIN_P_STATIONS, len(p_times) - 1), len(p_times) // 2)]
        span_s = first.time_s - limits.quiet_before_s, horizon_s + 2 * limits.same_wave_s
        near = self._status.nearest(first.station.latitude, first.station.longitude)
        silences = []
        for station, _ in islice(near, limits.judged_stations):
            settled_s = self._status.settled_s(station.code, first.time_s - limits.same_wave_s)
            if settled_s is not None and not self._picks.at(station.code, *span_s):
                shaken = self._status.shaking.strongest(station.code, *span_s)
                until_s = min(settled_s, horizon_s, shaken[0].start_ns / 1e9 - 1 if shaken else math.inf)
                silences.append(Silence(station, until_s))
        return tuple(silences[: limits.max_silences])

    def _swarms(self, first: Reading) -> tuple[Swarm, ...]:
        """The epicentres of the largest recent earthquakes, rounded so that they seldom change."""
        limits = self._limits
        earlier = [
            event
            for event in self._events.values()
            if event.active
            and (event.magnitude or 0) >= limits.swarm_magnitude
            and limits.grace_s < first.time_s - event.first_s < limits.swarm_s
            and len(event.arrivals) >= limits.young_stations
        ]
        earlier.sort(key=lambda event: -(event.magnitude or 0))
        places = (
            Swarm(round(e.origin.latitude, 1), round(e.origin.longitude, 1)) for e in earlier[:_MAX_SWARMS]
        )
        return tuple(sorted(set(places)))

    def _amplitudes(self, arrivals: Sequence[OpenArrival]) -> tuple[Amplitude, ...]:
        """They say little once there are picks enough to fix the origin by timing."""
        if len(arrivals) > self._limits.mature_picks:
            return ()
        return p_amplitudes(arrivals, self._status, self._limits)


def p_amplitudes(
    arrivals: Sequence[OpenArrival], status: StationStatus, limits: Thresholds
) -> tuple[Amplitude, ...]:
    """The P wave's peak acceleration at the first stations that measured it clearly."""
    found: dict[str, Amplitude] = {}
    for pick, phase, *_ in arrivals:
        if len(found) == limits.max_amplitudes:
            break
        if phase != "P" or (pick.snr or 0) < limits.clear_snr or not status.is_usable(pick.station.code):
            continue
        for _, motion in sorted(pick.motions.items()):
            if motion.acceleration_m_s2 and not motion.clipped and not motion.artefact:
                # What an unfinished window has yet to gain is expected, and is added to its error.
                to_come = limits.amplitude_growth * math.log10(
                    max(limits.whole_window_s / motion.window_s, 1)
                )
                size, error = (
                    math.log10(motion.acceleration_m_s2) + to_come,
                    limits.amplitude_error + to_come / 2,
                )
                found.setdefault(pick.station.code, Amplitude(pick.station, round(size, 1), round(error, 1)))
    return tuple(found.values()) if len(found) > 1 else ()
