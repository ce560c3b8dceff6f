"""The stages of a catalogue run. Each has a journal, so memory stays flat and a run resumes."""

from __future__ import annotations

import hashlib
import itertools
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from larzeh.archive.inputs.bulletins import stream_picks
from larzeh.archive.inputs.finder import Input
from larzeh.archive.inputs.selection import Selection
from larzeh.archive.jobs.journal import Journal, open_journal
from larzeh.archive.jobs.plan import Index, Job
from larzeh.archive.jobs.runner import KeyedJob, Run
from larzeh.archive.pick import PICKS, PickRun, PickTask
from larzeh.cataloguing.amplitudes import MAX_WINDOW_S, AmplitudeTask, WindowJob, windows_of
from larzeh.cataloguing.association.thresholds import SearchThresholds
from larzeh.cataloguing.magnitudes import Magnitudes, measured
from larzeh.cataloguing.records import EARTHQUAKES, MEASUREMENTS, Measurement
from larzeh.cataloguing.spans import MARGIN_NS, TILE_NS, AssociateTask, Span, Survey
from larzeh.errors import UsageError
from larzeh.pickers.choice import PickerChoice
from larzeh.picks import Pick
from larzeh.seismology.magnitudes import Attenuation
from larzeh.seismology.records import Earthquake
from larzeh.seismology.travel_times import DEFAULT_LAYERS, Layer
from larzeh.times import NS
from larzeh.waveforms.stations import Stations
from larzeh.waveforms.summary import Summary

WEAK_PROBABILITY = 0.08
"""Picks down to this are made, and kept if they pass the model's thresholds or an earthquake takes them."""
SPAN_LIMITS_S = 60.0, 7 * 86_400.0
DEFAULT_SPAN_S = 6 * 3600.0
# Station corrections come from the busiest few of these fixed spans, whatever the run's own spans are.
_CALIBRATION_NS, _MAX_CALIBRATION_SPANS = 1800 * NS, 200


@dataclass(frozen=True)
class Plan:
    """All that decides a run's results, but for its data."""

    stations: Stations
    choice: PickerChoice = field(default_factory=PickerChoice)
    selection: Selection = field(default_factory=Selection)
    components: Mapping[str, str] = field(default_factory=dict)
    layers: tuple[Layer, ...] = DEFAULT_LAYERS
    thresholds: SearchThresholds = field(default_factory=SearchThresholds)
    attenuation: Attenuation = field(default_factory=Attenuation)
    span_s: float = DEFAULT_SPAN_S

    def __post_init__(self) -> None:
        if not SPAN_LIMITS_S[0] <= self.span_s <= SPAN_LIMITS_S[1]:
            raise UsageError(f"a span must be from a minute to a week long, not {self.span_s:g} s")


class Stages:
    """Call `pick` or `read_picks`, then `associate` and `measure`. `folder` holds the journals."""

    def __init__(self, run: Run, plan: Plan, folder: Path, stack: ExitStack) -> None:
        self.run, self.plan = run, plan
        self.journals = [folder / f".{name}.resume" for name in ("picks", "events", "magnitudes")]
        self._picks: Journal[Pick] = stack.enter_context(open_journal(self.journals[0], PICKS))
        self._events = stack.enter_context(open_journal(self.journals[1], EARTHQUAKES))
        self._measurements = stack.enter_context(open_journal(self.journals[2], MEASUREMENTS))
        self.magnitudes = Magnitudes(plan.stations, plan.attenuation)
        self._index: Index | None = None
        self._usual_thresholds: Mapping[str, float] = {}
        self._stamp = _digest(plan.stations.epochs())
        self.provenance: dict[str, Any] = {}
        self.task: AssociateTask | None = None
        self.picked_ns = 0, 0
        """From the minute of the first pick to the end of that of the last."""
        self._require_stations(len(plan.stations), "the station file has")

    def pick(self, inputs: Iterable[Input], outputs: Sequence[Path]) -> None:
        plan, choice = self.plan, self.plan.choice
        usual = self._usual_thresholds = getattr(choice.load(), "thresholds", None) or {}
        weak = {f"{key.lower()}_threshold": min(WEAK_PROBABILITY, usual[key]) for key in "PS" if key in usual}
        choice = replace(choice, parameters=weak | choice.parameters)
        task = PickTask(choice, plan.selection, plan.components, plan.stations)
        picking = PickRun(self.run, inputs, task, outputs)
        self._index, self.provenance = picking.index, picking.provenance
        codes = {".".join(code) for job in picking.jobs for code in job.stations}
        known = {code for code in codes if code in plan.stations}
        if codes:
            self._require_stations(len(known), "the waveforms and the station file share")
        for code in sorted(codes - known):
            self._leave_out(code)
        picking.jobs = [job for job in picking.jobs if ".".join(job.stations[0]) in known]
        picking.execute(self._picks, self._stamp)

    def read_picks(
        self, paths: Sequence[str | os.PathLike[str]], inputs: list[Input], outputs: Sequence[Path]
    ) -> None:
        """Take another picker's picks. Waveforms, if there are any, give only the amplitudes."""
        wanted = (pick for pick in stream_picks(paths) if self._is_selected(pick))
        self._picks.want("given")
        self._picks.add("given", wanted, Summary().to_dict(), whole=False)
        self.provenance = {"picks": [Path(path).name for path in paths]}
        self._index = self.run.find(inputs, self.plan.selection, outputs) if inputs else None

    def associate(self) -> None:
        survey = Survey(self._picks.records(), self.plan.stations, self._leave_out)
        tiles = survey.tiles
        self.picked_ns = min(tiles, default=0) * TILE_NS, (max(tiles, default=0) + 1) * TILE_NS
        if (count := len({site.code for site in survey.sites})) < self.plan.thresholds.min_stations:
            self.run.summary.warn(f"only {count} stations have picks, too few to locate any earthquake")
            return

        def span(number: int, length_ns: int, margin_ns: int) -> Span:
            start_ns, end_ns = number * length_ns, (number + 1) * length_ns
            return survey.span(
                start_ns, end_ns, self._picks.records(start_ns - margin_ns, end_ns + margin_ns)
            )

        task = survey.task(self.plan.layers, self.plan.thresholds, "picks" in self.provenance)
        counts: Counter[int] = Counter()
        for tile, count in tiles.items():
            counts[tile * TILE_NS // _CALIBRATION_NS] += count
        busiest = (number for number, _ in counts.most_common(_MAX_CALIBRATION_SPANS))
        self.task = task = task.calibrated(
            span(number, _CALIBRATION_NS, MARGIN_NS // 3) for number in busiest
        )
        span_ns, settings = round(self.plan.span_s * NS), _digest(task)
        # An origin comes before its picks, and so may lie in the span before theirs.
        numbers = {
            (tile * TILE_NS + shift) // span_ns
            for tile in tiles
            for shift in range(-5 * TILE_NS, 2 * TILE_NS, TILE_NS)
        }
        spans = (span(number, span_ns, MARGIN_NS) for number in sorted(numbers))
        jobs = ((_digest([settings, *each]), each) for each in spans)
        self.run.execute(task, jobs, len(numbers), self._events)

    def measure(self) -> None:
        """Measure the waveforms' amplitudes, if there are any, and learn the stations' magnitude terms."""
        if self._index and not self._events.is_empty():
            plan = self.plan
            jobs = self._index.jobs(plan.selection, 60 * NS, round(2 * MAX_WINDOW_S * NS))
            task = AmplitudeTask(plan.stations, plan.selection, plan.components)
            self.run.execute(task, self._with_windows(jobs), len(jobs), self._measurements)
        self.magnitudes.learn_terms(own for _, own in self._measured())

    def earthquakes(self, sized: bool = True) -> Iterator[Earthquake]:
        """In time order, with their magnitudes unless those are not needed."""
        return itertools.starmap(self.magnitudes.sized, self._measured()) if sized else self._events.records()

    def _measured(self) -> Iterator[tuple[Earthquake, list[Measurement]]]:
        return measured(self._events.records(), self._measurements.records(), self.plan.stations)

    def _with_windows(self, jobs: Iterable[Job]) -> Iterator[KeyedJob]:
        stations = self.plan.stations
        for (start_ns, end_ns), same_day in itertools.groupby(jobs, lambda job: (job.start_ns, job.end_ns)):
            windows = windows_of(self._events.records(start_ns - MARGIN_NS, end_ns + MARGIN_NS), stations)
            for job in same_day:
                station = stations.at(".".join(job.stations[0]))
                listed = windows.get(station.code, []) if station else []
                if own := [each for each in listed if start_ns <= each.at_ns(each.p_s) < end_ns]:
                    yield job.key(_digest([self._stamp, self.plan.components, own])), WindowJob(job, own)

    def picks(self) -> Iterator[Pick]:
        return self._picks.records()

    def is_weak(self, pick: Pick) -> bool:
        """Whether the picker would not have made it at its own thresholds."""
        return (pick.probability or 1) < self._usual_thresholds.get(pick.phase, 0)

    def _is_selected(self, pick: Pick) -> bool:
        selection, (network, station, location, channel) = self.plan.selection, pick.sensor
        is_wanted = any(selection.wants(network, station, location, channel + end) for end in ("", "Z"))
        return is_wanted and selection.overlaps(pick.time_ns, pick.time_ns + 1)

    def _leave_out(self, code: str) -> None:
        if code not in self.run.summary.failed:
            self.run.summary.skip(code, self.plan.stations.why_missing(code), problem=True)

    def _require_stations(self, count: int, where: str) -> None:
        if count < (needed := self.plan.thresholds.min_stations):
            raise UsageError(
                f"{where} {count} station{'s' * (count != 1)}, and locating an earthquake takes {needed}; "
                "add stations, or use `larzeh pick`"
            )


def _digest(values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()
