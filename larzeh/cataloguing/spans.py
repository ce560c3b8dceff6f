"""The task that turns a span's picks into located earthquakes, and the first pass that calibrates it."""

from __future__ import annotations

import itertools
import threading
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from larzeh.archive.jobs.task import Result, Task
from larzeh.cataloguing.association.associator import Group, associate
from larzeh.cataloguing.association.calibration import calibrate
from larzeh.cataloguing.association.grid import Grid
from larzeh.cataloguing.association.network import SPEEDS, Calibration, Network, SensorSite, width_km
from larzeh.cataloguing.association.origins import Solutions
from larzeh.cataloguing.association.picks import PickArrays
from larzeh.cataloguing.association.starts import as_listed
from larzeh.cataloguing.association.thresholds import SearchThresholds
from larzeh.picks import Pick, Sensor, station_code
from larzeh.seismology.duplicates import one_per_station
from larzeh.seismology.records import Earthquake, Phase
from larzeh.seismology.travel_times import Layer
from larzeh.times import NS, iso
from larzeh.waveforms.stations import Stations
from larzeh.waveforms.summary import Summary

MARGIN_NS = 900 * NS
"""No pick further than this outside a span has a say in the span's earthquakes."""
TILE_NS = 60 * NS
# The first pass goes on until it has seen so many spans and picks, or earthquakes, and takes the best.
_CALIBRATION_SPANS, _CALIBRATION_PICKS, _PLENTY_OF_EARTHQUAKES = 4, 5000, 150
_CALIBRATION_EARTHQUAKES, _EARLIEST_PICKS = 500, 100
_SOLVED_PICKS = 10_000
_USUAL_PROBABILITY, _SURE_QUANTILE = 0.7, 0.9
_SAME_PLACE_SHARE = 0.01

_worker = threading.local()


class Span(NamedTuple):
    """The earthquakes from `start_ns` up to `end_ns` are its own. Its picks reach into the margins."""

    start_ns: int
    end_ns: int
    picks: list[Pick]
    sites: list[int]
    """The position of each pick's station among the task's sites."""

    def __str__(self) -> str:
        return f"the picks from {iso(self.start_ns)[:19]} to {iso(self.end_ns)[:19]}"


@dataclass(frozen=True)
class AssociateTask(Task):
    label = "associating"

    sites: tuple[SensorSite, ...]
    layers: tuple[Layer, ...]
    thresholds: SearchThresholds
    branches: tuple[str, ...] = ()
    """Those that picks name."""
    sure_probability: float = 1.0
    """What the picker gives a clear arrival."""
    calibration: Calibration = Calibration()  # noqa: RUF009 (it is frozen)

    def do(self, job: Span, summary: Summary) -> Result:
        network, arrays, groups = self._groups(job)
        found = []
        for solutions in _solved(network, arrays, groups):
            for (origin, arrivals), is_local in zip(solutions.origins(), solutions.is_local(), strict=True):
                if is_local and job.start_ns <= origin.time_ns < job.end_ns:
                    phases = [
                        Phase(job.picks[a.pick], self.sites[job.sites[a.pick]].code, a._replace(pick=0))
                        for a in arrivals
                    ]
                    found.append(Earthquake(origin, phases))
        return Result(found, summary)

    def calibrated(self, spans: Iterable[Span]) -> AssociateTask:
        """The same task with what the best earthquakes of the first of these spans teach."""
        parts: list[PickArrays] = []
        groups: list[Group] = []
        for span in spans:
            network, arrays, found = self._groups(span)
            offset = sum(len(part.time_us) for part in parts)
            own = [group for group in found if span.start_ns <= 1000 * group.time_us < span.end_ns]
            groups += [group._replace(picks=group.picks + offset) for group in own]
            parts.append(arrays)
            has_looked = len(parts) >= _CALIBRATION_SPANS and offset >= _CALIBRATION_PICKS
            if has_looked or len(groups) >= _PLENTY_OF_EARTHQUAKES:
                break
        if not groups:
            return self
        joined = PickArrays._make(map(np.concatenate, zip(*parts, strict=True)))
        best = sorted(groups, key=lambda group: -np.nan_to_num(group.score))[:_CALIBRATION_EARTHQUAKES]
        groups = [
            _first_waves(group, network)
            for solutions in _solved(network, joined, best)
            for group in itertools.compress(solutions.groups(), solutions.is_local())
        ]
        return replace(self, calibration=calibrate(network, joined, groups)) if groups else self

    def _groups(self, span: Span) -> tuple[Network, PickArrays, list[Group]]:
        (network, grid), arrays = self._search(), self.arrays(span.picks, span.sites)
        groups = as_listed(network, arrays, span.picks, associate(network, grid, arrays))
        return network, arrays, [group for group in groups if not group.is_distant]

    def _search(self) -> tuple[Network, Grid]:
        """A worker keeps its grid from one span to the next."""
        if getattr(_worker, "task", None) != self:
            _worker.task = _worker.search = None
            network = self.network()
            _worker.task, _worker.search = self, (network, Grid(network))
        return _worker.search

    def network(self) -> Network:
        return Network(self.sites, self.layers, self.branches, self.thresholds, self.calibration)

    def with_sites(self, sites: Iterable[SensorSite], branches: Iterable[str]) -> AssociateTask:
        """The same task and corrections, for these sensors and named branches too."""
        old, draws = {site: number for number, site in enumerate(self.sites)}, self.calibration.draws
        every = tuple(sorted({*old, *sites}))
        if draws:
            starts, none = (SPEEDS, SPEEDS + len(old)), [0.0] * len(draws[0])
            rows = (draws[start + old[site]] if site in old else none for start in starts for site in every)
            draws = [*draws[:SPEEDS], *rows]
        named, calibration = (
            tuple(sorted({*self.branches, *branches})),
            replace(self.calibration, draws=draws),
        )
        return replace(self, sites=every, branches=named, calibration=calibration)

    def arrays(self, picks: Sequence[Pick], sites: Sequence[int]) -> PickArrays:
        branches = None, *self.branches
        usual_s = dict(zip("PS", self.thresholds.pick_error_s, strict=True))
        shares = [
            _USUAL_PROBABILITY if p.probability is None else p.probability / self.sure_probability
            for p in picks
        ]
        return PickArrays(
            np.array([pick.time_ns // 1000 for pick in picks], np.int64),
            np.array(sites, np.intp),
            np.array([2 * branches.index(pick.branch) + (pick.phase == "S") for pick in picks], np.intp),
            np.clip(shares, 0.001, 1),
            np.array([(pick.uncertainty_s or usual_s[pick.phase]) / (pick.weight or 1) for pick in picks]),
            np.array([bool(pick.uncertainty_s) for pick in picks], bool),
        )


def _first_waves(group: Group, network: Network) -> Group:
    """The group with its earliest picks, less those that were only guessed to be later arrivals."""
    kept = np.flatnonzero(group.waves < network.named_waves)[:_EARLIEST_PICKS]
    return group._replace(picks=group.picks[kept], waves=group.waves[kept])


def _solved(network: Network, picks: PickArrays, groups: Sequence[Group]) -> Iterator[Solutions]:
    """Groups of about one size are located together."""
    left = sorted(groups, key=lambda group: -len(group.picks))
    while left:
        count = max(1, _SOLVED_PICKS // len(left[0].picks))
        yield Solutions(network, picks, left[:count])
        left = left[count:]


class Survey:
    """What a run's picks are like: their sensors' places, their times, and what their picker says of them."""

    def __init__(self, stations: Stations, leave_out: Callable[[str], None]) -> None:
        self._stations, self._leave_out = stations, leave_out
        self.sites: set[SensorSite] = set()
        self.tiles: Counter[int] = Counter()
        """The number of picks in each minute."""
        self.branches: set[str] = set()
        self._probabilities: Counter[float | None] = Counter()
        self._known: dict[tuple[Sensor, int], SensorSite | None] = {}
        epochs = stations.epochs()
        places: list[Any] = [*epochs, *(position for epoch in epochs for position in epoch.positions)]
        self._changes_ns = sorted({time_ns for each in places for time_ns in (each.start_ns, each.end_ns)})

    def add(self, picks: Iterable[Pick]) -> None:
        for pick in picks:
            if site := self._site(pick):
                self.sites.add(site)
                self.tiles[pick.time_ns // TILE_NS] += 1
                self._probabilities[pick.probability and float(f"{pick.probability:.2g}")] += 1
                if pick.branch:
                    self.branches.add(pick.branch)
            else:
                self._leave_out(station_code(pick.sensor))

    def task(self, layers: tuple[Layer, ...], thresholds: SearchThresholds, are_given: bool) -> AssociateTask:
        """Given picks have passed their picker's threshold, and their probabilities have its own scale."""
        task = AssociateTask(tuple(sorted(self.sites)), layers, thresholds, tuple(sorted(self.branches)))
        values = sorted(value for value in self._probabilities if value and value > 0)
        if not (are_given and values):
            return task
        counts = np.cumsum([self._probabilities[value] for value in values])
        sure = values[counts.searchsorted(_SURE_QUANTILE * counts[-1])]
        return replace(task, thresholds=replace(thresholds, anchor_probability=0), sure_probability=sure)

    def span(self, task: AssociateTask, start_ns: int, end_ns: int, picks: Iterable[Pick]) -> Span:
        """The span with these picks, less those with no weight and the lesser of two of one arrival."""
        numbers, witnesses = _numbered(task.sites)
        placed = {id(pick): (pick, site) for pick in picks if pick.weight != 0 and (site := self._site(pick))}
        every = (pick for pick, _ in placed.values())
        kept = list(one_per_station(every, lambda pick: witnesses[placed[id(pick)][1]]))
        return Span(start_ns, end_ns, kept, [numbers[placed[id(pick)][1]] for pick in kept])

    def _site(self, pick: Pick) -> SensorSite | None:
        key = pick.sensor, bisect_right(self._changes_ns, pick.time_ns)
        if key not in self._known:
            self._known[key] = site_of(pick, self._stations)
        return self._known[key]


@lru_cache(1)
def _numbered(sites: tuple[SensorSite, ...]) -> tuple[dict[SensorSite, int], dict[SensorSite, SensorSite]]:
    """A station's sensors are one witness, unless they lie as far apart as those of a mine's borehole."""
    near_km, witnesses = _SAME_PLACE_SHARE * width_km(sites), dict[SensorSite, SensorSite]()
    for _, group in itertools.groupby(sites, lambda site: site.code):
        own = list(group)
        witnesses |= {a: next(b for b in own if b is a or width_km([a, b]) <= near_km) for a in own}
    return {site: number for number, site in enumerate(sites)}, witnesses


def site_of(pick: Pick, stations: Stations) -> SensorSite | None:
    at = stations.sensor_at(station_code(pick.sensor), pick.time_ns, *pick.sensor[2:])
    return SensorSite(at.code, at.latitude, at.longitude, at.elevation_m) if at else None
