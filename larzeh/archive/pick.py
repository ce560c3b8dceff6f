"""The picking task: it reads a job, picks it, and measures, saves and plots what was asked for."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh import __version__
from larzeh.archive.inputs.finder import Input
from larzeh.archive.jobs.journal import Journal
from larzeh.archive.jobs.plan import Job, bundled, sliced
from larzeh.archive.jobs.runner import Run
from larzeh.archive.jobs.statistics import feed_job
from larzeh.archive.jobs.task import EXTRA_MARGIN_S, ModelTask, Result, read_job, release
from larzeh.archive.outputs.curves import CurveCollector, write_curves
from larzeh.errors import UsageError
from larzeh.pickers.pipeline import Pipeline
from larzeh.pickers.protocol import Curves, CurveSource
from larzeh.picks import Pick, Sensor
from larzeh.times import NS, iso
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.channels import identify
from larzeh.waveforms.reading import trimmed
from larzeh.waveforms.settings import MAX_GAP_S
from larzeh.waveforms.summary import Summary

IMAGE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
# Jobs are keyed by the oldest release whose picks still stand, so that a run resumes after an upgrade.
COMPATIBLE_SINCE = "0.1.0"


@dataclass(frozen=True, kw_only=True)
class PickTask(ModelTask):
    label = "picking"

    chunk_s: float | None = None
    fill_gaps_s: float | None = None
    amplitudes: bool = False
    details: bool = True
    """Whether a network's picks get their SNR, uncertainty and polarity."""
    second_look: bool = True
    curves: Path | None = None
    plot: Path | None = None
    """A folder for a picture of every sensor-day, or an image file for that of the busiest."""

    def __post_init__(self) -> None:
        if self.chunk_s is not None and not 1e-3 <= self.chunk_s <= 1e9:
            raise UsageError(f"a chunk must be at least 0.001 s long and finite, not {self.chunk_s}")
        if self.fill_gaps_s is not None and not 0 < self.fill_gaps_s <= 60:
            raise UsageError(f"gaps to fill must be above 0 and at most 60 s long, not {self.fill_gaps_s}")
        if self.fill_gaps_s and self.chunk_s:
            raise UsageError("filling a gap needs data after it, which a live link lacks; leave out --chunk")

    @property
    def has_one_plot(self) -> bool:
        return self.plot is not None and self.plot.suffix.lower() in IMAGE_SUFFIXES

    def provenance(self) -> dict[str, Any]:
        versions = {"format_version": 1, "larzeh_version": __version__}
        return versions | super().provenance() | {"chunk_s": self.chunk_s, "fill_gaps_s": self.fill_gaps_s}

    def margins_ns(self) -> tuple[int, int]:
        """How much data before and after a job makes its picks those of an endless record."""
        picker, extra_s = self.picker(), EXTRA_MARGIN_S + 4 * (self.fill_gaps_s or 0)
        return round((picker.warm_up_s + extra_s) * NS), round((picker.delay_s + extra_s) * NS)

    def do(self, job: Job, summary: Summary) -> Result:
        picker, (before_ns, after_ns) = self.picker(), self.margins_ns()
        packets, whole = read_job(
            job, self.selection, job.start_ns - before_ns, job.end_ns + after_ns, summary
        )
        collector = CurveCollector(job.start_ns, job.end_ns)
        if isinstance(picker, CurveSource):
            picker.on_curves = collector if self.curves or self.plot else None
        if onsets := getattr(picker, "onsets", None):
            onsets.is_wanted = self.details
        pipeline = Pipeline(
            picker,
            live=self.chunk_s is not None,
            components=self.components,
            max_gap_s=self.fill_gaps_s or MAX_GAP_S,
            # The pieces come in time order, so nothing is worth waiting for.
            max_wait_s=0,
            reorder_s=0,
            filler=_fill if self.fill_gaps_s else None,
            stations=self.stations,
            second_look=self.second_look,
        )
        picks = feed_job(pipeline, packets, job, summary, self.chunk_s)
        if self.amplitudes or self.curves or self.plot:
            picks = self._finish(job, packets, picks, collector, summary)
        return Result(picks, summary, whole)

    def _finish(
        self,
        job: Job,
        packets: Sequence[Packet],
        picks: list[Pick],
        collector: CurveCollector,
        summary: Summary,
    ) -> list[Pick]:
        by_sensor: dict[Sensor, dict[str, list[Packet]]] = defaultdict(lambda: defaultdict(list))
        for packet in packets:
            if identity := identify(packet, self.components, self.stations):
                by_sensor[identity[0]][packet.channel].append(packet)
        picks_of = {sensor: [pick for pick in picks if pick.sensor == sensor] for sensor in by_sensor}
        busiest = max(picks_of, key=lambda sensor: len(picks_of[sensor]), default=None)
        for sensor, channels in by_sensor.items():
            curves = collector.take(sensor)
            if self.amplitudes and self.stations is not None:
                from larzeh.seismology import peak_velocity  # Its filters need numba, which is slow to load.

                picks_of[sensor] = peak_velocity.measure(picks_of[sensor], channels, self.stations, summary)
            if self.curves and curves:
                write_curves(curves, self.curves / f"{_file_stem(sensor, job)}.mseed")
            if self.plot and (sensor == busiest or not self.has_one_plot):
                path = self.plot if self.has_one_plot else self.plot / f"{_file_stem(sensor, job)}.png"
                own = trimmed(
                    (packet for run in channels.values() for packet in run), job.start_ns, job.end_ns
                )
                self._draw(own, picks_of[sensor], curves, path)
        return [pick for own_picks in picks_of.values() for pick in own_picks]

    def _draw(self, packets: list[Packet], picks: list[Pick], curves: list[Curves], path: Path) -> None:
        from larzeh.archive.outputs.plot import plot_picks

        picker = self.picker()
        if blocks := segments(packets, picker.rate_hz, components=self.components, stations=self.stations):
            plot_picks(blocks, picks, curves, picker.name, path)


class PickRun:
    """A run of the picking task. Making one checks the settings and plans the jobs; `execute` does them."""

    def __init__(
        self, run: Run, inputs: Iterable[Input], task: PickTask, outputs: Sequence[Path] = ()
    ) -> None:
        self.run, self.task = run, task.pinned()
        picker = self.task.picker()
        if task.curves and not isinstance(picker, CurveSource):
            raise UsageError(f"{picker.name} has no probability curves; use a network, such as stream")
        self.provenance = self.task.provenance()
        self.index = run.find(inputs, task.selection, outputs)
        self.jobs = self.index.jobs(task.selection, *self.task.margins_ns())
        # A day's curves and picture are one file each, and SeisBench's windows start with the record.
        if not (task.curves or task.plot or task.choice.model.startswith("seisbench:")):
            self.jobs = sliced(self.jobs, run.executor.cores)
        if task.chunk_s:
            self.jobs = bundled(self.jobs, run.executor.cores)

    def execute(self, journal: Journal[Pick], context: str = "") -> None:
        """Do the jobs that the journal lacks. `context` is whatever else their results depend on."""
        plots_later = self.task.has_one_plot and len(self.jobs) > 1
        task = replace(self.task, plot=None) if plots_later else self.task
        provenance = self.provenance | {"larzeh_version": COMPATIBLE_SINCE}
        settings = json.dumps([provenance, task.curves, task.plot, context], sort_keys=True, default=str)
        jobs = {}
        for job in self.jobs:
            # Picks with details serve a run that wants none, but not the other way round.
            key = job.key(settings)
            jobs[key if task.details or journal.is_done(key) else f"{key} plain"] = job
        self.run.execute(task, jobs.items(), len(jobs), journal)
        if plots_later and (busiest := journal.busiest()):
            self._plot(jobs[busiest])

    def _plot(self, job: Job) -> None:
        try:
            self.run.summary.failed |= replace(self.task, curves=None, amplitudes=False)(job).summary.failed
        finally:
            release()
        self.run.summary.warn(
            f"{self.task.plot} shows only {job}, which has the most picks; name a folder to plot all"
        )


def _file_stem(sensor: Sensor, job: Job) -> str:
    return re.sub(r"[^\w.-]|^\.", "_", f"{sensor}.{iso(job.data_start_ns)[:10]}")


def _fill(samples: NDArray[np.float64], rate_hz: float) -> NDArray[np.float64]:
    from larzeh.signal.gaps import fill_gaps

    return fill_gaps(samples, np.isnan(samples))
