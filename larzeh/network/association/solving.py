"""Works out the earthquake that some first picks belong to, from all that the stations have said.

The answer is made afresh each time, so it does not depend on the order or the lateness of the data.
"""

import inspect
import math
from collections.abc import Sequence
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.network.association.observing import ANCHORS, NEIGHBOURS, Observer, Scene, thinned
from larzeh.network.association.paths import paths
from larzeh.network.association.state import OpenArrival, OpenEvent, StationPick
from larzeh.network.association.thresholds import MIN_P_STATIONS, SAME_WAVE_S, Thresholds
from larzeh.network.locating import Amplitude, Hypocentre, Locator, Reading, Silence, Swarm
from larzeh.network.locating.likelihood import DEPTH, EAST, NORTH, ORIGIN, SIZE, weigh
from larzeh.network.locating.octree import OctreeLocator, Spread
from larzeh.network.locating.prior import Expectation
from larzeh.network.locating.summary import Summary, model_error_km, summarise
from larzeh.picks import Phase
from larzeh.seismology.geometry import from_plane, to_plane_km
from larzeh.seismology.travel_times import TravelTimes
from larzeh.seismology.wave_trains import rupture_km

_PHASES: tuple[Phase, Phase] = "P", "S"
_REACH_PER_STATION = 3
"""An event looks at this many more stations for each that has its P. Further off, a fit is chance."""
_MAX_ROUNDS, _HOPELESS_ODDS = 4, -4.0
_SWARM_MAGNITUDE, _RICH_MAGNITUDE, _SWARM_KM, _MAX_SWARMS = 3.0, 6.0, 25.0, 3
"""Aftershocks count from the first magnitude. From the second, they come as fast as can be picked."""


class Account(NamedTuple):
    """One earthquake as the data now shows it."""

    origin: Hypocentre
    arrivals: list[OpenArrival]
    spread: Spread
    summary: Summary

    @property
    def size(self) -> float:
        return float(self.summary.source[SIZE, 0])


class Solver:
    def __init__(
        self, observer: Observer, travel: TravelTimes, locator: Locator | OctreeLocator, limits: Thresholds
    ) -> None:
        """A plug-in `locator` has the last word on the origin, for the picks that the oct-tree has chosen."""
        self._observer, self._travel, self._limits = observer, travel, limits
        self._octree = locator if isinstance(locator, OctreeLocator) else OctreeLocator(travel)
        self._plug_in = None if isinstance(locator, OctreeLocator) else locator

    def solve(
        self,
        firsts: Sequence[StationPick],
        others: Sequence[OpenEvent],
        recent: Sequence[OpenEvent],
        event: OpenEvent | None = None,
    ) -> Account:
        """Search from some P picks, and again from the first ones of the answer until they stay the same.

        `others` may have made the picks, and `recent` earthquakes make another likelier near them.
        """
        late_s = event.s_lateness_s if event else 0
        count = NEIGHBOURS + _REACH_PER_STATION * len(firsts)
        for _ in range(_MAX_ROUNDS):
            anchors = firsts[:ANCHORS]
            scene = self._observer.scene(firsts, self._observer.around(anchors[0], count), others, late_s)
            spread = self._octree.search(thinned(scene).seen, self._expectation(firsts, recent))
            account = self._account(anchors[0], scene, spread, event)
            firsts, reach = first_p(account.arrivals), count
            count = NEIGHBOURS + _REACH_PER_STATION * len(firsts)
            is_whole = count < 2 * reach or len(scene.stations) < reach
            if (
                len(firsts) < 2
                or spread.odds < _HOPELESS_ODDS
                or (firsts[0] is anchors[0] and len(anchors) > 1 and is_whole)
            ):
                break
        if self._plug_in and firsts and len(account.arrivals) >= MIN_P_STATIONS:
            account = self._by_plug_in(self._plug_in, account, scene, anchors[0], recent)
        return account

    def _expectation(self, firsts: Sequence[StationPick], recent: Sequence[OpenEvent]) -> Expectation:
        limits, station, swarms = self._limits, firsts[0].station, []
        for event in _largest(recent):
            origin, magnitude = event.origin, event.magnitude or 0
            place = to_plane_km(station.latitude, station.longitude, origin.latitude, origin.longitude)
            radius_km = math.hypot(_SWARM_KM, rupture_km(magnitude) / 2, origin.uncertainty_km)
            rate = math.exp(limits.aftershock_odds) * min(10 ** (magnitude - _RICH_MAGNITUDE), 1)
            swarms.append((*place, radius_km, rate * (_SWARM_KM / radius_km) ** 2))
        motions = [pick.motion for pick in firsts[:8] if pick.motion]
        known_hz = [motion.frequency_hz for motion in motions if motion.frequency_hz]
        lasts = 2 * sum(each.window_s > 2 * SAME_WAVE_S and not each.undecided for each in motions) > len(
            motions
        )
        frequency_hz = median(known_hz) if len(known_hz) > 1 else math.nan
        return Expectation(
            limits.event_odds, limits.distant_odds, frequency_hz, lasts, np.reshape(swarms, (-1, 4))
        )

    def _account(self, first: StationPick, scene: Scene, spread: Spread, event: OpenEvent | None) -> Account:
        summary = summarise(spread)
        source, picks = summary.source, scene.seen.picks
        fits = weigh(source, scene.seen, self._travel)[..., 0]
        place = from_plane(first.station.latitude, first.station.longitude, source[EAST, 0], source[NORTH, 0])
        rows = _assigned(scene.picks, fits, event)
        sites = scene.seen.sites[picks["site"][[row for row, _ in rows[: 2 * NEIGHBOURS]] or [0]]]
        radius_km = math.hypot(summary.radius_km, model_error_km(sites, source))
        origin = Hypocentre(
            first.time_s + float(source[ORIGIN, 0]), *place, float(source[DEPTH, 0]), radius_km
        )
        arrivals = [
            OpenArrival(scene.picks[row], _PHASES[wave], 0, math.log(fits[row, wave])) for row, wave in rows
        ]
        return Account(origin, self._with_residuals(origin, arrivals), spread, summary)

    def _with_residuals(self, origin: Hypocentre, arrivals: Sequence[OpenArrival]) -> list[OpenArrival]:
        _, p_times, s_times = paths(self._travel, origin, [each.pick.station for each in arrivals])
        return [
            OpenArrival(pick, phase, pick.time_s - (p_s if phase == "P" else s_s), odds)
            for (pick, phase, _, odds), p_s, s_s in zip(arrivals, p_times, s_times, strict=True)
        ]

    def _by_plug_in(
        self,
        locator: Locator,
        account: Account,
        scene: Scene,
        first: StationPick,
        recent: Sequence[OpenEvent],
    ) -> Account:
        start_s, limits = first_p(account.arrivals)[0].time_s, self._limits
        own = [each for each in account.arrivals if each.pick.time_s >= start_s and not each.pick.is_onset]
        errors = {
            "P": (limits.p_error_s, limits.p_model_error),
            "S": (limits.s_error_s, limits.s_model_error),
        }
        readings = [
            Reading(
                pick.station,
                phase,
                pick.time_s,
                errors[phase][0] + errors[phase][1] * (pick.time_s - start_s),
            )
            for pick, phase, *_ in own
        ]
        heard = {pick.station.code for pick in scene.picks}
        silences = [
            Silence(station, min(first.time_s + until_s, readings[len(readings) // 2].time_s))
            for station, until_s in zip(
                scene.stations[:NEIGHBOURS], scene.seen.sites["until_s"].tolist(), strict=False
            )
            if station.code not in heard and until_s > -SAME_WAVE_S
        ]
        peaks = [
            Amplitude(p.station, p.level, p.level_error) for p in first_p(own) if not math.isnan(p.level)
        ]
        swarms = [Swarm(event.origin.latitude, event.origin.longitude) for event in _largest(recent)]
        taken = inspect.signature(locator.locate).parameters.values()
        takes_all = len(taken) > 3 or any(each.kind is each.VAR_POSITIONAL for each in taken)
        if len(readings) < MIN_P_STATIONS:
            return account
        origin = locator.locate(readings, silences, *((peaks, swarms) if takes_all else ()))
        return account._replace(origin=origin, arrivals=self._with_residuals(origin, account.arrivals))


def first_p(arrivals: Sequence[OpenArrival]) -> list[StationPick]:
    """Give each station's first arrival that both the picker and the event take for a P."""
    found: dict[str, StationPick] = {}
    for pick, phase, *_ in arrivals:
        if phase == pick.message.phase == "P" and not pick.is_onset:
            found.setdefault(pick.station.code, pick)
    return list(found.values())


def _largest(recent: Sequence[OpenEvent]) -> list[OpenEvent]:
    sized = [event for event in recent if (event.magnitude or 0) > _SWARM_MAGNITUDE]
    return sorted(sized, key=lambda event: -(event.magnitude or 0))[:_MAX_SWARMS]


def _assigned(
    picks: Sequence[StationPick], fits: NDArray[Any], event: OpenEvent | None
) -> list[tuple[int, int]]:
    """Give the rows and waves of the picks that are likelier as arrivals than not, in time order.

    A sensor has one P and one S, and a station's sensors agree on each. A pick that another event holds
    changes hands only if it fits better.
    """
    chosen: dict[str, list[tuple[int, int]]] = {}
    rows, waves = np.nonzero(fits > 1)
    for _, row, wave in sorted(
        zip((-fits[rows, waves]).tolist(), rows.tolist(), waves.tolist(), strict=True)
    ):
        pick = picks[row]
        if pick.event not in (None, event) and fits[row, wave] < math.exp(pick.event_odds):
            continue
        own = chosen.setdefault(pick.station.code, [])
        if all(_can_stand_together(pick, wave, picks[other], its_wave) for other, its_wave in own):
            own.append((row, wave))
    return sorted((each for own in chosen.values() for each in own), key=lambda each: picks[each[0]].order)


def _can_stand_together(pick: StationPick, wave: int, other: StationPick, its_wave: int) -> bool:
    later_s = pick.time_s - other.time_s
    if wave == its_wave:
        return pick.message.sensor != other.message.sensor and abs(later_s) < SAME_WAVE_S
    return later_s * (wave - its_wave) > 0
