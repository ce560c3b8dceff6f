"""What a centre holds in memory: recent picks, and the earthquakes made of them."""

from __future__ import annotations

from bisect import bisect_left, insort
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from larzeh.network.association.thresholds import MIN_P_STATIONS, Thresholds
from larzeh.network.locating import Hypocentre
from larzeh.network.magnitude import KuyukAllen
from larzeh.network.messages.event import Event
from larzeh.network.messages.station import Motion
from larzeh.picks import Phase, Pick, Sensor
from larzeh.times import NS
from larzeh.waveforms.stations import Station

_TIME = attrgetter("time_s")
_RELATION = KuyukAllen()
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
    is_waiting: bool = False
    """Whether it is part of a backlog whose earlier picks are still being associated."""
    time_s: float = field(init=False)
    order: tuple[float, Sensor, str] = field(init=False)
    motion: Motion | None = field(init=False)
    """That of the sensor that made the pick."""
    snr: float | None = field(init=False)
    is_artefact: bool = field(init=False)

    def __post_init__(self) -> None:
        self.refresh()

    def refresh(self) -> None:
        """Derives the fields that follow from its message and motions. They are read far more than set."""
        message = self.message
        self.time_s = message.time_ns / NS
        self.order = self.time_s, message.sensor, message.phase
        self.motion = motion = self.motions.get(message.sensor)
        self.snr = motion.snr if motion else None
        self.is_artefact = bool(motion and (motion.spike or motion.artefact))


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
    needs_locating: bool = False
    doubted_s: float | None = None
    """Since when there has been a reason to withdraw it."""
    has_judged_stations: bool = False
    _indexed: list[OpenArrival] | None = None
    _firsts: dict[str, dict[str, StationPick]] = field(default_factory=dict)

    def hold(self, arrivals: list[OpenArrival]) -> None:
        """Keep these picks from other earthquakes, in place of those it had."""
        self.release()
        self.arrivals = arrivals
        self._take(arrivals)

    def exchange(self, old: list[OpenArrival], new: list[OpenArrival]) -> None:
        """Hold some picks in place of some that it had."""
        if old == new:
            return
        gone = {arrival.pick for arrival in old}
        for pick in gone:
            pick.event = None if pick.event is self else pick.event
        kept = [each for each in self.arrivals if each.pick not in gone] if gone else self.arrivals
        self.arrivals = sorted(kept + new, key=attrgetter("pick.time_s"))
        self._take(new)

    def _take(self, arrivals: list[OpenArrival]) -> None:
        for arrival in arrivals:
            pick, holder = arrival.pick, arrival.pick.event
            if holder is not None and holder is not self:
                holder.arrivals = [each for each in holder.arrivals if each.pick is not pick]
                holder.is_stale = holder.needs_locating = True
            pick.event, pick.event_odds = self, arrival.odds

    def release(self) -> None:
        for arrival in self.arrivals:
            if arrival.pick.event is self:
                arrival.pick.event = None

    def of_phase(self, phase: Phase) -> dict[str, StationPick]:
        """The first pick of that phase at each station, in time order."""
        if self._indexed is not self.arrivals:
            self._indexed, self._firsts = self.arrivals, {"P": {}, "S": {}}
            for pick, own_phase, _, _ in self.arrivals:
                self._firsts[own_phase].setdefault(pick.station.code, pick)
        return self._firsts[phase]

    @property
    def first_s(self) -> float:
        return self.arrivals[0].pick.time_s if self.arrivals else self.origin.time_s

    def is_strong_without_gains(self, snr: float) -> bool:
        """Whether no station has measured it in physical units, but three have it at least at that SNR."""
        motions = [motion for arrival in self.arrivals for motion in arrival.pick.motions.values()]
        strong = {motion.sensor[:2] for motion in motions if motion.snr >= snr}
        return len(strong) >= MIN_P_STATIONS and not any(motion.displacements_m for motion in motions)


def outshines(pick: StationPick, event: OpenEvent, away_km: float, phase: Phase, limits: Thresholds) -> bool:
    """Whether a pick is far too large to be that wave of a small earthquake whose size has settled."""
    if pick.time_s - event.first_s < limits.settled_s or (event.magnitude or 10) > limits.settled_magnitude:
        return False
    motion = pick.motion
    if (
        not motion
        or motion.snr < limits.clear_snr
        or not motion.displacements_m
        or not motion.displacements_m[-1]
    ):
        return False
    size = _RELATION.magnitude(100 * motion.displacements_m[-1], away_km, event.origin.depth_km)
    return size - (event.magnitude or 0) > (limits.p_excess if phase == "P" else limits.s_excess)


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
