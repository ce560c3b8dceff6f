"""The stages of a catalogue run. Each has a journal, so memory stays flat and a run resumes."""

from __future__ import annotations

import hashlib
import itertools
import math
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
from larzeh.archive.jobs.journal import PICKS, Journal, as_json, open_journal
from larzeh.archive.jobs.plan import Index, Job
from larzeh.archive.jobs.runner import KeyedJob, Run
from larzeh.archive.pick import PickRun, PickTask
from larzeh.cataloguing.amplitudes import MAX_WINDOW_S, AmplitudeTask, WindowJob, windows_of
from larzeh.cataloguing.association.thresholds import SearchThresholds
from larzeh.cataloguing.coverage import PICKS_APART_NS, Coverage, Times
from larzeh.cataloguing.magnitudes import Magnitudes, measured
from larzeh.cataloguing.records import EARTHQUAKES, MEASUREMENTS, Measurement
from larzeh.cataloguing.setup import Setup
from larzeh.cataloguing.spans import MARGIN_NS, TILE_NS, AssociateTask, Span, Survey, site_of
from larzeh.errors import UsageError
from larzeh.network.catalogue.store import HOUR_NS, RunPick, Store
from larzeh.pickers.choice import PickerChoice
from larzeh.picks import Pick, station_code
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
_ENOUGH_EARTHQUAKES = 30
_SAME_SCALE = 0.15
"""Two runs' high probabilities differ by less than this share if one picker gave them."""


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
    corrections: Setup | None = None
    """An earlier run, whose calibration and magnitude terms are used as they are."""
    station_files: tuple[str, ...] = ()
    agency: str | None = None

    def __post_init__(self) -> None:
        if not SPAN_LIMITS_S[0] <= self.span_s <= SPAN_LIMITS_S[1]:
            raise UsageError(f"a span must be from a minute to a week long, not {self.span_s:g} s")


class Stages:
    """Call `pick` or `read_picks`, then `store_picks`, `associate` and `measure`. Journals go in `folder`."""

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
        self.setup = Setup(plan.layers, plan.attenuation, plan.thresholds)
        self.is_kept = False
        """Whether the corrections are an earlier run's."""
        self.coverage = Coverage(plan.stations, Times([]), {})
        self._survey = Survey(plan.stations, self._leave_out)
        self.picked_ns = 0, 0
        """From the minute of the first pick to the end of that of the last."""
        self._require_stations(len(plan.stations), "the station file has")

    def pick(self, inputs: Iterable[Input], outputs: Sequence[Path]) -> None:
        plan, choice = self.plan, self.plan.choice
        usual = self._usual_thresholds = getattr(choice.load(), "thresholds", None) or {}
        weak = {f"{key.lower()}_threshold": min(WEAK_PROBABILITY, usual[key]) for key in "PS" if key in usual}
        choice = replace(choice, parameters=weak | choice.parameters)
        # Other stations judge a weak pick better than a second look at its own can.
        task = PickTask(choice, plan.selection, plan.components, plan.stations, second_look=False)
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
        self._survey.add(self._picks.records())
        extents = ((".".join(code), *plan.selection.clip(*span)) for code, *span in picking.index.extents())
        held = (each for each in extents if each[0] in known and each[1] < each[2])
        self.coverage = Coverage.of_waveforms(plan.stations, held)

    def read_picks(
        self, paths: Sequence[str | os.PathLike[str]], inputs: list[Input], outputs: Sequence[Path]
    ) -> None:
        """Take another picker's picks. Waveforms, if there are any, give only the amplitudes."""
        minutes: dict[int, tuple[int, int]] = {}
        sensors = set()

        def wanted() -> Iterator[Pick]:
            for pick in filter(self._is_selected, stream_picks(paths, self.plan.stations)):
                self._survey.add([pick])
                # A bulletin of reviewed events does not say that there were no others.
                if pick.mode != "manual":
                    first_ns, end_ns = minutes.get(tile := pick.time_ns // TILE_NS, (pick.time_ns, 0))
                    minutes[tile] = min(first_ns, pick.time_ns), max(end_ns or first_ns, pick.time_ns + 1)
                    sensors.add(pick.sensor)
                yield pick

        self._add_picks("given", wanted())
        times = Times(minutes.values(), PICKS_APART_NS)
        self.coverage = Coverage(self.plan.stations, times, dict.fromkeys(map(station_code, sensors), times))
        self.provenance = {"picks": [Path(path).name for path in paths]}
        self._index = self.run.find(inputs, self.plan.selection, outputs) if inputs else None

    def _add_picks(self, key: str, picks: Iterable[Pick]) -> None:
        self._picks.want(key)
        self._picks.add(key, picks, Summary().to_dict(), whole=False)

    def store_picks(self, store: Store) -> None:
        """Put the run's picks, weak ones too, in place of the automatic ones at its stations and times."""
        tiles, is_whole = self._survey.tiles, not self.run.worth_resuming
        self.picked_ns = min(tiles, default=0) * TILE_NS, (max(tiles, default=0) + 1) * TILE_NS
        hours = {tile * TILE_NS // HOUR_NS for tile in tiles}
        for start_ns, end_ns in self.coverage.times.stretches:
            hours.update(range(start_ns // HOUR_NS, (end_ns - 1) // HOUR_NS + 1))
        for hour in sorted(hours):
            picks = list(self._picks.records(hour * HOUR_NS, (hour + 1) * HOUR_NS))
            listed = {pick.event_id for pick in picks if pick.mode == "manual"}

            def is_replaced(old: Pick, listed: set[str | None] = listed) -> bool:
                return (
                    old.event_id in listed if old.mode == "manual" else is_whole and self.coverage.covers(old)
                )

            store.replace_picks(hour, [RunPick(pick, self._is_weak(pick)) for pick in picks], is_replaced)

    def associate(self, store: Store) -> None:
        survey, plan = self._survey, self.plan
        if (count := len({site.code for site in survey.sites})) < plan.thresholds.min_stations:
            self.run.summary.warn(f"only {count} stations have picks, too few to locate any earthquake")
            return
        self._calibrate(survey.task(plan.layers, plan.thresholds, "picks" in self.provenance), store)
        self._add_picks("stored", self._stored_around(store))
        task, tiles = self.setup.task().with_sites(survey.sites, survey.branches), survey.tiles
        self.setup = self.setup.with_task(task)
        span_ns, settings = round(self.plan.span_s * NS), _digest(task)
        # An origin comes before its picks, and so may lie in the span before theirs.
        numbers = {
            (tile * TILE_NS + shift) // span_ns
            for tile in tiles
            for shift in range(-5 * TILE_NS, 2 * TILE_NS, TILE_NS)
        }
        spans = (self._span(task, number, span_ns, MARGIN_NS) for number in sorted(numbers))
        jobs = ((_digest([settings, _span_stamp(each)]), each) for each in spans)
        self.run.execute(task, jobs, len(numbers), self._events)

    def _span(self, task: AssociateTask, number: int, length_ns: int, margin_ns: int) -> Span:
        start_ns, end_ns = number * length_ns, (number + 1) * length_ns
        picks = self._picks.records(start_ns - margin_ns, end_ns + margin_ns)
        return self._survey.span(task, start_ns, end_ns, picks)

    def _calibrate(self, task: AssociateTask, store: Store) -> None:
        """Keep the last corrections for new times, unless they rest on few earthquakes and these on more."""
        kept = self.plan.corrections or Setup.of(store)
        if kept and not self.plan.corrections and not kept.serves(task, self.provenance, self.picked_ns):
            kept = None
        known = len(kept.calibration.hypocentres) if kept else -1
        if not self.plan.corrections and known < _ENOUGH_EARTHQUAKES:
            counts: Counter[int] = Counter()
            for tile, count in self._survey.tiles.items():
                counts[tile * TILE_NS // _CALIBRATION_NS] += count
            busiest = (number for number, _ in counts.most_common(_MAX_CALIBRATION_SPANS))
            task = task.calibrated(
                self._span(task, each, _CALIBRATION_NS, MARGIN_NS // 3) for each in busiest
            )
        if kept and known >= len(task.calibration.hypocentres):
            is_same_scale = math.isclose(kept.sure_probability, task.sure_probability, rel_tol=_SAME_SCALE)
            sure = kept.sure_probability if is_same_scale else task.sure_probability
            self.setup, self.is_kept = replace(kept, thresholds=task.thresholds, sure_probability=sure), True
        else:
            self.setup = replace(self.setup.with_task(task), fitted_ns=self.picked_ns)

    def _stored_around(self, store: Store) -> Iterator[Pick]:
        """Earlier runs' picks just outside this one's times, so that an earthquake at midnight is whole."""
        times, stations = self.coverage.times, self.plan.stations
        edges = Times((t - MARGIN_NS, t + MARGIN_NS) for stretch in times.stretches for t in stretch)
        for start_ns, end_ns in edges.stretches:
            own = {pick.id for pick in self._picks.records(start_ns, end_ns)}
            for pick, _ in store.run_picks(start_ns, end_ns):
                is_wanted = (
                    pick.time_ns not in times and pick.id not in own and self._has_selected_codes(pick)
                )
                if is_wanted and site_of(pick, stations):
                    self._survey.add([pick])
                    yield pick

    def measure(self) -> None:
        """Measure the waveforms' amplitudes, if there are any, and learn the stations' magnitude terms."""
        if self._index and not self._events.is_empty():
            plan = self.plan
            jobs = self._index.jobs(plan.selection, 60 * NS, round(2 * MAX_WINDOW_S * NS))
            task = AmplitudeTask(plan.stations, plan.selection, plan.components)
            self.run.execute(task, self._with_windows(jobs), len(jobs), self._measurements)
        kept, is_same_scale = self.setup, self.setup.attenuation == self.plan.attenuation
        if self.is_kept and is_same_scale and (kept.terms or self.plan.corrections):
            self.magnitudes.keep_terms(kept.terms, kept.term_counts)
        else:
            self.magnitudes.learn_terms(own for _, own in self.measured())

    def measured(self) -> Iterator[tuple[Earthquake, list[Measurement]]]:
        """In time order."""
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

    def _is_weak(self, pick: Pick) -> bool:
        """Whether the picker would not have made it at its own thresholds."""
        return (pick.probability or 1) < self._usual_thresholds.get(pick.phase, 0)

    def _is_selected(self, pick: Pick) -> bool:
        return self._has_selected_codes(pick) and self.plan.selection.overlaps(pick.time_ns, pick.time_ns + 1)

    def _has_selected_codes(self, pick: Pick) -> bool:
        selection, channel = self.plan.selection, pick.sensor.channel
        return not selection.patterns or any(
            selection.wants(*pick.sensor[:3], channel + end) for end in ("", "Z")
        )

    def _leave_out(self, code: str) -> None:
        if code not in self.run.summary.failed:
            self.run.summary.skip(code, self.plan.stations.why_missing(code), problem=True)

    def _require_stations(self, count: int, where: str) -> None:
        if count < (needed := self.plan.thresholds.min_stations):
            raise UsageError(
                f"{where} {count} station{'s' * (count != 1)}, and locating an earthquake takes {needed}; "
                "add stations, or use `larzeh pick`"
            )


def _span_stamp(span: Span) -> str:
    return as_json(span._replace(picks=list(map(PICKS.encode, span.picks))))


def _digest(values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()
