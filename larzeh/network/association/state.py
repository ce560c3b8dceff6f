"""What a centre holds in memory: recent picks, and the earthquakes made of them."""

from __future__ import annotations

import math
from bisect import bisect_left, insort
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from larzeh.network.association.thresholds import MIN_P_STATIONS
from larzeh.network.locating import Hypocentre
from larzeh.network.messages.event import Event
from larzeh.network.messages.station import Motion
from larzeh.picks import Phase, Pick, Sensor
from larzeh.seismology.wave_trains import RUPTURE_KM_S, rupture_s
from larzeh.times import NS
from larzeh.waveforms.stations import Station

_TIME = attrgetter("time_s")
ONSET = "shaking"
"""The model of a pick that the centre made itself, where a station began to shake."""
_SHARP_RISE_S, _LONGEST_RISE_S = 0.3, 2.0
_WHOLE_WINDOW_S, _GROWTH, _LEVEL_ERROR = 4.0, 0.6, 0.3
"""A P wave's peak grows as the length of its window to that power, and scatters so between stations."""
_STRONG_SNR = 10.0
_OWNED_RUPTURES = 5
_RANKS = {"provisional": 0, "confirmed": 1, "withdrawn": 2}


@dataclass(slots=True, eq=False)
class StationPick:
    """A pick in its latest state, with the ground motion after it, and the earthquake that it belongs to."""

    message: Pick
    station: Station
    motions: dict[Sensor, Motion] = field(default_factory=dict)
    event: OpenEvent | None = None
    event_odds: float = 0.0
    """How well it fits that earthquake. Another takes it only by fitting it better."""
    time_s: float = field(init=False)
    order: tuple[float, Sensor, str] = field(init=False)
    motion: Motion | None = field(init=False)
    """That of the sensor that made the pick."""
    snr: float | None = field(init=False)
    is_artefact: bool = field(init=False)
    is_onset: bool = field(init=False)
    rise_s: float = field(init=False)
    """How early it may be: a P that is slow to rise may be a small shock just before the large one."""
    level: float = field(init=False)
    """log10 of the peak acceleration that its P wave is expected to reach, or NaN."""
    level_error: float = field(init=False)
    row: tuple[float, ...] = field(init=False)
    """Its time, whether it is an S and whether an onset, its SNR or 0, and its level."""

    def __post_init__(self) -> None:
        self.refresh()

    @property
    def character(self) -> tuple[object, ...]:
        """What a new measurement must change for the pick to be weighed again."""
        is_undecided = self.motion and self.motion.undecided
        return self.is_artefact, is_undecided, self.snr and round(math.log(self.snr)), round(2 * self.rise_s)

    def refresh(self) -> None:
        """Derives the fields that follow from its message and motions. They are read far more than set."""
        message = self.message
        self.time_s = message.time_ns / NS
        self.order = self.time_s, message.sensor, message.phase
        self.motion = motion = self.motions.get(message.sensor)
        self.snr = motion.snr if motion else None
        self.is_artefact = bool(motion and (motion.spike or motion.artefact))
        self.is_onset = message.model == ONSET
        self.rise_s = min(max(motion.rise_s - _SHARP_RISE_S, 0), _LONGEST_RISE_S) if motion else 0.0
        sound = (
            m
            for _, m in sorted(self.motions.items())
            if m.acceleration_m_s2 and not (m.clipped or m.artefact)
        )
        measured = motion if motion and motion.acceleration_m_s2 and not motion.clipped else next(sound, None)
        window_s = heard.window_s if (heard := measured or motion) else _WHOLE_WINDOW_S
        to_come = _GROWTH * math.log10(max(_WHOLE_WINDOW_S / window_s, 1))
        self.level = math.log10(measured.acceleration_m_s2 or 1) + to_come if measured else math.nan
        self.level_error = _LEVEL_ERROR + to_come / 2
        self.row = self.time_s, float(message.phase == "S"), float(self.is_onset), self.snr or 0.0, self.level


class OpenArrival(NamedTuple):
    """A pick as a phase of some origin, which need not be the phase that the picker gave it."""

    pick: StationPick
    phase: Phase
    residual_s: float
    odds: float = 0.0
    """The log odds that it is this wave and not a stray pick."""


@dataclass(slots=True, eq=False)
class OpenEvent:
    """An origin and its arrivals. It is a candidate until it has an id."""

    origin: Hypocentre
    arrivals: list[OpenArrival]
    """In time order. The list is replaced when they change, and never added to."""
    id: str = ""
    active: bool = True
    cancelled: bool = False
    reason: str = ""
    size: float = 0.0
    """log10 of its P wave's peak acceleration at 1 km."""
    range_error: float = 0.0
    """The standard deviation of log10 of its distance from the stations."""
    length_km: float = 0.0
    """The least length of its rupture, as its shaking shows it."""
    magnitude: float | None = None
    magnitude_uncertainty: float | None = None
    magnitude_type: str | None = None
    station_magnitudes: dict[str, float] = field(default_factory=dict)
    solution: Event | None = None
    alert_id: str | None = None
    reported: frozenset[StationPick] = frozenset()
    revised_s: float = 0.0
    is_stale: bool = False
    """Whether it has had data since it was last revised."""
    s_lateness_s: int = 0
    """How late its S may be picked. It never falls, or magnitude and place could chase each other."""
    solved_s: float = 0.0
    has_new_picks: bool = False
    """Whether its picks, or those around it, have changed since it was last solved."""
    doubted_s: float | None = None
    """Since when there has been a reason to withdraw it."""
    has_judged_stations: bool = False
    _indexed: list[OpenArrival] | None = None
    _firsts: dict[str, dict[str, StationPick]] = field(default_factory=dict)

    def hold(self, arrivals: list[OpenArrival]) -> None:
        """Keep these picks from other earthquakes, in place of those it had."""
        self.release()
        self.arrivals = arrivals
        for arrival in arrivals:
            pick, holder = arrival.pick, arrival.pick.event
            if holder is not None and holder is not self:
                holder.arrivals = [each for each in holder.arrivals if each.pick is not pick]
                holder.is_stale = holder.has_new_picks = True
            pick.event, pick.event_odds = self, arrival.odds

    def release(self) -> None:
        for arrival in self.arrivals:
            if arrival.pick.event is self:
                arrival.pick.event, arrival.pick.event_odds = None, 0.0

    def of_phase(self, phase: Phase) -> dict[str, StationPick]:
        """The first pick of that phase at each station, in time order."""
        if self._indexed is not self.arrivals:
            self._indexed, self._firsts = self.arrivals, {"P": {}, "S": {}}
            for pick, own_phase, _, _ in self.arrivals:
                if not pick.is_onset:
                    self._firsts[own_phase].setdefault(pick.station.code, pick)
        return self._firsts[phase]

    @property
    def picked(self) -> list[OpenArrival]:
        """The arrivals that a picker made."""
        return [arrival for arrival in self.arrivals if not arrival.pick.is_onset]

    @property
    def lasts_s(self) -> float:
        """How long its rupture goes on."""
        return max(rupture_s(self.magnitude), self.length_km / RUPTURE_KM_S)

    @property
    def owns_s(self) -> float:
        """For how long a new source nearby is rather a part of its rupture, which may still be growing."""
        return _OWNED_RUPTURES * self.lasts_s

    @property
    def first_s(self) -> float:
        return self.arrivals[0].pick.time_s if self.arrivals else self.origin.time_s

    def is_strong_without_gains(self) -> bool:
        """Whether no station has measured it in physical units, but three have it far above their noise."""
        motions = [motion for arrival in self.arrivals for motion in arrival.pick.motions.values()]
        strong = {motion.sensor[:2] for motion in motions if motion.snr >= _STRONG_SNR}
        return len(strong) >= MIN_P_STATIONS and not any(motion.displacements_m for motion in motions)


class PickStore:
    """Picks by id and by station. Messages may come twice and in any order."""

    def __init__(self) -> None:
        self._by_id: dict[str, StationPick] = {}
        self._by_station: dict[str, list[StationPick]] = {}
        self._early: dict[str, dict[Sensor, Motion]] = {}

    def get(self, pick_id: str) -> StationPick | None:
        return self._by_id.get(pick_id)

    def add_pick(self, message: Pick, station: Station) -> StationPick | None:
        """The pick that the message made or changed. None if it is no news."""
        pick = self._by_id.get(message.id)
        if pick is None:
            pick = self._by_id[message.id] = StationPick(message, station, self._early.pop(message.id, {}))
        elif _RANKS[message.status] <= _RANKS[pick.message.status]:
            return None
        else:
            self._by_station[pick.station.code].remove(pick)
            pick.message = message
            pick.refresh()
        if message.status != "withdrawn":
            insort(self._by_station.setdefault(pick.station.code, []), pick, key=_TIME)
        return pick

    def add_motion(self, motion: Motion) -> bool:
        """Whether it is news. It waits for its pick if it has overtaken it."""
        pick = self._by_id.get(motion.pick_id)
        motions = pick.motions if pick else self._early.setdefault(motion.pick_id, {})
        if motion.sensor in motions and motions[motion.sensor].window_s >= motion.window_s:
            return False
        motions[motion.sensor] = motion
        if pick:
            pick.refresh()
        return True

    def at(self, code: str, from_s: float, to_s: float) -> list[StationPick]:
        """A station's picks in that time, but for the withdrawn."""
        picks = self._by_station.get(code)
        if not picks or picks[-1].time_s < from_s:
            return []
        return picks[bisect_left(picks, from_s, key=_TIME) : bisect_left(picks, to_s, key=_TIME)]

    def keep(self, wanted: Callable[[int], bool]) -> None:
        """Forget all but the picks at wanted times, and those that an earthquake holds."""
        self._by_id = {key: o for key, o in self._by_id.items() if o.event or wanted(o.message.time_ns)}
        self._early = {
            key: motions
            for key, motions in self._early.items()
            if any(wanted(m.onset_ns) for m in motions.values())
        }
        kept = set(self._by_id.values())
        for picks in self._by_station.values():
            picks[:] = [pick for pick in picks if pick in kept]
