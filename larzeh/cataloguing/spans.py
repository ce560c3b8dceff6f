"""The task that turns a span's picks into located earthquakes, and the first pass that calibrates it."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from larzeh.archive.jobs.task import Result, Task
from larzeh.cataloguing.association.associator import Group, associate
from larzeh.cataloguing.association.grid import Grid
from larzeh.cataloguing.association.network import Calibration, Network, Site
from larzeh.cataloguing.association.origins import Solutions
from larzeh.cataloguing.association.picks import PickArrays
from larzeh.cataloguing.association.thresholds import Thresholds
from larzeh.cataloguing.records import Earthquake, Phase
from larzeh.picks import Pick
from larzeh.seismology.least_squares import Rays
from larzeh.seismology.travel_times import Layer
from larzeh.times import NS, iso
from larzeh.waveforms.summary import Summary

MARGIN_NS = 900 * NS
"""No pick further than this outside a span has a say in the span's earthquakes."""
_CALIBRATION_EARTHQUAKES = 500
_SOLVED_TOGETHER = 200
_USUAL_PROBABILITY = 0.7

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

    sites: tuple[Site, ...]
    layers: tuple[Layer, ...]
    thresholds: Thresholds
    calibration: Calibration = Calibration()  # noqa: RUF009 (it is frozen)

    def do(self, job: Span, summary: Summary) -> Result:
        network, arrays, groups = self._groups(job)
        found = []
        for first in range(0, len(groups), _SOLVED_TOGETHER):
            solutions = Solutions(network, arrays, groups[first : first + _SOLVED_TOGETHER])
            for (origin, arrivals), is_local in zip(solutions.origins(), solutions.is_local(), strict=True):
                if is_local and job.start_ns <= origin.time_ns < job.end_ns:
                    phases = [
                        Phase(job.picks[a.pick], self.sites[job.sites[a.pick]].code, a._replace(pick=0))
                        for a in arrivals
                    ]
                    found.append(Earthquake(origin, phases))
        return Result(found, summary)

    def calibrated(self, spans: Iterable[Span]) -> AssociateTask:
        """The same task with the station corrections that the best earthquakes of these spans give."""
        parts: list[PickArrays] = []
        groups: list[Group] = []
        for span in spans:
            _, arrays, found = self._groups(span)
            offset = sum(len(part.time_us) for part in parts)
            own = (group for group in found if span.start_ns <= 1000 * group.time_us < span.end_ns)
            groups += [group._replace(picks=group.picks + offset) for group in own]
            parts.append(arrays)
        if not groups:
            return self
        network, joined = self._search()[0], PickArrays._make(map(np.concatenate, zip(*parts, strict=True)))
        groups = sorted(groups, key=lambda group: -group.score)[:_CALIBRATION_EARTHQUAKES]
        is_local = Solutions(network, joined, groups).is_local()
        groups = [group for group, kept in zip(groups, is_local, strict=True) if kept]
        return replace(self, calibration=Solutions(network, joined, groups).calibrate()) if groups else self

    def _groups(self, span: Span) -> tuple[Network, PickArrays, list[Group]]:
        (network, grid), arrays = self._search(), _arrays(span.picks, span.sites, self.thresholds)
        return network, arrays, associate(network, grid, arrays)

    def _search(self) -> tuple[Network, Grid]:
        """A worker keeps its grid from one span to the next."""
        if getattr(_worker, "task", None) != self:
            datum_km = max(float(np.median([site.elevation_m for site in self.sites])) / 1000, 0)
            network = Network(self.sites, Rays(self.layers, datum_km), self.thresholds, self.calibration)
            _worker.task, _worker.search = self, (network, Grid(network))
        return _worker.search


def _arrays(picks: Sequence[Pick], sites: Sequence[int], limits: Thresholds) -> PickArrays:
    phases = [int(pick.phase == "S") for pick in picks]
    errors_s = [max(p.uncertainty_s or 0, limits.pick_error_s[k]) for p, k in zip(picks, phases, strict=True)]
    return PickArrays(
        np.array([pick.time_ns // 1000 for pick in picks], np.int64),
        np.array(sites, np.intp),
        np.array(phases, np.intp),
        np.clip([_USUAL_PROBABILITY if p.probability is None else p.probability for p in picks], 0.001, 1),
        np.array(errors_s),
    )
